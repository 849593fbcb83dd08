import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import markovbn as mb
from markovbn.plot.canvas import BASIN_COLORS


def legend(ax):
    ax.figure.savefig(io.BytesIO())
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_series_has_the_colours_of_its_basins():
    X = pd.DataFrame({r"$\bad{$": [1, 1, np.nan, 1]})
    ax = mb.plot.series(X, [0, 3, 3, -1], ax=Figure().subplots())
    expected = [to_rgb(BASIN_COLORS[0]), to_rgb(BASIN_COLORS[3]), (1, 1, 1), (0, 0, 0)]
    assert np.allclose(ax.images[0].get_array()[0], expected)
    assert legend(ax) == ["basin 0", "basin 3", "no basin"]
    with pytest.raises(mb.InputError, match="each of 4 steps"):
        mb.plot.series(X, [0, 1])


def test_a_long_series_is_averaged_and_rare_basins_are_grouped():
    ax = mb.plot.series(np.ones((9000, 2)), np.arange(9000) % 20, ax=Figure().subplots())
    assert ax.images[0].get_array().shape[1] == 2000
    assert legend(ax)[-1] == f"{20 - len(BASIN_COLORS)} others"


def test_errors_are_means_for_each_length_and_setting():
    table = pd.DataFrame(
        {
            "estimator": r"_$\bad{$",
            "q": [0.1] * 4 + [0.2],
            "steps": [100, 10, 100, 10, 10],
            "error_nu": [1, 4, 2, np.nan, 9],
        }
    )
    ax = mb.plot.estimator_errors(table, ax=Figure().subplots())
    assert ax.lines[0].get_xydata().tolist() == [[10, 4], [100, 1.5]]
    assert legend(ax) == [r"_$\bad{$, q 0.1 (1 unscored)", r"_$\bad{$, q 0.2"]
    with pytest.raises(mb.InputError, match="no column"):
        mb.plot.estimator_errors(table, "luck")


def test_a_short_series_has_sharp_edges():
    X = np.arange(40)[:, None] % 2
    ax = mb.plot.series(X, np.zeros(40, int), ax=Figure().subplots())
    pixels = ax.images[0].make_image(None)[0].reshape(-1, 4)
    assert len(np.unique(pixels[pixels[:, 3] == 255], axis=0)) == 2


def test_designs_get_rows_with_the_learnt_network_beside_the_counts():
    table = pd.DataFrame(
        {
            "estimator": ["rules", "counts"] * 4,
            "design": [r"$\bad{$"] * 4 + ["short"] * 4,
            "steps": [100] * 4 + [10, 10, 20, 20],
            "missing": [0] * 4 + [0.2] * 4,
            "signed_error_nu": [1, -2, 3, -4, 5, np.nan, 7, 8],
            "signed_error_stationary": [0.1, np.nan, 0.3, np.nan, 0.5, np.nan, 0.7, np.nan],
        }
    )
    ax = mb.plot.estimator_errors(table, "signed_error_nu", ax=Figure().subplots())
    assert legend(ax) == ["rules", "rules, learnt network", "counts (1 unscored)"]
    rows = [label.get_text() for label in ax.get_yticklabels()]
    assert rows == [r"$\bad{$", "short, steps 10", "short, steps 20"]
    means = [line.get_xdata() for line in ax.lines[:3]]
    assert np.allclose(means, [[2, 5, 7], [0.2, 0.5, 0.7], [-3, np.nan, 8]], equal_nan=True)
    assert ax.get_xlim()[0] < -3

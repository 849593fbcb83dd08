"""A time series, coloured by basin.

The errors of estimators against the length of the series.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from numpy.typing import NDArray

from markovbn._runtime.checks import check_count
from markovbn.ensembles.summary import summarize
from markovbn.errors import InputError
from markovbn.network.network import numbered_nodes
from markovbn.plot.canvas import (
    BASIN_COLORS,
    GREY,
    PLAIN,
    attractor_color,
    axes_or_new,
    heaviest,
    short_label,
)
from markovbn.timeseries.data import MISSING, as_recording
from markovbn.timeseries.trials import TRUE_LABELS

_MOST_COLUMNS = 2000
_PIXEL_ROWS = 400
_MOST_NAMES = 60
_MOST_BORDERS = 100
_TINT_WHEN_OFF = 0.18


def series(
    data: Any, labels: Any, *, start: int = 0, stop: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the nodes against time, each step in the colour of its basin.

    A node is dark while on, pale while off, and white where it is missing. The most visited
    basins get a colour each. Beyond 2,000 steps, neighbouring steps are averaged.

    Parameters
    ----------
    data : DataFrame, array or a list of these
        The series, as the estimators take it. Lines divide separate series.
    labels : fitted estimator, or array_like of int
        The basin of each step, or -1 for none.
    start, stop : int, optional
        The steps to show, counted from 0.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> net = mb.datasets.cell_cycle()
    >>> X = mb.simulate(net, 300, q=0.01, seed=0)
    >>> mb.plot.series(X, mb.basins(net).basin_of(X)).get_xlabel()
    'step'
    """
    recording = as_recording(data)
    steps, n = recording.values.shape
    labels = np.asarray(labels.predict(data) if hasattr(labels, "predict") else labels)
    if labels.shape != (steps,) or labels.dtype.kind not in "biu":
        raise InputError(
            f"labels must be a fitted estimator, or a whole number for each of {steps:,} steps"
        )
    start = check_count("start", start, most=steps - 1)
    stop = steps if stop is None else min(steps, check_count("stop", stop, least=start + 1))
    # Colours follow the whole series, so that every stretch of it gets the same ones.
    basins, numbers, visits = np.unique(labels * 1, return_inverse=True, return_counts=True)
    shares = np.where(basins >= 0, visits / steps, 0.0)
    shown = [i for i in heaviest(shares, len(BASIN_COLORS)) if basins[i] >= 0]
    others = int((basins >= 0).sum()) - len(shown)
    kinds = np.where(basins >= 0, len(shown), len(shown) + 1)
    kinds[shown] = np.arange(len(shown))
    colors = [*map(attractor_color, basins[shown].tolist()), GREY, "black"]
    titles = [f"basin {basins[i]}" for i in shown] + [f"{others:,} other{'s' * (others > 1)}"]

    ax = axes_or_new(ax, (9, min(9, 1.4 + 0.22 * n)))
    kinds = kinds[numbers[start:stop]]
    picture = _picture(recording.values[start:stop], 1 - to_rgba_array(colors)[kinds, :3])
    # Tall rows keep the smoothing along time from blurring one node into the next.
    picture = picture.repeat(-(-_PIXEL_ROWS // n), axis=0)
    ax.imshow(picture, aspect="auto", extent=(start - 0.5, stop - 0.5, n - 0.5, -0.5))
    ax.hlines(np.arange(n - 1) + 0.5, start - 0.5, stop - 0.5, "white", lw=float(n <= _MOST_NAMES))
    borders = np.cumsum(recording.lengths)
    borders = borders[(start < borders) & (borders < stop)]
    if len(borders) <= _MOST_BORDERS:
        ax.vlines(borders - 0.5, -0.5, n - 0.5, "black", linewidth=1)
    names, rows = recording.names or numbered_nodes(n), range(0, n, -(-n // _MOST_NAMES))
    ax.set_yticks(rows, [short_label(names[row]) for row in rows], fontsize="small", **PLAIN)
    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set_xlabel("step")
    patches = [Patch(color=colors[i], label=[*titles, "no basin"][i]) for i in np.unique(kinds)]
    ax.legend(
        handles=patches, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small"
    )
    return ax


def _picture(values: NDArray[np.int8], inks: NDArray[np.float64]) -> NDArray[np.float64]:
    """Colours, shape (n, columns, 3), given how much of each primary every step takes away."""
    edges = np.linspace(0, len(values), min(len(values), _MOST_COLUMNS) + 1).astype(int)
    rows = []
    for column in values.T:
        strength = np.where(column == 1, 1, _TINT_WHEN_OFF * (column != MISSING))
        rows.append(np.add.reduceat(inks * strength[:, None], edges[:-1]))
    return np.clip(1 - np.array(rows) / np.diff(edges)[:, None], 0, 1)


_SETTINGS = ("q", "measurement_noise", "unobserved", "replicates", "start", "every", "missing")
_MARKERS = "osD^vP"
_STYLES = ("-", "--", ":", "-.")
_TITLES = {
    "error_nu": "mean |error| in h(ν), nats",
    "error_w": "mean |error| in h(w), nats",
    "error_stationary": "mean |error| in h(ν) of the learnt network, nats",
    "total_variation": "mean total variation from ν",
    "agreement": "mean share of right labels",
}


def estimator_errors(
    table: pd.DataFrame, measure: str = "error_nu", *, ax: Axes | None = None
) -> Axes:
    """Draw each estimator's mean error against m, with the 95% interval of the mean.

    The mean is over networks and repeats. Settings that differ get lines of their own, and the
    legend counts the fits that have no score.

    Parameters
    ----------
    table : DataFrame
        The result of `markovbn.timeseries.compare_estimators`.
    measure : str
        A column of scores, such as "error_w", "total_variation" or "seconds".
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> table = mb.timeseries.compare_estimators(
    ...     mb.datasets.two_node(), [], steps=[100, 1000], repeats=3, seed=0, n_jobs=1
    ... )
    >>> mb.plot.estimator_errors(table).get_xlabel()
    'length of the series m'
    """
    if not isinstance(table, pd.DataFrame) or not {"estimator", "steps"} <= set(table.columns):
        raise InputError("plot.estimator_errors takes the table from compare_estimators")
    if table.empty:
        raise InputError("the table has no rows, so there is nothing to draw")
    varied = [name for name in _SETTINGS if name in table and table[name].nunique() > 1]
    means = summarize(table, ["estimator", *varied, "steps"], measure).sort_values("steps")
    names = list(table["estimator"].unique())
    settings = list(dict.fromkeys(map(tuple, table[varied].to_numpy(object))))
    ax = axes_or_new(ax, (7.6, 4.2))
    lines, labels = [], []
    for (name, *setting), rows in table.groupby(["estimator", *varied], sort=False):
        own = means[(means[["estimator", *varied]] == [name, *setting]).all(axis=1)]
        style, number = settings.index(tuple(setting)), names.index(name)
        color = "black" if name == TRUE_LABELS else BASIN_COLORS[number % len(BASIN_COLORS)]
        lines += ax.plot(
            own["steps"],
            own["mean"],
            color=color,
            linestyle=_STYLES[style % len(_STYLES)],
            marker=_MARKERS[style % len(_MARKERS)],
            markersize=3 if name == TRUE_LABELS else 5,
            linewidth=1 if name == TRUE_LABELS else 1.8,
        )
        ax.vlines(own["steps"], own["low"].clip(lower=0), own["high"], color=color, alpha=0.35)
        parts = [f"{key} {short_label(value)}" for key, value in zip(varied, setting, strict=True)]
        absent = int(rows[measure].isna().sum())
        labels.append(
            ", ".join([short_label(name), *parts]) + f" ({absent} unscored)" * (absent > 0)
        )
    ax.set_xscale("log")
    if len(lengths := means["steps"].unique()) <= 8:
        ax.set_xticks(lengths, [f"{length:,}" for length in lengths])
        ax.xaxis.set_minor_locator(NullLocator())
    drawn = means["mean"].dropna()
    if 0 < 10 * drawn.min() < drawn.max():
        ax.set_yscale("log")
        ax.set_ylim(bottom=drawn.min() / 2)
    ax.set_xlabel("length of the series m")
    ax.set_ylabel(_TITLES.get(measure, f"mean of {short_label(measure)}"), **PLAIN)
    legend = ax.legend(
        lines, [""] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, fontsize="small", **PLAIN)
    return ax

import dataclasses
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import markovbn as mb
from markovbn import basin_chain, noise_sweep, stationary_limit
from markovbn.attractors.result import workings_of

TWO = mb.datasets.two_node()
CHAINS = {
    "synchronous": (TWO, {}),
    "asynchronous": (mb.parse("A, !B\nB, !A\nC, A & !C"), {"update": "asynchronous"}),
    "probabilistic": (mb.parse("A, B, 0.7\nA, !B, 0.3\nB, B, 1"), {}),
    "matrix": (mb.MatrixChain([[1, 0], [0.5, 0.5]], ["A"]), {}),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def inputs(n):
    return mb.parse("\n".join(f"x{i}, x{i}" for i in range(n)))


def rendered(ax):
    """The picture as SVG with its text as text."""
    stream = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(stream, format="svg")
    return stream.getvalue()


def tick_texts(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize("kind", CHAINS)
def test_every_plot_draws_every_chain_on_given_axes(kind):
    model, scheme = CHAINS[kind]
    result = mb.stationary(model, 0.05, **scheme)
    axes = Figure().subplots(5)
    drawn = [
        mb.plot.weights(result, ax=axes[0]),
        mb.plot.noise_sweep(noise_sweep(model, [0.01, 0.1], **scheme), ax=axes[1]),
        mb.plot.attractors(result, ax=axes[2]),
        mb.plot.basin_graph(result, ax=axes[3]),
        mb.plot.state_graph(model, ax=axes[4], **scheme),
    ]
    assert drawn == list(axes)
    assert all(ax.has_data() for ax in axes)
    assert "q = 0.05" in rendered(axes[0])
    assert not plt.get_fignums()
    assert_array_equal([bar.get_height() for bar in axes[0].patches], [*result.weights, *result.nu])


def test_estimates_show_their_intervals_and_a_limit_says_so():
    intervals = np.array([[0.2, 0.3], [0.7, 0.8]])
    estimate = dataclasses.replace(mb.basins(TWO), exact=False, weight_intervals=intervals)
    ax = mb.plot.weights(estimate, attractors=[1])
    assert_array_equal(ax.collections[0].get_segments()[0][:, 1], [0.7, 0.8])
    assert "w, estimated" in rendered(ax)
    assert ax.get_title("right") == "1 of 2 attractors seen"
    assert "q → 0" in rendered(mb.plot.weights(stationary_limit(TWO)))


def test_a_partial_list_says_how_much_weight_it_holds():
    found = dataclasses.replace(mb.basins(TWO), weights=np.array([0.1, 0.2]), exact=False)
    assert mb.plot.weights(found).get_title("right") == (
        "2 attractors seen\nthe 2 listed have w ≈ 0.3 in all"
    )
    assert "w ≈ 0.1" in tick_texts(mb.plot.attractors(found).xaxis)[0]
    counted = dataclasses.replace(
        found, exact=True, _workings=workings_of(found)._replace(unlisted=2**2000)
    )
    assert mb.plot.attractors(counted).get_title().startswith("2 of 1.15e+602 attractors\n")


def test_intervals_from_0_reach_the_edge_of_a_logarithmic_axis():
    intervals = np.tile([[0, 0.1], [0.01, 0.05]], (32, 1))
    found = dataclasses.replace(mb.basins(inputs(6)), exact=False, weight_intervals=intervals)
    ax = mb.plot.weights(found)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].min() == ax.get_ylim()[0] > 0


def test_thousands_of_attractors_stay_readable():
    found = mb.basins(inputs(13), start={"x0": 1})
    ax = mb.plot.weights(found)
    assert_array_equal(ax.lines[0].get_ydata(), np.sort(found.weights)[::-1])
    assert "4,096 at 0" in rendered(ax)
    ax = mb.plot.attractors(found)
    assert ax.get_title() == "the 12 heaviest of 8,192 attractors"
    assert tick_texts(ax.xaxis)[0].startswith("4096: fixed point")


def test_curves_are_sorted_and_do_not_join_q_0():
    sweep = noise_sweep(inputs(4), [0.1, 0, 1e-6])
    ax = mb.plot.noise_sweep(sweep)
    assert_array_equal(ax.lines[0].get_xdata(), [0, 0, 1e-6, 0.1])
    assert_allclose(ax.lines[0].get_ydata(), [1 / 16, np.nan, 1 / 16, 1 / 16])
    assert "0, 1, 2 and 13 more" in rendered(ax)


def test_tied_basins_share_a_curve_and_the_rest_are_drawn_thin():
    sweep = noise_sweep(TWO, [0.01, 0.1])
    nu = np.random.default_rng(0).dirichlet(np.ones(30), 2).repeat(2, axis=1) / 2
    basins = dataclasses.replace(sweep.basins, weights=np.full(60, 1 / 60))
    ax = mb.plot.noise_sweep(dataclasses.replace(sweep, nu=nu, basins=basins))
    drawn = [line.get_ydata() for line in ax.lines if line.get_marker() == "o"]
    drawn += [curve[:, 1] for curve in ax.collections[0].get_segments()]
    assert sorted(map(tuple, drawn)) == sorted(map(tuple, nu.T[::2]))
    assert "40 others" in rendered(ax)


def test_an_attractor_has_one_colour_in_every_plot():
    net, chosen = inputs(4), [13, 3]
    result = mb.stationary(net, 0.1)
    grids = mb.plot.attractors(result, attractors=chosen).collections
    curves = mb.plot.noise_sweep(noise_sweep(net, [0.1]), attractors=chosen).lines[:4:2]
    drawn = [
        [bar.get_facecolor() for bar in mb.plot.weights(result, attractors=chosen).patches[2:]],
        [mesh.cmap(1.0) for mesh in grids],
        [curve.get_color() for curve in curves],
        mb.plot.basin_graph(result, attractors=chosen).collections[0].get_facecolors(),
        # Labelled states are drawn half as dark.
        2 * mb.plot.state_graph(net).collections[0].get_facecolors()[chosen] - 1,
    ]
    first, *others = [to_rgba_array(np.clip(c, 0, 1) if np.ndim(c) == 2 else c) for c in drawn]
    assert_allclose(others, [first] * 4, atol=1e-9)
    assert abs(first[0] - first[1]).max() > 0.2


def test_grids_hold_the_states_in_time_order():
    found = mb.basins(mb.datasets.cell_cycle())
    ax = mb.plot.attractors(found)
    assert tick_texts(ax.yaxis) == list(found.nodes)
    for mesh, attractor in zip(ax.collections, found.attractors, strict=True):
        assert_array_equal(mesh.get_array(), attractor.states.T)


def test_labels_are_turned_only_where_they_would_collide():
    for n, angle in (2, 0), (3, 90):
        labels = mb.plot.attractors(mb.basins(inputs(n))).get_xticklabels()
        assert {label.get_rotation() for label in labels} == {angle}


def test_a_complex_attractor_shows_activities_and_marks_what_oscillates():
    ax = mb.plot.attractors(mb.basins(CHAINS["probabilistic"][0]), attractors=1, nodes=["B", "A"])
    assert_allclose(ax.collections[0].get_array(), [[1], [0.7]])
    assert [(text.get_text(), text.get_position()[1]) for text in ax.texts] == [("~", 1.5)]


def test_a_long_cycle_is_cut_and_says_so():
    found = mb.basins(mb.Network.from_successors(np.roll(np.arange(64), -1)))
    assert "cycle of 64 (first 32)" in tick_texts(mb.plot.attractors(found).xaxis)[0]
    assert mb.plot.attractors(found, attractors=0).collections[0].get_array().shape == (6, 64)


def test_a_matrix_without_nodes():
    matrix = [[0, 1, 0], [1, 0, 0], [0, 0, 1]]
    ax = mb.plot.attractors(mb.basins(matrix))
    assert tick_texts(ax.yaxis) == ["state 0", "state 1", "state 2"]
    assert_array_equal(ax.collections[0].get_array(), [[1, 0], [0, 1], [0, 0]])
    assert [text.get_text() for text in mb.plot.state_graph(matrix).texts] == ["0", "1", "2"]


def test_basin_graphs_label_few_switches_and_limit_many():
    chain = basin_chain(mb.stationary(TWO, 0.1))
    before = chain.switching.copy()
    assert [text.get_text() for text in mb.plot.basin_graph(chain).texts[:2]] == ["0.19", "0.0478"]
    assert_array_equal(chain.switching, before)
    ax = mb.plot.basin_graph(mb.stationary(inputs(5), 0.1))
    assert len(ax.patches) == 40
    assert "12 heaviest of 32" in ax.get_title()
    assert "40 likeliest of 132" in ax.get_xlabel()


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_labelled_states_do_not_overlap(update):
    net = mb.parse("\n".join(f"x{i}, x0 & x1" for i in range(6)))
    states = mb.plot.state_graph(net, update=update).collections[0]
    assert pdist(states.get_offsets()).min() > 0.9
    assert np.count_nonzero(states.get_linewidths()) == 2


def test_a_large_state_graph_has_every_transition():
    ax = mb.plot.state_graph(mb.datasets.cell_cycle())
    assert [len(artist.get_offsets()) for artist in ax.collections] == [1024, 1023]


def test_a_screen_ranks_the_nodes_by_their_larger_change():
    table = mb.screen(mb.datasets.cell_cycle(), watch="CycB")
    ax = mb.plot.screen(table, top=3)
    names = tick_texts(ax.yaxis)
    assert names == table["CycB_change"].abs().groupby("node").max().nlargest(3).index.tolist()
    for value, bars in enumerate(ax.containers):
        drawn = {names[round(bar.get_center()[1])]: bar.get_width() for bar in bars}
        assert drawn == {name: table.loc[(name, value), "CycB_change"] for name in names}
    pairs = mb.screen(TWO, pairs=True)
    assert "x1, x2 = 0, 1" in tick_texts(mb.plot.screen(pairs, "n_attractors").yaxis)


def test_conditions_have_bars_above_their_inputs():
    table = mb.conditions(mb.parse("A, A & S & !T"))
    table.loc[(0, 0), ["entropy", "entropy_low", "entropy_high"]] = np.nan, 0.1, 0.9
    ax = mb.plot.conditions(table)
    assert_allclose([bar.get_height() for bar in ax.patches], [np.log(2), 0, 0, 0])
    assert [dots.get_facecolors()[0, 0] < 0.5 for dots in ax.collections[1:]] == [True, False]
    assert "1 unknown" in rendered(ax) and ax.get_ylim()[1] > 0.9
    assert len(mb.plot.conditions(mb.conditions(TWO)).patches) == 1
    table = mb.conditions(inputs(4)).assign(entropy=range(16))
    assert [bar.get_height() for bar in mb.plot.conditions(table, top=4).patches] == [15, 14, 13, 0]


@pytest.mark.parametrize("name", ["conditions", "screen"])
def test_a_table_is_drawn_under_either_name_for_h_of_w(name):
    path = Path(__file__).parents[1] / "released" / "a6fd04b" / f"{name}.csv"
    stored = pd.read_csv(path, index_col=0 if name == "conditions" else [0, 1])
    renamed = stored.rename(columns=lambda column: re.sub("^entropy", "weight_entropy", column))
    drawn = [
        [bar.get_bbox().bounds for bar in getattr(mb.plot, name)(table, measure).patches]
        for table in (stored, renamed)
        for measure in (None, "entropy", "weight_entropy")
    ]
    assert drawn[0] and all(bars == drawn[0] for bars in drawn)


def test_names_stay_text():
    names = ["$\\bad{$", "<b>$x^2$"]
    net = mb.Network.from_successors([0, 3, 3, 2], names)
    screen = mb.plot.screen(mb.screen(net, watch=names))
    for ax in (mb.plot.attractors(mb.basins(net)), mb.plot.state_graph(net), screen):
        picture = rendered(ax)
        assert names[0] in picture
        assert "&lt;b&gt;$x^2$" in picture


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: mb.plot.weights(TWO), "not a Network"),
        (lambda: mb.plot.weights(noise_sweep(TWO, [0.1])), "one ν"),
        (lambda: mb.plot.weights(mb.basins(TWO), attractors=[2]), "from 0 to 1"),
        (lambda: mb.plot.weights(mb.basins(TWO), attractors=[]), "at least one"),
        (lambda: mb.plot.weights(mb.basins(TWO), ax="left"), "Axes"),
        (lambda: mb.plot.noise_sweep(mb.basins(TWO)), "result of noise_sweep"),
        (lambda: mb.plot.attractors(mb.basins(TWO), nodes=["x3"]), "unknown node"),
        (lambda: mb.plot.basin_graph(mb.basins(TWO)), "not a Basins"),
        (lambda: mb.plot.screen(mb.conditions(TWO)), "table that screen returns"),
        (lambda: mb.plot.conditions(mb.conditions(TWO), "nu_entropy"), "one of"),
        (lambda: mb.plot.state_graph(inputs(40)), "has 40 nodes"),
        (lambda: mb.plot.state_graph(np.full((256, 256), 1 / 256)), "65,536"),
    ],
)
def test_bad_input_leaves_no_figure(draw, message):
    with pytest.raises(mb.InputError, match=message):
        draw()
    assert not plt.get_fignums()

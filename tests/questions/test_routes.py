"""`flip_routes` against dense absorption probabilities, and against the limit that they set."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.questions import routes
from markovbn.questions.routes import NO_TARGET_YET
from tests.longrun import truth
from tests.random_chains import mixture
from tests.reference import network_strategy
from tests.strategies import forcing

TOGGLE = truth.lines("a, !b & i", "b, !a", "c, !c & a", "t, c", "i, i")


def dense_routes(model, **scheme):
    """The shares, shape (sources, nodes, targets)."""
    given = truth.matrices(model, 0, **scheme)[0]
    ends, n = truth.absorption(given), len(model.nodes)
    shares = []
    for mask in truth.closed_classes(given):
        within, states = truth.irreducible(given[mask][:, mask]), np.flatnonzero(mask)
        shares.append([within @ ends[states ^ 1 << n - 1 - node] for node in range(n)])
    return np.array(shares, float)


def as_array(table, nodes, count, column="share"):
    shares = np.zeros((count, len(nodes), count))
    shares[table["source"], table["node"].map(nodes.index), table["target"]] = table[column]
    return shares


def check(model, **scheme):
    table, expected = mb.flip_routes(model, **scheme), dense_routes(model, **scheme)
    assert list(table.columns) == ["source", "node", "target", "share"]
    assert len(table) == np.count_nonzero(expected)
    np.testing.assert_allclose(as_array(table, model.nodes, len(expected)), expected, rtol=1e-12)
    assert table.attrs == {"exact": True, "method": "flips", "notes": ()}


@settings(max_examples=30)
@given(network_strategy(6), st.sampled_from(["synchronous", "asynchronous"]))
def test_random_networks(net, update):
    check(net, update=update)


@pytest.mark.parametrize("strategies", [[], ["search"]])
def test_rates_probabilities_and_matrices(strategies):
    header = "targets, factors, probabilities\n"
    with forcing(*strategies):
        check(TOGGLE, update="asynchronous", rates={"a": (3, 0.5), "c": 0.1})
        check(TOGGLE, update="asynchronous", rates={"t": 0})
        check(mb.parse(header + "a, !b, 0.7\na, a, 0.3\nb, !a, 0.6\nb, b, 0.4\nc, !c & a, 1"))
        check(mixture(4, [0.8, 0.2], 1)[0])
    matrix = mb.transition_matrix(TOGGLE, update="asynchronous")
    check(mb.MatrixChain(matrix, TOGGLE.nodes))


def test_the_routes_set_the_limit():
    net = mb.datasets.cell_cycle()
    rates = mb.flip_routes(net).pivot_table("share", "source", "target", "sum").to_numpy()
    np.testing.assert_allclose(truth.irreducible(rates), mb.stationary_limit(net).nu)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_seventy_nodes_with_only_some_attractors_listed(update):
    """No single flip sets the latch, and that of an input leads to an attractor not yet seen."""
    latch = "x0, x0 & x3", "x1, x0", "x2, x1", "x3, x2"
    net = truth.lines(*latch, *[f"y{i}, y{i}" for i in range(66)])
    found = mb.basins(net, update=update, method="sample", samples=20, seed=0)
    table = mb.flip_routes(net, update=update, basins=found, sources=[3, 1])
    assert table.attrs["exact"]
    assert "routes from 2 of the" in table.attrs["notes"][0]
    assert table.groupby(["source", "node"])["share"].sum().tolist() == pytest.approx([1] * 140)
    of_inputs = table["node"].str.startswith("y")
    assert table["target"][of_inputs].isna().all()
    own = table[~of_inputs & (table["node"] != "x0")]
    assert len(own) == 6
    assert (own["target"] == own["source"]).all()


@pytest.fixture
def sampling(monkeypatch):
    def refuse(*_):
        raise mb.TooLargeError("the states are too many", advice="Advice.")

    monkeypatch.setattr(routes, "single_flips", refuse)


def test_sampled_routes_into_a_large_attractor(sampling):
    net = truth.lines("i, i", "o, !o & i", *(f"f{i}, o" for i in range(12)))
    table = mb.flip_routes(net, update="asynchronous", samples=5)
    assert table["target"].tolist() == [1, *[0] * 13, 0, *[1] * 13]


def test_sampled_shares_have_intervals_that_hold(sampling):
    expected, held = dense_routes(TOGGLE, update="asynchronous"), []
    for seed in range(10):
        table = mb.flip_routes(TOGGLE, update="asynchronous", seed=seed)
        low, share, high = (
            as_array(table, TOGGLE.nodes, len(expected), column)
            for column in ("share_low", "share", "share_high")
        )
        assert np.array_equal(share > 0, expected > 0)
        held += ((low <= expected) & (expected <= high))[
            (expected > 0) & (expected < 0.99)
        ].tolist()
    assert len(held) >= 40
    assert np.mean(held) >= 0.9
    assert not table.attrs["exact"]
    assert table.attrs["notes"][0].endswith("because the states are too many.")
    with pytest.raises(mb.TooLargeError, match=r"too many\. Choose fewer sources"):
        mb.flip_routes(TOGGLE, update="asynchronous", fallback=False)


def test_trajectories_that_do_not_settle_widen_the_intervals():
    found, weights = mb.basins(TOGGLE), np.array([50.0, 10, 40])
    drawn = np.zeros(3, int), np.zeros(3, int), np.array([1, -1, NO_TARGET_YET]), weights
    table = routes._table(found, [drawn], 100)
    assert (table["share"].tolist(), table["target"].isna().tolist()) == ([0.5, 0.5], [False, True])
    ends = table[["share_low", "share_high"]].to_numpy()
    np.testing.assert_allclose(ends, [[0.398, 0.951], [0.049, 0.602]], atol=1e-3)
    assert "not shown to have settled" in table.attrs["notes"][0]


def test_no_sources_give_an_empty_table():
    assert mb.flip_routes(TOGGLE, sources=[]).shape == (0, 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sources": 99}, "an attractor in sources"),
        ({"samples": 0}, "samples"),
        ({"fallback": "no"}, "fallback"),
        ({"basins": mb.basins(TOGGLE, update="asynchronous")}, "this model and update"),
        ({"basins": mb.basins(mb.Network.from_rules(TOGGLE.rules | {"b": "a"}))}, "this model"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mb.InputError, match=message):
        mb.flip_routes(TOGGLE, **arguments)

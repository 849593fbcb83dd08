"""`stationary_limit` against closed forms, dense chains in extended precision and the corpus."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.longrun.limit import method, reduction
from tests import corpus
from tests.longrun import truth
from tests.longrun.limit.cases import check_limit, decoder, decoding_network, joined
from tests.longrun.truth import HARD
from tests.random_chains import mixture, walk
from tests.reference import network_strategy
from tests.strategies import forcing

CONVENTIONS = ["after", "instead"]
UPDATES = ["synchronous", "asynchronous"]
schemes = pytest.mark.parametrize("update", UPDATES)
conventions = pytest.mark.parametrize("convention", CONVENTIONS)


def by_count(n, successor):
    """The network in which the number of nodes that are on decides the next state."""
    table = np.array([successor(on) for on in range(n + 1)])
    return mb.Network.from_successors(table[np.bitwise_count(np.arange(1 << n))])


def all_of(size, name):
    """One flip leaves the state in which all are on, and it takes `size` to return."""
    names = [f"{name}{i}" for i in range(size)]
    return [f"{node}, {' & '.join(names)}" for node in names]


@pytest.mark.parametrize("name", HARD)
def test_hard_networks(name):
    check_limit(HARD[name])


@settings(max_examples=25)
@given(network_strategy(5), st.sampled_from(CONVENTIONS), st.sampled_from(UPDATES), st.data())
def test_random_networks(net, convention, update, data):
    scale = [1.0] + [data.draw(st.sampled_from([0, 1e-3, 1])) for _ in net.nodes[1:]]
    start = np.eye(1 << len(scale))[data.draw(st.integers(0, (1 << len(scale)) - 1))]
    check_limit(net, scale, convention, start if len(scale) > 1 else None, update=update)


@schemes
@conventions
@pytest.mark.parametrize("seed", range(4))
def test_networks_that_need_several_flips(seed, convention, update):
    scale = np.random.default_rng(seed).choice([0.3, 1], 6)
    with forcing(*["search"] * (update == "asynchronous" and seed % 2 == 0)):
        check_limit(decoding_network(6, seed), scale, convention, update=update)


@schemes
@conventions
@pytest.mark.parametrize("seed", range(3))
def test_parts_and_nodes_outside_the_core(seed, convention, update):
    parts = decoding_network(3, seed, words=3), decoding_network(3, seed + 10, "y", words=3)
    check_limit(joined(*parts), 1.0, convention, update=update)
    tailed = joined(decoding_network(4, seed), t="x0 & !x1", u="t | x2")
    check_limit(tailed, 1.0, convention, update=update)


@conventions
def test_idle_steps_change_the_asynchronous_limit(convention):
    """x is set while a and b are both on, which lasts longer if t is drawn often."""
    rules = ["x, x & !(c & d) | a & b", "a, 0", "b, 0", "c, 0", "d, 0"]
    scale, rates = [0, 1, 1, 1, 1], {"a": 5, "c": 0.1}
    scheme = {"update": "asynchronous", "rates": rates | {"t": 20}}
    limit = check_limit(truth.lines(*rules, "t, x"), [*scale, 1], convention, **scheme)
    core = check_limit(truth.lines(*rules), scale, convention, update="asynchronous", rates=rates)
    assert abs(limit.nu[1] / core.nu[1] - 1) > 0.01


@conventions
@pytest.mark.parametrize("seed", range(3))
def test_probabilistic_networks_and_matrices(seed, convention):
    net = mb.parse(
        "targets, factors, probabilities\n"
        + "".join(
            f"{k}, {v}, 0.75\n{k}, {k}, 0.25\n" for k, v in decoding_network(5, seed).rules.items()
        )
    )
    with forcing(*["search"] * (seed % 2 == 0)):
        check_limit(net, 1.0, convention)
        check_limit(mixture(4, [0.9, 0.1], seed)[0], [1, 0, 1, 0.5], convention)
    matrix = np.eye(32)[decoder(5, seed)]
    matrix[np.arange(0, 32, 5), np.arange(7)] += 1e-7
    chain = mb.MatrixChain(matrix / matrix.sum(axis=1)[:, None], nodes=list("abcde"))
    check_limit(chain, 1.0, convention)


@schemes
def test_held_inputs_keep_the_weights_of_their_conditions(update):
    on, off = (decoding_network(4, seed).rules for seed in (1, 2))
    net = mb.Network.from_rules({k: f"i & ({on[k]}) | !i & ({off[k]})" for k in on} | {"j": "j"})
    scale = [float(node not in "ij") for node in net.nodes]
    start = np.kron(np.full(16, 1 / 16), [0.2, 0.8, 0, 0])
    limit = check_limit(net, scale, start=start, update=update)
    assert limit.classes == 4
    assert np.isnan(limit.orders).sum() == limit.n_attractors / 2
    assert np.array_equal(limit.weights, mb.basins(net, update=update, start=start).weights)
    assert "this start" in limit.notes[0]
    assert "4 closed classes" in limit.notes[1]
    # Five more inputs make 128 conditions, which are solved together and not one by one.
    more = joined(net, **{f"k{i}": f"k{i}" for i in range(5)})
    settings = {"scale": scale + [0] * 5, "start": {"j": 0, "i": 0.8}, "update": update}
    together = mb.stationary_limit(more, **settings)
    np.testing.assert_allclose(together.nu, np.repeat(limit.nu, 32) / 32, rtol=1e-12)
    np.testing.assert_array_equal(together.orders, np.repeat(limit.orders, 32))


@schemes
@conventions
@pytest.mark.parametrize("state", ["0000", "0001", "1100"])
def test_a_class_that_the_start_reaches_only_by_further_flips(state, convention, update):
    """x latches after one flip of a, and y only if b is flipped as well."""
    net = truth.lines("a, 0", "b, 0", "x, x | a & !b & !y", "y, y | a & b & !x")
    start = np.eye(16)[int(state, 2)]
    limit = check_limit(net, [1, 1, 0, 0], convention, start, update=update)
    named = mb.stationary_limit(
        net, scale=[1, 1, 0, 0], convention=convention, start=state, update=update
    )
    np.testing.assert_array_equal(named.orders, limit.orders)
    if state == "0000":
        np.testing.assert_array_equal(limit.orders, [np.inf, 1, 0, np.nan])


@conventions
@pytest.mark.parametrize(
    ("rules", "quiet"),
    [
        # A second flip on the way back from any of three first ones.
        (["x, x & !(r & b) | a2 & b", "a0, 0", "a1, a0", "a2, a1", "b, 0", "r, 0"], "x"),
        # An exit from an attractor that is visited only at order q.
        (["x, x & !(r & s & t) | y & r & s", "y, y & !r | s & t", "r, 0", "s, 0", "t, 0"], "xy"),
        # One condition is decided at the first order, and the other at the second.
        (
            [
                "x, x & !(r & (s | !i)) | s & t & (i | r)",
                "y, y & !r | r & s & t",
                *(f"{node}, 0" for node in "rst"),
                "i, i",
            ],
            "xyi",
        ),
        # Cycles in two parts.
        (["a, !a", "b, !c", "c, b & !c", "d, !e", "e, d & !e"], ""),
    ],
)
def test_each_kind_of_higher_order(rules, quiet, convention):
    net = truth.lines(*rules)
    check_limit(net, [float(node not in quiet) for node in net.nodes], convention)


def test_probabilistic_locks_and_phases():
    header = "targets, factors, probabilities"
    leaky = truth.lines(header, "x, x, 0.5", "x, x & !a | b, 0.5", "a, 0, 1", "b, 0, 1")
    check_limit(leaky, [0, 1, 0.5])
    check_limit(truth.lines(header, "a, !a, 1", "b, !b, 1", "c, c, 0.5", "c, 0, 0.5", "d, d, 1"))


def test_the_error_of_a_long_solve_is_passed_on():
    """Flips from either end of a fair walk land equally far inside it, so the ends share ν."""
    chain = mb.MatrixChain(walk(4096, 0.5, absorbing=True), [f"x{i}" for i in range(12)])
    limit = mb.stationary_limit(chain)
    assert abs(limit.nu / 0.5 - 1).max() <= limit.error
    assert limit.error > 1e-13


def test_a_flip_that_counts_only_before_a_constant_has_set_in():
    net = truth.lines("k, 1", "x, x | !k & a", "a, 0")
    limit = check_limit(net, [0, 0, 1], "instead", np.eye(8)[0])
    assert limit.orders.tolist() == [0, 1]


def test_a_route_far_below_the_range_of_floats():
    """With 18 nodes the middle attractor is left by one flip, and the others by five and nine."""
    net = by_count(18, lambda on: 0 if on <= 4 else 31 << 13 if on <= 9 else (1 << 18) - 1)
    limit = mb.stationary_limit(net)
    # Flows: 0 → middle C(18, 5) q^5, back 5 q; middle → all C(13, 5) q^5, back C(18, 9) q^9.
    ratio = math.comb(18, 5) / 5 * math.comb(13, 5) / math.comb(18, 9)
    assert limit.nu == pytest.approx(np.array([1, 0, ratio]) / (1 + ratio), rel=1e-13)
    assert limit.orders.tolist() == [0, 4, 0]


def test_orders_of_six_and_eight_flips():
    limit = mb.stationary_limit(by_count(13, lambda on: (1 << 13) - 1 if on >= 6 else 0))
    assert limit.to_frame()["order"].tolist() == [2, 0]


def test_a_limit_that_shows_only_far_below_a_tiny_rate():
    """000 is left at the rate 1e-200 q + 3 q², and 111 at 3 q²."""
    chain = np.eye(8)[[0, 0, 0, 7, 0, 7, 7, 7]]
    chain[1, 7] = 1e-200
    limit = mb.stationary_limit(mb.MatrixChain(chain, nodes=["a", "b", "c"]))
    assert limit.nu.tolist() == [0, 1]
    assert limit.orders.tolist() == [1, 0]


def test_a_coefficient_that_underflows_is_refused():
    chain = np.eye(8)[[0, 0, 0, 0, 0, 7, 7, 7]]
    chain[1, 3] = chain[3, 7] = 1e-200
    with pytest.raises(mb.ConvergenceError, match="rarer than floating-point"):
        mb.stationary_limit(mb.MatrixChain(chain, nodes=["a", "b", "c"]))
    with pytest.raises(mb.ConvergenceError, match="rarer than floating-point"):
        mb.stationary_limit(truth.lines(*truth.majority(5)), scale=[1, *[1e-200] * 4])


def test_orders_add_over_the_parts_of_a_large_network():
    rules = [line for i in range(8) for line in all_of(5, f"p{i}_")]
    limit = mb.stationary_limit(truth.lines(*rules, *truth.majority(5), "t, m0 & p0_0"))
    on = [sum(a.fixed[f"p{i}_0"] for i in range(8)) for a in limit.attractors]
    assert limit.orders.tolist() == [4 * parts for parts in on]
    assert limit.nu[limit.orders == 0].tolist() == [0.5, 0.5]
    assert (limit.activity["m0"], limit.activity["t"]) == (0.5, 0)
    with pytest.raises(mb.TooLargeError, match="π over all states"):
        limit.pi  # noqa: B018


def test_an_order_beyond_the_search_is_unknown_and_says_so(monkeypatch):
    monkeypatch.setattr(reduction, "_SEARCHED_WHOLE", 0)
    monkeypatch.setattr(method, "_EFFORT", 500)
    net = truth.lines(*all_of(9, "a"))
    limit = mb.stationary_limit(net)
    np.testing.assert_array_equal([limit.nu, limit.orders], [[1, 0], [0, np.nan]])
    assert "For 1 of the attractors" in limit.notes[0]
    patient = mb.stationary_limit(net, time_limit=math.inf)
    assert (patient.orders.tolist(), patient.notes) == ([0, 8], ())


def test_an_order_that_decides_is_never_guessed():
    net = by_count(13, lambda on: (1 << 13) - 1 if on >= 7 else 0)
    found = mb.basins(net)
    for limits in ({"memory_limit": 1e5}, {"time_limit": 1e-9}):
        with pytest.raises(mb.TooLargeError, match="Raise time_limit or memory_limit"):
            mb.stationary_limit(net, basins=found, **limits)
    with pytest.raises(mb.TooLargeError, match="needs all attractors"):
        mb.stationary_limit(net, basins=mb.basins(net, method="sample", samples=10, seed=0))


def test_nodes_that_lock_themselves_need_no_search():
    """Once x or y is set it stays, and it keeps the other off. 40 nodes flip."""
    chain = [f"c{i}, 0" for i in range(40)]
    any_on = " | ".join(f"c{i}" for i in range(39))
    net = truth.lines(f"x, x | !y & ({any_on}) & !c39", "y, y | !x & c39", *chain)
    found = mb.basins(net)
    limit = mb.stationary_limit(net, basins=found, scale={"x": 0, "y": 0}, memory_limit=1e7)
    none, y, x, _ = found.weights
    assert limit.nu[:3] == pytest.approx([0, y + none / 40, x + none * 39 / 40], rel=1e-13)
    assert (limit.orders.tolist(), limit.classes) == ([np.inf, 0, 0, 0], 3)


def test_attractors_that_are_too_large_to_list():
    """Where the latch is on, 30 nodes that nothing reads follow an oscillator."""
    core = ["x, x & !r | s | t", "r, 0", "s, 0", "t, 0", "o, !o & x"]
    net = truth.lines(*core, *(f"f{i}, o" for i in range(30)))
    settings = {"update": "asynchronous", "start": {"x": 0.9}}
    limit = pickle.loads(pickle.dumps(mb.stationary_limit(net, **settings)))
    small = mb.stationary_limit(truth.lines(*core), **settings)
    assert (len(limit.nu), limit.n_attractors) == (1, 2)
    assert limit.nu[0] == pytest.approx(small.nu[0])
    for name in ("entropy", "total_variation", "sigma"):
        assert getattr(limit, name) == pytest.approx(getattr(small, name))
    low, high = limit.activity_intervals["f0"]
    assert high - 0.1 < small.activity["o"] < low + 0.1
    assert "listed attractors" in limit.notes[1]


def test_the_result():
    net = mb.datasets.cell_cycle()
    limit = pickle.loads(pickle.dumps(mb.stationary_limit(net)))
    near = mb.stationary(net, 1e-12)
    assert limit.activity == pytest.approx(near.activity, abs=1e-10)
    assert (limit.method, limit.exact, limit.classes, limit.q.any()) == ("flips", True, 1, False)
    assert limit.summary()["total_variation"].item() == pytest.approx(
        near.total_variation, abs=1e-10
    )
    assert "q → 0" in repr(limit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scale": 0}, "at least one node"),
        ({"tol": 1}, "tol"),
        ({"time_limit": -1}, "time_limit"),
        ({"convention": "before"}, "convention"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mb.InputError, match=message):
        mb.stationary_limit(HARD["paper"], **arguments)


def test_a_tolerance_below_rounding_is_refused():
    with pytest.raises(mb.ConvergenceError, match="Raise tol"):
        mb.stationary_limit(HARD["ladder"], tol=1e-15)


QUICK = [row for row in corpus.answers("limit") if row["model"] in ("094", "230", "257")]


@pytest.mark.parametrize("row", corpus.cases(QUICK, lambda row: row["model"]))
def test_published_models(row):
    limit = mb.stationary_limit(mb.load(corpus.model_path(row["model"])))
    assert limit.n_attractors == int(row["attractors"])
    assert limit.entropy == pytest.approx(float(row["entropy"]), abs=1e-11)
    assert limit.total_variation == pytest.approx(float(row["total_variation"]), abs=1e-11)

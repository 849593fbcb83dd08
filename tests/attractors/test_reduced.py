"""The reduction of random networks, against their whole chains."""

import math
import pickle

import numpy as np
import pytest

import markovbn as mb
from tests.corpus import answers, cases, model_path
from tests.reference import bits_of
from tests.strategies import forcing

SHAPES = [
    "{a}",
    "!{a}",
    "{a} & {b}",
    "{a} | {b}",
    "!{a} & {b}",
    "{x} | {a} & !{b}",
    "{x}",
    "0",
    "1",
]


def loose_network(rng, n, random_rules):
    """Sparse rules, so that inputs, constants, loose ends and separate cycles are all common."""
    lines = ["targets, factors, probabilities"]
    for node in range(n):
        for share in [0.25, 0.75] if rng.random() < random_rules or node < random_rules else [1]:
            a, b = (f"x{(node + step) % n}" for step in rng.integers(-2, 3, 2))
            rule = rng.choice(SHAPES, p=np.array([4, 4, 3, 3, 3, 2, 2, 1, 1]) / 23)
            lines.append(f"x{node}, {rule.format(a=a, b=b, x=f'x{node}')}, {share}")
    return mb.parse("\n".join(lines))


def basin_of(found, state):
    """The state's attractor, or None if it can reach several."""
    try:
        return found.basin_of(state)
    except mb.InputError:
        return None


def solve(net, start=None, **options):
    with forcing("reduction"):
        return mb.basins(net, start=start, **options)


@pytest.mark.parametrize("kind", ["asynchronous", "rates", "probabilistic", "both"])
@pytest.mark.parametrize("seed", range(25))
def test_the_reduction_changes_nothing_but_the_transients(kind, seed):
    rng, n = np.random.default_rng(seed), 9
    net = loose_network(rng, n, 0.15 * (kind in ("probabilistic", "both")))
    options = {} if kind == "probabilistic" else {"update": "asynchronous"}
    if kind == "rates":
        options["rates"] = rng.choice([0, 0.1, 1, 1, 4, 4], (n, 2))
    start = [None, {"x1": 1, "x4": 0.2}, {("x0", "x5"): {"01": 0.3, "10": 0.7}}][seed % 3]
    whole = mb.basins(net, start=start, **options)
    found = pickle.loads(pickle.dumps(solve(net, start, **options)))
    assert (found.update, found.n_attractors) == (whole.update, whole.n_attractors)
    for ours, theirs in zip(found.attractors, whole.attractors, strict=True):
        assert (ours.states.tolist(), ours.is_cycle) == (theirs.states.tolist(), theirs.is_cycle)
        np.testing.assert_allclose(ours.distribution, theirs.distribution, rtol=1e-10)
    np.testing.assert_allclose(found.weights, whole.weights, rtol=1e-12)
    assert found.entropy == pytest.approx(whole.entropy, abs=1e-12)
    assert found.sizes.tolist() == whole.sizes.tolist()
    assert found.weak_sizes.tolist() == whole.weak_sizes.tolist()
    states = bits_of(np.arange(1 << n), n)
    for state in states[::37]:
        assert basin_of(found, state) == basin_of(whole, state)
    state = states[rng.integers(1 << n)]
    np.testing.assert_allclose(*(b.absorption_probabilities(state) for b in (found, whole)))


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("seed", range(10))
def test_the_reachable_states_give_the_weights_of_the_whole(update, seed):
    net = loose_network(np.random.default_rng(seed), 9, 0.2)
    start = {"x0": 1, "x1": 0, "x2": 0.25, "x3": 1, ("x4", "x7"): {"01": 0.3, "10": 0.7}, "x8": 0}
    whole = mb.basins(net, start=start, update=update)
    with forcing("start only"):
        found = mb.basins(net, start=start, update=update)
    found, reached = pickle.loads(pickle.dumps(found)), np.flatnonzero(whole.weights)
    assert list(found.attractors) == [whole.attractors[i] for i in reached]
    np.testing.assert_allclose(found.weights, whole.weights[reached], rtol=1e-12)
    assert found.mean_transient == pytest.approx(whole.mean_transient)
    assert found.activity == pytest.approx(whole.activity)
    assert found.absorption_probabilities(found.attractors[-1].states[0])[-1] == 1
    with forcing("start only"):
        found = solve(net, start, update=update)
    assert [found.attractors[i] for i in np.flatnonzero(found.weights)] == [
        whole.attractors[i] for i in reached
    ]
    np.testing.assert_allclose(found.weights[found.weights > 0], whole.weights[reached], rtol=1e-12)


def test_a_narrow_start_is_exact_in_an_irreducible_network():
    # In a loop of copies, a block of k nodes that are on grows and shrinks alike: a fair ruin.
    net = mb.parse("\n".join(f"x{i}, x{(i - 1) % 70}" for i in range(70)))
    found = mb.basins(net, update="asynchronous", start="1" * 7 + "0" * 63)
    np.testing.assert_allclose(found.weights, [0.9, 0.1], rtol=1e-9)
    assert found.exact and not found.complete


def test_cycles_in_step_pair_their_phases():
    text = "targets, factors, probabilities\nA, !A, 1\nB, !B, 1\nC, A, 0.5\nC, B, 0.5"
    assert solve(mb.parse(text)).weights.tolist() == [0.5, 0.5]


def test_switches_beyond_counting():
    # From both off, the node that is three times as quick wins in 3 of 4 cases.
    count = 70
    net = mb.parse("\n".join(f"A{i}, !B{i}\nB{i}, !A{i}\nC{i}, A{i} & B0" for i in range(count)))
    start = {f"{name}{i}": 0 for name in "AB" for i in range(count)}
    rates = {f"B{i}": 3 for i in range(count)}
    found = mb.basins(net, update="asynchronous", rates=rates, start=start)
    assert found.exact and not found.complete and found.n_attractors == 2**count
    assert found.entropy == pytest.approx(count * (math.log(4) - 0.75 * math.log(3)))
    assert found.weights.max() == pytest.approx(0.75**count)
    assert np.sum(found.weights > 0.3 * 0.75**count) == count + 1
    assert math.isnan(found.mean_transient) and "transient" in found.notes[0]


def test_an_attractor_too_large_to_list_has_its_trap_space():
    net = mb.parse("\n".join([*(f"x{i}, !x{i} & S" for i in range(40)), "y, S & !x0 & x0"]))
    found = mb.basins(net, update="asynchronous")
    assert (found.n_attractors, found.weights.tolist()) == (2, [0.5])
    assert found.trap_spaces == (("*" * 40 + "01", 0.5),)
    assert found.entropy == pytest.approx(math.log(2))


def test_a_partial_list_holds_the_heaviest():
    net = mb.parse("\n".join(f"A{i}, A{i} | !K{i}\nK{i}, K{i} | S" for i in range(3)))
    weights = np.sort(mb.basins(net, update="asynchronous").weights)
    with forcing("partial list"):
        found = solve(net, update="asynchronous")
    np.testing.assert_allclose(np.sort(found.weights), weights[len(weights) // 2 :])


def test_an_irreducible_network_is_refused_at_once():
    with pytest.raises(mb.TooLargeError, match=r"60 nodes.*sample"):
        mb.basins(mb.ensembles.loop(60, "even"), update="asynchronous")


@pytest.mark.parametrize("row", cases(answers("asynchronous"), lambda row: row["model"]))
def test_the_published_answers(row):
    found = solve(mb.load(model_path(row["model"])), update="asynchronous")
    assert found.n_attractors == int(row["attractors"])
    assert found.entropy == pytest.approx(float(row["entropy"]), abs=1e-8)

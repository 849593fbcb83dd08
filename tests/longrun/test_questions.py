"""Sweeps, the limit, evolution, the basin chain, passage times, relaxation and variance."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from tests.longrun import truth
from tests.longrun.truth import HARD, relative_error
from tests.reference import network_strategy

CONVENTIONS = st.sampled_from(["after", "instead"])
UPDATES = st.sampled_from(["synchronous", "asynchronous"])
METHODS = ["elimination", "iteration"]
SMALL = ["paper", "odd loop", "counter", "double flip", "triple flip", "ladder"]
CASES = [
    (name, q, convention, update)
    for name in SMALL
    for q, convention, update in [
        (1e-9, "after", "synchronous"),
        (1e-9, "instead", "synchronous"),
        (0.1, "after", "synchronous"),
        (1e-9, "after", "asynchronous"),
        (0.01, "instead", "asynchronous"),
    ]
]
cases = pytest.mark.parametrize(("name", "q", "convention", "update"), CASES)


def test_a_sweep_equals_single_solves():
    net, levels = HARD["inputs"], [0, 1e-9, 0.01, 0.5]
    sweep = pickle.loads(pickle.dumps(mb.noise_sweep(net, levels, scale={"a": 0, "b": 0.5})))
    frame = sweep.to_frame()
    for q, nu in zip(levels, sweep.nu, strict=True):
        s = mb.stationary(net, [0, q / 2, q, q, q])
        assert np.array_equal(nu, s.nu)
        assert frame.loc[q, ["entropy", "nu_1"]].tolist() == [s.entropy, s.nu[1]]
    assert "4 levels" in repr(sweep)


@pytest.mark.parametrize("levels", [0.1, [], [0.7], "0.1", {"a": 0.1}, [[0.1]], np.array(0.1)])
def test_bad_levels(levels):
    with pytest.raises(mb.InputError, match="q"):
        mb.noise_sweep(HARD["paper"], levels)


@given(
    network_strategy(5), CONVENTIONS, UPDATES, st.integers(0, 6), st.sampled_from([0, 1e-9, 0.2])
)
def test_evolution(net, convention, update, steps, q):
    given, noisy = truth.matrices(net, q, convention, update=update)
    pis = [np.random.default_rng(steps).dirichlet(np.ones(len(given)))]
    for _ in range(steps):
        pis.append(pis[-1] @ noisy)
    found = mb.evolve(net, steps, q, convention=convention, update=update, start=pis[0])
    assert relative_error(found.pi, pis[-1]) <= found.error
    assert relative_error(found.nu, np.array(pis) @ truth.absorption(given)) <= found.error
    assert found.to_frame().shape == (steps + 1, found.nu.shape[1] + 3)


@cases
def test_switching(name, q, convention, update):
    given, noisy = truth.matrices(HARD[name], q, convention, update=update)
    pi, ends = truth.long_run(noisy), truth.absorption(given)
    if update == "synchronous":
        flux = (pi * ends.T) @ noisy @ ends
    else:
        flips = truth.dense_perturbed(np.eye(len(pi)), [np.longdouble(q)] * len(HARD[name].nodes))
        calm, before = flips[0, 0], pi @ given if convention == "after" else pi
        np.fill_diagonal(flips, 0)
        flux = (before * ends.T) @ flips @ ends + np.diag(calm * pi @ ends)
    expected = flux / (pi @ ends)[:, None]
    s = mb.stationary(HARD[name], q, convention=convention, update=update)
    chain = pickle.loads(pickle.dumps(mb.basin_chain(s)))
    assert relative_error(chain.switching, expected) <= chain.error
    np.fill_diagonal(expected, 0)
    assert relative_error(1 / chain.residence_times, expected.sum(axis=1)) <= chain.error
    assert len(chain.to_frame()) == np.count_nonzero(expected)


def check_passage(net, q, convention, update):
    given, noisy = truth.matrices(net, q, convention, update=update)
    attractors = truth.closed_classes(given)[:4]
    expected = np.zeros((len(attractors),) * 2)
    for j, target in enumerate(attractors):
        stopped = np.where(target[:, None], np.eye(len(target)), noisy)
        ends = zip(truth.absorption(stopped).T, truth.closed_classes(stopped), strict=True)
        sure = (
            sum(end for end, mask in ends if not (mask & target).any()) + np.zeros(len(target)) == 0
        )
        times = np.where(sure, 0, np.inf)
        times[sure & ~target] = truth.until(noisy, sure & ~target, np.ones((len(sure), 1))).ravel()
        for i, source in enumerate(attractors):
            expected[i, j] = truth.irreducible(given[source][:, source]) @ times[source]
    for method in METHODS:
        s = mb.stationary(net, q, convention=convention, update=update, method=method)
        found = mb.passage_times(s, range(len(attractors)), range(len(attractors)))
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@cases
def test_passage_times(name, q, convention, update):
    check_passage(HARD[name], q, convention, update)


@pytest.mark.parametrize("convention", ["after", "instead"])
def test_passage_times_where_most_steps_have_a_flip(convention):
    check_passage(HARD["ladder"], 0.4, convention, "asynchronous")


@settings(max_examples=30)
@given(network_strategy(5), CONVENTIONS, UPDATES, st.data())
def test_passage_times_in_reducible_chains(net, convention, update, data):
    q = [data.draw(st.sampled_from([0, 0, 1e-6, 0.1])) for _ in net.nodes]
    check_passage(net, q, convention, update)


def test_chains_that_never_relax():
    periodic = mb.stationary(truth.lines("a, !a", "b, a"), {"b": 0.1})
    reducible = mb.stationary(truth.lines("a, a", "b, a"), {"b": 0.1}, start={"a": 0})
    assert mb.relaxation_time(periodic) == mb.relaxation_time(reducible) == math.inf
    chain = mb.basin_chain(reducible)
    np.testing.assert_allclose(chain.switching, [[1, 0], [np.nan, np.nan]])
    np.testing.assert_equal(chain.residence_times, [np.inf, np.nan])
    with pytest.raises(mb.InputError, match="2 closed classes"):
        mb.counting_variance(reducible)


@pytest.mark.parametrize(
    "question",
    [
        mb.basin_chain,
        mb.passage_times,
        mb.relaxation_time,
        mb.counting_variance,
    ],
)
def test_questions_need_an_exact_result(question):
    with pytest.raises(mb.InputError, match="not a Network"):
        question(HARD["paper"])
    with pytest.raises(mb.InputError, match="a limit"):
        question(mb.stationary_limit(HARD["paper"]))


def test_unknown_attractors_are_refused():
    with pytest.raises(mb.InputError, match="in targets must be a whole number from 0 to 1"):
        mb.passage_times(mb.stationary(HARD["paper"], 0.1), targets=[2])

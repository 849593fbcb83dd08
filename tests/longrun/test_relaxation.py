"""The relaxation time against dense eigenvalues and closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovbn as mb
from markovbn.ensembles import random_component
from tests.longrun import truth
from tests.longrun.truth import HARD
from tests.reference import network_strategy
from tests.strategies import forcing

CONVENTIONS = ["after", "instead"]
UPDATES = ["synchronous", "asynchronous"]


def dense_time(matrix):
    moduli = np.sort(np.abs(np.linalg.eigvals(matrix.astype(float))))
    return -1 / np.log(moduli[-2]) if len(matrix) > 1 else 0


def relaxation_time(s, matrix_free):
    with forcing(*["iteration"] * matrix_free):
        return mb.relaxation_time(s)


@pytest.mark.parametrize("name", ["paper", "odd loop", "counter", "double flip", "ladder"])
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_against_dense_eigenvalues(name, convention):
    s = mb.stationary(HARD[name], 0.02, convention=convention)
    noisy, chain = truth.matrices(HARD[name], 0.02, convention)[1], mb.basin_chain(s)
    assert mb.relaxation_time(s) == pytest.approx(dense_time(noisy), rel=1e-8)
    assert chain.relaxation_time == pytest.approx(dense_time(chain.switching), rel=1e-8)


@pytest.mark.parametrize("free", [False, True])
def test_three_flips_at_tiny_q(free):
    s = mb.stationary(truth.lines(*truth.majority(5), "i, i", "x, !x & m0 | x & i"), 1e-9)
    q = 1e-9
    rate = 10 * q**3 * (1 - q) ** 2 + 5 * q**4 * (1 - q)
    assert relaxation_time(s, free) == pytest.approx(0.5 / rate, rel=1e-8)
    assert mb.basin_chain(s).relaxation_time == pytest.approx(0.5 / rate, rel=1e-9)


@pytest.mark.parametrize("q", [1e-5, 0.01])
@pytest.mark.parametrize(
    ("seed", "convention"),
    [*((seed, "after") for seed in range(5)), (1, "instead"), (3, "instead")],
)
def test_components_without_a_matrix(seed, q, convention):
    net = random_component(7, 1, seed=seed)
    # Seeds 0 and 4 draw linear rules, which have a closed form.
    found = relaxation_time(mb.stationary(net, q, convention=convention), seed not in (0, 4))
    assert found == pytest.approx(dense_time(truth.matrices(net, q, convention)[1]), rel=1e-7)


def test_a_component_with_thousands_of_equal_moduli():
    s = mb.stationary(random_component(11, 1, seed=2), 0.01)
    assert mb.relaxation_time(s) == pytest.approx(9.00556837, rel=1e-9)


def test_a_loop_relaxes_at_the_mean_rate_of_its_nodes():
    q = 10.0 ** -np.arange(12, 24)
    s = mb.stationary(truth.lines(*truth.loop(12, odd=True)), q)
    assert mb.relaxation_time(s) == pytest.approx(1 / (2 * q.mean()), rel=1e-9)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("core", [[], ["a, !a & b", "b, !a"]])
@pytest.mark.parametrize("q", [0.01, 0.3])
def test_nodes_that_feed_no_loop(core, update, convention, q):
    net = truth.lines(*core, "c, 1", "d, c & a" if core else "d, !c")
    scheme = {"update": update}
    if update == "asynchronous":
        scheme["rates"] = {"d": 0.01, "c": 0.3}
    levels = q * np.linspace(1, 0.1, len(net.nodes))
    matrix = truth.matrices(net, levels, convention, **scheme)[1]
    found = mb.relaxation_time(mb.stationary(net, levels, convention=convention, **scheme))
    expected = dense_time(matrix)
    assert found == pytest.approx(expected, rel=1e-6) or (found == 0 and expected < 0.1)


def test_a_network_too_large_for_one_chain():
    tail = [f"t{i}, t{i - 1}" for i in range(1, 31)]
    s = mb.stationary(truth.lines(*truth.majority(3), "t0, m0", *tail), 0.01)
    leaving = 3 * 0.01**2 * 0.99 + 0.01**3
    assert mb.relaxation_time(s) == pytest.approx(-1 / math.log1p(-2 * leaving))
    np.testing.assert_allclose(mb.basin_chain(s).residence_times, 1 / leaving)
    with pytest.raises(mb.TooLargeError, match="all 34 nodes"):
        mb.passage_times(s)


def test_a_large_periodic_chain_never_relaxes():
    rules = ["l0, l11 & !l5 | clock", *truth.loop(12)[1:], "clock, !clock"]
    s = mb.stationary(truth.lines(*rules), [0.01] * 12 + [0])
    assert mb.relaxation_time(s) == math.inf


@given(network_strategy(3), st.sampled_from(CONVENTIONS), st.sampled_from(UPDATES), st.data())
def test_periods_against_the_spectrum(net, convention, update, data):
    q = np.array([data.draw(st.sampled_from([0, 0, 0.1])) for _ in net.nodes])
    matrix = truth.matrices(net, q, convention, update=update)[1].astype(float)
    if len(truth.closed_classes(matrix)) == 1:
        on_circle = np.count_nonzero(np.abs(np.linalg.eigvals(matrix)) > 1 - 1e-9)
        s = mb.stationary(net, q, convention=convention, update=update)
        with forcing("iteration", required=False):  # A linear network has a closed form.
            assert (mb.relaxation_time(s) == math.inf) == (on_circle > 1)


def test_one_node_that_flips_instead_can_leave_a_period():
    alone = mb.stationary(truth.lines("a, !a"), 0.1, convention="instead")
    assert relaxation_time(alone, matrix_free=True) == math.inf
    # When b flips, a stands still.
    delayed = mb.stationary(truth.lines("a, !a", "b, a"), 0.1, convention="instead")
    assert relaxation_time(delayed, matrix_free=True) < math.inf


@pytest.mark.parametrize("free", [False, True])
def test_a_phase_too_slow_for_rounding_is_refused(free):
    clock = [rule.replace(", ", ", !(") + ")" for rule in truth.majority(3)]
    with pytest.raises(mb.ConvergenceError, match="never decays"):
        relaxation_time(mb.stationary(truth.lines(*clock), 1e-7), free)

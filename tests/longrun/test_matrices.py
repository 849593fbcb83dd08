"""The long run of any stochastic matrix, without q."""

import math
import pickle

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array

import markovbn as mb
from markovbn._runtime.strategies import forcing

RUIN = [[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0.5, 0, 0.5], [0, 0, 0, 1]]


def irreducible(size, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((size, size)) * (rng.random((size, size)) < 0.4)
    matrix += np.roll(np.eye(size), 1, axis=1) + np.eye(size)
    return matrix / matrix.sum(axis=1, keepdims=True)


def two_halves(size, leak):
    """Each step draws a state of its own half, or with the probability `leak` of the other."""
    return np.kron([[1 - leak, leak], [leak, 1 - leak]], np.full((size // 2,) * 2, 2 / size))


@pytest.mark.parametrize("size", [1, 2, 3, 7, 30])
@pytest.mark.parametrize("form", [np.array, csr_array, mb.MatrixChain, np.ndarray.tolist])
def test_all_questions_agree_with_dense_algebra(size, form):
    matrix = irreducible(size, size)
    given = form(matrix)
    pi = np.linalg.matrix_power(matrix, 1 << 12)[0]
    found = mb.stationary(given)
    assert found.pi == pytest.approx(pi, rel=1e-10)
    assert (found.nu.tolist(), found.exact, found.activity) == ([1], True, {})
    after = mb.evolve(given, 5, start=0).pi
    assert after == pytest.approx(np.linalg.matrix_power(matrix, 5)[0], rel=1e-12)
    fundamental = np.linalg.inv(np.eye(size) - matrix + pi)
    times = (fundamental.diagonal() - fundamental) / pi
    second = np.sort(np.append(np.abs(np.linalg.eigvals(matrix)), 1e-300))[-2]
    for each in (given, found):
        assert mb.passage_times(each).to_numpy() == pytest.approx(times, rel=1e-8)
        assert mb.relaxation_time(each) == pytest.approx(-1 / math.log(second), 1e-6, 0.01)
        assert mb.basin_chain(each).switching.tolist() == [[1]]


def test_several_closed_classes():
    found = mb.stationary(RUIN, q=0, start=1)
    assert found.pi == pytest.approx([2 / 3, 0, 0, 1 / 3])
    assert found.nu == pytest.approx(found.weights)
    assert found.notes[0].startswith("The matrix has 2 closed classes")
    assert mb.evolve(RUIN, 3, start=1).nu == pytest.approx(np.tile(found.nu, (4, 1)))
    assert mb.basin_chain(found).residence_times.tolist() == [math.inf] * 2
    assert mb.relaxation_time(RUIN) == math.inf
    assert np.array_equal(mb.passage_times(RUIN), np.where(np.eye(4), 0, np.inf))


def test_a_transient_target_is_reached_only_from_states_that_must_pass_it():
    line = [[0.5, 0.5, 0], [0, 0.75, 0.25], [0, 0, 1]]
    assert mb.passage_times(line, targets=[1, 2]).to_numpy().tolist() == [
        [2, 6],
        [0, 4],
        [math.inf, 0],
    ]


@pytest.mark.parametrize("size", [3, 1001])
def test_a_periodic_chain_has_its_mean_and_never_relaxes(size):
    cycle = csr_array(np.roll(np.eye(size), 1, axis=1))
    assert mb.stationary(cycle, start=0).pi == pytest.approx(1 / size)
    assert mb.relaxation_time(cycle) == math.inf


def test_a_long_birth_and_death_chain_keeps_the_digits_of_its_smallest_entries():
    size, up, down = 1500, 0.4, 0.5
    stay = np.r_[1 - up, np.full(size - 2, 1 - up - down), 1 - down]
    matrix = diags_array([[down] * (size - 1), stay, [up] * (size - 1)], offsets=[-1, 0, 1])
    pi = (up / down) ** np.arange(size)
    assert mb.stationary(matrix).pi == pytest.approx(pi / pi.sum(), rel=1e-10, abs=0)
    climb = (np.cumsum(pi) / pi / up)[:-1].sum()
    assert mb.passage_times(matrix, 0, size - 1).iloc[0, 0] == pytest.approx(climb, rel=1e-9)
    assert mb.evolve(matrix, 1, start=0).pi[:3] == pytest.approx([1 - up, up, 0])


@pytest.mark.parametrize(("size", "leak"), [(6, 1e-13), (600, 0.01), (600, 1e-13)])
def test_a_slow_mode_keeps_its_digits(size, leak):
    expected = -1 / math.log1p(-2 * leak)
    assert mb.relaxation_time(two_halves(size, leak)) == pytest.approx(expected, rel=1e-6)


def test_the_perturbed_matrix_has_the_long_run_of_its_network():
    net = mb.datasets.cell_cycle()
    matrix, exact = mb.perturbed_matrix(net, 0.01), mb.stationary(net, 0.01)
    assert mb.stationary(matrix).pi == pytest.approx(exact.pi, rel=1e-9, abs=0)
    with forcing("iteration"):
        assert mb.relaxation_time(matrix) == pytest.approx(mb.relaxation_time(exact), rel=1e-6)


def test_the_results_print_and_pickle():
    found = mb.stationary(RUIN)
    assert pickle.loads(pickle.dumps(found)).pi.tolist() == found.pi.tolist()
    for result in (found, mb.evolve(RUIN, 2), mb.basin_chain(RUIN)):
        assert "q = 0" in repr(result) and result.summary().q[0] == 0
    assert found.to_frame().nu.tolist() == pytest.approx([0.5, 0.5])


def test_named_nodes_need_no_q_either():
    named = mb.MatrixChain(irreducible(4, 0), ["A", "B"])
    found = mb.stationary(named)
    assert found.activity["A"] == pytest.approx(found.pi[2:].sum())
    assert mb.passage_times(found).shape == (1, 1) and mb.passage_times(named).shape == (4, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mb.stationary(mb.datasets.two_node()), "a network needs q"),
        (lambda: mb.evolve(mb.datasets.two_node(), 3), "a network needs q"),
        (lambda: mb.stationary(RUIN, 0.1), "take any matrix, without q"),
        (lambda: mb.stationary(RUIN, convention="before"), "convention"),
        (lambda: mb.stationary(RUIN, method="sample"), "needs a network"),
        (lambda: mb.passage_times(RUIN, 4), "a state in sources"),
        (lambda: mb.relaxation_time([[0.5, 0.4], [0, 1]]), "row 0"),
        (lambda: mb.basin_chain(mb.datasets.two_node()), "takes the result of stationary"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(mb.InputError, match=message):
        call()

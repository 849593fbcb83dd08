import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import softmax

import markovbn as mb
from markovbn.ensembles import join_modules, nk_network
from markovbn.linalg import gth, multilevel
from markovbn.linalg.blocks import sum_series
from markovbn.linalg.krylov import dominant_eigenvalues
from markovbn.linalg.sparse import narrowed
from tests.longrun import truth
from tests.random_chains import mixture, seeds, two_wells, walk
from tests.strategies import forcing


def within(found, expected):
    """Whether the solution's own error estimate is small and covers its true error."""
    x, error = found
    return (abs(x - expected) <= error * expected).all() and error < 1e-10


def ring_with_chords(size, seed):
    rng = np.random.default_rng(seed)
    dense = rng.random((size, size)) * (rng.random((size, size)) < 3 / size)
    dense += np.roll(np.eye(size), 1, axis=1)
    np.fill_diagonal(dense, 0)
    return dense, rng


def slow_cube(n, slow=1e-9):
    """Independent nodes, a third of them slow, and the product of their stationary laws."""
    rates, shares = sparse.csr_array((1, 1)), np.ones(1)
    for node in range(n):
        speed = slow if node % 3 == 0 else 1
        rates = sparse.kronsum(sparse.csr_array([[0, speed], [speed * (node + 1), 0]]), rates)
        shares = np.kron(shares, [(node + 1) / (node + 2), 1 / (node + 2)])
    return rates, shares


def stochastic(rates):
    """The chain that moves at these rates, slowed down by a power of two."""
    moves = rates / 2 ** np.ceil(np.log2(rates.sum(axis=1).max()))
    return sparse.csr_array(moves + sparse.diags_array(1 - moves.sum(axis=1)))


def long_run(matrix):
    """π of a chain on 2^n states, and the error that it claims."""
    nodes = [f"x{i}" for i in range(matrix.shape[0].bit_length() - 1)]
    s = mb.stationary(mb.MatrixChain(matrix, nodes), 0)
    return s.pi, s.error


def shares_of(matrix):
    return mb.basins(matrix).attractors[0].distribution


@pytest.mark.parametrize("size", [2, 8, 9, 30, 129, 270])
def test_gth_against_extended_precision_across_its_blocks(size):
    rng = np.random.default_rng(size)
    rates, rhs = 10 ** rng.uniform(-20, 0, (size, size)), rng.random(size)
    exits = np.eye(size)[size // 3] * 1e-30
    inverse = truth.solve(*(x.astype(np.longdouble) for x in (rates, exits, np.eye(size))))
    factor = gth.DenseFactor(rates, exits)
    assert truth.relative_error(factor.left(rhs), rhs @ inverse) < 1e-14
    assert truth.relative_error(factor.right(rhs), inverse @ rhs) < 1e-14


def test_dense_stationary_when_the_first_state_is_vanishingly_rare():
    shares = gth.gth_stationary(walk(100, 1 - 2.0**-30, absorbing=False).toarray())
    expected = (2.0**30 - 1) ** -np.arange(100.0)
    assert_allclose(shares[::-1], expected / expected.sum(), rtol=1e-13, atol=1e-290)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("first", [5, 30, 36, 40, 300])
@pytest.mark.parametrize("second", [5, 31, 37, 80, 600])
def test_a_well_behind_a_barrier_that_underflows_is_never_left_out(first, second, dense):
    matrix, logs = two_wells(first, second)

    def shares():
        return gth.gth_stationary(matrix.toarray()) if dense else shares_of(matrix)

    if min(first, second) > 33:
        with pytest.raises(mb.ConvergenceError, match="floating-point"):
            shares()
    else:
        assert_allclose(shares(), softmax(logs), rtol=1e-9, atol=1e-25)


def test_a_well_at_the_edge_of_the_range_is_refused():
    """The last state has the mass 5e-25, but its inflow rounds to 0."""
    rates = np.array([[0, 1e-162, 0], [1, 0, 1e-162], [0, 2e-300, 0]])
    with pytest.raises(mb.ConvergenceError, match="floating-point"):
        gth.gth_stationary(rates)
    with pytest.raises(mb.ConvergenceError, match="floating-point"):
        shares_of(stochastic(sparse.csr_array(rates)))


def test_an_eigenvalue_that_converges_first_does_not_pass_for_the_dominant_one():
    diagonal = np.append(-0.995, 0.9 + 0.1 * np.linspace(0, 1, 500) ** 6)
    values = dominant_eigenvalues(lambda x: diagonal * x, np.ones(501), 200, 1e-5)
    assert values[0] == pytest.approx(1, abs=1e-4)


@given(st.booleans(), st.sampled_from([1e3, 1, 0.1, 0.01]), seeds)
def test_the_series_bounds_its_error(left, leak, seed):
    dense, rng = ring_with_chords(80, seed)
    exits, rhs = leak * rng.random(80), np.eye(80)[seed % 80]
    factor = gth.DenseFactor(dense, exits)
    found = sum_series(narrowed(sparse.csr_array(dense)), exits, rhs, left)
    if found is not None or leak >= 1:
        assert within(found, factor.left(rhs) if left else factor.right(rhs))


def test_the_series_gives_up_where_the_chain_rarely_leaves():
    rates = narrowed(sparse.csr_array(ring_with_chords(80, 0)[0]))
    assert sum_series(rates, np.full(80, 1e-9), np.ones(80), True) is None


def stiff_chain(kind, seed):
    rng = np.random.default_rng(seed)
    if kind == "probabilistic":
        return mb.transition_matrix(mixture(8, (1 - 1e-6, 1e-6), seed)[0])
    rates = rng.choice([1, 1e-15], 9) if kind == "two rates" else 10 ** rng.uniform(-15, 0, 9)
    net = nk_network(9, 3, 0.5, seed=seed)
    return mb.transition_matrix(net, update="asynchronous", rates=rates)


@pytest.mark.parametrize("kind", ["two rates", "all rates", "probabilistic"])
def test_sparse_solvers_against_dense_gth(kind):
    with forcing("aggregation"):
        for seed in range(3):
            matrix = stiff_chain(kind, seed)
            dense = matrix.toarray()
            transient = ~np.any(truth.closed_classes(dense), axis=0)
            times = truth.until(dense, transient, np.ones((len(dense), 1)))
            assert within(long_run(matrix), truth.long_run(dense))
            found = mb.basins(matrix)
            assert found.mean_transient == pytest.approx(times.sum() / len(dense), rel=1e-11)
            assert found.max_transient == pytest.approx(times.max(initial=0), rel=1e-11)


def test_a_large_stiff_class_against_its_closed_form():
    rates, shares = slow_cube(14)
    with forcing("aggregation"):
        assert within(long_run(stochastic(rates)), shares)


@forcing("aggregation")
def test_independent_stiff_modules_whose_visits_span_seventy_orders():
    rng = np.random.default_rng(19)
    parts = [nk_network(n, int(rng.integers(2, 5)), seed=rng) for n in (rng.integers(7, 9), 7)]
    rates = rng.choice([1, 1e-9], sum(len(part.nodes) for part in parts))
    first, second, whole = (
        mb.basins(net, update="asynchronous", rates=own)
        for net, own in zip(
            [*parts, join_modules(parts)], [rates[:-7], rates[-7:], rates], strict=True
        )
    )
    assert_allclose(sorted(whole.weights), sorted(np.kron(first.weights, second.weights)), 1e-11)
    shares = [
        np.concatenate([attractor.distribution for attractor in found.attractors])
        for found in (first, second, whole)
    ]
    assert_allclose(np.sort(shares[2]), np.sort(np.kron(*shares[:2])), rtol=1e-11)


def test_a_lattice():
    line = walk(64, 0.5, absorbing=False)
    with forcing("aggregation"):
        assert within(long_run(sparse.kronsum(line, line) / 2), 1 / 4096)


def test_unconverged_aggregation_gives_way_to_elimination_or_raises(monkeypatch):
    rates, shares = slow_cube(11)
    monkeypatch.setattr(multilevel, "_MOST_CYCLES", 1)
    assert within(long_run(stochastic(rates)), shares)
    with forcing("aggregation"), pytest.raises(mb.ConvergenceError, match="still changes"):
        long_run(stochastic(rates))


def test_a_slow_mode_that_the_groups_miss_is_caught(monkeypatch):
    def one_group(incoming, rng):
        return 1, np.zeros(len(incoming[0]) - 1, np.int32)

    monkeypatch.setattr(multilevel, "_group_by_likeliest", one_group)
    with pytest.raises(mb.ConvergenceError, match="two runs differ"):
        multilevel.solve_left(slow_cube(8, 1e-30)[0].tocsr(), np.full(256, 1e-30), np.ones(256))


def test_a_right_solve_carries_the_errors_of_its_left_solves():
    """It takes two left solves. The first, from a source of ones, enters twice."""
    rates, exits = narrowed(slow_cube(8)[0].tocsr()), np.full(256, 1e-12)
    rates = narrowed(sparse.csr_array(rates + rates @ rates * 1e-3))
    rates.setdiag(0)
    rates.eliminate_zeros()
    rhs = np.linspace(1, 2, 256)
    with forcing("aggregation"):
        factor = multilevel.SparseFactor(rates, exits)
        left_error = factor.solve(np.ones(256), left=True)[1]
        found = factor.solve(rhs, left=False)
    assert within(found, gth.DenseFactor(rates.toarray(), exits).right(rhs))
    rounding = 256 * gth.EPS
    assert found[1] - rounding > 2 * (left_error - rounding) > 0

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import eigs

import markovbn as mb
from tests.reference import dense_perturbed, network_strategy, random_tables
from tests.strategies import forcing

LEVELS = st.sampled_from([0, 1e-9, 1e-4, 0.1, 0.5])


@given(
    network_strategy(),
    st.sampled_from(["after", "instead"]),
    st.sampled_from(["synchronous", "asynchronous"]),
    st.data(),
)
def test_every_entry_equals_the_dense_matrix(net, convention, update, data):
    q = [data.draw(LEVELS) for _ in net.nodes]
    dense = dense_perturbed(mb.transition_matrix(net, update=update).toarray(), q, convention)
    operator = mb.perturbed_operator(net, q, convention=convention, update=update)
    identity = np.eye(len(dense))
    np.testing.assert_allclose(operator @ identity, dense, rtol=1e-13)
    np.testing.assert_allclose(identity @ operator, dense, rtol=1e-13)


def by_definition(values, q):
    cube = values.reshape((2,) * len(q))
    for axis, p in enumerate(q):
        cube = (1 - p) * cube + p * np.flip(cube, axis)
    return cube.ravel()


def inputs(n):
    """Nothing but the noise moves these nodes, so P is the matrix of the flips."""
    return mb.parse("\n".join(f"x{i}, x{i}" for i in range(n)))


@pytest.mark.parametrize("n", [11, 14, 15, 18, 19, 21])
def test_flips_of_many_nodes(n):
    rng = np.random.default_rng(n)
    values, q = rng.random(1 << n), rng.random(n) / 2
    expected = by_definition(values, q)
    for convention in ("after", "instead"):
        operator = mb.perturbed_operator(inputs(n), q, convention=convention)
        assert np.abs(operator @ values / expected - 1).max() < 1e-14
        if n > 20:
            with forcing("small blocks"):
                assert np.abs(operator @ values / expected - 1).max() < 1e-14


def test_steps_with_a_flip_keep_their_digits():
    """The rules lead every state to all off, so only a flip leads anywhere else."""
    net = mb.parse("\n".join(f"x{i}, 0" for i in range(16)))
    elsewhere = 1.0 * (np.arange(1 << 16) > 0)
    found = mb.perturbed_operator(net, 1e-12, convention="instead") @ elsewhere
    np.testing.assert_allclose(found[[0, -1]], -np.expm1(16 * np.log1p(-1e-12)), rtol=1e-14)


@pytest.mark.parametrize("convention", ["after", "instead"])
def test_large_products_are_adjoint_and_ignore_the_thread_count(convention, monkeypatch):
    net = mb.Network.from_truth_tables(random_tables(20, 3, 1))
    operator = mb.perturbed_operator(net, 0.01, convention=convention)
    mass, values = np.random.default_rng(0).random((2, 1 << 20))
    moved = operator.rmatvec(mass)
    assert moved @ values == pytest.approx(mass @ operator.matvec(values), rel=1e-12)
    monkeypatch.setenv("MARKOVBN_THREADS", "1")
    assert np.array_equal(operator.rmatvec(mass), moved)


@pytest.mark.parametrize("convention", ["after", "instead"])
def test_a_large_image_is_scattered_in_blocks(convention):
    # No state leads to the second half of the states.
    net = mb.parse("\n".join(["x0, 0", *(f"x{i}, x{i - 1} ^ x{i // 3}" for i in range(1, 19))]))
    mass = np.random.default_rng(0).random(1 << 19)
    expected = mb.perturbed_operator(net, 0.01, convention=convention).rmatvec(mass)
    with forcing("small blocks"):
        found = mb.perturbed_operator(net, 0.01, convention=convention).rmatvec(mass)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


def test_tiny_terms_behind_a_large_one_are_kept():
    values = np.full(1 << 16, 1e-17)
    values[0] = 1
    net = mb.parse("\n".join(f"x{i}, 0" for i in range(16)))
    total = mb.perturbed_operator(net, 0).rmatvec(values)[0]
    assert total - 1 == pytest.approx(1e-17 * (len(values) - 1), rel=1e-3, abs=0)


def test_scipy_and_odd_vectors():
    net = mb.datasets.cell_cycle()
    operator = mb.perturbed_operator(net, 0.1)
    vector = eigs(operator.T, 1, which="LR", v0=np.ones(1024))[1].real.ravel()
    np.testing.assert_allclose(vector / vector.sum(), mb.stationary(net, 0.1).pi, atol=1e-12)
    whole = np.arange(2048)[::2]
    np.testing.assert_allclose(operator @ (1j * whole), 1j * (operator @ whole.astype(float)))


def test_too_large_is_refused():
    net = mb.Network.from_truth_tables(random_tables(60, 2, 0))
    with pytest.raises(mb.TooLargeError, match="60 nodes"):
        mb.perturbed_operator(net, 0.01)

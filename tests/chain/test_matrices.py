import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

import markovbn as mb
from tests import reference

TWO_NODE = mb.Network.from_successors([0, 3, 3, 2])


def test_the_papers_matrices():
    transitions, perturbed = mb.transition_matrix(TWO_NODE), mb.perturbed_matrix(TWO_NODE, q=0.1)
    assert isinstance(transitions, csr_array)
    assert isinstance(perturbed, csr_array)
    assert transitions.toarray().tolist() == [
        [1, 0, 0, 0],
        [0, 0, 0, 1],
        [0, 0, 0, 1],
        [0, 0, 1, 0],
    ]
    expected = [[81, 9, 9, 1], [1, 9, 9, 81], [1, 9, 9, 81], [9, 1, 81, 9]]
    np.testing.assert_allclose(100 * perturbed.toarray(), expected, rtol=1e-14)
    assert perturbed.omitted_mass == 0


@given(
    reference.network_strategy(max_n=5),
    st.lists(st.sampled_from([0, 1e-9, 0.01, 0.3, 0.5]), min_size=5, max_size=5),
    st.sampled_from(["after", "instead"]),
    st.sampled_from(["synchronous", "asynchronous"]),
    st.integers(0, 5),
)
def test_p_matches_the_kronecker_product(net, q, convention, update, max_flips):
    q = q[: len(net.nodes)]
    transitions = mb.transition_matrix(net, update=update).toarray()
    expected = reference.dense_perturbed(transitions, q, convention)
    exact = mb.perturbed_matrix(net, q, convention=convention, update=update)
    np.testing.assert_allclose(exact.toarray(), expected, rtol=1e-13)
    assert (exact.data > 0).all()
    cut = mb.perturbed_matrix(net, q, convention=convention, update=update, max_flips=max_flips)
    np.testing.assert_allclose(cut.sum(axis=1) + cut.omitted_mass, 1, rtol=1e-14)
    assert (cut.toarray() <= expected * (1 + 1e-13)).all()


def test_a_tiny_omitted_mass_keeps_its_digits():
    matrix = mb.perturbed_matrix(mb.Network.from_successors(np.arange(256)), 1e-9, max_flips=2)
    assert matrix.omitted_mass == pytest.approx(math.comb(8, 3) * 1e-27, rel=1e-7, abs=0)
    assert matrix.nnz == 256 * (1 + 8 + 28)


@pytest.mark.parametrize("n", [24, 70])
def test_an_exact_p_that_cannot_fit_is_refused(n):
    net = mb.Network.from_truth_tables({f"x{i}": ([], [0]) for i in range(n)})
    with pytest.raises(mb.TooLargeError, match=r"max_flips.*perturbed_operator"):
        mb.perturbed_matrix(net, 0.01)


@pytest.mark.parametrize(
    ("q", "message"),
    [
        (0.6, "q must be a number from 0 to 0.5, not 0.6"),
        (-1e-9, "from 0 to 0.5"),
        (math.nan, "from 0 to 0.5"),
        ("0.1", "must be a number"),
        ([0.1], "each of 2 nodes"),
        ({"x2": 1}, "q of x2"),
        ({"x9": 0.1}, "unknown node"),
    ],
)
def test_bad_noise(q, message):
    with pytest.raises(mb.InputError, match=message):
        mb.perturbed_matrix(TWO_NODE, q)

import itertools

import numpy as np
import pytest

import markovbn as mb
from tests.reference import index_of

NODES = "ABCDE"
START = {"B": 0.3, ("D", "A"): {"01": 0.25, (1, 0): 0.5, (1, 1): 0.25}, "E": 1}


def probability(a, b, c, d, e):
    return (0.7, 0.3)[b] * 0.5 * ((0, 0.25), (0.5, 0.25))[d][a] * e


EXPECTED = np.array([probability(*state) for state in itertools.product((0, 1), repeat=5)])


def inputs(nodes):
    """Each state is an attractor, so the weights are the start."""
    return mb.Network.from_rules({name: name for name in nodes})


def test_a_product_of_independent_and_joint_probabilities():
    found = mb.basins(inputs(NODES), start=START)
    np.testing.assert_allclose(found.weights, EXPECTED, rtol=1e-15)
    again = mb.basins(inputs(NODES), start=mb.stationary(inputs(NODES), 0, start=START).start)
    assert again.weights.tolist() == found.weights.tolist()
    assert mb.basins(inputs(NODES), start={"A": 0.5}).weights.tolist() == [1 / 32] * 32


def test_samples_follow_it_at_any_size():
    net, rng = inputs([*NODES, *(f"x{i}" for i in range(70))]), np.random.default_rng(0)
    bits = np.array([mb.simulate(net, 1, start=START, seed=rng).iloc[0] for _ in range(500)])
    shares = np.bincount(index_of(bits[:, :5]), minlength=32) / len(bits)
    assert (abs(shares - EXPECTED) <= 4 * np.sqrt(EXPECTED / len(bits))).all()
    assert abs(bits[:, 5:].mean() - 0.5) < 0.01


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        ({"A": 1.5}, "A must be 0 or 1, or the probability"),
        ({"A": "1"}, "A must be 0 or 1"),
        ({"Z": 1}, "Z"),
        ({("A", "B"): 1}, "must map their values"),
        ({("A", "B"): {"0": 1}}, "for each of A, B"),
        ({("A", "B"): {"01": 0.5}}, "sum to 0.5"),
        ({("A", "B"): {"01": 1}, "A": 0}, "A more than once"),
    ],
)
def test_bad_starts(start, cause):
    with pytest.raises(mb.InputError, match=cause):
        mb.basins(inputs(NODES), start=start)

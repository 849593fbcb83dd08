import numpy as np
import pytest
from hypothesis import given
from scipy.stats import binom

import markovbn as mb
from tests import reference
from tests.reference import index_of

RULES = "A, B | C\nB, A ^ C\nC, !A"
CHOICES = "A, B | C, 0.7\nA, !A, 0.3\nB, A ^ C, 1\nC, !A, 0.2\nC, B, 0.5\nC, 0, 0.3"


def assert_follows(states, expected):
    """Each transition count lies within the binomial range that its probability allows."""
    counts = np.zeros_like(expected)
    np.add.at(counts, (states[:-1], states[1:]), 1)
    low, high = binom.interval(1 - 1e-7, counts.sum(axis=1, keepdims=True), expected.clip(0, 1))
    assert ((low <= counts) & (counts <= high)).all()


@given(reference.table_strategy())
def test_without_noise_it_follows_the_rules(tables):
    series = mb.simulate(mb.Network.from_truth_tables(tables), 20, seed=0)
    states = index_of(series.to_numpy())
    assert list(series.columns) == list(tables)
    assert (np.array(reference.table_successors(tables))[states[:-1]] == states[1:]).all()


@pytest.mark.parametrize("text", [RULES, CHOICES])
@pytest.mark.parametrize("convention", ["after", "instead"])
@pytest.mark.parametrize("scheme", [{}, {"update": "asynchronous", "rates": [3, 0, 1]}])
def test_transitions_follow_p(text, convention, scheme):
    net, q = mb.parse(text), [0.1, 0.2, 0.0]
    series = mb.simulate(net, 200_000, q, convention=convention, seed=1, **scheme)
    transitions = mb.transition_matrix(net, **scheme).toarray()
    expected = reference.dense_perturbed(transitions, q, convention)
    assert_follows(index_of(series.to_numpy()), expected)


def test_a_bare_matrix_gives_state_numbers():
    matrix = np.array([[0.5, 0.5, 0], [0, 0.1, 0.9], [0.3, 0.3, 0.4]])
    states = mb.simulate(matrix, 50_000, start=2, seed=0)["state"].to_numpy()
    assert states[0] == 2
    assert_follows(states, matrix)


def test_a_longer_series_begins_with_the_shorter_one():
    net = mb.parse(RULES)
    longer = mb.simulate(net, 400_000, 0.05, seed=np.random.default_rng(3))
    assert mb.simulate(net, 100, 0.05, seed=3).equals(longer.iloc[:100])


def test_a_thousand_nodes_across_many_pieces():
    n = 1000
    net = mb.Network.from_truth_tables({f"x{i}": ([f"x{(i - 1) % n}"], [0, 1]) for i in range(n)})
    series = mb.simulate(net, 2500, start=[1] + [0] * (n - 1))
    assert (series.to_numpy() == np.eye(n)[np.arange(2500) % n]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"steps": 0}, "steps must be a whole number of at least 1"),
        ({"steps": 2.5}, "steps must be a whole number"),
        ({"steps": 10**15}, "needs about"),
        ({"seed": -1}, "seed must be"),
        ({"convention": "before"}, "'after', 'instead'"),
        ({"rates": {"A": 2}}, "only to update="),
        ({"update": "asynchronous", "rates": {"A": -1}}, "rate of A"),
        ({"update": "asynchronous", "rates": 0}, "rate above 0"),
        ({"start": [[0, 0, 0]] * 2}, "one state"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(mb.MarkovBNError, match=message):
        mb.simulate(mb.parse(RULES), **{"steps": 5, **arguments})

import math

import numpy as np
import pytest

import markovbn as mb
from markovbn._runtime.limits import time_budget
from markovbn.chain.schemes import make_scheme
from markovbn.chain.walking.cycles import cycle_states, find_cycles
from markovbn.chain.walking.walker import Walker
from markovbn.network.states import indices_of, packed


def test_advancing_follows_the_successors_and_keeps_the_deadline():
    successors, states = np.random.default_rng(0).integers(512, size=512), np.arange(20_000) % 512
    walker = Walker(make_scheme(mb.Network.from_successors(successors)))
    ends = walker.advance(packed(states, 9), 3)
    assert np.array_equal(indices_of(ends, 9), successors[successors[successors[states]]])
    with time_budget(0), pytest.raises(mb.TooLargeError, match="time limit"):
        walker.advance(ends, 1)


def test_advancing_a_probabilistic_network_takes_the_first_rules():
    walker = Walker(make_scheme(mb.parse("A, 1, 0.5\nA, 0, 0.5\nB, A, 1")))
    assert indices_of(walker.advance(packed(np.arange(4), 2), 2), 2).tolist() == [3] * 4


def test_cycles_of_unequal_lengths_are_listed_in_time_order():
    lengths = np.array([1, 2, 9, 10, 1, 100, 11, 122])
    firsts, successors = np.cumsum(lengths) - lengths, np.arange(1, 257)
    successors[firsts + lengths - 1] = firsts
    walker = Walker(make_scheme(mb.Network.from_successors(successors)))
    states = packed(np.arange(256), 8)
    _, smallest, found = find_cycles(walker, states, math.inf).labelled()
    assert np.array_equal(found, lengths)
    assert np.array_equal(cycle_states(walker, smallest, lengths), states)

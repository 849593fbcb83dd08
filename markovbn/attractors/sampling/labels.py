"""Naming the attractor of each of very many states, for the estimators that only count them.

A state is followed without noise until it has settled. Its *key* is a 64-bit hash of the state that
stands for its attractor, so a count needs 8 bytes a state. Among a million attractors, two share a
key less than once in ten million samples.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.sampling.design import StartDesign
from markovbn.attractors.sampling.settlers import make_settler
from markovbn.chain.base import Scheme
from markovbn.chain.walking.cycles import UNSETTLED
from markovbn.chain.walking.walker import Budget, blocks

# The states that are labelled between two checks of the budget. A round number.
BATCH = 1 << 15
# Roughly the word operations that it takes to pack, hash and count a state, and each of its nodes.
_STATE_WORK, _NODE_WORK = 600, 10


class Labels(NamedTuple):
    """Where states end without noise; in a random chain, by one draw.

    Attributes
    ----------
    keys : ndarray of uint64
        An even hash of each one's attractor. Unsettled states share one key in each condition.
    states : Rows
        The state that stands for the attractor.
    settled : ndarray of bool
    """

    keys: Indices
    states: Rows
    settled: Mask


class Labeller:
    """Labels states under a scheme. It raises `Exhausted` when the `budget` runs out.

    Attributes
    ----------
    design : StartDesign
        Draws the starts of w. A *condition* is a setting of its inputs.
    rng, budget
    max_entropy : float
        The most that the entropy within a condition can be, on average.
    """

    def __init__(
        self, scheme: Scheme, design: StartDesign, rng: np.random.Generator, budget: Budget
    ) -> None:
        self.design, self.rng, self.budget = design, rng, budget
        self.max_entropy, self._settler = design.max_entropy, make_settler(scheme, rng, budget)

    def __call__(self, states: Rows) -> Labels:
        ends, settled = states.copy(), np.zeros(len(states), bool)
        for batch in blocks(len(states), BATCH):
            ends[batch], settled[batch] = self._follow(states[batch])
            self.budget.check()
        ends[~settled] = self.design.conditions_of(states[~settled])
        self.budget.work += len(states) * (_STATE_WORK + _NODE_WORK * self.design.n)
        return Labels(hashed(ends, settled), ends, settled)

    def from_starts(self, conditions: Rows, each: int) -> tuple[Indices, Floats]:
        """The keys of `each` draws of w in each condition, and its share that is unsettled."""
        settings = np.repeat(conditions, each, axis=0)
        found = self(self.design.starts(len(settings), self.rng, settings))
        return found.keys.reshape(-1, each), 1 - found.settled.reshape(-1, each).mean(axis=1)

    def _follow(self, states: Rows) -> tuple[Rows, Mask]:
        """The state that stands for each one's attractor, and whether it has settled."""
        ends = self._settler.settle(states, self.budget.until, timed=False)
        return ends.states, ends.lengths != UNSETTLED


def hashed(states: Rows, settled: Mask) -> Indices:
    """An even 64-bit key for each pair of a state and a flag, by the multipliers of SplitMix64."""
    words = np.ascontiguousarray(np.pad(states, ((0, 0), (0, -states.shape[1] % 8)))).view("<u8")
    keys = np.where(settled, np.uint64(0x9E3779B97F4A7C15), np.uint64(0x632BE59BD9B4E019))
    for column in words.T:
        keys ^= column
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys *= np.uint64(factor)
            keys ^= keys >> np.uint64(31)
    return keys & ~np.uint64(1)

"""The basin of each sampled state, and what the noise-free result already knows of the basins."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.ends import UNSETTLED
from markovbn.attractors.sampling.method import make_settler
from markovbn.chain.noise.flips import Noise
from markovbn.longrun.sampling.budget import Budget
from markovbn.longrun.sampling.core import Core
from markovbn.longrun.sampling.jumps.jumper import Jumper

# Sweeps after which a state of a random chain is looked up among the strong basins.
_SWEEPS = (0, 4, 16, 64, 256, 1024)
# The word operations that it takes to pack, hash and count a state, and each of its nodes.
_STATE_WORK, _NODE_WORK = 600, 10
_BATCH = 1 << 15


class Labels(NamedTuple):
    """Where states end without noise; in a random chain, by one draw.

    Attributes
    ----------
    keys : ndarray of uint64
        An even hash of each one's attractor. Unsettled states share one key in each condition.
    smallest : Rows
        The attractor's smallest state.
    settled : ndarray of bool
    """

    keys: Indices
    smallest: Rows
    settled: Mask


class Weights(NamedTuple):
    """w on the core, where it is exact: the sorted keys, each one's condition, and 2^k w."""

    keys: Indices
    conditions: Indices
    scaled: Floats

    def of(self, keys: Indices) -> Floats:
        """2^k w for each of `keys`."""
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.scaled[places], 0.0)


class Labeller:
    """Labels states of the core, and the attractors that `basins` lists.

    Attributes
    ----------
    firsts : Rows
        A state of each listed attractor, on the core.
    possible : ndarray of bool
        Whether it agrees with the inputs that the start fixes for good.
    """

    def __init__(
        self, core: Core, basins: Basins, rng: np.random.Generator, budget: Budget
    ) -> None:
        self._core, self._basins, self._budget, self._rng = core, basins, budget, rng
        self._settler = make_settler(core.scheme, rng)
        self.firsts = core.project(basins.attractors._states[basins.attractors._offsets[:-1]])
        self.possible = core.agree(self.firsts, core.fixed_inputs)

    def __call__(self, states: Rows) -> Labels:
        smallest, settled = states.copy(), np.zeros(len(states), bool)
        looks_up = self._basins.complete and not self._core.scheme.deterministic
        for first in range(0, len(states), _BATCH):
            batch = slice(first, first + _BATCH)
            smallest[batch], settled[batch] = (self._look_up if looks_up else self._settle)(
                states[batch]
            )
            self._budget.check()
        smallest[~settled] = self._core.conditions_of(states[~settled])
        self._budget.work += len(states) * (_STATE_WORK + _NODE_WORK * self._core.n)
        return Labels(_hash(smallest, settled), smallest, settled)

    def from_starts(self, conditions: Rows, each: int) -> tuple[Indices, float]:
        """The keys of `each` draws of w in each condition, and the share that is unsettled."""
        settings = np.repeat(conditions, each, axis=0)
        found = self(self._core.design.starts(len(settings), self._rng, settings))
        return found.keys.reshape(-1, each), float(1 - found.settled.mean())

    def unsettled_keys(self, states: Rows) -> Indices:
        """The key that unsettled states have in the condition of each of `states`."""
        return _hash(self._core.conditions_of(states), np.zeros(len(states), bool))

    @property
    def needed(self) -> bool:
        """Whether anything is left to estimate: a condition has several attractors, and flips."""
        return self.room > 0 and bool(self._core.noise.q.any())

    @cached_property
    def listed(self) -> Labels:
        """The labels of the listed attractors."""
        return self(self.firsts)

    @cached_property
    def weights(self) -> Weights | None:
        """w, if every attractor is listed with its exact weight."""
        if not self._basins.complete or not self.listed.settled.all():
            return None
        mine = self.possible
        keys, first, inverse = np.unique(self.listed.keys[mine], True, True)
        scaled = np.ldexp(np.bincount(inverse, self._basins.weights[mine]), self._core.k)
        return Weights(keys, self._core.numbers(self.firsts[mine][first]), scaled)

    @cached_property
    def rivals(self) -> Indices | None:
        """For each listed attractor, how many its condition has, if that is known."""
        core, basins = self._core, self._basins
        if basins.complete:
            numbers = core.numbers(self.firsts)
            return np.bincount(numbers, self.possible)[numbers] / 2 ** len(core.apart)
        return None if self.room else np.ones(len(self.firsts))

    @cached_property
    def room(self) -> float:
        """The most that the entropy within a condition can be, on average."""
        core, basins = self._core, self._basins
        if basins.complete:
            counts = np.bincount(core.numbers(self.firsts[self.possible]))
            return float(np.log(counts / 2 ** len(core.apart)).mean())
        if basins.n_attractors_interval is None:
            counted = math.log(basins.n_attractors / 2 ** (core.k + len(core.apart)))
            return min(counted, core.design.room)
        return core.design.room

    def _settle(self, states: Rows) -> tuple[Rows, Mask]:
        ends = self._settler.settle(states, self._budget.until, timed=False)
        self._budget.work += self._settler.work
        self._budget.overhead += self._settler.overhead
        self._settler.work = self._settler.overhead = 0
        return ends.states, ends.lengths != UNSETTLED

    def _look_up(self, states: Rows) -> tuple[Rows, Mask]:
        """An exact solution knows the states that can reach only one attractor."""
        found, lanes = np.full(len(states), -1), np.arange(len(states))
        for sweeps in _SWEEPS:
            if sweeps:
                steps = np.full((len(states), 1), sweeps * self._core.sweep)
                states = self._noiseless.run(states, steps)[:, 0]
            found[lanes] = self._basins._locate(self._core.lift(states))
            lanes, states = lanes[found[lanes] < 0], states[found[lanes] < 0]
            if not len(lanes):
                break
        return self.firsts[found.clip(0)], found >= 0

    @cached_property
    def _noiseless(self) -> Jumper:
        noise = Noise(np.zeros(self._core.n), "after")
        return Jumper(self._core.scheme, noise, self._rng, self._budget)


def _hash(states: Rows, settled: Mask) -> Indices:
    words = np.ascontiguousarray(np.pad(states, ((0, 0), (0, -states.shape[1] % 8)))).view("<u8")
    keys = np.where(settled, np.uint64(0x9E3779B97F4A7C15), np.uint64(0x632BE59BD9B4E019))
    for column in words.T:
        keys ^= column
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys *= np.uint64(factor)
            keys ^= keys >> np.uint64(31)
    return keys & ~np.uint64(1)

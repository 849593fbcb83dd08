"""Following trajectories without noise until they are proved to be on an attractor.

Such a trajectory has *settled*, and what follows it is a *settler*. A deterministic trajectory has
settled when it closes a cycle. In a random chain a long stay proves nothing, so there are three
proofs:

1. No rule can leave the state, which is then a fixed point.
2. The state lies in a small attractor, which a search of all that it can reach has listed.
3. It lies in a trap space that decision diagrams show to hold just one attractor.

Any other trajectory stays unsettled, and every interval has to allow for any outcome of it.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.absorption.solver import Listed, reachable_attractors
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.result import UNLISTED
from markovbn.attractors.symbolic.process import recurrent_states
from markovbn.chain.base import Scheme
from markovbn.chain.reachable import Subspace, Traps
from markovbn.chain.schemes.synchronous import Synchronous
from markovbn.chain.walking import cycles
from markovbn.chain.walking.cycles import MAX_WINDOW, TOO_LARGE, UNSETTLED, Ends
from markovbn.chain.walking.walker import Budget, Exhausted, Walker
from markovbn.errors import TooLargeError
from markovbn.network.network import Network
from markovbn.network.states import ints_to_rows, keys_of, look_up, row_to_int

# A random trajectory is examined after each of these windows. They count sweeps, in which the
# slowest node expects one update, but a sweep has at most `_LONGEST_SWEEP` steps for each node.
# The last two proofs cost far more than steps do, so they wait for `_FIRST_PROOFS` windows, and
# are tried `_TRIES` times in a trap space. Round numbers: they decide only how much is unsettled.
_WINDOWS = (8, 8, 16, 32, 64, 128, 256, 512)
_LONGEST_SWEEP, _FIRST_PROOFS, _TRIES = 64, 2, 2


def make_settler(scheme: Scheme, rng: np.random.Generator, budget: Budget | None = None) -> Settler:
    """The settler for trajectories under `scheme`. It adds its work to `budget`."""
    return (CycleSettler if scheme.deterministic else RandomSettler)(scheme, rng, budget)


class CycleSettler:
    """Settles trajectories of a deterministic network, on cycles of up to `MAX_WINDOW` states."""

    def __init__(self, scheme: Scheme, rng: np.random.Generator, budget: Budget | None = None):
        self.walker = Walker(scheme, None, rng, budget)
        self.spaces: dict[bytes, Subspace] = {}

    def settle(self, starts: Rows, until: float = math.inf, timed: bool = True) -> Ends:
        """Follow `starts`, but not past the `time.monotonic` of `until`.

        Transient times are found only if `timed`.
        """
        return cycles.find_cycles(self.walker, starts, until, timed)

    def attractors(self, states: Rows, lengths: Indices) -> Attractors:
        """The attractors with these smallest states."""
        table = cycles.cycle_states(self.walker, states, lengths)
        return Attractors(self.walker.scheme.network.nodes, table, np.append(0, np.cumsum(lengths)))


class RandomSettler:
    """Settles the trajectories of an asynchronous or probabilistic network, like `CycleSettler`.

    What it has proved holds for later calls too. Only arrivals at fixed points are timed.

    Attributes
    ----------
    spaces : dict
        The trap space of each attractor that is too large to list, by its smallest state.
    """

    def __init__(self, scheme: Scheme, rng: np.random.Generator, budget: Budget | None = None):
        self.walker, self._traps = Walker(scheme, None, rng, budget), Traps(scheme)
        self._net, self._n = scheme.network, self.walker.n
        slowest = scheme.update_odds[scheme.update_odds > 0].min()
        self._sweep = math.ceil(1 / max(slowest, 1 / (_LONGEST_SWEEP * self._n)))
        self._listed: dict[bytes, Listed] = {}
        self._locator = Locator(self._joined([]))
        self._proved: dict[Subspace, Rows] = {}
        self._tries: Counter[Subspace] = Counter()
        self.spaces: dict[bytes, Subspace] = {}

    def settle(self, starts: Rows, until: float = math.inf, timed: bool = True) -> Ends:
        ends, pending, states, clock = Ends.unknown(starts), np.arange(len(starts)), starts, 0
        spaces: dict[int, Subspace] = {}
        with suppress(Exhausted):
            for number, sweeps in enumerate(_WINDOWS):
                states, moved, last_move = self.walker.watch(states, sweeps * self._sweep, until)
                still = ~self.walker.movable(states).any(axis=1)
                ends.states[pending], ends.lengths[pending[still]] = states, 1
                ends.steps[pending[still]] = clock + last_move[still]
                clock += sweeps * self._sweep
                self._mark_listed(ends, pending)
                if number >= _FIRST_PROOFS:
                    waiting = ends.lengths[pending] == UNSETTLED
                    spaces = self._prove(ends, pending[waiting], moved[waiting], spaces, until)
                pending = np.flatnonzero(ends.lengths == UNSETTLED)
                states = ends.states[pending]
                if not len(pending) or time.monotonic() > until:
                    break
        return ends

    def attractors(self, states: Rows, lengths: Indices) -> Attractors:
        parts = [self._listed.get(s.tobytes()) or Listed(s[None], np.ones(1), True) for s in states]
        return self._joined(parts)

    def _joined(self, parts: list[Listed]) -> Attractors:
        return Attractors(
            self._net.nodes,
            np.concatenate([ints_to_rows([], self._n), *(part.states for part in parts)]),
            np.cumsum([0, *(len(part.states) for part in parts)]),
            np.concatenate([np.zeros(0), *(part.distribution for part in parts)]),
            np.array([part.is_cycle for part in parts], bool),
        )

    def _mark_listed(self, ends: Ends, pending: Indices) -> None:
        """Settle those of the `pending` trajectories that lie in a listed attractor."""
        found, known = self._locator.find(ends.states[pending]), self._locator.attractors
        mine, numbers = pending[found >= 0], found[found >= 0]
        ends.states[mine] = known.codes[known.offsets[numbers]]
        ends.lengths[mine] = known.lengths[numbers]

    def _prove(
        self, ends: Ends, pending: Indices, moved: Rows, earlier: dict[int, Subspace], until: float
    ) -> dict[int, Subspace]:
        """Settle what can be, and return the trap space around each trajectory's last window.

        A space is looked into once it has held a trajectory in the `earlier` window too. The nodes
        that `moved` are free in it, so most trajectories in one attractor share one search.
        """
        states, spaces = ends.states[pending], []
        patterns = keys_of(np.hstack([states & ~moved, moved]))
        _, first, inverse = np.unique(patterns, return_index=True, return_inverse=True)
        for row in first:
            Budget(until=until).check()
            spaces.append(self._traps.around(row_to_int(states[row]), row_to_int(moved[row])))
        current = dict(zip(pending.tolist(), [spaces[i] for i in inverse.tolist()], strict=True))
        suspects = {
            space: ends.states[trajectory]
            for trajectory, space in current.items()
            if earlier.get(trajectory) == space and space not in self._proved
        }
        if suspects:
            self._look_into(suspects, until)
            self._locator = Locator(self._joined(list(self._listed.values())))
            self._mark_listed(ends, pending)
        for trajectory, space in current.items():
            if space in self._proved:
                ends.states[trajectory], ends.lengths[trajectory] = self._proved[space], TOO_LARGE
        return current

    def _look_into(self, suspects: dict[Subspace, Rows], until: float) -> None:
        """List what a state of each space reaches, or else ask if the space holds one attractor."""
        large = {}
        for space, state in suspects.items():
            if self._tries[space] < _TRIES and time.monotonic() < until and not self._list(state):
                self._tries[space] += 1
                large[space] = row_to_int(state)
        if not large or not isinstance(self._net, Network):
            return
        answers = recurrent_states(self._net, [(s.free, x) for s, x in large.items()], until)
        for space, recurrent in zip(large, answers, strict=False):
            if recurrent is None or time.monotonic() >= until:
                continue
            # A state of the attractor itself may reach few enough states to list them after all.
            if not self._list(ints_to_rows([recurrent], self._n)[0]):
                smallest = self._traps.around(recurrent)
                corner = ints_to_rows([smallest.on], self._n)[0]
                self._proved[space] = self._proved[smallest] = corner
                self.spaces[corner.tobytes()] = smallest

    def _list(self, state: Rows) -> bool:
        """List the attractors that `state` reaches, if it reaches few states."""
        try:
            found = reachable_attractors(self.walker, state)
        except TooLargeError:  # Without the time or memory for this proof, it stays unsettled.
            return False
        self._listed.update((each.states[0].tobytes(), each) for each in found or [])
        return found is not None


Settler: TypeAlias = CycleSettler | RandomSettler


class Locator:
    """Tells which of some listed `attractors` a state lies in, by bisection. It pickles.

    Given a synchronous `net`, it first follows each state to its cycle, and so knows whole basins.
    It then needs only the smallest state of each cycle.
    """

    def __init__(self, attractors: Attractors, net: Network | None = None) -> None:
        self.attractors, self._net = attractors, net
        rows = np.arange(len(attractors.codes)) if net is None else attractors.offsets[:-1]
        rows = rows[np.argsort(keys_of(attractors.codes[rows]))]
        self._keys = keys_of(attractors.codes[rows])
        self._owners = np.append(np.searchsorted(attractors.offsets, rows, "right") - 1, UNLISTED)

    def find(self, states: Rows) -> Indices:
        """The number of each packed state's attractor, or `UNLISTED`."""
        if self._net is not None:
            longest = int(self.attractors.lengths.max(initial=MAX_WINDOW))
            walker = Walker(Synchronous(self._net))
            states = cycles.find_cycles(walker, states, math.inf, False, longest).states
        return self._owners[look_up(states, self._keys)]

    def __call__(self, bits: Rows) -> Indices:
        return self.find(np.packbits(bits, axis=1))


def worth_listing(weights: Floats, lengths: Indices, n: int, n_bytes: int) -> Indices:
    """The numbers, in order, of the heaviest attractors whose states fit in `n_bytes`."""
    most_states = n_bytes // (8 + n // 8)
    fitting = np.flatnonzero((lengths > 0) & (lengths <= most_states))
    heaviest = fitting[np.argsort(-weights[fitting], kind="stable")]
    return np.sort(heaviest[np.cumsum(lengths[heaviest]) <= most_states])

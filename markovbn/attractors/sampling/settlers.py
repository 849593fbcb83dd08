"""Following trajectories without noise until they are proved to be on an attractor.

Such a trajectory has *settled*, and what follows it is a *settler*. A deterministic trajectory has
settled when it closes a cycle. In a random chain a long stay proves nothing, so there are three
proofs:

1. No rule can leave the state, which is then a fixed point.
2. The state lies in a trap space that is shown to hold just one attractor (`spaces`).
3. It lies in a small attractor, which a search of all that it can reach has listed.

Any other trajectory stays unsettled, and every interval has to allow for any outcome of it.
"""

from __future__ import annotations

import math
from collections import Counter
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.limits import if_in_reach
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.absorption.solver import MAX_STATES, Listed, reachable_attractors
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.result import UNLISTED
from markovbn.attractors.sampling.spaces import Prover, Spaces
from markovbn.chain.base import Scheme
from markovbn.chain.schemes.synchronous import Synchronous
from markovbn.chain.walking import cycles
from markovbn.chain.walking.cycles import IN_SPACE, MAX_WINDOW, UNSETTLED, Ends
from markovbn.chain.walking.walker import Budget, Exhausted, Walker, sweep_of
from markovbn.network.network import Network
from markovbn.network.states import ints_to_rows, keys_of, look_up

# All of these are round numbers. They decide only how much is unsettled or unlisted, and how soon.
# A random trajectory is examined after each of these windows, which count sweeps.
_WINDOWS = (2, *(2**power for power in range(1, 17)))
# For each of the starts, settled or not, a window may have so many sweeps or else so many updates.
_MOST_SWEEPS, _MOST_UPDATES = 512, 1 << 16
# A window in which no trajectory settles is the last if it was both long enough and dear. For the
# first, the rarest rule must have expected `_ENOUGH_USES`. For the second, it must have had
# `_LONG_WINDOW` sweeps, and over all its trajectories `_SWEEPS_A_START` and `_SWEEPS_IN_ALL`.
_ENOUGH_USES, _LONG_WINDOW, _SWEEPS_A_START, _SWEEPS_IN_ALL = 256, 128, 16, 4096
# Ternary simulation gets so many rounds for each sweep of the last window, and at most so many.
_ROUNDS_A_SWEEP, _MOST_ROUNDS = 8, 2048
# Searches and decision diagrams cost far more, so they wait for windows of so many sweeps.
_SEARCH_WINDOW, _DIAGRAM_WINDOW = 16, 64
# A space is searched so many times, and each method is given up for good after so many failures.
_TRIES, _VAIN_SEARCHES, _VAIN_DIAGRAMS = 2, 64, 32
# With more free nodes than this, diagrams take long to fail, and that counts so many times.
_FEW_FREE, _DEAR = 24, 8
# For a result, the attractors of up to so many keys are listed, and of up to so many states in all.
# They are taken from the smallest space upwards, until so many have been too large.
_LISTED_KEYS, _LISTED_STATES, _VAIN_LISTS = 256, 1 << 20, 3


def make_settler(scheme: Scheme, rng: np.random.Generator, budget: Budget | None = None) -> Settler:
    """The settler for trajectories under `scheme`. It adds its work to `budget`."""
    return (CycleSettler if scheme.deterministic else RandomSettler)(scheme, rng, budget)


class CycleSettler:
    """Settles trajectories of a deterministic network, on cycles of up to `MAX_WINDOW` states."""

    def __init__(self, scheme: Scheme, rng: np.random.Generator, budget: Budget | None = None):
        self.walker = Walker(scheme, None, rng, budget)

    def settle(self, starts: Rows, until: float = math.inf, timed: bool = True) -> Ends:
        """Follow `starts`, but not past the `clock.now` of `until`.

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
    """

    def __init__(self, scheme: Scheme, rng: np.random.Generator, budget: Budget | None = None):
        self.walker = Walker(scheme, None, rng, budget)
        self._prover, self._long_enough = Prover(self.walker), _ENOUGH_USES * sweep_of(scheme)
        self._listed: dict[bytes, Listed] = {}
        self._locator = Locator(self._joined([]))
        self._tries: Counter[bytes] = Counter()
        self._searches_left = _VAIN_SEARCHES
        self._diagrams_left = 0 if scheme.in_step else _VAIN_DIAGRAMS

    def settle(self, starts: Rows, until: float = math.inf, timed: bool = True) -> Ends:
        ends, states, elapsed = Ends.unknown(starts), starts.copy(), np.zeros(len(starts))
        pending = np.arange(len(starts))
        most = len(starts) * max(_MOST_SWEEPS, _MOST_UPDATES // self.walker.n)
        dear = max(_SWEEPS_A_START * len(starts), _SWEEPS_IN_ALL)
        with suppress(Exhausted):
            for sweeps in _WINDOWS:
                if not 0 < len(pending) * sweeps <= most:
                    break
                before = len(pending)
                states[pending], resting, steps = self.walker.relax(states[pending], sweeps, until)
                elapsed[pending] += steps
                arrived, pending = pending[resting], pending[~resting]
                ends.states[arrived], ends.lengths[arrived] = states[arrived], 1
                ends.steps[arrived] = elapsed[arrived]
                unsettled = pending[ends.lengths[pending] == UNSETTLED]
                self._examine(ends, unsettled, states[unsettled], sweeps, until)
                # One that is bound for a fixed point goes on to be timed, while all can be.
                timed = timed and bool(np.isin(ends.lengths[pending], (UNSETTLED, 1)).all())
                pending = pending if timed else pending[ends.lengths[pending] == UNSETTLED]
                is_stuck = len(pending) == before and elapsed[pending].min() > self._long_enough
                is_dear = sweeps >= _LONG_WINDOW and sweeps * before >= dear
                if (is_stuck and is_dear) or clock.now() > until:
                    break
        return ends

    def with_lists(self, ends: Ends, until: float = math.inf) -> Ends:
        """`ends`, in which the small attractors of proved spaces are listed.

        They are known by their smallest states from then on, so this is the last thing to do.
        """
        rows = np.flatnonzero(ends.lengths == IN_SPACE)
        _, first, counts = np.unique(keys_of(ends.states[rows]), True, return_counts=True)
        spaces = self.spaces(ends.states[rows[first]])
        distinct, numbers = spaces.distinct()
        heaviest = np.argsort(-np.bincount(numbers, counts), kind="stable")[:_LISTED_KEYS]
        sizes, vain, states_left = distinct.sizes, 0, _LISTED_STATES
        for number in heaviest[np.argsort(sizes[heaviest], kind="stable")]:
            if vain == _VAIN_LISTS or states_left < MAX_STATES or clock.now() > until:
                break
            found = self._search(distinct.states[number])
            vain += not found
            for own in found:
                free = distinct.free[number]
                for state in spaces.states[numbers == number][: states_left // len(own.states)]:
                    self._add(own._replace(states=state & ~free | own.states & free))
                    states_left -= len(own.states)
        self._locator = Locator(self._joined(list(self._listed.values())))
        self._mark_listed(ends, rows, ends.states[rows])
        return ends

    def attractors(self, states: Rows, lengths: Indices) -> Attractors:
        parts = [self._listed.get(s.tobytes()) or Listed(s[None], np.ones(1), True) for s in states]
        return self._joined(parts)

    def spaces(self, states: Rows) -> Spaces:
        """The trap spaces of attractors that are `IN_SPACE`. Each holds no other attractor."""
        return self._prover.around(states)

    def _examine(
        self, ends: Ends, pending: Indices, states: Rows, sweeps: int, until: float
    ) -> None:
        """Settle what can be of the `pending` trajectories, which have come to `states`."""
        self._mark_listed(ends, pending, states)
        unlisted = ends.lengths[pending] == UNSETTLED
        in_step, is_late = self.walker.scheme.in_step, sweeps >= _SEARCH_WINDOW
        if not unlisted.any() or (in_step and not is_late):
            return
        pending, spaces = pending[unlisted], self._prover.around(states[unlisted])
        if not in_step:
            self._prover.synchronise(spaces, min(_ROUNDS_A_SWEEP * sweeps, _MOST_ROUNDS), until)
        if is_late:
            self._look_into(spaces.select(~self._prover.recurrent(spaces)[0]), sweeps, until)
        proved, recurrent = self._prover.recurrent(spaces)
        if proved.any():
            ends.states[pending[proved]] = recurrent[proved]
            is_moving = self.walker.movable(recurrent[proved]).any(axis=1)
            ends.lengths[pending[proved]] = np.where(is_moving, IN_SPACE, 1)
        self._mark_listed(ends, pending, np.where(proved[:, None], recurrent, spaces.states))

    def _look_into(self, spaces: Spaces, sweeps: int, until: float) -> None:
        """List what a state of each space reaches, or else try decision diagrams.

        The spaces that hold the most trajectories come first.
        """
        corners = np.hstack([spaces.free, spaces.states & ~spaces.free])
        names, first, counts = np.unique(keys_of(corners), True, return_counts=True)
        count = len(self._listed)
        for number in np.argsort(-counts, kind="stable"):
            space, name = spaces.select(first[[number]]), names[number]
            if clock.now() > until:
                break
            if self._tries[name] < _TRIES and self._searches_left:
                found = self._search(space.states[0])
                self._tries[name] += not found
                self._searches_left -= not found
                self._add_unproved(found)
            elif self._diagrams_left > 0 and sweeps >= _DIAGRAM_WINDOW:
                is_known = self._prover.recurrent(space)[0][0]
                if not (is_known or self._prover.by_diagrams(space, until)):
                    self._diagrams_left -= _DEAR if space.sizes[0] > _FEW_FREE else 1
        if len(self._listed) > count:
            self._locator = Locator(self._joined(list(self._listed.values())))

    def _search(self, state: Rows) -> list[Listed]:
        """The attractors that `state` reaches; none unless it reaches few states, within limits."""
        return if_in_reach(lambda: reachable_attractors(self.walker, state)) or []

    def _add_unproved(self, found: list[Listed]) -> None:
        """List those attractors that no trajectory can have been given another state for."""
        for each in found:
            if not self._prover.recurrent(self._prover.around(each.states[:1]))[0][0]:
                self._add(each)

    def _add(self, attractor: Listed) -> None:
        self._listed[attractor.states[0].tobytes()] = attractor

    def _joined(self, parts: list[Listed]) -> Attractors:
        return Attractors(
            self.walker.scheme.network.nodes,
            np.concatenate([ints_to_rows([], self.walker.n), *(part.states for part in parts)]),
            np.cumsum([0, *(len(part.states) for part in parts)]),
            np.concatenate([np.zeros(0), *(part.distribution for part in parts)]),
            np.array([part.is_cycle for part in parts], bool),
        )

    def _mark_listed(self, ends: Ends, pending: Indices, states: Rows) -> None:
        """Settle those of the `pending` trajectories whose `states` lie in a listed attractor."""
        if not self._listed:
            return
        found, known = self._locator.find(states), self._locator.attractors
        mine, numbers = pending[found >= 0], found[found >= 0]
        ends.states[mine] = known.codes[known.offsets[numbers]]
        ends.lengths[mine] = known.lengths[numbers]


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

"""What every way of following trajectories to their attractors has in common.

Following synchronous trajectories to their cycles, without storing them.

As in Brent's method, a lane marks its state and waits for a window of steps to come back to it.
The lanes that do not are gathered and given a longer window. The time is a few times the
transient plus the period, on 64 lanes a word, and memory is a few states a lane.

The attractors that one state of a random chain can reach, if it reaches few states.

Following random trajectories until they are proved to be on an attractor.

A long stay proves nothing, so there are three proofs. A fixed point is one that no rule can leave.
A small attractor is listed, with every state that it can reach. A large one is settled if decision
diagrams show that its trap space holds no other. Any other trajectory stays unsettled.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from typing import Protocol

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.absorption.solver import Listed, reachable_attractors
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.result import UNLISTED
from markovbn.attractors.symbolic.process import recurrent_states
from markovbn.chain.base import Scheme
from markovbn.chain.schemes.synchronous import Synchronous
from markovbn.chain.traps import Subspace, Traps
from markovbn.chain.walking.cycles import (
    MAX_WINDOW,
    TOO_LARGE,
    UNSETTLED,
    Ends,
    cycle_states,
    find_cycles,
)
from markovbn.chain.walking.walker import (
    Walker,
)
from markovbn.errors import TooLargeError
from markovbn.network.network import Network
from markovbn.network.states import ints_to_rows, keys_of, look_up, row_to_int


class Settler(Protocol):
    """Follows trajectories until they are shown to be on an attractor.

    Attributes
    ----------
    work, overhead : int
        The word operations spent so far, and their worth in starting instructions, which does not
        grow with the lanes: a clock that is the same on every machine.
    """

    work: int
    overhead: int

    def settle(self, starts: Rows, until: float, timed: bool = True) -> Ends:
        """Follow `starts`, but not past the `time.monotonic` of `until`.

        Transient times are needed only if `timed`.
        """

    def attractors(self, states: Rows, lengths: Indices) -> Attractors:
        """The attractors with these smallest states."""


def worth_listing(weights: Floats, lengths: Indices, n: int, n_bytes: int) -> Indices:
    """The numbers, in order, of the heaviest attractors whose states fit in `n_bytes`."""
    room = n_bytes // (8 + n // 8)
    fitting = np.flatnonzero((lengths > 0) & (lengths <= room))
    heaviest = fitting[np.argsort(-weights[fitting], kind="stable")]
    return np.sort(heaviest[np.cumsum(lengths[heaviest]) <= room])


class CycleSettler:
    """The `Settler` of a synchronous network. It finds cycles of up to `longest` states."""

    def __init__(self, net: Network, longest: int = MAX_WINDOW) -> None:
        self._nodes, self._walker, self._longest = net.nodes, Walker(Synchronous(net)), longest
        self.work = self.overhead = 0

    def settle(self, starts: Rows, until: float = math.inf, timed: bool = True) -> Ends:
        budget = self._walker.budget
        ends = find_cycles(self._walker, starts, until, timed, self._longest)
        self.work += int(budget.work)
        self.overhead += int(budget.overhead)
        budget.work = budget.overhead = 0
        return ends

    def attractors(self, states: Rows, lengths: Indices) -> Attractors:
        table = cycle_states(self._walker, states, lengths)
        return Attractors(self._nodes, table, np.concatenate([[0], np.cumsum(lengths)]))


class SettlingLocator:
    """Finds a state's basin by following it to its cycle."""

    def __init__(self, net: Network, attractors: Attractors) -> None:
        self._net = net
        self._longest = int(attractors.lengths.max(initial=MAX_WINDOW))
        self._keys = keys_of(attractors.codes[attractors.offsets[:-1]])

    def __call__(self, bits: Rows) -> Indices:
        settler = CycleSettler(self._net, self._longest)
        ends = settler.settle(np.packbits(bits, axis=1), timed=False)
        found = look_up(ends.states, self._keys)
        return np.where((ends.lengths > 0) & (found >= 0), found, UNLISTED)


# Windows are counted in sweeps, in which the slowest node expects one update.
_WINDOWS = (8, 8, 16, 32, 64, 128, 256, 512)
_PATIENT_WINDOWS = 2
_MAX_SLOWDOWN = 64
_TRIES = 2


class RandomSettler:
    """The `Settler` of an asynchronous or probabilistic network.

    Attributes
    ----------
    spaces : dict
        The trap space of each attractor that is too large to list, by its smallest state.
    """

    def __init__(self, scheme: Scheme, rng: np.random.Generator) -> None:
        self._net, self._n, self._rng = scheme.network, len(scheme.network.nodes), rng
        self._walker, self._traps = Walker(scheme), Traps(scheme)
        slowest = scheme.update_odds[scheme.update_odds > 0].min()
        self._sweep = math.ceil(1 / max(slowest, 1 / (_MAX_SLOWDOWN * self._n)))
        self._listed: dict[bytes, Listed] = {}
        self._index = _StateIndex([], self._n)
        self._proved: dict[Subspace, Rows] = {}
        self._tries: Counter[Subspace] = Counter()
        self.spaces: dict[bytes, Subspace] = {}
        self.work = self.overhead = 0

    def settle(self, starts: Rows, until: float = math.inf, timed: bool = True) -> Ends:
        ends = Ends.unknown(starts)
        lanes, states = np.arange(len(starts)), starts
        last_move, clock = np.zeros(len(starts), np.int64), 0
        earlier: dict[int, Subspace] = {}
        for number, sweeps in enumerate(_WINDOWS):
            steps = sweeps * self._sweep
            states, moved, last, finished = self._walker.walk(states, steps, self._rng, until)
            self.work += steps * self._walker.step_work * -(-len(lanes) // 64)
            self.overhead += steps * self._walker.step_work
            last_move[lanes[last > 0]] = clock + last[last > 0]
            clock += steps
            still = ~self._walker.movable(states).any(axis=1)
            fixed = lanes[still]
            ends.states[fixed], ends.lengths[fixed] = states[still], 1
            ends.steps[fixed] = last_move[fixed]
            self._index.mark(ends, lanes, states)
            if number >= _PATIENT_WINDOWS and finished:
                waiting = ends.lengths[lanes] == UNSETTLED
                spaces = self._spaces_of(states[waiting], moved[waiting], until)
                earlier = self._prove(ends, lanes[waiting], states[waiting], spaces, earlier, until)
            waiting = ends.lengths[lanes] == UNSETTLED
            lanes, states = lanes[waiting], states[waiting]
            if not len(lanes) or not finished:
                break
        return ends

    def attractors(self, states: Rows, lengths: Indices) -> Attractors:
        parts = [self._listed.get(s.tobytes()) or Listed(s[None], np.ones(1), True) for s in states]
        return Attractors(
            self._net.nodes,
            np.concatenate([states[:0], *(part.states for part in parts)]),
            np.concatenate([[0], np.cumsum(lengths)]),
            np.concatenate([np.zeros(0), *(part.distribution for part in parts)]),
            np.array([part.is_cycle for part in parts], bool),
        )

    def free_nodes(self, corners: Rows) -> Rows:
        """The free nodes of the `spaces` that have these smallest states."""
        return ints_to_rows([self.spaces[corner.tobytes()].free for corner in corners], self._n)

    def _spaces_of(self, states: Rows, moved: Rows, until: float) -> list[Subspace]:
        """The trap space around each lane's last window; none if time runs out."""
        patterns = np.hstack([states & ~moved, moved])
        _, first, inverse = np.unique(keys_of(patterns), return_index=True, return_inverse=True)
        spaces = []
        for lane in first:
            if time.monotonic() > until:
                return []
            spaces.append(self._traps.around(row_to_int(states[lane]), row_to_int(moved[lane])))
        return [spaces[i] for i in inverse.tolist()]

    def _prove(
        self,
        ends: Ends,
        lanes: Indices,
        states: Rows,
        spaces: list[Subspace],
        earlier: dict[int, Subspace],
        until: float,
    ) -> dict[int, Subspace]:
        """Settle the lanes that can be, looking into the spaces that held one for two windows."""
        current = dict(zip(lanes.tolist(), spaces, strict=False))
        suspects = {
            space: state
            for (lane, space), state in zip(current.items(), states, strict=False)
            if earlier.get(lane) == space and space not in self._proved
        }
        large = {}
        for space, state in suspects.items():
            if self._tries[space] < _TRIES and time.monotonic() < until and not self._list(state):
                self._tries[space] += 1
                large[space] = row_to_int(state)
        if large and isinstance(self._net, Network):
            answers = recurrent_states(self._net, [(s.free, x) for s, x in large.items()], until)
            for space, recurrent in zip(large, answers, strict=False):
                if recurrent is not None and time.monotonic() < until:
                    self._accept(space, recurrent)
        if suspects:
            self._index = _StateIndex(list(self._listed.values()), self._n)
            self._index.mark(ends, lanes, states)
        for lane, space in current.items():
            if space in self._proved:
                ends.states[lane], ends.lengths[lane] = self._proved[space], TOO_LARGE
        return current

    def _list(self, state: Rows) -> bool:
        """List the attractors that `state` reaches, if it reaches few states."""
        try:
            found = reachable_attractors(self._walker, state)
        except TooLargeError:  # Without the time or memory for this proof, it stays unsettled.
            return False
        self._listed.update((each.states[0].tobytes(), each) for each in found or [])
        return found is not None

    def _accept(self, space: Subspace, recurrent: int) -> None:
        """`space` holds one attractor, and `recurrent` is a state of it."""
        if not self._list(ints_to_rows([recurrent], self._n)[0]):
            smallest = self._traps.around(recurrent)
            corner = ints_to_rows([smallest.on], self._n)[0]
            self._proved[space] = self._proved[smallest] = corner
            self.spaces[corner.tobytes()] = smallest


class _StateIndex:
    """Tells which listed attractor a state lies in."""

    def __init__(self, listed: list[Listed], n: int) -> None:
        none = np.zeros((0, -(-n // 8)), np.uint8)
        self._smallest = np.concatenate([none, *(each.states[:1] for each in listed)])
        self._lengths = np.array([len(each.states) for each in listed], np.int64)
        states = np.concatenate([none, *(each.states for each in listed)])
        self._locate = MemberLocator(states, self._lengths)

    def mark(self, ends: Ends, lanes: Indices, states: Rows) -> None:
        found = self._locate.of_rows(states)
        mine, numbers = lanes[found >= 0], found[found >= 0]
        ends.states[mine], ends.lengths[mine] = self._smallest[numbers], self._lengths[numbers]


class MemberLocator:
    """Knows the attractor of the states that lie in one, and of no others."""

    def __init__(self, states: Rows, lengths: Indices) -> None:
        order = np.argsort(keys_of(states))
        self._keys = keys_of(states)[order]
        self._owners = np.append(np.repeat(np.arange(len(lengths)), lengths)[order], UNLISTED)

    def of_rows(self, states: Rows) -> Indices:
        """The number of the attractor that each packed state lies in, or `UNLISTED`."""
        return self._owners[look_up(states, self._keys)]

    def __call__(self, bits: Rows) -> Indices:
        return self.of_rows(np.packbits(bits, axis=1))

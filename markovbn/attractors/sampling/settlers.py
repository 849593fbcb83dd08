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
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.attractors.absorption.solver import Listed, reachable_attractors
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.result import UNLISTED
from markovbn.attractors.symbolic.process import recurrent_states
from markovbn.chain.base import Scheme
from markovbn.chain.kernels import ONES
from markovbn.chain.program import compile_rules
from markovbn.chain.traps import Subspace, Traps
from markovbn.chain.walking import kernels
from markovbn.chain.walking.walker import (
    START_WORDS,
    Walker,
    blocks,
    in_calls,
    step_work,
)
from markovbn.errors import TooLargeError
from markovbn.network.network import Network, regulators_of, rules_of
from markovbn.network.states import ints_to_rows, keys_of, look_up, row_to_int, to_rows, to_words

# In place of a length: no attractor was shown to be reached, or one too large to list was.
UNSETTLED, TOO_LARGE = 0, -1


class Ends(NamedTuple):
    """Where trajectories ended.

    Attributes
    ----------
    states : Rows
        The smallest state of each one's attractor, or of its trap space if it is `TOO_LARGE`.
    lengths : ndarray of int
    steps : ndarray of float
        The transient time; NaN if it is not known.
    """

    states: Rows
    lengths: Indices
    steps: Floats

    @classmethod
    def unknown(cls, starts: Rows) -> Ends:
        """Nothing has settled yet."""
        return cls(starts.copy(), np.zeros(len(starts), np.int64), np.full(len(starts), np.nan))

    def labelled(self) -> tuple[Indices, Rows, Indices]:
        """Each trajectory's attractor or -1, and the attractors' states and lengths in order."""
        settled = np.flatnonzero(self.lengths != UNSETTLED)
        keys = keys_of(self.states[settled])
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        labels = np.full(len(self.lengths), -1)
        labels[settled] = inverse
        return labels, self.states[settled[first]], self.lengths[settled[first]]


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


# The first window lets most lanes arrive, and the second sees them return.
_FIRST_WINDOWS = (32, 32)
_GROWTH = 4
MAX_WINDOW = 1 << 17


class CycleSettler:
    """The `Settler` of a synchronous network. It finds cycles of up to `longest` states."""

    def __init__(self, net: Network, longest: int = MAX_WINDOW) -> None:
        self._nodes, self._n = net.nodes, len(net.nodes)
        self._program = compile_rules(self._n, zip(rules_of(net), regulators_of(net), strict=True))
        self._step_work = step_work(self._program)
        self._windows = list(_FIRST_WINDOWS)
        while self._windows[-1] < longest:
            self._windows.append(_GROWTH * self._windows[-1])
        self.work = self.overhead = 0

    def settle(self, starts: Rows, until: float = math.inf, timed: bool = True) -> Ends:
        ends = Ends.unknown(starts)
        lanes, states = np.arange(len(starts)), starts.copy()
        for window in self._windows:
            for block in blocks(len(lanes)):
                mine = lanes[block]
                states[mine], ends.states[mine], lengths = self._return(states[mine], window, until)
                ends.lengths[mine] = lengths
                arrived = mine[lengths > 0]
                if timed and len(arrived):
                    ends.steps[arrived] = self._transients(starts[arrived], ends.lengths[arrived])
            lanes = lanes[ends.lengths[lanes] == 0]
            if not len(lanes) or time.monotonic() > until:
                break
        return ends

    def attractors(self, states: Rows, lengths: Indices) -> Attractors:
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        table = np.zeros((offsets[-1], states.shape[1]), np.uint8)
        # Cycles of about the same length run together.
        scale = np.log2(lengths).astype(np.int64) // 4
        for group in (np.flatnonzero(scale == value) for value in np.unique(scale)):
            for mine in (group[block] for block in blocks(len(group))):
                rows = self._load(states[mine])
                arrays = *self._program[:2], rows, self._n, offsets[mine], lengths[mine], table
                work = self._step_work * rows.shape[1] + self._n * len(mine)
                in_calls(partial(kernels.record, *arrays), int(lengths[mine].max()), work)
        return Attractors(self._nodes, table, offsets)

    def _load(self, states: Rows) -> Words:
        words = to_words(states, self._n)
        rows = self._program.workspace(words.shape[1])
        rows[1 : 1 + self._n] = words
        return rows

    def _return(self, states: Rows, window: int, until: float) -> tuple[Rows, Rows, Indices]:
        """The states after a window, the least ones in it, and the time to return or 0."""
        rows, count = self._load(states), len(states)
        current, width = rows[1 : 1 + self._n], rows.shape[1]
        least, times = current.copy(), np.zeros(64 * width, np.int64)
        arrays = *self._program[:2], rows, current.copy(), least, np.full(width, ONES), times
        # The transient times of the lanes that return take as long again, and more.
        stop = until if window == _FIRST_WINDOWS[0] else (until + time.monotonic()) / 2

        def run(first: int, last: int) -> bool:
            return kernels.seek_return(*arrays, first, last) or time.monotonic() > stop

        steps = in_calls(run, window, self._step_work * (width + START_WORDS))
        steps = int(times.max()) if times.all() else steps
        self.work += self._step_work * width * steps
        self.overhead += self._step_work * START_WORDS * steps
        return to_rows(current, count), to_rows(least, count), times[:count]

    def _transients(self, starts: Rows, lengths: Indices) -> Indices:
        ahead, behind = self._load(starts), self._load(starts)
        width = ahead.shape[1]
        delays, times = np.pad(lengths, (0, -len(lengths) % 64), "edge"), np.zeros(64 * width, int)
        arrays = *self._program[:2], ahead, behind, self._n, delays, np.full(width, ONES), times
        work = 2 * self._step_work * (width + START_WORDS)
        in_calls(partial(kernels.seek_meeting, *arrays), sum(self._windows), work)
        self.work += 2 * self._step_work * width * int(times.max())
        return (times - delays)[: len(starts)]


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

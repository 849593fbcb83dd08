"""The cycles that the trajectories of a deterministic network reach, found without storing them.

As in Brent's method, a trajectory marks its state and waits for a window of steps to come back to
it. If it does, the mark lies on its cycle, the wait is the cycle's length, and the smallest state
on the way names the cycle. The trajectories that do not come back are gathered, and go on with a
longer window. So the time is a few times the transient plus the length, for 64 trajectories at
once, and the memory is a few states for each.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.jit import kernel, subkernel
from markovbn._runtime.types import Floats, Indices, Rows, Words
from markovbn.chain.kernels import ONE, ZERO, run_program
from markovbn.chain.layers import results_in_numpy, seconds_in_numpy
from markovbn.chain.walking.events import NEVER, Rules, lowest
from markovbn.chain.walking.kernels import lanes_at
from markovbn.chain.walking.lockstep import take_plain_steps
from markovbn.chain.walking.walker import BLOCK_LANES, START_WORDS, Walker, in_threads, pieces
from markovbn.network.states import keys_of, to_rows

# In place of a length: no attractor was shown to be reached, or one that is known only by a
# trap space that holds no other.
UNSETTLED, IN_SPACE = 0, -1
# Most trajectories arrive within so many plain steps, and are then seen to return in a window of as
# many. Each later window is so many times longer. Round numbers, which affect only the time.
_FIRST_WINDOW, _GROWTH = 32, 4
# The longest cycle that is sought by default. It bounds the time spent on a chaotic network.
MAX_WINDOW = 1 << 17


class Ends(NamedTuple):
    """Where trajectories ended.

    Attributes
    ----------
    states : Rows
        The smallest state of each one's attractor, or always the same one if it is `IN_SPACE`.
    lengths : ndarray of int
        The number of states of that attractor, or else `UNSETTLED` or `IN_SPACE`.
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


def find_cycles(
    walker: Walker, starts: Rows, until: float, timed: bool = True, longest: int = MAX_WINDOW
) -> Ends:
    """Follow each start to its cycle, and find its transient time too if `timed`.

    A start stays `UNSETTLED` if no window of up to about `longest` steps sees it return, or if
    `clock.now` passes `until` first. Nothing is raised then.
    """
    windows = [_FIRST_WINDOW]
    while windows[-1] < longest:
        windows.append(_GROWTH * windows[-1])
    ends, states, pending = Ends.unknown(starts), starts.copy(), np.arange(len(starts))

    def follow(window: int, stop: float, block: slice) -> None:
        # While all are pending, a slice spares the gathering of their rows.
        mine = block if len(pending) == len(starts) else pending[block]
        rows = walker.load(states[mine])
        count, work = len(pending[block]), 0
        if window == _FIRST_WINDOW:
            take_plain_steps(walker.rules, rows, window)
            work += walker.step_work * rows.shape[1] * window // 2
        least, times, steps = _returns(walker, rows, window, stop)
        ends.states[mine], ends.lengths[mine] = to_rows(least, count), times[:count]
        if not times.all():
            states[mine] = to_rows(rows[1 : 1 + walker.n], count)
        work += walker.step_work * rows.shape[1] * steps
        if timed and len(arrived := pending[block][times[:count] > 0]):
            ends.steps[arrived], more = _transients(walker, starts[arrived], ends.lengths[arrived])
            work += more
        spent.append((work, walker.step_work * START_WORDS * steps))

    spent: list[tuple[int, int]] = []
    for window in windows:
        # Half of the time is kept for the transient times, which take at least as long again.
        stop = (until + clock.now()) / 2 if timed and window > _FIRST_WINDOW else until
        in_threads(partial(follow, window, stop), len(pending), BLOCK_LANES)
        pending = pending[ends.lengths[pending] == UNSETTLED]
        if not len(pending) or clock.now() > until:
            break
    walker.budget.work += sum(work for work, _ in spent)
    walker.budget.overhead += sum(overhead for _, overhead in spent)
    return ends


def cycle_states(walker: Walker, firsts: Rows, lengths: Indices) -> Rows:
    """The states of each cycle in turn, in time order from its state in `firsts`.

    For a longest cycle of L states, every √L-th state of each cycle is found first. The gaps
    between those are then filled side by side, so there are only 2√L calls of the kernel. The time
    is that of two turns of each cycle. No deadline interrupts it.
    """
    offsets, longest = np.cumsum(lengths) - lengths, int(lengths.max(initial=1))
    table, stride = np.repeat(firsts, lengths, axis=0), math.isqrt(longest)
    for place in range(stride, longest, stride):
        rows = offsets[lengths > place] + place
        table[rows] = walker.advance(table[rows - stride], stride, interruptible=False)
    places = np.arange(len(table)) - np.repeat(offsets, lengths)
    rows = np.flatnonzero(places % stride == 0)
    for _ in range(1, stride):
        rows = rows[rows + 1 < len(table)] + 1
        rows = rows[places[rows] > 0]
        table[rows] = walker.advance(table[rows - 1], 1, interruptible=False)
    return table


def _returns(walker: Walker, rows: Words, window: int, until: float) -> tuple[Words, Indices, int]:
    """Take up to a window of steps. Returns the smallest states in it, and the number of steps.

    Between the two stands the time after which each lane was back in its first state, or else 0.
    """
    mark, width = rows[1 : 1 + walker.n].copy(), rows.shape[1]
    least, times = mark.copy(), np.zeros(64 * width, np.int64)
    for first, last in pieces(window, walker.step_work * (width + START_WORDS)):
        seconds = seconds_in_numpy(*walker.rules[:2], rows, last - first)
        seek = _seek_return.or_twin(_seek_return_in_numpy, seconds)
        seek(walker.rules, rows, mark, least, times, first, last)
        if times.all() or clock.now() > until:
            break
    return least, times, int(times.max()) if times.all() else last


def _transients(walker: Walker, starts: Rows, lengths: Indices) -> tuple[Indices, int]:
    """The steps from each start to its cycle, whose length is known; and the work.

    A copy of the trajectory sets out one length later. The two are in the same state exactly from
    the step in which the copy enters the cycle.
    """
    ahead, behind = walker.load(starts), walker.load(starts)
    width, lags = ahead.shape[1], np.pad(lengths, (0, -len(lengths) % 64), "edge")
    times = np.zeros(64 * width, np.int64)
    for first, last in pieces(NEVER, 2 * walker.step_work * (width + START_WORDS)):
        _seek_meeting(walker.rules, ahead, behind, lags, times, first, last)
        if times.all():
            break
    return (times - lags)[: len(starts)], 2 * walker.step_work * width * int(times.max())


@kernel
def _seek_return(
    rules: Rules, rows: Words, mark: Words, least: Words, times: Indices, first: int, last: int
) -> None:
    """Note the step in which each lane is back at its `mark`, and the `least` state that it passed.

    States are compared node by node: the first node in which they differ has `decided`.
    """
    n, width = mark.shape
    flags, seeking = np.empty((3, width), np.uint64), _lanes_up_to(times, 0)
    apart, decided, smaller = flags[0], flags[1], flags[2]
    for step in range(first + 1, last + 1):
        run_program(rules.code, rules.tables, rows)
        flags.fill(ZERO)
        for node in range(n):
            for w in range(width):
                value = rows[1 + n + node, w]
                rows[1 + node, w] = value
                apart[w] |= value ^ mark[node, w]
                differs = value ^ least[node, w]
                smaller[w] |= differs & ~decided[w] & ~value
                decided[w] |= differs
                least[node, w] ^= differs & smaller[w]
        if _note_arrivals(seeking, apart, times, step):
            break


def _seek_return_in_numpy(
    rules: Rules, rows: Words, mark: Words, least: Words, times: Indices, first: int, last: int
) -> None:
    n = len(mark)
    for step in range(first + 1, last + 1):
        values = rows[1 : 1 + n] = results_in_numpy(rules.code, rules.tables, rows[1 : 1 + n], n)
        decided = np.bitwise_or.accumulate(values ^ least)
        deciding = decided ^ np.vstack([np.zeros_like(decided[0]), decided[:-1]])
        least ^= (values ^ least) & np.bitwise_or.reduce(deciding & least)
        apart = np.unpackbits(np.bitwise_or.reduce(values ^ mark).view(np.uint8), bitorder="little")
        times[(times == 0) & (apart == 0)] = step
        if times.all():
            break


@kernel
def _seek_meeting(
    rules: Rules, ahead: Words, behind: Words, lags: Indices, times: Indices, first: int, last: int
) -> None:
    """Note the step in which each lane meets its copy, which sets out after `lags` steps."""
    seeking, moving = _lanes_up_to(times, 0), _lanes_up_to(lags, first)
    n, apart = len(rules.first_rule) - 1, np.empty_like(seeking)
    for step in range(first + 1, last + 1):
        run_program(rules.code, rules.tables, ahead)
        run_program(rules.code, rules.tables, behind)
        apart.fill(ZERO)
        for node in range(1, n + 1):
            for w in range(len(apart)):
                ahead[node, w] = ahead[n + node, w]
                behind[node, w] ^= (behind[node, w] ^ behind[n + node, w]) & moving[w]
                apart[w] |= ahead[node, w] ^ behind[node, w]
        for w in range(len(apart)):
            if ~moving[w]:
                moving[w] |= lanes_at(lags, w, step)
                apart[w] |= ~moving[w]
        if _note_arrivals(seeking, apart, times, step):
            break


@subkernel
def _lanes_up_to(times: Indices, time: int) -> Words:
    """The lanes whose entry in `times` is at most `time`."""
    raised = np.maximum(times, time)
    return np.array([lanes_at(raised, w, time) for w in range(len(times) // 64)])


@subkernel
def _note_arrivals(seeking: Words, apart: Words, times: Indices, step: int) -> bool:
    """The lanes that are no longer `apart` stop `seeking` at `step`. Returns whether all have."""
    for w in range(len(seeking)):
        arrived = seeking[w] & ~apart[w]
        seeking[w] ^= arrived
        while arrived:
            times[64 * w + lowest(arrived)] = step
            arrived &= arrived - ONE
    return not seeking.any()

"""What every way of following trajectories to their attractors has in common."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from markovbn._runtime.deadline import current_deadline
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.sampling.packing import keys_of
from markovbn.chain.bitparallel.program import Program

# In place of a length: no attractor was shown to be reached, or one too large to list was.
UNSETTLED, TOO_LARGE = 0, -1

# An instruction costs about as much to start as it does for this many words.
START_WORDS = 8
# Lanes that run together: their rows stay in the second-level cache.
_BLOCK_LANES = 64 * 64
# Word operations in one call of a kernel, which bounds the wait after Ctrl-C.
_CALL_WORK = 1 << 26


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


def running_until(share: float) -> float:
    """The `time.monotonic` at which a `share` of the time left will have passed."""
    now = time.monotonic()
    return now + share * (current_deadline().end - now)


def step_work(program: Program) -> int:
    """About how many word operations one step of 64 lanes takes."""
    return len(program.code) // 3 + 16 * len(program.tables) // 2 + 4 * program.n


def blocks(count: int) -> Iterator[slice]:
    """The lanes that run together."""
    return (slice(first, first + _BLOCK_LANES) for first in range(0, count, _BLOCK_LANES))


def in_calls(run: Callable[[int, int], object], steps: int, work: int) -> int:
    """Call ``run(first, last)`` on short pieces of `steps` steps, until it returns True.

    Each step takes `work`. Returns the steps that were begun.
    """
    piece = max(1, threshold(_CALL_WORK, "small blocks", 1 << 16) // work)
    for first in range(0, steps, piece):
        if run(first, min(steps, first + piece)):
            return min(steps, first + piece)
    return steps


def worth_listing(weights: Floats, lengths: Indices, n: int, n_bytes: int) -> Indices:
    """The numbers, in order, of the heaviest attractors whose states fit in `n_bytes`."""
    room = n_bytes // (8 + n // 8)
    fitting = np.flatnonzero((lengths > 0) & (lengths <= room))
    heaviest = fitting[np.argsort(-weights[fitting], kind="stable")]
    return np.sort(heaviest[np.cumsum(lengths[heaviest]) <= room])

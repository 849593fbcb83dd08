"""Sets of states of a network of any size, and the chain on the states that some can reach.

`StateTable` is a hash table: it numbers a state in constant time and about 40 bytes.
`ReachableStates` fills one by breadth-first search, so its time and memory are linear in the
transitions among the states that it finds.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.chain.explicit import MatrixChain
from markovbn.chain.kernels import probe
from markovbn.chain.walking.walker import Walker
from markovbn.errors import TooLargeError
from markovbn.network.states import keys_of

_ADVICE = "Raise time_limit or memory_limit, or fix some nodes."
# States are followed this many at a time, so that their transitions stay in the last-level cache.
_BATCH = 1 << 14
# A batch may have this many transitions, or so many for each state that the search may hold.
_MOST_STEPS, _STEPS_A_STATE = 1 << 24, 256
# What a transition takes in the lists, in the matrix and in its solver.
_BYTES_PER_TRANSITION = 80
# 2^64 over the golden ratio, which spreads consecutive keys evenly over the slots.
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_TAG_BYTES = 4


class StateTable:
    """Numbers pairs of a state and a tag in the order in which they are first added."""

    def __init__(self, n: int, bytes_beside: int = 0) -> None:
        """`bytes_beside` is what the caller keeps for each entry, for the memory check."""
        self._bytes, self._beside = -(-n // 8), bytes_beside
        self._keys = np.empty((0, -(-(self._bytes + _TAG_BYTES) // 8)), np.uint64)
        self._slots = np.full(2, -1, np.int32)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, states: Rows, tags: Indices | int = 0) -> Indices:
        """The number of each pair, after adding those that are new."""
        if self._count + len(states) > len(self._keys):
            self._grow(self._count + len(states))
        numbers, self._count = self._probe(self._pack(states, tags), self._count)
        return numbers

    def find(self, states: Rows, tags: Indices | int = 0) -> Indices:
        """The number of each pair; -1 if it was never added."""
        return self._probe(self._pack(states, tags), -1)[0]

    def states(self, numbers: Indices | slice) -> Rows:
        """The states with these numbers."""
        return self._keys[: self._count][numbers].view(np.uint8)[:, : self._bytes]

    def tags(self, numbers: Indices | slice) -> Indices:
        """The tags with these numbers."""
        return self._keys[: self._count].view(np.int32)[numbers, -1]

    def _pack(self, states: Rows, tags: Indices | int) -> NDArray[np.uint64]:
        keys = np.zeros((len(states), self._keys.shape[1]), np.uint64)
        keys.view(np.uint8)[:, : self._bytes] = states
        keys.view(np.int32)[:, -1] = tags
        return keys

    def _probe(self, keys: NDArray[np.uint64], count: int) -> tuple[Indices, int]:
        mixed = np.zeros(len(keys), np.uint64)
        for word in keys.T:
            mixed = (mixed ^ word) * _MIXER
            mixed ^= mixed >> np.uint64(32)
        at = (mixed * _MIXER >> np.uint64(65 - len(self._slots).bit_length())).view(np.int64)
        return at, probe.for_steps(8 * len(at))(self._slots, self._keys, count, keys, at)

    def _grow(self, needed: int) -> None:
        capacity, old = 1 << needed.bit_length(), self._keys[: self._count]
        n_bytes = capacity * (8 * old.shape[1] + 8) + needed * (24 + self._beside)
        # Slots are 32 bits wide.
        require_memory(
            n_bytes if capacity <= 1 << 31 else 1 << 62,
            f"a table of {needed:,} states",
            _ADVICE,
        )
        self._keys = np.empty((capacity, old.shape[1]), np.uint64)
        self._slots = np.full(2 * capacity, -1, np.int32)
        self._probe(old, 0)


class ReachableStates:
    """A set of numbered states that no update leaves. It refuses to grow beyond `most` states."""

    def __init__(self, walker: Walker, most: float = math.inf) -> None:
        self._walker, self._most, self._table = walker, most, StateTable(walker.n)
        self._steps: list[tuple[Indices, Indices, Floats]] = []
        self._followed = self._transitions = 0
        self._chain: MatrixChain | None = None

    def cover(self, states: Rows) -> Indices:
        """The numbers of `states`, once the set has grown to hold all that they can reach."""
        numbers = self._table.add(states)
        with checkpoints("reachable states") as advance:
            while self._followed < len(self._table):
                batch = self.states(slice(self._followed, self._followed + _BATCH))
                self._follow(batch)
                advance(len(batch))
        return numbers

    def states(self, numbers: Indices | slice) -> Rows:
        """The states with these numbers."""
        return self._table.states(numbers)

    def chain(self) -> MatrixChain:
        """The chain on the set: the same object for as long as the set has not grown."""
        self._chain = self._chain or self._renumbered(np.arange(self._followed))
        return self._chain

    def in_order(self) -> tuple[Rows, MatrixChain]:
        """The states in ascending order, and the chain that numbers them so."""
        states = self.states(slice(None))
        order = np.argsort(keys_of(states))
        return states[order], self._renumbered(np.argsort(order))

    def _renumbered(self, numbers: Indices) -> MatrixChain:
        from scipy.sparse import csr_array

        sources, targets, odds = map(np.concatenate, zip(*self._steps, strict=True))
        entries = odds, (numbers[sources], numbers[targets])
        return MatrixChain(csr_array(entries, (len(numbers), len(numbers))))

    def _follow(self, states: Rows) -> None:
        most_steps = int(min(_MOST_STEPS, _STEPS_A_STATE * self._most))
        step = self._walker.scheme.transitions(states, *self._walker.odds(states), most_steps)
        if step is None:
            raise TooLargeError("a step from these states has too many outcomes", advice=_ADVICE)
        sources, targets, odds = step
        self._chain, self._transitions = None, self._transitions + len(odds)
        task = f"the chain on {len(self._table):,} or more reachable states"
        require_memory(_BYTES_PER_TRANSITION * self._transitions, task, _ADVICE)
        numbers = self._table.add(targets).astype(np.int32)
        if len(self._table) > self._most:
            raise TooLargeError(f"more than {self._most:,} states can be reached", advice=_ADVICE)
        self._steps.append(((sources + self._followed).astype(np.int32), numbers, odds))
        self._followed += len(states)


def explore(walker: Walker, starts: Rows, most: int) -> tuple[Rows, MatrixChain]:
    """The states that `starts` can reach, in ascending order, and their chain."""
    reachable = ReachableStates(walker, most)
    reachable.cover(starts)
    return reachable.in_order()

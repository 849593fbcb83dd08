"""Where the updates can lead from some states, in a network of any size: exactly, or at most.

`ReachableStates` lists those states by breadth-first search, in time and memory linear in the
transitions among them. It keeps them in a `StateTable`, a hash table that numbers a state in
constant time and about 40 bytes.

Where they are too many, `Traps` encloses them in a *trap space*: a subspace that no update leaves.
A subspace gives values to some nodes, and leaves the others free. It is widened to a trap space by
freeing each node whose rules can take another value there, until there is none. No smaller trap
space holds it, since each of those nodes must be free in any that does. A rule is looked at again
only when one of its regulators has been freed. For trap spaces, states and sets of nodes are ints,
with bit i for node i.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.chain.base import MatrixChain, Scheme
from markovbn.chain.kernels import probe
from markovbn.chain.walking.walker import Walker
from markovbn.errors import TooLargeError
from markovbn.network.influence import essential
from markovbn.network.network import choices_of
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


class Subspace(NamedTuple):
    """The states in which the `free` nodes have any value, and of the others just `on` are on."""

    free: int
    on: int

    def pattern(self, n: int) -> str:
        """One character a node: its value, or * if it is free."""
        return "".join("*" if self.free >> i & 1 else str(self.on >> i & 1) for i in range(n))


class Traps:
    """Widens subspaces to trap spaces."""

    def __init__(self, scheme: Scheme) -> None:
        self._choices = choices_of(scheme.network)
        self._reads = [
            (node, sum(1 << source for source in {s for rule in rules for s in rule.regulators}))
            for node, rules in enumerate(self._choices)
            if scheme.update_odds[node] > 0
        ]
        self._values = functools.lru_cache(1 << 18)(self._find_values)

    def around(self, state: int, free: int = 0) -> Subspace:
        """The smallest trap space that holds `state` with any values of the `free` nodes."""
        woken = -1
        while woken:
            before = free
            for node, read in self._reads:
                if (read & woken or woken < 0) and not free >> node & 1:
                    values = self._values(node, free & read, state & read & ~free)
                    if values != 1 << (state >> node & 1):
                        free |= 1 << node
            woken = free ^ before
        return Subspace(free, state & ~free)

    def lasting(self, values: Mapping[int, int]) -> dict[int, int]:
        """Those of some nodes' `values` that hold each other, whatever the other nodes do."""
        state = sum(value << node for node, value in values.items())
        others = sum(1 << node for node in range(len(self._choices)) if node not in values)
        free = self.around(state, others).free
        return {node: value for node, value in values.items() if not free >> node & 1}

    def _find_values(self, node: int, free: int, on: int) -> int:
        """Bit v says whether a rule of `node` takes the value v in the subspace."""
        values = 0
        for rule, read, _ in self._choices[node]:
            known = {i: on >> source & 1 for i, source in enumerate(read) if not free >> source & 1}
            rest = rule.restrict(known)
            if essential(rest):
                return 3
            values |= 1 << rest.restrict(dict.fromkeys(range(rest.arity), 0)).table
        return values

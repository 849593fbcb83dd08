"""A set of states in 1.5 bits for each state of the whole space.

T's image, with each state's number of predecessors, without visiting the states one by one.

The nodes get their values in turn. Partial states that leave every rule the same function of the
remaining nodes have the same future, so they are merged and their counts added. Time and memory
are linear in the number of distinct partial states: in published models of about 22 nodes, a few
percent of 2^n in all. Unless it is to be `compiled`, it needs only NumPy, and so has the answer
before numba would have loaded.

Passes over the successor table of a synchronous network, which is too large to keep.

The table is made in pieces. In a real model a piece has few distinct successors, so the first pass
keeps those with their counts, and the second has nothing to evaluate. If the whole table has few,
`merging` finds them sooner.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import available_memory, current_deadline, require_memory
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Indices, Words
from markovbn.chain import kernels
from markovbn.chain.kernels import TABLE_BITS, States, branch, count_distinct
from markovbn.errors import TooLargeError
from markovbn.network.network import Network, regulators_of, rules_of
from markovbn.network.rule import cofactors

_CHUNK = 1 << 18


class StateSet:
    """The states whose bits are set in `bitmap`, numbered in ascending order by their *rank*.

    Kernels find a rank with ``state_set_kernels.rank(bitmap, before, state)``.
    """

    def __init__(self, bitmap: Words) -> None:
        self.bitmap = bitmap
        self.before = np.empty(len(bitmap), np.uint32)
        self.size = kernels.count_members.for_steps(len(bitmap))(bitmap, self.before)

    def members(self, out: States | None = None) -> States:
        """The states in ascending order, in `out` or in a new array."""
        members = np.empty(self.size, np.uint32) if out is None else out
        kernels.list_members.for_steps(self.size + len(self.bitmap))(self.bitmap, members)
        return members

    def ranks(self, members: States) -> States:
        """The rank of each of `members`, as a new array. They must all belong to the set."""
        ranks = members.astype(np.uint32)
        self.replace_by_ranks(ranks)
        return ranks

    def replace_by_ranks(self, members: States) -> None:
        """Like `ranks`, in place."""
        replace = kernels.replace_by_ranks.for_steps(4 * len(members))
        run_chunks(
            lambda start, stop, _: replace(self.bitmap, self.before, members[start:stop]),
            len(members),
            _CHUNK,
        )


_BYTES_PER_KEY = 128
# A chaotic network shows itself early: of this many partial states, nearly all are still distinct.
_EARLY_KEYS, _HARDLY_MERGED = 1 << 17, 0.7

# Bits of a key: where they are, their mask and where they go. Unless the last number is -1, they
# are looked up in pairs (node off, node on) that begin there in a table.
Field = tuple[int, int, int, int]


def counted_image(net: Network, most: int, compiled: bool) -> tuple[Indices, Indices] | None:
    """The image and the counts; None if there are over `most` partial states, or few merge.

    The counts are of the settings of the nodes that some rule reads. The image is sorted unless it
    is `compiled`. A partial state is a key with one field for each rule, which numbers what is left
    of the rule. In the end that is its value, so the key is the successor's index.
    """
    if not all(rule.has_cheap_table for rule in rules_of(net)):
        return None
    key = 0
    for rule in rules_of(net):
        key = key if rule.arity else key << 1 | rule.table
    keys, counts = np.array([key]), np.array([1])
    for turn, (fields, table, width) in enumerate(_turns(net), 1):
        current_deadline().require()
        try:
            require_memory(_BYTES_PER_KEY * len(keys), "merging states", "")
        except TooLargeError:
            return None
        if width + len(keys).bit_length() * (not compiled) > 63:
            return None
        keys, counts = (_by_hashing if compiled else _by_sorting)(keys, counts, fields, table)
        if len(keys) > most or len(keys) > max(_EARLY_KEYS, _HARDLY_MERGED * 2.0**turn):
            return None
    return keys, counts


def _turns(net: Network) -> Iterator[tuple[list[Field], list[int], int]]:
    """For each node that is read, the busiest first: how keys change, and their new width."""
    readers: dict[int, dict[int, int]] = {}
    for target in reversed(range(len(net.nodes))):
        for position, node in enumerate(regulators_of(net)[target]):
            readers.setdefault(node, {})[target] = position
    unset = [rule.arity for rule in rules_of(net)]
    rests = [[rule.table] for rule in rules_of(net)]
    widths = [0 if arity else 1 for arity in unset]
    for node in sorted(readers, key=lambda node: -len(readers[node])):
        fields: list[Field] = []
        table: list[int] = []
        old, new, done = 0, 0, len(widths)
        for target, position in readers[node].items():
            if between := sum(widths[target + 1 : done]):
                fields.append((old, (1 << between) - 1, new, -1))
            old, new, done = old + between, new + between, target
            fields.append((old, (1 << widths[target]) - 1, new, len(table)))
            unset[target] -= 1
            numbers, arity = {} if unset[target] else {0: 0, 1: 1}, rules_of(net)[target].arity
            for rest in rests[target]:
                for side in cofactors(rest, arity, position):
                    table.append(numbers.setdefault(side, len(numbers)))
            old += widths[target]
            rests[target], widths[target] = list(numbers), (len(numbers) - 1).bit_length()
            new += widths[target]
        yield [*fields, (old, -1, new, -1)], table, sum(widths)


def _by_hashing(
    keys: Indices, counts: Indices, fields: list[Field], table: list[int]
) -> tuple[Indices, Indices]:
    bits = (4 * len(keys) - 1).bit_length()
    room = np.empty((3, 1 << bits - 1), np.int64)
    distinct = branch(keys, counts, np.array(fields), np.array(table), bits, room)
    return room[0, :distinct], room[1, :distinct]


def _by_sorting(
    keys: Indices, counts: Indices, fields: list[Field], table: list[int]
) -> tuple[Indices, Indices]:
    pairs, both = np.reshape(table, (-1, 2)).T, np.zeros((2, len(keys)), np.int64)
    for old, mask, new, first in fields:
        field = keys >> old & mask
        both |= field << new if first < 0 else (pairs[:, first // 2 :] << new).take(field, axis=1)
    # Each key is sorted in one word with its place, which is quicker than argsort.
    spare = len(keys).bit_length()
    packed = np.sort(both << spare | np.arange(len(keys)), axis=None)
    keys = packed >> spare
    last = np.flatnonzero(np.diff(keys, append=-1))
    return keys[last], np.diff(counts[packed & (1 << spare) - 1].cumsum()[last], prepend=0)


# States in a piece, sized for the second-level cache.
PIECE = 1 << 18
_MOST_DISTINCT = 1 << 15
_MOST_KEPT_BYTES, _FEW_BYTES = 1 << 29, 1 << 24
# Counting stops being tried once this many more pieces have failed than succeeded.
_PATIENCE = 4
# Merging holds at most so many partial states, and one for every so many entries of the table.
_MOST_MERGED, _MERGING_COST = 1 << 22, 20
_ONCE_EACH = np.empty(0, np.uint32)

# Takes successors, how often each occurs (an empty array for once each), and the thread's number.
Visit = Callable[[States, States, int], object]


class Scan:
    """The passes over one network's successors.

    Parameters
    ----------
    net : Network
    fill : ``fill(varied, first, piece)`` writes the successors of the states numbered from `first`,
        where bit i of the number is node ``varied[i]``.

    Attributes
    ----------
    size : int
        The entries in a pass: one for each setting of the nodes that some rule reads.
    """

    def __init__(
        self,
        net: Network,
        fill: Callable[[NDArray[np.int64], int, States], None],
    ) -> None:
        targets = Counter(node for read in regulators_of(net) for node in read)
        # A piece varies the nodes with the fewest targets, which gives it the fewest successors.
        self._varied = np.array(sorted(targets, key=lambda i: (targets[i], -i)), np.int64)
        self._net, self._fill = net, fill
        self._merged: tuple[States, States] | None = None
        self._kept: dict[int, tuple[States, States]] = {}
        self.size = 1 << len(targets)

    def run(self, visit: Visit, label: str, *, again: bool) -> None:
        """Visit every piece, in no set order. With `again`, keep what speeds up the next pass."""
        kept = self._kept
        if not again:
            self._kept = {}
        if self.size <= PIECE:
            if not kept:
                piece = np.empty(max(self.size, 64), np.uint32)
                self._fill(self._varied, 0, piece)
                kept[0] = piece[: self.size], _ONCE_EACH
            visit(*kept[0], 0)
            return
        if merged := self._merged or (again and not kept and self._merge()):
            self._merged = merged if again else None
            visit(*merged, 0)
            return
        room = self._room() if again else 0
        credit = _PATIENCE
        scratch: dict[int, tuple[States, NDArray[np.uint64], States]] = {}

        # Threads may race on `room` and `credit`, which steer only what is kept.
        def work(start: int, stop: int, thread: int) -> None:
            nonlocal room, credit
            if start not in kept:
                if thread not in scratch:
                    scratch[thread] = _scratch()
                piece, table, found = scratch[thread]
                self._fill(self._varied, start, piece)
                distinct = count_distinct(piece, table, found) if room > 0 and credit > 0 else -1
                if distinct < 0:
                    credit -= 1
                    visit(piece, _ONCE_EACH, thread)
                    return
                credit, room = credit + 1, room - 8 * distinct
                kept[start] = found[0, :distinct].copy(), found[1, :distinct].copy()
            visit(*kept[start], thread)

        run_chunks(work, self.size, PIECE, label)

    def _merge(self) -> tuple[States, States] | None:
        most = threshold(_MOST_MERGED, "small blocks", 0)
        counted = counted_image(self._net, min(most, self.size // _MERGING_COST), True)
        if counted is None or counted[1].max() >> 32:
            return None
        return counted[0].astype(np.uint32), counted[1].astype(np.uint32)

    def _room(self) -> int:
        """The bytes that kept pieces may take. They never need more than one for each entry."""
        if self.size <= _FEW_BYTES:
            return self.size
        return min(_MOST_KEPT_BYTES, available_memory() // 8)


def _scratch() -> tuple[States, NDArray[np.uint64], States]:
    table = np.zeros(1 << TABLE_BITS, np.uint64)
    return np.empty(PIECE, np.uint32), table, np.empty((2, _MOST_DISTINCT), np.uint32)

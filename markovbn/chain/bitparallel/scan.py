"""Passes over the successor table of a synchronous network, which is too large to keep.

The table is made in pieces. In a real model a piece has few distinct successors, so the first pass
keeps those with their counts, and the second has nothing to evaluate. If the whole table has few,
`merging` finds them sooner.
"""

from collections import Counter
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.memory import available_memory
from markovbn._runtime.strategies import threshold
from markovbn._runtime.threads import run_chunks
from markovbn.chain.bitparallel.merging import counted_image
from markovbn.chain.bitparallel.scan_kernels import TABLE_BITS, count_distinct
from markovbn.chain.bitparallel.state_set_kernels import States
from markovbn.network.network import Network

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
        targets = Counter(node for read in net._regulators for node in read)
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

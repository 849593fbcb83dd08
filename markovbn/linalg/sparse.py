"""Sparse matrices as the kernels take them, and as graphs.

Moving a long vector by label, as a step through a deterministic T does.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.types import Floats, Indices
from markovbn.linalg.kernels import add_at, move_to, take_from

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def narrowed(graph: csr_array) -> csr_array:
    """`graph` with 32-bit indices, the only kind that kernels are compiled for."""
    graph.indptr = graph.indptr.astype(np.int32, copy=False)
    graph.indices = graph.indices.astype(np.int32, copy=False)
    return graph


def closed_classes(graph: csr_array) -> Indices:
    """Each vertex's closed strong component, numbered from 0; -1 if it lies in none."""
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(graph, connection="strong")
    sources, targets = (component[ends] for ends in graph.tocoo().coords)
    closed = np.ones(count, bool)
    closed[sources[sources != targets]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1).astype(np.int32)[component]


def period(graph: csr_array) -> int:
    """The greatest common divisor of the lengths of the cycles in the first closed class."""
    from scipy.sparse.csgraph import dijkstra

    depth = dijkstra(graph, indices=(closed_classes(graph) == 0).argmax(), unweighted=True)
    sources, targets = (depth[ends] for ends in graph.tocoo().coords)
    inside = np.isfinite(sources)
    return int(np.gcd.reduce((sources[inside] + 1 - targets[inside]).astype(np.int64)))


# A plain sum of this many terms is accurate enough, and needs no compiling.
PLAIN_TERMS = 1 << 12
_LEAST_PART = 1 << 19
_MOST_PARTS = 8
_CHUNK = 1 << 19


def sum_by(labels: Indices, values: Floats, count: int) -> Floats:
    """The sum of the values of each label below `count`, correct to a rounding error.

    A plain sum would drop millions of tiny terms behind a large one. The split into parts
    depends on the sizes alone, so the result does not depend on the number of threads.
    """
    if len(labels) <= PLAIN_TERMS:
        return np.bincount(labels, values, count).astype(np.float64, copy=False)
    parts = 1
    while parts < _MOST_PARTS and 2 * parts * max(_LEAST_PART, 16 * count) <= len(labels):
        parts *= 2
    step = -(-len(labels) // parts)
    sums = np.zeros((parts, count, 2))
    run_chunks(
        lambda start, stop, _: add_at(labels[start:stop], values[start:stop], sums[start // step]),
        len(labels),
        step,
    )
    whole = sums[0] if parts == 1 else sums.sum(axis=0)
    return whole[:, 0] + whole[:, 1]


def spread_by(labels: Indices, values: Floats, out: Floats, add: bool = False) -> Floats:
    """Write ``values[labels]`` to `out`, or `add` it. This is the transpose of `sum_by`."""
    if len(labels) <= PLAIN_TERMS:
        out[:] = values[labels] + out if add else values[labels]
    else:
        run_chunks(
            lambda start, stop, _: take_from(labels[start:stop], values, out[start:stop], add),
            len(labels),
            _CHUNK,
        )
    return out


class BlockedScatter:
    """A map's arrows, sorted by the block of 2^`bits` entries that they end in.

    Where a map has millions of targets, sums by label miss the cache at every step. A block's
    arrows write within the cache and read in ascending order, and no two blocks share a target, so
    threads need no sums of their own. It takes 8 bytes an arrow, and its sums are plain.
    """

    def __init__(self, targets: Indices, bits: int) -> None:
        blocks = (targets >> bits).astype(np.uint16)
        self._sources = np.argsort(blocks, kind="stable").astype(np.uint32)
        self._targets, self._bits = targets[self._sources], bits
        counts = np.bincount(blocks, minlength=1 + (len(targets) >> bits))
        self._offsets = np.append(0, np.cumsum(counts))

    def add(self, values: Floats, scale: float, out: Floats, start: int) -> bool:
        """Add `scale` × the `values` that reach the block at `start`; say whether any can."""
        part = slice(*self._offsets[start >> self._bits :][:2])
        move_to(self._sources[part], self._targets[part], values, scale, out)
        return bool(part.start < part.stop)

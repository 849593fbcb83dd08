"""The three forms of a matrix that is not stored densely, and the small operations on them.

A *graph* is a `csr_array` whose entry (i, j) is the rate of the edge from i to j. A *map* is an
array of labels: it stands for the matrix with a single 1 in each row, at that row's label. A
`LinearMap` is a pair of functions that multiply by the matrix. SciPy is imported only by the
functions that need it, so small deterministic networks never load it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.linalg.kernels import add_at, move_to, take_from

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A plain sum of this many terms loses about 64 roundings as a rule, and needs no compiling.
PLAIN_TERMS = 1 << 12
# The entries that repay a thread's start, and the most threads that keep sums of their own. Both
# are round numbers.
_CHUNK, _MOST_PARTS = 1 << 19, 8

# A function that multiplies a vector by some matrix.
Product = Callable[[Floats], Floats]


class LinearMap(NamedTuple):
    """A non-negative matrix A, as the maps x ↦ x A and v ↦ A v. Both return new arrays."""

    left: Product
    right: Product


def graph_of_edges(
    sources: Indices, targets: Indices, size: int, rates: Floats | float = 1.0
) -> csr_array:
    """The graph on `size` vertices with these edges. The rates of repeated edges add up."""
    from scipy.sparse import csr_array

    return csr_array((np.full(len(sources), rates), (sources, targets)), (size, size))


def narrowed(graph: csr_array) -> csr_array:
    """`graph` with 32-bit indices, the only kind that kernels are compiled for."""
    graph.indptr = graph.indptr.astype(np.int32, copy=False)
    graph.indices = graph.indices.astype(np.int32, copy=False)
    return graph


def edge_sources(graph: csr_array) -> Indices:
    """The vertex that each stored edge leaves, as `graph.indices` is the one that it enters."""
    return np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))


def without_edges(graph: csr_array, dropped: Mask) -> csr_array:
    """`graph`, changed in place so that it stores neither zeros nor the `dropped` edges."""
    graph.data[dropped] = 0
    graph.eliminate_zeros()
    return narrowed(graph)


def absorbing_at(graph: csr_array, vertices: Mask) -> csr_array:
    """A copy of `graph` without the edges that leave `vertices`."""
    return without_edges(graph.copy(), np.repeat(vertices, np.diff(graph.indptr)))


def closed_classes(graph: csr_array) -> Indices:
    """Each vertex's closed class, numbered from 0; -1 if it lies in none.

    A closed class is a strong component that no edge leaves. The time is linear in the edges.
    """
    from scipy.sparse.csgraph import connected_components

    count, component = connected_components(graph, connection="strong")
    sources, targets = component[edge_sources(graph)], component[graph.indices]
    closed = np.ones(count, bool)
    closed[sources[sources != targets]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1).astype(np.int32)[component]


def period(graph: csr_array) -> int:
    """The greatest common divisor of the lengths of the cycles in the first closed class.

    Give each vertex its depth in a search from one vertex of the class. The period is then the
    greatest common divisor of depth(i) + 1 - depth(j) over the edges from i to j.
    """
    from scipy.sparse.csgraph import dijkstra

    depth = dijkstra(graph, indices=(closed_classes(graph) == 0).argmax(), unweighted=True)
    sources, targets = depth[edge_sources(graph)], depth[graph.indices]
    inside = np.isfinite(sources)
    return int(np.gcd.reduce((sources[inside] + 1 - targets[inside]).astype(np.int64)))


def likeliest_ends(graph: csr_array, sinks: Indices) -> Indices:
    """For each vertex, the one of `sinks` at the end of its most probable path to any of them.

    That is a shortest path if an edge of probability p has the length 1 - ln p. The 1 keeps sure
    edges from having no length. Every vertex must be able to reach a sink.
    """
    from scipy.sparse.csgraph import dijkstra

    backwards = graph.T.tocsr(copy=True)
    backwards.data = 1 - np.log(backwards.data)
    return dijkstra(backwards, indices=sinks, min_only=True, return_predecessors=True)[2]


def sum_by(labels: Indices, values: Floats, count: int) -> Floats:
    """The sum of the values of each label below `count`, correct to a rounding error.

    This is the left product with a map. A plain sum would drop millions of tiny terms behind a
    large one, so long sums carry along what rounding takes from them. The split into parts depends
    on the sizes alone, so the result does not depend on the number of threads.
    """
    if len(labels) <= PLAIN_TERMS:
        return np.bincount(labels, values, count).astype(np.float64, copy=False)
    parts = 1
    while parts < _MOST_PARTS and 2 * parts * max(_CHUNK, 16 * count) <= len(labels):
        parts *= 2
    step = -(-len(labels) // parts)
    sums = np.zeros((parts, count, 2))

    def add_part(start: int, stop: int, _: int) -> None:
        add_at(labels[start:stop], values[start:stop], sums[start // step])

    run_chunks(add_part, len(labels), step)
    whole = sums[0] if parts == 1 else sums.sum(axis=0)
    return whole[:, 0] + whole[:, 1]


def spread_by(labels: Indices, values: Floats, out: Floats, add: bool = False) -> Floats:
    """Write ``values[labels]`` to `out`, or `add` it. This is the right product with a map."""

    def take_part(start: int, stop: int, _: int) -> None:
        take_from(labels[start:stop], values, out[start:stop], add)

    if len(labels) <= PLAIN_TERMS:
        out[:] = values[labels] + out if add else values[labels]
    else:
        run_chunks(take_part, len(labels), _CHUNK)
    return out


class BlockedScatter:
    """A map's arrows, sorted by the block of 2^`bits` entries that they end in.

    Where a map has millions of targets, sums by label miss the cache at every step. A block's
    arrows write within the cache and read in ascending order, and no two blocks share a target, so
    threads need no sums of their own. It takes 8 bytes an arrow, and its sums are plain. At 23
    nodes it made a product with P 1.6 times as fast for random rules, and 2.5 times for a loop.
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

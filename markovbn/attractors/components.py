"""Basins from igraph's strongly connected components, for any chain.

The attractors are the components that no edge leaves. A synchronous chain is first contracted to
the image of T, which holds every attractor. Time and memory are linear in the number of edges.

The results are the same as those of the default methods, which find the components otherwise.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Indices
from markovbn.attractors.absorption.method import basins_from
from markovbn.attractors.absorption.solver import Absorption
from markovbn.attractors.enumeration import Decomposition, basins_from_start, enumerate_basins
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain, MatrixChain
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.chain.start import Start, read_start, start_distribution

# Round figures for the memory check: igraph's own arrays, and the Python lists that it returns.
_BYTES_PER_EDGE, _BYTES_PER_VERTEX = 72, 150
_ADVICE = 'method="auto" needs less.'
# The rows whose edges are Python objects at one time: a round number that affects only the memory.
_ROWS_AT_ONCE = 1 << 14


def igraph_basins(chain: Chain, start: Start = None) -> Basins:
    """The basins of `chain` from `start`, which `start_distribution` reads."""
    if not isinstance(chain, SynchronousChain):
        mass = None if start is None else start_distribution(chain, start)
        found = basins_from(Absorption(chain, igraph_labels), mass)
    elif (given := read_start(chain, start)) is None:
        found = enumerate_basins(chain, _decompose(chain))
    else:
        found = basins_from_start(chain, given, _decompose(chain))
    return dataclasses.replace(found, method="igraph")


def igraph_labels(graph: csr_array) -> tuple[int, Indices]:
    """The number of strong components of `graph`, and each vertex's component."""
    import igraph

    size = graph.shape[0]
    need = _BYTES_PER_EDGE * graph.nnz + _BYTES_PER_VERTEX * size
    require_memory(need, f"an igraph graph of {graph.nnz:,} transitions", _ADVICE)

    # From an iterator, igraph reads the edges without a Python object for each at once.
    def edges(first: int) -> Iterator[tuple[int, int]]:
        piece = graph[first : first + _ROWS_AT_ONCE].tocoo()
        return zip((piece.row + first).tolist(), piece.col.tolist(), strict=True)

    pairs = itertools.chain.from_iterable(map(edges, range(0, size, _ROWS_AT_ONCE)))
    components = igraph.Graph(size, pairs, directed=True).connected_components("strong")
    return len(components), np.array(components.membership, np.int32)


def _decompose(chain: SynchronousChain) -> Decomposition:
    """`enumeration.decompose` by strong components, with T on its image as a chain of its own.

    The cycles are that chain's closed classes, and the depths its expected times to absorption.
    """
    size = chain.image.size
    need = (_BYTES_PER_EDGE + 2 * _BYTES_PER_VERTEX) * size
    require_memory(need, f"an igraph graph of {size:,} reachable states", _ADVICE)
    successor = chain.image_successors()
    on_image = csr_array((np.ones(size), successor, np.arange(size + 1)), shape=(size, size))
    classes = Absorption(MatrixChain(on_image), igraph_labels)
    depth = classes.right((classes.closed < 0).astype(np.float64))[0].astype(np.int32)
    cycles = classes.states.astype(np.uint32)
    return Decomposition(successor, classes.owner, depth, cycles, classes.offsets)

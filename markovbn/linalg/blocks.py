"""Sparse solves that go through a graph one strong component, or *block*, after another.

In topological order of its blocks, a graph's matrix is block triangular. So each block is solved
once, when all that flows into it is known, by the cheapest method that suits it:

- up to 64 states by elimination, inside the compiled sweep;
- a block that the chain leaves soon by `sum_series`;
- any other by `SparseFactor`.

Time and memory are linear in the edges, apart from the solves inside the blocks of over 64 states.
Each method estimates its relative error, and the errors add up along the paths between blocks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.linalg import gth, kernels
from markovbn.linalg.gth import EPS, checked_finite
from markovbn.linalg.multilevel import SparseFactor
from markovbn.linalg.sparse import absorbing_at, edge_sources, without_edges

# Maps a graph to the number of its strong components and a label for each vertex.
Labeller: TypeAlias = Callable[[csr_array], tuple[int, Indices]]

# The blocks between two checks of the deadline, and the memory for factors that later solves reuse.
# Round numbers; results do not depend on them.
_CHUNK, _KEPT_BYTES = 1 << 18, 1 << 29
# The relative error at which a series is cut off: about 50 roundings.
_TOLERANCE = 1e-14
# The most sweeps of a series, and the most without a bound on its tail. Round numbers: beyond them
# another method takes over.
_MOST_SWEEPS, _MOST_UNBOUNDED_SWEEPS = 400, 50
# Rounding errors grow as 4 ε / (1 - ratio), which is 4e-13 here. A slower series is given up.
_SLOWEST_RATIO = 0.998
# Flows above this are still 18 orders of magnitude from underflow, so none can have been lost.
_LEAST_SAFE_FLOW = 1e-290


class Blocks(NamedTuple):
    """Strong components, numbered so that no edge leads to a lower one.

    Block k is ``order[starts[k]:starts[k + 1]]``, in an order that most of its edges follow. Each
    vertex has its `block` and its `position` in it. A block is `closed` if no edge leaves it.
    """

    order: Indices
    starts: Indices
    block: Indices
    position: Indices
    closed: Mask


def strong_labels(graph: csr_array) -> tuple[int, Indices]:
    """The strong components by scipy, which needs no copy of the edges."""
    return connected_components(graph, connection="strong")


class BlockSolver:
    """Solves with A = (1 + leak) I - T, where T is a stochastic graph with 32-bit indices.

    Only the first `states` vertices leak. Without a leak, closed blocks are a boundary: a left
    solve gives the mass that arrives there, and a right solve takes their values as given.
    Solves return the solution and an estimate of the largest relative error of a component.

    Attributes
    ----------
    graph : csr_array
    blocks : Blocks
    arrays, layout : tuple
        The same two, as kernels take them.
    """

    def __init__(
        self, graph: csr_array, states: int | None = None, labeller: Labeller = strong_labels
    ) -> None:
        self.graph, self._states = graph, states
        self.arrays = graph.indptr, graph.indices, graph.data
        count, labels = labeller(graph)
        order, block, position = (np.empty(graph.shape[0], np.int32) for _ in range(3))
        self.layout = order, np.empty(count + 1, np.int32), block, position, np.empty(count, bool)
        kernels.arrange.for_steps(4 * graph.nnz)(self.arrays, labels, self.layout)
        self.blocks = Blocks(*self.layout)
        self._factors: dict[tuple[int, float], SparseFactor] = {}
        self._kept_bytes = 0
        self._row_rounding = EPS / 4 * int(np.diff(graph.indptr).max())
        small = np.minimum(np.diff(self.blocks.starts), kernels.SMALL).astype(np.int64)
        self._steps = 4 * graph.nnz + int((small**3).sum())

    def solve(
        self, rhs: Floats, left: bool, leak: float = 0.0, boundary: Mask | None = None
    ) -> tuple[Floats, float]:
        """x A = `rhs` if `left`, else A x = `rhs`. Missing entries of `rhs` are 0.

        The compiled sweep solves the small blocks, and hands back each large one as it meets it.
        `boundary` marks the blocks to treat as the boundary, the closed ones among them.
        If `rhs` has both signs, the error is relative to the solution for its absolute values.
        """
        if rhs.min(initial=0) < 0:
            above, error = self.solve(np.maximum(rhs, 0), left, leak, boundary)
            below, other_error = self.solve(np.maximum(-rhs, 0), left, leak, boundary)
            return above - below, max(error, other_error)
        if boundary is None:
            boundary = self.blocks.closed & (leak == 0)
        layout, count = (*self.layout[:4], boundary), len(boundary)
        x, lost, leaks = (np.zeros(self.graph.shape[0]) for _ in range(3))
        x[: len(rhs)] = rhs
        if leak:
            leaks[: self._states] = leak
        errors = np.zeros(count)
        sweep, work, step = kernels.sweep.for_steps(self._steps), (x, lost, errors), 0
        with checkpoints("solving", count) as advance, np.errstate(all="ignore"):
            while step < count:
                stop = min(step + _CHUNK, count)
                done = sweep(self.arrays, layout, leaks, left, work, step, stop)
                if done < stop:
                    k = done if left else count - 1 - done
                    errors[k] += self._solve_large(k, x, left, leak, leaks)
                    if left:
                        kernels.run_exchange(self.arrays, layout, k, left, work)
                    done += 1
                advance(done - step)
                step = done
            x += lost
        return checked_finite(x), float(errors.max()) + self._row_rounding

    def _solve_large(self, k: int, x: Floats, left: bool, leak: float, leaks: Floats) -> float:
        """Solve block k in `x`, and return the error. A block that needed factors keeps them."""
        members = self.blocks.order[self.blocks.starts[k] : self.blocks.starts[k + 1]]
        # The solution is then at least about 1 somewhere, which leaves the most range below it.
        scale = checked_finite(x[members]).max() / (1 + leak)
        rhs = x[members] / scale
        factor, found = self._factors.get((k, leak)), None
        if factor is None:
            exits = leaks[members]
            rates = self._extract(k, members, exits)
            found = sum_series(rates, exits, rhs, left)
        if found is None:
            if factor is None:
                factor = SparseFactor(rates, exits)
                if self._kept_bytes + factor.nbytes <= _KEPT_BYTES:
                    self._kept_bytes += factor.nbytes
                    self._factors[k, leak] = factor
            found = factor.solve(rhs, left)
        x[members] = found[0] * scale
        return found[1]

    def _extract(self, k: int, members: Indices, exits: Floats) -> csr_array:
        """The rates inside block k. Those that leave it are added to `exits`."""
        size, indptr = len(members), self.graph.indptr
        edges = int((indptr[members + 1] - indptr[members]).sum())
        inner = np.empty(size + 1, np.int32), np.empty(edges, np.int32), np.empty(edges)
        count = kernels.extract.for_steps(edges)(self.arrays, self.layout, k, inner, exits)
        return csr_array((inner[2][:count], inner[1][:count], inner[0]), shape=(size, size))


def sum_series(
    rates: csr_array, exits: Floats, rhs: Floats, left: bool
) -> tuple[Floats, float] | None:
    """Gauss-Seidel as a series: the solution and a bound on its relative error; None if too slow.

    From x = 0, each sweep adds a term d ← G d with G ≥ 0. After k sweeps the tail is bounded in
    every component in two ways. If d ≤ δ x, it is at most k δ x. And if a sweep multiplied each
    component of d by between a and b < 1, so will every later one, and the tail lies between
    d a / (1 - a) and d b / (1 - b). The middle of that range is then added. A sweep is one pass
    over the edges.
    """
    totals = rates.sum(axis=1) + exits
    rows = rates.T.tocsr() if left else rates
    arrays = rows.indptr.view(np.uint32), rows.indices.view(np.uint32), rows.data
    summing = EPS / 4 * int(np.diff(rows.indptr).max())
    source, term, x = rhs.copy(), np.zeros(len(rhs)), np.zeros(len(rhs))
    for sweeps in range(1, _MOST_SWEEPS + 1):
        least, most, share = kernels.next_term(arrays, totals, left, (source, term, x))
        if sweeps * share <= _TOLERANCE:
            return x, sweeps * (share + EPS) + summing
        if most <= _SLOWEST_RATIO:
            low, high = least / (1 - least), most / (1 - most)
            bound = (high - low) / 2 * share / (1 + low * share)
            rounding = 4 * EPS / (1 - most)
            if bound <= max(_TOLERANCE, rounding):
                return x + (low + high) / 2 * term, bound + rounding + sweeps * EPS + summing
        elif sweeps >= _MOST_UNBOUNDED_SWEEPS or _SLOWEST_RATIO < least < np.inf:
            break
    return None


def class_masses(
    rates: csr_array, offsets: Indices, negligible: float = gth.UNSEEN_MASS
) -> tuple[Floats, float]:
    """The stationary vectors of closed classes, each with largest entry 1, and their error.

    Class i is the vertices ``offsets[i]:offsets[i + 1]`` of `rates`, which is overwritten. This is
    `gth_stationary` for a sparse graph: a vertex's mass is the time spent in it between two visits
    to its class's anchor. Classes never meet, so one solve serves them all. For `negligible`, see
    `rule_out_hidden_mass`.
    """
    rates = without_edges(rates, rates.indices == edge_sources(rates))
    starts, lengths = offsets[:-1], np.diff(offsets)

    def relative_to(anchors: Indices) -> tuple[Floats, float]:
        is_anchor = np.bincount(anchors, minlength=offsets[-1]) > 0
        solver = BlockSolver(absorbing_at(rates, is_anchor))
        masses, error = solver.solve(is_anchor @ rates, True)
        masses[anchors] = 1
        if masses.min() / masses.max() * rates.data.min(initial=1) < _LEAST_SAFE_FLOW:
            stays = solver.solve((~is_anchor).astype(float), True)[0]
            gth.rule_out_hidden_mass(masses / masses.max(), stays, negligible=negligible)
        return masses / np.repeat(np.maximum.reduceat(masses, starts), lengths), 2 * error

    try:
        return relative_to(starts)
    except gth.OutOfRangeError:
        # An anchor is so light that masses or times overflow: take the heaviest vertices instead.
        probe, _ = BlockSolver(rates).solve(np.ones(offsets[-1]), True, gth.PROBING_LEAK)
        return relative_to(np.lexsort((-probe, np.repeat(starts, lengths)))[starts])

"""A graph in block triangular form, and solves that go through it block by block.

Time and memory are linear in the edges, apart from the solves inside blocks of more than 64 states.

Blocks that the chain leaves soon: Gauss-Seidel as a series with a bounded tail.

From x = 0, each sweep adds a term d ← G d with G ≥ 0. After k sweeps the tail is bounded in every
component in two ways. If d ≤ δ x, it is at most k δ x. And if a sweep multiplied each component
of d by between a and b < 1, it lies between d a / (1 - a) and d b / (1 - b).
A sweep is one pass over the edges, and there are at most 400.

Blocks that the chain leaves rarely: sparse GTH elimination, then a solver for what remains.

Each round removes states that are not adjacent to each other and cause little fill, and routes
their flows past them. Paths, trees and bands vanish that way. What remains is the censored
chain (Meyer 1989), which is eliminated densely if it is small, and otherwise solved by aggregation.
A round takes time linear in the edges, and their number may at most double.

The stationary distributions of closed classes, all in one solve.

Each is the expected time in every state between two visits to one of them, so it costs one solve
of `BlockSolver`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.limits import available_memory, require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import ConvergenceError
from markovbn.linalg.aggregation import solve_left
from markovbn.linalg.gth import (
    EPS,
    PROBING_LEAK,
    UNSEEN_MASS,
    DenseFactor,
    OutOfRangeError,
    in_range,
    rule_out_hidden_mass,
)
from markovbn.linalg.kernels import (
    SMALL,
    Graph,
    Layout,
    arrange,
    choose_independent,
    extract,
    next_term,
    sweep,
)
from markovbn.linalg.sparse import narrowed

# Maps a graph to the number of its strong components and a label for each vertex.
Labeller: TypeAlias = Callable[[csr_array], tuple[int, Indices]]

_CHUNK = 1 << 18
_KEPT_BYTES = 1 << 29


class Blocks(NamedTuple):
    """Strong components, numbered so that no edge leads to a lower one.

    Block k is ``order[starts[k]:starts[k + 1]]``. Each vertex has its `block` and its `position`
    in it. A block is `closed` if no edge leaves it.
    """

    order: Indices
    starts: Indices
    block: Indices
    position: Indices
    closed: Mask


def strong_labels(graph: csr_array) -> tuple[int, Indices]:
    """The strong components by scipy, which needs no copy of the edges."""
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph, connection="strong")


class BlockSolver:
    """Solves with A = (1 + leak) I - T, where T is a stochastic graph with 32-bit indices.

    Only the first `states` vertices leak. Without a leak, closed blocks are a boundary: a left
    solve gives the mass that arrives there, and a right solve takes their values as given.
    Solves return the solution and an estimate of the largest relative error of a component.
    """

    def __init__(
        self, graph: csr_array, states: int | None = None, labeller: Labeller = strong_labels
    ) -> None:
        size = graph.shape[0]
        self.graph = graph
        self.arrays: Graph = graph.indptr, graph.indices, graph.data
        self._states = size if states is None else states
        count, labels = labeller(graph)
        order, block, position = (np.empty(size, np.int32) for _ in range(3))
        starts, closed = np.empty(count + 1, np.int32), np.empty(count, bool)
        self.layout: Layout = order, starts, block, position, closed
        arrange.for_steps(4 * graph.nnz)(self.arrays, labels, self.layout)
        self.blocks = Blocks(*self.layout)
        self._factors: dict[tuple[int, float], SparseFactor] = {}
        self._kept_bytes = 0
        self._row_rounding = EPS / 4 * int(np.diff(graph.indptr).max())
        small = np.minimum(np.diff(starts), SMALL).astype(np.int64)
        self._steps = 4 * graph.nnz + int((small**3).sum())

    def solve(
        self, rhs: Floats, left: bool, leak: float = 0.0, boundary: Mask | None = None
    ) -> tuple[Floats, float]:
        """x A = `rhs` if `left`, else A x = `rhs`. Missing entries of `rhs` are 0.

        `boundary` marks the blocks to treat as the boundary, the closed ones among them.
        If `rhs` has both signs, the error is relative to the solution for its absolute values.
        """
        x = np.zeros(self.graph.shape[0])
        x[: len(rhs)] = rhs
        if boundary is None:
            boundary = self.blocks.closed & (leak == 0)
        if x.min() >= 0:
            return self._sweep(x, left, leak, boundary)
        above, error = self._sweep(np.maximum(x, 0), left, leak, boundary)
        below, other_error = self._sweep(np.maximum(-x, 0), left, leak, boundary)
        return above - below, max(error, other_error)

    def _sweep(self, x: Floats, left: bool, leak: float, boundary: Mask) -> tuple[Floats, float]:
        count = len(self.blocks.closed)
        lost, errors = np.zeros(len(x)), np.zeros(count)
        run = sweep.for_steps(self._steps)
        layout = (*self.layout[:4], boundary)
        fixed = self.arrays, layout, float(leak), self._states, left, x, lost, errors
        step, solved = 0, False
        with checkpoints("solving", count) as advance, np.errstate(all="ignore"):
            while step < count:
                stop = min(step + _CHUNK, count)
                reached = run(*fixed, step, stop, solved)
                advance(reached - step)
                step, solved = reached, reached < stop
                if solved:
                    k = step if left else count - 1 - step
                    errors[k] += self._solve_large(k, x, left, leak)
            x += lost
        return in_range(x), float(errors.max()) + self._row_rounding

    def _solve_large(self, k: int, x: Floats, left: bool, leak: float) -> float:
        members = self.blocks.order[self.blocks.starts[k] : self.blocks.starts[k + 1]]
        scale = in_range(x[members]).max()
        rhs = x[members] / scale
        factor, found = self._factors.get((k, leak)), None
        if factor is None:
            rates, exits = self._block(k, members, leak)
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

    def _block(self, k: int, members: Indices, leak: float) -> tuple[csr_array, Floats]:
        size, indptr = len(members), self.graph.indptr
        room = int((indptr[members + 1] - indptr[members]).sum())
        inner = np.empty(size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
        exits = leak * (members < self._states).astype(np.float64)
        count = extract.for_steps(room)(self.arrays, self.layout, k, inner, exits)
        return csr_array((inner[2][:count], inner[1][:count], inner[0]), shape=(size, size)), exits


_TOLERANCE = 1e-14
_MAX_SWEEPS = 400
_PATIENCE = 50
# Rounding errors grow as 1 / (1 - ratio), so a series that shrinks more slowly is given up.
_SLOWEST = 0.998


def sum_series(
    rates: csr_array, exits: Floats, rhs: Floats, left: bool
) -> tuple[Floats, float] | None:
    """The solution and a bound on its relative error, or None if the series is too slow."""
    totals = rates.sum(axis=1) + exits
    rows = rates.T.tocsr() if left else rates
    arrays = rows.indptr.view(np.uint32), rows.indices.view(np.uint32), rows.data
    summing = EPS / 4 * int(np.diff(rows.indptr).max())
    source, term, x = rhs.copy(), np.zeros(len(rhs)), np.zeros(len(rhs))
    for sweeps in range(1, _MAX_SWEEPS + 1):
        least, most, share = next_term(*arrays, totals, source, left, term, x)
        if sweeps * share <= _TOLERANCE:
            return x, sweeps * (share + EPS) + summing
        if most <= _SLOWEST:
            low, high = least / (1 - least), most / (1 - most)
            bound = (high - low) / 2 * share / (1 + low * share)
            rounding = 4 * EPS / (1 - most)
            if bound <= max(_TOLERANCE, rounding):
                return x + (low + high) / 2 * term, bound + rounding + sweeps * EPS + summing
        elif sweeps >= _PATIENCE or _SLOWEST < least < np.inf:
            break
    return None


# Up to this size the rest is eliminated densely at once, and up to the next if aggregation fails.
DENSE = 1200
DENSE_AT_NEED = 12_000
_SMALL_ENOUGH = 200
_BYTES_PER_EDGE = 100


class _Round(NamedTuple):
    """The states removed, their total rates, and the rates into and the jumps out of them."""

    removed: Mask
    totals: Floats
    into: csr_array
    onward: csr_array


class SparseFactor:
    """A factorisation for one strongly connected block; `rates` has no diagonal."""

    def __init__(self, rates: csr_array, exits: Floats) -> None:
        size = len(exits)
        task = f"solving a slowly mixing class of {size:,} states"
        require_memory(_BYTES_PER_EDGE * rates.nnz + 500 * size, task, "Fix some nodes.")
        self._rounds: list[_Round] = []
        self._rates, self._exits = rates, exits
        while len(self._exits) > _SMALL_ENOUGH and self._eliminate(2 * rates.nnz):
            pass
        dense = len(self._exits) <= threshold(DENSE, "aggregation", 100)
        self._dense = DenseFactor(self._rates.toarray(), self._exits) if dense else None
        self._occupation: tuple[Floats, float] | None = None
        edges = self._rates.nnz + sum(step.into.nnz + step.onward.nnz for step in self._rounds)
        self.nbytes = 12 * edges + 32 * size + (self._dense.nbytes if self._dense else 0)

    def solve(self, rhs: Floats, left: bool) -> tuple[Floats, float]:
        """x A = `rhs` if `left`, else A x = `rhs`, and the relative error; `rhs` ≥ 0."""
        size, held = len(rhs), []
        for removed, totals, into, onward in self._rounds:
            held.append(rhs[removed])
            rhs = rhs[~removed] + (held[-1] @ onward if left else into @ (held[-1] / totals))
        x, error = self._solve_censored(in_range(rhs), left)
        for removed, totals, into, onward in reversed(self._rounds):
            own, whole = held.pop(), np.empty(len(removed))
            whole[~removed] = x
            whole[removed] = (own + x @ into) / totals if left else own / totals + onward @ x
            x = whole
        # Along a path, rounding errors can all fall the same way, and each round doubles its steps.
        return in_range(x), error + EPS * min(size, DENSE << len(self._rounds))

    def _eliminate(self, max_edges: int) -> bool:
        """Do one round, unless it would gain too little or fill in too much."""
        rates, size = self._rates, len(self._exits)
        outward = np.diff(rates.indptr).astype(np.int64)
        inward = np.bincount(rates.indices, minlength=size)
        fill = inward * outward - inward - outward
        cheap = np.flatnonzero(fill <= max(np.median(fill), 0))
        removed = np.zeros(size, bool)
        choose = choose_independent.for_steps(2 * rates.nnz)
        choose(rates.indptr, rates.indices, cheap[np.argsort(fill[cheap], kind="stable")], removed)
        # Where states share neighbours, most of the fill lands on edges that exist.
        too_full = fill[removed].sum() > 2 * max_edges or rates.nnz > max_edges
        if too_full or removed.sum() < size / (8 if size <= DENSE else 50):
            return False
        leaving, staying = rates[removed], rates[~removed]
        totals = leaving.sum(axis=1) + self._exits[removed]
        if not (totals > 1e-300).all():
            raise OutOfRangeError
        into, onward = staying[:, removed], leaving[:, ~removed]
        onward.data /= np.repeat(totals, np.diff(onward.indptr))
        self._rates = without_diagonal(staying[:, ~removed] + into @ onward)
        self._exits = self._exits[~removed] + into @ (self._exits[removed] / totals)
        self._rounds.append(_Round(removed, totals, into, onward))
        return True

    def _solve_censored(self, rhs: Floats, left: bool) -> tuple[Floats, float]:
        if self._dense is None:
            try:
                return solve_left(self._rates, self._exits, rhs) if left else self._reversed(rhs)
            except ConvergenceError:
                most = threshold(DENSE_AT_NEED, "aggregation", 0)
                if len(rhs) > most or 24 * len(rhs) ** 2 > available_memory():
                    raise
                self._dense = DenseFactor(self._rates.toarray(), self._exits)
        return self._dense.left(rhs) if left else self._dense.right(rhs), 0.0

    def _reversed(self, rhs: Floats) -> tuple[Floats, float]:
        """A right solve, as a left solve of the chain run backwards in time."""
        sources = np.ones(len(rhs))
        if self._occupation is None:
            self._occupation = solve_left(self._rates, self._exits, sources)
        occupation, error = self._occupation
        flows = self._rates.T.tocsr()
        flows.data *= occupation[flows.indices]
        x, other_error = solve_left(flows, sources, occupation * rhs)
        return x, 2 * error + other_error


def without_diagonal(matrix: csr_array) -> csr_array:
    """`matrix`, changed in place so that it stores neither its diagonal nor zeros."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    matrix.data[matrix.indices == rows] = 0
    matrix.eliminate_zeros()
    return narrowed(matrix)


_LEAST_SAFE_FLOW = 1e-290


def class_masses(
    rates: csr_array, offsets: Indices, negligible: float = UNSEEN_MASS
) -> tuple[Floats, float]:
    """Stationary vectors with largest entry 1, and their largest relative error.

    Class i is the vertices ``offsets[i]:offsets[i + 1]`` of `rates`, which is overwritten. A
    vertex's mass is the time spent in it between two visits to the class's *anchor*. For
    `negligible`, see `rule_out_hidden_mass`.
    """
    rates = without_diagonal(rates)
    starts, lengths = offsets[:-1], np.diff(offsets)
    try:
        masses, error = _between_visits(rates, starts, negligible)
    except OutOfRangeError:
        # An anchor is so light that masses or times overflow: take the heaviest vertices instead.
        probe, _ = BlockSolver(rates).solve(np.ones(offsets[-1]), True, PROBING_LEAK)
        by_mass = np.lexsort((-probe, np.repeat(starts, lengths)))
        masses, error = _between_visits(rates, by_mass[starts], negligible)
    return masses / np.repeat(np.maximum.reduceat(masses, starts), lengths), 2 * error


def _between_visits(rates: csr_array, anchors: Indices, negligible: float) -> tuple[Floats, float]:
    is_anchor = np.zeros(rates.shape[0], bool)
    is_anchor[anchors] = True
    absorbing = rates.copy()
    absorbing.data[np.repeat(is_anchor, np.diff(rates.indptr))] = 0
    absorbing.eliminate_zeros()
    solver = BlockSolver(narrowed(absorbing))
    masses, error = solver.solve(is_anchor @ rates, True)
    masses[anchors] = 1
    if masses.min() / masses.max() * rates.data.min(initial=1) < _LEAST_SAFE_FLOW:
        stays = solver.solve(1.0 - is_anchor, True)[0]
        rule_out_hidden_mass(masses / masses.max(), stays, negligible=negligible)
    return masses, error

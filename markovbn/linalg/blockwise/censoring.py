"""Blocks that the chain leaves rarely: sparse GTH elimination, then a solver for what remains.

Each round removes states that are not adjacent to each other and cause little fill, and routes
their flows past them. Paths, trees and bands vanish that way. What remains is the censored
chain (Meyer 1989), which is eliminated densely if it is small, and otherwise solved by aggregation.
A round takes time linear in the edges, and their number may at most double.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.memory import available_memory, require_memory
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Mask
from markovbn.errors import ConvergenceError
from markovbn.linalg.blockwise.aggregation import solve_left
from markovbn.linalg.blockwise.censoring_kernels import choose_independent
from markovbn.linalg.gth import EPS, DenseFactor, OutOfRangeError, in_range
from markovbn.linalg.sparse import narrowed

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

"""T as a sparse graph, for a stochastic chain: asynchronous, probabilistic or given."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import dijkstra

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.absorption.method import basins_from
from markovbn.attractors.absorption.solver import Absorption
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain, graph_of
from markovbn.chain.explicit import MatrixChain
from markovbn.linalg.gth import EPS
from markovbn.linalg.kernels import add_product
from markovbn.longrun.operators.transition import LinearMap, TransitionOperator, require, without

_BYTES_PER_STATE = 300
_BYTES_PER_EDGE = 30
# A plain sum of this many terms is accurate enough.
_PLAIN_TERMS = 256
_NANOSECONDS = 2000
# Below this α the plain series is short, and 1 - leak would have lost digits of α.
_LEAST_ALPHA = 0.2


class StochasticTransition(TransitionOperator):
    """All states count as the image, and `Absorption` does the solves."""

    def __init__(self, chain: Chain) -> None:
        task = "the stationary distribution"
        require(chain, _BYTES_PER_STATE * chain.size, task, _NANOSECONDS * chain.size)
        self.chain = chain

    @cached_property
    def _absorption(self) -> Absorption:
        return Absorption(self.chain)

    @cached_property
    def states(self) -> Indices:
        return np.arange(self.chain.size)

    @property
    def recurrent(self) -> Indices:
        return self._absorption.states

    @property
    def offsets(self) -> Indices:
        return self._absorption.offsets

    @cached_property
    def basins(self) -> Basins:
        return basins_from(self._absorption)

    @cached_property
    def shares(self) -> Floats:
        return self._noted(self._absorption.distribution, self._absorption.distribution_error)

    @cached_property
    def _matrix(self) -> csr_array:
        return self.chain.matrix()

    @cached_property
    def _most_terms(self) -> int:
        return int(np.bincount(graph_of(self.chain).indices).max())

    @cached_property
    def _labels(self) -> Indices:
        """Each state's attractor at the end of its most probable path."""
        if (self._absorption.owner >= 0).all():
            return self._absorption.owner
        backwards = graph_of(self.chain).T.tocsr(copy=True)
        backwards.data = 1 - np.log(backwards.data)
        ends = dijkstra(backwards, indices=self.recurrent, min_only=True, return_predecessors=True)[
            2
        ]
        return self._absorption.closed[ends[: self.chain.size]]

    @property
    def nbytes(self) -> float:
        return _BYTES_PER_STATE * self.chain.size + _BYTES_PER_EDGE * graph_of(self.chain).nnz

    def gather(self, mass: Floats) -> Floats:
        if mass.ndim > 1:
            return mass @ self._matrix
        if self._most_terms <= _PLAIN_TERMS:
            return self.chain.push(mass)
        graph = graph_of(self.chain)
        sums = np.zeros((graph.shape[0], 2))
        add_product(graph.indptr, graph.indices, graph.data, mass, sums)
        return sums[: len(mass), 0] + sums[: len(mass), 1]

    def spread(self, values: Floats) -> Floats:
        return self.chain.pull(values)

    def split(self, mass: Floats) -> Floats:
        parts, error = self._absorption.split(mass)
        return self._noted(parts, error and error / np.abs(mass).sum())

    def expect(self, values: Floats) -> Floats:
        closed = self._absorption.closed
        return self._noted(*self._absorption.right(np.where(closed >= 0, values[closed], 0.0)))

    def label(self, states: Indices | None = None) -> Indices:
        return self._labels if states is None else self._labels[states]

    def resolvent(self, alpha: float, leak: float, stop: Mask | None) -> LinearMap:
        if alpha < _LEAST_ALPHA:
            return LinearMap(
                lambda mass: _series(lambda x: alpha * self.gather(without(x, stop)), mass),
                lambda values: _series(lambda v: alpha * without(self.spread(v), stop), values),
            )
        absorption, scale = self._absorption, np.ones(1)
        if stop is not None:
            # A state that stops is solved as one that stays, for 1 / leak steps in place of one.
            staying = csr_array(diags_array(1.0 - stop) @ self._matrix + diags_array(1.0 * stop))
            absorption, scale = Absorption(MatrixChain(staying)), np.where(stop, leak, 1.0)
        return LinearMap(
            lambda mass: self._noted(*absorption.left(mass, leak)) * scale,
            lambda values: self._noted(*absorption.right(values * scale, leak)),
        )

    def moves(self, bits: int) -> tuple[Indices, Indices]:
        sources, targets = (index.astype(np.int64) & bits for index in self._matrix.tocoo().coords)
        return sources, targets

    def _noted(self, result: Floats, error: float) -> Floats:
        self.error = max(self.error, error)
        return result


def _series(step: Callable[[Floats], Floats], first: Floats) -> Floats:
    """`first` plus its images under a contraction, until no entry changes."""
    total, term = first.copy(), first
    while (np.abs(term) > 0.1 * EPS * np.abs(total) + 1e-300).any():
        term = step(term)
        total += term
    return total

"""Splittings of a stochastic chain whose products take one pass over its graph.

An exact solve with I - α T takes hundreds of passes inside a large strong component. Here less of
T is solved for, and the rest counts as a jump, like a flip. The iteration then settles the
components and the noise together. It fails, and says so, if a component mixes too slowly.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import diags_array, tril, triu

from markovbn._runtime.types import Floats
from markovbn.chain.base import graph_of
from markovbn.linalg.blocks import BlockSolver
from markovbn.linalg.kernels import add_product
from markovbn.linalg.sparse import narrowed
from markovbn.longrun.kernels import pull_back, push_forward
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.longrun.solvers.aggregation import FEW_BASINS

_BYTES_PER_EDGE = 60
# With flips in fewer of the steps than this, leaving an attractor is a slow mode.
_RARE = 0.1
_MOST_SEPARATE_BASINS = 64


class Splitting(ABC):
    """A jump chain G of `noisy`, which does not stop.

    Attributes
    ----------
    rate : float or ndarray of shape (size,)
        The probability that a step from each state is a jump. G's stationary distribution is that
        of `noisy`, weighted by it.
    separate_basins : int
        Up to this many basins, each needs a group of its own.
    """

    rate: Floats | float = 1.0
    separate_basins = FEW_BASINS

    def __init__(self, noisy: NoisyChain) -> None:
        self._noisy = noisy

    @abstractmethod
    def jump(self, mass: Floats) -> Floats:
        """``mass @ G``."""

    @abstractmethod
    def jump_back(self, values: Floats) -> Floats:
        """``G @ values``."""


def splitting_of(noisy: NoisyChain) -> Splitting | None:
    """The splitting that suits `noisy`; None if the exact solve with I - α T does."""
    if noisy.stop is not None:
        return None
    if graph_of(noisy.transition.chain).shape[0] == noisy.size:
        return GaussSeidel(noisy)
    # With junctions, a state has so many successors that no order puts them all ahead of it.
    separate = noisy.transition.n_attractors <= _MOST_SEPARATE_BASINS
    return PowerSteps(noisy) if separate or noisy.rate >= _RARE else None


class PowerSteps(Splitting):
    """Every step is a jump: G = M."""

    separate_basins = _MOST_SEPARATE_BASINS

    def jump(self, mass: Floats) -> Floats:
        self._noisy.products += 1
        return self._noisy.step(mass)

    def jump_back(self, values: Floats) -> Floats:
        noisy = self._noisy
        noisy.products += 1
        updated = noisy.noise.with_idle(noisy.transition.spread(values), values)
        return noisy.alpha * updated + noisy.flips.right(values)


class GaussSeidel(Splitting):
    """The states are put in an order that most transitions follow, and the others are jumps."""

    def __init__(self, noisy: NoisyChain) -> None:
        super().__init__(noisy)
        transition, self._moving = noisy.transition, noisy.alpha * noisy.noise.active
        graph = graph_of(transition.chain)
        transition.require(_BYTES_PER_EDGE * graph.nnz, "ordering the transitions")
        order, starts, block, _, closed = BlockSolver(graph).blocks
        self._order, self._place = order, np.argsort(order)
        graph = graph[order]
        graph.indices, graph.has_sorted_indices = self._place[graph.indices].astype(np.int32), False
        # Attractors that share a group would each be a slow mode, so they are solved exactly.
        shared = transition.n_attractors > FEW_BASINS and noisy.rate < _RARE
        self._exact = (shared & closed & (np.diff(starts) > 1))[block[order]]
        inner = narrowed(graph[self._exact][:, self._exact])
        self._inner = BlockSolver(inner) if inner.nnz else None
        moves = diags_array(self._moving * ~self._exact) @ graph
        self._backward = narrowed(tril(moves, -1, "csr"))
        forward = narrowed(triu(moves, 1, "csr"))
        self._rate = noisy.rate + self._backward.sum(axis=1)
        pivots = np.where(self._exact, 1.0, self._rate + forward.sum(axis=1))
        self._triangle = forward.indptr, forward.indices, forward.data, pivots
        self.rate = self._rate[self._place]

    def jump(self, mass: Floats) -> Floats:
        self._noisy.products += 1
        mass, backward, sums = mass / self.rate, self._backward, np.zeros((len(mass), 2))
        sums[:, 0] = self._noisy.flips.left(mass)[self._order]
        add_product(backward.indptr, backward.indices, backward.data, mass[self._order], sums)
        arrivals = push_forward(*self._triangle, sums)
        self._settle(arrivals, left=True)
        return arrivals[self._place] * self.rate

    def jump_back(self, values: Floats) -> Floats:
        self._noisy.products += 1
        values = values[self._order] * self._rate
        self._settle(values, left=False)
        pull_back(*self._triangle, values)
        flipped = self._noisy.flips.right(values[self._place])
        return (flipped + (self._backward @ values)[self._place]) / self.rate

    def _settle(self, vector: Floats, left: bool) -> None:
        """Solve with I - α T on the attractors that are solved exactly, in place."""
        if self._inner is not None:
            noisy = self._noisy
            solved, error = self._inner.solve(vector[self._exact], left, noisy.rate / self._moving)
            vector[self._exact] = solved / self._moving
            noisy.transition.error = max(noisy.transition.error, error)

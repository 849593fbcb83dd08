"""The noise-free matrix T, in the form that the long-run analyses need. All noise levels share it.

The states that an update can lead to are T's *image*. In a published synchronous model they are
often a small share of all states, so vectors live on the image wherever they can. Vectors over
all 2^n states are called *full*. A deterministic T is stored as a map, and any other as a graph.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from markovbn._runtime.limits import require_memory, require_time
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.enumeration import decompose, enumerate_basins
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain, graph_of
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.linalg import sparse
from markovbn.linalg.kernels import add_product
from markovbn.linalg.sparse import LinearMap, sum_by
from markovbn.longrun import kernels
from markovbn.longrun.operators.diagram import TransitionDiagram, build_diagram, distinct

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ADVICE = 'Fix some nodes, or estimate ν with stationary(..., method="sample").'
# The least bytes, and nanoseconds on a fast machine, for each of all states. A map holds the
# successors, their ranks and the sets of the image. The other three are round guesses from below.
_MAP_COST, _GRAPH_COST = (10, 5), (300, 2000)
# The nanoseconds in the quicker of the published models in docs/benchmarks.md. Slower ones show
# their pace in their first products.
_USUAL_NANOSECONDS = 125, 8000
# The states whose transitions are sorted at once. A round number; results do not depend on it.
_CHUNK = 1 << 20
# A plain sum of this many terms loses about 16 roundings as a rule, which is accurate enough.
_PLAIN_TERMS = 256


def transition_operator(chain: Chain) -> TransitionOperator:
    """The operator that suits `chain`. Making it finds the image and the attractors."""
    refuse_if_too_large(chain)
    return DeterministicTransition(chain) if _is_map(chain) else StochasticTransition(chain)


def _is_map(chain: Chain) -> TypeGuard[SynchronousChain]:
    """Whether each state has one successor."""
    return chain.scheme is not None and chain.scheme.deterministic


def refuse_if_too_large(chain: Chain) -> None:
    """Raise at once if the operator alone cannot fit in memory or in the time left."""
    n_bytes, nanoseconds = _MAP_COST if _is_map(chain) else _GRAPH_COST
    least, usual = nanoseconds * chain.size, _USUAL_NANOSECONDS[not _is_map(chain)] * chain.size
    _require(chain, n_bytes * chain.size, "the stationary distribution", least, usual)


def _require(chain: Chain, n_bytes: float, task: str, least: float, usual: float = 0.0) -> None:
    """The `least` and the `usual` time are in nanoseconds."""
    task = f"{task} of a {'network' if chain.nodes else 'matrix'} with {chain.extent}"
    require_memory(n_bytes, task, ADVICE)
    require_time(least / 1e9, max(least, usual) / 1e9, task)


class TransitionOperator(ABC):
    """A chain's attractors, and products and solves with T on its image.

    Attributes
    ----------
    chain : Chain
    states : ndarray
        The image, ascending.
    recurrent, offsets : ndarray
        Attractor i has the positions ``recurrent[offsets[i]:offsets[i + 1]]`` in the image.
    error : float
        The largest relative error that a solve with T has reported so far.
    """

    chain: Chain
    states: Indices
    recurrent: Indices
    offsets: Indices
    error = 0.0

    @cached_property
    @abstractmethod
    def shares(self) -> Floats:
        """The stationary distribution within each attractor, for each of `recurrent`."""

    @cached_property
    @abstractmethod
    def basins(self) -> Basins:
        """The attractors and their weights."""

    @property
    @abstractmethod
    def nbytes(self) -> float:
        """About the memory that its tables hold, and that a product takes while it runs."""

    @abstractmethod
    def gather(self, mass: Floats) -> Floats:
        """``mass @ T`` on the image, for a full vector or for the rows of a small table."""

    @abstractmethod
    def spread(self, values: Floats) -> Floats:
        """The full vector ``T @ values``, for values on the image."""

    @abstractmethod
    def resolvent(self, alpha: float, leak: float, stop: Mask | None) -> LinearMap:
        """(I - α T)⁻¹ on the image, accurate in every entry; `alpha` is α and `leak` 1 - α.

        T's rows count as zero for the states in `stop`, a full mask.
        """

    @abstractmethod
    def split(self, mass: Floats) -> Floats:
        """The part of a mass on the image that ends in each attractor."""

    @abstractmethod
    def expect(self, values: Floats) -> Floats:
        """For each state of the image, the expected value of the attractor that it ends in."""

    @abstractmethod
    def label(self, states: Indices) -> Indices:
        """An attractor that each of `states`, in the image or not, is likely to end in."""

    @abstractmethod
    def moves(self, bits: int) -> tuple[Indices, Indices]:
        """The pairs (x & bits, y & bits) over T's transitions from x to y."""

    @property
    def n_attractors(self) -> int:
        """The number of attractors."""
        return len(self.offsets) - 1

    def embed(self, mass: Floats) -> Floats:
        """A vector on the image, as a new full one."""
        full = np.zeros(self.chain.size)
        full[self.states] = mass
        return full

    def noted(self, solution: Floats, error: float) -> Floats:
        """The `solution` of a solve with T, once its `error` has been recorded."""
        self.error = max(self.error, error)
        return solution

    def require(self, n_bytes: float, task: str, nanoseconds: float = 0) -> None:
        """Refuse `task` if it cannot fit in memory or in the time left.

        `nanoseconds` is what a fast machine takes at the least, so only hopeless work is refused.
        """
        _require(self.chain, n_bytes, task, nanoseconds)


class DeterministicTransition(TransitionOperator):
    """T as a map: 10 bytes a state, for the successors and their ranks, and 32 more on the image.

    Each state has one successor, so the image is a set of trees that lead into cycles. One sweep
    along them solves with I - α T, for the cost of a product.
    """

    chain: SynchronousChain

    def __init__(self, chain: SynchronousChain) -> None:
        self.chain, self.states = chain, chain.image.members()
        self._parts = decompose(chain)
        self.recurrent, self.offsets = self._parts.cycles, self._parts.offsets

    @cached_property
    def shares(self) -> Floats:
        lengths = np.diff(self.offsets)
        return np.repeat(1 / lengths, lengths)

    @cached_property
    def basins(self) -> Basins:
        return enumerate_basins(self.chain, self._parts)

    @cached_property
    def diagram(self) -> TransitionDiagram | None:
        """T's decision diagram, if products through it beat those with full vectors."""
        return build_diagram(self.chain, self.states)

    @property
    def nbytes(self) -> float:
        products = 24 * self.chain.size if self.diagram is None else self.diagram.nbytes
        return _MAP_COST[0] * self.chain.size + 32 * len(self.states) + products

    def gather(self, mass: Floats) -> Floats:
        """Sums by successor. The short rows of a table are summed in one call."""
        count = len(self.states)
        if mass.ndim == 1:
            return sum_by(self._ranks, mass, count)
        if self.chain.size > sparse.PLAIN_TERMS:
            return np.array([self.gather(row) for row in mass])
        cells = self._ranks + count * np.arange(len(mass))[:, None]
        sums = np.bincount(cells.ravel(), mass.ravel(), len(mass) * count)
        return sums.astype(float).reshape(-1, count)

    def spread(self, values: Floats) -> Floats:
        return sparse.spread_by(self._ranks, values, np.empty(self.chain.size))

    def resolvent(self, alpha: float, leak: float, stop: Mask | None) -> LinearMap:
        stopped = np.zeros(len(self.states), bool) if stop is None else stop[self.states]
        graph = self._parts.successor, self._downhill, self.recurrent, self.offsets
        sweep = kernels.FunctionalGraph(*graph, stopped, alpha, leak)
        return LinearMap(
            lambda mass: kernels.sweep_left(sweep, mass.copy()),
            lambda values: kernels.sweep_right(sweep, values.copy()),
        )

    def split(self, mass: Floats) -> Floats:
        return sum_by(self._parts.label, mass, self.n_attractors)

    def expect(self, values: Floats) -> Floats:
        return values[self._parts.label]

    def label(self, states: Indices) -> Indices:
        return self._parts.label[self.chain.image.ranks(self.chain.successors[states])]

    def moves(self, bits: int) -> tuple[Indices, Indices]:
        """Each pair is packed into one word, and repeats are dropped a chunk at a time."""
        found = []
        for start in range(0, self.chain.size, _CHUNK):
            targets = self.chain.successors[start : start + _CHUNK].astype(np.uint64) & bits
            sources = np.arange(start, start + len(targets), dtype=np.uint64) & bits
            found.append(distinct(sources << 32 | targets))
        pairs = distinct(np.concatenate(found))
        return (pairs >> 32).astype(np.int64), (pairs & 0xFFFFFFFF).astype(np.int64)

    @cached_property
    def _ranks(self) -> Indices:
        """For each of all states, its successor's position in the image."""
        return self.chain.image.ranks(self.chain.successors)

    @cached_property
    def _downhill(self) -> Indices:
        """The image's transient states, each before its successor."""
        depth = self._parts.depth
        return np.argsort(-depth, kind="stable")[: len(depth) - len(self.recurrent)]


class StochasticTransition(TransitionOperator):
    """T as a sparse graph, for an asynchronous, probabilistic or given chain.

    All states count as the image. A solve goes through the graph's strong components, and inside a
    large one it takes hundreds of passes. The graph may have junctions: vertices beyond the states,
    which the chain passes through within a step.
    """

    def __init__(self, chain: Chain) -> None:
        from markovbn.attractors.absorption.solver import Absorption

        self.chain, self.states = chain, np.arange(chain.size)
        self._absorption = Absorption(chain)
        self.recurrent, self.offsets = self._absorption.states, self._absorption.offsets

    @cached_property
    def shares(self) -> Floats:
        return self.noted(self._absorption.distribution, self._absorption.distribution_error)

    @cached_property
    def basins(self) -> Basins:
        from markovbn.attractors.absorption.method import basins_from

        return basins_from(self._absorption)

    @property
    def nbytes(self) -> float:
        return _GRAPH_COST[0] * self.chain.size + 30 * graph_of(self.chain).nnz

    def gather(self, mass: Floats) -> Floats:
        """Where very many edges meet, the sums carry their rounding errors along."""
        if mass.ndim > 1:
            return mass @ self._matrix
        if self._most_terms <= _PLAIN_TERMS:
            return self.chain.push(mass)
        graph = graph_of(self.chain)
        sums = np.zeros((graph.shape[0], 2))
        add_product((graph.indptr, graph.indices, graph.data), mass, sums)
        return sums[: len(mass), 0] + sums[: len(mass), 1]

    def spread(self, values: Floats) -> Floats:
        return self.chain.pull(values)

    def resolvent(self, alpha: float, leak: float, stop: Mask | None) -> LinearMap:
        from markovbn.linalg.blocks import BlockSolver

        graph, size, scale = graph_of(self.chain), self.chain.size, np.ones(1)
        if stop is not None:
            # A state that stops is solved as one that stays, for 1 / leak steps in place of one.
            graph = sparse.absorbing_at(graph, np.pad(stop, (0, graph.shape[0] - size)))
            scale = np.where(stop, leak, 1.0)
        solver = BlockSolver(graph, size)

        def solve(rhs: Floats, left: bool) -> Floats:
            # I - α T = α ((1 + leak / α) I - T)
            return self.noted(*solver.solve(rhs / alpha, left, leak / alpha))[:size]

        return LinearMap(lambda x: solve(x, True) * scale, lambda v: solve(v * scale, False))

    def split(self, mass: Floats) -> Floats:
        parts, error = self._absorption.split(mass)
        return self.noted(parts, error and error / np.abs(mass).sum())

    def expect(self, values: Floats) -> Floats:
        closed = self._absorption.closed
        return self.noted(*self._absorption.right(np.where(closed >= 0, values[closed], 0.0)))

    def label(self, states: Indices) -> Indices:
        return self._labels[states]

    def moves(self, bits: int) -> tuple[Indices, Indices]:
        return sparse.edge_sources(self._matrix) & bits, self._matrix.indices & bits

    @cached_property
    def _matrix(self) -> csr_array:
        return self.chain.matrix()

    @cached_property
    def _most_terms(self) -> int:
        """The most edges into one vertex."""
        return int(np.bincount(graph_of(self.chain).indices).max())

    @cached_property
    def _labels(self) -> Indices:
        """Each state's attractor at the end of its most probable path."""
        if (self._absorption.owner >= 0).all():
            return self._absorption.owner
        ends = sparse.likeliest_ends(graph_of(self.chain), self.recurrent)
        return self._absorption.closed[ends[: self.chain.size]]

"""The closed classes of any chain, and the linear systems of its transient states.

The closed classes, or attractors, are the strong components that no edge leaves. With Q the part of
T among the other states, mass x visits those x (I - Q)⁻¹ times before it is absorbed. That system
is block triangular in the order of the strong components, and is solved block by block.

Time and memory are linear in the chain's transitions, apart from the solves inside large strong
components. Nothing has the size states × attractors.
"""

from __future__ import annotations

import copy
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from markovbn._runtime.limits import if_in_reach
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Rows
from markovbn.attractors import kernels
from markovbn.attractors.attractor import Attractors, TimeShares
from markovbn.attractors.kernels import SEVERAL, Counts
from markovbn.chain.base import Chain, graph_of, require_graph
from markovbn.chain.reachable import explore
from markovbn.chain.walking.walker import Walker
from markovbn.errors import ConvergenceError, InputError
from markovbn.linalg.blocks import BlockSolver, Labeller, class_masses, strong_labels
from markovbn.linalg.gth import EPS
from markovbn.linalg.sparse import sum_by
from markovbn.network.states import bits_to_index

# The labels, orders and vectors that a solve keeps for each vertex.
_BYTES_PER_VERTEX = 100
# Rounding loses far less than this, so more shows that a solve has failed.
_MAX_LOST_MASS = 1e-9
# Four words of attractors at a time, which bounds the wait after Ctrl-C.
_SINKS_PER_CALL = 256
# A search through this many states takes some milliseconds, so it can be tried for many starts.
MAX_STATES = 1 << 12


class Absorption:
    """A chain's attractors, ordered by their smallest state, and solves for what leads to them.

    Solves return a vector over the states, and an estimate of the largest relative error of its
    components. A right-hand side with both signs costs two solves, and the error is then relative
    to the solution for its absolute values.

    Attributes
    ----------
    chain : Chain
    count : int
        The number of attractors.
    closed : ndarray of int32, shape (size,)
        The attractor that each state lies in; -1 if it is transient.
    owner : ndarray of int32, shape (size,)
        The only attractor that each state can reach; -1 if there are several.
    states, offsets : ndarray
        Attractor i is ``states[offsets[i]:offsets[i + 1]]``: sorted, or in time order if a cycle.
    is_cycle : ndarray of bool, shape (count,)
    """

    def __init__(self, chain: Chain, labeller: Labeller = strong_labels) -> None:
        self.chain = chain
        size = chain.size
        require_graph(chain, _BYTES_PER_VERTEX * size, size, "finding the attractors")
        graph = graph_of(chain)
        require_graph(chain, _BYTES_PER_VERTEX * graph.shape[0], size, "finding the attractors")
        self._solver = solver = BlockSolver(graph, size, labeller)
        order, starts, block, _, closed = solver.blocks
        recurrent = np.flatnonzero(closed[block])
        sinks = np.flatnonzero(closed)
        smallest = np.minimum.reduceat(order, starts[:-1])[sinks]
        self.count = len(sinks)
        self._owner = np.full(len(closed), SEVERAL, np.int32)
        self._owner[sinks[np.argsort(smallest)]] = np.arange(self.count)
        self.closed = self._owner[block[:size]]
        labels = self._owner[block[recurrent]]
        spread = kernels.spread_owners.for_steps(graph.nnz)
        spread(solver.arrays, solver.layout, self._owner)
        self.owner = self._owner[block[:size]]

        branching = np.diff(graph.indptr)[recurrent] > 1
        self.is_cycle = np.bincount(labels[branching], minlength=self.count) == 0
        # The search enters a cycle anywhere, and lists it in time order from there.
        position = solver.blocks.position
        lengths = np.bincount(labels)
        since_smallest = (position[recurrent] - position[np.sort(smallest)][labels]) % lengths[
            labels
        ]
        within = np.where(self.is_cycle[labels], since_smallest, recurrent)
        self._vertices = recurrent[np.lexsort((within, labels))]
        self._vertex_offsets = np.concatenate([[0], np.cumsum(lengths)])
        self.states = self._vertices[self._vertices < size]
        self.offsets = np.searchsorted(self.closed[self.states], np.arange(self.count + 1))
        self._distribution: tuple[Floats, float] | None = None

    def attractors(self, shares: TimeShares) -> Attractors:
        """The list of attractors. `shares` stands for `distribution`, which it may put off."""
        shares_if_needed = None if self.is_cycle.all() else shares
        nodes = self.chain.nodes
        return Attractors(nodes, self.states, self.offsets, shares_if_needed, self.is_cycle)

    def left(self, mass: Floats) -> tuple[Floats, float]:
        """The expected visits ``mass (I - Q)⁻¹`` to transient states, and the arrivals at others.

        Arrivals include the mass that starts there.
        """
        return self._solve(mass, True)

    def right(self, values: Floats) -> tuple[Floats, float]:
        """The y with y = values + T y on transient states, and y = values on the others."""
        return self._solve(values, False)

    def split(self, mass: Floats) -> tuple[Floats, float]:
        """The part of `mass` that ends in each attractor, and the summed absolute error.

        It takes one solve, which stops wherever the outcome is no longer in doubt.
        """
        amount = float(np.abs(mass).sum())
        undecided = self.owner == SEVERAL
        parts = sum_by(self.owner[~undecided], mass[~undecided], self.count)
        error = 0.0
        if mass[undecided].any():
            decided = self._owner != SEVERAL
            arrivals, error = self._solver.solve(mass * undecided, True, boundary=decided)
            owners = self._owner[self._solver.blocks.block]
            reached = (owners != SEVERAL) & (arrivals != 0)
            parts += sum_by(owners[reached], arrivals[reached], self.count)
        lost = abs(parts.sum() - mass.sum())
        if not lost <= _MAX_LOST_MASS * amount:
            raise ConvergenceError(f"the absorption probabilities miss {lost:.1e} of the mass")
        return parts, float(max(lost, (error + 8 * EPS) * amount))

    @property
    def distribution(self) -> Floats:
        """The stationary distribution within each attractor, for each of `states`."""
        return self._within()[0]

    @property
    def distribution_error(self) -> float:
        """An estimate of the largest relative error in `distribution`."""
        return self._within()[1]

    def sizes(self) -> tuple[Counts, Counts]:
        """The number of states that reach only each attractor, and that can reach it."""
        strong = np.bincount(self.owner[self.owner != SEVERAL], minlength=self.count)
        shared = np.flatnonzero(self._owner == SEVERAL)
        if not len(shared):
            return strong, strong
        # A smaller DAG: the shared blocks, then one sink for each whole strong basin.
        solver, total = self._solver, len(shared) + self.count
        item = self._owner + np.int32(len(shared))
        item[shared] = np.arange(len(shared))
        edges = solver.graph.nnz
        require_graph(self.chain, 10 * edges + 40 * total, edges, "counting the weak basins")
        links, ends = np.empty(edges, np.int32), np.zeros(total + 1, np.int32)
        kernels.link_shared.for_steps(edges)(
            solver.arrays, solver.layout, shared, item, links, ends
        )
        used = ends[len(shared) + 1 :] = ends[len(shared)]
        dag = csr_array((np.ones(used, bool), links[:used], ends), shape=(total, total)).tocsc()
        sizes = np.bincount(item[solver.blocks.block[: self.chain.size]], minlength=total)
        totals = np.zeros(total, np.int64)
        scratch = np.zeros(total, np.uint64), np.zeros(total, np.int32), np.empty(total, np.int32)
        count = kernels.count_ancestors.for_steps(4 * int(used) + total * self.count)
        with checkpoints("weak basins", self.count) as advance:
            for first in range(len(shared), total, _SINKS_PER_CALL):
                stop = min(first + _SINKS_PER_CALL, total)
                count(dag.indptr, dag.indices, sizes, first, stop, *scratch, totals)
                advance(stop - first)
        return strong, totals[len(shared) :]

    def _solve(self, rhs: Floats, left: bool) -> tuple[Floats, float]:
        if self._solver.graph.shape[0] > self.chain.size:
            return self._past_junctions(rhs, left)
        return self._solver.solve(rhs, left)

    def _past_junctions(self, rhs: Floats, left: bool) -> tuple[Floats, float]:
        """A solve in which the boundary is the attractors' states, and not their junctions."""
        size, recurrent = self.chain.size, self.closed >= 0
        given = rhs * recurrent
        if left:
            visits, error = self._solver.solve(rhs * ~recurrent, True)
            visits = visits[:size] * ~recurrent
            return visits + given + self.chain.push(visits) * recurrent, error
        values, error = self._solver.solve((rhs + self.chain.pull(given)) * ~recurrent, False)
        return values[:size] + given, error

    def _within(self) -> tuple[Floats, float]:
        if self._distribution is None:
            lengths = np.diff(self._vertex_offsets)
            masses, error = np.ones(len(self._vertices)), 0.0
            unknown = ~self.is_cycle
            if unknown.any():
                rows = np.repeat(unknown, lengths)
                inner = self._solver.graph[self._vertices[rows]][:, self._vertices[rows]]
                offsets = np.concatenate([[0], np.cumsum(lengths[unknown])])
                masses[rows], error = class_masses(inner, offsets)
            masses = masses[self._vertices < self.chain.size]
            totals = np.add.reduceat(masses, self.offsets[:-1])
            self._distribution = masses / np.repeat(totals, np.diff(self.offsets)), error
        return self._distribution


class Outcomes:
    """Where single states end. Without `keep`, and in a pickle, the solver is made anew if needed.

    Sliced, it gives `Absorption.distribution`, solved only then: it often costs far more than w.
    """

    def __init__(self, absorption: Absorption, keep: bool = True) -> None:
        # A copy of a chain leaves its graph behind.
        self._chain = absorption.chain if keep else copy.copy(absorption.chain)
        self._owner, self._keep = absorption.owner, keep
        self._absorption = absorption if keep else None

    def locate(self, states: NDArray[Any]) -> NDArray[np.int64]:
        """The only attractor that each state can reach; -1 if there are several."""
        return self._owner[self._indices(states)].astype(np.int64)

    def absorb(self, state: NDArray[Any]) -> Floats:
        """The probability that one state ends in each attractor."""
        mass = np.zeros(self._chain.size)
        mass[self._indices(state)] = 1
        return self.absorption().split(mass)[0]

    def absorption(self) -> Absorption:
        """The chain's classes and their solver."""
        if not self._keep:
            return Absorption(copy.copy(self._chain))
        self._absorption = self._absorption or Absorption(self._chain)
        return self._absorption

    @cached_property
    def _shares(self) -> Floats:
        return self.absorption().distribution

    def __getitem__(self, rows: slice) -> Floats:
        return self._shares[rows]

    def _indices(self, states: NDArray[Any]) -> NDArray[Any]:
        if self._chain.nodes:
            return bits_to_index(states)
        states, size = np.asarray(states), self._chain.size
        for state in states[(states < 0) | (states >= size)][:1]:
            raise InputError(f"there is no state {state}: the states are 0 to {size - 1}")
        return states

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_absorption": None}


class Listed(NamedTuple):
    """An attractor, as `Attractor` describes it."""

    states: Rows
    distribution: Floats
    is_cycle: bool


def reachable_attractors(walker: Walker, start: Rows) -> list[Listed] | None:
    """The attractors reachable from one state; None if those are over `MAX_STATES` states."""
    if (explored := if_in_reach(partial(explore, walker, start[None], MAX_STATES))) is None:
        return None
    states, found = explored[0], Absorption(explored[1])
    cuts = found.offsets[1:-1]
    parts = np.split(states[found.states], cuts), np.split(found.distribution, cuts)
    return list(map(Listed, *parts, found.is_cycle.tolist()))

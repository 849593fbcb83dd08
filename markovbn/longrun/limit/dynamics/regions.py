"""The states on which a random chain is solved: all of them, or those that the flips can reach."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.checkpoints import checkpoints
from markovbn._runtime.memory import require_memory
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.sampling.walks import Walker
from markovbn.chain.base import Chain
from markovbn.chain.explicit import MatrixChain
from markovbn.chain.schemes.base import Scheme
from markovbn.errors import TooLargeError
from markovbn.longrun.limit.dynamics.table import ADVICE, StateTable, indices_of, packed

# Up to so many nodes, making the whole graph is quicker than a search. Steps that update all nodes
# branch so widely that it is so for as long as the graph fits.
_WHOLE, _WHOLE_IN_STEP = 16, 24
_BATCH = 1 << 14
_MOST_STEPS = 1 << 24
# The lists of transitions, the matrix and its solver.
_BYTES_PER_TRANSITION = 80


class Region(ABC):
    """A set of numbered states that no update leaves."""

    @abstractmethod
    def cover(self, states: Rows) -> Indices:
        """The numbers of `states`, once the region has grown to hold them."""

    @abstractmethod
    def states(self, numbers: Indices) -> Rows:
        """The states with these numbers."""

    @abstractmethod
    def chain(self) -> Chain:
        """The chain on the region: the same object for as long as that has not grown."""


class AllStates(Region):
    """The state space, numbered by index."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._n = chain, len(chain.nodes)

    def cover(self, states: Rows) -> Indices:
        return indices_of(states, self._n)

    def states(self, numbers: Indices) -> Rows:
        return packed(numbers, self._n)

    def chain(self) -> Chain:
        return self._chain


class ReachableStates(Region):
    """Grown by breadth-first search, in time and memory linear in its transitions."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._walker = scheme, Walker(scheme)
        self._table = StateTable(len(scheme.network.nodes))
        self._steps: list[tuple[Indices, Indices, Floats]] = []
        self._followed = self._transitions = 0
        self._chain: Chain | None = None

    def cover(self, states: Rows) -> Indices:
        numbers = self._table.add(states)
        with checkpoints("reachable states") as advance:
            while self._followed < len(self._table):
                advance(self._follow(self.states(slice(self._followed, self._followed + _BATCH))))
        return numbers

    def states(self, numbers: Indices | slice) -> Rows:
        return self._table.states(numbers)

    def chain(self) -> Chain:
        if self._chain is None:
            sources, targets, odds = map(np.concatenate, zip(*self._steps, strict=True))
            self._chain = MatrixChain(csr_array((odds, (sources, targets)), (self._followed,) * 2))
        return self._chain

    def _follow(self, states: Rows) -> int:
        step = self._scheme.transitions(states, *self._walker.odds(states), _MOST_STEPS)
        if step is None:
            raise TooLargeError(f"a step from the flipped states has too many outcomes. {ADVICE}")
        sources, targets, odds = step
        self._chain, self._transitions = None, self._transitions + len(odds)
        task = f"solving for the {len(self._table):,} or more states that flips lead to"
        require_memory(_BYTES_PER_TRANSITION * self._transitions, task, ADVICE)
        ends = sources + self._followed, self._table.add(targets)
        self._steps.append((ends[0].astype(np.int32), ends[1].astype(np.int32), odds))
        self._followed += len(states)
        return len(states)


def region_of(scheme: Scheme) -> Region:
    """The cheaper kind of region for a random scheme."""
    whole = threshold(_WHOLE_IN_STEP if scheme.in_step else _WHOLE, "search", 0)
    if len(scheme.network.nodes) <= whole:
        return AllStates(scheme.chain())
    return ReachableStates(scheme)

"""Where a random chain takes mass, by solves with its transient states.

The chain is solved on a *region* that no update leaves: all states of a small network, or else
those that the flips have led to so far. Measures that lie in different connected components of its
graph share a solve. So a network with inputs takes as many solves as one input condition has
attractors, each linear in the transitions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.absorption.solver import Absorption
from markovbn.chain.base import Chain, Scheme, graph_of
from markovbn.chain.reachable import ReachableStates
from markovbn.chain.walking.walker import Walker
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.limit.dynamics import Dynamics, Mass, Recorder, in_range, out_of_range
from markovbn.network.states import indices_of, packed

# Up to so many nodes, making the whole graph is quicker than a search. Steps that update all nodes
# branch so widely that it is so for as long as the graph fits.
_WHOLE, _WHOLE_IN_STEP = 16, 24


class AllStates:
    """The whole state space in place of `ReachableStates`. States are numbered by index."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._n = chain, len(chain.nodes)

    def cover(self, states: Rows) -> Indices:
        return indices_of(states, self._n)

    def states(self, numbers: Indices) -> Rows:
        return packed(numbers, self._n)

    def chain(self) -> Chain:
        return self._chain


Region = AllStates | ReachableStates


def region_of(scheme: Scheme) -> Region:
    """The cheaper kind of region for a random scheme."""
    whole = threshold(_WHOLE_IN_STEP if scheme.in_step else _WHOLE, "search", 0)
    if len(scheme.network.nodes) <= whole:
        return AllStates(scheme.chain())
    return ReachableStates(Walker(scheme))


class StochasticDynamics(Dynamics):
    """An asynchronous, probabilistic or given chain, on a region that grows as it is asked."""

    batch = 1 << 23

    def __init__(self, region: Region, n: int, seeds: Rows, busy: float, idle: float) -> None:
        """`seeds` holds a state of every attractor. A step is `idle` if it updates other nodes."""
        self.n, self._region, self._busy, self._idle = n, region, busy, idle
        self._seeds = region.cover(seeds)
        self._absorption = absorption = Absorption(region.chain())
        self.numbers = absorption.closed[self._seeds].astype(np.int64)
        self.count = absorption.count
        sources = np.repeat(np.arange(self.count), np.diff(absorption.offsets))
        shares = in_range(absorption.distribution)
        self.rest = Mass(sources, region.states(absorption.states), shares)
        self.error = absorption.distribution_error
        self._index()

    def step(self, mass: Mass) -> Mass:
        def move(vector: Floats) -> Floats:
            push = self._absorption.chain.push
            moved = self._busy * push(vector) + self._idle * vector
            _require_positive(moved, self._busy * push(np.sign(vector)) > 0)
            return moved

        return self._through(mass, move)

    def visit(self, mass: Mass, record: Recorder) -> None:
        def visits(vector: Floats) -> Floats:
            transient = self._absorption.closed < 0
            found = transient * self._noted(*self._absorption.left(vector))
            _require_positive(found, transient & (self._absorption.chain.push(np.sign(found)) > 0))
            # A chain that is never busy has no transient state.
            return found / (self._busy or 1)

        record(self._through(mass, visits))

    def ends(self, mass: Mass) -> tuple[Indices, Indices, Floats]:
        numbers = self._cover(mass.states)
        owners = self._absorption.owner[numbers]
        sure = owners >= 0
        pieces = [(mass.sources[sure], owners[sure], mass.weights[sure])]
        if not sure.all():
            pieces += self._split(mass.only(~sure), numbers[~sure])
        sources, targets, weights = map(np.concatenate, zip(*pieces, strict=True))
        return sources, self._number[targets], weights

    def _split(self, mass: Mass, numbers: Indices) -> Iterator[tuple[Indices, Indices, Floats]]:
        """`ends` where that is in doubt: a solve for each source or for each target, if fewer."""
        absorption, components = self._absorption, self._component[numbers]
        home = self._component[absorption.states[absorption.offsets[:-1]]]
        targets = np.flatnonzero(np.isin(home, components))
        turns = _turns(home[targets], targets)
        if turns.max() > _turns(components, mass.sources).max():
            for sources, reached, arrivals in self._solves(mass, numbers, self._arrivals):
                yield sources, absorption.closed[reached], arrivals
            return
        transient = absorption.closed < 0
        with checkpoints("absorption", int(turns.max()) + 1) as advance:
            for turn in range(turns.max() + 1):
                chosen = targets[turns == turn]
                odds = self._noted(
                    *absorption.right(np.isin(absorption.closed, chosen).astype(float))
                )
                _require_positive(odds, transient & (absorption.chain.pull(np.sign(odds)) > 0))
                target = np.zeros(self._component.max() + 1, np.int64)
                target[home[chosen]] = chosen
                some = np.flatnonzero(odds[numbers])
                weights = in_range(mass.weights[some] * odds[numbers[some]])
                yield mass.sources[some], target[components[some]], weights
                advance(1)

    def _arrivals(self, vector: Floats) -> Floats:
        absorption = self._absorption
        found, transient = self._noted(*absorption.left(vector)), absorption.closed < 0
        _require_positive(found, absorption.chain.push(np.sign(found * transient)) > 0)
        return found * ~transient

    def _through(self, mass: Mass, solve: Callable[[Floats], Floats]) -> Mass:
        solved = self._solves(mass, self._cover(mass.states), solve)
        pieces = [Mass(sources, self._region.states(at), values) for sources, at, values in solved]
        return Mass.joined(pieces) if pieces else mass

    def _solves(
        self, mass: Mass, numbers: Indices, solve: Callable[[Floats], Floats]
    ) -> Iterator[tuple[Indices, Indices, Floats]]:
        """A linear map that keeps to the components, on each source: sources, states, values."""
        components, size = self._component[numbers], self._absorption.chain.size
        turns = _turns(components, mass.sources)
        order, counts = np.argsort(turns, kind="stable"), np.bincount(turns)
        with checkpoints("absorption", len(counts)) as advance:
            for stop, count in zip(np.cumsum(counts), counts, strict=True):
                mine = order[stop - count : stop]
                source = np.zeros(self._component.max() + 1, np.int64)
                source[components[mine]] = mass.sources[mine]
                found = solve(sum_by(numbers[mine], mass.weights[mine], size))
                reached = np.flatnonzero(found)
                yield source[self._component[reached]], reached, in_range(found[reached])
                advance(1)

    def _cover(self, states: Rows) -> Indices:
        numbers = self._region.cover(states)
        if self._region.chain() is not self._absorption.chain:
            self._absorption = Absorption(self._region.chain())
            self._index()
        return numbers

    def _index(self) -> None:
        """Find the components, and our number for each attractor; -1 if it has no seed."""
        absorption = self._absorption
        self._component = connected_components(graph_of(absorption.chain), connection="weak")[1]
        self._number = np.full(absorption.count, -1)
        self._number[absorption.closed[self._seeds]] = self.numbers

    def _noted(self, solution: Floats, error: float) -> Floats:
        self.error = max(self.error, error)
        return solution


def _turns(components: Indices, labels: Indices) -> Indices:
    """The rank of each label among the distinct ones in its component."""
    pairs, which = np.unique(components.astype(np.int64) << 32 | labels, return_inverse=True)
    return (np.arange(len(pairs)) - np.searchsorted(pairs, pairs >> 32 << 32))[which]


def _require_positive(values: Floats, reached: Mask) -> None:
    if not values[reached].all():
        raise out_of_range()

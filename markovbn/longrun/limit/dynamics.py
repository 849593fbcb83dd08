"""What the limit needs of a noise-free chain: where it takes mass that lies on a few states.

`Dynamics` is that interface, and needs no state space. It has two kinds.

The deterministic kind follows each state to attractors that are known. Its time is the states'
transient times the size of the rules, over 64, and its memory that of the attractors.

The random kind solves the chain on a *region* that no update leaves: all states of a small network,
or else those that the flips have led to so far. Measures that lie in different connected components
of its graph share a solve. So a network with inputs takes as many solves as one input condition has
attractors, each linear in the transitions.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from markovbn._runtime.limits import current_deadline, fits_in_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.absorption.solver import Absorption
from markovbn.chain.base import Chain, Scheme, graph_of
from markovbn.chain.reachable import ReachableStates, StateTable
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.chain.walking.cycles import MAX_WINDOW, find_cycles
from markovbn.chain.walking.walker import Walker
from markovbn.errors import ConvergenceError
from markovbn.linalg.sparse import sum_by
from markovbn.network.states import indices_of, packed

# Below this a product of two or three coefficients could underflow unnoticed.
_LEAST = 1e-300
# States are looked up among the attractors after this many steps, which outlast most transients of
# published models, and then after twice as many each time, up to the second number.
_FIRST_STEPS, _MOST_STEPS = 16, 1 << 10
# A network that is asked about most of its states is tabulated, in up to 3 GB while that is done.
_MOST_TABULATED = 26
# Up to so many nodes, making the whole graph is quicker than a search. Steps that update all nodes
# branch so widely that it is so for as long as the graph fits.
_WHOLE, _WHOLE_IN_STEP = 16, 24


class Mass(NamedTuple):
    """Several measures on the states: a positive weight for each pair of a source and a state."""

    sources: Indices
    states: Rows
    weights: Floats

    def only(self, kept: Mask | Indices | slice) -> Mass:
        """Some of the entries."""
        return Mass(self.sources[kept], self.states[kept], self.weights[kept])

    @staticmethod
    def joined(pieces: Iterable[Mass]) -> Mass:
        """The entries of at least one piece, in order."""
        return Mass(*map(np.concatenate, zip(*pieces, strict=True)))


# Takes visits, and gives back those that are worth following further, with equal ones added up.
Recorder = Callable[[Mass], Mass]


class Dynamics(ABC):
    """The noise-free chain on n nodes.

    Attributes
    ----------
    n, count : int
        The numbers of nodes and of attractors.
    rest : Mass
        The distribution within each attractor, whose number is the source.
    numbers : ndarray of int
        The attractor here of each one that the dynamics was made from.
    batch : int
        The most entries that `ends` should be given at once.
    error : float
        The largest relative error of a solve so far.
    """

    n: int
    count: int
    rest: Mass
    numbers: Indices
    batch: int
    error = 0.0

    @abstractmethod
    def step(self, mass: Mass) -> Mass:
        """The mass after one update."""

    @abstractmethod
    def visit(self, mass: Mass, record: Recorder) -> None:
        """Record the expected visits to transient states, from now until an attractor."""

    @abstractmethod
    def ends(self, mass: Mass) -> tuple[Indices, Indices, Floats]:
        """How much of each source ends in each attractor. Pairs may repeat."""

    def flips(self, mass: Mass, scale: Floats) -> Iterator[tuple[Indices, Mass]]:
        """Each flip of each state, in batches: the nodes, and the mass times their `scale`."""
        nodes = np.flatnonzero(scale)
        masks = np.packbits(np.eye(self.n, dtype=np.uint8)[nodes], axis=1)
        size, total = max(1, self.batch // max(1, len(nodes))), len(mass.states)
        with checkpoints("flips", total) as advance:
            for first in range(0, total if len(nodes) else 0, size):
                sources, states, weights = mass.only(slice(first, first + size))
                flipped = Mass(
                    np.repeat(sources, len(nodes)),
                    (states[:, None] ^ masks).reshape(-1, masks.shape[1]),
                    in_range(np.outer(weights, scale[nodes]).ravel()),
                )
                yield np.tile(nodes, len(sources)), flipped
                advance(len(sources))


def added_up(
    pieces: Iterable[tuple[Indices, Indices, Floats]], shape: tuple[int, int]
) -> csr_array:
    """The matrix that sums pieces of rows, columns and values, of which few are held at once."""
    total, size = csr_array(shape), 0
    held: list[tuple[Indices, Indices, Floats]] = []

    def with_held() -> csr_array:
        rows, columns, values = map(np.concatenate, zip(*held, strict=True))
        return total + csr_array((values, (rows, columns)), shape=shape)

    for piece in pieces:
        held.append(piece)
        size += len(piece[0])
        if size > max(1 << 20, total.nnz):
            total, held, size = with_held(), [], 0
    return with_held() if held else total


def in_range(coefficients: Floats) -> Floats:
    """Coefficients that must be positive: one that underflowed would hide a route."""
    if not (coefficients.min(initial=1) > _LEAST and coefficients.max(initial=1) < 1 / _LEAST):
        raise out_of_range()
    return coefficients


def out_of_range() -> ConvergenceError:
    """The error for a coefficient that floating-point numbers cannot hold."""
    return ConvergenceError(
        "a route between attractors is rarer than floating-point numbers can hold "
        "(1e-300), apart from its power of q",
        advice="Bring the smallest rates, probabilities or factors of scale closer to the others.",
    )


class DeterministicDynamics(Dynamics):
    """Each state has one successor."""

    batch = 1 << 14

    def __init__(self, scheme: Scheme, cycles: Rows, lengths: Indices, complete: bool) -> None:
        """`cycles` holds the states of attractors in turn, some perhaps several times.

        Unless they are `complete`, `ends` gives -1 for the attractors that are not among them.
        """
        self._walker, self._complete, self._asked = Walker(scheme), complete, 0
        self.n = self._walker.n
        self._recurrent = StateTable(self.n)
        found = self._recurrent.add(cycles)
        firsts = np.minimum.reduceat(found, np.cumsum(lengths) - lengths)
        self.numbers = np.unique(firsts, return_inverse=True)[1]
        self.count = int(self.numbers.max()) + 1
        self._attractor = np.empty(len(self._recurrent), np.int64)
        self._attractor[found] = np.repeat(self.numbers, lengths)
        shares = 1 / np.bincount(self._attractor)[self._attractor]
        self.rest = Mass(self._attractor, self._recurrent.states(slice(None)), shares)

    def step(self, mass: Mass) -> Mass:
        return mass._replace(states=self._walker.advance(mass.states, 1))

    def visit(self, mass: Mass, record: Recorder) -> None:
        while len(mass.states):
            mass = self.step(record(mass.only(self._recurrent.find(mass.states) < 0)))

    def ends(self, mass: Mass) -> tuple[Indices, Indices, Floats]:
        if not self._complete:
            return mass.sources, self._cycles_reached(mass.states), mass.weights
        self._asked += len(mass.states)
        if self._asked > 1 << self.n >> 1 and self._table is not None:
            return mass.sources, self._table[indices_of(mass.states, self.n)], mass.weights
        states, steps = mass.states, _FIRST_STEPS
        targets, pending = np.empty(len(states), np.int64), np.arange(len(states))
        while len(pending):
            states = self._walker.advance(states, steps)
            found = self._recurrent.find(states)
            targets[pending] = self._attractor[found]
            states, pending = states[found < 0], pending[found < 0]
            steps = min(2 * steps, _MOST_STEPS)
        return mass.sources, targets, mass.weights

    def _cycles_reached(self, states: Rows) -> Indices:
        """Close each state's cycle, since it may never come to one that is known."""
        deadline = current_deadline()
        longest = max(MAX_WINDOW, int(np.bincount(self._attractor).max()))
        ends = find_cycles(self._walker, states, deadline.end, longest=longest, timed=False)
        deadline.require(task="following the flips")
        found = self._recurrent.find(ends.states)
        return np.where(found < 0, -1, self._attractor[found])

    @cached_property
    def _table(self) -> Indices | None:
        """The attractor of every state, if that fits in memory."""
        if self.n > _MOST_TABULATED or not fits_in_memory(48 << self.n):
            return None
        ahead = cast(SynchronousChain, self._walker.scheme.chain()).successors
        labels = np.full(1 << self.n, -1, np.int32)
        labels[indices_of(self.rest.states, self.n)] = self._attractor
        while (labels := labels[ahead]).min() < 0:
            ahead = ahead[ahead]
        return labels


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

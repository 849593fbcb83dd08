"""What the limit needs of a noise-free chain: where it takes mass that lies on a few states.

Following states of a synchronous network to attractors that are known, at any size.

Time is the states' transient times the size of the rules, over 64. Memory is the attractors. A
small network that is asked about most of its states is tabulated instead, in 12 bytes a state.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.limits import available_memory, current_deadline
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.sampling.settlers import MAX_WINDOW, CycleSettler
from markovbn.chain.program import compile_rules
from markovbn.chain.reachable import StateTable
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.chain.walking.kernels import advance
from markovbn.errors import ConvergenceError
from markovbn.network.network import Network, regulators_of, rules_of
from markovbn.network.states import indices_of, to_rows, to_words

_LEAST = 1e-300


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


# States are looked up among the attractors after this many steps, and ever more rarely.
_FIRST_STEPS, _MOST_STEPS = 16, 1 << 10
_MOST_TABULATED = 26


class DeterministicDynamics(Dynamics):
    """Each state has one successor."""

    batch = 1 << 14

    def __init__(self, net: Network, cycles: Rows, lengths: Indices) -> None:
        """`cycles` holds the states of every attractor in turn, some perhaps several times."""
        self.n, self._net, self._asked = len(net.nodes), net, 0
        self._program = compile_rules(self.n, zip(rules_of(net), regulators_of(net), strict=True))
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
        return mass._replace(states=self._advanced(mass.states, 1))

    def visit(self, mass: Mass, record: Recorder) -> None:
        while len(mass.states):
            mass = self.step(record(mass.only(self._recurrent.find(mass.states) < 0)))

    def ends(self, mass: Mass) -> tuple[Indices, Indices, Floats]:
        self._asked += len(mass.states)
        if self._asked > 1 << self.n >> 1 and self._table is not None:
            return mass.sources, self._table[indices_of(mass.states, self.n)], mass.weights
        states, steps = mass.states, _FIRST_STEPS
        targets, pending = np.empty(len(states), np.int64), np.arange(len(states))
        while len(pending):
            states = self._advanced(states, steps)
            found = self._recurrent.find(states)
            targets[pending] = self._attractor[found]
            states, pending = states[found < 0], pending[found < 0]
            steps = min(2 * steps, _MOST_STEPS)
        return mass.sources, targets, mass.weights

    @cached_property
    def _table(self) -> Indices | None:
        """The attractor of every state, if there is room for it."""
        if self.n > _MOST_TABULATED or 48 << self.n > available_memory():
            return None
        ahead, labels = SynchronousChain(self._net).successors, np.full(1 << self.n, -1, np.int32)
        labels[indices_of(self.rest.states, self.n)] = self._attractor
        while (labels := labels[ahead]).min() < 0:
            ahead = ahead[ahead]
        return labels

    def _advanced(self, states: Rows, steps: int) -> Rows:
        code, tables = self._program[:2]
        moved, deadline = np.empty(states.shape, np.uint8), current_deadline()
        for first in range(0, len(states), self.batch):
            deadline.require(task="following the flips")
            some = states[first : first + self.batch]
            rows = self._program.workspace(-(-len(some) // 64))
            rows[1 : 1 + self.n] = to_words(some, self.n)
            advance.for_steps(steps * len(code) * rows.shape[1])(code, tables, rows, self.n, steps)
            moved[first : first + self.batch] = to_rows(rows[1 : 1 + self.n], len(some))
        return moved


class PartlyListedDynamics(DeterministicDynamics):
    """Only some attractors are known, so `ends` closes each cycle. It gives -1 for the others."""

    def ends(self, mass: Mass) -> tuple[Indices, Indices, Floats]:
        deadline = current_deadline()
        longest = max(MAX_WINDOW, int(np.bincount(self._attractor).max()))
        ends = CycleSettler(self._net, longest).settle(mass.states, deadline.end, timed=False)
        deadline.require(task="following the flips")
        found = self._recurrent.find(ends.states)
        return mass.sources, np.where(found < 0, -1, self._attractor[found]), mass.weights

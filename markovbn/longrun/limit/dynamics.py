"""What the limit needs of a noise-free chain: where it takes mass that lies on a few states.

`Dynamics` is that interface, and needs no state space. The deterministic kind, which is here,
follows each state to attractors that are known. Its time is the states' transient times the size
of the rules, over 64, and its memory that of the attractors. The random kind is in `stochastic`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.limits import available_memory, current_deadline
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.chain.base import Scheme
from markovbn.chain.reachable import StateTable
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.chain.walking.cycles import MAX_WINDOW, find_cycles
from markovbn.chain.walking.walker import Walker
from markovbn.errors import ConvergenceError
from markovbn.network.states import indices_of

# Below this a product of two or three coefficients could underflow unnoticed.
_LEAST = 1e-300
# States are looked up among the attractors after this many steps, which outlast most transients of
# published models, and then after twice as many each time, up to the second number.
_FIRST_STEPS, _MOST_STEPS = 16, 1 << 10
# A network that is asked about most of its states is tabulated, in up to 3 GB while that is done.
_MOST_TABULATED = 26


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
        if self.n > _MOST_TABULATED or 48 << self.n > available_memory():
            return None
        ahead = cast(SynchronousChain, self._walker.scheme.chain()).successors
        labels = np.full(1 << self.n, -1, np.int32)
        labels[indices_of(self.rest.states, self.n)] = self._attractor
        while (labels := labels[ahead]).min() < 0:
            ahead = ahead[ahead]
        return labels

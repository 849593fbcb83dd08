"""The noisy chain as M = α T + N, where N holds the steps with at least one flip.

The *jump chain* G = N (I - α T)⁻¹ leads from one flip to the next. It has M's stationary
distribution, but not the time scale 1 / q.

The closed classes of the noisy chain, which is reducible only if some node has q = 0.

The noisy nodes can take any values at any step. So the classes are those of a graph on *cells*,
the values of the quiet nodes, with an arrow wherever T leads from one cell to another.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.noise import Noise
from markovbn.linalg.sparse import closed_classes, period
from markovbn.longrun.operators.transition import LinearMap, TransitionOperator, subsets

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# What an iterative solve takes at the least, for each state of the space.
LEAST_BYTES, LEAST_NANOSECONDS = 264, 300
_TABLE_ENTRIES = 1 << 20


class NoisyChain(ABC):
    """M on the smallest space that carries it exactly. Mass that enters `stop` goes no further.

    Attributes
    ----------
    rate : float
        1 - α, the probability that a step has a flip.
    products : int
        How many products with N have been taken.
    layered : bool
        Whether a step is one update and one round of flips, as `noise` describes them.
    error : float
        The relative error of a solution that comes from M's own entries.
    """

    error = 0.0
    layered = True

    def __init__(
        self, transition: TransitionOperator, noise: Noise, stop: Mask | None = None
    ) -> None:
        self.transition, self.noise, self.stop = transition, noise, stop
        self.alpha = noise.alpha
        self.rate = noise.rate
        self.products = 0

    def stopped(self, stop: Mask) -> NoisyChain:
        """The same chain, ended at the first visit to `stop`, a full mask."""
        return type(self)(self.transition, self.noise, stop)

    @cached_property
    def resolvent(self) -> LinearMap:
        """(I - α T)⁻¹."""
        if not self.noise.idle:
            return self._resolvent(self.alpha, self.rate)
        # Idle steps only lengthen each stay, in the states that do not stop.
        moving = self.alpha * self.noise.active
        busy = moving + self.rate
        plain = self._resolvent(moving / busy, self.rate / busy)
        stay = 1 / busy if self.stop is None else np.where(self.restrict(self.stop), 1, 1 / busy)
        return LinearMap(lambda x: plain.left(x) * stay, lambda v: plain.right(v * stay))

    def step(self, mass: Floats) -> Floats:
        """``mass @ M``, in a chain that does not stop."""
        return self.alpha * self.noise.with_idle(self._update(mass), mass) + self.flips.left(mass)

    def flip_part(self, mass: Floats) -> Floats:
        """``mass @ N``, in a chain that does not stop, for a mass that may be 0 on most states."""
        return self.flips.left(mass)

    def jump(self, mass: Floats) -> Floats:
        """``mass @ G``."""
        self.products += 1
        # Scaled so that nothing on the way is smaller than the result, and underflows before it.
        return self.resolvent.left(self.flips.left(mass / self.rate)) * self.rate

    def jump_back(self, values: Floats) -> Floats:
        """``G @ values``."""
        self.products += 1
        return self.flips.right(self.resolvent.right(values))

    def jump_exits(self) -> Floats:
        """What each row of G lacks to 1, found without subtraction."""
        assert self.stop is not None
        at_stop = self.restrict(1.0 * self.stop)
        return (self._flips_lost() + self.jump_back(self.alpha * at_stop)) / self.rate

    def matrix(self) -> Floats:
        """M, dense."""
        self.transition.require(40 * self.size**2, f"the dense matrix of {self.size:,} states")
        matrix = np.empty((self.size, self.size))
        states, count = self.states, max(1, _TABLE_ENTRIES // self.transition.chain.size)
        with checkpoints("matrix", self.size) as advance:
            for start in range(0, self.size, count):
                matrix[start : start + count] = self._rows(states[start : start + count])
                advance(count)
        return matrix

    def exits(self) -> Floats:
        """What each row of M lacks to 1."""
        assert self.stop is not None
        return self._flips_lost() + self.alpha * self.restrict(self.stop)

    def split(self, mass: Floats) -> Floats:
        """The part of a mass in the space that lies in each basin."""
        return self.transition.split(self.to_image(mass))

    def shares(self, mass: Floats) -> Floats:
        """`split` for a distribution. Rounding takes no share above 1, and none from a lone one."""
        parts = self.split(mass)
        return parts / parts.sum()

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of states in the space."""

    @property
    @abstractmethod
    def states(self) -> Indices:
        """The states of the space."""

    @cached_property
    @abstractmethod
    def flips(self) -> LinearMap:
        """N."""

    @abstractmethod
    def labels(self) -> Indices:
        """An attractor that each state of the space is likely to end in."""

    @abstractmethod
    def expect(self, values: Floats) -> Floats:
        """For each state of the space, the expected value of the attractor that it ends in."""

    @abstractmethod
    def restrict(self, full: Indices) -> Indices:
        """The entries of a full vector that lie in the space."""

    @abstractmethod
    def from_image(self, mass: Floats) -> Floats:
        """A mass on the image, as one in the space."""

    @abstractmethod
    def to_image(self, mass: Floats) -> Floats:
        """A mass on the image with the same part in each basin as `mass`."""

    @abstractmethod
    def enter(self, start: Floats) -> Floats:
        """The first mass in the space of a chain that starts from a full distribution."""

    @abstractmethod
    def leave(self, mass: Floats) -> Floats:
        """The full vector ``start @ P``, where `mass` is ``enter(start)``."""

    @abstractmethod
    def _update(self, mass: Floats) -> Floats:
        """``mass @ T``."""

    @abstractmethod
    def visits(self, start: Floats, occupancy: Floats) -> Floats:
        """The full vector Σ start P^t over t ≥ 0, from the sum of ``enter(start)`` M^t."""

    @abstractmethod
    def _resolvent(self, alpha: float, leak: float) -> LinearMap:
        """(I - `alpha` T)⁻¹ without idle steps, where `leak` is 1 - `alpha`."""

    @abstractmethod
    def _rows(self, states: Indices) -> Floats: ...

    @abstractmethod
    def _flips_lost(self) -> Floats:
        """What each row of N lacks to `rate`."""


class ClosedClasses(NamedTuple):
    """The number of closed classes, and the class of each cell; -1 marks a transient one."""

    total: int
    quiet_bits: int
    cells: Indices
    of_cell: Indices

    def of(self, states: Indices) -> Indices:
        """The class of each of `states`."""
        if not self.quiet_bits:
            return np.zeros(len(states), np.int32)
        return self.of_cell[np.searchsorted(self.cells, states & self.quiet_bits)]

    def of_all(self, n: int) -> Indices:
        """The class of each of the 2^n states."""
        shape = [1 + (self.quiet_bits >> bit & 1) for bit in range(n - 1, -1, -1)]
        return np.broadcast_to(self.of_cell.reshape(shape), (2,) * n).ravel()


def noisy_classes(transition: TransitionOperator, noise: Noise) -> ClosedClasses:
    """The classes of `transition` under `noise`, in which at least one node flips."""
    cells = _cells(noise)
    if len(cells) == 1:
        return ClosedClasses(1, 0, cells, np.zeros(1, np.int32))
    of_cell = closed_classes(_graph(transition, cells))
    return ClosedClasses(int(of_cell.max()) + 1, int(cells[-1]), cells, of_cell)


def is_periodic(transition: TransitionOperator, noise: Noise) -> bool:
    """Whether the noisy chain, which has one closed class, is periodic."""
    bits = 1 << np.flatnonzero(noise.q[::-1])
    if noise.idle:
        return False
    if noise.convention == "after" or not len(bits):
        return not noise.q.all() and period(_graph(transition, _cells(noise))) > 1
    # Flips alone lead back in two steps, and in three if there are two nodes to flip.
    states = np.arange(transition.chain.size)
    return len(bits) == 1 and period(_graph(transition, states, int(bits[0]))) > 1


def _cells(noise: Noise) -> Indices:
    return subsets(np.flatnonzero(noise.q[::-1] == 0))


def _graph(transition: TransitionOperator, cells: Indices, flip: int = 0) -> csr_array:
    """The arrows of T between `cells`, and those of the bit `flip`."""
    from scipy.sparse import csr_array

    ends = np.array(transition.moves(int(cells[-1])))
    if flip:
        ends = np.hstack([ends, [cells, cells ^ flip]])
    arrows = tuple(np.searchsorted(cells, ends))
    return csr_array((np.ones(ends.shape[1]), arrows), (len(cells),) * 2)

"""What the long-run analyses need of a noise-free chain. It is shared by all noise levels."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import current_deadline, require_memory
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain
from markovbn.chain.butterfly import flip_some
from markovbn.chain.noise import Noise

ADVICE = 'Fix some nodes, or estimate ν with stationary(..., method="sample").'


class LinearMap(NamedTuple):
    """A non-negative matrix A, as the maps x ↦ x A and v ↦ A v."""

    left: Callable[[Floats], Floats]
    right: Callable[[Floats], Floats]


class TransitionOperator(ABC):
    """A chain's attractors, and products with T on the states that an update can lead to.

    Those states are the *image*. Vectors over all 2^n states are called *full*. Where a method
    takes `stop`, a full mask, the rows of T for those states count as zero.

    Attributes
    ----------
    chain : Chain
    cheap_resolvent : bool
        Whether a solve with I - α T costs no more than a product.
    error : float
        The largest relative error that a solve with T has reported so far.
    """

    chain: Chain
    error: float = 0.0
    cheap_resolvent = False

    @cached_property
    @abstractmethod
    def states(self) -> Indices:
        """The image, ascending."""

    @property
    @abstractmethod
    def recurrent(self) -> Indices:
        """The attractors' positions in the image, one attractor after another."""

    @property
    @abstractmethod
    def offsets(self) -> Indices:
        """Attractor i is ``recurrent[offsets[i]:offsets[i + 1]]``."""

    @property
    def avoids_full_vectors(self) -> bool:
        """Whether products with `flips` need no vector over all states."""
        return False

    @property
    def n_attractors(self) -> int:
        """The number of attractors."""
        return len(self.offsets) - 1

    @cached_property
    @abstractmethod
    def basins(self) -> Basins:
        """The attractors and their weights."""

    @cached_property
    @abstractmethod
    def shares(self) -> Floats:
        """The stationary distribution within each attractor, for each of `recurrent`."""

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
    def split(self, mass: Floats) -> Floats:
        """The part of a mass on the image that ends in each attractor."""

    @abstractmethod
    def expect(self, values: Floats) -> Floats:
        """For each state of the image, the expected value of the attractor that it ends in."""

    @abstractmethod
    def label(self, states: Indices | None = None) -> Indices:
        """An attractor that each of `states`, or each of all states, is likely to end in."""

    @abstractmethod
    def resolvent(self, alpha: float, leak: float, stop: Mask | None) -> LinearMap:
        """(I - α T)⁻¹ on the image, accurate in every entry; `alpha` is α and `leak` 1 - α."""

    @abstractmethod
    def moves(self, bits: int) -> tuple[Indices, Indices]:
        """The pairs (x & bits, y & bits) over T's transitions from x to y."""

    def linear_part(self) -> Indices | None:
        """The columns of A, lowest bit first, if T is a map x ↦ A x + b over GF(2)."""
        return None

    def flips(self, noise: Noise, stop: Mask | None) -> LinearMap:
        """(K - αI) T on the image: at least one flip, and then an update."""
        self.require(32 * self.chain.size, "a product over all states")

        def left(mass: Floats) -> Floats:
            flipped = without(flip_some(self.embed(mass), noise), stop)
            return noise.with_idle(self.gather(flipped), flipped)

        def right(values: Floats) -> Floats:
            updated = noise.with_idle(self.spread(values), values)
            return flip_some(without(updated, stop), noise)[self.states]

        return LinearMap(left, right)

    def flip_part(self, noise: Noise, mass: Floats) -> Floats:
        """The left product with `flips`, for a mass that may be 0 on most of the image."""
        return self.flips(noise, None).left(mass)

    def advance(self, mass: Floats) -> Floats:
        """``mass @ T``, for a mass on the image."""
        return self.gather(self.embed(mass))

    def embed(self, mass: Floats) -> Floats:
        """A vector on the image as a new full one."""
        full = np.zeros(self.chain.size)
        full[self.states] = mass
        return full

    def at_rest(self, masses: Floats) -> Floats:
        """The vector on the image that holds `masses` on the attractors."""
        mass = np.zeros(len(self.states))
        mass[self.recurrent] = self.shares * np.repeat(masses, np.diff(self.offsets))
        return mass

    def attractor(self, number: int) -> Indices:
        """The states of an attractor."""
        return self.states[self.recurrent[self.offsets[number] : self.offsets[number + 1]]]

    def first_states(self) -> Indices:
        """One state of each attractor."""
        return self.states[self.recurrent[self.offsets[:-1]]]

    def require(self, n_bytes: float, task: str, nanoseconds: float = 0) -> None:
        """Refuse `task` if it cannot fit in memory or in the time left."""
        require(self.chain, n_bytes, task, nanoseconds)


def require(chain: Chain, n_bytes: float, task: str, nanoseconds: float = 0) -> None:
    """Refuse a `task` on `chain` that cannot fit in memory or in the time left.

    `nanoseconds` is what a fast machine takes at the least, so only hopeless work is refused.
    """
    task = f"{task} of a network with {len(chain.nodes)} nodes"
    require_memory(n_bytes, task, ADVICE)
    current_deadline().require(nanoseconds / 1e9, task)


def without(vector: Floats, stop: Mask | None) -> Floats:
    """`vector`, or a copy with zeros where `stop` is set."""
    return vector if stop is None else np.where(stop, 0.0, vector)


def distinct(values: Indices) -> Indices:
    """The distinct values, ascending. Sorting is many times quicker than `numpy.unique`."""
    values = np.sort(values)
    return np.delete(values, np.flatnonzero(values[1:] == values[:-1]))


def subsets(bits: Iterable[int]) -> Indices:
    """The states that have no other `bits` on, with the first of them changing fastest."""
    states = np.zeros(1, np.int64)
    for bit in bits:
        states = np.concatenate([states, states | 1 << bit])
    return states

"""The noisy chain as M = α T + N, on the smallest space of states that carries it exactly.

K is the matrix of the flips, and α the probability of none. N holds the steps with at least one
flip, and is always found without subtraction. With x = x M, there are four forms:

| Class | M | Space | π |
|---|---|---|---|
| `FlipsAfter` | K T | T's image | x K |
| `FlipsInstead` | α T + (K - αI) | All states | x |
| `WithoutFlips` | T, for a matrix without nodes | All states | x |
| `CensoredChain` | R T, for "instead" | T's image | x R |

Throughout, T stands for the update with its idle steps, if `Noise` has any. The module ends with
the chain's closed classes, of which there can be several only if some node has q = 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.limits import require_time
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.base import graph_of
from markovbn.chain.noise import Noise, flip_from, flip_rows, flip_some
from markovbn.linalg.krylov import arnoldi
from markovbn.linalg.sparse import LinearMap, Product, closed_classes, graph_of_edges
from markovbn.longrun.operators.diagram import TransitionDiagram, build_diagram, span
from markovbn.longrun.operators.transition import DeterministicTransition, TransitionOperator

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# What an iterative solve takes at the least for each state of the space: 33 vectors, and a round
# guess at the time on a fast machine.
LEAST_BYTES, LEAST_NANOSECONDS = 264, 300
# The entries of K that are held at once for the dense matrix: 8 MB.
_TABLE_ENTRIES = 1 << 20
# The products that a solve takes in the median (docs/benchmarks.md), and those that show its pace.
_USUAL_PRODUCTS, _PRODUCTS_TO_JUDGE = 60, 4
# With fewer nodes, full vectors are taken to be as quick as the censored chain. A round number.
_LEAST_CENSORED_NODES = 17
# The relative error allowed in an entry of R: about a hundred roundings.
_MOST_MIXTURE_ERROR = 2e-14
# Powers of K are listed until their weight, or the change in q_j, has fallen by e^-200, which is
# far below that error. If that takes more powers than this round number, R is not made.
_DEPTH, _MOST_POWERS = 200, 1 << 16


def noisy_chain(
    transition: TransitionOperator, noise: Noise, stop: Mask | None = None
) -> NoisyChain:
    """The noisy chain under the convention of `noise`, step for step, and ended at any `stop`."""
    if not transition.chain.nodes:
        return WithoutFlips(transition, noise, stop)
    return (FlipsAfter if noise.convention == "after" else FlipsInstead)(transition, noise, stop)


def stationary_chain(transition: TransitionOperator, noise: Noise) -> NoisyChain:
    """The smallest chain that has the stationary distribution of `transition` under `noise`.

    Under "instead" that is the censored chain, where T has a diagram and one q serves all nodes
    that flip. Otherwise it is the chain of `noisy_chain`.
    """
    if noise.convention == "instead" and noise.q.any():
        large = len(noise.q) >= threshold(_LEAST_CENSORED_NODES, "image", 0)
        mixture = _mixture_between_updates(noise) if large else None
        if mixture and isinstance(transition, DeterministicTransition) and transition.diagram:
            return CensoredChain(transition, noise, mixture)
        size, task = transition.chain.size, 'π under convention="instead"'
        transition.require(LEAST_BYTES * size, task, LEAST_NANOSECONDS * size)
    return noisy_chain(transition, noise)


class NoisyChain(ABC):
    """M on its space. Mass that enters `stop`, a full mask, goes no further.

    `enter` and `leave` lead from a full vector into the space and back. One after the other they
    are a step of P, and in the other order a step of M.

    Attributes
    ----------
    states : ndarray, shape (size,)
        The states of the space, ascending.
    alpha, rate : float
        α, and 1 - α, the probability that a step has a flip.
    mixture : Mixture or None
        R, if this is the censored chain.
    error : float
        The relative error of a solution that comes from M's own entries.
    products : int
        How many products the solvers have taken.
    """

    mixture: Mixture | None = None
    error = 0.0
    products = 0

    def __init__(
        self, transition: TransitionOperator, noise: Noise, stop: Mask | None = None
    ) -> None:
        self.transition, self.noise, self.stop = transition, noise, stop
        self.alpha, self.rate = noise.alpha, noise.rate
        after = noise.convention == "after"
        self.states = transition.states if after else np.arange(transition.chain.size)
        self.size = len(self.states)
        self._on_image = self.size == len(transition.states)
        # Idle steps only lengthen each stay, in the states that do not stop. So solves with T leave
        # them out, and take the odds of an update and of a flip among the other steps.
        busy = self.alpha * noise.active + self.rate if noise.idle else 1.0
        self._moving, self._leak = self.alpha * noise.active / busy, self.rate / busy
        self._stay = 1 / busy if stop is None else np.where(stop[self.states], 1, 1 / busy)

    @abstractmethod
    def flips_left(self, mass: Floats) -> Floats:
        """``mass @ N``."""

    @abstractmethod
    def flips_right(self, values: Floats) -> Floats:
        """``N @ values``."""

    @abstractmethod
    def enter(self, start: Floats) -> Floats:
        """The first mass in the space of a chain that starts from a full distribution."""

    @abstractmethod
    def leave(self, mass: Floats) -> Floats:
        """The full vector ``start @ P``, where `mass` is ``enter(start)``."""

    @abstractmethod
    def rows(self, states: Indices) -> Floats:
        """The rows of M for a few `states`."""

    @abstractmethod
    def flips_lost(self) -> Floats:
        """What each row of N lacks to `rate`, because the chain stops."""

    @cached_property
    def diagram(self) -> TransitionDiagram | None:
        """The decision diagram that products with N go through, if there is one."""
        transition = self.transition
        if self.noise.convention != "after" or not isinstance(transition, DeterministicTransition):
            return None
        if transition.diagram is None or self.stop is None:
            return transition.diagram
        return build_diagram(transition.chain, self.states, self.stop)

    def step(self, mass: Floats) -> Floats:
        """``mass @ M``, in a chain that does not stop."""
        if self.diagram is None:
            return self.enter(self.leave(mass))
        return self.alpha * self.diagram.update(mass) + self.flips_left(mass)

    @contextmanager
    def counting(self) -> Iterator[Callable[[Product], Product]]:
        """Yield a decorator for a product, which counts it, shows it and checks the deadline."""
        began, before = clock.now(), self.products

        def count(product: Product, vector: Floats) -> Floats:
            if (done := self.products - before) >= _PRODUCTS_TO_JUDGE:
                needed = (clock.now() - began) / done * (_USUAL_PRODUCTS - self.products)
                require_time(0, max(0.0, needed), "solving the chain")
            self.products += 1
            advance(1)
            return product(vector)

        with checkpoints("products") as advance:
            yield lambda product: partial(count, product)

    def matrix(self) -> Floats:
        """M, dense. It takes a row of K, with 2^n entries, for each state of the space."""
        self.transition.require(40 * self.size**2, f"the dense matrix of {self.size:,} states")
        matrix = np.empty((self.size, self.size))
        count = max(1, _TABLE_ENTRIES // self.transition.chain.size)
        with checkpoints("matrix", self.size) as advance:
            for start in range(0, self.size, count):
                matrix[start : start + count] = self.rows(self.states[start : start + count])
                advance(count)
        return matrix

    def updates_lost(self) -> Floats:
        """What each row of α T lacks to α, because the chain stops."""
        return self.alpha * np.asarray(self.stop)[self.states]

    def resolve_left(self, mass: Floats) -> Floats:
        """``mass @ (I - α T)⁻¹``: the expected visits to each state until the next flip.

        From outside the image, the chain takes one step and then stays within it.
        """
        if self._on_image:
            return self._resolvent.left(mass) * self._stay
        later = self._resolvent.left(self.transition.gather(self._going(mass)))
        visits = self.transition.embed(self._moving * later)
        visits += mass
        return np.multiply(visits, self._stay, out=visits)

    def resolve_right(self, values: Floats) -> Floats:
        """``(I - α T)⁻¹ @ values``."""
        values = values * self._stay
        if self._on_image:
            return self._resolvent.right(values)
        later = self._resolvent.right(values[self.transition.states])
        return values + self._going(self.transition.spread(self._moving * later))

    def on_attractors(self, values: Floats | float) -> Floats:
        """The vector in the space with `values` for the states of `transition.recurrent`."""
        vector = np.zeros(len(self.transition.states))
        vector[self.transition.recurrent] = values
        return vector if self._on_image else self.transition.embed(vector)

    def split(self, mass: Floats) -> Floats:
        """The part of a mass in the space that lies in each basin."""
        return self.transition.split(mass if self._on_image else self.transition.gather(mass))

    def shares(self, mass: Floats) -> Floats:
        """`split` for a distribution. Rounding takes no share above 1, and none from a lone one."""
        parts = self.split(mass)
        return parts / parts.sum()

    def expect(self, values: Floats) -> Floats:
        """For each state of the space, the expected value of the attractor that it ends in."""
        expected = self.transition.expect(values)
        return expected if self._on_image else self.transition.spread(expected)

    @cached_property
    def _resolvent(self) -> LinearMap:
        return self.transition.resolvent(self._moving, self._leak, self.stop)

    def _going(self, full: Floats) -> Floats:
        """A full vector, or a copy with zeros where the chain stops."""
        return full if self.stop is None else np.where(self.stop, 0.0, full)


class FlipsAfter(NoisyChain):
    """P = T K, watched between the update and the flips: M = K T on the image, and π = x K.

    Right after an update the chain is in T's image, so that space carries it exactly. Only inside a
    product, between the flips and the next update, is the mass spread over all states.

    Idle steps need an image that holds all states, as that of a stochastic chain does.
    """

    @cached_property
    def _through_diagram(self) -> LinearMap | None:
        if self.diagram is None:
            self.transition.require(32 * self.transition.chain.size, "a product over all states")
        return None if self.diagram is None else self.diagram.flips(self.noise)

    def flips_left(self, mass: Floats) -> Floats:
        if self._through_diagram:
            return self._through_diagram.left(mass)
        return self.enter(flip_some(self.transition.embed(mass), self.noise))

    def flips_right(self, values: Floats) -> Floats:
        if self._through_diagram:
            return self._through_diagram.right(values)
        updated = self.noise.with_idle(self.transition.spread(values), values)
        return flip_some(self._going(updated), self.noise)[self.states]

    def enter(self, start: Floats) -> Floats:
        going = self._going(start)
        return self.noise.with_idle(self.transition.gather(going), going)

    def leave(self, mass: Floats) -> Floats:
        return flip_from(self.states, mass, self.noise)

    def rows(self, states: Indices) -> Floats:
        return self.enter(flip_rows(states, self.noise))

    def flips_lost(self) -> Floats:
        return flip_some(np.asarray(self.stop, float), self.noise)[self.states]


class FlipsInstead(NoisyChain):
    """M = P = α T + (K - αI), on all states.

    A step with a flip has no update, so it can end anywhere, and T's image is not enough.
    """

    def flips_left(self, mass: Floats) -> Floats:
        return flip_some(self._going(mass), self.noise)

    def flips_right(self, values: Floats) -> Floats:
        return self._going(flip_some(values, self.noise))

    def enter(self, start: Floats) -> Floats:
        return start

    def leave(self, mass: Floats) -> Floats:
        return self._with_updates(self.flips_left(mass), self._going(mass))

    def rows(self, states: Indices) -> Floats:
        rows, staying = flip_rows(states, self.noise), np.zeros((len(states), self.size))
        own = np.arange(len(states)), states
        rows[own], staying[own] = 0, 1
        rows = self._with_updates(rows, staying)
        return rows if self.stop is None else rows * ~self.stop[states, None]

    def flips_lost(self) -> Floats:
        return self.rate * np.asarray(self.stop, float)

    def _with_updates(self, flipped: Floats, mass: Floats) -> Floats:
        """`flipped` + α ``mass @ T``, for vectors or tables. It overwrites `flipped`."""
        transition, moving = self.transition, self.alpha * self.noise.active
        flipped.T[transition.states] += moving * transition.gather(mass).T
        return flipped + moving * self.noise.idle * mass if self.noise.idle else flipped


class WithoutFlips(FlipsInstead):
    """M = T, for a matrix of any size. It has no nodes that could flip."""

    def flips_left(self, mass: Floats) -> Floats:
        return np.zeros_like(mass)

    def flips_right(self, values: Floats) -> Floats:
        return np.zeros_like(values)

    def rows(self, states: Indices) -> Floats:
        rows = graph_of(self.transition.chain)[states].toarray()
        return rows if self.stop is None else rows * ~self.stop[states, None]


class Mixture(NamedTuple):
    """R = Σ weight × K(noise), up to a relative `error` in every entry."""

    weights: Floats
    noises: list[Noise]
    error: float

    def mean(self, of: Callable[[Noise], Floats]) -> Floats:
        """The weighted sum of a new array for each noise."""
        total = self.weights[0] * of(self.noises[0])
        for weight, noise in zip(self.weights[1:], self.noises[1:], strict=True):
            term = of(noise)
            total += np.multiply(term, weight, out=term)
        return total


class CensoredChain(FlipsAfter):
    """The convention "instead", watched only at its updates: M = R T on the image, and π = x R.

    R is the matrix of the steps between two updates, the idle ones among them. It is a mixture of
    about m / 2 ordinary flip matrices, where m nodes flip. So a product costs m / 2 passes through
    T's diagram, but needs no full vector. The chain serves for the stationary distribution alone.
    """

    mixture: Mixture

    def __init__(self, transition: TransitionOperator, noise: Noise, mixture: Mixture) -> None:
        super().__init__(transition, Noise(noise.q, "after"))
        self.mixture, self.error = mixture, len(noise.q) * mixture.error
        chances = np.array([(each.alpha, each.rate) for each in mixture.noises])
        self.alpha, self.rate = (mixture.weights @ chances).tolist()
        self._moving, self._leak = self.alpha, self.rate
        self._flips = cast("TransitionDiagram", self.diagram).flips
        # The first term flips nothing. The others make their tables one at a time.
        self._flipping = Mixture(mixture.weights[1:], mixture.noises[1:], mixture.error)

    def flips_left(self, mass: Floats) -> Floats:
        return self._flipping.mean(lambda noise: self._flips(noise).left(mass))

    def flips_right(self, values: Floats) -> Floats:
        return self._flipping.mean(lambda noise: self._flips(noise).right(values))

    def rows(self, states: Indices) -> Floats:
        return self.transition.gather(self.mixture.mean(lambda noise: flip_rows(states, noise)))


def _mixture_between_updates(noise: Noise) -> Mixture | None:
    """R as a short mixture, if all the nodes that flip have the same q.

    R = α Σ (K - αI)^k = Σ α (1 + α)^-(j + 1) K^j, and K^j flips each node with the probability
    q_j = (1 - (1 - 2q)^j) / 2. With m such nodes, every entry of K^j is a polynomial of degree m in
    q_j. Gauss quadrature sums such a polynomial exactly from m / 2 + 1 points, with positive
    weights. The rules with 1, 2, ... points are the eigenvalues and eigenvectors of Arnoldi's
    matrices for the multiplication by q_j. The first that meets every entry of R is taken.
    """
    noisy, q, alpha = noise.q > 0, float(noise.q.max()), noise.alpha * noise.active
    with np.errstate(divide="ignore"):
        fading, thinning = np.log1p(-2 * q), np.log1p(alpha)
    if (noise.q[noisy] != q).any() or max(-fading, thinning) < _DEPTH / _MOST_POWERS:
        return None
    powers = np.arange(1, 2 + _DEPTH / max(-fading, thinning))
    # In units of q, so that no power of them underflows.
    levels = -np.expm1(powers * fading) / (2 * q)
    weights = alpha * np.exp(-(powers + 1) * thinning)
    weights[-1] *= (1 + alpha) / alpha
    flipped = np.arange(np.count_nonzero(noisy) + 1)[:, None]

    def entries(levels: Floats) -> Floats:
        return levels**flipped * np.exp(np.log1p(-q * levels) * flipped[::-1])

    wanted, basis = entries(levels) @ weights, np.empty((len(flipped) // 2 + 1, len(levels)))
    for hessenberg in arnoldi(lambda vector: levels * vector, np.sqrt(weights), basis):
        points, vectors = np.linalg.eigh(hessenberg[:-1])
        points, shares = points.clip(levels[0], levels[-1]), weights.sum() * vectors[0] ** 2
        # The smallest shares come with few digits, which the entries themselves put right.
        parts = entries(points) * shares / wanted[:, None]
        factors = 1 + np.linalg.lstsq(parts, 1 - parts.sum(axis=1), rcond=1e-8)[0]
        error = float(np.abs(parts @ factors - 1).max())
        if error <= _MOST_MIXTURE_ERROR and factors.min() > 0:
            noises = [Noise(point * noise.q, "after") for point in (0, *points)]
            return Mixture(np.append(alpha / (1 + alpha), shares * factors), noises, error)
    return None


class ClosedClasses:
    """The closed classes of `transition` under `noise`, in which at least one node flips.

    The nodes that flip can take any values at any step. So the classes are those of a graph on
    *cells*, the values of the other nodes, with an arrow wherever T leads from one cell to another.
    Finding them takes one pass over T's transitions, or none if all nodes flip.

    Attributes
    ----------
    total : int
        The number of classes.
    cells, of_cell : ndarray
        The cells, as states in which the nodes that flip are off, and the class of each; -1 marks a
        transient one.
    """

    def __init__(self, transition: TransitionOperator, noise: Noise) -> None:
        self._q, self.cells = noise.q, cells_of(noise)
        self.of_cell = np.zeros(1, np.int32)
        if len(self.cells) > 1:
            self.of_cell = closed_classes(cell_graph(transition, self.cells))
        self.total = int(self.of_cell.max()) + 1

    def of(self, states: Indices) -> Indices:
        """The class of each of `states`."""
        return self.of_cell[np.searchsorted(self.cells, states & int(self.cells[-1]))]

    def of_all(self) -> Indices:
        """The class of each of the 2^n states."""
        table = self.of_cell.reshape(np.where(self._q == 0, 2, 1))
        return np.broadcast_to(table, (2,) * len(self._q)).ravel()


def cells_of(noise: Noise) -> Indices:
    """The states in which all nodes that flip are off, ascending."""
    return span(1 << np.flatnonzero(noise.q[::-1] == 0))


def cell_graph(transition: TransitionOperator, cells: Indices) -> csr_array:
    """The arrows of T between `cells`."""
    sources, targets = np.searchsorted(cells, transition.moves(int(cells[-1])))
    return graph_of_edges(sources, targets, len(cells))

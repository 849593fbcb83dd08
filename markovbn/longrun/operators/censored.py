"""convention="instead" on T's image, so that a large network needs no vectors over all states.

Between two updates come any number of steps with flips. Such a *burst* has the matrix
R = α Σ (K - αI)^k = Σ α (1 + α)^-(j + 1) K^j, and K^j flips each node with the probability
q_j = (1 - (1 - 2q)^j) / 2. If m nodes share one q and the others have none, every entry of K^j is a
polynomial of degree m in q_j. So Gauss quadrature writes R exactly as a mixture of about m / 2
ordinary flip matrices, with positive weights. The chain from update to update is then R T: the
censored chain, at the cost of m / 2 products on the image for each of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.butterfly import flip_rows
from markovbn.chain.noise import Noise
from markovbn.longrun.operators.conventions import FlipsAfter, noisy_chain
from markovbn.longrun.operators.noisy import LEAST_BYTES, LEAST_NANOSECONDS, NoisyChain
from markovbn.longrun.operators.transition import LinearMap, TransitionOperator

# With fewer nodes, vectors over all states are as quick.
_LEAST_NODES = 17
_MOST_ERROR = 2e-14
# Powers of K are listed until their weight, or the change in q_j, has fallen by e^-this.
_DEPTH = 200
_MOST_POWERS = 1 << 16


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
    """M = R T on the image, and π = x R, where R includes the idle steps.

    It serves for the stationary distribution alone.
    """

    layered = False

    def __init__(self, transition: TransitionOperator, noise: Noise, mixture: Mixture) -> None:
        super().__init__(transition, noise)
        self.mixture, self.error = mixture, len(noise.q) * mixture.error
        chances = np.array([(each.alpha, each.rate) for each in mixture.noises])
        self.alpha, self.rate = (mixture.weights @ chances).tolist()

    @cached_property
    def flips(self) -> LinearMap:
        weights, noises, error = self.mixture
        # The first term flips nothing. The others make their tables one at a time.
        mean, flips = Mixture(weights[1:], noises[1:], error).mean, self.transition.flips
        return LinearMap(
            lambda mass: mean(lambda noise: flips(noise, None).left(mass)),
            lambda values: mean(lambda noise: flips(noise, None).right(values)),
        )

    @cached_property
    def resolvent(self) -> LinearMap:
        return self._resolvent(self.alpha, self.rate)

    def step(self, mass: Floats) -> Floats:
        return self.alpha * self._update(mass) + self.flips.left(mass)

    def _rows(self, states: Indices) -> Floats:
        return self.transition.gather(self.mixture.mean(lambda noise: flip_rows(states, noise)))


def stationary_chain(transition: TransitionOperator, noise: Noise) -> NoisyChain:
    """The smallest chain that has the stationary distribution of `transition` under `noise`."""
    if noise.convention == "instead" and noise.q.any():
        large = len(noise.q) >= threshold(_LEAST_NODES, "image", 0)
        mixture = burst_mixture(noise) if large else None
        if mixture and transition.avoids_full_vectors:
            return CensoredChain(transition, noise, mixture)
        size, task = transition.chain.size, 'π under convention="instead"'
        transition.require(LEAST_BYTES * size, task, LEAST_NANOSECONDS * size)
    return noisy_chain(transition, noise)


def burst_mixture(noise: Noise) -> Mixture | None:
    """R as a short mixture, if all the nodes that flip have the same q."""
    noisy, q, alpha = noise.q > 0, float(noise.q.max()), noise.alpha * noise.active
    if not q or (noise.q[noisy] != q).any():
        return None
    with np.errstate(divide="ignore"):
        fading, thinning = np.log1p(-2 * q), np.log1p(alpha)
    if max(-fading, thinning) < _DEPTH / _MOST_POWERS:
        return None
    powers = np.arange(1, 2 + _DEPTH / max(-fading, thinning))
    # In units of q, so that no power of them underflows.
    levels = -np.expm1(powers * fading) / (2 * q)
    weights = alpha * np.exp(-(powers + 1) * thinning)
    weights[-1] *= (1 + alpha) / alpha
    flipped = np.arange(np.count_nonzero(noisy) + 1)[:, None]

    def entries(levels: Floats) -> Floats:
        return levels**flipped * np.exp(np.log1p(-q * levels) * flipped[::-1])

    wanted = entries(levels) @ weights
    for points, shares in _gauss_rules(levels, weights, len(flipped) // 2 + 1):
        # The smallest shares come with few digits, which the entries themselves put right.
        parts = entries(points) * shares / wanted[:, None]
        factors = 1 + np.linalg.lstsq(parts, 1 - parts.sum(axis=1), rcond=1e-8)[0]
        error = float(np.abs(parts @ factors - 1).max())
        if error <= _MOST_ERROR and factors.min() > 0:
            noises = [Noise(point * noise.q, "after") for point in (0, *points)]
            return Mixture(np.append(alpha / (1 + alpha), shares * factors), noises, error)
    return None


def _gauss_rules(points: Floats, weights: Floats, most: int) -> Iterator[tuple[Floats, Floats]]:
    """The quadrature rules of a discrete measure with 1 to `most` points, by Lanczos' method."""
    basis = np.sqrt(weights / weights.sum())[None]
    for _ in range(min(most, len(points))):
        nodes, vectors = np.linalg.eigh((basis * points) @ basis.T)
        yield nodes.clip(points[0], points[-1]), weights.sum() * vectors[0] ** 2
        vector = points * basis[-1]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        if not vector.any():
            return
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])

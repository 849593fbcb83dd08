"""The noisy chain under each convention: the flips after the update, or instead of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.chain.butterfly import flip_from, flip_rows, flip_some
from markovbn.chain.noise import Noise
from markovbn.longrun.operators.noisy import NoisyChain
from markovbn.longrun.operators.transition import LinearMap, TransitionOperator, without


class FlipsAfter(NoisyChain):
    """P = T K, watched between the update and the flips: M = K T on the image, and π = x K.

    Idle steps need an image that holds all states, as that of a stochastic chain does.
    """

    @property
    def size(self) -> int:
        return len(self.transition.states)

    @property
    def states(self) -> Indices:
        return self.transition.states

    @cached_property
    def flips(self) -> LinearMap:
        return self.transition.flips(self.noise, self.stop)

    def _resolvent(self, alpha: float, leak: float) -> LinearMap:
        return self.transition.resolvent(alpha, leak, self.stop)

    def step(self, mass: Floats) -> Floats:
        if self.transition.avoids_full_vectors:
            return super().step(mass)
        return self.enter(self.leave(mass))

    def flip_part(self, mass: Floats) -> Floats:
        return self.transition.flip_part(self.noise, mass)

    def labels(self) -> Indices:
        return self.transition.label(self.transition.states)

    def expect(self, values: Floats) -> Floats:
        return self.transition.expect(values)

    def restrict(self, full: Indices) -> Indices:
        return full[self.transition.states]

    def from_image(self, mass: Floats) -> Floats:
        return mass

    def to_image(self, mass: Floats) -> Floats:
        return mass

    def enter(self, start: Floats) -> Floats:
        going = without(start, self.stop)
        return self.noise.with_idle(self.transition.gather(going), going)

    def leave(self, mass: Floats) -> Floats:
        return flip_from(self.transition.states, mass, self.noise)

    def visits(self, start: Floats, occupancy: Floats) -> Floats:
        return start + self.leave(occupancy)

    def _update(self, mass: Floats) -> Floats:
        return self.transition.advance(mass)

    def _rows(self, states: Indices) -> Floats:
        return self.enter(flip_rows(states, self.noise))

    def _flips_lost(self) -> Floats:
        assert self.stop is not None
        return self.restrict(flip_some(self.stop.astype(float), self.noise))


class FlipsInstead(NoisyChain):
    """M = P = α T + (K - αI), on all states."""

    @property
    def size(self) -> int:
        return self.transition.chain.size

    @property
    def states(self) -> Indices:
        return np.arange(self.size)

    @cached_property
    def flips(self) -> LinearMap:
        noise, stop = self.noise, self.stop
        return LinearMap(
            lambda mass: flip_some(without(mass, stop), noise),
            lambda values: without(flip_some(values, noise), stop),
        )

    def _resolvent(self, alpha: float, leak: float) -> LinearMap:
        transition, stop = self.transition, self.stop
        inner = transition.resolvent(alpha, leak, stop)
        if len(transition.states) == self.size:
            return inner

        def left(mass: Floats) -> Floats:
            updated = transition.gather(without(mass, stop))
            return mass + transition.embed(alpha * inner.left(updated))

        def right(values: Floats) -> Floats:
            later = alpha * inner.right(values[transition.states])
            return values + without(transition.spread(later), stop)

        return LinearMap(left, right)

    def labels(self) -> Indices:
        return self.transition.label()

    def expect(self, values: Floats) -> Floats:
        return self.transition.spread(self.transition.expect(values))

    def restrict(self, full: Indices) -> Indices:
        return full

    def from_image(self, mass: Floats) -> Floats:
        return self.transition.embed(mass)

    def to_image(self, mass: Floats) -> Floats:
        return self.transition.gather(mass)

    def enter(self, start: Floats) -> Floats:
        return start

    def leave(self, mass: Floats) -> Floats:
        return self.step(mass)

    def visits(self, start: Floats, occupancy: Floats) -> Floats:
        return occupancy

    def _update(self, mass: Floats) -> Floats:
        return self.transition.embed(self.transition.gather(mass))

    def _rows(self, states: Indices) -> Floats:
        rows, updating = flip_rows(states, self.noise), np.zeros((len(states), self.size))
        own, moving = (np.arange(len(states)), states), self.alpha * self.noise.active
        updating[own], rows[own] = moving, moving * self.noise.idle
        rows[:, self.transition.states] += self.transition.gather(updating)
        if self.stop is not None:
            rows[self.stop[states]] = 0
        return rows

    def _flips_lost(self) -> Floats:
        assert self.stop is not None
        return np.where(self.stop, self.rate, 0.0)


def noisy_chain(transition: TransitionOperator, noise: Noise) -> NoisyChain:
    """The noisy chain under the convention of `noise`."""
    return (FlipsAfter if noise.convention == "after" else FlipsInstead)(transition, noise)

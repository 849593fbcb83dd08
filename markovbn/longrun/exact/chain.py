"""The long run of one chain: build the operator, solve it, and check the answer.

Each closed class of the noisy chain is solved by itself, and weighted by the probability of
ending in it. Time and memory are those of the solver. The answer is an `Equilibrium`, which keeps
none of the chain's tables but can make them again for further questions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.reporting import Activities
from markovbn.chain.base import Chain, Scheme
from markovbn.chain.noise import Noise, flip, flip_from
from markovbn.chain.start import Start, start_distribution
from markovbn.errors import ConvergenceError
from markovbn.linalg.gth import EPS
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.operators.noisy import (
    ClosedClasses,
    Mixture,
    NoisyChain,
    noisy_chain,
    stationary_chain,
)
from markovbn.longrun.operators.transition import (
    TransitionOperator,
    refuse_if_too_large,
    transition_operator,
)
from markovbn.longrun.solvers.methods import Solver

# The default for the relative error of every entry of π and ν. A convention.
TOLERANCE = 1e-10


class ExactChain:
    """A chain to be solved at one noise level or at several, which share the tables for T.

    Making it costs nothing, but refuses a chain that is clearly too large.
    """

    def __init__(self, chain: Chain, start: Start, method: str, tol: float) -> None:
        refuse_if_too_large(chain)
        self._chain, self._start, self._method, self._tol = chain, start, method, tol
        self._classes: dict[bytes, ClosedClasses] = {}

    @cached_property
    def transition(self) -> TransitionOperator:
        """The noise-free chain's attractors and tables."""
        return transition_operator(self._chain)

    def equilibrium(self, noise: Noise) -> Equilibrium:
        """The long run under `noise`."""
        transition, chain = self.transition, self.transition.chain
        noisy = stationary_chain(transition, noise)
        mass, solved_by, error, classes = (
            self._solve(noisy, noise) if noise.q.any() else self._absorb(noisy)
        )
        nu = noisy.shares(mass)
        error = checked_error(error + noisy.error + transition.error, mass, self._tol)
        return Equilibrium(
            source=chain.scheme or chain,
            noise=noise,
            mass=mass,
            states=None if noisy.size == chain.size else noisy.states,
            mixture=noisy.mixture,
            tol=self._tol,
            method=self._method,
            nu=nu,
            solved_by=solved_by,
            error=error,
            classes=classes,
            products=noisy.products,
        )

    @cached_property
    def _initial(self) -> Floats:
        return start_distribution(self.transition.chain, self._start)

    def _solve(self, noisy: NoisyChain, noise: Noise) -> tuple[Floats, str, float, int]:
        """The stationary mass, the method that gave it, its error, and the number of classes."""
        quiet = (noise.q == 0).tobytes()
        if quiet not in self._classes:
            self._classes[quiet] = ClosedClasses(self.transition, noise)
        classes = self._classes[quiet]
        of_state, several = classes.of(noisy.states), classes.total > 1
        solver = Solver(noisy, self._tol, self._method, share=0.5 if several else 1)
        mass, error = solver.stationary(of_state), 0.0
        if several:
            shares, error = self._class_shares(noisy, noise, classes)
            mass *= shares[of_state]
        return mass, solver.method, solver.error + error, classes.total

    def _absorb(self, noisy: NoisyChain) -> tuple[Floats, str, float, int]:
        """As `_solve`, without noise: the start's mass comes to rest on the attractors."""
        transition = self.transition
        if self._start is None:
            nu, error = transition.basins.weights, transition.basins.error
        else:
            nu, error = transition.split(transition.gather(self._initial)), 0.0
        mass = noisy.on_attractors(transition.shares * np.repeat(nu, np.diff(transition.offsets)))
        return mass, "absorption", 8 * EPS + error, len(nu)

    def _class_shares(
        self, noisy: NoisyChain, noise: Noise, classes: ClosedClasses
    ) -> tuple[Floats, float]:
        """The probability of ending in each class, and its relative error."""
        if self._start is None and (classes.of_cell >= 0).all():
            return np.bincount(classes.of_cell) / len(classes.cells), 0.0
        of_state, arrivals, error = classes.of_all(), self._initial, 0.0
        if arrivals[of_state < 0].any():
            stopped = noisy_chain(self.transition, noise, stop=of_state >= 0)
            solver = Solver(stopped, self._tol, self._method, share=0.5)
            arrivals, error = solver.visits(arrivals), solver.error
            noisy.products += stopped.products
        return sum_by(of_state + 1, arrivals, classes.total + 1)[1:], error


def checked_error(error: float, mass: Floats, tol: float) -> float:
    """`error`, or what `mass` lacks to a distribution if that is more; at most `tol`."""
    error = max(float(error), abs(float(mass.sum()) - 1))
    if not error <= tol:
        raise ConvergenceError(
            f"ν has an error of {error:.1e}, but the tolerance is {tol:.1e}", advice="Raise tol."
        )
    return error


@dataclass(frozen=True, eq=False, kw_only=True)
class Equilibrium:
    """The stationary distribution of one chain under one noise.

    Attributes
    ----------
    source : Scheme or Chain
        A network under its scheme, or a matrix.
    noise : Noise
    mass, states : ndarray
        The stationary distribution of the operator that was solved, on `states` or else on all.
    mixture : Mixture or None
        The flips between two updates, if that operator was the censored chain.
    tol, method
        As they were asked for.
    nu, solved_by, error, classes, products
        What `Stationary` reports, `solved_by` as its method.
    """

    source: Scheme | Chain
    noise: Noise
    mass: Floats
    states: Indices | None
    mixture: Mixture | None
    tol: float
    method: str
    nu: Floats
    solved_by: str
    error: float
    classes: int
    products: int
    _order: Indices | None = None

    @property
    def order(self) -> Indices:
        """The number in this chain of each attractor of the whole network."""
        return np.arange(len(self.nu)) if self._order is None else self._order

    @property
    def deciding(self) -> Equilibrium:
        """A chain whose state decides the basin. Nothing was dropped, so it is this one."""
        return self

    def noisy_chain(self) -> NoisyChain:
        """The noisy chain, made anew."""
        chain = self.source.chain() if isinstance(self.source, Scheme) else self.source
        return noisy_chain(transition_operator(chain), self.noise)

    def noisy_mass(self) -> Floats:
        """The stationary distribution of `noisy_chain`."""
        return self.pi() if self.mixture else self.mass

    def pi(self) -> Floats:
        """The distribution over all states."""
        if not len(self.noise.q):
            return self.mass.copy()
        size = 1 << len(self.noise.q)
        n_bytes = (24 if self.mixture else 8) * size
        require_memory(n_bytes, "π over all states", "ν and the activities do not need it.")
        if self.mixture:
            states = np.arange(size) if self.states is None else self.states
            return self.mixture.mean(lambda noise: flip_from(states, self.mass, noise))
        full = np.zeros(size)
        full[slice(None) if self.states is None else self.states] = self.mass
        return flip(full, self.noise, out=full) if self.noise.convention == "after" else full

    def activities(self) -> Activities:
        """The probability that each node is on. None of them needs an interval."""
        if not (n := len(self.noise.q)):
            return Activities(np.zeros(0))
        states = np.arange(len(self.mass), dtype=np.uint32) if self.states is None else self.states
        masks = (states & (1 << bit) > 0 for bit in range(n - 1, -1, -1))
        on, off = np.array([(self.mass[mask].sum(), self.mass[~mask].sum()) for mask in masks]).T
        q = self.noise.q if self.noise.convention == "after" else 0.0
        if self.mixture:
            q = self.mixture.mean(lambda noise: noise.q.copy())
        return Activities(np.minimum(((1 - q) * on + q * off) / (on + off), 1))

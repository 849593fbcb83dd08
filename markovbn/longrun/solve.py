"""`stationary`: the long-run distribution of a noisy chain."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from markovbn._runtime.checks import check_choice, check_number
from markovbn._runtime.deadline import time_budget
from markovbn._runtime.memory import memory_budget
from markovbn.attractors.linear.gth import EPS
from markovbn.attractors.measures import entropy
from markovbn.chain.base import Chain
from markovbn.chain.noise import Noise, PerNode, make_noise
from markovbn.chain.scatter import sum_by
from markovbn.chain.schemes import as_chain
from markovbn.chain.start import start_distribution
from markovbn.errors import ConvergenceError, TooLargeError
from markovbn.longrun.classes import Classes, noisy_classes
from markovbn.longrun.conventions import make_steps
from markovbn.longrun.flow import ADVICE, Floats, Mask, require
from markovbn.longrun.iterative import LEAST_BYTES, LEAST_NANOSECONDS
from markovbn.longrun.result import Stationary
from markovbn.longrun.solution import Solution, make_flow
from markovbn.longrun.solver import METHODS, Solver
from markovbn.longrun.steps import Steps

TOLERANCE = 1e-10


def stationary(
    model: Any,
    q: PerNode,
    *,
    convention: str = "after",
    update: str = "synchronous",
    rates: PerNode | None = None,
    start: Any = None,
    method: str = "auto",
    tol: float = TOLERANCE,
    time_limit: float | None = None,
    memory_limit: float | None = None,
) -> Stationary:
    """The stationary distribution π = π P of the noisy chain, and each basin's share ν of it.

    Every entry is found to a small *relative* error, at any noise level. A state that can reach
    several attractors has its mass split by its absorption probabilities.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or MatrixChain with named nodes
    q : float, mapping or sequence
        The flip probability, from 0 to 0.5, for all nodes or for each. A node that a mapping
        leaves out does not flip.
    convention : {"after", "instead"}
        Whether the flips follow the update or take its place.
    update : {"synchronous", "asynchronous"}
    rates : mapping or sequence, optional
        How often each node is drawn under asynchronous updating.
    start : mapping, str or array_like, optional
        A state, the values of some nodes, or a probability for each state; uniform by default.
        It matters only if nodes with q = 0 leave the chain with several closed classes.
    method : {"auto", "elimination", "iteration"}
        "auto" takes dense GTH elimination for a small chain, and the iteration for a large one.
    tol : float
        The largest relative error allowed.
    time_limit, memory_limit : float, optional
        In seconds and in bytes.

    Returns
    -------
    Stationary

    Raises
    ------
    ConvergenceError
        If the error estimate cannot be brought below `tol`.
    TooLargeError
        If the work cannot fit in memory, or in the limits.

    Examples
    --------
    >>> import markovbn as mb
    >>> s = mb.stationary(mb.Network.from_successors([0, 3, 3, 2]), q=0.1)
    >>> s.pi.round(4), s.nu.round(4), s.weights
    (array([0.201 , 0.0598, 0.3618, 0.3775]), array([0.201, 0.799]), array([0.25, 0.75]))
    """
    chain = as_chain(model, update, rates)
    noise = make_noise(chain.nodes, q, convention)
    with _within(time_limit, memory_limit):
        return Problem(chain, convention, start, method, tol).solve(noise)


@contextmanager
def _within(seconds: float | None, n_bytes: float | None) -> Iterator[None]:
    """Hold the work to the limits, and give any stage's refusal the advice that helps with ν."""
    for name, limit in (("time_limit", seconds), ("memory_limit", n_bytes)):
        if limit is not None:
            check_number(name, limit, 0, math.inf)
    try:
        with time_budget(seconds), memory_budget(n_bytes):
            yield
    except TooLargeError as error:
        if 'method="iteration"' in str(error):
            raise
        raise TooLargeError(f"{str(error).split('. ')[0].rstrip('.')}. {ADVICE}") from None


class Problem:
    """A chain with checked settings, to be solved at one noise level or at several."""

    def __init__(self, chain: Chain, convention: str, start: Any, method: str, tol: float) -> None:
        self._method = check_choice("method", method, METHODS)
        self.tol = check_number("tol", tol, 1e-15, 1e-3)
        if convention == "instead":
            task = 'π under convention="instead"'
            require(chain, LEAST_BYTES * chain.size, task, LEAST_NANOSECONDS * chain.size)
        self._start = None if start is None else start_distribution(chain, start)
        self.flow = make_flow(chain)
        self._classes: dict[bytes, Classes] = {}

    def solve(self, noise: Noise) -> Stationary:
        """The long run under `noise`."""
        steps = make_steps(self.flow, noise)
        if not noise.q.any():
            return self._without_noise(steps)
        classes = self._classes_under(noise)
        of_state = classes.of(steps.states)
        several = classes.total > 1
        solver = Solver(steps, self.tol, self._method, share=0.5 if several else 1)
        mass = solver.stationary(of_state)
        error = solver.error
        if several:
            shares, share_error = self._class_shares(steps, classes)
            mass *= shares[of_state]
            error += share_error
        return self._result(steps, mass, solver.method, error, classes.total)

    def recurrent(self, noise: Noise) -> Mask:
        """Whether each attractor lies in a closed class of the noisy chain."""
        return self._classes_under(noise).of(self.flow.first_states()) >= 0

    def _classes_under(self, noise: Noise) -> Classes:
        key = (noise.q == 0).tobytes()
        if key not in self._classes:
            self._classes[key] = noisy_classes(self.flow, noise)
        return self._classes[key]

    def _initial(self) -> Floats:
        return start_distribution(self.flow.chain) if self._start is None else self._start

    def _without_noise(self, steps: Steps) -> Stationary:
        flow = self.flow
        nu = flow.basins.weights if self._start is None else flow.split(flow.gather(self._start))
        error = 8 * EPS + flow.basins.error
        return self._result(steps, steps.from_image(flow.at_rest(nu)), "absorption", error, len(nu))

    def _class_shares(self, steps: Steps, classes: Classes) -> tuple[Floats, float]:
        """The probability of ending in each class, and its relative error."""
        if self._start is None and (classes.of_cell >= 0).all():
            return np.bincount(classes.of_cell) / len(classes.cells), 0.0
        of_state, arrivals, error = classes.of_all(len(steps.noise.q)), self._initial(), 0.0
        if arrivals[of_state < 0].any():
            stopped = steps.stopped(of_state >= 0)
            solver = Solver(stopped, self.tol, self._method, share=0.5)
            arrivals, error = solver.visits(arrivals), solver.error
            steps.products += stopped.products
        return sum_by(of_state + 1, arrivals, classes.total + 1)[1:], error

    def _result(
        self, steps: Steps, mass: Floats, method: str, error: float, classes: int
    ) -> Stationary:
        nu = steps.shares(mass)
        error = max(error + self.flow.error, abs(float(mass.sum()) - 1))
        if not error <= self.tol:
            raise ConvergenceError(
                f"ν has an error of {error:.1e}, but the tolerance is {self.tol:.1e}. Raise tol."
            )
        origin = "a uniform" if self._start is None else "the given"
        note = (
            f"Nodes that never flip leave {classes:,} closed classes, so the long run depends on "
            f"the start. This is the one from {origin} start."
        )
        return Stationary(
            basins=self.flow.basins,
            q=steps.noise.q,
            convention=steps.noise.convention,
            nu=nu,
            entropy=entropy(nu),
            method=method,
            error=error,
            classes=classes,
            products=steps.products,
            notes=(note,) if classes > 1 else (),
            _solution=Solution.of(steps, mass, self.tol, self._method),
        )

"""`stationary`: the long-run distribution of a noisy chain."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias, cast, get_args

from markovbn._runtime.checks import Seed, check_choice, check_flag, make_rng
from markovbn._runtime.limits import (
    Limits,
    advising,
    exact_or_estimate,
    memory_budget,
)
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain, Matrix, Model, Update, is_matrix
from markovbn.chain.noise import Convention, Noise, PerNode, noise_of
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start
from markovbn.errors import InputError, warns_caller
from markovbn.longrun.exact.chain import TOLERANCE
from markovbn.longrun.exact.method import Problem, exact_long_run
from markovbn.longrun.exact.network import Settings
from markovbn.longrun.operators.transition import ADVICE
from markovbn.longrun.result import Stationary, start_note

Method: TypeAlias = Literal["auto", "elimination", "iteration", "eigs", "sample"]


@warns_caller
def stationary(
    model: Model,
    q: PerNode | None = None,
    *,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    method: Method = "auto",
    tol: float = TOLERANCE,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    fallback: bool = False,
    steps: int | None = None,
    seed: Seed = None,
    basins: Basins | None = None,
) -> Stationary:
    """The stationary distribution π = π P of the noisy chain, and each basin's share ν of it.

    Every entry is found to a small *relative* error, at any noise level. A state that can reach
    several attractors has its mass split by its absorption probabilities. Only the nodes that
    decide the basin are solved for ν, in pieces where they allow it. π and the activities of the
    other nodes are then found when they are read.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix
    q : float, mapping or sequence
        The flip probability, from 0 to 0.5, for all nodes or for each. A node that a mapping
        leaves out does not flip. A matrix needs none: π is then that of the matrix itself, and its
        attractors are its closed classes.
    convention : {"after", "instead"}
        Whether the flips follow the update or take its place.
    update : {"synchronous", "asynchronous"}
    rates : mapping or sequence, optional
        How often each node is drawn under asynchronous updating.
    start : mapping, str or array_like, optional
        A state, the values of some nodes, or a probability for each state; uniform by default.
        w is from this start too. ν depends on it only if nodes with q = 0 leave the chain with
        several closed classes.
    method : {"auto", "elimination", "iteration", "eigs", "sample"}
        "auto" takes dense GTH elimination for a small chain, and the iteration for a large one.
        "eigs" is SciPy's eigensolver, held to the same error check. A solver that is named gets
        the whole chain, if that may fit. "sample" estimates ν from noisy runs of a network of any
        size, and gives no π.
    tol : float
        The largest relative error allowed in an exact result.
    time_limit, memory_limit : float, optional
        In seconds and in bytes.
    fallback : bool
        Whether to sample if the exact result is out of reach. The result's `exact` is then False,
        and its first note gives the cause. The default time limit becomes a minute.
    steps : int, optional
        For an estimate: the steps of all runs together. By default they go on until they mix.
    seed : int or Generator, optional
        For an estimate, also one of the activities that a very large network's reduction drops.
    basins : Basins, optional
        The result of `markovbn.basins` for the same model, update, rates and start. It is then not
        found again, which saves most of the time in a large network.

    Returns
    -------
    Stationary

    Raises
    ------
    ConvergenceError
        If the error estimate cannot be brought below `tol`.
    TooLargeError
        If the work cannot fit in memory or in the limits, and there is no fallback.

    Examples
    --------
    >>> import markovbn as mb
    >>> s = mb.stationary(mb.Network.from_successors([0, 3, 3, 2]), q=0.1)
    >>> s.pi.round(4), s.nu.round(4), s.weights
    (array([0.201 , 0.0598, 0.3618, 0.3775]), array([0.201, 0.799]), array([0.25, 0.75]))
    >>> mb.stationary([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]]).pi
    array([0.25, 0.5 , 0.25])
    """
    check_choice("method", method, get_args(Method))
    check_flag("fallback", fallback)
    if steps is not None and method != "sample" and not fallback:
        raise InputError('steps applies to method="sample"; evolve gives π after a number of steps')
    limits = Limits.checked(time_limit, memory_limit)
    settings = Settings(method, tol, limits, seed)
    problem = Problem.checked(model, update, rates, start, settings, basins)
    noise = noise_of(problem.chain, q, convention)
    may_estimate = fallback and problem.chain.scheme is not None

    def exact() -> Stationary:
        return next(exact_long_run(problem, [noise], may_estimate))

    if method == "sample":
        with memory_budget(memory_limit):
            return _estimate(problem, noise, steps, time_limit)
    if not may_estimate:
        advice = ('Use method="iteration". ' if method == "elimination" else "") + ADVICE
        with limits.applied(), advising(advice if problem.chain.scheme else "Raise the limits."):
            return exact()
    result, cause = exact_or_estimate(exact, partial(_estimate, problem, noise, steps), limits)
    if result.exact:
        return result
    return replace(result, notes=(f"ν is estimated by simulation, because {cause}.", *result.notes))


def solved(given: Stationary | Matrix | Chain) -> Stationary:
    """The long run of a stochastic matrix. Anything else is left for `solution_of` to judge."""
    return stationary(cast(Model, given)) if is_matrix(given) else cast(Stationary, given)


def _estimate(
    problem: Problem, noise: Noise, steps: int | None, seconds: float | None
) -> Stationary:
    """ν from noisy runs, with the basins if the exact attempt has found them."""
    from markovbn.longrun.sampling.method import sampled_stationary

    if (scheme := problem.chain.scheme) is None:
        raise InputError('method="sample" needs a network; use method="auto" for a matrix')
    rng = make_rng(problem.settings.seed)
    is_limit_given = problem.settings.limits.seconds is not None
    result = sampled_stationary(
        scheme, noise, problem.start, problem.basins, steps, rng, seconds, is_limit_given
    )
    return replace(result, notes=(*result.notes, *problem.notes, *start_note(problem.start)))

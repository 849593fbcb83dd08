"""`stationary`: the long-run distribution of a noisy chain."""

from __future__ import annotations

import time
from dataclasses import replace

from markovbn._runtime.checks import Seed, check_choice, check_flag, make_rng
from markovbn._runtime.limits import DEFAULT_SECONDS, EXACT_SHARE, Limits, memory_budget
from markovbn.attractors.result import Basins, check_basins
from markovbn.chain.base import Model, Update
from markovbn.chain.noise import Convention, PerNode, make_noise
from markovbn.chain.schemes import as_chain, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start
from markovbn.errors import ConvergenceError, InputError, TooLargeError, warns_caller
from markovbn.longrun.exact.chain import TOLERANCE
from markovbn.longrun.exact.method import ExactMethod, within_limits
from markovbn.longrun.exact.network import ExactSettings
from markovbn.longrun.result import Stationary, start_note
from markovbn.longrun.solvers.methods import METHODS


@warns_caller
def stationary(
    model: Model,
    q: PerNode,
    *,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    method: str = "auto",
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
    """
    check_choice("method", method, (*METHODS, "sample"))
    Limits.checked(time_limit, memory_limit)
    check_flag("fallback", fallback)
    if steps is not None and method != "sample" and not fallback:
        raise InputError('steps applies to method="sample"; evolve gives π after a number of steps')
    given = rates_and_start(model, update, rates, start)
    chain = as_chain(model, update, given.rates)
    basins = check_basins(basins, chain, given.start)
    noise = make_noise(chain.nodes, q, convention)
    settings = ExactSettings(method, tol, time_limit, memory_limit, seed)
    exact = ExactMethod(chain, given.start, settings, given.notes, basins)

    cause: tuple[str, ...] = ()
    if method != "sample":
        if not fallback or chain.scheme is None:
            with within_limits(time_limit, memory_limit):
                return next(exact.results([noise], time_limit))
        seconds, began = DEFAULT_SECONDS if time_limit is None else time_limit, time.monotonic()
        try:
            with within_limits(EXACT_SHARE * seconds, memory_limit):
                return next(exact.results([noise], EXACT_SHARE * seconds, fallback=True))
        except (TooLargeError, ConvergenceError) as error:
            cause = (f"ν is estimated by simulation, because {error.cause}.",)
        time_limit = seconds - min(time.monotonic() - began, EXACT_SHARE * seconds)

    from markovbn.longrun.sampling.method import sampled_stationary

    if chain.scheme is None:
        raise InputError('method="sample" needs a network; use method="auto" for a matrix')
    with memory_budget(memory_limit):
        result = sampled_stationary(
            chain.scheme, noise, given.start, exact.basins, steps, make_rng(seed), time_limit
        )
    return replace(result, notes=(*cause, *result.notes, *given.notes, *start_note(given.start)))

"""`stationary_limit`, which checks its arguments, finds the basins and reports."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from markovbn._runtime.checks import check_limits, check_number
from markovbn._runtime.deadline import time_budget
from markovbn._runtime.memory import memory_budget
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins
from markovbn.attractors.unreached import with_all_attractors
from markovbn.chain.noise.flips import Noise, PerNode, make_noise, per_node
from markovbn.chain.schemes import as_chain
from markovbn.chain.schemes.defaults import rates_and_start
from markovbn.errors import ConvergenceError, InputError, TooLargeError, cause_of
from markovbn.linalg.gth import EPS
from markovbn.longrun.exact.chain import TOLERANCE
from markovbn.longrun.limit.dynamics.recurrent import Recurrent
from markovbn.longrun.limit.dynamics.table import ADVICE
from markovbn.longrun.limit.leading_terms import Terms
from markovbn.longrun.limit.reduction import ReducedLimit
from markovbn.longrun.limit.result import StationaryLimit
from markovbn.longrun.limit.unlisted import CoreAttractors
from markovbn.longrun.result import start_note
from markovbn.stats.measures import entropy, sigma, total_variation

# The most flips that are followed for the order of a vanishing attractor in a large network.
_EFFORT = 1 << 25
# With more nodes, the transient times can take far longer than the limit, which does not use them.
_TIMED = 28


def stationary_limit(
    model: Any,
    *,
    scale: PerNode = 1.0,
    convention: str = "after",
    update: str = "synchronous",
    rates: PerNode | None = None,
    start: Any = None,
    tol: float = TOLERANCE,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    _basins: Basins | None = None,
) -> StationaryLimit:
    """The limit of π and ν as q → 0, however many flips it takes to leave a basin.

    It is not w, and not the result at q = 0, where nothing ever leaves a basin. It needs the list
    of attractors, but no state space: flips of their states are followed to where they end.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or MatrixChain with named nodes
    scale : mapping or sequence, optional
        A factor from 0 to 1 on each node's q, as for `noise_sweep`.
    convention, update, rates, start, tol
        As for `stationary`.
    time_limit, memory_limit : float, optional
        In seconds and in bytes, for `basins` and the limit together. In a large network, the
        search for the `orders` of vanishing attractors ends after some seconds' work, unless
        `time_limit` is ``math.inf``.

    Returns
    -------
    StationaryLimit

    Raises
    ------
    TooLargeError
        If the attractors cannot all be listed, or the order that decides ν is out of reach.

    Examples
    --------
    One flip leaves the state 11, but it takes two to leave 00:

    >>> import markovbn as mb
    >>> limit = mb.stationary_limit(mb.parse("A, A & B\\nB, A & B"))
    >>> limit.nu.round(12), limit.orders
    (array([1., 0.]), array([0., 1.]))
    """
    rates, start, notes = rates_and_start(model, update, rates, start)
    chain = as_chain(model, update, rates)
    make_noise(chain.nodes, 0, convention)
    factors = per_node("scale", chain.nodes, scale, most=1, default=1)
    if not factors.any():
        raise InputError("scale must let at least one node flip")
    tol = check_number("tol", tol, 1e-15, 1e-3)
    check_limits(time_limit=time_limit, memory_limit=memory_limit)
    noise = Noise(factors / factors.max(), convention)
    try:
        with time_budget(time_limit), memory_budget(memory_limit):
            if (found := _basins) is None:
                found = basins(
                    model,
                    update=update,
                    rates=rates,
                    start=start,
                    time_limit=time_limit,
                    _transients=len(factors) <= _TIMED,
                )
            found = with_all_attractors(found)
            core = None if found.complete else CoreAttractors.of(chain.scheme, found, start)
            recurrent = core.recurrent if core else Recurrent.of(found.attractors, chain.scheme)
            weights = core.weights if core else found.weights
            effort = math.inf if time_limit == math.inf else _EFFORT
            terms = ReducedLimit(chain, recurrent, weights, noise, start, effort).terms()
    except TooLargeError as failure:
        raise TooLargeError(f"{cause_of(failure)}. {ADVICE}") from None
    error = max(terms.error + 4 * EPS, abs(float(terms.nu.sum()) - 1))
    error += found.error if terms.classes > 1 else 0
    if not error <= tol:
        raise ConvergenceError(
            f"ν has an error of {error:.1e}, but the tolerance is {tol:.1e}. Raise tol."
        )
    nu, listed = terms.nu / terms.nu.sum(), core.listed if core else slice(None)
    return StationaryLimit(
        basins=found,
        q=np.zeros(len(factors)),
        convention=convention,
        nu=nu[listed],
        orders=terms.orders[listed],
        entropy=entropy(nu),
        method="flips",
        error=error,
        classes=terms.classes,
        notes=(*notes, *start_note(start), *_notes(terms, found)),
        _total_variation=total_variation(weights, nu),
        _sigma=sigma(weights, nu),
        _sample=partial(core.sampled, nu) if core else None,
    )


def _notes(terms: Terms, found: Basins) -> list[str]:
    notes = []
    if not found.complete:
        notes.append(
            "ν is given for the listed attractors. Its entropy and its distances from w cover "
            "every attractor. The activities are estimated from samples."
        )
    if terms.classes > 1:
        notes.append(
            f"Nodes that never flip leave {terms.classes:,} closed classes, so the long run "
            "depends on the start."
        )
    if terms.causes and (missing := int(np.isnan(terms.orders).sum())):
        notes.append(
            f"ν is exact. For {missing:,} of the attractors where it vanishes, the order is not "
            f"known, because {terms.causes[0]}."
        )
    return notes

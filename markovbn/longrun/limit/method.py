"""`stationary_limit`, which checks its arguments, finds the basins and reports.

The result of `markovbn.stationary_limit`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from markovbn._runtime.checks import check_number
from markovbn._runtime.limits import Limits, require_memory
from markovbn._runtime.types import Floats
from markovbn.attractors.methods import basins as find_basins
from markovbn.attractors.reporting import Activities
from markovbn.attractors.result import Basins, check_basins
from markovbn.attractors.unreached import with_all_attractors
from markovbn.chain.base import Model, Update
from markovbn.chain.noise import Convention, Noise, PerNode, make_noise, per_node
from markovbn.chain.schemes import as_chain, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start
from markovbn.errors import ConvergenceError, InputError, TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.longrun.exact.chain import TOLERANCE
from markovbn.longrun.limit.hierarchy import Terms
from markovbn.longrun.limit.reduction import CoreAttractors, Recurrent, ReducedLimit
from markovbn.longrun.result import Stationary, comparison, start_note
from markovbn.network.states import indices_of

# The most flips that are followed for the order of a vanishing attractor in a large network.
_EFFORT = 1 << 25
# With more nodes, the transient times can take far longer than the limit, which does not use them.
_TIMED = 28
ADVICE = "Raise time_limit or memory_limit, fix some nodes, or use stationary at a small q."


def stationary_limit(
    model: Model,
    *,
    scale: PerNode = 1.0,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    tol: float = TOLERANCE,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    basins: Basins | None = None,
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
    basins = check_basins(basins, chain, start)
    make_noise(chain.nodes, 0, convention)
    factors = per_node("scale", chain.nodes, scale, most=1, default=1)
    if not factors.any():
        raise InputError("scale must let at least one node flip")
    tol = check_number("tol", tol, 1e-15, 1e-3)
    Limits.checked(time_limit, memory_limit)
    noise = Noise(factors / factors.max(), convention)
    try:
        with Limits(time_limit, memory_limit).applied():
            if (found := basins) is None:
                found = find_basins(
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
        raise TooLargeError(failure.cause, advice=ADVICE) from None
    error = max(terms.error + 4 * EPS, abs(float(terms.nu.sum()) - 1))
    error += found.error if terms.classes > 1 else 0
    if not error <= tol:
        raise ConvergenceError(
            f"ν has an error of {error:.1e}, but the tolerance is {tol:.1e}", advice="Raise tol."
        )
    nu, listed = terms.nu / terms.nu.sum(), core.listed if core else slice(None)
    return StationaryLimit(
        basins=found,
        q=np.zeros(len(factors)),
        convention=convention,
        nu=nu[listed],
        orders=terms.orders[listed],
        method="flips",
        error=error,
        classes=terms.classes,
        notes=(*notes, *start_note(start), *_notes(terms, found)),
        _own_activities=partial(core.activities, nu) if core else partial(_activities, found, nu),
        **comparison(weights, nu),
    )


def _activities(found: Basins, nu: Floats) -> Activities:
    return Activities(found.attractors.mean_activities(nu))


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


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StationaryLimit(Stationary):
    """A `Stationary` in the limit q → 0, where π lies on the attractors and `q` is all 0.

    Its `method` is "flips", and it is always `exact`.

    Attributes
    ----------
    orders : ndarray, shape (attractors,)
        The power k with which each basin's ν falls as q^k; 0 for those that keep mass. It is inf
        for a basin that the noise leaves for good. It is NaN for one that the start never leads
        to, and for one whose ν is known to vanish but whose k was out of reach, as `notes` says.
    """

    orders: Floats

    @cached_property
    def pi(self) -> Floats:
        """π over all states, shape (2^n,), made when first read."""
        n, listed = len(self.nodes), self.attractors
        require_memory(8 << n, "π over all states", "ν and the activities do not need it.")
        if not self.basins.complete:
            raise TooLargeError(
                "π needs attractors that are too large to list", advice="Fix some nodes."
            )
        lengths, pi = listed.lengths, np.zeros(1 << n)
        shares = listed.time_shares
        within = np.repeat(1 / lengths, lengths) if shares is None else shares[:]
        states = listed.codes if listed.codes.ndim == 1 else indices_of(listed.codes, n)
        pi[states] = np.repeat(self.nu, lengths) * within
        return pi

    def _columns(self) -> dict[str, Any]:
        return {"nu": self.nu, "order": self.orders}

    def _title(self) -> str:
        return "StationaryLimit: q → 0"

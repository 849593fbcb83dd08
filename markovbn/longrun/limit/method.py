"""`stationary_limit`: the limit of ν as the noise vanishes.

Under rare noise the chain rests on attractors, and a flip takes it from one to another. So the
limit needs the list of attractors and the ends of their flips, but no state space. It is found in
the same steps as ν: `reduction` cuts the network into chains, `hierarchy` solves each, and the
error is checked here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.limits import Limits, advising, require_memory
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.attractor import Attractors, spell
from markovbn.attractors.methods import basins as find_basins
from markovbn.attractors.reporting import Activities
from markovbn.attractors.result import Basins, workings_of
from markovbn.attractors.sampling.method import activities_without_noise
from markovbn.attractors.unreached import basins_of_part, with_all_attractors
from markovbn.chain.base import Model, Update
from markovbn.chain.noise import Convention, Noise, PerNode, make_noise, per_node
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start
from markovbn.errors import InputError, TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.longrun.exact.chain import TOLERANCE, checked_error
from markovbn.longrun.exact.method import Problem
from markovbn.longrun.exact.network import Settings
from markovbn.longrun.limit.hierarchy import Terms
from markovbn.longrun.limit.reduction import LimitProblem
from markovbn.longrun.result import Stationary, comparison, start_note
from markovbn.network.states import indices_of

# The most flips that are followed for the order of a vanishing attractor in a large network.
# They take some seconds.
_EFFORT = 1 << 25
# With more nodes, the transient times can take far longer than the limit, which does not use them.
# The first number is for a deterministic network, and the second for a random one.
_TIMED = 28, 20
_ADVICE = "Raise time_limit or memory_limit, fix some nodes, or use stationary at a small q."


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
    basins : Basins, optional
        As for `stationary`.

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
    limits = Limits.checked(time_limit, memory_limit)
    problem = Problem.checked(model, update, rates, start, Settings("auto", tol, limits), basins)
    chain = problem.chain
    make_noise(chain.nodes, 0, convention)
    factors = per_node("scale", chain.nodes, scale, most=1, default=1)
    if not factors.any():
        raise InputError("scale must let at least one node flip")
    effort = math.inf if time_limit == math.inf else _EFFORT
    limit = LimitProblem(chain, Noise(factors / factors.max(), convention), problem.start, effort)

    with limits.applied(), advising(_ADVICE):
        timed = len(factors) <= _TIMED[not (chain.scheme and chain.scheme.deterministic)]
        found = problem.basins or find_basins(
            chain, start=problem.start, time_limit=time_limit, _transients=timed
        )
        found = with_all_attractors(found)
        census = _Census.of(found)
        terms = limit.terms(census.attractors, census.weights)

    error = terms.error + 4 * EPS + (found.error if terms.classes > 1 else 0)
    error = checked_error(error, terms.nu, tol)
    nu = terms.nu / terms.nu.sum()
    return StationaryLimit(
        basins=found,
        q=np.zeros(len(factors)),
        convention=convention,
        nu=nu[census.listed],
        orders=terms.orders[census.listed],
        method="flips",
        error=error,
        classes=terms.classes,
        notes=(*problem.notes, *start_note(problem.start), *_notes(terms, found)),
        _own_activities=partial(_activities, found, census, nu),
        **comparison(census.weights, nu),
    )


class _Census(NamedTuple):
    """Every attractor with its weight, and the number here of each that the basins list.

    Where a random network's attractors are too large to list, those of its core stand in, by one
    state each. `positions` then has the nodes of the core.
    """

    attractors: Attractors
    weights: Floats
    listed: Indices | slice
    positions: Sequence[int] = ()

    @classmethod
    def of(cls, found: Basins) -> _Census:
        scheme = workings_of(found).scheme
        if found.complete:
            return cls(found.attractors, found.weights, slice(None))
        if scheme is None or scheme.deterministic or not found.exact:
            raise TooLargeError("the limit needs all attractors, and they cannot be listed")
        core = scheme.structure().core()
        own, positions = basins_of_part(found, core)
        firsts = found.attractors.bits(found.attractors.offsets[:-1])[:, positions]
        listed = workings_of(own).locate(firsts) if len(firsts) else np.zeros(0, np.int64)
        one_each = Attractors.fixed_points(own.nodes, own.attractors.first_rows())
        return cls(one_each.widened(found.nodes, positions), own.weights, listed, core.positions)


def _activities(found: Basins, census: _Census, nu: Floats) -> Activities:
    """The activities; without a full list, from trajectories that end in each attractor by `nu`."""
    if found.complete:
        return Activities(found.attractors.mean_activities(nu))
    scheme, start = workings_of(found).scheme, None
    assert scheme is not None
    if census.positions:
        states = spell(census.attractors.bits()[:, census.positions], b"01")
        core = tuple(found.nodes[node] for node in census.positions)
        start = {core: {state: p for state, p in zip(states, nu.tolist(), strict=True) if p}}
    return activities_without_noise(scheme, start, np.random.default_rng(0))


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
        pi = np.zeros(1 << n)
        pi[indices_of(listed.rows(), n)] = np.repeat(self.nu, listed.lengths) * listed.shares()
        return pi

    def _columns(self) -> dict[str, Any]:
        return {"nu": self.nu, "order": self.orders}

    def _title(self) -> str:
        return "StationaryLimit: q → 0"

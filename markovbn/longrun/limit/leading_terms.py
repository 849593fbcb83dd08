"""The leading term of each attractor's ν in one chain that is not reduced any further."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from markovbn._runtime.deadline import seconds_left, time_budget
from markovbn._runtime.types import Floats, Rows
from markovbn.chain.noise.flips import Noise
from markovbn.errors import ConvergenceError, TooLargeError, cause_of
from markovbn.longrun.limit.barriers import Barriers
from markovbn.longrun.limit.dynamics.base import Dynamics, Mass
from markovbn.longrun.limit.hierarchy import Hierarchy
from markovbn.longrun.limit.search import FlipSearch

# The orders of the vanishing attractors may take this share of the time left.
_SHARE_FOR_ORDERS = 0.5


class Terms(NamedTuple):
    """ν and its orders by attractor, the closed classes, the error, and why orders are missing."""

    nu: Floats
    orders: Floats
    classes: int
    error: float
    causes: tuple[str, ...] = ()


def leading_terms(
    dynamics: Dynamics,
    noise: Noise,
    barriers: Barriers,
    weights: Floats,
    support: Callable[[], Rows],
    effort: float,
) -> Terms:
    """The limit from a start that has these `weights` and lies on the states of `support`.

    ν is found at any cost. The search for the other orders ends after `effort` flips.
    """
    tree, sectors = Hierarchy(dynamics, noise, barriers), barriers.sectors
    tree.find_closed_classes()
    roots, shares = np.flatnonzero(tree.closed), tree.split(weights)
    nu = shares[tree.cluster] * tree.coefficients * (tree.orders == 0)
    error = tree.error
    # The order of the probability of ending in each class. Sectors without weight have none.
    arrival = np.where(shares[roots] > 0, 0, np.nan)
    in_doubt = np.isnan(arrival) & (np.bincount(sectors, weights)[sectors[roots]] > 0)
    causes: tuple[str, ...] = ()
    left = seconds_left()
    try:
        with time_budget(None if math.isinf(left) else _SHARE_FOR_ORDERS * left):
            tree.find_orders(effort)
            if in_doubt.any():
                costs = _costs_from_start(tree, dynamics, noise, weights, support(), effort)
                arrival = costs[tree.cluster[roots]]
    except (TooLargeError, ConvergenceError) as failure:
        causes = (cause_of(failure),)
    unfinished = sectors[roots[~tree.final[tree.cluster[roots]]]]
    by_cluster = np.where(np.isin(sectors, unfinished), np.nan, np.inf)
    by_cluster[tree.cluster[roots]] = arrival
    return Terms(nu, by_cluster[tree.cluster] + tree.orders, len(roots), error, causes)


def _costs_from_start(
    tree: Hierarchy, dynamics: Dynamics, noise: Noise, weights: Floats, support: Rows, effort: float
) -> Floats:
    """The order of the probability that the start ever leads to each cluster; NaN if it is 0.

    A flip on the way to the first attractor costs one order. An exit from a cluster costs as many
    as it is rarer than that cluster's likeliest.
    """
    count, none = dynamics.count, np.zeros(0, np.int64)
    start = Mass(np.full(len(support), count), support, np.ones(len(support)))
    from_start = FlipSearch(dynamics, noise, dynamics.rest.only(none), none, effort, start)
    cluster, levels = np.append(tree.cluster, count), np.append(tree.levels, 0)
    edges = [(none, none, none)]
    for search in (from_start, tree.search(~tree.closed, effort)):
        while len(search.unfinished()):
            sources, targets = search.exits(cluster).nonzero()
            search.deepen()
            edges.append((sources, targets, search.depth - levels[sources]))
    sources, targets, lengths = map(np.concatenate, zip(*edges, strict=True))
    costs = np.full(count + 1, np.inf)
    costs[count] = costs[tree.cluster[weights > 0]] = 0
    while (costs[sources] + lengths < costs[targets]).any():
        np.minimum.at(costs, targets, costs[sources] + lengths)
    return np.where(np.isinf(costs), np.nan, costs)

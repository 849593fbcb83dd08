"""The leading term of each attractor's ν, from the hierarchy of time scales in one chain.

Attractors are merged into clusters in the order of their exits, the likeliest first.

Within a cluster, attractor a has the mass c q^k. A cluster is left at a rate r q^e, where e is the
first order at which anything leaves it, and its exits of that order make a row of the *jump chain*.
A closed class of that chain becomes one cluster, in which each member has its stationary share of
the jumps times its stay of q^-e / r. Then only the closed clusters are searched one order further.
Gan and Cameron (2017) describe this hierarchy for chains whose rates are all given.

No power of q is ever evaluated and nothing is subtracted. Each order takes one `FlipSearch` and
one sparse solve on the clusters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from markovbn._runtime.limits import seconds_left, time_budget
from markovbn._runtime.types import Floats, Mask, Rows
from markovbn.attractors.absorption.solver import Absorption
from markovbn.chain.base import MatrixChain
from markovbn.chain.noise import Noise
from markovbn.errors import ConvergenceError, TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.limit.dynamics import Dynamics, Mass, in_range
from markovbn.longrun.limit.search import Barriers, FlipSearch

# The orders of the vanishing attractors may take this share of the time left, by convention.
_SHARE_FOR_ORDERS = 0.5


class Hierarchy:
    """The clusters so far. Each is known by the number of its first attractor.

    Parameters
    ----------
    dynamics : Dynamics
    noise : Noise
        Its `q` holds each node's factor on q.
    barriers : Barriers

    Attributes
    ----------
    cluster, orders, coefficients : ndarray, by attractor
        Its cluster, and the leading term of its share in it.
    closed, final : ndarray of bool, by cluster
        Whether no exit is known, and whether it is proved that there is none.
    levels : ndarray of int, by cluster
        The order of its exits, or else the last order that was searched.
    error : float
        The relative error of the coefficients.
    """

    def __init__(self, dynamics: Dynamics, noise: Noise, barriers: Barriers) -> None:
        self._dynamics, self._noise, (self._sectors, self._traps) = dynamics, noise, barriers
        count = dynamics.count
        self.cluster, self.coefficients = np.arange(count), np.ones(count)
        self.orders, self.levels = np.zeros((2, count), np.int64)
        self.closed, self.final = np.ones(count, bool), np.zeros(count, bool)
        self._rates = csr_array((count, count))
        self._search: tuple[Mask, FlipSearch] | None = None
        self.error = 0.0

    def find_closed_classes(self) -> None:
        """Go on until each closed cluster stands for one closed class of the noisy chain.

        That is so once it is final, or alone behind its barriers: any other cluster there is left
        at an order that has been searched, and entered at a higher one, so its mass vanishes.
        """
        while (rivals := self._not_alone(self.closed)).any():
            self._next_order(rivals, math.inf, weigh=True)

    def find_orders(self, effort: float) -> None:
        """Go on until each closed cluster holds its whole class. The coefficients are given up."""
        self.coefficients, self._search = np.ones(len(self.cluster)), None
        while (open_ := self._not_alone(self.cluster == np.arange(len(self.cluster)))).any():
            self._next_order(open_, effort, weigh=False)
        self.final |= self.closed

    def split(self, weights: Floats) -> Floats:
        """The limit of the part of a mass on the attractors that ends in each closed cluster."""
        mass = sum_by(self.cluster, weights, len(weights))
        if np.bincount(self._sectors[self.closed]).max() == 1:
            return sum_by(self._sectors, weights, len(weights))[self._sectors] * self.closed
        jumps = self._jump_chain()
        parts, error = jumps.split(mass)
        self.error += error
        return np.where(self.closed, parts[jumps.closed], 0)

    def search(self, clusters: Mask, effort: float) -> FlipSearch:
        """A new search from these clusters."""
        attractors, states, shares = self._dynamics.rest
        rest = Mass(self.cluster[attractors], states, shares * self.coefficients[attractors])
        kept = clusters[rest.sources]
        orders = self.orders[attractors[kept]]
        return FlipSearch(self._dynamics, self._noise, rest.only(kept), orders, effort)

    def _not_alone(self, among: Mask) -> Mask:
        """The clusters still to be searched from which another one `among` may be reached."""
        sectors, traps, count = self._sectors, self._traps + 1, len(among) + 1
        company = np.where(
            traps > 0,
            np.bincount(traps[among], minlength=count)[traps],
            np.bincount(sectors[among], minlength=count)[sectors],
        )
        return self.closed & ~self.final & (company > 1)

    def _next_order(self, wanted: Mask, effort: float, weigh: bool) -> None:
        depth = self.levels[wanted].min()
        wanted = wanted & (self.levels == depth)
        if self._search is None or not np.array_equal(self._search[0], wanted):
            self._search = wanted, self.search(wanted, effort)
        search = self._search[1]
        while search.depth < depth:
            search.deepen()
        exits = search.exits(self.cluster)
        self.levels[wanted] += 1
        self.final |= wanted & (np.bincount(search.unfinished(), minlength=len(wanted)) == 0)
        self.error += 4 * EPS * self._dynamics.n + self._dynamics.error
        if exits.nnz:
            self._search, self._rates = None, self._rates + exits
            self.closed &= np.diff(exits.indptr) == 0
            self._merge(depth + 1, weigh)

    def _jump_chain(self) -> Absorption:
        jumps, lengths = self._rates.copy(), np.diff(self._rates.indptr)
        jumps.data = in_range(jumps.data / np.repeat(jumps.sum(axis=1), lengths))
        return Absorption(MatrixChain(jumps + diags_array(1.0 * (lengths == 0))))

    def _merge(self, level: int, weigh: bool) -> None:
        jumps, count = self._jump_chain(), len(self.cluster)
        lengths = np.diff(jumps.offsets)
        several = np.repeat(lengths > 1, lengths)
        members, head = jumps.states[several], np.arange(count)
        head[members] = np.repeat(jumps.states[jumps.offsets[:-1]], lengths)[several]
        orders, stays = np.zeros(count, np.int64), np.ones(count)
        orders[members] = level - self.levels[members]
        if weigh:
            stays[members] = jumps.distribution[several] / self._rates.sum(axis=1)[members]
            stays /= sum_by(head, stays * (orders == 0), count)[head]
            self.coefficients = in_range(self.coefficients * stays[self.cluster])
            self.error += 2 * jumps.distribution_error
        self.orders += orders[self.cluster]
        self.cluster = head[self.cluster]
        self.closed[head[members]], self.levels[head[members]] = True, level
        rates = self._rates.tocoo()
        kept = ~np.isin(rates.row, members)
        entries = rates.row[kept], head[rates.col[kept]]
        self._rates = csr_array((rates.data[kept], entries), shape=rates.shape)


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
        causes = (failure.cause,)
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

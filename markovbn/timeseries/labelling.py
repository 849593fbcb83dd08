"""The pieces from which each step gets its basin.

Without a network, the steps are first put into many small clusters: the centres of k-means, or the
states of a hidden Markov model. A `path` has the cluster of each step, or -1 in a gap. The clusters
are then grouped into basins by how the series moves among them. With a network, each state's basin
is looked up.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.absorption.solver import Absorption
from markovbn.attractors.result import UNDECIDED, Basins, workings_of
from markovbn.chain.base import Chain
from markovbn.network.states import bits_to_index
from markovbn.timeseries.data import Bits, Recording, distinct_rows

# The points whose distances are held at once. A round number; the result does not depend on it.
_BLOCK = 8192
# A basin must outlast a typical transient: so many steps, or under asynchronous updating so many
# rounds of n steps. Both are empirical.
SHORTEST_HORIZON = 5
_ASYNCHRONOUS_ROUNDS = 2
# Persistence is measured at no more lags than this, the longest window that k-means chooses.
_MOST_LAGS = 24
# The multiples of the golden ratio, modulo 1, spread evenly over the unit interval.
_GOLDEN = (5**0.5 - 1) / 2


def nearest(points: Any, centers: Any, metric: str) -> tuple[Indices, Floats]:
    """Each point's nearest centre, and its distance there in one of SciPy's metrics."""
    labels, distances = np.empty(len(points), np.int64), np.empty(len(points))
    for start in range(0, len(points), _BLOCK):
        block = slice(start, start + _BLOCK)
        table = cdist(points[block], centers, metric)
        labels[block], distances[block] = table.argmin(axis=1), table.min(axis=1)
    return labels, distances


def distinct_path(rows: Any, usable: Mask) -> tuple[Any, Indices, Indices]:
    """The distinct ones among the `usable` rows, the path through them, and their counts."""
    path = np.full(len(usable), -1)
    distinct, path[usable], counts = distinct_rows(rows[usable])
    return distinct, path, counts


def relabel(path: Indices, groups: Indices) -> Indices:
    """``groups[path]``, with gaps kept."""
    return np.where(path >= 0, groups[path], -1)


def number_by_share(groups: Indices, path: Indices) -> Indices:
    """Renumber `groups` by their time in ``groups[path]``, largest first; unvisited ones get -1."""
    time = np.bincount(groups[path[path >= 0]], minlength=groups.max() + 1)
    rank = np.argsort(np.argsort(-time, kind="stable"))
    return np.where(time > 0, rank, -1)[groups]


class ObservedCycles(NamedTuple):
    """The distinct `patterns` of a series, their `counts`, and the `path` through them.

    `successor` maps each pattern to the one that follows it most often, and `cycle` numbers the
    cycle of that map that it lies on. Both are -1 where there is none.
    """

    patterns: Bits
    counts: Indices
    path: Indices
    cycle: Indices
    successor: Indices


def is_patchy(data: Recording) -> bool:
    """Whether under a quarter of the transitions have every value, so that gaps must be filled."""
    return bool(len(data.pairs(data.complete)) < data.observed.sum() / 4)


def observed_cycles(data: Recording, filled: Bits, sightings: float) -> ObservedCycles:
    """The attractors that a series shows, among the patterns with at least so many `sightings`.

    Flips are rare, so the most frequent successor of a state is its update, and the cycles of that
    map are attractors. Steps with gaps are left out, unless the data is patchy; then it is taken
    as `filled`. The time is that of sorting the steps.
    """
    usable = data.observed if is_patchy(data) else data.complete
    patterns, path, counts = distinct_path(filled == 1, usable)
    steps = data.pairs(usable)
    moves = csr_array((np.ones(len(steps)), (path[steps], path[steps + 1])), (len(counts),) * 2)
    moves.data += (counts / (counts.max() + 1))[moves.indices]  # Ties go to the commoner one.
    sources = np.flatnonzero((counts >= sightings) & (np.diff(moves.indptr) > 0))
    successor = np.full(len(counts), -1)
    if len(sources):
        successor[sources] = moves[sources].argmax(axis=1)
    graph = csr_array((np.ones(len(sources)), (sources, successor[sources])), moves.shape)
    cycle = connected_components(graph, connection="strong")[1]
    cycle[(np.bincount(cycle)[cycle] == 1) & (graph.diagonal() == 0)] = -1
    return ObservedCycles(patterns.astype(np.int8), counts, path, cycle, successor)


def asynchronous_horizon(data: Recording) -> int:
    """The steps that a basin must outlast, if one node updates at a time."""
    return max(SHORTEST_HORIZON, _ASYNCHRONOUS_ROUNDS * data.values.shape[1])


def lagged_counts(data: Recording, path: Indices, count: int, horizon: int) -> Floats:
    """How often cluster j follows cluster i after 1 to `horizon` steps; shape (lags, k, k).

    Lags that the series are too short for are left out, except the first. Many lags are thinned.
    """
    tables: list[Indices] = []
    for lag in np.linspace(1, horizon, min(horizon, _MOST_LAGS)).round().astype(int).tolist():
        steps = data.pairs(path >= 0, lag)
        if len(steps) or not tables:
            tables.append(np.bincount(path[steps] * count + path[steps + lag], minlength=count**2))
    return np.reshape(tables, (-1, count, count)).astype(float)


def persistent_groups(data: Recording, path: Indices, count: int, horizon: int) -> Indices:
    """Merge `count` clusters until each group's correlation time is at least `horizon` steps."""
    return merge_fleeting(lagged_counts(data, path, count, horizon), 1 / np.e, 2 * horizon)


def merge_fleeting(counts: Floats, least: float, pseudocount: float) -> Indices:
    """The group of each cluster, once every group has a persistence above `least`.

    The persistence of a group is the lowest autocorrelation of being in it, over the lags of
    `counts`. A basin holds the series until a flip ends the visit, so its persistence is high. A
    transient or one phase of a cycle is left at once. So the least persistent group joins the one
    that it trades most steps with, again and again. Each group is charged a `pseudocount` of
    departures, so that a few steps prove nothing.

    For k clusters, each lag takes time of order k³ and memory of order k².
    """
    groups = np.arange(counts.shape[1])
    counts = counts.copy()
    while counts.shape[1] > 1:
        starts, ends = counts.sum(axis=2), counts.sum(axis=1)
        stay = np.einsum("lii->li", counts) / (starts + pseudocount)
        chance = ends / (ends.sum(axis=1, keepdims=True) + pseudocount)
        persistence = ((stay - chance) / (1 - chance)).min(axis=0)
        # The largest group seems fleeting only through the fault of the others.
        persistence[starts[0].argmax()] = np.inf
        weakest = int(persistence.argmin())
        if persistence[weakest] > least:
            break
        trade = counts[:, weakest] + counts[:, :, weakest]
        # The longest lag counts most, since it shows where the series settles. Size breaks ties.
        affinity = trade[-1] + trade.mean(axis=0) + starts[0] / (1 + 1e3 * starts[0].sum())
        affinity[weakest] = -1
        partner = int(affinity.argmax())
        counts[:, partner] += counts[:, weakest]
        counts[:, :, partner] += counts[:, :, weakest]
        counts = np.delete(np.delete(counts, weakest, 1), weakest, 2)
        groups[groups == weakest] = partner
        groups[groups > weakest] -= 1
    return groups


def memberships(found: Basins, chain: Chain, states: Any) -> Indices:
    """Each state's likeliest attractor, and the one that it counts for; shape (2, steps).

    Both are -1 if the attractor is not listed. As in ν, a state that can reach several attractors
    is split by its absorption probabilities. Its steps get evenly spread numbers from 0 to 1, and
    each counts for the attractor into whose part of that range it falls. That costs one solve for
    each attractor, and adds less noise than random draws would.
    """
    located, steps, columns = _locate(found, chain, states)
    likeliest, counted = located, located.copy()
    positions = (np.arange(1, len(steps) + 1) * _GOLDEN) % 1
    best = np.zeros(len(steps))
    for attractor, chances in enumerate(columns):
        likeliest[steps[chances > best * (1 + 1e-9)]] = attractor
        counted[steps[(positions >= 0) & (chances > 0)]] = attractor
        best = np.maximum(best, chances)
        positions -= chances
    return np.array([likeliest, counted])


def absorption_table(found: Basins, chain: Chain, states: Any) -> Floats:
    """The probability that each state ends in each listed attractor; shape (steps, attractors)."""
    count = len(found.weights)
    require_memory(
        16 * len(states) * count, "a probability for each step and basin", "Use predict."
    )
    located, steps, columns = _locate(found, chain, states)
    table = (located[:, None] == np.arange(count)).astype(float)
    for attractor, chances in enumerate(columns):
        table[steps, attractor] = chances
    return table


def _locate(found: Basins, chain: Chain, states: Any) -> tuple[Indices, Indices, Iterator[Floats]]:
    """The attractor that each step is bound to reach or -1, and the steps that can reach several.

    The iterator gives those steps' probabilities of ending in one attractor after another.
    """
    distinct, numbers, _ = distinct_rows(states == 1)
    located = workings_of(found).locate(distinct.astype(np.uint8))[numbers]
    steps = np.flatnonzero((located == UNDECIDED) & found.exact)
    steps = steps[np.argsort(numbers[steps], kind="stable")]

    def columns() -> Iterator[Floats]:
        if len(steps):
            indices = bits_to_index(distinct * 1)[numbers[steps]]
            absorption = Absorption(chain)
            for attractor in range(absorption.count):
                yield absorption.right((absorption.closed == attractor) * 1.0)[0][indices]

    return np.maximum(located, -1).astype(np.int64), steps, columns()

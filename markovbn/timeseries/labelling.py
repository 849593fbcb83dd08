"""The basin of each step, and the clusters or hidden states that it comes from.

The basins of the states of a series, in a known network.

Merging clusters of steps until each one holds the series for a while.

Merging k clusters takes time of order k³ and memory of order k², for each lag.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.absorption.solver import Absorption
from markovbn.attractors.result import UNDECIDED, Basins, workings_of
from markovbn.chain.base import Chain
from markovbn.network.states import bits_to_index
from markovbn.timeseries.data import MISSING, Bits, Recording, distinct_rows, sums_by


class Labelling(NamedTuple):
    """Each step's basin, the number of basins, and the basin that a step counts for, if another."""

    labels: Indices
    n_basins: int
    counted: Indices | None = None


def number_by_share(groups: Indices, path: Indices) -> Indices:
    """Renumber `groups` by their time in ``groups[path]``, largest first; unvisited ones get -1."""
    time = np.bincount(groups[path[path >= 0]], minlength=groups.max() + 1)
    rank = np.argsort(np.argsort(-time, kind="stable"))
    return np.where(time > 0, rank, -1)[groups]


def relabel(path: Indices, groups: Indices) -> Indices:
    """``groups[path]``, with gaps kept."""
    return np.where(path >= 0, groups[path], -1)


def mean_by_label(values: Bits, labels: Indices, count: int) -> Floats:
    """Each node's mean over the steps of each label, shape (count, n); NaN without values."""
    ones, known = (
        sums_by(labels + 1, marks, count + 1)[1:] for marks in (values == 1, values != MISSING)
    )
    return np.divide(ones, known, out=np.full(ones.shape, np.nan), where=known > 0)


_GOLDEN = (5**0.5 - 1) / 2


def memberships(found: Basins, chain: Chain, states: Any) -> Indices:
    """Each state's likeliest attractor, and the one that it counts for; -1 if it is not listed.

    As in ν, a state that can reach several attractors is split by its absorption probabilities:
    its steps are dealt out among them in turn, by the evenly spread multiples of the golden ratio.
    """
    located, steps, columns = _locate(found, chain, states)
    likeliest, dealt = labels = np.array([located, located])
    lots, best = (np.arange(1, len(steps) + 1) * _GOLDEN) % 1, np.zeros(len(steps))
    for attractor, chances in enumerate(columns):
        likeliest[steps[chances > best * (1 + 1e-9)]] = attractor
        dealt[steps[(lots >= 0) & (chances > 0)]] = attractor
        best, lots = np.maximum(best, chances), lots - chances
    return labels


def absorption_table(found: Basins, chain: Chain, states: Any) -> Floats:
    """The probability that each state ends in each listed attractor."""
    size = len(states), len(found.weights)
    require_memory(16 * size[0] * size[1], "a probability for each step and basin", "Use predict.")
    located, steps, columns = _locate(found, chain, states)
    table = (located[:, None] == np.arange(size[1])).astype(float)
    for attractor, chances in enumerate(columns):
        table[steps, attractor] = chances
    return table


def sure_basins(found: Basins, states: Any) -> Indices:
    """The attractor that each state is bound to reach; negative if there is no such listed one."""
    return workings_of(found).locate(states.astype(np.uint8))


def _locate(found: Basins, chain: Chain, states: Any) -> tuple[Indices, Indices, Iterator[Floats]]:
    """The sure attractor of each step or -1, the undecided steps, and their odds of each."""
    distinct, numbers, _ = distinct_rows(states == 1)
    located = sure_basins(found, distinct)[numbers]
    steps = np.flatnonzero((located == UNDECIDED) & found.exact)
    steps = steps[np.argsort(numbers[steps], kind="stable")]

    def columns() -> Iterator[Floats]:
        if len(steps):
            indices, absorption = bits_to_index(distinct * 1)[numbers[steps]], Absorption(chain)
            for attractor in range(absorption.count):
                yield absorption.right((absorption.closed == attractor) * 1.0)[0][indices]

    return np.maximum(located, -1).astype(np.int64), steps, columns()


_MOST_LAGS = 24
# Under asynchronous updating, a transient lasts about this many rounds of n steps.
_ROUNDS = 2


def asynchronous_horizon(data: Recording) -> int:
    """The steps that a basin must outlast, if one node updates at a time."""
    return max(5, _ROUNDS * data.values.shape[1])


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


def persistence(counts: Floats, caution: float) -> Floats:
    """The lowest autocorrelation, over the lags, of being in each cluster.

    Each cluster is charged `caution` extra departures, so that a few steps prove nothing.
    """
    starts, ends = counts.sum(axis=2), counts.sum(axis=1)
    stay = np.einsum("lii->li", counts) / (starts + caution)
    chance = ends / (ends.sum(axis=1, keepdims=True) + caution)
    return ((stay - chance) / (1 - chance)).min(axis=0)


def merge_fleeting(counts: Floats, least: float, caution: float) -> Indices:
    """The group of each cluster, once every group has a `persistence` above `least`.

    The least persistent group joins the one that it trades most steps with, again and again.
    """
    groups = np.arange(counts.shape[1])
    while counts.shape[1] > 1:
        scores = persistence(counts, caution)
        sizes = counts[0].sum(axis=1)
        # The largest group looks fleeting only through the fault of the others.
        scores[sizes.argmax()] = np.inf
        weakest = int(scores.argmin())
        if scores[weakest] > least:
            break
        trade = counts[:, weakest] + counts[:, :, weakest]
        pull = trade[-1] + trade.mean(axis=0) + sizes / (1 + 1e3 * sizes.sum())
        pull[weakest] = -1
        partner = int(pull.argmax())
        counts = counts.copy()
        counts[:, partner] += counts[:, weakest]
        counts[:, :, partner] += counts[:, :, weakest]
        counts = np.delete(np.delete(counts, weakest, 1), weakest, 2)
        groups[groups == weakest] = partner
        groups[groups > weakest] -= 1
    return groups

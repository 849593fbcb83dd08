"""Whether the departures from a model are independent, as flips are."""

from __future__ import annotations

import numpy as np
from scipy.special import rel_entr

from markovbn._runtime.types import Floats, Indices
from markovbn.timeseries.data import Bits, Recording, distinct_rows, sums_by

# Departures count as dependent beyond this many standard errors, if the correlation also matters.
_ERRORS = 5
_CORRELATION = 0.05
# The signs of unrecorded nodes, among patterns with so many sightings: a correlation of the
# departures, a share of them at raised rates, and a log-likelihood ratio for the step before.
_SIGHTINGS, _PATTERNS = 20, 1000
_JOINT, _UNEVEN, _MEMORY = 0.2, 0.08, 14


def have_memory(residuals: Floats, steps: Indices) -> bool:
    """Whether departures follow each other. `residuals` has a row of mean 0 for each step."""
    follows, sums = np.flatnonzero(np.diff(steps) == 1), residuals.sum(axis=1)
    return _biased(sums[follows] * sums[follows + 1], residuals, _ERRORS, _CORRELATION)


def _come_together(residuals: Floats) -> bool:
    """Whether departures at different nodes fall in the same step."""
    return _biased(residuals.sum(axis=1) ** 2 - (residuals**2).sum(axis=1), residuals, 3.5, _JOINT)


def _biased(products: Floats, residuals: Floats, errors: float, least: float) -> bool:
    if len(products) < 2:
        return False
    error, variance = products.std() / len(products) ** 0.5, (residuals**2).sum(axis=1).mean()
    return bool(abs(products.mean()) > max(errors * error, least * variance))


def unrecorded_nodes(data: Recording) -> list[str]:
    """A warning if the commonest patterns do not fix their successors, and the past helps to.

    Slow sampling and random rules also blur the successor, but leave no memory. Misread bits
    leave a memory, but hardly blur it beyond independent flips.
    """
    steps = data.pairs(data.observed)
    steps = steps[data.complete[steps]]
    if not len(steps):
        return []
    patterns, path, _ = distinct_rows(data.values == 1)
    counts = np.bincount(path[steps])
    common = np.argsort(-counts)[: min(_PATTERNS, np.count_nonzero(counts >= _SIGHTINGS))]
    # A pattern next to a far commoner one may be that one, misread.
    signs = 2.0 * patterns[common] - 1
    beside = (signs @ signs.T == signs.shape[1] - 2) * counts[common]
    steps = steps[np.isin(path[steps], common[beside.max(axis=1, initial=0) < 5 * counts[common]])]
    if len(steps) < _SIGHTINGS:
        return []
    after = data.values[steps + 1]
    means, sizes = _means(path[steps], after)
    residuals = ((after == 1) - means) * (after >= 0) * np.where(means > 0.5, -1, 1)
    rates = np.minimum(means, 1 - means)
    usual = np.median(rates.mean(axis=0))
    raised = (rates - 2 * usual) * np.sqrt(sizes) > 4 * np.sqrt(2 * usual)
    uneven = ((rates - usual) * raised).sum() > _UNEVEN * rates.sum()
    if not uneven and not _come_together(residuals):
        return []
    finer, sizes = _means(path[steps] * len(path) + path[steps - 1], after)
    divergences = rel_entr(finer, means) + rel_entr(1 - finer, 1 - means)
    if (sizes * np.where(sizes > 0, divergences, 0)).max() < _MEMORY:
        return []
    return [
        "the next step depends on more than the recorded state, so nodes seem to be unrecorded, or "
        "many bits misread. The estimate is of the basins that the recorded nodes show, and the "
        "network may have more; record the other nodes"
    ]


def _means(groups: Indices, values: Bits) -> tuple[Floats, Floats]:
    """For each row and node, the mean and the number of the values in the row's group."""
    groups = np.unique(groups, return_inverse=True)[1]
    ones, known = sums_by(groups, values == 1), sums_by(groups, values >= 0)
    return (ones / known.clip(1))[groups], known[groups]

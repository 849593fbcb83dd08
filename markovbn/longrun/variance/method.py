"""`counting_variance`, which chooses the solves and checks what rounding leaves of them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.errors import ConvergenceError, InputError, TooLargeError
from markovbn.linalg.scatter import sum_by
from markovbn.longrun.exact.equilibrium import Equilibrium
from markovbn.longrun.result import Stationary, chosen_attractors, solution_of
from markovbn.longrun.variance.counts import CountedShares
from markovbn.longrun.variance.covariance import Autocovariances, Moments
from markovbn.longrun.variance.result import CountingVariance

_MOST_ERROR = 1e-3
# Basins that were not chosen are grouped by the power of ten of their ν, down to this one.
_LEAST_POWER = -6
# The most basins whose covariances are held at once, unless the entropy asks for all.
_BATCH = 1024


def counting_variance(
    result: Stationary, attractors: int | Iterable[int] | None = None
) -> CountingVariance:
    """The asymptotic variance of ν as counted along one trajectory, and the length that it needs.

    For f, a basin's indicator less its ν, the variance is π f² + 2 Σ π (f P^t f) over t ≥ 1. In a
    random chain, a state counts for each basin by its absorption probability. It takes a solve for
    each chosen basin, and a few more.

    Parameters
    ----------
    result : Stationary
        Of a chain with one closed class.
    attractors : int or iterable of int, optional
        The numbers of the basins; all by default.

    Examples
    --------
    >>> import markovbn as mb
    >>> v = mb.counting_variance(mb.stationary(mb.Network.from_successors([0, 1]), q=0.01))
    >>> v.variance.round(6), v.steps_needed(0.01), v.entropy_variance
    (array([24.75, 24.75]), 950762, 0.0)
    """
    solution = solution_of(result, "counting_variance")
    if result.classes != 1:
        raise InputError(
            f"this chain has {result.classes:,} closed classes, and one trajectory sees only one, "
            "so counting does not estimate ν. Fix the nodes that have q = 0, or let them flip."
        )
    if not result.basins.complete:
        raise TooLargeError(f"counting needs a list of all {result.n_attractors:,} attractors")
    nu = result.nu
    chosen = np.array(chosen_attractors("attractors", attractors, len(nu)), np.int64)
    surprise, doubt = _surprise(nu, result.error)
    answer = partial(CountingVariance, attractors=chosen, nu=nu[chosen], _surprise=surprise[nu > 0])
    if np.count_nonzero(nu) == 1:
        return answer(
            variance=np.zeros(len(chosen)), entropy_variance=0.0, error=0.0, method="none"
        )

    chain = solution.deciding
    sums = Autocovariances(chain, solves=len(chosen) + 3)
    size = threshold(_BATCH, "small blocks", 4)
    batches = np.split(chosen, range(size, len(chosen), size))
    variances, errors = np.empty((2, 0))
    for batch in batches:
        groups = _Groups.of(sums, nu, batch)
        variances, errors = np.hstack([(variances, errors), groups.variances()])
    for basin in chosen[~(errors <= _MOST_ERROR * variances)][:1]:
        raise ConvergenceError(f"rounding leaves the variance of basin {basin} under three digits")
    if len(batches) > 1:
        groups = _Groups.of(sums, nu, chosen[np.argsort(-variances)[: size // 4]])
    lumped = len(groups.shares) < np.count_nonzero(nu)
    return answer(
        variance=variances,
        entropy_variance=_entropy_variance(sums, surprise, doubt),
        error=float((errors[errors > 0] / variances[errors > 0]).max(initial=0)),
        method=sums.method,
        _groups=(groups.counts(), groups.rows[groups.rows >= 0]),
        _solve_all=partial(_counts_of_all, chain, nu) if lumped else None,
    )


class _Groups(NamedTuple):
    """Groups of basins: their ν, their moments, and the group of each chosen one; -1 if ν is 0."""

    shares: Floats
    moments: Moments
    rows: Indices

    @classmethod
    def of(cls, sums: Autocovariances, nu: Floats, chosen: Indices) -> _Groups:
        """A group for each chosen basin and a few for the others, in the order of the basins."""
        live = np.flatnonzero(nu)
        powers = np.floor(np.log10(nu[live])).clip(_LEAST_POWER) - 1
        _, first, labels = np.unique(
            np.where(np.isin(live, chosen), live, powers), return_index=True, return_inverse=True
        )
        groups = np.full(len(nu), -1)
        groups[live] = first.argsort().argsort()[labels]
        shares = sum_by(groups[live], nu[live], len(first))
        return cls(shares, sums.of_groups(groups), groups[chosen])

    def variances(self) -> tuple[Floats, Floats]:
        """Those of the chosen basins, and their errors. 1 - ν is a sum, to keep its digits."""
        shares, moments, rows = self
        centred = -np.outer(shares[rows] * (rows >= 0), np.ones(len(shares)))
        live = np.flatnonzero(rows >= 0)
        centred[live, rows[live]] = [np.delete(shares, group).sum() for group in rows[live]]
        return moments.variances(centred)

    def counts(self) -> CountedShares:
        return CountedShares(self.shares, self.moments)


def _counts_of_all(chain: Equilibrium, nu: Floats) -> CountedShares:
    return _Groups.of(Autocovariances(chain, len(nu)), nu, np.arange(len(nu))).counts()


def _surprise(nu: Floats, error: float) -> tuple[Floats, Floats]:
    """-ln ν - h(ν) for each basin, and how far it may be off.

    Shares that agree within their `error` count as equal, as a symmetry makes them. The rounding
    noise between them, times a long stay, would otherwise pass for a variance.
    """
    order = np.argsort(-nu)[: np.count_nonzero(nu)]
    logs = np.log(nu[order[0]] / nu[order])
    leader = 0
    for i in range(len(logs)):
        leader = leader if logs[i] - logs[leader] <= 2 * error else i
        logs[i] = logs[leader]
    surprise, doubt = np.zeros((2, len(nu)))
    surprise[order] = logs - nu[order] @ logs
    doubt[order] = 2 * error * ((logs > 0) + nu[order] @ (logs > 0))
    return surprise, doubt


def _entropy_variance(sums: Autocovariances, surprise: Floats, doubt: Floats) -> float:
    if not surprise.any():
        return 0.0
    moments = sums.of(np.array([surprise.clip(0), (-surprise).clip(0), doubt]))
    (variance,), (error,) = moments.variances(np.array([[1.0, -1.0, 0.0]]))
    shift = moments.lagged[2, 2]
    error += 2 * math.sqrt(max(variance, 0) * shift) + shift if variance else 0
    return float(variance) if error <= _MOST_ERROR * variance else math.nan

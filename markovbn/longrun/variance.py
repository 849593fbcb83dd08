"""The variance of ν as counted along one trajectory, and the length that a precision needs.

Successive states are correlated, so the variance of a count is a sum of autocovariances. For a
function f with π f = 0, the variance of its mean over m steps, times m, tends to 2 π f N f - π f².
Here N counts the visits up to the first one to a fixed state, after which the chain starts afresh.
The heaviest state is taken, since it is reached soonest.

For non-negative f and g, π f N g needs no subtraction. So each such f takes one solve, and all
cancellation is left to a small quadratic form, where its size is known. Memory is that of a solve,
and k² for k functions. `markovbn.longrun.counts` turns the covariances into lengths.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovbn._runtime.checks import check_count, check_number
from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.reporting import Result
from markovbn.errors import ConvergenceError, InputError, TooLargeError
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.counts import CountedShares, Moments, normal_score
from markovbn.longrun.exact.chain import Equilibrium
from markovbn.longrun.operators.noisy import noisy_chain
from markovbn.longrun.result import Stationary, chosen_attractors, solution_of
from markovbn.longrun.solvers.methods import Solver

if TYPE_CHECKING:
    import pandas as pd
    from scipy.sparse import csr_array

# A variance must have three digits. A convention: no length of a series is needed more closely.
_MOST_ERROR = 1e-3
# Basins that were not chosen are grouped by the power of ten of their ν, down to this one. Only
# the law of the counts uses those groups, and the variances do not depend on them.
_LEAST_POWER = -6
# The most basins whose covariances are held at once, unless the entropy asks for all: 80 MB.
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
            f"this chain has {result.classes:,} closed classes, and one trajectory sees "
            "only one, so counting does not estimate ν",
            advice="Fix the nodes that have q = 0, or let them flip.",
        )
    if not result.basins.complete:
        raise TooLargeError(f"counting needs a list of all {result.n_attractors:,} attractors")
    nu = result.nu
    chosen = np.array(chosen_attractors("attractors", attractors, len(nu)), np.int64)
    surprise, doubt = _surprise(nu, result.error)
    answer = partial(
        CountingVariance,
        attractors=chosen,
        nu=nu[chosen],
        weight_entropy=result.weight_entropy,
        nu_entropy=result.nu_entropy,
        _surprise=surprise[nu > 0],
    )
    if np.count_nonzero(nu) == 1:
        return answer(
            variance=np.zeros(len(chosen)), entropy_variance=0.0, error=0.0, method="none"
        )

    chain = solution.deciding
    sums = _Autocovariances(chain, solves=len(chosen) + 3)
    size = threshold(_BATCH, "small blocks", 4)
    batches = np.split(chosen, range(size, len(chosen), size))
    variances, errors = np.empty((2, 0))
    for batch in batches:
        groups = _Groups.of(sums, nu, batch)
        variances, errors = np.hstack([(variances, errors), groups.variances()])
    unsure = chosen[~(errors <= _MOST_ERROR * variances)]
    if len(unsure):
        raise ConvergenceError(
            f"rounding leaves the variance of basin {unsure[0]} under three digits"
        )
    if len(batches) > 1:
        groups = _Groups.of(sums, nu, chosen[np.argsort(-variances)[: size // 4]])
    lumped = len(groups.shares) < np.count_nonzero(nu)
    return answer(
        variance=variances,
        entropy_variance=_entropy_variance(sums, surprise, doubt),
        error=float((errors[errors > 0] / variances[errors > 0]).max(initial=0)),
        method=sums.solver.method,
        _groups=(CountedShares(groups.shares, groups.moments), groups.rows[groups.rows >= 0]),
        _solve_all=partial(_counts_of_all, chain, nu) if lumped else None,
    )


class _Groups(NamedTuple):
    """Groups of basins: their ν, their moments, and the group of each chosen one; -1 if ν is 0.

    A basin's variance needs only its own indicator and that of all the others together. So the
    basins that were not chosen are lumped, which saves a solve for each of them.
    """

    shares: Floats
    moments: Moments
    rows: Indices

    @classmethod
    def of(cls, sums: _Autocovariances, nu: Floats, chosen: Indices) -> _Groups:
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


def _counts_of_all(chain: Equilibrium, nu: Floats) -> CountedShares:
    """The law of the counts with each basin on its own."""
    shares, moments, _ = _Groups.of(_Autocovariances(chain, len(nu)), nu, np.arange(len(nu)))
    return CountedShares(shares, moments)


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


def _entropy_variance(sums: _Autocovariances, surprise: Floats, doubt: Floats) -> float:
    """The variance of the mean surprise, which is that of h(ν) to first order; NaN if unsure.

    The surprise has both signs, so its two parts are solved apart. The `doubt` in it can shift the
    standard deviation by at most its own.
    """
    if not surprise.any():
        return 0.0
    moments = sums.of(np.array([surprise.clip(0), (-surprise).clip(0), doubt]))
    (variance,), (error,) = moments.variances(np.array([[1.0, -1.0, 0.0]]))
    shift = moments.lagged[2, 2]
    error += 2 * math.sqrt(max(variance, 0) * shift) + shift if variance else 0
    return float(variance) if error <= _MOST_ERROR * variance else math.nan


class _Autocovariances:
    """The moments of functions of the basin. Basins are numbered as in the whole network.

    All `solves` are on the same chain, which stops at its heaviest state.
    """

    def __init__(self, solution: Equilibrium, solves: int) -> None:
        self._solution, self._transition = solution, solution.noisy_chain().transition
        self._transition.require(64 * self._transition.chain.size, "the variance of ν")
        self._pi = solution.pi()
        stop = np.arange(len(self._pi)) == self._pi.argmax()
        stopped = noisy_chain(self._transition, solution.noise, stop)
        self.solver = Solver(stopped, solution.tol, solution.method, solves=solves)

    def of_groups(self, groups: Indices) -> Moments:
        """The moments of the indicators of groups of basins. Those labelled -1 are left out."""
        from scipy.sparse import csr_array

        basins = np.flatnonzero(groups >= 0)
        shape = groups.max() + 1, len(groups)
        return self.of(csr_array((np.ones(len(basins)), (groups[basins], basins)), shape))

    def of(self, values: csr_array | Floats) -> Moments:
        """The moments of the rows of `values`, each with a number ≥ 0 for every basin.

        A state counts for each basin by its absorption probability. The mass π f is followed until
        the chain stops, and its visits are then added up by basin.
        """
        transition, order, count = self._transition, self._solution.order, values.shape[0]
        task = f"the covariances of {count:,} basins"
        require_memory(80 * count**2, task, "Fix some nodes.")
        ahead, plain = np.empty((2, count, count))
        with checkpoints("variances", count) as advance:
            for row in range(count):
                own = np.empty(len(order))
                own[order] = (np.arange(count) == row) @ values
                source = self._pi * transition.spread(transition.expect(own))
                for sums, mass in ((plain, source), (ahead, self.solver.visits(source))):
                    sums[row] = values @ transition.split(transition.gather(mass))[order]
                advance(1)
        error = self._solution.error + self.solver.error + 2 * transition.error
        return Moments(ahead + ahead.T - plain, plain, error)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CountingVariance(Result):
    """The variances of ν and h(ν) as counted from m steps, times m, as m grows.

    Attributes
    ----------
    attractors : ndarray of int
        The numbers of the basins that the arrays describe.
    nu : ndarray
    variance : ndarray
        Independent draws would give ν (1 - ν). Slow switching makes it far larger.
    weight_entropy, nu_entropy : float
        h(w) and h(ν) in nats, over all basins.
    entropy_variance : float
        That of h(ν), to first order. It is 0 where ν is uniform within its error, and the error of
        a counted h then falls as 1 / m. NaN if rounding leaves it fewer than three digits.
    error : float
        An estimate of the largest relative error of `variance`.
    method : str
        How the chain was solved: "elimination" or "iteration"; "none" if one basin holds all of ν.
    exact : bool
        True: the variances are solved for, not sampled.
    """

    attractors: Indices
    nu: Floats
    variance: Floats
    weight_entropy: float
    nu_entropy: float
    entropy_variance: float
    error: float
    method: str
    exact: bool = True
    # -ln ν - h(ν) for every basin with ν > 0.
    _surprise: Floats
    # The counts of groups of basins, and those groups that are one chosen basin each. None if one
    # basin holds all of ν.
    _groups: tuple[CountedShares, Indices] | None = None
    # Solves for the counts of all basins, unless the groups are just those. It must pickle.
    _solve_all: Callable[[], CountedShares] | None = None

    def standard_errors(self, steps: int) -> Floats:
        """√(variance / steps), the standard error of each counted ν in a long series.

        It is held to √(ν (1 - ν)), that of a series which never switches basin.
        """
        long = self.variance / check_count("steps", steps, least=1)
        return np.sqrt(np.minimum(long, self.nu * np.maximum(1 - self.nu, self.error)))

    def steps_needed(self, precision: float, confidence: float = 0.95) -> int:
        """The length from which on each counted ν is within ± `precision`, with `confidence`.

        The confidence holds for each basin on its own, in a series that starts from π. As a rule
        the length is (z / precision)² × the largest variance. It differs where a basin is entered
        so seldom that its count is far from normal.
        """
        precision, risk = _checked(precision, confidence)
        largest = float(self.variance.max(initial=0))
        if self._groups is None or not largest:
            return 1
        normal = math.ceil(Fraction(largest) * Fraction((normal_score(risk) / precision) ** 2))
        counts, rows = self._groups
        return counts.length_for_shares(rows, precision, risk, normal)

    def steps_needed_for_entropy(self, precision: float, confidence: float = 0.95) -> int:
        """Like `steps_needed`, for the entropy of the counted ν, in nats.

        It allows for the bias of that entropy and for its error beyond the first order. These
        depend on all basins, so if only some were chosen, or over a thousand, the first call solves
        for the covariances of all.
        """
        precision, risk = _checked(precision, confidence)
        if self._groups is None:
            return 1
        return self._all.length_for_entropy(self._surprise, precision, risk)

    @cached_property
    def _all(self) -> CountedShares:
        assert self._groups is not None
        return self._groups[0] if self._solve_all is None else self._solve_all()

    def to_frame(self) -> pd.DataFrame:
        """One row a basin: ν and its asymptotic variance."""
        import pandas as pd

        index = pd.Index(self.attractors, name="attractor")
        return pd.DataFrame({"nu": self.nu, "variance": self.variance}, index)

    def _figures(self) -> dict[str, Any]:
        return {
            "n_attractors": len(self.attractors),
            "method": self.method,
            "exact": self.exact,
            "max_variance": float(self.variance.max(initial=0)),
            "entropy_variance": self.entropy_variance,
            "error": self.error,
            "weight_entropy": self.weight_entropy,
            "nu_entropy": self.nu_entropy,
        }

    def __repr__(self) -> str:
        return (
            f"<CountingVariance: at most {self.variance.max(initial=0):.6g} for ν; "
            f"{self.steps_needed(0.01):,} steps give ± 0.01 at 95%>"
        )


def _checked(precision: float, confidence: float) -> tuple[float, float]:
    """The precision, and the risk of missing it."""
    precision = check_number("precision", precision, 1e-100, 1e100)
    return precision, 1 - check_number("confidence", confidence, 0.5, 1 - 1e-12)

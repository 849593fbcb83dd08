"""The result of `markovbn.stationary`."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from markovbn._runtime.checks import check_count
from markovbn._runtime.types import Floats
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.describe import one_line_each
from markovbn.attractors.result import Basins, _with_interval, one_row, with_ends
from markovbn.chain.noise.flips import common_q
from markovbn.chain.start import is_uniform
from markovbn.errors import InputError
from markovbn.stats import measures

if TYPE_CHECKING:
    import pandas as pd

    from markovbn.longrun.exact.equilibrium import Equilibrium
    from markovbn.longrun.exact.reduction.equilibrium import ReducedEquilibrium

_ROWS_SHOWN = 5
_WIDTH = 88


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Stationary:
    """The long run of a noisy chain: ν beside the noise-free weights w.

    Attributes
    ----------
    basins : Basins
        The attractors and their weights without noise, from the same start as ν.
    q : ndarray, shape (n,)
        Each node's flip probability.
    convention : str
    nu : ndarray, shape (attractors,)
        ν, the long-run share of time in each listed basin. See ``basins.complete``.
    entropy : float
        h(ν) = -Σ ν ln ν, in nats, over all basins. h(w) is ``basins.entropy``.
    method : str
        The solver: "elimination", "iteration", "aggregation" or "eigs". "reduction" if no chain
        had to be solved, "absorption" if no node flips, and "sample" for an estimate.
    exact : bool
        False if ν is estimated from a simulation.
    error : float
        An estimate, on the safe side, of the relative numerical error of every entry of `nu`, and
        of `pi` unless the network was reduced: then that is held to `tol` when it is read.
        Sampling error is in the intervals.
    classes : int or None
        The closed classes of the noisy chain. With more than one, the long run depends on the
        start. None if it is not known.
    products : int
        The number of products with the chain that the iteration took.
    nu_intervals : ndarray of shape (attractors, 2) or None
        A 95% interval for each estimated entry of ν.
    entropy_interval, total_variation_interval, sigma_interval : (float, float) or None
        95% intervals for `entropy`, `total_variation` and `sigma`. None where they are exact.
    notes : tuple of str
        What a reader of the numbers must know, in sentences.
    """

    basins: Basins
    q: Floats
    convention: str
    nu: Floats
    entropy: float
    method: str
    exact: bool = True
    error: float = 0.0
    classes: int | None = None
    products: int = 0
    nu_intervals: Floats | None = None
    entropy_interval: tuple[float, float] | None = None
    total_variation_interval: tuple[float, float] | None = None
    sigma_interval: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    _solution: Equilibrium | ReducedEquilibrium | None = None
    # An estimate has no solution. It brings the activities, shape (n,), with their intervals,
    # shape (n, 2), and distances that are corrected for the bias of the plain ones.
    _activity: Floats | None = None
    _activity_intervals: Floats | None = None
    _total_variation: float | None = None
    _sigma: float | None = None
    # States that an estimate drew from the long run.
    _draws: Any = None

    @property
    def nodes(self) -> tuple[str, ...]:
        """The names of the nodes."""
        return self.basins.nodes

    @property
    def attractors(self) -> Attractors:
        """The attractors, in the order of `nu` and `weights`."""
        return self.basins.attractors

    @property
    def n_attractors(self) -> int:
        """The number of attractors, listed or not. See ``basins.n_attractors_interval``."""
        return self.basins.n_attractors

    @property
    def start(self) -> Any:
        """The start of both w and ν, as it was given or as the model has it. None if uniform."""
        return None if is_uniform(self.basins._start) else self.basins._start

    @property
    def weights(self) -> Floats:
        """w, the probability of ending in each attractor from `start`, without noise."""
        return self.basins.weights

    @property
    def sigma(self) -> float:
        """The paper's σ: the Euclidean distance of ν from w, divided by their length."""
        return measures.sigma(self.weights, self.nu) if self._sigma is None else self._sigma

    @property
    def total_variation(self) -> float:
        """½ Σ |ν - w|."""
        if self._total_variation is not None:
            return self._total_variation
        return measures.total_variation(self.weights, self.nu)

    @cached_property
    def pi(self) -> Floats | None:
        """π over all states, shape (2^n,), made when first read. None for an estimate.

        It raises `TooLargeError` if only the reduced network was small enough to be solved.
        """
        return None if self._solution is None else self._solution.pi()

    @cached_property
    def activity(self) -> dict[str, float]:
        """The long-run probability that each node is on, by name. Pinned nodes come last."""
        if (values := self._activities[0]) is None:
            return {}
        return self.basins._named_activities(values)

    @property
    def activity_intervals(self) -> dict[str, tuple[float, float]] | None:
        """A 95% interval for each `activity`, of no width if it is exact. None if all are."""
        if (intervals := self._activities[1]) is None:
            return None
        return self.basins._named_intervals(intervals)

    @cached_property
    def _activities(self) -> tuple[Floats | None, Floats | None]:
        if self._solution is None:
            return self._activity, self._activity_intervals
        return self._solution.activities()

    def to_frame(self, nodes: Iterable[str] | str | None = None) -> pd.DataFrame:
        """One row an attractor: the columns of `Basins.to_frame`, with ν beside the weight.

        Each of `nodes` adds a column: the share of the attractor's time for which it is on,
        without noise.
        """
        frame = self.basins.to_frame(nodes)
        columns = self._columns()
        frame = frame.rename(columns={name: f"{name} (node)" for name in columns})
        for name, column in reversed(columns.items()):
            frame.insert(2, name, column)
        return frame

    def summary(self) -> pd.DataFrame:
        """The main numbers in one row, for ``pandas.concat``. Exact ones have NaN as intervals.

        The columns extend those of `Basins.summary`, so "entropy" is h(w), and h(ν) is
        "nu_entropy". "q" is that of the nodes that flip, or NaN if they differ in it.
        """
        return one_row(self._summary() | self.basins._count())

    def _summary(self) -> dict[str, Any]:
        return {
            **self.basins._summary(),
            "method": self.method,
            "exact": self.exact and self.basins.exact,
            "q": common_q(self.q),
            "convention": self.convention,
            **with_ends("nu_entropy", self.entropy, self.entropy_interval),
            **with_ends("total_variation", self.total_variation, self.total_variation_interval),
            **with_ends("sigma", self.sigma, self.sigma_interval),
            "error": self.error,
        }

    def _columns(self) -> dict[str, Any]:
        if self.nu_intervals is None:
            return {"nu": self.nu}
        return {
            "nu": self.nu,
            "nu_low": self.nu_intervals[:, 0],
            "nu_high": self.nu_intervals[:, 1],
        }

    def _title(self) -> str:
        return f"Stationary: {describe_q(self.q)}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pi"}

    def __repr__(self) -> str:
        how = f"error below {self.error:.0e}" if self.exact else "estimated"
        distance = _with_interval(self.total_variation, self.total_variation_interval)
        lines = [
            f"{self._title()} ({self.basins.update}, {self.convention}, by {self.method}, {how})",
            f"h(ν) {_with_interval(self.entropy, self.entropy_interval)}, "
            f"h(w) {_with_interval(self.basins.entropy, self.basins.entropy_interval)}, "
            f"total variation {distance}",
            f"{'':>6} {'weight':>11} {'nu':>11}",
        ]
        shown = sorted(np.argsort(-self.nu, kind="stable")[:_ROWS_SHOWN].tolist())
        described = one_line_each([self.attractors[i] for i in shown], _WIDTH - 32)
        for i, words in zip(shown, described, strict=True):
            lines.append(f"{i:>6} {self.weights[i]:>11.6g} {self.nu[i]:>11.6g}  {words}")
        if len(self.nu) > _ROWS_SHOWN:
            lines.append(f"... and {len(self.nu) - _ROWS_SHOWN:,} more in to_frame(), none heavier")
        return "\n".join(lines + [textwrap.fill(note, _WIDTH) for note in self.notes])


def describe_q(q: Floats) -> str:
    """The noise level in a few words."""
    return f"q = {q[0]:g}" if q.min() == q.max() else f"q from {q.min():g} to {q.max():g}"


def start_note(start: Any) -> tuple[str, ...]:
    """The note that says which start w and ν are from, unless it is the uniform one."""
    if is_uniform(start):
        return ()
    which = start if isinstance(start, str) else "the given values"
    if isinstance(start, Mapping):
        which = ", ".join(f"{name}={value}" for name, value in start.items())
    which = textwrap.shorten(which, _WIDTH, placeholder=" ...")
    return (f"The weights w and ν are both from this start: {which}.",)


def solution_of(result: object, task: str) -> Equilibrium | ReducedEquilibrium:
    """The solution behind `result`, if it is an exact one at a noise level."""
    if not isinstance(result, Stationary):
        raise InputError(
            f"{task} takes the result of stationary(model, q), not a {type(result).__name__}"
        )
    if result._solution is None or type(result) is not Stationary:
        raise InputError(f"{task} needs an exact result at a given q, not an estimate or a limit")
    return result._solution


def chosen_attractors(name: str, given: Any, count: int) -> list[int]:
    """Checked attractor numbers, from one, several or None for all."""
    if given is None:
        return list(range(count))
    numbers = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [check_count(f"an attractor in {name}", number, most=count - 1) for number in numbers]

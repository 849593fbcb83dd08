"""The result of `markovbn.stationary`."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from markovbn._runtime.checks import check_count
from markovbn._runtime.types import Floats
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.reporting import (
    WIDTH,
    Activities,
    Interval,
    ResultWithActivities,
    interval_text,
    repr_table,
    with_any_ends,
    with_ends,
)
from markovbn.attractors.result import Basins, figures_of, pinned_nodes, workings_of
from markovbn.chain.noise import Convention, common_q
from markovbn.chain.start import Start, is_uniform
from markovbn.errors import InputError
from markovbn.stats.measures import entropy, sigma, total_variation

if TYPE_CHECKING:
    import pandas as pd

    from markovbn.longrun.exact.chain import Equilibrium
    from markovbn.longrun.exact.reduced import ReducedEquilibrium


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Stationary(ResultWithActivities):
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
        The same as `nu_entropy`.
    total_variation : float
        ½ Σ |ν - w|, over all basins.
    sigma : float
        The paper's σ: the Euclidean distance of ν from w, divided by their length.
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
    convention: Convention
    nu: Floats
    entropy: float
    total_variation: float
    sigma: float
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
    # A result without a solution brings its activities, or a function for them that pickles.
    _own_activities: Activities | Callable[[], Activities] | None = None
    # States that an estimate drew from the long run.
    _draws: Any = None

    @property
    def weight_entropy(self) -> float:
        """h(w) = -Σ w ln w in nats, over all basins."""
        return self.basins.entropy

    @property
    def weight_entropy_interval(self) -> Interval | None:
        """A 95% interval for `weight_entropy`; None if that is exact."""
        return self.basins.entropy_interval

    @property
    def nu_entropy(self) -> float:
        """h(ν) = -Σ ν ln ν in nats, over all basins."""
        return self.entropy

    @property
    def nu_entropy_interval(self) -> Interval | None:
        """A 95% interval for `nu_entropy`; None if that is exact."""
        return self.entropy_interval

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
        return (
            None if is_uniform(workings_of(self.basins).start) else workings_of(self.basins).start
        )

    @property
    def weights(self) -> Floats:
        """w, the probability of ending in each attractor from `start`, without noise."""
        return self.basins.weights

    @cached_property
    def pi(self) -> Floats | None:
        """π over all states, shape (2^n,) for n nodes, made when first read. None for an estimate.

        It raises `TooLargeError` if only the reduced network was small enough to be solved.
        """
        return None if self._solution is None else self._solution.pi()

    def _find_activities(self) -> Activities:
        if self._solution is not None:
            return self._solution.activities()
        assert self._own_activities is not None
        return self._own_activities() if callable(self._own_activities) else self._own_activities

    def _all_nodes(self) -> tuple[Sequence[str], Mapping[str, int]]:
        return self.nodes, pinned_nodes(self.basins)

    def _columns(self) -> dict[str, Any]:
        return with_any_ends("nu", self.nu, self.nu_intervals)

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

    def _figures(self) -> dict[str, Any]:
        further = {
            "method": self.method,
            "exact": self.exact and self.basins.exact,
            "q": common_q(self.q),
            "convention": self.convention,
            **with_ends("nu_entropy", self.entropy, self.entropy_interval),
            **with_ends("total_variation", self.total_variation, self.total_variation_interval),
            **with_ends("sigma", self.sigma, self.sigma_interval),
            "error": self.error,
        }
        return figures_of(self.basins, further)

    def _title(self) -> str:
        return f"Stationary: {describe_q(self.q)}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "pi"}

    def __repr__(self) -> str:
        how = f"error below {self.error:.0e}" if self.exact else "estimated"
        heading = [
            f"{self._title()} ({self.basins.update}, {self.convention}, by {self.method}, {how})",
            f"h(ν) {interval_text(self.nu_entropy, self.nu_entropy_interval)}, "
            f"h(w) {interval_text(self.weight_entropy, self.weight_entropy_interval)}, "
            f"total variation {interval_text(self.total_variation, self.total_variation_interval)}",
        ]
        columns = {"weight": self.weights, "nu": self.nu}
        return repr_table(heading, self.attractors, columns, self.notes)


def nu_columns(result: Stationary) -> dict[str, Any]:
    """The columns that `Stationary.to_frame` adds to those of the basins, without pandas."""
    return result._columns()


def draws_of(result: Stationary) -> Any:
    """The states that an estimate drew from the long run; None for an exact result."""
    return result._draws


def comparison(weights: Floats, nu: Floats) -> dict[str, Any]:
    """The fields of `Stationary` that follow from w and ν of all attractors."""
    return {
        "entropy": entropy(nu),
        "total_variation": total_variation(weights, nu),
        "sigma": sigma(weights, nu),
    }


def describe_q(q: Floats) -> str:
    """The noise level in a few words."""
    if not len(q):
        return "q = 0"
    return f"q = {q[0]:g}" if q.min() == q.max() else f"q from {q.min():g} to {q.max():g}"


def start_note(start: Start) -> tuple[str, ...]:
    """The note that says which start w and ν are from, unless it is the uniform one."""
    if is_uniform(start):
        return ()
    which = start if isinstance(start, str) else "the given values"
    if isinstance(start, Mapping):
        which = ", ".join(f"{name}={value}" for name, value in start.items())
    which = textwrap.shorten(which, WIDTH, placeholder=" ...")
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


def chosen_attractors(name: str, given: Any, count: int, kind: str = "an attractor") -> list[int]:
    """Checked numbers of attractors, or of another `kind`, from one, several or None for all."""
    if given is None:
        return list(range(count))
    numbers = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [check_count(f"{kind} in {name}", number, most=count - 1) for number in numbers]

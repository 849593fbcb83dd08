"""The result of `markovbn.basins`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import unknown_node
from markovbn._runtime.types import Floats
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.reporting import (
    Activities,
    Interval,
    ResultWithActivities,
    interval_text,
    repr_table,
    with_any_ends,
    with_ends,
)
from markovbn.chain.base import Chain
from markovbn.chain.start import Start, product_start
from markovbn.errors import InputError, TooLargeError
from markovbn.network.states import State, state_bits

if TYPE_CHECKING:
    import pandas as pd

    from markovbn.chain.base import Scheme

# What a locator answers for a state that can reach several attractors, or none that is listed.
UNDECIDED, UNLISTED = -1, -2

_COLUMNS = {"attractor", "length", "size", "weak_size", "pattern"} | {
    f"{share}{end}" for share in ("weight", "nu") for end in ("", "_low", "_high")
}


class Workings(NamedTuple):
    """What a method leaves in its `Basins` for later questions. All of it must pickle.

    Attributes
    ----------
    locate : callable
        Maps rows of bits, or indices in a chain without nodes, to the numbers of their attractors.
    absorb : callable, optional
        In a random chain, maps one state to the probability of each attractor.
    unlisted : int
        The attractors that were counted or seen, but are not in the list.
    uncounted : bool
        Whether there may be more, which the start does not reach and which could not be counted.
    activities : Activities or callable, optional
        The activities, or a function that finds them. A list of all attractors needs neither.
    transients_missed : bool
        Whether exact transient times of all states were wanted, and were out of reach.
    tallied : int
        The trajectories that the weights of an estimate rest on. Others may serve its entropy.
    scheme, start
        What was asked: the network under its scheme, or None for a matrix; and the start.
    """

    locate: Callable[[NDArray[Any]], NDArray[np.int64]]
    absorb: Callable[[NDArray[Any]], Floats] | None = None
    unlisted: int = 0
    uncounted: bool = False
    activities: Activities | Callable[[], Activities] | None = None
    transients_missed: bool = False
    tallied: int = 0
    scheme: Scheme | None = None
    start: Start = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Basins(ResultWithActivities):
    """Attractors and their basins.

    Attributes
    ----------
    nodes : tuple of str
    attractors : sequence of Attractor
        Ordered by their smallest state. See `complete`.
    weights : ndarray
        w, the probability of ending in each listed attractor. It is never rescaled, so it sums to
        less than 1 when the list is partial.
    entropy : float
        The same as `weight_entropy`.
    mean_transient : float
        The expected number of steps until an attractor is reached. NaN if it is not known, and
        then `notes` says why.
    max_transient : int or float
        The longest transient; in a random chain, the longest expected one. From samples, the
        longest seen. NaN if it is not known.
    sizes : ndarray of int or None
        The number of states that reach each attractor and no other: the strong basins.
    weak_sizes : ndarray of int or None
        The number of states that can reach each attractor.
    update, method : str
        The update scheme, and the method that gave this result.
    exact : bool
        False if the weights and the entropy are estimated from samples.
    error : float
        An estimate of the numerical error of the weights, summed; 0 where states were counted.
        Sampling error is in the intervals.
    entropy_interval, transient_interval : (float, float) or None
        95% intervals for `entropy` and `mean_transient`. Each is None unless that is an estimate.
    weight_intervals : ndarray of shape (attractors, 2) or None
        A 95% interval for each estimated weight.
    samples : int
        The number of trajectories behind an estimate.
    unseen : float
        The estimated weight of the attractors that the trajectories behind `weights` missed.
    unsettled : float
        The share of trajectories that were not shown to have reached an attractor.
    trap_spaces : tuple of (str, float)
        Attractors of a random chain that are too large or too many to list: the pattern of a
        subspace that is proved to hold just that attractor, and its weight.
    notes : tuple of str
        What a reader of the numbers must know, in sentences.
    """

    nodes: tuple[str, ...]
    attractors: Attractors
    weights: NDArray[np.float64]
    entropy: float
    mean_transient: float
    max_transient: float
    sizes: NDArray[Any] | None
    weak_sizes: NDArray[Any] | None
    update: str
    method: str
    exact: bool = True
    error: float = 0.0
    entropy_interval: tuple[float, float] | None = None
    transient_interval: tuple[float, float] | None = None
    weight_intervals: NDArray[np.float64] | None = None
    samples: int = 0
    unseen: float = 0.0
    unsettled: float = 0.0
    trap_spaces: tuple[tuple[str, float], ...] = ()
    notes: tuple[str, ...] = ()
    _workings: Workings

    @property
    def weight_entropy(self) -> float:
        """h(w) = -Σ w ln w in nats, over all attractors, listed or not."""
        return self.entropy

    @property
    def weight_entropy_interval(self) -> Interval | None:
        """A 95% interval for `weight_entropy`; None if that is exact."""
        return self.entropy_interval

    @property
    def nu_entropy(self) -> float:
        """NaN, since h(ν) needs noise. `markovbn.stationary` gives both entropies."""
        return math.nan

    @property
    def n_attractors(self) -> int:
        """The number of attractors, listed or not. See `n_attractors_interval`."""
        return len(self.attractors) + self._workings.unlisted

    @property
    def n_attractors_interval(self) -> tuple[float, float] | None:
        """None if `n_attractors` counts every attractor; else that number and infinity.

        Samples count only the attractors that they meet. In a large network, an exact result from
        a given start may count only those that the start reaches.
        """
        return (
            None if self.exact and not self._workings.uncounted else (self.n_attractors, math.inf)
        )

    @property
    def complete(self) -> bool:
        """Whether `attractors` is known to hold every attractor."""
        return self.n_attractors_interval is None and not self._workings.unlisted

    def basin_of(self, state: State) -> Any:
        """The number of the attractor that a state flows to.

        Parameters
        ----------
        state : mapping, str, array_like or DataFrame
            One state, by node name or as n values; or a table with one state a row. The states
            of a matrix without node names are its row numbers.

        Returns
        -------
        int, or ndarray of int for a table

        Raises
        ------
        InputError
            If the state can reach several attractors, or its attractor is not listed.
        """
        states, single = self._checked(state)
        labels = self._workings.locate(states)
        for row in np.flatnonzero(labels < 0)[:1]:
            which = "this state" if single else f"the state in row {row}"
            raise InputError(
                f"{which} can reach several attractors; use absorption_probabilities"
                if labels[row] == UNDECIDED
                else f"{which} is not known to flow to one of the listed attractors"
            )
        return int(labels[0]) if single else labels

    def absorption_probabilities(self, state: State) -> NDArray[np.float64]:
        """The probability of ending in each attractor from one state, shape (attractors,)."""
        states, _ = self._checked(state)
        if len(states) != 1:
            raise InputError(f"expected one state, not a table of {len(states)}")
        if self._workings.absorb is not None:
            return self._workings.absorb(np.asarray(states[0]))
        probabilities = np.zeros(len(self.attractors))
        probabilities[self.basin_of(states)] = 1
        return probabilities

    def to_frame(self, nodes: Iterable[str] | str | None = None) -> pd.DataFrame:
        """One row an attractor: its length, weight, basin size or interval, and pattern.

        Each of `nodes` adds a column: the share of the attractor's time for which it is on. A
        node that is named like another column gets " (node)" after its name.
        """
        import pandas as pd

        columns: dict[str, Any] = {"length": self.attractors.lengths}
        columns |= with_any_ends("weight", self.weights, self.weight_intervals)
        if self.sizes is not None:
            columns["size"] = self.sizes
            if self.weak_sizes is not None and not np.array_equal(self.sizes, self.weak_sizes):
                columns["weak_size"] = self.weak_sizes
        columns["pattern"] = self.attractors.patterns()
        for name in [nodes] if isinstance(nodes, str) else () if nodes is None else nodes:
            columns[f"{name} (node)" if name in _COLUMNS else name] = time_on(self, name)
        return pd.DataFrame(columns).rename_axis("attractor")

    def _checked(self, state: Any) -> tuple[NDArray[Any], bool]:
        """The states with one a row, and whether a single one was given."""
        if self.nodes:
            bits = state_bits(self.nodes, state)
            return np.atleast_2d(bits), bits.ndim == 1
        indices = np.asarray(state)
        if indices.ndim > 1 or indices.dtype.kind not in "iu":
            raise InputError(
                f"a state of a matrix without node names is a row number, not {state!r}"
            )
        return np.atleast_1d(indices), indices.ndim == 0

    @property
    def activity_intervals(self) -> dict[str, Interval] | None:
        """A 95% interval for each estimated `activity`, by name. None where they are exact."""
        scheme = self._workings.scheme
        # The exact activities of a deterministic network can take long, and have no intervals.
        known_exact = self.exact and scheme is not None and scheme.deterministic
        return None if known_exact or self.complete else super().activity_intervals

    def _find_activities(self) -> Activities:
        if (given := self._workings.activities) is not None:
            return given() if callable(given) else given
        if self._workings.unlisted or not self.exact:
            raise TooLargeError(
                "the activities need attractors that are too large to list",
                advice='Estimate them with basins(..., method="sample").',
            )
        return Activities(self.attractors.mean_activities(self.weights))

    def _all_nodes(self) -> tuple[Sequence[str], Mapping[str, int]]:
        return self.nodes, pinned_nodes(self)

    def _figures(self) -> dict[str, Any]:
        return figures_of(self, {}) | {"nu_entropy": self.nu_entropy}

    def __repr__(self) -> str:
        how = "exact" if self.exact else f"estimated from {self.samples:,} trajectories"
        heading = [
            f"Basins: {count_text(self)} ({self.update}, {how}, by {self.method})",
            f"entropy {interval_text(self.entropy, self.entropy_interval)}, "
            f"mean transient {interval_text(self.mean_transient, self.transient_interval)}",
        ]
        if not self.exact:
            heading.append(f"unseen weight {self.unseen:.3g}, unsettled {self.unsettled:.3g}")
        columns = {"length": self.attractors.lengths, "weight": self.weights}
        return repr_table(heading, self.attractors, columns, self.notes)


def not_reached() -> InputError:
    """The error for a question about a state that a search from the start did not cover."""
    return InputError("the start does not reach this state; pass it to basins as the start")


def workings_of(found: Basins) -> Workings:
    """What the method left in `found`. This function is no part of the public class."""
    return found._workings


def answering(
    found: Basins, scheme: Scheme | None, start: Start, notes: tuple[str, ...] = ()
) -> Basins:
    """`found`, with the scheme and the start that it answers, and with `notes` before its own."""
    # `dataclasses.replace` would add a tenth to the analysis of a small network.
    result, workings = object.__new__(Basins), found._workings._replace(scheme=scheme, start=start)
    vars(result).update(vars(found), _workings=workings, notes=notes + found.notes)
    return result


def check_attractors(given: object, chain: Chain) -> Basins:
    """`given`, if it is a result of `basins` that has the attractors of `chain`."""
    if isinstance(given, Basins) and (given.nodes, given.update) == (chain.nodes, chain.update):
        own, other = chain.scheme, given._workings.scheme
        if own is None or other is None or own.same_odds(other):
            return given
        if own.structure().key == other.structure().key:  # Other rates, but the same attractors.
            return given
    raise InputError("basins must be the result of basins() for this model and update")


def check_basins(given: object, chain: Chain, start: Start) -> Basins | None:
    """`given`, if it also has the weights of `chain` from `start`. None if that cannot be told.

    A result does not keep a matrix, so the basins of one have to be found again.
    """
    if given is None:
        return None
    found = check_attractors(given, chain)
    own, scheme, other_start = chain.scheme, found._workings.scheme, found._workings.start
    if own is None or scheme is None:
        return None
    product = product_start(chain.nodes, start)
    same = own.same_odds(scheme) and product == product_start(chain.nodes, other_start)
    if same and product is None:  # Both give a probability for each state.
        same = np.array_equal(np.asarray(start), np.asarray(other_start))
    if not same:
        raise InputError("basins must be those of the same model, update, rates and start")
    return found


def pinned_nodes(found: Basins) -> dict[str, int]:
    """The nodes that `Network.fix` removed, with their values."""
    scheme = found._workings.scheme
    return {} if scheme is None else scheme.network.fixed


def time_on(found: Basins, name: str) -> Floats:
    """The share of each listed attractor's time for which a free or pinned node is on."""
    if name in found.nodes:
        return found.attractors.activities([found.nodes.index(name)])[:, 0]
    if name not in (pinned := pinned_nodes(found)):
        raise unknown_node(name, (*found.nodes, *pinned))
    return np.full(len(found.attractors), float(pinned[name]))


def count_text(found: Basins, in_full: bool = True) -> str:
    """The number of attractors, in words that do not claim too much."""
    count = found.n_attractors
    number = f"{count:,}" if count < 10**9 or in_full else f"{Decimal(count):.2e}"
    doubt = " seen" if not found.exact else " or more" if found.n_attractors_interval else ""
    return f"{number} attractor{'s' * (count != 1)}{doubt}"


def figures_of(found: Basins, further: dict[str, Any]) -> dict[str, Any]:
    """The summary of `found`, with the `further` columns of a result that builds on it."""
    return {
        "n_nodes": len(found.nodes),
        "n_attractors": found.n_attractors,
        **with_ends("entropy", found.entropy, found.entropy_interval),
        **with_ends("mean_transient", found.mean_transient, found.transient_interval),
        "max_transient": found.max_transient,
        "update": found.update,
        "method": found.method,
        "exact": found.exact,
        **further,
        **with_ends("n_attractors", found.n_attractors, found.n_attractors_interval),
        **with_ends("weight_entropy", found.entropy, found.entropy_interval),
    }

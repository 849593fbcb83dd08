"""The result of `markovbn.basins`."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import unknown_node
from markovbn._runtime.types import Floats
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.describe import one_line_each
from markovbn.errors import InputError, TooLargeError
from markovbn.network.states import State, state_bits

if TYPE_CHECKING:
    import pandas as pd

    from markovbn.chain.schemes.base import Scheme

# What a locator answers for a state that can reach several attractors, or none that is listed.
UNDECIDED, UNLISTED = -1, -2

_COLUMNS = {"attractor", "length", "size", "weak_size", "pattern"} | {
    f"{share}{end}" for share in ("weight", "nu") for end in ("", "_low", "_high")
}
_ROWS_SHOWN = 5
_WIDTH = 88


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Basins:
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
        h = -Σ w ln w in nats, over all attractors, listed or not.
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
        The estimated weight of the attractors that no trajectory reached.
    unsettled : float
        The share of trajectories that were not shown to have reached an attractor.
    trap_spaces : tuple of (str, float)
        Attractors of a random chain that have too many states to list: the pattern of a subspace
        that is proved to hold just that attractor, and its weight.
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
    # Attractors that were counted or seen, but are not in the list.
    _unlisted: int = 0
    # Whether there may be more, which the start does not reach and which could not be counted.
    _uncounted: bool = False
    # Maps rows of bits (indices, in a chain without nodes) to attractor numbers. It must pickle.
    _locate: Callable[[NDArray[Any]], NDArray[np.int64]]
    # In a random chain, maps one state to the probability of each attractor.
    _absorb: Callable[[NDArray[Any]], NDArray[np.float64]] | None = None
    # What `basins` was asked: the network under its scheme, or None for a matrix; and the start.
    _scheme: Scheme | None = None
    _start: Any = None
    # The activities, shape (n,), or a function for them that pickles; needed unless `complete`.
    _activity: Floats | Callable[[], Floats] | None = None
    _activity_intervals: Floats | Callable[[], Floats] | None = None

    @property
    def n_attractors(self) -> int:
        """The number of attractors, listed or not. See `n_attractors_interval`."""
        return len(self.attractors) + self._unlisted

    @property
    def n_attractors_interval(self) -> tuple[float, float] | None:
        """None if `n_attractors` counts every attractor; else that number and infinity.

        Samples count only the attractors that they meet. In a large network, an exact result from
        a given start may count only those that the start reaches.
        """
        return None if self.exact and not self._uncounted else (self.n_attractors, math.inf)

    @property
    def complete(self) -> bool:
        """Whether `attractors` is known to hold every attractor."""
        return self.n_attractors_interval is None and not self._unlisted

    @property
    def _pinned(self) -> tuple[tuple[str, int], ...]:
        """The nodes that `Network.fix` removed, with their values."""
        return () if self._scheme is None else self._scheme.network._fixed

    def _asked(self, scheme: Scheme | None, start: Any, notes: tuple[str, ...] = ()) -> Basins:
        """This result, knowing what it answers."""
        # `dataclasses.replace` would add a tenth to the analysis of a small network.
        result = object.__new__(Basins)
        vars(result).update(vars(self), _scheme=scheme, _start=start, notes=notes + self.notes)
        return result

    @cached_property
    def activity(self) -> dict[str, float]:
        """The probability that each node is on in the long run without noise, by name.

        It is Σ w × the share of the attractor's time for which the node is on, over all
        attractors, listed or not. Pinned nodes come last, at their values.
        """
        values = self._activity() if callable(self._activity) else self._activity
        if values is None:
            if self._unlisted or not self.exact:
                raise TooLargeError(
                    "the activities need attractors that are too large to list. "
                    'Estimate them with basins(..., method="sample").'
                )
            values, weights = np.zeros(len(self.nodes)), self.weights
            for node in range(len(self.nodes)):
                on = self.attractors._activities([node])[:, 0]
                values[node] = weights @ on / (weights @ on + weights @ (1 - on))
        return self._named_activities(values)

    @property
    def activity_intervals(self) -> dict[str, tuple[float, float]] | None:
        """A 95% interval for each estimated `activity`, by name. None where they are exact."""
        if (given := self._activity_intervals) is None:
            return None
        return self._named_intervals(given() if callable(given) else given)

    def _activities(self) -> tuple[Floats, Floats | None]:
        """The activities of the free nodes, shape (n,), together with any intervals, (n, 2)."""
        values = np.array([self.activity[name] for name in self.nodes])
        ends = self.activity_intervals
        return values, None if ends is None else np.array([ends[name] for name in self.nodes])

    def _named_activities(self, values: Floats) -> dict[str, float]:
        """A value for each node by name, and then the pinned nodes' own."""
        pinned = {name: float(value) for name, value in self._pinned}
        return dict(zip(self.nodes, values.tolist(), strict=True)) | pinned

    def _named_intervals(self, intervals: Floats) -> dict[str, tuple[float, float]]:
        """An interval for each node by name, and then one of no width for each pinned node."""
        ends = zip(self.nodes, intervals.tolist(), strict=True)
        pinned = {name: (float(value), float(value)) for name, value in self._pinned}
        return {name: (low, high) for name, (low, high) in ends} | pinned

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
        labels = self._locate(states)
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
        if self._absorb is not None:
            return self._absorb(np.asarray(states[0]))
        probabilities = np.zeros(len(self.attractors))
        probabilities[self.basin_of(states)] = 1
        return probabilities

    def to_frame(self, nodes: Iterable[str] | str | None = None) -> pd.DataFrame:
        """One row an attractor: its length, weight, basin size or interval, and pattern.

        Each of `nodes` adds a column: the share of the attractor's time for which it is on. A
        node that is named like another column gets " (node)" after its name.
        """
        import pandas as pd

        columns: dict[str, Any] = {"length": self.attractors.lengths, "weight": self.weights}
        if self.weight_intervals is not None:
            columns["weight_low"], columns["weight_high"] = self.weight_intervals.T
        if self.sizes is not None:
            columns["size"] = self.sizes
            if self.weak_sizes is not None and not np.array_equal(self.sizes, self.weak_sizes):
                columns["weak_size"] = self.weak_sizes
        columns["pattern"] = self.attractors._patterns()
        for name, values in self._node_activities(nodes).items():
            columns[f"{name} (node)" if name in _COLUMNS else name] = values
        return pd.DataFrame(columns).rename_axis("attractor")

    def summary(self) -> pd.DataFrame:
        """The main numbers in one row, for ``pandas.concat``. Exact ones have NaN as intervals."""
        return one_row(self._summary() | self._count())

    def _summary(self) -> dict[str, Any]:
        return {
            "n_nodes": len(self.nodes),
            "n_attractors": self.n_attractors,
            **with_ends("entropy", self.entropy, self.entropy_interval),
            **with_ends("mean_transient", self.mean_transient, self.transient_interval),
            "max_transient": self.max_transient,
            "update": self.update,
            "method": self.method,
            "exact": self.exact,
        }

    def _count(self) -> dict[str, float]:
        """The columns of the number of attractors and of its interval."""
        return with_ends("n_attractors", self.n_attractors, self.n_attractors_interval)

    def _count_qualifier(self) -> str:
        """What to write after "3 attractors", so that it does not claim too much."""
        return " seen" if not self.exact else " or more" if self._uncounted else ""

    def _node_activities(self, nodes: Iterable[str] | str | None) -> dict[str, Floats]:
        """For each named node, free or pinned, its share of time on in each listed attractor."""
        pinned, found = dict(self._pinned), {}
        for name in [nodes] if isinstance(nodes, str) else () if nodes is None else nodes:
            if name in self.nodes:
                found[name] = self.attractors._activities([self.nodes.index(name)])[:, 0]
            elif name in pinned:
                found[name] = np.full(len(self.attractors), float(pinned[name]))
            else:
                raise unknown_node(name, (*self.nodes, *pinned))
        return found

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

    def __repr__(self) -> str:
        count, listed = self.n_attractors, len(self.attractors)
        how = "exact" if self.exact else f"estimated from {self.samples:,} trajectories"
        lines = [
            f"Basins: {count:,} attractor{'s' * (count != 1)}{self._count_qualifier()} "
            f"({self.update}, {how}, by {self.method})",
            f"entropy {_with_interval(self.entropy, self.entropy_interval)}, "
            f"mean transient {_with_interval(self.mean_transient, self.transient_interval)}",
        ]
        if not self.exact:
            lines.append(f"unseen weight {self.unseen:.3g}, unsettled {self.unsettled:.3g}")
        if listed:
            lines.append(f"{'':>6} {'length':>7} {'weight':>11}")
        lengths = self.attractors.lengths
        shown = sorted(np.argsort(-self.weights, kind="stable")[:_ROWS_SHOWN].tolist())
        texts = one_line_each([self.attractors[i] for i in shown], _WIDTH - 28)
        for i, described in zip(shown, texts, strict=True):
            lines.append(f"{i:>6} {lengths[i]:>7} {self.weights[i]:>11.6g}  {described}")
        if listed > _ROWS_SHOWN:
            lines.append(f"... and {listed - _ROWS_SHOWN:,} more in to_frame(), none heavier")
        return "\n".join(lines + [textwrap.fill(note, _WIDTH) for note in self.notes])


def with_ends(name: str, value: float, interval: tuple[float, float] | None) -> dict[str, float]:
    """The columns of a number and of its interval, which is NaN if there is none."""
    low, high = interval or (math.nan, math.nan)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def one_row(columns: dict[str, Any]) -> pd.DataFrame:
    """The table that a result's ``summary`` returns."""
    import pandas as pd

    return pd.DataFrame([columns])


def _with_interval(value: float, interval: tuple[float, float] | None) -> str:
    text = "unknown" if math.isnan(value) else f"{value:.6g}"
    return text if interval is None else f"{text} (95%: {interval[0]:.6g} to {interval[1]:.6g})"

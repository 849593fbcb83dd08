"""What all results share: the one-row summary, the activities, and the layout of a ``repr``."""

from __future__ import annotations

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.attractors.attractor import Attractors, one_line_each
from markovbn.errors import warns_caller

if TYPE_CHECKING:
    import pandas as pd

Interval = tuple[float, float]
# A repr shows the heaviest few attractors, in lines that fit an ordinary terminal.
_ROWS_SHOWN, WIDTH = 5, 88


class Result(ABC):
    """The base of every result. Each has `weight_entropy`, h(w), and `nu_entropy`, h(ν)."""

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """The columns of `summary`. New ones go last, since scripts may count the columns."""

    def summary(self) -> pd.DataFrame:
        """The main numbers in one row, for ``pandas.concat``.

        "weight_entropy" is h(w), and "nu_entropy" is h(ν). "entropy" is an older name for the
        first. The columns that end in "_low" and "_high" hold 95% intervals, and are NaN where the
        number is exact. "q" is that of the nodes that flip, or NaN if they differ in it.
        """
        import pandas as pd

        return pd.DataFrame([self._figures()])


class Activities(NamedTuple):
    """The probability that each node is on, shape (n,), and any 95% intervals, shape (n, 2)."""

    values: Floats
    intervals: Floats | None = None


class ResultWithActivities(Result):
    """A result that knows how often each node is on. That is worked out when it is first read."""

    @abstractmethod
    def _find_activities(self) -> Activities:
        """The activities of the nodes that are not pinned."""

    @abstractmethod
    def _all_nodes(self) -> tuple[Sequence[str], Mapping[str, int]]:
        """The nodes that are free, and the values of those that `Network.fix` has pinned."""

    @cached_property
    def _activities(self) -> Activities:
        return self._find_activities()

    @property
    @warns_caller
    def activity(self) -> dict[str, float]:
        """The probability that each node is on in the long run, by name.

        It covers all attractors, listed or not. Without noise, it is Σ w × the share of the
        attractor's time for which the node is on. Pinned nodes come last, at their values.
        """
        free, pinned = self._all_nodes()
        values = dict(zip(free, self._activities.values.tolist(), strict=True))
        return values | {name: float(value) for name, value in pinned.items()}

    @property
    @warns_caller
    def activity_intervals(self) -> dict[str, Interval] | None:
        """A 95% interval for each `activity`, of no width if it is exact. None if all are."""
        if (intervals := self._activities.intervals) is None:
            return None
        free, pinned = self._all_nodes()
        ends = dict(zip(free, map(tuple, intervals.tolist()), strict=True))
        return ends | {name: (float(value), float(value)) for name, value in pinned.items()}


def activities_of(result: ResultWithActivities) -> Activities:
    """The activities of the free nodes, as arrays."""
    return result._activities


def with_ends(name: str, value: Any, interval: Interval | None) -> dict[str, Any]:
    """The columns of a number and of its interval, which is NaN if there is none."""
    low, high = interval or (math.nan, math.nan)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def with_any_ends(name: str, values: Any, intervals: Interval | Floats | None) -> dict[str, Any]:
    """Like `with_ends`, for one number or many, but without the ends if there is no interval."""
    if intervals is None:
        return {name: values}
    low, high = intervals if isinstance(intervals, tuple) else intervals.T
    return with_ends(name, values, (low, high))


def interval_text(value: float, interval: Interval | None) -> str:
    """A number with its interval, for a ``repr``."""
    text = "unknown" if math.isnan(value) else f"{value:.6g}"
    return text if interval is None else f"{text} (95%: {interval[0]:.6g} to {interval[1]:.6g})"


def repr_table(
    heading: Sequence[str], attractors: Attractors, columns: dict[str, Any], notes: Sequence[str]
) -> str:
    """The `heading`, a row for each attractor that is heaviest in the last column, and notes."""
    *_, shares = columns.values()
    widths = [7 if values.dtype.kind == "i" else 11 for values in columns.values()]
    shown = sorted(np.argsort(-shares, kind="stable")[:_ROWS_SHOWN].tolist())
    texts = one_line_each([attractors[i] for i in shown], WIDTH - 8 - sum(widths) - len(widths))

    def row(number: object, cells: Sequence[str]) -> str:
        return " ".join([f"{number:>6}", *map(str.rjust, cells, widths)])

    lines = [*heading, row("", list(columns))] if shown else list(heading)
    for i, text in zip(shown, texts, strict=True):
        cells = [format(x[i], "d" if x.dtype.kind == "i" else ".6g") for x in columns.values()]
        lines.append(f"{row(i, cells)}  {text}")
    if len(shares) > _ROWS_SHOWN:
        lines.append(f"... and {len(shares) - _ROWS_SHOWN:,} more in to_frame(), none heavier")
    return "\n".join(lines + [textwrap.fill(note, WIDTH) for note in notes])

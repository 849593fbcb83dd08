"""Attractors, as people see them and as the methods store them.

Attractors in words, shortened to fit, and yet so that no two read alike.
"""

from __future__ import annotations

import operator
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol, overload

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.types import Floats, Indices
from markovbn.network.states import index_to_bits

if TYPE_CHECKING:
    import pandas as pd


class TimeShares(Protocol):
    """Each listed state's share of its attractor's time: an array, or one solved when sliced."""

    def __getitem__(self, rows: slice, /) -> NDArray[np.float64]: ...


@dataclass(frozen=True, repr=False, eq=False)
class Attractor:
    """A closed class of states. Two are equal if they have the same states, by node name.

    Attributes
    ----------
    nodes : tuple of str
    states : ndarray of 0 and 1, shape (length, n)
        A cycle starts at its smallest state and runs in time order. The states of any other
        attractor are sorted. A chain without nodes has state indices here, shape (length,).
    is_cycle : bool
        Whether each state has one successor; a fixed point is a cycle of length 1.
    """

    nodes: tuple[str, ...]
    states: NDArray[Any]
    is_cycle: bool
    _shares: TimeShares | None
    _rows: slice

    @cached_property
    def distribution(self) -> NDArray[np.float64]:
        """The long-run share of time in each state, shape (length,), solved when first read."""
        if self.is_cycle or self._shares is None:
            return np.full(self.length, 1 / self.length)
        return self._shares[self._rows].copy()

    @property
    def length(self) -> int:
        """The number of states."""
        return len(self.states)

    @property
    def fixed(self) -> dict[str, int]:
        """The nodes that never change here, with their values."""
        marks = zip(self.nodes, self.pattern, strict=True)
        return {name: int(mark) for name, mark in marks if mark != "*"}

    @property
    def oscillating(self) -> tuple[str, ...]:
        """The nodes that take both values here."""
        marks = zip(self.nodes, self.pattern, strict=True)
        return tuple(name for name, mark in marks if mark == "*")

    @property
    def pattern(self) -> str:
        """One character a node: its fixed value, or * if it oscillates."""
        if not self.nodes:
            return ""
        marks = self.states.min(axis=0) + self.states.max(axis=0)
        return "".join(["0*1"[mark] for mark in marks.tolist()])

    def to_frame(self) -> pd.DataFrame:
        """The states, one row each, with one column a node."""
        import pandas as pd

        return pd.DataFrame(self.states.astype(np.int64), columns=list(self.nodes) or ["state"])

    @cached_property
    def _key(self) -> tuple[tuple[str, ...], bytes]:
        """The sorted names, and the states sorted as words in that order."""
        if not self.nodes:
            return (), np.sort(self.states).astype(np.int64).tobytes()
        order = sorted(range(len(self.nodes)), key=self.nodes.__getitem__)
        rows = np.packbits(self.states[:, order], axis=1)
        return tuple(sorted(self.nodes)), rows[np.lexsort(rows.T)].tobytes()

    def __eq__(self, other: object) -> bool:
        return self._key == other._key if isinstance(other, Attractor) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key)

    def __len__(self) -> int:
        return self.length

    def __str__(self) -> str:
        """The nodes that are on and those that oscillate, by name."""
        if not self.nodes:
            more = ", ..." if self.length > 8 else ""
            return f"states {', '.join(map(str, self.states[:8]))}{more}"
        groups = {
            "on": [name for name, value in self.fixed.items() if value],
            "oscillating": list(self.oscillating),
        }
        parts = [f"{title}: {', '.join(names)}" for title, names in groups.items() if names]
        return "; ".join(parts) or "all off"

    def __repr__(self) -> str:
        return f"<Attractor of length {self.length}; {self}>"


@dataclass(frozen=True, repr=False, eq=False)
class Attractors(Sequence[Attractor]):
    """All attractors in two arrays; an `Attractor` is made only when one is looked at.

    Attractor i has the states ``codes[offsets[i]:offsets[i + 1]]``. They are either indices,
    shape (total,), or rows made by ``numpy.packbits``, shape (total, ceil(n / 8)). Without
    `time_shares` and `is_cycle`, every attractor is a cycle.
    """

    nodes: tuple[str, ...]
    codes: NDArray[Any]
    offsets: NDArray[np.int64]
    time_shares: TimeShares | None = None
    is_cycle: NDArray[np.bool_] | None = None

    @property
    def lengths(self) -> NDArray[np.int64]:
        """The number of states of each attractor."""
        return np.diff(self.offsets)

    def bits(self, rows: slice | Indices = slice(None)) -> NDArray[Any]:
        states, n = self.codes[rows], len(self.nodes)
        if states.ndim == 2:
            return np.unpackbits(states, axis=1, count=n)
        return index_to_bits(states, n) if n else states.copy()

    def between(self, start: int, stop: int) -> Attractors:
        """The attractors from `start` up to `stop`, sharing these arrays."""
        offsets = self.offsets[start : stop + 1]
        rows = slice(offsets[0], offsets[-1])
        return Attractors(
            self.nodes,
            self.codes[rows],
            offsets - offsets[0],
            None if self.time_shares is None else self.time_shares[rows],
            None if self.is_cycle is None else self.is_cycle[start:stop],
        )

    def marks(self) -> NDArray[np.uint8]:
        """0 where a node stays off, 1 where it oscillates, 2 where it stays on; (attractors, n)."""
        starts = self.offsets[:-1]
        always = Attractors(self.nodes, np.bitwise_and.reduceat(self.codes, starts), starts)
        ever = Attractors(self.nodes, np.bitwise_or.reduceat(self.codes, starts), starts)
        return always.bits() + ever.bits()

    def activities(self, positions: Sequence[int]) -> Floats:
        """The share of each attractor's time for which each of some nodes is on."""
        shares = np.zeros((len(self), len(positions)))
        starts, lengths = self.offsets[:-1], self.lengths
        for column, node in enumerate(positions if len(self) else ()):
            if self.codes.ndim == 2:
                on = self.codes[:, node >> 3] >> (7 - (node & 7)) & 1
            else:
                on = self.codes >> (len(self.nodes) - 1 - node) & 1
            share = np.add.reduceat(on, starts, dtype=np.int64) / lengths
            if self.time_shares is not None:
                for i in np.flatnonzero((share > 0) & (share < 1)):
                    rows = slice(*self.offsets[i : i + 2])
                    share[i] = self.time_shares[rows] @ on[rows]
            shares[:, column] = share
        return shares

    def mean_activities(self, masses: Floats) -> Floats:
        """The probability that each node is on, if the attractors have these `masses`."""
        values = np.zeros(len(self.nodes))
        for node in range(len(self.nodes)):
            on = self.activities([node])[:, 0]
            values[node] = masses @ on / (masses @ on + masses @ (1 - on))
        return values

    def patterns(self) -> list[str]:
        """`Attractor.pattern` of every attractor, without making the attractors."""
        if not self.nodes or not len(self):
            return [""] * len(self)
        return spell(self.marks(), b"0*1")

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sequence):
            return NotImplemented
        return len(self) == len(other) and all(map(operator.eq, self, other))

    def __hash__(self) -> int:
        return hash(tuple(self))

    @overload
    def __getitem__(self, index: int) -> Attractor: ...
    @overload
    def __getitem__(self, index: slice) -> list[Attractor]: ...
    def __getitem__(self, index: int | slice) -> Attractor | list[Attractor]:
        if isinstance(index, slice):
            return [self[i] for i in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"there is no attractor {index} among {len(self)}")
        index = int(index) % len(self)
        rows = slice(*self.offsets[index : index + 2])
        is_cycle = self.is_cycle is None or bool(self.is_cycle[index])
        return Attractor(self.nodes, self.bits(rows), is_cycle, self.time_shares, rows)

    def __repr__(self) -> str:
        shown = [repr(attractor) for attractor in self[:10]]
        if len(self) > 10:
            shown.append(f"... and {len(self) - 10:,} more")
        return "[" + ",\n ".join(shown) + "]"


def spell(digits: NDArray[Any], alphabet: bytes) -> list[str]:
    """Each row of `digits` as a word in `alphabet`."""
    letters = np.ascontiguousarray(np.frombuffer(alphabet, np.uint8)[digits])
    return letters.view(f"S{digits.shape[1]}").ravel().astype(str).tolist()


def one_line_each(attractors: Sequence[Attractor], width: int) -> list[str]:
    """A line for each attractor, of `width` characters unless it takes more to tell them apart."""
    lines = [textwrap.shorten(str(each), width, placeholder=" ...") for each in attractors]
    if not attractors or not attractors[0].nodes:
        return lines
    extras = differences(attractors[0].nodes, [signature(each) for each in attractors], lines)
    return [
        f"{textwrap.shorten(line, max(width - len(extra) - 2, 16), placeholder=' ...')}; {extra}"
        if extra
        else line
        for line, extra in zip(lines, extras, strict=True)
    ]


def signature(attractor: Attractor) -> str:
    """The pattern and then the first state, which no other attractor has."""
    return attractor.pattern + "".join(map(str, attractor.states[0].tolist()))


def differences(nodes: Sequence[str], signatures: Sequence[str], texts: Sequence[str]) -> list[str]:
    """For each of `texts` that another repeats, the nodes that set its attractor apart.

    Each pair is told apart by the first place at which their signatures, or patterns, differ.
    """
    alike: dict[str, list[str]] = {}
    for text, own in zip(texts, signatures, strict=True):
        alike.setdefault(text, []).append(own)
    n, words, extras = len(nodes), {"0": "off", "1": "on", "*": "varies"}, []
    for text, own in zip(texts, signatures, strict=True):
        places = sorted({_first_difference(own, other) for other in alike[text] if other != own})
        parts = [f"{nodes[i]} {words[own[i]]}" for i in places if i < n]
        if first := [f"{nodes[i - n]}={own[i]}" for i in places if i >= n]:
            parts.append(f"first state has {', '.join(first)}")
        extras.append(", ".join(parts))
    return extras


def _first_difference(a: str, b: str) -> int:
    return next(i for i, pair in enumerate(zip(a, b, strict=True)) if len(set(pair)) > 1)

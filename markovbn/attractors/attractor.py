"""Attractors, as people see them and as the methods store them.

`Attractor` is one attractor by node name. `Attractors` is the one list of them that all methods and
reductions work on. All states are in one array, so nothing grows as states × attractors.
"""

from __future__ import annotations

import operator
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.network.states import index_to_bits, packed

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


@dataclass(frozen=True, eq=False)
class _LaterShares:
    """`TimeShares` that are worked out when first sliced, since that may take a solve."""

    find: Callable[[], Floats]

    @cached_property
    def _shares(self) -> Floats:
        return self.find()

    def __getitem__(self, rows: slice) -> Floats:
        return self._shares[rows]


@dataclass(frozen=True, repr=False, eq=False)
class Attractors(Sequence[Attractor]):
    """A sequence of attractors. An `Attractor` is made only when one is looked at.

    Only the sequence and `lengths` are public. The rest is how the package stores it.

    Attributes
    ----------
    nodes : tuple of str
    codes, offsets : ndarray
        Attractor i has the states ``codes[offsets[i]:offsets[i + 1]]``. They are either indices,
        shape (states,), or rows made by ``numpy.packbits``, shape (states, ceil(n / 8)).
    time_shares : TimeShares or None
        None if each attractor spends equal time in all its states.
    is_cycle : ndarray of bool or None
        None if every attractor is a cycle.
    """

    nodes: tuple[str, ...]
    codes: NDArray[Any]
    offsets: NDArray[np.int64]
    time_shares: TimeShares | None = None
    is_cycle: Mask | None = None

    @classmethod
    def fixed_points(cls, nodes: tuple[str, ...], codes: NDArray[Any]) -> Attractors:
        """A list with one attractor for each state."""
        return cls(nodes, codes, np.arange(len(codes) + 1))

    @classmethod
    def joined(cls, lists: Sequence[Attractors]) -> Attractors:
        """The attractors of several lists on the same nodes, one list after another."""
        codes = np.concatenate([each.rows() for each in lists])
        offsets = np.cumsum(np.concatenate([[0], *(each.lengths for each in lists)]))
        is_cycle = np.concatenate([each._cycles() for each in lists])
        shares = None if is_cycle.all() else _LaterShares(partial(_joined_shares, lists))
        return cls(lists[0].nodes, codes, offsets, shares, is_cycle)

    @property
    def lengths(self) -> NDArray[np.int64]:
        """The number of states of each attractor."""
        return np.diff(self.offsets)

    def bits(self, which: slice | Indices = slice(None)) -> NDArray[Any]:
        """Some of the states, with one column a node. A chain without nodes gives indices."""
        codes, n = self.codes[which], len(self.nodes)
        if codes.ndim == 2:
            return np.unpackbits(codes, axis=1, count=n)
        return index_to_bits(codes, n) if n else codes.copy()

    def rows(self, which: slice | Indices = slice(None)) -> Rows:
        """Some of the states, packed."""
        codes = self.codes[which]
        return codes if codes.ndim == 2 else packed(codes, len(self.nodes))

    def first_rows(self) -> Rows:
        """The smallest state of each attractor, packed."""
        return self.rows(self.offsets[:-1])

    def values(self, node: int) -> NDArray[Any]:
        """The value of one node in each state."""
        if self.codes.ndim == 2:
            return self.codes[:, node >> 3] >> (7 - (node & 7)) & 1
        return self.codes >> (len(self.nodes) - 1 - node) & 1

    def shares(self) -> Floats:
        """Each state's share of its attractor's time."""
        if self.time_shares is None:
            return np.repeat(1 / self.lengths, self.lengths)
        return self.time_shares[:]

    def select(self, numbers: Indices) -> Attractors:
        """The attractors with these numbers, in that order."""
        lengths = self.offsets[numbers + 1] - self.offsets[numbers]
        offsets = np.concatenate([[0], np.cumsum(lengths)])
        which = np.arange(offsets[-1]) + np.repeat(self.offsets[numbers] - offsets[:-1], lengths)
        shares = None if self.time_shares is None else _LaterShares(partial(_some, self, which))
        is_cycle = None if self.is_cycle is None else self.is_cycle[numbers]
        return Attractors(self.nodes, self.codes[which], offsets, shares, is_cycle)

    def between(self, start: int, stop: int) -> Attractors:
        """The attractors from `start` up to `stop`, sharing these arrays."""
        offsets = self.offsets[start : stop + 1]
        which = slice(offsets[0], offsets[-1])
        shares = None if self.time_shares is None else self.time_shares[which]
        is_cycle = None if self.is_cycle is None else self.is_cycle[start:stop]
        return Attractors(self.nodes, self.codes[which], offsets - offsets[0], shares, is_cycle)

    def widened(
        self, nodes: tuple[str, ...], positions: Sequence[int], others: ArrayLike = 0
    ) -> Attractors:
        """These attractors at some `positions` among more `nodes`, which else have fixed values."""
        require_memory(len(self.codes) * len(nodes), "the states of the attractors")
        bits = np.full((len(self.codes), len(nodes)), others, np.uint8)
        bits[:, positions] = self.bits()
        return replace(self, nodes=nodes, codes=np.packbits(bits, axis=1))

    def marks(self) -> NDArray[np.uint8]:
        """0 where a node stays off, 1 where it oscillates, 2 where it stays on; (attractors, n)."""
        always = np.bitwise_and.reduceat(self.codes, self.offsets[:-1])
        ever = np.bitwise_or.reduceat(self.codes, self.offsets[:-1])
        return replace(self, codes=always).bits() + replace(self, codes=ever).bits()

    def patterns(self) -> list[str]:
        """`Attractor.pattern` of every attractor, without making the attractors."""
        if not self.nodes or not len(self):
            return [""] * len(self)
        return spell(self.marks(), b"0*1")

    def activities(self, positions: Sequence[int]) -> Floats:
        """The share of each attractor's time for which each of some nodes is on."""
        shares = np.zeros((len(self), len(positions)))
        for column, node in enumerate(positions if len(self) else ()):
            on = self.values(node)
            share = np.add.reduceat(on, self.offsets[:-1], dtype=np.int64) / self.lengths
            if self.time_shares is not None:
                for i in np.flatnonzero((share > 0) & (share < 1)):
                    which = slice(*self.offsets[i : i + 2])
                    share[i] = self.time_shares[which] @ on[which]
            shares[:, column] = share
        return shares

    def mean_activities(self, masses: Floats) -> Floats:
        """The probability that each node is on, if the attractors have these `masses`."""
        values = np.zeros(len(self.nodes))
        for node in range(len(self.nodes)):
            on = self.activities([node])[:, 0]
            values[node] = masses @ on / (masses @ on + masses @ (1 - on))
        return values

    def _cycles(self) -> Mask:
        return np.ones(len(self), bool) if self.is_cycle is None else self.is_cycle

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
        which = slice(*self.offsets[index : index + 2])
        is_cycle = self.is_cycle is None or bool(self.is_cycle[index])
        return Attractor(self.nodes, self.bits(which), is_cycle, self.time_shares, which)

    def __repr__(self) -> str:
        shown = [repr(attractor) for attractor in self[:10]]
        if len(self) > 10:
            shown.append(f"... and {len(self) - 10:,} more")
        return "[" + ",\n ".join(shown) + "]"


def _joined_shares(lists: Sequence[Attractors]) -> Floats:
    return np.concatenate([each.shares() for each in lists])


def _some(attractors: Attractors, which: Indices) -> Floats:
    return attractors.shares()[which]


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

"""A network as a graph of splits on inputs and products of independent parts.

Settings of the inputs that leave the same part share its solution, so far more attractors can be
counted than listed. Cycles of lengths p and q in independent parts make gcd(p, q) attractors, one
for each lag between them. Their basin sizes need each part's basin split by phase, which costs
more and is done only then.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from markovbn.attractors.symbolic.diagrams import Diagram, Net, Space
from markovbn.attractors.symbolic.preimages import Preimages, union
from markovbn.attractors.symbolic.structure import busiest_input, independent_parts, prune


class Kind(NamedTuple):
    """An attractor's length, and its basin size: one number, or one for each phase."""

    length: int
    sizes: tuple[int, ...]


# An attractor, with a state for each of its `sizes`.
Member = tuple[Kind, tuple[int, ...]]


class Part(ABC):
    """A solved network. `kinds` counts its attractors."""

    kinds: Counter[Kind]

    @cached_property
    def largest(self) -> int:
        """The size of the largest basin."""
        return max(sum(kind.sizes) for kind in self.kinds)

    @abstractmethod
    def members(self, least: int) -> Iterator[Member]:
        """The attractors whose basins have at least `least` states."""

    @property
    @abstractmethod
    def cyclic(self) -> Diagram:
        """The states in which every node that feeds a loop is on an attractor."""


class Leaf(Part):
    """A connected network without inputs."""

    def __init__(self, space: Space, preimages: Preimages, net: Net, phased: bool) -> None:
        self._space = space
        self._nodes, basins = preimages.solve(net, phased)
        sizes = [tuple(map(space.count, basin.sets)) for basin in basins]
        rest = (space.total - sum(map(sum, sizes)),)
        self._cycles = [basin.cycle for basin in basins]
        self._kinds = [Kind(len(c), s or rest) for c, s in zip(self._cycles, sizes, strict=True)]
        self.kinds = Counter(self._kinds)

    def members(self, least: int) -> Iterator[Member]:
        for kind, cycle in zip(self._kinds, self._cycles, strict=True):
            if sum(kind.sizes) >= least:
                yield kind, cycle[: len(kind.sizes)]

    @cached_property
    def cyclic(self) -> Diagram:
        return union([self._space.cube(self._nodes, s) for cycle in self._cycles for s in cycle])


class Split(Part):
    """A network with an input: half of its states have it off, and half on."""

    def __init__(self, space: Space, node: int, off: Part, on: Part) -> None:
        self._space, self._node, self._sides = space, node, (off, on)
        self.kinds = Counter()
        for side in self._sides:
            for kind, count in side.kinds.items():
                self.kinds[_halved(kind)] += count

    def members(self, least: int) -> Iterator[Member]:
        for value, side in enumerate(self._sides):
            if side.largest >= 2 * least:
                for kind, states in side.members(2 * least):
                    yield _halved(kind), tuple([state | value << self._node for state in states])

    @cached_property
    def cyclic(self) -> Diagram:
        off, on = self._sides
        return self._space.tidy(self._space.now[self._node].ite(on.cyclic, off.cyclic))


class Product(Part):
    """Two independent networks, both `phased` unless their cycle lengths are coprime."""

    def __init__(self, space: Space, first: Part, second: Part, phased: bool) -> None:
        self._space, self._first, self._second, self._phased = space, first, second, phased
        self.kinds = Counter()
        for one, count in first.kinds.items():
            space.beat()
            for other, times in second.kinds.items():
                for kind in self._joined(one, other):
                    self.kinds[kind] += count * times

    def members(self, least: int) -> Iterator[Member]:
        scaled = least << self._space.n
        for one, left in self._first.members(-(-scaled // self._second.largest)):
            for other, right in self._second.members(-(-scaled // sum(one.sizes))):
                for lag, kind in enumerate(self._joined(one, other)):
                    if sum(kind.sizes) >= least:
                        times = range(len(kind.sizes))
                        states = [
                            left[t % len(left)] | right[(t + lag) % len(right)] for t in times
                        ]
                        yield kind, tuple(states)

    @cached_property
    def cyclic(self) -> Diagram:
        return self._space.tidy(self._first.cyclic & self._second.cyclic)

    def _joined(self, one: Kind, other: Kind) -> Iterator[Kind]:
        """The attractor for each lag of `other` behind `one`."""
        (p, left), (q, right), n = one, other, self._space.n
        lags, length = math.gcd(p, q), math.lcm(p, q)
        if self._phased:
            for lag in range(lags):
                sizes = [left[t % p] * right[(t + lag) % q] >> n for t in range(length)]
                yield Kind(length, tuple(sizes))
            return
        left, right = (tuple(sum(s[i::lags]) for i in range(lags)) for s in (left, right))
        for lag in range(lags):
            size = sum([left[t] * right[(t + lag) % lags] for t in range(lags)])
            yield Kind(length, (size >> n,))


class Search:
    """Solves networks, each only once.

    Attributes
    ----------
    progress : float
        The share of the search that will be done when the part now in hand is.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._preimages = Preimages(space)
        self._solved: dict[tuple[Net, bool], Part] = {}
        self.progress = 1.0

    def solve(self, net: Net, phased: bool = False, span: tuple[float, float] = (0, 1)) -> Part:
        """The attractors of `net`, which takes up the `span` of the whole search."""
        net = prune(self._space, net)
        if (net, phased) not in self._solved:
            self.progress = span[1]
            self._solved[net, phased] = self._divide(net, phased, span)
        return self._solved[net, phased]

    def _divide(self, net: Net, phased: bool, span: tuple[float, float]) -> Part:
        space = self._space
        parts = independent_parts(space, net)
        if len(parts) > 1:
            halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
            sides = [tuple(sorted(pair for part in half for pair in part)) for half in halves]
            first, second = (self.solve(side, phased, span) for side in sides)
            if not phased and math.gcd(_common_length(first), _common_length(second)) > 1:
                first, second = (self.solve(side, True, span) for side in sides)
            return Product(space, first, second, phased)
        node = busiest_input(space, net)
        if node is None:
            return Leaf(space, self._preimages, net, phased)
        middle = sum(span) / 2
        off = self.solve(space.pin(net, 1 << node, 0), phased, (span[0], middle))
        on = self.solve(space.pin(net, 1 << node, 1 << node), phased, (middle, span[1]))
        return Split(space, node, off, on)


def _halved(kind: Kind) -> Kind:
    return Kind(kind.length, tuple([size >> 1 for size in kind.sizes]))


def _common_length(part: Part) -> int:
    return math.lcm(*{kind.length for kind in part.kinds})

"""Solved networks: leaves, splits on an input, and products of independent parts.

Cycles of lengths p and q in independent parts make gcd(p, q) attractors, one for each lag between
them. Their basin sizes need each part's basin split by phase.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

from markovbn.attractors.symbolic.diagrams import Diagram, Net, Space
from markovbn.attractors.symbolic.preimages import Preimages, union

# An attractor, as the function from a phase to its state.
Cycle = Callable[[int], int]


class Kind(NamedTuple):
    """An attractor's length, and its basin size: one number, or one for each phase."""

    length: int
    sizes: tuple[int, ...]


class Part(ABC):
    """A solved network. `kinds` counts its attractors."""

    kinds: Counter[Kind]

    @abstractmethod
    def members(self, kind: Kind) -> Iterator[Cycle]:
        """The attractors of one of `kinds`, in no set order."""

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
        self._cycles: dict[Kind, list[tuple[int, ...]]] = {}
        for (cycle, _), counted in zip(basins, sizes, strict=True):
            self._cycles.setdefault(Kind(len(cycle), counted or rest), []).append(cycle)
        self.kinds = Counter({kind: len(cycles) for kind, cycles in self._cycles.items()})

    def members(self, kind: Kind) -> Iterator[Cycle]:
        return (partial(_at, cycle) for cycle in self._cycles[kind])

    @cached_property
    def cyclic(self) -> Diagram:
        states = [state for same in self._cycles.values() for cycle in same for state in cycle]
        return union([self._space.cube(self._nodes, state) for state in states])


class Split(Part):
    """A network with an input: half of its states have it off, and half on."""

    def __init__(self, space: Space, node: int, off: Part, on: Part) -> None:
        self._space, self._node, self._sides = space, node, (off, on)
        self.kinds = Counter()
        for side in self._sides:
            for kind, count in side.kinds.items():
                self.kinds[Kind(kind.length, tuple([size >> 1 for size in kind.sizes]))] += count

    def members(self, kind: Kind) -> Iterator[Cycle]:
        doubled = Kind(kind.length, tuple([2 * size for size in kind.sizes]))
        for value, side in enumerate(self._sides):
            if doubled in side.kinds:
                setting = partial(_at, (value << self._node,))
                for cycle in side.members(doubled):
                    yield partial(_beside, cycle, setting, 0)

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

    def members(self, kind: Kind) -> Iterator[Cycle]:
        for one, other, lag in self._sources[kind]:
            for left in self._first.members(one):
                for right in self._second.members(other):
                    yield partial(_beside, left, right, lag)

    @cached_property
    def _sources(self) -> dict[Kind, list[tuple[Kind, Kind, int]]]:
        sources: dict[Kind, list[tuple[Kind, Kind, int]]] = {}
        for one, other in itertools.product(self._first.kinds, self._second.kinds):
            self._space.beat()
            for lag, kind in enumerate(self._joined(one, other)):
                sources.setdefault(kind, []).append((one, other, lag))
        return sources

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


def _at(cycle: tuple[int, ...], phase: int) -> int:
    return cycle[phase % len(cycle)]


def _beside(left: Cycle, right: Cycle, lag: int, phase: int) -> int:
    return left(phase) | right(phase + lag)

"""Taking a network apart: spreading constants, factoring, and splitting on inputs.

Only what decides among attractors is kept, so settings of the inputs that differ elsewhere share
one solution, and far more attractors can be counted than listed. Basins are split by phase, which
costs more, only where a product needs it. At worst, time and memory are exponential in the inputs.

Solved networks, which count their attractors by kind and list them only on demand.

Cycles of lengths p and q in independent parts make gcd(p, q) attractors, one for each lag between
them. Their masses need each part's basin split by phase. Time and memory grow with the number of
kinds, and not with that of the attractors.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

from markovbn.attractors.symbolic.preimages import Basin, Preimages
from markovbn.attractors.symbolic.recurrence import Cycle
from markovbn.attractors.symbolic.space import BDD, Measure, Space, members
from markovbn.attractors.symbolic.structure import (
    Stages,
    busiest,
    components,
    cone,
    inputs_of,
    nodes_of,
    overlapping,
    reads_of,
    spread,
    within,
)

# Stages, and the inputs that they read.
Task = tuple[Stages, int]
# The share of the whole search at which a piece of it begins and ends.
Span = tuple[float, float]


class Search:
    """Solves a network from one start, and each of its pieces only once."""

    def __init__(self, space: Space, preimages: Preimages, measure: Measure) -> None:
        self._space, self._preimages, self._measure = space, preimages, measure
        self._period = preimages.recurrence.period
        self._solved: dict[tuple[tuple[Task, ...], bool], Part] = {}

    def solve(
        self,
        stages: Stages,
        inputs: int = 0,
        pins: tuple[int, int] = (0, 0),
        phased: bool = False,
        span: Span = (0, 1),
    ) -> Part:
        """The attractors under all settings of `inputs`, once the nodes of `pins` have values."""
        space, measure = self._space, self._measure
        stages = spread(space, stages, *pins)[0]
        if found := inputs_of(stages[0]) & ~measure.tied:
            stages = tuple([within(stage, ~found) for stage in stages])
            sure, state = found & measure.certain, found & measure.state
            part = self.solve(stages, inputs | found & ~sure, (sure, state), phased, span)
            return Given(part, sure, state, 1, 0) if sure else part
        # A piece that always ends in the same fixed point decides nothing.
        deciding = self._preimages.recurrence.deciding
        pieces = [deciding(part) for part in components(stages[-1]) if self._period(part) != 1]
        cones = [cone(stages, part) for piece in pieces for part in components(piece)]
        tasks = []
        for group in sorted(overlapping([*[needed for _, needed in cones], *measure.ties])):
            if parts := [own for own, needed in cones if needed & group]:
                last = within(stages[-1], sum([nodes_of(own[-1]) for own in parts]))
                tasks.append((cone(stages, last)[0] if parts[1:] else parts[0], group & inputs))
        idle = inputs & ~sum([read for _, read in tasks])
        return with_inputs(measure, self._product(tuple(tasks), phased, span), idle)

    def _product(self, tasks: tuple[Task, ...], phased: bool, span: Span) -> Part:
        if (tasks, phased) not in self._solved:
            self._space.progress = span[1]
            self._space.beat()
            if not tasks:
                part: Part = Single(0, (0,), [self._measure.total])
            elif len(tasks) == 1:
                part = self._divide(*tasks[0], phased, span)
            else:
                halves = tasks[: len(tasks) // 2], tasks[len(tasks) // 2 :]
                first, second = [self._product(half, phased, span) for half in halves]
                if not phased and math.gcd(_common_length(first), _common_length(second)) > 1:
                    first, second = [self._product(half, True, span) for half in halves]
                part = Independent(first, second, phased, self._measure.bits, self._space.beat)
            self._solved[tasks, phased] = part
        return self._solved[tasks, phased]

    def _divide(self, stages: Stages, inputs: int, phased: bool, span: Span) -> Part:
        """Count the basins, or else split on an input."""
        last = stages[-1]
        if stages[1:] and not phased and len(components(last)) == 1 and self._period(last):
            # With a single attractor, the first steps do not matter.
            return self.solve((last,), inputs, span=span)
        found = self._input_to_split(stages, inputs)
        basins = self._preimages.basins(stages, inputs, phased) if found is None else found
        if not isinstance(basins, int):
            nodes, order = nodes_of(last), self._space.downwards(inputs)
            return Alternatives([self._weigh(nodes, each, order, phased, {}) for each in basins])
        node = basins
        bit, middle = 1 << node, sum(span) / 2
        off = self.solve(stages, inputs ^ bit, (bit, 0), phased, (span[0], middle))
        on = self.solve(stages, inputs ^ bit, (bit, bit), phased, (middle, span[1]))
        return split(self._measure, node, off, on)

    def _input_to_split(self, stages: Stages, inputs: int) -> int | None:
        """An input that the last stage reads, or one that alone joins two of its pieces."""
        if read := reads_of(stages[-1]) & inputs:
            return busiest(stages[-1], read)
        cones = [cone(stages, part)[1] for part in components(stages[-1])]
        seen = shared = 0
        for group in overlapping([*[needed & ~inputs for needed in cones], *self._measure.ties]):
            read = functools.reduce(operator.or_, [each for each in cones if each & group], 0)
            seen, shared = seen | read, shared | seen & read
        return busiest(stages[0], shared) if shared else None

    def _weigh(
        self,
        nodes: int,
        basin: Basin,
        inputs: Sequence[int],
        phased: bool,
        known: dict[tuple[int, tuple[BDD, ...]], Part],
    ) -> Part:
        """One basin under each setting of `inputs`."""
        space, (cycle, sets), key = self._space, basin, (len(inputs), basin.sets)
        if key in known:
            return known[key]
        idle = 0
        for done, node in enumerate(inputs, 1):
            bit = 1 << node
            off = tuple([space.restrict(each, bit, 0) for each in sets])
            if off != sets:
                on = tuple([space.tidy(space.restrict(each, bit, bit)) for each in sets])
                sides = [
                    self._weigh(nodes, Basin(cycle, side), inputs[done:], phased, known)
                    for side in (off, on)
                ]
                part = split(self._measure, node, *sides)
                break
            idle |= bit
        else:
            masses = [self._measure.mass(each) for each in sets]
            part = Single(nodes, cycle, masses if phased else [sum(masses)])
        known[key] = with_inputs(self._measure, part, idle)
        return known[key]


def _common_length(part: Part) -> int:
    return math.lcm(*{kind[0] for kind in part.kinds})


# An attractor's length, then its basin's mass: one number, or one for each phase.
Kind = tuple[int, ...]
# An attractor, as the nodes that decide it and their values at some phase.
Member = tuple[int, int]


class Part(ABC):
    """A solved network. `kinds` counts its attractors; those without mass may be left out."""

    kinds: dict[Kind, int]

    @abstractmethod
    def members(self, kind: Kind, phase: int, most: int) -> list[Member]:
        """Up to `most` attractors of one of `kinds`, in no set order."""


class Single(Part):
    """One attractor, whose cycle gives the values of `nodes`."""

    def __init__(self, nodes: int, cycle: Cycle, masses: Sequence[int]) -> None:
        self._nodes, self._cycle = nodes, cycle
        self.kinds = {(len(cycle), *masses): 1} if any(masses) else {}

    def members(self, kind: Kind, phase: int, most: int) -> list[Member]:
        return [(self._nodes, self._cycle[phase % len(self._cycle)])]


class Alternatives(Part):
    """The attractors of several parts, side by side."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self.kinds = kinds = dict(parts[0].kinds)
        for part in parts[1:]:
            for kind, count in part.kinds.items():
                kinds[kind] = kinds.get(kind, 0) + count

    def members(self, kind: Kind, phase: int, most: int) -> list[Member]:
        found: list[Member] = []
        for part in self._holders[kind]:
            if len(found) < most:
                found += part.members(kind, phase, most - len(found))
        return found

    @cached_property
    def _holders(self) -> dict[Kind, list[Part]]:
        holders: dict[Kind, list[Part]] = {}
        for part in self._parts:
            for kind in part.kinds:
                holders.setdefault(kind, []).append(part)
        return holders


class Given(Part):
    """A part once the inputs `nodes` have values: those in `state`, or any for the `free` ones.

    Each setting has the probability `weight` / 2^bits.
    """

    def __init__(
        self, part: Part, nodes: int, state: int, weight: int, bits: int, free: int = 0
    ) -> None:
        self._part, self._nodes, self._state, self._free = part, nodes, state, free
        self._weight, self._bits, settings = weight, bits, 1 << free.bit_count()
        self.kinds = {
            (
                (kind[0], kind[1] * weight >> bits)
                if len(kind) == 2
                else (kind[0], *[mass * weight >> bits for mass in kind[1:]])
            ): count * settings
            for kind, count in part.kinds.items()
        }

    def members(self, kind: Kind, phase: int, most: int) -> list[Member]:
        inner = (kind[0], *[(mass << self._bits) // self._weight for mass in kind[1:]])
        found, settings = self._part.members(inner, phase, most), [self._state]
        for node in members(self._free):
            if len(settings) * len(found) < most:
                settings += [setting | 1 << node for setting in settings]
        return _combined(found, [(self._nodes, setting) for setting in settings], most)


class Independent(Part):
    """Two independent networks, both `phased` unless their cycle lengths are coprime."""

    def __init__(
        self, first: Part, second: Part, phased: bool, bits: int, beat: Callable[[], object]
    ) -> None:
        self._first, self._second, self._phased = first, second, phased
        self._bits, self._beat = bits, beat
        kinds: dict[Kind, int] = {}
        self.kinds = kinds
        for one, count in first.kinds.items():
            beat()
            for other, times in second.kinds.items():
                for kind in self._joined(one, other):
                    kinds[kind] = kinds.get(kind, 0) + count * times

    def members(self, kind: Kind, phase: int, most: int) -> list[Member]:
        found: list[Member] = []
        for one, other, lag in self._sources[kind]:
            if (room := most - len(found)) > 0:
                left = self._first.members(one, phase, room)
                found += _combined(left, self._second.members(other, phase + lag, room), room)
        return found

    @cached_property
    def _sources(self) -> dict[Kind, list[tuple[Kind, Kind, int]]]:
        sources: dict[Kind, list[tuple[Kind, Kind, int]]] = {}
        for one, other in itertools.product(self._first.kinds, self._second.kinds):
            self._beat()
            for lag, kind in enumerate(self._joined(one, other)):
                sources.setdefault(kind, []).append((one, other, lag))
        return sources

    def _joined(self, one: Kind, other: Kind) -> list[Kind]:
        """The attractor for each lag of `other` behind `one`."""
        (p, *left), (q, *right), bits = one, other, self._bits
        lags, length = math.gcd(p, q), math.lcm(p, q)
        if self._phased:
            return [
                (length, *[left[t % p] * right[(t + lag) % q] >> bits for t in range(length)])
                for lag in range(lags)
            ]
        if lags == 1:
            return [(length, sum(left) * sum(right) >> bits)]
        left, right = ([sum(masses[i::lags]) for i in range(lags)] for masses in (left, right))
        return [
            (length, sum([left[t] * right[(t + lag) % lags] for t in range(lags)]) >> bits)
            for lag in range(lags)
        ]


def split(measure: Measure, node: int, off: Part, on: Part) -> Part:
    """The network that is `off` or `on`, as the input `node` is."""
    (low, high), bits = measure.odds(node)
    bit = 1 << node
    return Alternatives([Given(off, bit, 0, low, bits), Given(on, bit, bit, high, bits)])


def with_inputs(measure: Measure, part: Part, inputs: int) -> Part:
    """`part` beside inputs that it does not depend on."""
    for node in members(inputs & measure.uneven):
        part = split(measure, node, part, part)
    free = inputs & ~measure.uneven
    return Given(part, free, 0, 1, free.bit_count(), free) if free else part


def _combined(first: list[Member], second: list[Member], most: int) -> list[Member]:
    pairs = itertools.islice(itertools.product(first, second), most)
    return [(nodes | others, state | values) for (nodes, state), (others, values) in pairs]

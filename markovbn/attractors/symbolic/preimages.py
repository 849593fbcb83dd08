"""Basins as sets of states, by taking preimages of the attractors.

They are grown in the last stage until they stop changing, which takes as many preimages as the
longest transient has steps, and are then taken one step back through each earlier stage. The
costliest basin need not be grown: it is what the others leave.

Exact transient times: the mass of the states within t steps of an attractor, for every t.

Every node counts here, also one that feeds no loop. Inputs stay variables of the diagrams until
these grow large, and are then split on, one at a time. Each setting that is split off takes as
many preimages as its longest transient has steps.
"""

from __future__ import annotations

import functools
import heapq
import math
from itertools import zip_longest
from typing import NamedTuple

from markovbn._runtime.strategies import threshold
from markovbn.attractors.symbolic.recurrence import Cycle, Recurrence, extend, image
from markovbn.attractors.symbolic.space import BDD, Measure, Net, Space, union
from markovbn.attractors.symbolic.structure import (
    Stages,
    busiest,
    components,
    cone,
    inputs_of,
    nodes_of,
    reads_of,
    within,
)

_REMEMBERED = 1 << 12
# A set with more diagram nodes is taken back only through stages that read no input.
_LARGE = 300


class Basin(NamedTuple):
    """A cycle and the states that reach it.

    `sets` is the basin alone, or one set for each phase: the states that end up in step with a
    run from ``cycle[phase]``.
    """

    cycle: Cycle
    sets: tuple[BDD, ...]


class Preimages:
    """Finds basins, and remembers the stages that different settings of the inputs lead to."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self.recurrence = Recurrence(space)
        self._grown: dict[tuple[Net, bool], list[Basin]] = {}
        self._pulled: dict[tuple[Stages, bool], list[Basin]] = {}

    def basins(self, stages: Stages, inputs: int, phased: bool) -> list[Basin] | int:
        """The basins of stages of which the last reads no input, by phase if `phased`.

        If `inputs` that the earlier stages read make the sets large, it is one to split on.
        """
        parts = components(stages[-1])
        lengths = [math.lcm(*map(len, self.recurrence.cycles(part))) for part in parts]
        phased = phased or math.lcm(*lengths) < math.prod(lengths)
        pieces = [[Basin((0,), (self._space.true,))]]
        for part in parts:
            if isinstance(found := self._pull(cone(stages, part)[0], inputs, phased), int):
                return found
            pieces.append(found)
        return functools.reduce(self._join, pieces)

    def _pull(self, stages: Stages, inputs: int, phased: bool) -> list[Basin] | int:
        if len(stages) == 1:
            if (stages[0], phased) not in self._grown:
                self._grown[stages[0], phased] = self._grow(stages[0], phased)
            return self._grown[stages[0], phased]
        basins = self._pulled.pop((stages, phased), None)
        if basins is None:
            later = self._pull(stages[1:], inputs, phased)
            if isinstance(later, int):
                return later
            reading = [stage for stage in stages if reads_of(stage) & inputs]
            large = threshold(_LARGE, "small blocks", 1)
            if reading and max([each.node_count() for _, sets in later for each in sets]) > large:
                return busiest(reading[-1], reads_of(reading[-1]) & inputs)
            back = self._space.preimage(stages[0])
            basins = [
                Basin(cycle, tuple([back(each) for each in sets[1:] + sets[:1]]))
                for cycle, sets in later
            ]
        self._pulled[stages, phased] = basins
        if len(self._pulled) > _REMEMBERED:
            del self._pulled[next(iter(self._pulled))]
        return basins

    def _grow(self, net: Net, phased: bool) -> list[Basin]:
        """Always extend the basin that has cost the least, until only one is unfinished."""
        space, nodes, cycles = self._space, nodes_of(net), self.recurrence.cycles(net)
        basins = self.recurrence.basins(net)
        if basins and not (phased and max(map(len, cycles)) > 1):
            return [Basin(cycle, (basin,)) for cycle, basin in zip(cycles, basins, strict=True)]
        back = space.preimage(net)
        sets: list[list[BDD]] = []
        queue = []
        for number, cycle in enumerate(cycles):
            cubes = [space.cube(nodes, state) for state in cycle]
            sets.append(cubes[:1] + [space.false] * (len(cycle) - 1) if phased else [union(cubes)])
            queue.append((0, number, extend(sets[-1], back)))
        while len(queue) > 1 or (queue and len(sets[queue[0][1]]) > 1):
            _, number, steps = heapq.heappop(queue)
            if work := next(steps, 0):
                heapq.heappush(queue, (work, number, steps))
        for _, last, _ in queue:
            sets[last] = [space.false]
            sets[last] = [~union([each for phases in sets for each in phases])]
        return [Basin(cycle, tuple(phases)) for cycle, phases in zip(cycles, sets, strict=True)]

    def _join(self, first: list[Basin], second: list[Basin]) -> list[Basin]:
        """The basins of two unconnected networks together: one for each pair and each lag."""
        basins = []
        for one, left in first:
            for other, right in second:
                p, q, steps = len(left), len(right), range(math.lcm(len(one), len(other)))
                for lag in range(math.gcd(p, q)):
                    cycle = [one[t % len(one)] | other[(t + lag) % len(other)] for t in steps]
                    sets = [left[t % p] & right[(t + lag) % q] for t in range(math.lcm(p, q))]
                    basins.append(Basin(tuple(cycle), tuple(map(self._space.tidy, sets))))
        return basins


# Diagram nodes in a set, beyond which it is split on an input.
_SPLIT_ABOVE = 1000


def outside_masses(space: Space, recurrence: Recurrence, measure: Measure) -> list[int]:
    """For each t, the mass that is not on an attractor after t steps, until it is 0."""
    total, outside = measure.total, [0]
    net = space.pin(space.net, inputs_of(space.net) & measure.certain, measure.state)
    for part in components(net, measure.ties):
        moving = within(part, ~inputs_of(part))
        cyclic, forward = recurrence.spread_states(moving), image(space, moving, nodes_of(moving))
        while (later := forward(cyclic)) != cyclic:
            cyclic = later
        outside = [
            total - ((total - one) * (total - other) >> measure.bits)
            for one, other in zip_longest(
                outside, _outside(space, measure, part, cyclic, 0, 1), fillvalue=0
            )
        ]
    return outside


def _outside(
    space: Space, measure: Measure, net: Net, inside: BDD, done: float, share: float
) -> list[int]:
    """`outside_masses` for a `share` of the settings, from the states `inside` the attractors."""
    back, inputs = space.preimage(net), inputs_of(net) & ~measure.tied & ~measure.certain
    space.progress = done + share
    masses: list[int] = []
    while mass := measure.mass(~inside):
        if inputs and inside.node_count() > threshold(_SPLIT_ABOVE, "small blocks", 0):
            node, sides = busiest(net, inputs), []
            for value in (0, 1):
                pins = 1 << node, value << node
                given = space.pin(net, *pins), space.restrict(inside, *pins)
                sides.append(_outside(space, measure, *given, done + value * share / 2, share / 2))
            return masses + [measure.mix(node, *pair) for pair in zip_longest(*sides, fillvalue=0)]
        masses.append(mass)
        inside = back(inside)
    return [*masses, 0]

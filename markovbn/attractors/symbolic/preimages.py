"""The basins of one connected network without inputs, as sets of states.

A constant node has its value only from the first step on, and steers that step with whatever it
started as. So the basins are found in the network that remains once the constants are filled in,
and are then taken one step back through the network that still has them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from markovbn.attractors.symbolic.diagrams import Diagram, Net, Space, nodes_of
from markovbn.attractors.symbolic.structure import constants, prune

_REMEMBERED = 1 << 12


class Basin(NamedTuple):
    """A cycle and the states that reach it.

    `sets` is the basin alone, or one set for each phase: the states that end up in step with a
    run from ``cycle[phase]``. It is empty for one basin that stands for all remaining states.
    """

    cycle: tuple[int, ...]
    sets: tuple[Diagram, ...]


class Solved(NamedTuple):
    """Every basin. The cycles give the values of `nodes`; the other nodes follow from those."""

    nodes: int
    basins: list[Basin]


class Preimages:
    """Finds basins, and remembers the networks that different settings of the inputs lead to."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._remembered = functools.lru_cache(_REMEMBERED)(self.solve)

    def solve(self, net: Net, phased: bool) -> Solved:
        """The basins of a pruned network, split by phase if `phased`."""
        space = self._space
        frozen, on = constants(space, net)
        if not frozen:
            return Solved(nodes_of(net), self._cover(net, phased))
        nodes, later = self._remembered(prune(space, space.pin(net, frozen, on)), phased)
        back = space.preimage(net)
        basins = [
            Basin(tuple([state | on for state in cycle]), tuple(map(back, sets[1:] + sets[:1])))
            for cycle, sets in later
        ]
        return Solved(nodes | frozen, basins)

    def _cover(self, net: Net, phased: bool) -> list[Basin]:
        """Walk from a state that no basin holds yet, and grow its basin, until none is left."""
        space, nodes = self._space, nodes_of(net)
        step, back = space.stepper(net), space.preimage(net)
        basins = []
        left = space.true
        while left.satisfiable():
            cycle = _cycle_from(space.pick(left), step)
            cubes = [space.cube(nodes, state) for state in cycle]
            sets = _grow(cubes[0], len(cycle), back) if phased else _grow(union(cubes), 1, back)
            basins.append(Basin(cycle, sets))
            left &= ~union(list(sets))
        if not phased:
            costliest = max(range(len(basins)), key=lambda i: basins[i].sets[0].node_count())
            basins[costliest] = Basin(basins[costliest].cycle, ())
        return basins


def union(sets: list[Diagram]) -> Diagram:
    """The union of one or more sets, taken in pairs so that the operands stay alike in size."""
    while len(sets) > 1:
        odd = sets[-1:] if len(sets) % 2 else []
        sets = [first | second for first, second in zip(sets[::2], sets[1::2], strict=False)] + odd
    return sets[0]


def _cycle_from(state: int, step: Callable[[int], int]) -> tuple[int, ...]:
    times: dict[int, int] = {}
    while state not in times:
        times[state] = len(times)
        state = step(state)
    return tuple(times)[times[state] :]


def _grow(target: Diagram, period: int, back: Callable[[Diagram], Diagram]) -> tuple[Diagram, ...]:
    """Take preimages of a set that returns to itself after `period` steps, until they repeat."""
    sets: dict[int, Diagram] = {}
    phase = 0
    while phase not in sets or sets[phase] != target:
        sets[phase] = target
        target, phase = back(target), (phase - 1) % period
    return tuple(sets[phase] for phase in range(period))

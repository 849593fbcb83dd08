"""Each node's long-run probability of being on, without listing the attractors.

A node depends only on what feeds it, and a mean needs no independence. So the network is taken
apart by its outputs as well as by its inputs, and each output costs about as much as the weights.
"""

from __future__ import annotations

import math

from markovbn._runtime.strategies import threshold
from markovbn.attractors.symbolic.preimages import Preimages
from markovbn.attractors.symbolic.space import BDD, Measure, Net, Space, members, successor
from markovbn.attractors.symbolic.structure import (
    Stages,
    busiest,
    components,
    cone,
    inputs_of,
    nodes_of,
    prune,
    reads_of,
    spread,
    upstream,
    within,
)

# Of more attractors than this, none is looked at.
_FEW = 1 << 10

Means = dict[int, float]


class Activities:
    """The activities under one start."""

    def __init__(self, space: Space, measure: Measure) -> None:
        self._space, self._measure, self._preimages = space, measure, Preimages(space)
        self._inputs = inputs_of(space.net) & ~measure.tied
        self._means: dict[tuple[Net, Stages], Means] = {}
        self._weights: dict[Stages, list[tuple[int, int, float]] | int] = {}

    def all(self) -> list[float]:
        """The activity of every node."""
        space, measure = self._space, self._measure
        net = within(space.net, ~self._inputs)
        means = self._given(net, (net,), self._inputs & measure.certain, measure.state)
        means |= {node: self._share(space.now[node]) for node in members(self._inputs)}
        return [means[node] for node in range(space.n)]

    def _given(self, net: Net, stages: Stages, nodes: int, state: int) -> Means:
        """The activities of `net`, whose loops have these `stages`, once `nodes` have values."""
        space, period = self._space, self._preimages.recurrence.period
        stages = spread(space, stages, nodes, state & nodes)[0]
        (*_, net), known, values = spread(space, (net,), nodes, state & nodes, kept=-1)
        means = {node: float(values >> node & 1) for node in members(known & ~nodes)}
        left = nodes_of(net)
        for part in _outputs(net):
            if nodes_of(part) & left:
                left &= ~nodes_of(part)
                core = prune(part)
                decided = all(period(piece) == 1 for piece in components(core))
                key = part, (core,) if decided else cone(stages, core)[0]
                if key not in self._means:
                    self._means[key] = self._solve(*key)
                means |= self._means[key]
        return means

    def _solve(self, net: Net, stages: Stages) -> Means:
        self._space.beat()
        if read := reads_of(net) & self._inputs:
            return self._split(net, stages, busiest(net, read))
        cycles = self._preimages.recurrence.cycles
        few = threshold(_FEW, "small blocks", 2)
        if math.prod([sum(map(len, cycles(part))) for part in components(stages[-1])]) > few:
            return {update.node: self._in_the_limit(net, stages, update.node) for update in net}
        if stages not in self._weights:
            self._weights[stages] = self._weigh(stages)
        if isinstance(attractors := self._weights[stages], int):
            return self._split(net, stages, attractors)
        means = dict.fromkeys(members(nodes_of(net)), 0.0)
        for state, length, weight in attractors:
            for _ in range(len(net) - len(stages[-1])):
                state = successor(net, state)
            for _ in range(length):
                for node in members(state := successor(net, state)):
                    means[node] += weight / length
        return means

    def _weigh(self, stages: Stages) -> list[tuple[int, int, float]] | int:
        """A state of each attractor, its length and its weight; or an input to split on."""
        basins = self._preimages.basins(stages, self._inputs, False)
        if isinstance(basins, int):
            return basins
        return [(cycle[0], len(cycle), sum(map(self._share, sets))) for cycle, sets in basins]

    def _split(self, net: Net, stages: Stages, node: int) -> Means:
        (low, high), bits = self._measure.odds(node)
        off = self._given(net, stages, 1 << node, 0)
        on = self._given(net, stages, 1 << node, 1 << node)
        p, q = low / (1 << bits), high / (1 << bits)
        return {each: p * off[each] + q * on[each] for each in off}

    def _in_the_limit(self, net: Net, stages: Stages, node: int) -> float:
        """Follow the node's value, as a function of the first state, until it repeats."""
        space = self._space
        times: dict[BDD, int] = {}
        value, back = space.now[node], space.preimage(net)
        while value not in times:
            times[value], value = len(times), back(value)
        values = list(times)[times[value] :]
        for stage in stages[-2::-1]:
            values = list(map(space.preimage(stage), values))
        return math.fsum(map(self._share, values)) / len(values)

    def _share(self, states: BDD) -> float:
        return self._measure.mass(states) / self._measure.total


def _outputs(net: Net) -> list[Net]:
    """Networks that cover `net`, each a node with all that feeds it; the largest first."""
    rules, read = [], 0
    for update in net:
        read |= update.reads & ~update.bit
    left = nodes_of(net)
    for update in sorted(net, key=lambda update: bool(update.bit & read)):
        if update.bit & left:
            rules.append(upstream(net, update.bit))
            left &= ~nodes_of(rules[-1])
    return sorted(rules, key=len, reverse=True)

"""Exact transient times: the mass of the states within t steps of an attractor, for every t.

Every node counts here, also one that feeds no loop. Inputs stay variables of the diagrams until
these grow large, and are then split on, one at a time. Each setting that is split off takes as
many preimages as its longest transient has steps.
"""

from __future__ import annotations

from itertools import zip_longest

from markovbn._runtime.strategies import threshold
from markovbn.attractors.symbolic.diagrams.images import image
from markovbn.attractors.symbolic.diagrams.measure import Measure
from markovbn.attractors.symbolic.diagrams.recurrence import Recurrence
from markovbn.attractors.symbolic.diagrams.space import BDD, Net, Space
from markovbn.attractors.symbolic.diagrams.structure import (
    busiest,
    components,
    inputs_of,
    nodes_of,
    within,
)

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

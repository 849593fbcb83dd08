"""Exact transient times: the states within t steps of an attractor, counted for every t.

Every node counts here, also one that feeds no loop. Inputs stay variables of the diagrams until
these grow large, and are then split on, one at a time.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import zip_longest

from oxidd.util import BooleanOperator

from markovbn.attractors.symbolic.diagrams import Diagram, Net, Space
from markovbn.attractors.symbolic.search import Search
from markovbn.attractors.symbolic.structure import busiest_input, independent_parts

# Diagram nodes in a set, beyond which it is split on an input.
_SPLIT_ABOVE = 1000


def outside_counts(space: Space, search: Search) -> list[int]:
    """For each t, the number of states that are not on an attractor after t steps, until 0."""
    total, outside = space.total, [0]
    for part in independent_parts(space, space.net):
        cyclic = search.solve(part).cyclic
        forward = _image(space, part)
        while (later := forward(cyclic)) != cyclic:
            cyclic = later
        outside = [
            total - ((total - one) * (total - other) >> space.n)
            for one, other in zip_longest(outside, _outside(space, part, cyclic), fillvalue=0)
        ]
    return outside


def _outside(space: Space, net: Net, inside: Diagram) -> list[int]:
    back, node = space.preimage(net), busiest_input(space, net)
    counts: list[int] = []
    while not inside.valid():
        if node is not None and inside.node_count() > _SPLIT_ABOVE:
            bit = 1 << node
            off, on = (
                _outside(space, space.pin(net, bit, state), space.restrict(inside, bit, state))
                for state in (0, bit)
            )
            return counts + [sum(pair) >> 1 for pair in zip_longest(off, on, fillvalue=0)]
        counts.append(space.total - space.count(inside))
        inside = back(inside)
    return [*counts, 0]


def _image(space: Space, net: Net) -> Callable[[Diagram], Diagram]:
    """The function from a set to its successors. A node is forgotten after its last reader."""
    rules = dict(net)
    moving = [node for node in space.order if node in rules and rules[node] != space.now[node]]
    waiting = sum(1 << node for node in moving)
    stages = []
    for node in moving:
        last = space.reads(rules[node]) & waiting
        waiting ^= last
        stages.append((space.later[node].equiv(rules[node]), space.cube(last, last)))
    unread, rename = space.cube(waiting, waiting), space.renamer()

    def forward(states: Diagram) -> Diagram:
        states = states.exists(unread)
        for relation, forgotten in reversed(stages):
            states = space.tidy(states.apply_exists(BooleanOperator.AND, relation, forgotten))
        return rename(states)

    return forward

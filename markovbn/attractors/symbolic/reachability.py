"""The proof that a trap space of an asynchronous network holds just one attractor."""

from __future__ import annotations

from markovbn.attractors.symbolic.diagrams import Net, Space, nodes_of
from markovbn.attractors.symbolic.structure import independent_parts, prune

# The proof is given up once a set has this many diagram nodes.
_MAX_SIZE = 100_000


def recurrent_state(space: Space, free: int, state: int) -> int | None:
    """A state that the whole trap space around `state` can reach; None if none is found.

    Such a state lies in every attractor of the space, so there is only one. The nodes that feed
    no loop can be updated last, in the order in which they read each other.
    """
    net = space.pin(space.net, space.total - 1 & ~free, state)
    core = prune(space, net)
    if not all(_reached_by_all(space, part, state) for part in independent_parts(space, core)):
        return None
    trailing = free & ~nodes_of(core)
    step = space.stepper(net)
    while (later := state & ~trailing | step(state) & trailing) != state:
        state = later
    return state


def _reached_by_all(space: Space, net: Net, state: int) -> bool:
    level = {node: position for position, node in enumerate(space.order)}
    updates = [space.preimage((pair,)) for pair in sorted(net, key=lambda pair: -level[pair[0]])]
    reaching, before = space.cube(nodes_of(net), state), space.false
    while reaching != before:
        before = reaching
        for back in updates:
            reaching |= back(reaching)
            if reaching.node_count() > _MAX_SIZE:
                return False
    return reaching.valid()

"""What the wiring allows to be dropped, factored or split.

A constant node has its value only from the first step on, and steers that step with whatever it
started as. So filling in the constants gives a sequence of *stages*: one network for each of the
first steps, and a last one that holds from then on. Inputs are in none of them, and are read as
parameters. Time is polynomial in the number of nodes, and small beside the work on diagrams.
"""

from collections import Counter
from collections.abc import Iterable
from typing import TypeAlias

from markovbn.attractors.symbolic.space import Net, Space, members

Stages: TypeAlias = tuple[Net, ...]


def nodes_of(net: Net) -> int:
    """The set of a network's nodes."""
    return sum([update.bit for update in net])


def reads_of(net: Net) -> int:
    """The nodes that a network's rules read."""
    read = 0
    for update in net:
        read |= update.reads
    return read


def within(net: Net, nodes: int) -> Net:
    """The rules of `nodes`."""
    return tuple([update for update in net if update.bit & nodes])


def inputs_of(net: Net) -> int:
    """The nodes that keep their value."""
    return sum([update.bit for update in net if update.keeps])


def prune(net: Net, kept: int = 0) -> Net:
    """`net` without the nodes that feed neither a loop nor the `kept` ones."""
    while len(rest := within(net, reads_of(net) | kept)) < len(net):
        net = rest
    return net


def upstream(net: Net, nodes: int) -> Net:
    """The rules of `nodes`, and of all that feeds them."""
    while (more := nodes | reads_of(part := within(net, nodes))) != nodes:
        nodes = more
    return part


def downstreams(net: Net) -> list[int]:
    """For each node, the set of it and all that it feeds. Each comes once, the largest first."""
    fed = {
        each.bit: nodes_of(tuple(t for t in net if t.reads & each.bit)) | each.bit for each in net
    }
    for through in fed:
        for node, reached in fed.items():
            if reached & through:
                fed[node] |= fed[through]
    return sorted(set(fed.values()), key=lambda nodes: (-nodes.bit_count(), nodes))


def spread(
    space: Space, stages: Stages, nodes: int = 0, state: int = 0, kept: int = 0
) -> tuple[Stages, int, int]:
    """Give `nodes` their values in `state`, and fill each stage's constants into the later ones.

    Returns the stages, of which the last is pruned; the nodes then known; and their values.
    """
    done: list[Net] = []
    while True:
        is_last = len(done) >= len(stages) - 1
        net = space.pin(stages[len(done)] if len(done) < len(stages) else done[-1], nodes, state)
        done.append(net := prune(net, kept) if is_last else net)
        constants = [update for update in net if not update.reads]
        if is_last and not constants:
            return tuple(done), nodes, state
        for update in constants:
            nodes |= update.bit
            state |= update.bit * update.tree


def cone(stages: Stages, part: Net) -> tuple[Stages, int]:
    """What a `part` of the last stage needs of the earlier ones, and of the first state.

    A stage just before it that does the same as `part` is left out.
    """
    needed, kept, parameters = nodes_of(part) | reads_of(part), [part], 0
    for stage in stages[-2::-1]:
        net = within(stage, needed)
        parameters |= needed & ~nodes_of(net)
        needed = reads_of(net)
        if len(kept) > 1 or net != part:
            kept.append(net)
    return tuple(kept[::-1]), needed | parameters


def overlapping(sets: Iterable[int]) -> list[int]:
    """The unions of the sets that overlap, directly or through others."""
    groups: list[int] = []
    for joined in sets:
        apart = []
        for group in groups:
            if group & joined:
                joined |= group
            else:
                apart.append(group)
        groups = [*apart, joined]
    return groups


def components(net: Net, ties: Iterable[int] = ()) -> list[Net]:
    """The pieces of `net` that neither an arrow between its nodes joins, nor one of `ties`."""
    own = nodes_of(net)
    groups = overlapping([*[update.reads & own | update.bit for update in net], *ties])
    return [part for group in groups if (part := within(net, group))]


def busiest(net: Net, among: int) -> int:
    """The node `among` these that most rules read."""
    readers = Counter(
        [node for each in net if each.reads & among for node in members(each.reads & among)]
    )
    return max(members(among), key=readers.__getitem__)

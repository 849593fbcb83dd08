"""What the wiring of a network of diagrams allows to be dropped, factored or split."""

from markovbn.attractors.symbolic.diagrams import Net, Space


def prune(space: Space, net: Net) -> Net:
    """`net` without the nodes that feed no loop. They decide nothing about where a state ends."""
    rows = [(node, rule, space.reads(rule)) for node, rule in net]
    while True:
        read = 0
        for row in rows:
            read |= row[2]
        kept = [row for row in rows if read >> row[0] & 1]
        if len(kept) == len(rows):
            return tuple([row[:2] for row in rows])
        rows = kept


def independent_parts(space: Space, net: Net) -> list[Net]:
    """The pieces of `net` that no arrow joins."""
    groups: list[int] = []
    for node, rule in net:
        joined = space.reads(rule) | 1 << node
        apart = []
        for group in groups:
            if group & joined:
                joined |= group
            else:
                apart.append(group)
        groups = [*apart, joined]
    if len(groups) == 1:
        return [net]
    return [tuple([pair for pair in net if group >> pair[0] & 1]) for group in groups]


def busiest_input(space: Space, net: Net) -> int | None:
    """The node that keeps its value and that most rules read, if any keeps its value."""
    inputs = [node for node, rule in net if rule == space.now[node]]
    if len(inputs) < 2:
        return inputs[0] if inputs else None
    reads = [space.reads(rule) for _, rule in net]
    return max(inputs, key=lambda node: sum([read >> node & 1 for read in reads]))


def constants(space: Space, net: Net) -> tuple[int, int]:
    """The nodes whose rule is a constant, and those among them that it turns on."""
    nodes = on = 0
    for node, rule in net:
        if not space.reads(rule):
            nodes |= 1 << node
            on |= rule.valid() << node
    return nodes, on

"""Random starts of every kind that is given by name, with their probabilities state by state."""

import numpy as np

from tests.reference import bits_of, index_of


def random_start(nodes, rng):
    """A start with certain, uneven, joint and uniform nodes, and its mass on each state."""
    n = len(nodes)
    bits, left = bits_of(np.arange(2**n), n), rng.permutation(n).tolist()
    start, mass = {}, np.ones(2**n)
    while left:
        kind = rng.integers(6)
        group = [left.pop() for _ in range(min(len(left), 2 + rng.integers(2)) if kind == 0 else 1)]
        if len(group) > 1:
            odds = rng.random(2 ** len(group)) * (rng.random(2 ** len(group)) < 0.6)
            odds[rng.integers(len(odds))] = 1
            odds /= odds.sum()
            joint = {f"{state:0{len(group)}b}": p for state, p in enumerate(odds)}
            start[tuple(nodes[i] for i in group)] = joint
        else:
            on = [0, 1, rng.random(), 1e-30, 0.5, 0.5][kind]
            odds = np.array([1 - on, on])
            start |= {} if on == 0.5 else {nodes[group[0]]: on}
        mass *= odds[index_of(bits[:, group])]
    return start, mass


def mass_of(nodes, start):
    """The probability of each state under a start that is None, a mapping or a vector."""
    if not (start is None or isinstance(start, dict)):
        return start
    bits = bits_of(range(2 ** len(nodes)), len(nodes))
    mass = np.full(len(bits), 1 / len(bits))
    for key, given in (start or {}).items():
        names, odds = ([key], {"0": 1 - given, "1": given}) if key in nodes else (key, given)
        values = ("".join(map(str, row)) for row in bits[:, [*map(nodes.index, names)]])
        mass *= [2 ** len(names) * odds.get(value, 0) for value in values]
    return mass

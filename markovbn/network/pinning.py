"""Pinning nodes: the bookkeeping that every kind of network shares."""

from collections.abc import Mapping, Sequence
from typing import Any

from markovbn._runtime.checks import unknown_node
from markovbn.errors import InputError
from markovbn.network.rule import Rule


def node_values(nodes: Sequence[str], values: Mapping[str, Any]) -> dict[int, int]:
    """Check a mapping of names to 0 or 1, and key it by the nodes' positions."""
    if not hasattr(values, "items"):
        raise InputError(f"expected a mapping of node names to 0 or 1, not {values!r}")
    positions = {name: position for position, name in enumerate(nodes)}
    checked = {}
    for name, value in values.items():
        if name not in positions:
            raise unknown_node(name, nodes)
        if getattr(value, "ndim", 0) or value not in (0, 1):
            raise InputError(f"the value of {name} must be 0 or 1, not {value!r}")
        checked[positions[name]] = int(value)
    return checked


class Pinning:
    """What remains of a list of nodes, and of their rules, when some are pinned.

    Attributes
    ----------
    kept : dict
        The new position of each free node, by its old one.
    nodes : tuple of str
        The free nodes.
    fixed : tuple of (str, int)
        The pinned nodes, those pinned `earlier` first.
    """

    def __init__(
        self, nodes: Sequence[str], values: Mapping[str, Any], earlier: Mapping[str, int]
    ) -> None:
        for name in earlier:
            if name in values:
                raise InputError(f"{name} is already fixed at {earlier[name]}")
        self._values = node_values(nodes, values)
        free = [old for old in range(len(nodes)) if old not in self._values]
        if not free:
            raise InputError("cannot fix every node: at least one must stay free")
        self.kept = {old: new for new, old in enumerate(free)}
        self.nodes = tuple(nodes[old] for old in free)
        self.fixed = (*earlier.items(), *((nodes[i], v) for i, v in self._values.items()))

    def apply(self, rule: Rule, regulators: Sequence[int]) -> tuple[Rule, tuple[int, ...]]:
        """`rule` with the pinned values filled in, and the new positions of what it still reads."""
        pinned = {i: self._values[r] for i, r in enumerate(regulators) if r in self._values}
        return rule.restrict(pinned), tuple(self.kept[r] for r in regulators if r in self.kept)

"""The reduction for ν: keep what decides the basin, and cut it into the smallest chains.

Each distinct subnetwork that the conditions lead to is looked at once. That takes a few sorts of
its attractors' states, and time linear in its arrows for each of its loops.
"""

from __future__ import annotations

import math
from typing import Any

from markovbn._runtime.deadline import current_deadline
from markovbn.longrun.exact.reduction.network import NoisyNetwork
from markovbn.longrun.exact.reduction.planner import Planner
from markovbn.longrun.exact.reduction.subchain import Subchain
from markovbn.longrun.exact.reduction.table import AttractorTable
from markovbn.longrun.exact.reduction.tree import Reduced, SideBySide
from markovbn.network.subnetwork import Subnetwork


def deciding_part(part: Subnetwork, table: AttractorTable) -> Subnetwork:
    """The smallest subnetwork that tells the attractors apart, so its state decides the basin."""
    part = part.core() if len(table) > 1 else part.upstream(())
    needed = set(part.inputs)
    for node in part.positions:
        if node in part.rules and node not in needed:
            rest = _without(part, node).core()
            if table.told_apart_by(rest.positions):
                part = rest
            else:
                needed.update(part.upstream([node]).rules)
    return part


def _without(part: Subnetwork, node: int) -> Subnetwork:
    """The nodes that do not depend on `node`."""
    return part.upstream(part.rules.keys() - part.downstream([node]))


class BasinPlanner(Planner):
    """Makes the tree for ν.

    Attributes
    ----------
    needed : dict
        The chains that must be solved, as its keys.
    """

    def __init__(self, network: NoisyNetwork) -> None:
        super().__init__(network, {})
        self.needed: dict[Subchain, None] = {}
        self._trees: dict[Any, Reduced] = {}

    def tree(self, part: Subnetwork, table: AttractorTable, reached: bool = True) -> Reduced:
        """The tree of `part`, whose attractors `table` lists, if the start has `reached` it."""
        if (key := (part.key, reached)) not in self._trees:
            current_deadline().require()
            part, _ = self.network.simplified(part, lambda rest: deciding_part(rest, table))
            unread = self.network.unread(part)
            pieces = self._independent(part.given(dict.fromkeys(unread, 0)), table, len(unread))
            trees = [self._connected(*piece, reached) for piece in pieces]
            self._trees[key] = SideBySide(len(part.names), (*trees, *map(self.lone, unread)))
        return self._trees[key]

    def _independent(
        self, part: Subnetwork, table: AttractorTable, unread: int
    ) -> list[tuple[Subnetwork, AttractorTable]]:
        """The pieces of `part` whose masses multiply, each with its attractors."""
        if not part:
            return []
        network, table = self.network, table.distinct(part.positions) if unread else table
        if not network.independent_parts or network.is_small(part):
            return [(part, table)]
        # Nodes that never flip can keep a phase for ever, so the parts with such nodes are one.
        keeping = network.quiet.difference(network.held(part))
        parts = [piece for piece in part.parts() if keeping.isdisjoint(piece.rules)]
        rest = part.upstream(set(part.rules).difference(*(piece.rules for piece in parts)))
        if len(parts := [*parts, rest] if rest else parts) == 1:
            return [(part, table)]
        tables = [table.distinct(piece.positions) for piece in parts]
        # Phases are kept only for cycles, so other attractors must have none that pair up.
        if not network.scheme.deterministic and math.prod(map(len, tables)) < len(table):
            return [(part, table)]
        return list(zip(parts, tables, strict=True))

    def _connected(self, part: Subnetwork, table: AttractorTable, reached: bool) -> Reduced:
        def branch(rest: Subnetwork, node: int, value: int, share: float) -> Reduced:
            return self.tree(rest, table.where(table.is_on(node) == value), reached and share > 0)

        if mixture := self.by_input(part, branch):
            return mixture
        chain = self.subchain(part)
        if reached or not chain.ergodic:
            self.needed[chain] = None
        return chain

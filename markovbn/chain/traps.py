"""Trap spaces: subspaces that no update leaves.

A subspace gives values to some nodes, and leaves the others free. It is widened to a trap space by
freeing each node whose rules can take another value there, until there is none. No smaller trap
space holds it, since each of those nodes must be free in any that does. A rule is looked at again
only when one of its regulators has been freed.

Sets of nodes and states are ints here, with bit i for node i.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

from markovbn.chain.base import Scheme
from markovbn.network.influence import essential
from markovbn.network.network import choices_of


class Subspace(NamedTuple):
    """The states in which the `free` nodes have any value, and of the others just `on` are on."""

    free: int
    on: int

    def pattern(self, n: int) -> str:
        """One character a node: its value, or * if it is free."""
        return "".join("*" if self.free >> i & 1 else str(self.on >> i & 1) for i in range(n))


class Traps:
    """Widens subspaces to trap spaces."""

    def __init__(self, scheme: Scheme) -> None:
        self._choices = choices_of(scheme.network)
        self._reads = [
            (node, sum(1 << source for source in {s for rule in rules for s in rule.regulators}))
            for node, rules in enumerate(self._choices)
            if scheme.update_odds[node] > 0
        ]
        self._values = functools.lru_cache(1 << 18)(self._find_values)

    def around(self, state: int, free: int = 0) -> Subspace:
        """The smallest trap space that holds `state` with any values of the `free` nodes."""
        woken = -1
        while woken:
            before = free
            for node, read in self._reads:
                if (read & woken or woken < 0) and not free >> node & 1:
                    values = self._values(node, free & read, state & read & ~free)
                    if values != 1 << (state >> node & 1):
                        free |= 1 << node
            woken = free ^ before
        return Subspace(free, state & ~free)

    def lasting(self, values: Mapping[int, int]) -> dict[int, int]:
        """Those of some nodes' `values` that hold each other, whatever the other nodes do."""
        state = sum(value << node for node, value in values.items())
        others = sum(1 << node for node in range(len(self._choices)) if node not in values)
        free = self.around(state, others).free
        return {node: value for node, value in values.items() if not free >> node & 1}

    def _find_values(self, node: int, free: int, on: int) -> int:
        """Bit v says whether a rule of `node` takes the value v in the subspace."""
        values = 0
        for rule, read, _ in self._choices[node]:
            known = {i: on >> source & 1 for i, source in enumerate(read) if not free >> source & 1}
            rest = rule.restrict(known)
            if essential(rest):
                return 3
            values |= 1 << rest.restrict(dict.fromkeys(range(rest.arity), 0)).table
        return values

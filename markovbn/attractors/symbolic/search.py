"""Taking a network apart: pruning, factoring and splitting on inputs, until leaves remain.

Settings of the inputs that leave the same part share its solution, so far more attractors can be
counted than listed. Basins are split by phase, which costs more, only where a product needs it.
"""

from __future__ import annotations

import math

from markovbn.attractors.symbolic.diagrams import Net, Space
from markovbn.attractors.symbolic.parts import Leaf, Part, Product, Split
from markovbn.attractors.symbolic.preimages import Preimages
from markovbn.attractors.symbolic.structure import busiest_input, independent_parts, prune


class Search:
    """Solves networks, each only once.

    Attributes
    ----------
    progress : float
        The share of the search that will be done when the part now in hand is.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._preimages = Preimages(space)
        self._solved: dict[tuple[Net, bool], Part] = {}
        self.progress = 1.0

    def solve(self, net: Net, phased: bool = False, span: tuple[float, float] = (0, 1)) -> Part:
        """The attractors of `net`, which takes up the `span` of the whole search."""
        net = prune(self._space, net)
        if (net, phased) not in self._solved:
            self.progress = span[1]
            self._solved[net, phased] = self._divide(net, phased, span)
        return self._solved[net, phased]

    def _divide(self, net: Net, phased: bool, span: tuple[float, float]) -> Part:
        space = self._space
        parts = independent_parts(space, net)
        if len(parts) > 1:
            halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
            sides = [tuple(sorted(pair for part in half for pair in part)) for half in halves]
            first, second = (self.solve(side, phased, span) for side in sides)
            if not phased and math.gcd(_common_length(first), _common_length(second)) > 1:
                first, second = (self.solve(side, True, span) for side in sides)
            return Product(space, first, second, phased)
        node = busiest_input(space, net)
        if node is None:
            return Leaf(space, self._preimages, net, phased)
        middle = sum(span) / 2
        off = self.solve(space.pin(net, 1 << node, 0), phased, (span[0], middle))
        on = self.solve(space.pin(net, 1 << node, 1 << node), phased, (middle, span[1]))
        return Split(space, node, off, on)


def _common_length(part: Part) -> int:
    return math.lcm(*{kind.length for kind in part.kinds})

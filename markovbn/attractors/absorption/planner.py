"""The reduction for w in a random chain, and the attractors and weights that follow from its plan.

The rules for pruning are these:

1. Spreading the constants and dropping what feeds no loop leaves the nodes that tell the
   attractors apart. A part of them with a single attractor tells nothing either. Only the rest,
   with all that it depends on, can decide the basin. That includes nodes that freeze later, since
   their start values count.
2. Unconnected parts are solved apart. Under synchronous updating, parts with periodic attractors
   stay together, since their phases pair up.
3. A part may be split on any input.

A plan knows the number of its attractors and their entropy without listing them. An attractor is
known by its *marks*, a row with one entry for each node of the whole network. The entry is 0 for a
node that the plan leaves out. Else it is `KNOWN`, plus `ON` if the node is on in the attractor's
first state, plus `MOVING` if it oscillates.

The time is that of the distinct chains, k 2^k for one of k nodes, plus one pass over the rules for
each distinct subnetwork. The memory is that of the largest chain.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import current_deadline, require_memory, require_time
from markovbn._runtime.types import Floats, Mask
from markovbn.attractors.absorption.solver import Absorption, Outcomes
from markovbn.chain.base import ADVICE, Scheme
from markovbn.chain.plan import Plan, Planner, Split, fold, reached, route
from markovbn.errors import TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.network.subnetwork import Subnetwork
from markovbn.stats.measures import entropy

ON, KNOWN, MOVING = 1, 2, 4
Marks = NDArray[np.uint8]

# No solve of a random chain takes less for each state and node, or for each state. These lie
# below all that docs/benchmarks.md shows, so that only hopeless work is refused.
_LEAST_SECONDS, _LEAST_BYTES = 4e-8, 150
# What it takes as a rule: 10 s for 22 nodes in docs/benchmarks.md.
USUAL_SECONDS = 1e-7
# The random settings of the inputs that are looked at first. A round number.
_PROBES = 6
# A round number, which bounds the time and the memory of planning.
_MOST_PARTS = 30_000


class Listing(NamedTuple):
    """Some attractors, with their weights.

    `sizes`, shape (attractors, 2), has their strong and weak basins among the states of the whole
    network, as Python ints.
    """

    marks: Marks
    weights: Floats
    sizes: NDArray[Any]

    def heaviest(self, most: int) -> Listing:
        """The `most` heaviest ones, in that order."""
        order = np.argsort(-self.weights, kind="stable")[:most]
        return Listing(self.marks[order], self.weights[order], self.sizes[order])


@dataclass(frozen=True, eq=False)
class Block(Plan["Block"]):
    """A leaf: the chain on the nodes at `positions`, with all its attractors.

    Nodes that end alike from every start are a block too, with one attractor and no chain.
    """

    attractors: Listing
    positions: list[int]
    outcomes: Outcomes | None = None
    error: float = 0.0
    periodic: bool = False

    @classmethod
    def settled(cls, marks: Marks) -> Block:
        """The block of nodes that always end with these marks."""
        return cls(Listing(marks[None], np.ones(1), np.full((1, 2), 1 << len(marks), object)), [])


class WeightPlanner(Planner[Block, None]):
    """Plans and solves `scheme`, from a start in which node i is on with probability ``on[i]``."""

    def __init__(self, scheme: Scheme, on: Floats) -> None:
        super().__init__()
        self._scheme, self._on = scheme, on
        self._periodic: dict[Any, bool] = {}
        self._single: dict[Hashable, Marks | None] = {}
        self._last: dict[Hashable, Absorption] = {}
        self._parts_seen = 0

    def factors(self, net: Subnetwork, known: None) -> list[Plan[Block]]:
        rest, frozen = net.spread()
        settled, deciding = marks_of_constants(frozen, len(self._on)), []
        for part in rest.core().parts():
            if part.inputs or (marks := self._single_attractor(part)) is None:
                deciding += part.positions
            else:
                settled |= marks
        needed = net.upstream(deciding)
        settled[needed.positions] = 0

        factors: list[Plan[Block]] = [Block.settled(settled)]
        periodic = []
        for part in needed.parts():
            plan = self.split(part, None)
            if fold(plan, lambda b: b.periodic, lambda _, both: any(both), any, self._periodic):
                periodic += part.positions
            else:
                factors.append(plan)
        return [*factors, self.split(needed.upstream(periodic), None)] if periodic else factors

    def inputs(self, part: Subnetwork) -> list[int]:
        self._parts_seen += 1
        if self._parts_seen > _MOST_PARTS:
            raise TooLargeError("the inputs leave too many different networks", advice=ADVICE)
        return part.inputs

    def leaf(self, part: Subnetwork, known: None) -> Block:
        solved, n = self._absorption(part), len(self._on)
        outcomes = Outcomes(solved, keep=False)
        listed = solved.attractors(outcomes)
        marks = np.zeros((solved.count, n), np.uint8)
        first_states = listed.bits(listed.offsets[:-1])
        marks[:, part.positions] = KNOWN + first_states + MOVING * (listed.marks() == 1)
        weights, error = solved.split(_dense_start(self._on[part.positions]))
        sizes = np.column_stack(solved.sizes()).astype(object) << n - len(part)
        periodic = self._scheme.in_step and _has_period(solved)
        return Block(Listing(marks, weights, sizes), part.positions, outcomes, error, periodic)

    def _single_attractor(self, part: Subnetwork) -> Marks | None:
        """The marks of the attractor, if there is just one and it has no phase to pair up."""
        if part.key not in self._single:
            block = self.leaf(part, None) if self._absorption(part).count == 1 else None
            marks = None if block is None or block.periodic else block.attractors.marks[0]
            self._single[part.key] = marks
        return self._single[part.key]

    def _absorption(self, part: Subnetwork) -> Absorption:
        """The classes of `part`. The last ones are kept, as they are often needed again at once."""
        if part.key not in self._last:
            self._last.clear()
            require_chain(len(part))
            self._last[part.key] = Absorption(self._scheme.on(part).chain())
        return self._last[part.key]


def count_attractors(plan: Plan[Block]) -> int:
    """The number of attractors."""
    return fold(plan, lambda b: len(b.attractors.weights), lambda _, both: sum(both), math.prod)


def weight_entropy(plan: Plan[Block], on: Floats) -> float:
    """h(w). It adds over independent parts, and follows the chain rule at a split."""

    def split(node: int, both: list[float]) -> float:
        shares = np.array([1 - on[node], on[node]])
        return entropy(shares) + float(shares @ both)

    return fold(plan, lambda block: entropy(block.attractors.weights), split, math.fsum)


def weight_error(plan: Plan[Block]) -> float:
    """The summed error of the weights: that of the chains, and a rounding for each step."""
    return fold(
        plan,
        lambda block: block.error,
        lambda _, both: max(both) + EPS,
        lambda errors: sum(errors) + EPS * len(errors),
    )


def heaviest_attractors(plan: Plan[Block], on: Floats, most: int) -> Listing:
    """The `most` heaviest attractors. No branch needs to list more than that many of its own."""

    def split(node: int, both: list[Listing]) -> Listing:
        marks, weights, sizes = (np.concatenate(pair) for pair in zip(*both, strict=True))
        values = np.repeat([0, 1], [len(each.weights) for each in both])
        marks[:, node] = KNOWN + values
        shares = np.where(values, on[node], 1 - on[node])
        return Listing(marks, weights * shares, sizes >> 1).heaviest(most)

    def pairs(first: Listing, second: Listing) -> Listing:
        # The pair of the i-th and the j-th heaviest has at least i j pairs ahead of it.
        counts = np.minimum(most // np.arange(1, len(first.weights) + 1), len(second.weights))
        i = np.repeat(np.arange(len(counts)), counts)
        j = np.arange(len(i)) - np.repeat(np.cumsum(counts) - counts, counts)
        return Listing(
            first.marks[i] | second.marks[j],
            first.weights[i] * second.weights[j],
            first.sizes[i] * second.sizes[j] >> len(on),
        ).heaviest(most)

    product = functools.partial(functools.reduce, pairs)
    return fold(plan, lambda block: block.attractors.heaviest(most), split, product)


def locate(plan: Plan[Block], bits: NDArray[np.uint8]) -> tuple[Marks, Mask]:
    """The attractor that each state reaches, and whether it can reach only that one."""
    marks, sure = np.zeros_like(bits), np.ones(len(bits), bool)
    for step, rows in route(plan, np.packbits(bits, axis=1)):
        if isinstance(step, Split):
            marks[rows, step.node] = KNOWN + bits[rows, step.node]
        elif step.outcomes is None:
            marks[rows] |= step.attractors.marks[0]
        else:
            numbers = step.outcomes.locate(bits[rows][:, step.positions])
            marks[rows] |= step.attractors.marks[numbers]
            sure[rows] &= numbers >= 0
    return marks, sure


def weights_from(plan: Plan[Block], on: Floats, marks: Marks) -> Floats:
    """The weights of some attractors from another start, in which nodes are on with `on`."""
    bits, weights = marks & ON, np.ones(len(marks))
    for step, rows in route(reached(plan, on.__getitem__), np.packbits(bits, axis=1)):
        if isinstance(step, Split):
            weights[rows] *= np.where(bits[rows, step.node], on[step.node], 1 - on[step.node])
        elif step.outcomes is not None:
            own = step.outcomes.absorption().split(_dense_start(on[step.positions]))[0]
            weights[rows] *= own[step.outcomes.locate(bits[rows][:, step.positions])]
    return weights


def marks_of_constants(values: dict[int, int], n: int) -> Marks:
    """The marks of some of n nodes that keep these values."""
    marks = np.zeros(n, np.uint8)
    marks[list(values)] = [KNOWN + value for value in values.values()]
    return marks


def require_reducible(net: Subnetwork) -> None:
    """Refuse at once if one of a few settings of the inputs leaves a part that is out of reach."""
    k = len(net.inputs)
    drawn = np.random.default_rng(0).integers(0, 2, (_PROBES, k)).tolist()
    for values in dict.fromkeys(map(tuple, [[0] * k, [1] * k, *drawn])):
        current_deadline().require(task="reducing the network")
        parts = net.given(dict(zip(net.inputs, values, strict=True))).spread()[0].core().parts()
        require_chain(max((len(part) for part in parts if not part.inputs), default=0))


def require_chain(n: int) -> None:
    """Refuse a chain on n nodes that cannot fit in the memory or the time that is left."""
    task = f"solving a random chain on {n} nodes"
    require_memory(_LEAST_BYTES << n, task, ADVICE)
    require_time(_LEAST_SECONDS * (n << n), USUAL_SECONDS * (n << n), task)


def _dense_start(on: Floats) -> Floats:
    """The probability of each state of nodes that are on independently."""
    return functools.reduce(np.kron, np.column_stack([1 - on, on]))


def _has_period(solved: Absorption) -> bool:
    """Whether some attractor is periodic.

    Number its states by their distance from one of them. The period is the greatest common divisor
    of level[i] + 1 - level[j] over its steps from i to j.
    """
    level = np.full(solved.chain.size, -1)
    periods = np.zeros(solved.count, np.int64)
    frontier, depth = solved.states[solved.offsets[:-1]], 0
    while len(frontier) and (periods != 1).any():
        level[frontier] = depth
        targets = np.flatnonzero(solved.chain.push((level == depth).astype(np.float64)))
        seen, frontier = targets[level[targets] >= 0], targets[level[targets] < 0]
        depth += 1
        np.gcd.at(periods, solved.closed[seen], depth - level[seen])
    return bool((periods != 1).any())

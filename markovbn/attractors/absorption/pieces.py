"""Taking a random network apart, so that w needs only small chains.

Three steps alternate until none applies:

1. Spreading the constants and dropping what feeds no loop leaves the nodes that tell the
   attractors apart. A part of them with a single attractor tells nothing either. Only the rest,
   with all that it depends on, can decide the basin. That includes nodes that freeze later, since
   their start values count.
2. Unconnected parts are solved apart. Under synchronous updating, parts with periodic attractors
   stay together, since their phases pair up.
3. The input that most rules read is set to 0 and to 1. Equal remainders are solved once.

Time is that of the distinct chains left, k 2^k for one of k nodes, plus one pass over the rules
for each distinct remainder. Memory is that of the largest chain.

A reduced random network as a graph of pieces: chains, splits on an input, and products.

A piece knows how many attractors it has and their entropy without listing them, so 2^40 input
conditions cost only their distinct remainders. An attractor is known by its *marks*, a row with
one entry for each node of the whole network: 0 for a node that the piece leaves out, else `KNOWN`,
plus `ON` if it is on in the attractor's first state, plus `MOVING` if it oscillates.
"""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import current_deadline, require_memory
from markovbn._runtime.types import Floats, Mask
from markovbn.attractors.absorption.solver import Absorption, Outcomes
from markovbn.attractors.attractor import Attractors
from markovbn.chain.base import ADVICE, Scheme
from markovbn.errors import TooLargeError
from markovbn.linalg.gth import EPS
from markovbn.network.subnetwork import Subnetwork
from markovbn.stats.measures import entropy

# No solve of a random chain takes less for each state and node, or for each state.
_LEAST_SECONDS, _LEAST_BYTES = 4e-8, 150
_MAX_REMAINDERS = 30_000
# Each split takes three frames of Python's stack.
_MAX_DEPTH = 200


class Decomposer:
    """Solves `scheme` from a start in which node i is on with the probability ``on[i]``."""

    def __init__(self, scheme: Scheme, on: Floats) -> None:
        self._scheme, self._on = scheme, on
        self._pieces: dict[Hashable, SolvedPiece] = {}
        self._periodic: set[SolvedPiece] = set()
        self._only: dict[Hashable, Marks | None] = {}
        self._last: tuple[Hashable, Absorption] | None = None

    def solve(self, net: Subnetwork, depth: int = 0) -> SolvedPiece:
        """The piece for `net`."""
        rest, frozen = net.spread()
        settled = np.zeros(len(self._on), np.uint8)
        settled[list(frozen)] = [KNOWN + value for value in frozen.values()]
        deciding = []
        for part in rest.core().parts():
            if part.inputs or (only := self._only_attractor(part)) is None:
                deciding += part.positions
            else:
                settled |= only
        needed = net.upstream(deciding)
        settled[needed.positions] = 0
        solved = [(self._connected(part, depth), part) for part in needed.parts()]
        pieces = [piece for piece, _ in solved if piece not in self._periodic]
        periodic = [
            node for piece, part in solved if piece in self._periodic for node in part.rules
        ]
        if periodic:
            pieces.append(self._connected(needed.upstream(periodic), depth))
        return self._noting(IndependentParts(pieces, settled, len(net) - len(needed)), pieces)

    def _connected(self, net: Subnetwork, depth: int) -> SolvedPiece:
        if (piece := self._pieces.get(net.key)) is not None:
            return piece
        current_deadline().require(task="reducing the network")
        if len(self._pieces) >= _MAX_REMAINDERS or depth > _MAX_DEPTH:
            raise TooLargeError("the inputs leave too many different networks", advice=ADVICE)
        if inputs := net.inputs:
            node = max(inputs, key=lambda node: len(net.targets[node]))
            branches = [self.solve(net.given({node: value}), depth + 1) for value in (0, 1)]
            piece = self._noting(InputSplit(node, float(self._on[node]), branches), branches)
        else:
            solved = self._absorption(net)
            piece = Block(solved, net.positions, self._on)
            if self._scheme.in_step and _has_period(solved):
                self._periodic.add(piece)
        self._pieces[net.key] = piece
        return piece

    def _noting(self, piece: SolvedPiece, within: list[SolvedPiece]) -> SolvedPiece:
        if not self._periodic.isdisjoint(within):
            self._periodic.add(piece)
        return piece

    def _only_attractor(self, net: Subnetwork) -> Marks | None:
        """The marks of the attractor, if there is just one and it has no phase to pair up."""
        if net.key not in self._only:
            solved = self._absorption(net)
            lone = solved.count == 1 and not (self._scheme.in_step and _has_period(solved))
            self._only[net.key] = (
                marks_of(solved, net.positions, len(self._on))[0] if lone else None
            )
        return self._only[net.key]

    def _absorption(self, net: Subnetwork) -> Absorption:
        if self._last is None or self._last[0] != net.key:
            self._last = None
            require_chain(len(net))
            self._last = net.key, Absorption(self._scheme.on(net).chain())
        return self._last[1]


def require_reducible(net: Subnetwork) -> None:
    """Refuse at once if setting all inputs off, or all on, leaves a part that is out of reach."""
    for value in (0, 1):
        parts = net.given(dict.fromkeys(net.inputs, value)).spread()[0].core().parts()
        require_chain(max((len(part) for part in parts if not part.inputs), default=0))


def require_chain(n: int) -> None:
    """Refuse a chain on n nodes that cannot fit in the memory or the time that is left."""
    task = f"solving a random chain on {n} nodes"
    require_memory(_LEAST_BYTES << n, task, ADVICE)
    current_deadline().require(_LEAST_SECONDS * (n << n), task)


def _has_period(solved: Absorption) -> bool:
    """Whether some attractor has a period: the gcd of level[i] + 1 - level[j] over its steps."""
    level = np.full(solved.chain.size, -1)
    periods = np.zeros(solved.count, np.int64)
    frontier, depth = solved.states[solved.offsets[:-1]], 0
    while len(frontier) and (periods != 1).any():
        level[frontier] = depth
        reached = np.flatnonzero(solved.chain.push((level == depth).astype(np.float64)))
        seen, frontier = reached[level[reached] >= 0], reached[level[reached] < 0]
        depth += 1
        np.gcd.at(periods, solved.closed[seen], depth - level[seen])
    return bool((periods != 1).any())


ON, KNOWN, MOVING = 1, 2, 4
Marks = NDArray[np.uint8]


class Listing(NamedTuple):
    """Attractors, heaviest first. `sizes` has their strong and weak basins, as Python ints."""

    marks: Marks
    weights: Floats
    sizes: NDArray[Any]

    def heaviest(self, most: int) -> Listing:
        order = np.argsort(-self.weights, kind="stable")[:most]
        return Listing(self.marks[order], self.weights[order], self.sizes[order])


class SolvedPiece(ABC):
    """Part of a network, solved from a start in which the nodes are independent."""

    count: int
    entropy: float
    error: float

    @abstractmethod
    def listing(self, most: int, done: dict[SolvedPiece, Listing]) -> Listing:
        """The `most` heaviest attractors. `done` holds the listings of pieces met before."""

    @abstractmethod
    def locate(self, states: NDArray[np.uint8]) -> tuple[Marks, Mask]:
        """The attractor that each state reaches, and whether it can reach only that one."""

    @abstractmethod
    def odds(self, on: Floats, marks: Marks) -> Floats:
        """The weights of some attractors, if each node starts on with the probability `on`."""

    def listed(self, most: int, done: dict[SolvedPiece, Listing]) -> Listing:
        """`listing`, made once."""
        if self not in done:
            done[self] = self.listing(most, done)
        return done[self]


class Block(SolvedPiece):
    """Nodes whose chain is solved as a whole."""

    def __init__(self, solved: Absorption, positions: list[int], on: Floats) -> None:
        self._positions, self._outcomes = positions, Outcomes(solved, keep=False)
        weights, self.error = solved.split(_product(on[positions]))
        self.count, self.entropy = solved.count, entropy(weights)
        sizes = np.column_stack(solved.sizes()).astype(object)
        self._all = Listing(marks_of(solved, positions, len(on)), weights, sizes)

    def listing(self, most: int, done: dict[SolvedPiece, Listing]) -> Listing:
        return self._all.heaviest(most)

    def locate(self, states: NDArray[np.uint8]) -> tuple[Marks, Mask]:
        labels = self._outcomes.locate(states[:, self._positions])
        return self._all.marks[labels], labels >= 0

    def odds(self, on: Floats, marks: Marks) -> Floats:
        weights = self._outcomes.absorption().split(_product(on[self._positions]))[0]
        return weights[self._outcomes.locate(marks[:, self._positions] & ON)]


class InputSplit(SolvedPiece):
    """One input, which is on with the probability `on`, and what remains for each of its values."""

    def __init__(self, node: int, on: float, branches: Sequence[SolvedPiece]) -> None:
        self._node, self._shares, self._branches = node, (1 - on, on), branches
        self.count = sum(branch.count for branch in branches)
        within = np.dot(self._shares, [branch.entropy for branch in branches])
        self.entropy = entropy(np.array(self._shares)) + float(within)
        self.error = max(branch.error for branch in branches) + EPS

    def listing(self, most: int, done: dict[SolvedPiece, Listing]) -> Listing:
        off, on = (branch.listed(most, done) for branch in self._branches)
        both = Listing._make(np.concatenate([off[i], on[i]]) for i in range(3))
        values = np.repeat([0, 1], [len(off.weights), len(on.weights)])
        both.marks[:, self._node] = KNOWN + values
        both.weights[:] *= np.take(self._shares, values)
        return both.heaviest(most)

    def locate(self, states: NDArray[np.uint8]) -> tuple[Marks, Mask]:
        marks, sure = np.zeros_like(states), np.ones(len(states), bool)
        for value, branch in enumerate(self._branches):
            if (rows := states[:, self._node] == value).any():
                marks[rows], sure[rows] = branch.locate(states[rows])
        marks[:, self._node] = KNOWN + states[:, self._node]
        return marks, sure

    def odds(self, on: Floats, marks: Marks) -> Floats:
        odds = np.zeros(len(marks))
        for value, share in enumerate((1 - on[self._node], on[self._node])):
            if share and (rows := marks[:, self._node] & ON == value).any():
                odds[rows] = share * self._branches[value].odds(on, marks[rows])
        return odds


class IndependentParts(SolvedPiece):
    """Parts whose outcomes are independent, and `spare` nodes whose start decides nothing.

    `settled` marks those of the spare nodes that end alike from every start.
    """

    def __init__(self, parts: Sequence[SolvedPiece], settled: Marks, spare: int) -> None:
        self._parts, self._settled, self._spare = parts, settled, spare
        self.count = math.prod(part.count for part in parts)
        self.entropy = math.fsum(part.entropy for part in parts)
        self.error = sum(part.error + EPS for part in parts)

    def listing(self, most: int, done: dict[SolvedPiece, Listing]) -> Listing:
        found = Listing(self._settled[None], np.ones(1), np.full((1, 2), 1 << self._spare, object))
        for part in self._parts:
            other = part.listed(most, done)
            # The pair of the i-th and the j-th heaviest has at least i j pairs ahead of it.
            counts = np.minimum(most // np.arange(1, len(found.weights) + 1), len(other.weights))
            i = np.repeat(np.arange(len(counts)), counts)
            j = np.arange(len(i)) - np.repeat(np.cumsum(counts) - counts, counts)
            found = Listing(
                found.marks[i] | other.marks[j],
                found.weights[i] * other.weights[j],
                found.sizes[i] * other.sizes[j],
            ).heaviest(most)
        return found

    def locate(self, states: NDArray[np.uint8]) -> tuple[Marks, Mask]:
        marks, sure = np.tile(self._settled, (len(states), 1)), np.ones(len(states), bool)
        for part in self._parts:
            own, decided = part.locate(states)
            marks |= own
            sure &= decided
        return marks, sure

    def odds(self, on: Floats, marks: Marks) -> Floats:
        return math.prod((part.odds(on, marks) for part in self._parts), start=np.ones(len(marks)))


def marks_of(solved: Absorption, positions: list[int], n: int) -> Marks:
    """The marks of the attractors of a chain on the nodes at `positions`."""
    found = Attractors(solved.chain.nodes, solved.states, solved.offsets)
    marks = np.zeros((solved.count, n), np.uint8)
    marks[:, positions] = KNOWN + found.bits(solved.offsets[:-1]) + MOVING * (found.marks() == 1)
    return marks


def _product(on: Floats) -> Floats:
    return functools.reduce(np.kron, np.column_stack([1 - on, on]))

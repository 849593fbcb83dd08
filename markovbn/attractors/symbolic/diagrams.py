"""Rules and sets of states as decision diagrams, on oxidd.

A state is an int whose bit i is node i. A set of nodes is such an int too.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

from oxidd.bcdd import BCDDFunction, BCDDManager

from markovbn.network.circuit import Circuit

Diagram: TypeAlias = BCDDFunction
# Some of the nodes, each with its rule. Diagrams are canonical, so equal networks are equal tuples.
Net: TypeAlias = tuple[tuple[int, Diagram], ...]

# A diagram node, its slot in a half-empty hash table, and a share of the operation cache.
_BYTES_PER_NODE = 48
_MAX_CAPACITY, _MAX_CACHE = 1 << 29, 1 << 21
_FIRST_COLLECTION = 1 << 22
_REMEMBERED = 1 << 16


class Problem(NamedTuple):
    """A network as it is sent to the worker; `order` lists the nodes from the top level down."""

    circuits: Sequence[Circuit]
    regulators: Sequence[Sequence[int]]
    order: Sequence[int]
    memory: int


class Space:
    """The diagrams of one network.

    Attributes
    ----------
    n : int
    total : int
        2^n. Every count is one of whole states, even for a set that reads few nodes.
    now, later : list of Diagram
        Each node's value, and a spare variable beside it for its next value.
    net : Net
        The whole network.
    beat : callable
        Called after each costly operation, as a sign of life.
    """

    def __init__(self, problem: Problem, beat: Callable[[], object] = lambda: None) -> None:
        self.n = n = len(problem.order)
        self.total = 1 << n
        self.beat = beat
        capacity = min(max(problem.memory // _BYTES_PER_NODE, 4 * n + 64), _MAX_CAPACITY)
        cache = min(capacity // 4, _MAX_CACHE, 1 << n + 6)
        self._manager = manager = BCDDManager(capacity, cache, 1)
        self._floor = self._collect_at = min(_FIRST_COLLECTION, capacity // 4)
        self._ceiling = capacity * 3 // 4
        manager.add_vars(2 * n)
        self.order = problem.order
        self._number = {node: 2 * level for level, node in enumerate(problem.order)}
        self.true, self.false = manager.true(), manager.false()
        self.now = [manager.var(self._number[node]) for node in range(n)]
        self.later = [manager.var(self._number[node] + 1) for node in range(n)]
        self._literals = [(~value, value) for value in self.now]
        self._shape = functools.lru_cache(16 * _REMEMBERED)(self._find_shape)
        self._pinned = functools.lru_cache(_REMEMBERED)(self._pin_rule)
        algebra = self.false, operator.invert, operator.and_, operator.xor
        self.net: Net = tuple(
            (node, circuit.fold([self.now[source] for source in read], *algebra))
            for node, (circuit, read) in enumerate(zip(*problem[:2], strict=True))
        )

    def count(self, states: Diagram) -> int:
        """The number of states in a set, exactly."""
        return states.sat_count(2 * self.n) >> self.n

    def cube(self, nodes: int, state: int) -> Diagram:
        """The states that agree with `state` on `nodes`."""
        cube = self.true
        for node in sorted(members(nodes), key=self._number.__getitem__, reverse=True):
            cube &= self._literals[node][state >> node & 1]
        return cube

    def pick(self, states: Diagram) -> int:
        """One state of a set that is not empty."""
        values = states.pick_cube() or []
        return sum(1 << node for node, value in zip(self.order, values[::2], strict=True) if value)

    def reads(self, rule: Diagram) -> int:
        """The nodes that matter to a rule."""
        return self._shape(rule)[0]

    def stepper(self, net: Net) -> Callable[[int], int]:
        """The function from a state to its successor, with 0 for the nodes outside `net`."""
        trees = [(1 << node, self._shape(rule)[1]) for node, rule in net]

        def step(state: int) -> int:
            successor = 0
            for bit, tree in trees:
                while type(tree) is tuple:
                    tree = tree[2] if state & tree[0] else tree[1]
                if tree:
                    successor |= bit
            return successor

        return step

    def preimage(self, net: Net) -> Callable[[Diagram], Diagram]:
        """The function from a set to the states whose successors lie in it."""
        rules = Diagram.make_substitution([(self._number[node], rule) for node, rule in net])
        return lambda states: self.tidy(states.substitute(rules))

    def renamer(self) -> Callable[[Diagram], Diagram]:
        """The function that reads a set over the `later` variables as one over the `now` ones."""
        pairs = [(number + 1, self.now[node]) for node, number in self._number.items()]
        names = Diagram.make_substitution(pairs)
        return lambda states: states.substitute(names)

    def restrict(self, states: Diagram, nodes: int, state: int) -> Diagram:
        """A set or a rule with the values of `nodes` in `state` filled in."""
        values = self.false, self.true
        pairs = [(self._number[node], values[state >> node & 1]) for node in members(nodes)]
        return states.substitute(Diagram.make_substitution(pairs)) if pairs else states

    def pin(self, net: Net, nodes: int, state: int) -> Net:
        """`net` without `nodes`, whose values in `state` are filled in."""
        pinned = []
        for node, rule in net:
            if not nodes >> node & 1:
                read = self._shape(rule)[0] & nodes
                pinned.append((node, self._pinned(rule, read, state & read) if read else rule))
        return tuple(pinned)

    def tidy(self, result: Diagram) -> Diagram:
        """Return the result of an operation, and free dead nodes if they have piled up."""
        if self._manager.approx_num_inner_nodes() > self._collect_at:
            self._manager.gc()
            alive = self._manager.num_inner_nodes()
            self._collect_at = max(min(2 * alive + self._floor, self._ceiling), alive * 9 // 8)
        self.beat()
        return result

    def _pin_rule(self, rule: Diagram, nodes: int, state: int) -> Diagram:
        return self.restrict(rule, nodes, state)

    def _find_shape(self, rule: Diagram) -> tuple[int, Any]:
        """The nodes read, and the rule as nested tuples (bit, if off, if on) that end in bools."""
        branches, number = rule.cofactors(), rule.node_var()
        if branches is None or number is None:
            return 0, rule.valid()
        bit = 1 << self.order[number // 2]
        high, low = self._shape(branches[0]), self._shape(branches[1])
        return bit | high[0] | low[0], (bit, low[1], high[1])


def members(nodes: int) -> Iterator[int]:
    """The nodes in a set, in rising order."""
    while nodes:
        lowest = nodes & -nodes
        yield lowest.bit_length() - 1
        nodes ^= lowest


def nodes_of(net: Net) -> int:
    """The set of a network's nodes."""
    return sum(1 << node for node, _ in net)

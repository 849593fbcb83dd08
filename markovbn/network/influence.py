"""A small binary decision diagram, for questions about one rule that is too wide to tabulate.

oxidd is not on every platform, and sensitivity and wiring must work without it. Time and memory
are linear in the steps, which are limited: about 5 µs and 150 bytes for each.

Which arguments of a rule matter, and how much. Exact for any number of arguments.

Whether an argument of a rule activates or inhibits.
"""

import functools
import operator
import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

from markovbn.errors import TooLargeError
from markovbn.network.circuit import AND, FALSE, TRUE, XOR, Circuit, CircuitBuilder
from markovbn.network.rule import Rule, cofactors

Value = TypeVar("Value")
Pair = tuple[int, int]


class RuleDiagram:
    """The reduced, ordered diagram of a circuit.

    An edge is ``2 * node + negated``; node 0 is the constant false.

    Attributes
    ----------
    nodes : list of (level, low edge, high edge)
        Children come before their parents. The root has the highest level, the constant -1.
    arguments : list of int
        The position of the argument at each level.
    root : int
    """

    def __init__(self, circuit: Circuit, arguments: list[int], max_steps: int) -> None:
        self.nodes: list[tuple[int, int, int]] = [(-1, FALSE, FALSE)]
        self._unique: dict[tuple[int, int, int], int] = {}
        self._applied: dict[int, dict[Pair, int]] = {AND: {}, XOR: {}}
        self._differences: dict[Pair, float] = {}
        self._meetings: dict[Pair, bool] = {}
        self._steps, self._max_steps = 0, max_steps
        self.arguments = arguments
        edges = [FALSE] * circuit.arity
        for level, position in enumerate(self.arguments):
            edges[position] = self._edge(level, FALSE, TRUE)
        self.root = circuit.fold(
            edges,
            FALSE,
            lambda edge: edge ^ 1,
            lambda left, right: self._descend(left, right, _and, self._edge, self._applied[AND]),
            lambda left, right: self._descend(left, right, _xor, self._edge, self._applied[XOR]),
        )

    def difference(self, left: int, right: int) -> float:
        """The share of assignments on which two edges differ."""
        return self._descend(
            left, right, _differ, lambda _, low, high: (low + high) / 2, self._differences
        )

    def meet(self, left: int, right: int) -> bool:
        """Whether some assignment makes both edges true."""
        return self._descend(left, right, _meet, lambda _, low, high: low or high, self._meetings)

    def branches(self) -> Iterator[tuple[int, int, int, float]]:
        """Each reachable test: its argument, its two edges, and the share that gets there."""
        reach = {self.root: 1.0}
        for edge in range(self.root | 1, TRUE, -1):
            if edge in reach:
                level = self.nodes[edge >> 1][0]
                low, high = self._split(edge, level)
                yield self.arguments[level], low, high, reach[edge]
                for child in (low, high):
                    reach[child] = reach.get(child, 0.0) + reach[edge] / 2

    def _edge(self, level: int, low: int, high: int) -> int:
        if low == high:
            return low
        negated = low & 1
        node = (level, low ^ negated, high ^ negated)
        if node not in self._unique:
            self._unique[node] = 2 * len(self.nodes)
            self.nodes.append(node)
        return self._unique[node] ^ negated

    def _descend(
        self,
        left: int,
        right: int,
        shortcut: Callable[[int, int], Value | None],
        combine: Callable[[int, Value, Value], Value],
        known: dict[Pair, Value],
    ) -> Value:
        """Shannon's recursion on two edges, with an explicit stack."""
        pending: list[tuple[int, int, int | None]] = [(left, right, None)]
        results: list[Value] = []
        while pending:
            left, right, level = pending.pop()
            if level is not None:
                high, low = results.pop(), results.pop()
                known[left, right] = combined = combine(level, low, high)
                results.append(combined)
                self._steps += 1
                if self._steps > self._max_steps:
                    raise TooLargeError(
                        f"a rule with {len(self.arguments)} inputs is too intricate to analyse "
                        f"exactly: its decision diagram needs over {self._max_steps:,} steps"
                    )
                continue
            if left > right:
                left, right = right, left
            result = shortcut(left, right)
            if result is None:
                result = known.get((left, right))
            if result is not None:
                results.append(result)
                continue
            level = max(self.nodes[left >> 1][0], self.nodes[right >> 1][0])
            lows, highs = zip(self._split(left, level), self._split(right, level), strict=True)
            pending += [(left, right, level), (*highs, None), (*lows, None)]
        return results[0]

    def _split(self, edge: int, level: int) -> Pair:
        own_level, low, high = self.nodes[edge >> 1]
        return (low ^ edge & 1, high ^ edge & 1) if own_level == level else (edge, edge)


def _and(low: int, high: int) -> int | None:
    if low == FALSE or low ^ high == 1:
        return FALSE
    return high if low in (TRUE, high) else None


def _meet(low: int, high: int) -> bool | None:
    both = _and(low, high)
    return None if both is None else both != FALSE


def _xor(low: int, high: int) -> int | None:
    return low ^ high if low <= TRUE or low ^ high <= 1 else None


def _differ(low: int, high: int) -> float | None:
    return float(low ^ high) if low ^ high <= 1 else None


def promising_orders(circuit: Circuit) -> tuple[list[int], list[int]]:
    """Two orders of the arguments: the most used nearest the root, and neighbours together."""
    uses = Counter(literal >> 1 for _, *literals in circuit.gates for literal in literals)
    together = _depth_first_order(circuit)
    return sorted(together, key=lambda position: uses[position + 1]), together


def _depth_first_order(circuit: Circuit) -> list[int]:
    """The arguments as a walk from the output meets them, deeper branches first.

    Arguments that meet in a gate stay close, and long chains of gates add one node each.
    """
    first_gate = circuit.arity + 1
    depths = [0] * first_gate
    for _, left, right in circuit.gates:
        depths.append(1 + max(depths[left >> 1], depths[right >> 1]))
    order, seen, pending = [], {0}, [circuit.output >> 1]
    while pending:
        signal = pending.pop()
        if signal in seen:
            continue
        seen.add(signal)
        if signal < first_gate:
            order.append(signal - 1)
        else:
            _, left, right = circuit.gates[signal - first_gate]
            pending += sorted((right >> 1, left >> 1), key=depths.__getitem__)
    return order


Answer = TypeVar("Answer")

_SHORT_TRY, _LONG_TRY = 400_000, 2_500_000
_WIDEST_SAMPLED, _ROWS = 128, 1024


class _Profile(NamedTuple):
    bias: float
    influences: tuple[float, ...]
    essential: tuple[int, ...]


def bias(rule: Rule) -> float:
    """The share of rows in which the rule is true."""
    return _profile(rule).bias


def satisfiable(builder: CircuitBuilder[Any], literal: int) -> bool:
    """Whether a literal of a circuit that is being built holds in some row."""
    if literal == FALSE:
        return False
    rule = Rule.from_circuit(builder.finish(literal)[0])
    if rule.has_cheap_table:
        return rule.table != 0
    return on_diagram(rule, lambda diagram: diagram.root != FALSE)


def influences(rule: Rule) -> tuple[float, ...]:
    """For each argument, the share of rows in which flipping it flips the rule."""
    return _profile(rule).influences


def essential(rule: Rule) -> tuple[int, ...]:
    """The positions of the arguments that matter in at least one row."""
    if not rule.has_cheap_table and all(map(any, witnessed(rule))):
        return tuple(range(rule.arity))
    return _profile(rule).essential


@functools.lru_cache(maxsize=256)
def witnessed(rule: Rule) -> tuple[tuple[bool, bool], ...]:
    """For each argument, whether random rows show it raising the rule, and lowering it.

    That settles most questions about a dense circuit in a hundredth of its diagram's time. A
    sparse or very wide circuit is not tried.
    """
    arity, circuit = rule.arity, rule.circuit
    if arity > _WIDEST_SAMPLED or len(circuit.gates) < 4 * arity:
        return ((False, False),) * arity
    # One integer holds a block of rows as drawn, then that block with each argument flipped.
    draw, block = random.Random(0), (1 << 3 * _ROWS) - 1
    size = block.bit_length()
    copies = sum(1 << size * i for i in range(arity + 1))
    columns = []
    for _ in range(arity):
        a, b = draw.getrandbits(_ROWS), draw.getrandbits(_ROWS)
        columns.append(a | (a & b) << _ROWS | (a | b) << 2 * _ROWS)
    arguments = [x * copies ^ block << size * i for i, x in enumerate(columns, 1)]
    values = circuit.fold(arguments, 0, (block * copies).__xor__, operator.and_, operator.xor)
    changes = (((values ^ values >> size * i) & block, x) for i, x in enumerate(columns, 1))
    return tuple((bool(c & ~(x ^ values)), bool(c & (x ^ values))) for c, x in changes)


@functools.lru_cache(maxsize=2048)
def _profile(rule: Rule) -> _Profile:
    if rule.has_cheap_table:
        return _from_table(rule.table, rule.arity)
    return on_diagram(rule, lambda diagram: _read_diagram(diagram, rule.arity))


def _from_table(table: int, arity: int) -> _Profile:
    halves = (cofactors(table, arity, position) for position in range(arity))
    shares = tuple(2 * (low ^ high).bit_count() / 2**arity for low, high in halves)
    matter = tuple(position for position, share in enumerate(shares) if share)
    return _Profile(table.bit_count() / 2**arity, shares, matter)


def on_diagram(rule: Rule, question: Callable[[RuleDiagram], Answer]) -> Answer:
    """A diagram's size hangs on its order, so two orders get a short try before a long one."""
    by_use, together = promising_orders(rule.circuit)
    tries = ((by_use, _SHORT_TRY), (together, _SHORT_TRY), (by_use, _LONG_TRY))
    for order, steps in tries if by_use != together else ():
        with suppress(TooLargeError):
            return question(RuleDiagram(rule.circuit, order, steps))
    return question(RuleDiagram(rule.circuit, together, _LONG_TRY))


def _read_diagram(diagram: RuleDiagram, arity: int) -> _Profile:
    """An argument decides where a path reaches one of its nodes and the two branches differ."""
    shares: dict[int, float] = {}
    for position, low, high, reach in diagram.branches():
        shares[position] = shares.get(position, 0.0) + reach * diagram.difference(low, high)
    return _Profile(
        diagram.difference(diagram.root, FALSE),
        tuple(shares.get(position, 0.0) for position in range(arity)),
        tuple(sorted(shares)),
    )


_ACTIVATES, _INHIBITS, _BOTH = 1, 2, 3
_NAMES = ("none", "positive", "negative", "dual")


def signs(rule: Rule, thorough: bool = False) -> list[str]:
    """For each argument: "positive", "negative", "dual", or "none" if it has no effect.

    A wide rule is read off its circuit, where an argument that stands only plain or only negated
    gets that sign even if it has no effect. The others may need its decision diagram, and are
    "unknown" unless we are `thorough` and that is not too large.
    """
    if rule.has_cheap_table:
        halves = (cofactors(rule.table, rule.arity, i) for i in range(rule.arity))
        return [_NAMES[bool(on & ~off) + _INHIBITS * bool(off & ~on)] for off, on in halves]
    ways = _polarities(rule.circuit)
    seen = witnessed(rule)
    unsure = {i for i, way in enumerate(ways) if way == _BOTH and not all(seen[i])}
    if unsure and thorough:
        with suppress(TooLargeError):
            exact = on_diagram(rule, lambda diagram: _ways(diagram, unsure))
            return [_NAMES[exact.get(i, way)] for i, way in enumerate(ways)]
    return ["unknown" if i in unsure else _NAMES[way] for i, way in enumerate(ways)]


def _ways(diagram: RuleDiagram, positions: set[int]) -> dict[int, int]:
    """An argument activates if, at one of its nodes, the high branch holds where the low fails."""
    ways = dict.fromkeys(positions, 0)
    for position, low, high, _ in diagram.branches():
        if ways.get(position, _BOTH) != _BOTH:
            ways[position] |= _ACTIVATES * diagram.meet(high, low ^ 1)
            ways[position] |= _INHIBITS * diagram.meet(low, high ^ 1)
    return ways


def _polarities(circuit: Circuit) -> list[int]:
    ways = [0] * (1 + circuit.arity + len(circuit.gates))
    ways[circuit.output >> 1] = _INHIBITS if circuit.output & 1 else _ACTIVATES
    for signal in range(len(ways) - 1, circuit.arity, -1):
        operation, *literals = circuit.gates[signal - circuit.arity - 1]
        way = _BOTH if operation == XOR else ways[signal]
        for literal in literals:
            ways[literal >> 1] |= (0, _INHIBITS, _ACTIVATES, way)[way] if literal & 1 else way
    return ways[1 : circuit.arity + 1]

"""Which arguments of a rule matter, how much, and whether they activate or inhibit.

Each question compares the two *cofactors* of an argument: the rule with that argument at 0, and
with it at 1. The argument matters if they differ, its influence is the share of rows in which they
do, and it activates if the rule can go from 0 in the first to 1 in the second.

A small rule is asked through its truth table, and a wide one through its binary decision diagram,
so the answers are exact for any number of arguments. A diagram can be exponentially large. Its
steps are therefore limited, and a rule that needs more raises `TooLargeError`. The diagram is our
own, because oxidd is not on every platform and sensitivity and wiring must work without it.
"""

import functools
import operator
import random
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

from markovbn._runtime.limits import Attempt, first_success, if_in_reach
from markovbn.errors import TooLargeError
from markovbn.network.circuit import AND, FALSE, TRUE, XOR, Circuit, CircuitBuilder
from markovbn.network.rule import Rule, cofactors

Answer = TypeVar("Answer")

# The most steps of a diagram in a first and in a last try. Round numbers: at a few microseconds
# and a few hundred bytes a step, the last takes seconds and hundreds of megabytes.
_SHORT_TRY, _LONG_TRY = 400_000, 2_500_000
# The widest rule that is tried on random rows, and the rows of each of three kinds. Round numbers;
# they decide only whether a diagram is needed.
_WIDEST_SAMPLED, _ROWS = 128, 1024
# An argument's effects are two bits, which index their names.
_ACTIVATES, _INHIBITS, _BOTH, _UNKNOWN = 1, 2, 3, 4
_SIGNS = ("none", "positive", "negative", "dual", "unknown")


def bias(rule: Rule) -> float:
    """The share of rows in which the rule is true."""
    return _profile(rule).bias


def influences(rule: Rule) -> tuple[float, ...]:
    """For each argument, the share of rows in which flipping it flips the rule."""
    return _profile(rule).influences


def essential(rule: Rule) -> tuple[int, ...]:
    """The positions of the arguments that matter in at least one row.

    One whose influence is too small for a float, as in an AND of 1,500 names, still counts.
    """
    if not rule.has_cheap_table and all(_sampled_effects(rule)):
        return tuple(range(rule.arity))
    return _profile(rule).essential


def drop_ignored(rule: Rule) -> tuple[Rule, tuple[int, ...]]:
    """The rule of the arguments that matter, and their positions."""
    matter = essential(rule)
    return rule.restrict(dict.fromkeys(set(range(rule.arity)) - set(matter), 0)), matter


def satisfiable(builder: CircuitBuilder[Any], literal: int) -> bool:
    """Whether a literal of a circuit that is being built holds in some row."""
    if literal == FALSE:
        return False
    rule = Rule.from_circuit(builder.finish(literal)[0])
    if rule.has_cheap_table:
        return rule.table != 0
    return _on_diagram(rule, lambda diagram: diagram.root != FALSE)


def signs(rule: Rule, thorough: bool = False) -> list[str]:
    """For each argument: "positive", "negative", "dual", or "none" if it has no effect.

    A wide rule is read off its circuit, where an argument that stands only plain or only negated
    gets that sign even if it has no effect. One that stands both ways is "dual" if random rows show
    both effects. The others need the decision diagram, and are "unknown" unless we are `thorough`
    and that is not too large.
    """
    if rule.has_cheap_table:
        halves = (cofactors(rule.table, rule.arity, i) for i in range(rule.arity))
        return [_SIGNS[_effects(on & ~off, off & ~on)] for off, on in halves]
    possible, seen = _polarities(rule.circuit), _sampled_effects(rule)
    unsure = {i: _UNKNOWN for i in range(rule.arity) if possible[i] == _BOTH != seen[i]}
    if unsure and thorough:
        exact = if_in_reach(lambda: _on_diagram(rule, lambda diagram: diagram.effects(unsure)))
        unsure = exact or unsure
    return [_SIGNS[unsure.get(i, effects)] for i, effects in enumerate(possible)]


def _effects(rises: int, falls: int) -> int:
    """An argument's effects, from the rows where it raises the rule and where it lowers it."""
    return _ACTIVATES * bool(rises) | _INHIBITS * bool(falls)


def _polarities(circuit: Circuit) -> list[int]:
    """For each argument, the effects that the circuit's wiring allows.

    They are passed back from the output: an AND keeps them, a negation swaps them, and an XOR
    allows both.
    """
    ways = [0] * (1 + circuit.arity + len(circuit.gates))
    ways[circuit.output >> 1] = _INHIBITS if circuit.output & 1 else _ACTIVATES
    for signal in range(len(ways) - 1, circuit.arity, -1):
        operation, *literals = circuit.gates[signal - circuit.arity - 1]
        way = _BOTH if operation == XOR else ways[signal]
        for literal in literals:
            ways[literal >> 1] |= (0, _INHIBITS, _ACTIVATES, way)[way] if literal & 1 else way
    return ways[1 : circuit.arity + 1]


@functools.lru_cache(maxsize=256)
def _sampled_effects(rule: Rule) -> tuple[int, ...]:
    """For each argument, the effects that random rows show. It may have others too.

    A row in which a flip changes the rule proves that effect. That settles most questions about a
    dense circuit in a small part of its diagram's time: a sixth, for a majority of 41. A sparse or
    very wide circuit is not tried. The rows are always the same, and have 1s with the
    probabilities 1/2, 1/4 and 3/4.
    """
    arity, circuit = rule.arity, rule.circuit
    if arity > _WIDEST_SAMPLED or len(circuit.gates) < 4 * arity:
        return (0,) * arity
    # One integer holds a block of rows as drawn, then that block with each argument flipped.
    draw = random.Random(0)
    size = 3 * _ROWS
    block = (1 << size) - 1
    copies = sum(1 << size * i for i in range(arity + 1))
    columns = []
    for _ in range(arity):
        a, b = draw.getrandbits(_ROWS), draw.getrandbits(_ROWS)
        columns.append(a | (a & b) << _ROWS | (a | b) << 2 * _ROWS)
    arguments = [x * copies ^ block << size * i for i, x in enumerate(columns, 1)]
    values = circuit.fold(arguments, 0, (block * copies).__xor__, operator.and_, operator.xor)
    changes = (((values ^ values >> size * i) & block, x) for i, x in enumerate(columns, 1))
    return tuple(_effects(c & ~(x ^ values), c & (x ^ values)) for c, x in changes)


class _Profile(NamedTuple):
    """The answers that one table or one diagram gives together, and that are remembered."""

    bias: float
    influences: tuple[float, ...]
    essential: tuple[int, ...]


@functools.lru_cache(maxsize=2048)
def _profile(rule: Rule) -> _Profile:
    """A rule's profile. A row in which two cofactors differ stands for two rows of the table."""
    if not rule.has_cheap_table:
        return _on_diagram(rule, _Diagram.profile)
    rows = 2**rule.arity
    halves = (cofactors(rule.table, rule.arity, position) for position in range(rule.arity))
    shares = tuple(2 * (low ^ high).bit_count() / rows for low, high in halves)
    matter = tuple(position for position, share in enumerate(shares) if share)
    return _Profile(rule.table.bit_count() / rows, shares, matter)


class _Diagram:
    """The reduced, ordered binary decision diagram of a circuit.

    A node tests one argument, and has an edge for each of its values. Every path tests the
    arguments in one order, and no two nodes are alike, so equal functions are the same edge. An
    edge is ``2 * node + negated``, like a literal; node 0 is the constant false. Time and memory
    are linear in the steps, each of which makes at most one node.

    Parameters
    ----------
    order : list of int
        The position of the argument at each level. The root has the highest level.

    Attributes
    ----------
    nodes : list of (level, low edge, high edge)
        Children come before their parents. The constant has the level -1.
    shares : list of float
        For each edge, the share of rows in which it is true. A negated edge has its own entry,
        since subtracting from 1 would lose a tiny share.
    root : int
    """

    def __init__(self, circuit: Circuit, order: list[int], max_steps: int) -> None:
        self.arity, self.order = circuit.arity, order
        self.nodes = [(-1, FALSE, FALSE)]
        self.shares = [0.0, 1.0]
        self._unique: dict[tuple[int, int, int], int] = {}
        self._applied: dict[int, dict[tuple[int, int], int]] = {AND: {}, XOR: {}}
        self._steps, self._max_steps = 0, max_steps
        edges = {position: self._edge(level, FALSE, TRUE) for level, position in enumerate(order)}
        arguments = [edges.get(position, FALSE) for position in range(circuit.arity)]
        and_, xor = functools.partial(self.apply, AND), functools.partial(self.apply, XOR)
        self.root = circuit.fold(arguments, FALSE, TRUE.__xor__, and_, xor)

    def profile(self) -> _Profile:
        """An argument decides where a path reaches one of its nodes and the two branches differ.

        A path meets at most one node of an argument, so these shares add up to its influence.
        """
        found: dict[int, float] = {}
        for position, low, high, reach in self._branches():
            differ = self.apply(XOR, low, high)
            found[position] = found.get(position, 0.0) + reach * self.shares[differ]
        shares = tuple(found.get(position, 0.0) for position in range(self.arity))
        return _Profile(self.shares[self.root], shares, tuple(sorted(found)))

    def effects(self, positions: Iterable[int]) -> dict[int, int]:
        """An argument activates if, at one of its nodes, high can hold where low fails."""
        found = dict.fromkeys(positions, 0)
        for position, low, high, _ in self._branches():
            if found.get(position, _BOTH) != _BOTH:
                rises, falls = self.apply(AND, high, low ^ 1), self.apply(AND, low, high ^ 1)
                found[position] |= _effects(rises, falls)
        return found

    def apply(self, operation: int, left: int, right: int) -> int:
        """The edge of the AND or the XOR of two edges, by Shannon's recursion on an explicit stack.

        Both edges are split on the higher of their levels, and the results for the two halves
        become the branches of a node. Each pair of edges is worked out once, which is one step.
        """
        known = self._applied[operation]
        pending: list[tuple[int, int, int | None]] = [(left, right, None)]
        results: list[int] = []
        while pending:
            left, right, level = pending.pop()
            if left > right:
                left, right = right, left
            if level is not None:
                high, low = results.pop(), results.pop()
                known[left, right] = edge = self._edge(level, low, high)
                results.append(edge)
                self._count_step()
            elif operation == XOR and (left <= TRUE or left ^ right <= 1):
                results.append(left ^ right)
            elif left <= TRUE or left ^ right <= 1:
                results.append(right if left in (TRUE, right) else FALSE)
            elif (left, right) in known:
                results.append(known[left, right])
            else:
                level = max(self.nodes[left >> 1][0], self.nodes[right >> 1][0])
                left0, left1 = self._split(left, level)
                right0, right1 = self._split(right, level)
                pending += [(left, right, level), (left1, right1, None), (left0, right0, None)]
        return results[0]

    def _count_step(self) -> None:
        self._steps += 1
        if self._steps > self._max_steps:
            raise TooLargeError(
                f"a rule with {len(self.order)} inputs is too intricate to analyse "
                f"exactly: its decision diagram needs over {self._max_steps:,} steps"
            )

    def _branches(self) -> Iterator[tuple[int, int, int, float]]:
        """Each reachable node: its argument, its two edges, and the share of rows that get there.

        Parents come before their children, so a share is complete by the time it is passed on.
        """
        reach = {self.root: 1.0}
        for edge in range(self.root | 1, TRUE, -1):
            if edge in reach:
                level = self.nodes[edge >> 1][0]
                low, high = self._split(edge, level)
                yield self.order[level], low, high, reach[edge]
                for child in (low, high):
                    reach[child] = reach.get(child, 0.0) + reach[edge] / 2

    def _edge(self, level: int, low: int, high: int) -> int:
        """The edge that tests `level`. A stored low edge is never negated, to keep nodes unique."""
        if low == high:
            return low
        negated = low & 1
        low, high = low ^ negated, high ^ negated
        node = level, low, high
        if node not in self._unique:
            self._unique[node] = 2 * len(self.nodes)
            self.nodes.append(node)
            shares = self.shares
            shares += (shares[low] + shares[high]) / 2, (shares[low ^ 1] + shares[high ^ 1]) / 2
        return self._unique[node] ^ negated

    def _split(self, edge: int, level: int) -> tuple[int, int]:
        """The cofactors of an edge for the argument at `level`, which is not below its own."""
        own_level, low, high = self.nodes[edge >> 1]
        return (low ^ edge & 1, high ^ edge & 1) if own_level == level else (edge, edge)


def _on_diagram(rule: Rule, question: Callable[[_Diagram], Answer]) -> Answer:
    """The answer from the rule's diagram, in the first order of the arguments that is in reach.

    A diagram's size hangs on its order, and no order suits all rules. Two are tried: the most used
    arguments nearest the root, and neighbours together. Both get a short try before a long one.
    """

    def attempt(order: list[int], max_steps: int) -> Attempt[Answer]:
        return Attempt(lambda: question(_Diagram(rule.circuit, order, max_steps)))

    uses = Counter(literal >> 1 for _, *literals in rule.circuit.gates for literal in literals)
    together = _depth_first_order(rule.circuit)
    by_use = sorted(together, key=lambda position: uses[position + 1])
    tries = [attempt(order, n) for n in (_SHORT_TRY, _LONG_TRY) for order in (by_use, together)]
    return first_success(tries[-1:] if by_use == together else tries)[0]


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

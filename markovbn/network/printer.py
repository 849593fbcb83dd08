"""The one printer of rules, for every notation, without recursion.

Rewriting a rule as a circuit that is short when written out as a formula.

A formula cannot share a gate: it repeats it at every use, so its length can be exponential in the
size of the circuit. The length is therefore worked out first, without writing anything.
"""

import functools
import heapq
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from markovbn.errors import TooLargeError
from markovbn.network.circuit import AND, XOR, Circuit, CircuitBuilder
from markovbn.network.parser import CountingRule
from markovbn.network.rule import Rule, all_rows
from markovbn.network.tokens import MAX_RULE, MAX_TEXT, quote


class Brackets(NamedTuple):
    """What stands before, between and after the operands of an operator."""

    before: str
    between: str
    after: str


class Notation(NamedTuple):
    """How a format spells a formula. Without `xor`, it is spelt with the other operators."""

    constants: tuple[str, str]
    not_: Brackets
    and_: Brackets
    or_: Brackets
    xor: Brackets | None = None
    room: int = MAX_TEXT


def infix(false: str, true: str, not_: str, *operators: str) -> Notation:
    """The notation with these signs for NOT, AND, OR and perhaps XOR."""
    brackets = [Brackets("(", f" {sign} ", ")") for sign in operators]
    and_, or_, *xor = brackets
    negation = Brackets(not_, "", "")
    return Notation((false, true), negation, and_, or_, xor[0] if xor else None, MAX_RULE - 1000)


_OWN = infix("0", "1", "!", "&", "|", "^")


def rule_text(target: str, rule: Rule, names: Sequence[str]) -> str:
    """The rule of `target`, which reads `names`, as text that the parser reads back."""
    atoms = [quote(name) for name in names]
    if isinstance(rule, CountingRule):
        return rule.text(atoms)
    return formula(target, formula_circuit(rule, with_xor=True), atoms, _OWN)


def formula(target: str, circuit: Circuit, atoms: Sequence[str], notation: Notation) -> str:
    """Write out `circuit` with `atoms` for its arguments, if that is not too long to read back.

    Every inner operator is bracketed, so the text does not depend on a reader's precedence.
    """
    if length(circuit, [len(atom) + 3 for atom in atoms]) > notation.room:
        raise _too_long(target, circuit, notation.room)
    if circuit.output >> 1 == 0:
        return notation.constants[circuit.output]
    # Operands go in the order of the last argument they read, which is about as they were typed.
    latest = list(range(circuit.arity + 1))
    for _, left, right in circuit.gates:
        latest.append(max(latest[left >> 1], latest[right >> 1]))
    pieces = []
    pending: list[str | int] = [circuit.output]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            pieces.append(item)
            continue
        gate = (item >> 1) - circuit.arity - 1
        if item & 1 and (gate < 0 or circuit.gates[gate][0] == XOR):
            pieces.append(notation.not_.before)
            pending += (notation.not_.after, item ^ 1)
        elif gate < 0:
            pieces.append(atoms[(item >> 1) - 1])
        else:
            plain = notation.or_ if item & 1 else notation.and_
            brackets = notation.xor if circuit.gates[gate][0] == XOR and notation.xor else plain
            if item != circuit.output or brackets.before != "(":
                pieces.append(brackets.before)
                pending.append(brackets.after)
            for operand in sorted(circuit.operands(gate), key=lambda x: (-latest[x >> 1], -x)):
                pending += (operand ^ item & 1, brackets.between)
            pending.pop()
    if len(text := "".join(pieces)) > notation.room:
        raise _too_long(target, circuit, notation.room)
    return text


def _too_long(target: str, circuit: Circuit, room: int) -> TooLargeError:
    return TooLargeError(
        f"the rule of {target}, with its {circuit.arity} inputs, is too long to write as a "
        f"formula: the text would pass the limit of {room / 2**20:.0f} MiB"
    )


_LONG = 2**62
# A rule keeps the structure it was typed with while that takes no more names than this.
_READABLE = 200


def formula_circuit(rule: Rule, with_xor: bool) -> Circuit:
    """The circuit to print for `rule`; it has XOR gates only if `with_xor`."""

    def finished(circuit: Circuit) -> Circuit:
        return circuit if with_xor else _without_xor(circuit)

    if rule.tabulated:
        return finished(_from_table(rule.table, rule.arity))
    typed = finished(rule.circuit)
    if rule.has_cheap_table and length(typed) > max(_READABLE, 2 * len(rule.circuit.gates)):
        return min(typed, finished(_from_table(rule.table, rule.arity)), key=length)
    return typed


def length(circuit: Circuit, weights: Sequence[int] | None = None) -> int:
    """How many names the formula of `circuit` holds, or the sum of their `weights`."""
    sizes = [1, *(weights or [1] * circuit.arity)]
    for _, left, right in circuit.gates:
        sizes.append(min(sizes[left >> 1] + sizes[right >> 1], _LONG))
    return sizes[circuit.output >> 1]


def _from_table(table: int, arity: int) -> Circuit:
    """Shannon's expansion, with shorter forms where an argument is monotone or acts by XOR."""
    builder: CircuitBuilder[int] = CircuitBuilder()
    arguments = [builder.argument(position) for position in range(arity)]
    masks = [all_rows(remaining) for remaining in range(arity)]

    @functools.cache
    def expand(rows: int, remaining: int) -> int:
        if remaining == 0:
            return rows
        x, mask = arguments[arity - remaining], masks[remaining - 1]
        off, on = rows & mask, rows >> (1 << (remaining - 1))
        if off ^ on == mask:
            return builder.xor(x, expand(off, remaining - 1))
        if on & ~off == 0:
            x, off, on = x ^ 1, on, off
        low, high = expand(off, remaining - 1), expand(on, remaining - 1)
        if off & ~on or low == high:
            return builder.choose(x, high, low)
        return builder.or_(builder.and_(x, high), low)

    return builder.finish(expand(table, arity))[0]


def _without_xor(circuit: Circuit) -> Circuit:
    """Spell XOR with AND and NOT. A chain of k is balanced first: k² names in place of 2^k."""
    if all(operation == AND for operation, _, _ in circuit.gates):
        return circuit
    builder: CircuitBuilder[int] = CircuitBuilder()
    uses = Counter(literal >> 1 for gate in circuit.gates for literal in gate[1:])
    # Each signal is the XOR of a list of terms, (length, literal), until something needs its value.
    terms = [[(1, 0)], *([(1, builder.argument(i))] for i in range(circuit.arity))]

    def value(literal: int) -> tuple[int, int]:
        heap = terms[literal >> 1]
        heapq.heapify(heap)
        while len(heap) > 1:
            (size, a), (other, b) = heapq.heappop(heap), heapq.heappop(heap)
            heapq.heappush(heap, (min(2 * (size + other), _LONG), builder.choose(a, b ^ 1, b)))
        return heap[0][0], heap[0][1] ^ literal & 1

    def parts(literal: int) -> list[tuple[int, int]]:
        return terms[literal >> 1] if uses[literal >> 1] == 1 > literal & 1 else [value(literal)]

    for operation, left, right in circuit.gates:
        if operation == XOR:
            few, many = sorted((parts(left), parts(right)), key=len)
            many.extend(few)
            terms.append(many)
        else:
            (size, a), (other, b) = value(left), value(right)
            terms.append([(min(size + other, _LONG), builder.and_(a, b))])
    return builder.finish(value(circuit.output)[1])[0]

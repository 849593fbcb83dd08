"""The one printer of rules, for every notation, without recursion.

A formula cannot share a gate: it repeats it at every use, so its length can be exponential in the
size of the circuit. The printer therefore first chooses a circuit whose formula is short, then
works out that formula's length without writing anything, and only then writes it.
"""

import heapq
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from markovbn.errors import TooLargeError
from markovbn.network.circuit import AND, XOR, Circuit, CircuitBuilder
from markovbn.network.rule import CountingRule, Rule, table_to_circuit
from markovbn.network.tokens import MAX_RULE, MAX_TEXT, quote

# Lengths are capped here, far above any limit, so that they stay small integers.
_ENDLESS = 2**62
# A rule keeps the structure it was typed with while that takes no more names than this. A round
# number; the meaning of the text does not depend on it.
_READABLE = 200


class Brackets(NamedTuple):
    """What stands before, between and after the operands of an operator."""

    before: str
    between: str
    after: str


class Notation(NamedTuple):
    """How a format spells a formula.

    Attributes
    ----------
    constants : pair of str
        False and true.
    not_, and_, or_, xor : Brackets
        Without `xor`, an XOR is spelt with the other operators.
    max_length : int
        The most characters that the format's reader accepts in one rule.
    """

    constants: tuple[str, str]
    not_: Brackets
    and_: Brackets
    or_: Brackets
    xor: Brackets | None = None
    max_length: int = MAX_TEXT


def infix(false: str, true: str, not_: str, *operators: str) -> Notation:
    """The notation with these signs for NOT, AND, OR and perhaps XOR.

    It leaves 1,000 characters of a rule's limit for the rest of its line.
    """
    and_, or_, *xor = (Brackets("(", f" {sign} ", ")") for sign in operators)
    negation = Brackets(not_, "", "")
    return Notation((false, true), negation, and_, or_, xor[0] if xor else None, MAX_RULE - 1000)


WITH_XOR = infix("0", "1", "!", "&", "|", "^")


def rule_text(target: str, rule: Rule, names: Sequence[str]) -> str:
    """The rule of `target`, which reads `names`, as text that the parser reads back."""
    atoms = [quote(name) for name in names]
    if isinstance(rule, CountingRule):
        return rule.text(atoms)
    return formula(target, rule, atoms, WITH_XOR)


def formula(target: str, rule: Rule, atoms: Sequence[str], notation: Notation) -> str:
    """Write out the rule of `target` with `atoms` for its arguments, if it can be read back.

    Every inner operator is bracketed, so the text does not depend on a reader's precedence. A text
    that is too long raises `TooLargeError`. Counting each name with three characters for its
    operator shows that beforehand, unless the text comes close to the limit.
    """
    circuit = shortest_circuit(rule, notation)
    if length(circuit, [len(atom) + 3 for atom in atoms]) <= notation.max_length:
        text = _text(circuit, atoms, notation)
        if len(text) <= notation.max_length:
            return text
    raise TooLargeError(
        f"the rule of {target}, with its {rule.arity} inputs, is too long to write as a "
        f"formula: the text would pass the limit of {notation.max_length / 2**20:.0f} MiB"
    )


def shortest_circuit(rule: Rule, notation: Notation) -> Circuit:
    """The circuit to print for `rule`, with only the operators that the `notation` has.

    It is the one that was typed, so that its author recognises it. Only if sharing makes that
    formula much longer than its circuit is the truth table's circuit tried too.
    """

    def spelt(circuit: Circuit) -> Circuit:
        return circuit if notation.xor else _without_xor(circuit)

    typed = spelt(rule.circuit)
    if rule.has_cheap_table and length(typed) > max(_READABLE, 2 * len(rule.circuit.gates)):
        return min(typed, spelt(table_to_circuit(rule.table, rule.arity)), key=length)
    return typed


def length(circuit: Circuit, weights: Sequence[int] | None = None) -> int:
    """How many names the formula of `circuit` holds, or the sum of their `weights`."""
    sizes = [1, *(weights or [1] * circuit.arity)]
    for _, left, right in circuit.gates:
        sizes.append(min(sizes[left >> 1] + sizes[right >> 1], _ENDLESS))
    return sizes[circuit.output >> 1]


def _text(circuit: Circuit, atoms: Sequence[str], notation: Notation) -> str:
    """The formula from left to right, from a stack of the texts and literals still to be written.

    A negated AND is written as the OR of its negated operands, which undoes how an OR is stored.
    Operands go in the order of the last argument that they read, which is about as they were typed.
    """
    if circuit.output >> 1 == 0:
        return notation.constants[circuit.output]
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
        gate, negated = (item >> 1) - circuit.arity - 1, item & 1
        is_and = gate >= 0 and circuit.gates[gate][0] == AND
        if negated and not is_and:
            pieces.append(notation.not_.before)
            pending += (notation.not_.after, item ^ 1)
        elif gate < 0:
            pieces.append(atoms[(item >> 1) - 1])
        else:
            brackets = (notation.or_ if negated else notation.and_) if is_and else notation.xor
            assert brackets is not None
            if item != circuit.output or brackets.before != "(":
                pieces.append(brackets.before)
                pending.append(brackets.after)
            for operand in sorted(circuit.operands(gate), key=lambda x: (-latest[x >> 1], -x)):
                pending += (operand ^ negated, brackets.between)
            pending.pop()
    return "".join(pieces)


def _without_xor(circuit: Circuit) -> Circuit:
    """The same function, with each XOR spelt as ``a & !b | !a & b``.

    That writes both operands twice, so a chain of k XORs would take 2^k names. But XOR is
    associative and commutative. So a chain is first gathered as a list of terms, and the two
    shortest are joined again and again, as in a Huffman code. The balanced tree takes k² names.
    """
    if all(operation == AND for operation, _, _ in circuit.gates):
        return circuit
    builder: CircuitBuilder[int] = CircuitBuilder()
    uses = Counter(literal >> 1 for gate in circuit.gates for literal in gate[1:])
    # Each signal is the XOR of a list of terms, (length, literal), until something needs its value.
    terms = [[(1, 0)], *([(1, builder.argument(i))] for i in range(circuit.arity))]

    def value(literal: int) -> tuple[int, int]:
        """Join a signal's terms into one, and give its length and its literal."""
        heap = terms[literal >> 1]
        heapq.heapify(heap)
        while len(heap) > 1:
            (size, a), (other, b) = heapq.heappop(heap), heapq.heappop(heap)
            heapq.heappush(heap, (min(2 * (size + other), _ENDLESS), builder.choose(a, b ^ 1, b)))
        return heap[0][0], heap[0][1] ^ literal & 1

    def parts(literal: int) -> list[tuple[int, int]]:
        """The terms that an operand adds to an XOR. One that others read too stays whole."""
        continues_chain = uses[literal >> 1] == 1 and not literal & 1
        return terms[literal >> 1] if continues_chain else [value(literal)]

    for operation, left, right in circuit.gates:
        if operation == XOR:
            few, many = sorted((parts(left), parts(right)), key=len)
            many.extend(few)
            terms.append(many)
        else:
            (size, a), (other, b) = value(left), value(right)
            terms.append([(min(size + other, _ENDLESS), builder.and_(a, b))])
    return builder.finish(value(circuit.output)[1])[0]

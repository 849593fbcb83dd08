"""A network on its way into a file. Inputs get a rule too, so that the node order survives.

Giving nodes the names that a format can hold.

A rule as an OR of cubes, which are ANDs of some of its arguments, plain or negated.

A small rule gets an irredundant cover, by splitting its table on one argument after another. A
wide one is multiplied out gate by gate. Either may need exponentially many cubes.
"""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from markovbn.errors import TooLargeError
from markovbn.network.circuit import XOR, Circuit
from markovbn.network.network import AnyNetwork, Choice, choices_of
from markovbn.network.printer import Notation, formula, formula_circuit
from markovbn.network.rule import Rule, all_rows
from markovbn.network.tokens import FUNCTIONS, KEYWORDS, MAX_TEXT, TEMPORAL


class Written(NamedTuple):
    """A file's content, the new name of each node that needed one, and what to warn of.

    The `companion` is the text of a second file, if the format has one.
    """

    content: str | bytes
    renamed: dict[str, str]
    notes: Sequence[str] = ()
    companion: str = ""


class Draft:
    """The names and formulas of a network, in a format that `holds` only some names."""

    def __init__(self, net: AnyNetwork, holds: Callable[[str], object]) -> None:
        self.net = net
        self.names = fit_names(net.nodes, holds)
        self.choices = choices_of(net)
        self.notes: list[str] = []

    def formula(
        self, node: int, choice: Choice, notation: Notation, names: Sequence[str] | None = None
    ) -> str:
        atoms = [(names or self.names)[position] for position in choice.regulators]
        circuit = formula_circuit(choice.rule, with_xor=notation.xor is not None)
        return formula(self.net.nodes[node], circuit, atoms, notation)

    def comment(self, sign: str = "#") -> list[str]:
        """A line about the nodes that `fix` has removed."""
        pins = ", ".join(f"{ascii(name)[1:-1]}={value}" for name, value in self.net.fixed.items())
        return [f"{sign} Fixed and left out: {pins}"] if pins else []

    def finish(self, lines: Iterable[str]) -> Written:
        """The file of these lines, if it stays within what the readers accept."""
        kept, room = [], MAX_TEXT
        for line in lines:
            kept.append(line)
            room -= len(line.encode()) + 1
            if room < 0:
                raise TooLargeError(f"the file would pass the limit of {MAX_TEXT >> 20} MiB")
        pairs = zip(self.net.nodes, self.names, strict=True)
        renamed = {old: new for old, new in pairs if old != new}
        return Written("\n".join([*kept, ""]), renamed, self.notes)


IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*+")
_RESERVED = KEYWORDS | FUNCTIONS | TEMPORAL | {"targets"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def fits(pattern: re.Pattern[str]) -> Callable[[str], bool]:
    """The test for a name that matches `pattern` and is no word of a rule language."""
    return lambda name: bool(pattern.fullmatch(name)) and name.lower() not in _RESERVED


def identifier(name: str) -> str:
    """The nearest name that every format holds: NFκB gives NFkappaB, and Ca2+ gives Ca2_plus."""
    letters = "".join(map(_latin, unicodedata.normalize("NFKD", name)))
    letters = re.sub(r"[-−]\Z", "_minus", letters).replace("+", " plus ")
    plain = "_".join(re.findall(r"[A-Za-z0-9_]+", letters)) or "node"
    return f"v_{plain}" if plain[0].isdigit() or plain.lower() in _RESERVED else plain


def fit_names(nodes: Sequence[str], holds: Callable[[str], object]) -> list[str]:
    """A name for each node. One that `holds` is kept; a new one is unique even ignoring case."""
    taken = {name.lower() for name in nodes if holds(name)}
    numbers: dict[str, int] = {}
    names = []
    for name in nodes:
        if not holds(name):
            nearest = identifier(name)
            name = stem = nearest if holds(nearest) else f"v_{nearest}"
            while name.lower() in taken:
                numbers[stem.lower()] = number = numbers.get(stem.lower(), 1) + 1
                name = f"{stem}_{number}"
            taken.add(name.lower())
        names.append(name)
    return names


def _latin(character: str) -> str:
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        word = greek[2].replace("LAMDA", "LAMBDA")
        return word.lower() if greek[1] == "SMALL" else word.title()
    return "" if unicodedata.combining(character) else character


_MAX_CUBES = 200_000
_MAX_WORK = 10 * _MAX_CUBES

# The bits of the arguments that must be 1, and of those that must be 0.
Cube = tuple[int, int]


def cover(target: str, rule: Rule) -> list[str]:
    """The cubes in which the rule of `target` holds, with 0, 1 or - for each argument."""
    cubes = _of_table(rule.table, rule.arity) if rule.has_cheap_table else _of_gates(rule.circuit)
    if cubes is None:
        raise TooLargeError(
            f"the rule of {target}, with its {rule.arity} inputs, is too long to write as a table: "
            f"it needs more than {_MAX_CUBES:,} rows"
        )
    return [
        "".join("-10"[(on >> i & 1) + 2 * (off >> i & 1)] for i in range(rule.arity))
        for on, off in cubes
    ]


def _of_table(table: int, arity: int) -> list[Cube]:
    @functools.cache
    def between(least: int, most: int, remaining: int) -> tuple[list[Cube], int]:
        """Cubes that cover the rows `least` and stay within `most`, and the rows they cover."""
        if not least or most == all_rows(remaining):
            return ([(0, 0)], most) if least else ([], 0)
        bit, half, mask = 1 << arity - remaining, 1 << remaining - 1, all_rows(remaining - 1)
        least0, least1, most0, most1 = least & mask, least >> half, most & mask, most >> half
        low, rows0 = between(least0 & ~most1, most0, remaining - 1)
        high, rows1 = between(least1 & ~most0, most1, remaining - 1)
        free, rows = between(least0 & ~rows0 | least1 & ~rows1, most0 & most1, remaining - 1)
        cubes = [*((on | bit, off) for on, off in high), *((on, off | bit) for on, off in low)]
        return cubes + free, rows0 | rows | (rows1 | rows) << half

    return between(table, table, arity)[0]


def _of_gates(circuit: Circuit) -> list[Cube] | None:
    first = 2 * (circuit.arity + 1)
    covers: dict[int, list[Cube]] = {0: [], 1: [(0, 0)]}
    for i in range(circuit.arity):
        covers[2 * i + 2], covers[2 * i + 3] = [(1 << i, 0)], [(0, 1 << i)]
    # Each literal that is needed, as an OR of ANDs of two literals.
    terms: dict[int, list[tuple[int, int]]] = {}
    pending = [circuit.output]
    while pending:
        if (literal := pending.pop()) >= first and literal not in terms:
            terms[literal] = _terms(circuit, literal, first)
            pending += (operand for term in terms[literal] for operand in term)
    work = 0
    for literal in sorted(terms):
        work += sum(len(covers[a]) * len(covers[b]) for a, b in terms[literal])
        if work > _MAX_WORK:
            return None
        products = (
            (on | on2, off | off2)
            for a, b in terms[literal]
            for on, off in covers[a]
            for on2, off2 in covers[b]
            if not (on & off2 or off & on2)
        )
        covers[literal] = list(dict.fromkeys(products))
        if len(covers[literal]) > _MAX_CUBES:
            return None
    return covers[circuit.output]


def _terms(circuit: Circuit, literal: int, first: int) -> list[tuple[int, int]]:
    operation, left, right = circuit.gates[literal - first >> 1]
    if operation == XOR:
        return [(left, right ^ 1 ^ literal & 1), (left ^ 1, right ^ literal & 1)]
    if not literal & 1:
        return [(left, right)]
    return [(operand ^ 1, 1) for operand in circuit.operands(literal - first >> 1)]

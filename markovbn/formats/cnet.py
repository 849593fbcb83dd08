"""The truth tables of BNS, CANA and bioLQM: ``.n 2 2 1 3``, and rows such as ``1- 1``.

``.v n`` counts the nodes, and ``.n i k r1 ... rk`` opens the table of node i with k regulators.
A row is a *cube*: 0, 1 or - (either) for each regulator, and then the value. States in no row give
0, so a rule is the OR of its rows for 1. To write a rule, such a *cover* of cubes must be found.

The tools differ most in how they name nodes: by ``.l`` lines, or in several kinds of comment.
"""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from markovbn.errors import ParseError, TooLargeError
from markovbn.formats.saving import IDENTIFIER, Draft, Written
from markovbn.network.circuit import FALSE, TRUE, XOR, Circuit, CircuitBuilder
from markovbn.network.influence import satisfiable
from markovbn.network.network import Network, assemble
from markovbn.network.rule import COPY, SMALL_ARITY, NamedRule, Rule, all_rows, argument_table
from markovbn.network.tokens import Document, listed, multi_valued, shown

_LINE = re.compile(r"\S[^\n]*+")
_NUMBER = re.compile(r"[0-9]{1,9}")
_LABEL = re.compile(r"\.l\s++(\S++)\s++(\S.*)")
_NUMBERED_COMMENT = re.compile(r"#\s*+([0-9]{1,9})(\s*+=\s*+|\s++)(\S.*)")
# The most rows that are written for one rule, and the most products on the way. Round numbers.
_MAX_CUBES = 200_000
_MAX_WORK = 10 * _MAX_CUBES

# The bits of the arguments that must be 1, and of those that must be 0.
Cube = tuple[int, int]


class _Table(NamedTuple):
    """A node's regulators by number, its rows for 0 and for 1, and the comment above it."""

    offset: int
    regulators: list[int]
    title: str
    rows: tuple[list[str], list[str]]


def read(document: Document) -> Network:
    """Read the tables. The nodes are in the order of their numbers."""
    tables, comments, labels = _read_tables(document)
    names = _names(document, tables, comments, labels)
    if free := [names[i] for i, t in tables.items() if not t.regulators and not any(t.rows)]:
        document.note(
            "nodes without regulators or rows are inputs, as in CANA; BNS and bioLQM hold them "
            f"at 0, as fix (--fix) would: {listed(free, 20)}"
        )
    return assemble({names[i]: _rule(document, table, i, names) for i, table in tables.items()})


def _read_tables(document: Document) -> tuple[dict[int, _Table], dict[int, str], dict[int, str]]:
    """By the nodes' numbers: their tables in order, the names in comments, and those in labels."""
    size, table = 0, None
    tables: dict[int, _Table] = {}
    labels: dict[int, str] = {}
    comments: dict[int, str] = {}
    for at, line, (keyword, *rest), above in _statements(document, comments):
        if not size:
            if keyword != ".v" or len(rest) != 1:
                reason = f"expected the number of nodes, as '.v 3', not {shown(line)}"
                raise document.error(at, reason)
            (size,) = _numbers(document, at, rest, 10**9)
        elif label := _LABEL.fullmatch(line):
            name = re.split(r"\s#", label[2])[0].rstrip()
            labels[_numbers(document, at, [label[1]], size)[0]] = name
        elif keyword == ".n" and rest[1:2] == [str(len(rest) - 2)]:
            number, *regulators = _numbers(document, at, [rest[0], *rest[2:]], size)
            if number in tables:
                first = document.line(tables[number].offset)
                raise document.error(at, f"node {number} already has a table, on line {first}")
            table = tables[number] = _Table(at, regulators, above, ([], []))
        elif keyword[0] == "." or table is None:
            expected = "'.n', a node's number, the count k and k regulators"
            raise document.error(at, f"expected {expected}, not {shown(line)}")
        else:
            _add_row(document, at, table, "".join([keyword, *rest]))
    if not size or len(tables) < size:
        missing = next(number for number in range(1, size + 2) if number not in tables)
        raise ParseError(f"node {missing} has no table ('.n {missing} ...')", document.source)
    return dict(sorted(tables.items())), comments, labels


def _numbers(document: Document, at: int, words: list[str], most: int) -> list[int]:
    """The `words` as numbers, which must lie from 1 to `most`."""
    for word in words:
        if not _NUMBER.fullmatch(word) or not 1 <= int(word) <= most:
            raise document.error(at, f"expected a number from 1 to {most:,}, not {shown(word)}")
    return [int(word) for word in words]


def _statements(
    document: Document, comments: dict[int, str]
) -> Iterator[tuple[int, str, list[str], str]]:
    """Each line up to ``.e`` that is no comment: its offset, text, words and the comment above it.

    Comments such as ``# 3 = Cdc20`` are put into `comments`. But after the list of names,
    ``# 1 = on`` is a legend.
    """
    above = ""
    for match in _LINE.finditer(document.text):
        line = match[0].rstrip()
        if words := line.partition("#")[0].split():
            if words[0] in (".e", ".end"):
                return
            yield match.start(), line, words, above
        elif (named := _NUMBERED_COMMENT.fullmatch(line)) and "=" in named[2]:
            number = int(named[1])
            if number != 1 or not {1, 2} <= comments.keys():
                comments[number] = named[3]
        above = "" if words else line


def _add_row(document: Document, at: int, table: _Table, row: str) -> None:
    """Check a row, which is given without its spaces, and keep its cube under its value."""
    k = len(table.regulators)
    if len(row) != k + 1 or row.strip("0123456789-") or row[-1] == "-":
        expected = f"{k} of the signs 0, 1 and -, and then the value 0 or 1"
        raise document.error(at, f"expected {expected}, not {shown(row)}")
    if row.strip("01-"):
        raise document.error(at, multi_valued("this row has a level above 1"))
    table.rows[int(row[-1])].append(row[:-1])


def _names(
    document: Document, tables: dict[int, _Table], comments: dict[int, str], labels: dict[int, str]
) -> dict[int, str]:
    """Each node's name, by its number.

    A label comes first, then a comment with the node's number, then a word above the table if every
    table has one. Node i is otherwise called xi.
    """
    titles = {i: table.title.lstrip("#").split() for i, table in tables.items()}
    found = {}
    if all(len(words) == 1 and any(map(str.isalpha, words[0])) for words in titles.values()):
        found = {i: words[0] for i, words in titles.items()}
    found |= _numbered(tables, comments) | labels
    numbers: dict[str, int] = {}
    repeated = []
    for i in tables:
        name = found.get(i, f"x{i}")
        while name in numbers:
            name = f"{name}_{i}"
            repeated.append(name)
        numbers[name] = i
    if repeated:
        document.note(f"nodes that share a name got their number added: {listed(repeated)}")
    return {i: name for name, i in numbers.items()}


def _numbered(tables: dict[int, _Table], comments: dict[int, str]) -> dict[int, str]:
    """The names in comments that start with a node's number.

    A comment on 1 explains the values of the rows, unless other nodes are named in this way too.
    """
    names = {i: name for i, name in comments.items() if i in tables}
    is_list = len(names) > 1
    for i, table in tables.items():
        named = _NUMBERED_COMMENT.fullmatch(table.title)
        if named and int(named[1]) == i:
            yields_to_list = is_list and i in names and (i == 1 or "=" not in named[2])
            names[i] = names[i] if yields_to_list else named[3]
    is_legend = names.keys() == {1} and (len(tables) > 1 or 0 in comments)
    return {} if is_legend else names


def _rule(document: Document, table: _Table, node: int, names: dict[int, str]) -> NamedRule:
    """The OR of a table's rows for 1, each of which is the AND of its tests.

    A regulator that is listed twice is one argument. The rows for 0 add nothing, and are only
    checked for states that they share with a row for 1.
    """
    if not table.regulators and not any(table.rows):
        return COPY, (names[node],)
    read = {number: i for i, number in enumerate(dict.fromkeys(table.regulators))}
    builder: CircuitBuilder[int] = CircuitBuilder()
    # The rows are joined as tables while those are small, and else as gates.
    if small := len(read) <= SMALL_ARITY:
        true, and_, or_ = all_rows(len(read)), int.__and__, int.__or__
        columns = [argument_table(len(read), read[number]) for number in table.regulators]
    else:
        true, and_, or_ = TRUE, builder.and_, builder.or_
        columns = [builder.argument(number) for number in table.regulators]
    literals = [{"1": column, "0": column ^ true} for column in columns]

    def product(row: str) -> int:
        tests = (signs[sign] for signs, sign in zip(literals, row, strict=True) if sign != "-")
        return functools.reduce(and_, tests, true)

    off, on = (functools.reduce(or_, map(product, rows), FALSE) for rows in table.rows)
    if off & on if small else _overlap(table, builder, and_(off, on)):
        document.note(f"rows of {names[node]} give both 0 and 1; 1 is taken", table.offset)
    rule = Rule.from_table(len(read), on) if small else Rule.from_circuit(builder.finish(on)[0])
    return rule, tuple(names[number] for number in read)


def _overlap(table: _Table, builder: CircuitBuilder[int], both: int) -> bool:
    """Whether a wide table gives `both` values somewhere. Full rows need only be compared."""
    if any("-" in row for rows in table.rows for row in rows):
        return satisfiable(builder, both)
    return not set(table.rows[0]).isdisjoint(table.rows[1])


def write(net: Network) -> Written:
    """The rows that give 1, with each name as a label for CANA and as a comment for bioLQM."""
    draft = Draft(net, IDENTIFIER.fullmatch)
    draft.add_pins("#")
    draft.add(f".v {len(net.nodes)}", "")
    draft.add(*(f".l {number} {name}" for number, name in enumerate(draft.names, 1)))
    for node, ((rule, read, _),) in enumerate(draft.choices):
        head = " ".join(map(str, [".n", node + 1, len(read), *(i + 1 for i in read)]))
        rows = [f"{row} 1" for row in cover(net.nodes[node], rule)] or ["-" * len(read) + " 0"]
        draft.add("", f"# {draft.names[node]}", head, *map(str.lstrip, rows))
    draft.add("", ".e")
    return draft.finish()


def cover(target: str, rule: Rule) -> list[str]:
    """The cubes in which the rule of `target` holds, with 0, 1 or - for each argument.

    A small rule is covered from its table, and a wide one from its gates. Either may need
    exponentially many cubes, as a parity does.
    """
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
    """An irredundant cover, found by splitting the table on one argument after another.

    The rows that can be covered only with the argument at 0 get cubes that say so, and likewise at
    1. The rows that are left get cubes in which it is free. No cube can then be dropped.
    """

    @functools.cache
    def between(least: int, most: int, remaining: int) -> tuple[list[Cube], int]:
        """Cubes that cover the rows `least` and stay within `most`, and the rows they cover."""
        if not least or most == all_rows(remaining):
            return ([(0, 0)], most) if least else ([], 0)
        bit = 1 << arity - remaining
        half, mask = 1 << remaining - 1, all_rows(remaining - 1)
        least0, least1 = least & mask, least >> half
        most0, most1 = most & mask, most >> half
        low, rows0 = between(least0 & ~most1, most0, remaining - 1)
        high, rows1 = between(least1 & ~most0, most1, remaining - 1)
        free, rows = between(least0 & ~rows0 | least1 & ~rows1, most0 & most1, remaining - 1)
        cubes = [*((on | bit, off) for on, off in high), *((on, off | bit) for on, off in low)]
        return cubes + free, rows0 | rows | (rows1 | rows) << half

    return between(table, table, arity)[0]


def _of_gates(circuit: Circuit) -> list[Cube] | None:
    """The cover from multiplying out a circuit gate by gate, or None if that passes the limits.

    Only the literals that the output needs are covered, since the negation of a short cover may be
    long. A product of two cubes is dropped if they contradict each other.
    """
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
    """A gate's literal as an OR of ANDs of two literals. The `first` literal is that of gate 0."""
    operation, left, right = circuit.gates[literal - first >> 1]
    if operation == XOR:
        return [(left, right ^ 1 ^ literal & 1), (left ^ 1, right ^ literal & 1)]
    if not literal & 1:
        return [(left, right)]
    return [(operand ^ 1, 1) for operand in circuit.operands(literal - first >> 1)]

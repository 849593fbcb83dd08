"""The truth tables of BNS, CANA and bioLQM: ``.n 2 2 1 3``, and rows such as ``1- 1``."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from markovbn.errors import ParseError
from markovbn.formats.writing import IDENTIFIER, Draft, Written, cover
from markovbn.network.circuit import FALSE, TRUE, CircuitBuilder
from markovbn.network.influence import satisfiable
from markovbn.network.network import Network, assemble
from markovbn.network.rule import COPY, SMALL_ARITY, Rule, all_rows, argument_table
from markovbn.network.tokens import Document, listed, multi_valued, shown

_LINE = re.compile(r"\S[^\n]*+")
_NUMBER = re.compile(r"[0-9]{1,9}")
_LABEL = re.compile(r"\.l\s++(\S++)\s++(\S.*)")
_NUMBERED_COMMENT = re.compile(r"#\s*+([0-9]{1,9})(\s*+=\s*+|\s++)(\S.*)")


@dataclass
class _Table:
    """A node's regulators by number, its rows for 0 and for 1, and the comment above it."""

    offset: int
    regulators: list[int]
    title: str
    rows: tuple[list[str], list[str]] = field(default_factory=lambda: ([], []))


def read(document: Document) -> Network:
    """Read the tables. The nodes are in the order of their numbers."""
    size, above = 0, ""
    tables: dict[int, _Table] = {}
    labels: dict[int, str] = {}
    comments: dict[int, str] = {}
    table = None
    for match in _LINE.finditer(document.text):
        line, at = match[0].rstrip(), match.start()
        if line[0] == "#":
            above = line
            _add_comment(comments, line)
            continue
        keyword, *rest = line.partition("#")[0].split()
        if keyword in (".e", ".end"):
            break
        if keyword == ".v" and not size and len(rest) == 1:
            (size,) = _numbers(document, at, rest, 10**9)
        elif not size:
            raise document.error(at, f"expected the number of nodes, as '.v 3', not {shown(line)}")
        elif label := _LABEL.fullmatch(line):
            name = re.split(r"\s#", label[2])[0].rstrip()
            labels[_numbers(document, at, [label[1]], size)[0]] = name
        elif keyword == ".n" and rest[1:2] == [str(len(rest) - 2)]:
            number, *regulators = _numbers(document, at, [rest[0], *rest[2:]], size)
            if number in tables:
                first = document.line(tables[number].offset)
                raise document.error(at, f"node {number} already has a table, on line {first}")
            table = tables[number] = _Table(at, regulators, above)
        elif keyword[0] == "." or table is None:
            expected = "'.n', a node's number, the count k and k regulators"
            raise document.error(at, f"expected {expected}, not {shown(line)}")
        else:
            _add_row(document, at, table, "".join([keyword, *rest]))
        above = ""
    if not size or len(tables) < size:
        missing = next(number for number in range(1, size + 2) if number not in tables)
        raise ParseError(f"node {missing} has no table ('.n {missing} ...')", document.source)
    tables = dict(sorted(tables.items()))
    names = _names(document, tables, comments, labels)
    if free := [names[i] for i, t in tables.items() if not t.regulators and not any(t.rows)]:
        document.note(
            "nodes without regulators or rows are inputs, as in CANA; BNS and bioLQM hold them "
            f"at 0, as fix (--fix) would: {listed(free, 20)}"
        )
    return assemble({names[i]: _rule(document, table, i, names) for i, table in tables.items()})


def _numbers(document: Document, at: int, words: list[str], most: int) -> list[int]:
    for word in words:
        if not _NUMBER.fullmatch(word) or not 1 <= int(word) <= most:
            raise document.error(at, f"expected a number from 1 to {most:,}, not {shown(word)}")
    return [int(word) for word in words]


def _add_comment(comments: dict[int, str], line: str) -> None:
    """Keep a comment such as ``# 3 = Cdc20``. After the list of names, ``# 1 = on`` is a legend."""
    if (named := _NUMBERED_COMMENT.fullmatch(line)) and "=" in named[2]:
        number = int(named[1])
        if number != 1 or not {1, 2} <= comments.keys():
            comments[number] = named[3]


def _add_row(document: Document, at: int, table: _Table, row: str) -> None:
    k = len(table.regulators)
    if len(row) != k + 1 or row.strip("01-") or row[-1] == "-":
        if len(row) == k + 1 and not row.strip("0123456789-") and row[-1] != "-":
            raise document.error(at, multi_valued("this row has a level above 1"))
        raise document.error(
            at, f"expected {k} of the signs 0, 1 and -, and then the value 0 or 1, not {shown(row)}"
        )
    table.rows[int(row[-1])].append(row[:-1])


def _names(
    document: Document, tables: dict[int, _Table], comments: dict[int, str], labels: dict[int, str]
) -> dict[int, str]:
    """A label comes first, then a comment with the node's number, then a word above each table."""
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
            repeated.append(name := f"{name}_{i}")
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


def _rule(
    document: Document, table: _Table, node: int, names: dict[int, str]
) -> tuple[Rule, tuple[str, ...]]:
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
    if any("-" in row for rows in table.rows for row in rows):
        return satisfiable(builder, both)
    return not set(table.rows[0]).isdisjoint(table.rows[1])


def write(net: Network) -> Written:
    """The rows that give 1, with each name as a label for CANA and as a comment for bioLQM."""
    draft = Draft(net, IDENTIFIER.fullmatch)
    return draft.finish(_lines(draft))


def _lines(draft: Draft) -> Iterator[str]:
    yield from (*draft.comment(), f".v {len(draft.names)}", "")
    yield from (f".l {number} {name}" for number, name in enumerate(draft.names, 1))
    for node, ((rule, read, _),) in enumerate(draft.choices):
        yield from ("", f"# {draft.names[node]}")
        yield " ".join(map(str, [".n", node + 1, len(read), *(i + 1 for i in read)]))
        rows = [f"{row} 1" for row in cover(draft.net.nodes[node], rule)]
        yield from map(str.lstrip, rows or ["-" * len(read) + " 0"])
    yield from ("", ".e")

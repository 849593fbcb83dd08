"""BoolNet's tables and .bnet files: ``A, B & !C``, with a probability in a third column."""

import re
from collections.abc import Iterator

from markovbn.formats.rules.lines import rule_spans
from markovbn.formats.rules.statements import (
    Statement,
    build_network,
    not_a_rule,
    probability,
    split_probability,
    target_name,
)
from markovbn.formats.writing import IDENTIFIER, Draft, Written, fits
from markovbn.network.network import AnyNetwork
from markovbn.network.parser import CountingRule
from markovbn.network.printer import formula_circuit, infix, length
from markovbn.network.tokens import NAME, PARALOGUE, QUOTED_NAME, Document, listed

# Where semicolons separate the cells, none stands inside a name.
_HEAD_NAME = rf'{NAME}(?=[" \xa0]*+[,\t])|{NAME.replace(PARALOGUE, "(?!)")}'
HEAD = re.compile(rf'"?[^\S\n]*+(?P<target>{_HEAD_NAME})[" \xa0]*+(?P<separator>\t*+ *+[,;]|\t)')
_TARGET = re.compile(rf"\s*+(?P<target>{NAME})\s*+")
_LINE = re.compile(r'^(?:[^\S\n]|[,;"])*+\S.*', re.MULTILINE)
_TITLES = re.compile(r"(?<![^\s,;\"])targets(?![^\s,;\"])", re.IGNORECASE)
_SEPARATOR_HINT = re.compile(r"\Asep=.$", re.MULTILINE)
_QUOTES = re.compile(rf'({QUOTED_NAME})|"')
_CELL_SIGNS = re.compile(rf'{QUOTED_NAME}|"[^"\n]*+"|[(),;\t]')
_NOTATION = infix("0", "1", "!", "&", "|")
# Beyond this many names, a rule typed with maj or a sum is written as it was typed.
_LONGEST_EXPANSION = 10_000


def read(document: Document) -> AnyNetwork:
    """Read a table whose comments are blanked. Spreadsheets' separators and quotes are accepted."""
    quoted = _SEPARATOR_HINT.sub("     ", document.text)
    text = document.text = _QUOTES.sub(lambda m: m[1] or " ", quoted) if '"' in quoted else quoted
    if statements := list(_titled_rows(document, quoted)):
        return build_network(document, statements)
    first = next(filter(None, map(HEAD.match, map(str.lstrip, text.split("\n", 200)))), None)
    rows = rule_spans(document, HEAD, semicolons=not first or first["separator"][-1] == ",")
    return build_network(document, [_row(document, *row) for row in rows])


def write(net: AnyNetwork) -> Written:
    """The table with BoolNet's header, and with probabilities if any node has several rules."""
    draft = Draft(net, fits(IDENTIFIER))
    return draft.finish(_lines(draft))


def _lines(draft: Draft) -> Iterator[str]:
    random = any(len(choices) > 1 for choices in draft.choices)
    yield "targets, factors" + ", probabilities" * random
    yield from draft.comment()
    counting = []
    for node, choices in enumerate(draft.choices):
        for choice in choices:
            rule, read, chance = choice
            if (
                isinstance(rule, CountingRule)
                and length(formula_circuit(rule, with_xor=False)) > _LONGEST_EXPANSION
            ):
                counting.append(draft.net.nodes[node])
                text = rule.text([draft.names[position] for position in read])
            else:
                text = draft.formula(node, choice, _NOTATION)
            yield f"{draft.names[node]}, {text}" + f", {chance!r}" * random
    if counting:
        draft.notes.append(
            f"the rules of {listed(counting)} keep BoolNet's counting operators, since they "
            "are too long without them; other readers of .bnet may not know these"
        )


def _row(document: Document, start: int, end: int) -> Statement:
    text = document.text
    head = HEAD.match(text, start, end)
    if not head:
        raise not_a_rule(document, start, end, "A, B & !C")
    statement = Statement(target_name(document, head), start, head.end(), end)
    return split_probability(document, statement, head["separator"][-1])


def _titled_rows(document: Document, quoted: str) -> Iterator[Statement]:
    """The rows of a sheet whose header shows more columns than BoolNet's, or another order."""
    lines = _LINE.finditer(quoted)
    header = next(lines, None)
    # "targets, factors; A, B" is a header and a rule on one line.
    if not header or not _TITLES.search(header[0]) or {*",;"} <= {*header[0]}:
        return
    separator = next((sign for sign in ",;" if sign in header[0]), "\t")
    titles = [cell.strip(' \t"').lower() for cell in header[0].rstrip(",; \t").split(separator)]
    titles = ["factors" if title == "functions" else title for title in titles]
    usual = ["targets", "factors", "probabilities"]
    titles = ["probabilities" if re.fullmatch(r"p|prob\w*", title) else title for title in titles]
    if not {*usual[:2]} <= {*titles} or titles in (usual, usual[:2]):
        return
    target, rule = titles.index("targets"), titles.index("factors")
    chance = next((i for i, title in enumerate(titles) if title.startswith("probabilit")), None)
    for line in lines:
        cells = _cells(quoted, *line.span(), separator)
        if any(document.text[a:b].strip() for a, b in cells[len(titles) :]):
            reason = f"this row has more cells than the header's {len(titles)}"
            raise document.error(cells[len(titles)][0], reason)
        cells += [(line.end(), line.end())] * (1 + max(target, rule, chance or 0) - len(cells))
        head = _TARGET.fullmatch(document.text, *cells[target])
        if not head:
            raise document.error(cells[target][0], "expected a name in the column 'targets'")
        statement = Statement(target_name(document, head), head.start("target"), *cells[rule])
        if chance is not None and document.text[slice(*cells[chance])].strip():
            statement.probability = probability(document, *cells[chance])
        yield statement


def _cells(text: str, start: int, end: int, separator: str) -> list[tuple[int, int]]:
    """The spans between the separators that stand outside quotes and parentheses."""
    cells, depth = [], 0
    for sign in _CELL_SIGNS.finditer(text, start, end):
        depth += (sign[0] == "(") - (sign[0] == ")")
        if sign[0] == separator and depth <= 0:
            cells.append((start, sign.start()))
            start = sign.end()
    return [*cells, (start, end)]

"""BoolNet's tables and .bnet files: ``A, B & !C``, with a probability in a third column."""

import re
from collections import Counter

from markovbn.formats.statements import (
    Statement,
    build_network,
    not_a_rule,
    open_parentheses,
    spans,
    target_name,
)
from markovbn.network.expression_tokens import NAME, QUOTED_NAME, TOKEN, Document, shown
from markovbn.network.probabilistic import AnyNetwork

HEAD = re.compile(rf'"?[^\S\n]*+(?P<target>{NAME})[" \xa0]*+(?P<separator>\t*+ *+[,;]|\t)')
_HEADER = re.compile(
    r"(targets?|nodes?|genes?|variables?|names?|species|components?)[\s,;]++"
    r"(?:(?:boolean|logic|logical|update)[ _])?"
    r"(factors?|functions?|rules?|formulas?|formulae|expressions?|regulators?)"
    r"(?:[\s,;]++(?:probabilit(?:y|ies)|probs?|p))?[\s,;]*+",
    re.IGNORECASE,
)
_SEPARATOR_HINT = re.compile(r"\Asep=.$", re.MULTILINE)
_QUOTES = re.compile(rf'({QUOTED_NAME})|"')
_DECIMAL = r"(?:[0-9]++[.,]?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_PROBABILITY = re.compile(rf"({_DECIMAL})(?:\s*+/\s*+([1-9][0-9]{{0,17}}))?")


def read_bnet(document: Document) -> AnyNetwork:
    """Read a table whose comments are blanked. Spreadsheets' separators and quotes are accepted."""
    text = _SEPARATOR_HINT.sub("     ", document.text)
    text = document.text = _QUOTES.sub(lambda m: m[1] or " ", text) if '"' in text else text
    first = next(filter(None, map(HEAD.match, map(str.lstrip, text.split("\n", 200)))), None)
    separator = first["separator"][-1] if first else ","
    rows = list(spans(document, HEAD.match, semicolons=separator == ","))
    text = document.text
    rows = [(start, end) for start, end in rows if text[start:end].strip(",; \t")]
    headers = _headers(text, rows)
    if headers and not any(HEAD.match(text[a:b].rstrip(",; \t")) for a, b in rows[: headers[0]]):
        rows, headers = rows[headers[0] :], [index - headers[0] for index in headers]
    skipped = set(headers)
    return build_network(
        document, [_row(document, *row) for index, row in enumerate(rows) if index not in skipped]
    )


def _headers(text: str, rows: list[tuple[int, int]]) -> list[int]:
    """The rows that are headers. Unusual titles count only if the rules do not use those words."""
    found = {i: match for i, row in enumerate(rows) if (match := _HEADER.fullmatch(text, *row))}
    doubtful = {i for i, match in found.items() if match[1].lower() != "targets"}
    used = Counter(TOKEN.findall(text)) if doubtful else Counter()
    used.subtract(word for match in found.values() for word in match.groups())
    return [i for i, m in found.items() if i not in doubtful or max(used[m[1]], used[m[2]]) <= 0]


def _row(document: Document, start: int, end: int) -> Statement:
    text = document.text
    head = HEAD.match(text, start, end)
    if not head:
        raise not_a_rule(document, start, end, "A, B & !C")
    separator = head["separator"][-1]
    body = text[head.end() : end].rstrip(",; \t")
    statement = Statement(target_name(document, head), start, head.end(), head.end() + len(body))
    cut = body.find(
        separator, max(body.rfind(")"), body.rfind("`"), len(body) - len(body.lstrip()))
    )
    if cut < 0 or open_parentheses(body[:cut]) > 0:
        return statement
    cell = body[cut + 1 :].lstrip()
    number = _PROBABILITY.fullmatch(cell)
    if not number and separator == "\t":
        return statement
    value = float(number[1].replace(",", ".")) / int(number[2] or 1) if number else -1
    if not 0 <= value <= 1:
        raise document.error(
            statement.end - len(cell),
            f"the third column must be a probability from 0 to 1, not {shown(cell)}",
        )
    statement.end, statement.probability = statement.start + cut, value
    return statement

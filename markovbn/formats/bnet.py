"""BoolNet's tables and .bnet files: ``A, B & !C``, with a probability in a third column."""

import re

from markovbn.formats.statements import (
    Statement,
    build_network,
    not_a_rule,
    open_parentheses,
    rule_spans,
    target_name,
)
from markovbn.network.expression_tokens import NAME, QUOTED_NAME, Document, shown
from markovbn.network.probabilistic import AnyNetwork

HEAD = re.compile(rf'"?[^\S\n]*+(?P<target>{NAME})[" \xa0]*+(?P<separator>\t*+ *+[,;]|\t)')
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
    rows = rule_spans(document, HEAD, semicolons=separator == ",")
    return build_network(document, [_row(document, *row) for row in rows])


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

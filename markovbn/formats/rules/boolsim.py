"""BoolSim's interactions: ``A & ^B -> C`` activates C, and ``D -| C`` inhibits it."""

import functools
import re

from markovbn.errors import ParseError
from markovbn.formats.rules.lines import blank_comments, clauses
from markovbn.formats.rules.statements import (
    not_a_rule,
    target_name,
)
from markovbn.network.circuit import FALSE, TRUE, CircuitBuilder
from markovbn.network.network import Network, assemble
from markovbn.network.parser import ExpressionParser
from markovbn.network.rule import Rule
from markovbn.network.rule_text import review
from markovbn.network.tokens import NAME, Document

_LITERAL = rf"[\s^]*+{NAME}\s*+"
_INTERACTION = re.compile(
    rf"{_LITERAL}(?:&{_LITERAL})*+-?(?<=-)(?P<sign>[>|])\s*+(?P<target>{NAME})"
)


def read(document: Document) -> Network:
    """A node is on if one of its activations holds, or it has none, and no inhibition holds."""
    blank_comments(document)
    lines: dict[str, list[re.Match[str]]] = {}
    for start, end in clauses(document.text):
        if not (line := _INTERACTION.fullmatch(document.text, start, end)):
            raise not_a_rule(document, start, end, "A & ^B -> C")
        lines.setdefault(target_name(document, line), []).append(line)
    if not lines:
        raise ParseError("found no rules", document.source)
    document.text = re.sub(r"(`[^`\n]*+`)|\^", lambda match: match[1] or "!", document.text)
    parser = ExpressionParser(document, lines)
    rules = {}
    inputs: dict[str, int] = {}
    for target, group in lines.items():
        builder: CircuitBuilder[str] = CircuitBuilder()
        conditions: dict[str, list[int]] = {">": [], "|": []}
        for line in group:
            rule, names = parser.parse(line.start(), line.start("sign") - 1)
            literal = builder.embed(rule.circuit, [builder.argument(name) for name in names])
            conditions[line["sign"]].append(literal)
            inputs |= {n: line.start() for n in names if n not in lines and n not in inputs}
        on = functools.reduce(builder.or_, conditions[">"] or [TRUE])
        off = functools.reduce(builder.or_, conditions["|"], FALSE)
        circuit, names = builder.finish(builder.and_(on, off ^ 1))
        rules[target] = Rule.from_circuit(circuit), names
    review(parser, lines, inputs)
    return assemble(rules)

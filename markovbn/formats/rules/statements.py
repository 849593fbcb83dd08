"""From the rules that a text dialect has found to a network."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from markovbn.errors import InputError, ParseError
from markovbn.formats.rules.lines import is_placeholder, open_parentheses
from markovbn.network import tokens as words
from markovbn.network.network import SUM_TOLERANCE, AnyNetwork, assemble, assemble_probabilistic
from markovbn.network.parser import ExpressionParser
from markovbn.network.rule import COPY, Rule
from markovbn.network.rule_text import review
from markovbn.network.tokens import Document, listed, shown

_DECIMAL = r"(?:[0-9]++[.,]?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_PROBABILITY = re.compile(rf"({_DECIMAL})(?:\s*+/\s*+([1-9][0-9]{{0,17}}))?")
_NEXT = re.compile(r"(?:new|next)_(.+)|(.+)_(?:new|next)", re.IGNORECASE)

# Each node's rules, with the names that they read and their probabilities.
_Rules: TypeAlias = dict[str, list[tuple[Rule, Sequence[str], float]]]


@dataclass
class Statement:
    """One rule: its target, where that stands, and the span of its expression."""

    target: str
    offset: int
    start: int
    end: int
    probability: float | None = None
    now: int = 0


def split_probability(document: Document, statement: Statement, separator: str) -> Statement:
    """`statement`, with what follows a `separator` after its expression read as its probability."""
    body = document.text[statement.start : statement.end].rstrip(",; \t")
    statement.end = statement.start + len(body)
    indent = len(body) - len(body.lstrip())
    cut = body.find(separator, max(body.rfind(")"), body.rfind("`"), indent))
    if cut < 0 or open_parentheses(body[:cut]) > 0:
        return statement
    if separator == "\t" and not _PROBABILITY.fullmatch(body[cut:].strip()):
        return statement
    statement.probability = probability(document, statement.start + cut + 1, statement.end)
    statement.end = statement.start + cut
    return statement


def probability(document: Document, start: int, end: int) -> float:
    """The decimal or the fraction in a cell."""
    cell = document.text[start:end].lstrip()
    number = _PROBABILITY.fullmatch(cell.rstrip())
    value = float(number[1].replace(",", ".")) / int(number[2] or 1) if number else -1
    if not 0 <= value <= 1:
        reason = f"expected a probability from 0 to 1 after the rule, not {shown(cell.rstrip())}"
        raise document.error(end - len(cell), reason)
    return value


def target_name(document: Document, match: re.Match[str]) -> str:
    """The name in the group "target" of a rule's head."""
    token = match["target"]
    if token in ("0", "1"):
        raise document.error(match.start("target"), f"{token} is a constant, not a node's name")
    if words.LEVEL.fullmatch(token):
        reason = words.multi_valued(f"{shown(token)} is a level of a node")
        raise document.error(match.start("target"), reason)
    return words.unquote(token)


def not_a_rule(document: Document, start: int, end: int, example: str) -> ParseError:
    """The error for a line that does not start as the file's rules do."""
    line = document.text[start:end]
    hint = "a comment starts with #"
    if re.match(rf"{words.BARE_NAME}(?: ++{words.BARE_NAME})++ *+[,*=]", line):
        hint = "a name with spaces goes between backticks, and a comment starts with #"
    return document.error(start, f"expected a rule such as {example!r}, not {shown(line)}; {hint}")


def build_network(
    document: Document,
    statements: Sequence[Statement],
    others: Iterable[str] = (),
    *,
    declarations: bool = False,
) -> AnyNetwork:
    """Parse the rules. The `others` are nodes even if no rule names them.

    With `declarations`, the format lists its nodes and fixes its precedence: neither is in doubt.
    """
    by_target: dict[str, list[Statement]] = {}
    for statement in statements:
        by_target.setdefault(statement.target, []).append(statement)
    extra = dict.fromkeys(others)
    if not by_target and not extra:
        raise ParseError("found no rules", document.source)
    parser = ExpressionParser(document, {*by_target, *extra})
    rules: _Rules = {name: [] for name in by_target}
    inputs: dict[str, int] = {}
    for statement in statements:
        rule, names = parser.parse(statement.start, statement.end, statement.now)
        chance = 1.0 if statement.probability is None else statement.probability
        rules[statement.target].append((rule, names, chance))
        for name in names:
            if name not in by_target:
                inputs.setdefault(name, statement.start)
    repeated = [name for name, group in by_target.items() if _settle(document, group, rules[name])]
    if repeated:
        document.note(f"the same rule is given more than once for {listed(repeated)}")
    if declarations:
        parser.habits.pop("^", None)
    else:
        rules = _without_affixes(document, rules, inputs)
        _fill_placeholders(parser, rules, inputs)
    review(parser, rules, inputs)
    for name in (*inputs, *extra):
        rules.setdefault(name, [(COPY, (name,), 1.0)])
    try:
        if any(len(options) > 1 for options in rules.values()):
            return assemble_probabilistic(rules)
        return assemble({name: options[0][:2] for name, options in rules.items()})
    except InputError as error:
        raise ParseError(str(error), document.source) from None


def _without_affixes(document: Document, rules: _Rules, inputs: dict[str, int]) -> _Rules:
    """Where every rule is for a name such as new_A, which no rule reads, it is the rule of A."""
    stems = {m[1] or m[2]: name for name in rules if (m := _NEXT.fullmatch(name))}
    if len(stems) < len(rules) or inputs.keys().isdisjoint(stems):
        return rules
    if any(name in rules for node in rules.values() for _, names, _ in node for name in names):
        return rules
    pairs = [f"{name} of {stem}" for stem, name in stems.items()]
    document.note(f"the names on the left are taken as next values: {listed(pairs, 3)}")
    for stem in stems:
        inputs.pop(stem, None)
    return {stem: rules[name] for stem, name in stems.items()}


def _fill_placeholders(parser: ExpressionParser, rules: _Rules, inputs: dict[str, int]) -> None:
    """A node whose whole rule is a word such as NA is an input, unless others use that word."""
    for word in [name for name in inputs if is_placeholder(name) and name in parser.spelt]:
        users = [name for name, node in rules.items() if any(word in names for _, names, _ in node)]
        if all(rules[name] == [(COPY, (word,), 1.0)] for name in users):
            rules.update({name: [(COPY, (name,), 1.0)] for name in users})
            parser.document.note(
                f"{word!r} is taken as a placeholder, which makes inputs of {listed(users)}; if it "
                f"is a node, write `{word}`",
                inputs.pop(word),
            )


def _settle(
    document: Document, group: list[Statement], options: list[tuple[Rule, Sequence[str], float]]
) -> bool:
    """Check one node's rules against each other; drop mere repeats and say if there were any."""
    first = group[0]
    if all(statement.probability is not None for statement in group):
        total = math.fsum(chance for *_, chance in options)
        if round(abs(total - 1), 12) > SUM_TOLERANCE:
            raise document.error(
                first.offset,
                f"the probabilities of the rules of {first.target} sum to {total:.6g}, not 1",
            )
        return False
    if any(statement.probability is not None for statement in group):
        bare = next(statement for statement in group if statement.probability is None)
        reason = f"this rule of {first.target} has no probability, but its other rules have one"
        raise document.error(bare.offset, reason)
    for statement, (rule, names, _) in zip(group[1:], options[1:], strict=True):
        if (rule.circuit, names) != (options[0][0].circuit, options[0][1]):
            raise document.error(
                statement.offset,
                f"{first.target} has two rules, on line {document.line(first.offset)} and line "
                f"{document.line(statement.offset)}; join them with OR, or give each its "
                "probability in a third column, as in 'A, B, 0.7'",
            )
    del options[1:]
    return len(group) > 1

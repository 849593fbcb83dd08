"""Rules as equations: BooleanNet's ``A* = B and not C`` and papers' ``A ← B ∧ ¬C``."""

import itertools
import re

from markovbn.formats.rules.lines import rule_spans
from markovbn.formats.rules.statements import (
    Statement,
    build_network,
    not_a_rule,
    split_probability,
    target_name,
)
from markovbn.formats.writing import Draft, Written, fits
from markovbn.network.network import AnyNetwork, Network
from markovbn.network.parser import ExpressionParser
from markovbn.network.printer import infix
from markovbn.network.tokens import NAME, Document, listed, unquote

HEAD = re.compile(
    rf"(?:(?P<rank>[0-9]++)\s*+:(?!=)\s*+)?(?P<target>{NAME})[^\S\n]*+"
    r"(?:(?P<star>[*∗'′’])|(?P<time>[(\[]\s*+t\s*+(?P<next>\+\s*+1\s*+)?[)\]]))?[^\S\n]*+"
    r"(?::=|=(?![=>])|<-(?!>)|[←⟵⇐≔])"
)
_ALSO = re.compile(rf"\s*+({NAME})\s*+=")
_INITIAL = re.compile(r"\s*+(?:true|false|random|on|off|[01]|\([-+0-9.,eE\s]++\))", re.IGNORECASE)
_NOTATION = infix("False", "True", "not ", "and", "or")


def read(document: Document) -> AnyNetwork:
    """Read equations whose comments are blanked.

    Where rules are marked, as ``A* =``, ``A' =`` or ``A(t+1) =``, a plain ``A = True`` is an
    initial value. Every analysis chooses its own starting states, so those are not kept.
    """
    heads = []
    for start, end in rule_spans(document, HEAD):
        head = HEAD.match(document.text, start, end)
        if not head:
            raise not_a_rule(document, start, end, "A = B AND NOT C")
        heads.append((head, start + len(document.text[start:end].rstrip(", \t"))))
    marked = {unquote(head["target"]) for head, _ in heads if head["star"] or head["time"]}
    statements = []
    initial: dict[str, None] = {}
    for head, end in heads:
        if marked and not (head["star"] or head["time"]):
            initial.update(dict.fromkeys(_initialised(document, head, end, marked)))
        else:
            now = -1 if head["time"] and not head["next"] else 0
            target = target_name(document, head)
            statement = Statement(target, head.start("target"), head.end(), end, now=now)
            statements.append(split_probability(document, statement, ","))
    if ranked := next((head for head, _ in heads if head["rank"]), None):
        document.note("ranks are ignored: the analysis sets the update scheme", ranked.start())
    if free := [name for name in initial if name not in marked]:
        document.note(
            f"initial values are ignored, so these nodes without a rule are free inputs: "
            f"{listed(free)}; pin them with fix (--fix)"
        )
    return build_network(document, statements, initial)


def write(net: Network) -> Written:
    """BooleanNet's rules."""
    draft = Draft(net, fits(re.compile(r"[A-Za-z_][-+A-Za-z0-9_]*+")))
    rules = (
        f"{draft.names[node]}* = {draft.formula(node, choice, _NOTATION)}"
        for node, (choice,) in enumerate(draft.choices)
    )
    return draft.finish(itertools.chain(draft.comment(), rules))


def _initialised(document: Document, head: re.Match[str], end: int, marked: set[str]) -> list[str]:
    """The names that a line such as ``A = B = False`` gives an initial value."""
    names, start = [target_name(document, head)], head.end()
    while also := _ALSO.match(document.text, start, end):
        names.append(unquote(also[1]))
        start = also.end()
    if not _INITIAL.fullmatch(document.text, start, end):
        ExpressionParser(document, marked).parse(start, end)
        raise document.error(
            head.start(),
            f"this line is neither an initial value (True, False or Random) nor marked as a rule "
            f"like the others; for a rule write '{head['target']}* = ...'",
        )
    return names

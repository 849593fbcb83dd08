"""AEON's format: regulations such as ``A -> B``, and rules such as ``$B: A & !C``."""

import re
from collections.abc import Iterator

from markovbn.formats.rules.lines import spans
from markovbn.formats.rules.statements import (
    Statement,
    build_network,
    not_a_rule,
    target_name,
)
from markovbn.formats.writing import Draft, Written, fits
from markovbn.network.influence import signs
from markovbn.network.network import AnyNetwork, Network
from markovbn.network.printer import infix
from markovbn.network.tokens import NAME, TOKEN, Document, listed, shown, unquote

HEAD = re.compile(r"\$|[^\s,=]+?[^\S\n]*+-[>|?]")
_RULE = re.compile(rf"\$\s*+(?P<target>{NAME})\s*+:")
_PLAIN_RULE = re.compile(r"\$(?P<target>\w++):")
_REGULATION = re.compile(rf"([^\s,=]+?)\s*+-[>|?]\??\s*+(?P<target>{NAME})")
_NAME = re.compile(NAME)
_NOTATION = infix("false", "true", "!", "&", "|", "^")
# A closing "?" withdraws the claim that the regulator has an effect.
_ARROWS = {"positive": "->", "negative": "-|", "dual": "-?", "none": "-?", "unknown": "-?"}


def read(document: Document) -> AnyNetwork:
    """Read a file whose comments are blanked. The rules decide; the arrows' signs do not."""
    statements = []
    variables: dict[str, None] = {}
    regulated: dict[str, int] = {}
    for start, end in spans(document, HEAD.match):
        text = document.text
        if head := _PLAIN_RULE.match(text, start, end) or _RULE.match(text, start, end):
            statements.append(Statement(target_name(document, head), start, head.end(), end))
        elif (arrow := _REGULATION.fullmatch(text, start, end)) and _NAME.fullmatch(arrow[1]):
            target = target_name(document, arrow)
            variables.update({unquote(arrow[1]): None, target: None})
            regulated.setdefault(target, start)
        else:
            raise not_a_rule(document, start, end, "$B: A & !C")
    targets = {statement.target for statement in statements}
    if open_ := [name for name in regulated if name not in targets]:
        raise document.error(
            regulated[open_[0]],
            f"there are regulators but no rule for {listed(open_)}, "
            "so the file describes many networks, not one"
            + "; if the arrows are BoolSim's rules, give format='boolsim' (--format)"
            * (not targets),
        )
    net = build_network(document, statements, variables, declarations=True)
    # Where regulations declare the variables, AEON takes any other name for an unknown constant.
    if variables and (unknown := set(net.nodes) - targets - variables.keys()):
        tokens = (m for s in statements for m in TOKEN.finditer(document.text, s.start, s.end))
        use = next(match for match in tokens if unquote(match[0]) in unknown)
        raise document.error(
            use.start(),
            f"{shown(use[0])} is in no regulation, so it is a parameter (uninterpreted function) "
            "and the file describes many networks; to make it an input, add its regulation",
        )
    return net


def write(net: Network) -> Written:
    """The regulations with their signs, and the rules."""
    draft = Draft(net, fits(re.compile(r"[0-9]*+[A-Za-z_][A-Za-z0-9_]*+")))
    return draft.finish(_lines(draft))


def _lines(draft: Draft) -> Iterator[str]:
    yield from draft.comment()
    for node, (choice,) in enumerate(draft.choices):
        for source, sign in zip(choice.regulators, signs(choice.rule), strict=True):
            doubt = "" if sign != "none" and choice.rule.has_cheap_table else "?"
            yield f"{draft.names[source]} {_ARROWS[sign]}{doubt} {draft.names[node]}"
        yield f"${draft.names[node]}: {draft.formula(node, choice, _NOTATION)}"

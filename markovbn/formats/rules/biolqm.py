"""bioLQM's Boolean functions: ``A: B & !C``."""

import re

from markovbn.formats.rules.lines import rule_spans
from markovbn.formats.rules.statements import (
    Statement,
    build_network,
    not_a_rule,
    target_name,
)
from markovbn.network.network import AnyNetwork
from markovbn.network.tokens import NAME, Document

# A name may hold a colon, so "Bcl2:Bax, A" and "A:2 <- B" are other formats' rules.
HEAD = re.compile(
    rf"(?P<target>{NAME}(?=\s*+:)|[^\s:,;=`]++(?=:[^,;=\n]*+(?:;|$)))\s*+:(?!=)", re.MULTILINE
)


def read(document: Document) -> AnyNetwork:
    """Read rules whose comments are blanked."""
    statements = []
    for start, end in rule_spans(document, HEAD):
        head = HEAD.match(document.text, start, end)
        if not head or not re.fullmatch(NAME, head["target"]):
            raise not_a_rule(document, start, end, "A: B & !C")
        statements.append(Statement(target_name(document, head), start, head.end(), end))
    return build_network(document, statements)

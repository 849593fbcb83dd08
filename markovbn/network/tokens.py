"""The words and signs of rule text, and the places that messages about them point to.

People write rules in the notation of their tool or their paper, so each operator has several
spellings, and a name may hold the signs that biologists put into names. The patterns use possessive
quantifiers (``*+``, ``++``), which never backtrack, so matching takes linear time on any text.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from markovbn.errors import ParseError

# What is read and written. Published files reach a few MiB, and parentheses 10,000 deep.
# The limits are round numbers well above that.
MAX_TEXT = 64 * 2**20
MAX_RULE = 8 * 2**20
MAX_DEPTH = 200_000
TOO_LONG = f"this rule is longer than the limit of {MAX_RULE >> 20} MiB"
TOO_DEEP = f"parentheses are nested more than {MAX_DEPTH:,} deep"

# Signs may stand inside a name (IL-6, Ca2+c, NF/kB, Bcl2:Bax) and a charge may end it (Ca2+).
# A semicolon may stand before a paralogue's number, as in the plant gene CYCD3;1.
# Backticks hold any other name; a backtick inside them is doubled.
PARALOGUE = r";(?<=\w{3};)(?=[1-9][0-9]?+(?![^\W_]|\.| *+:[^\n;]*=))"
_JOINT = r"[-+/.:'′‐‑‒–—−]++"
BARE_NAME = rf"\w++(?:(?:{_JOINT}|{PARALOGUE})\w++)*+(?:[+⁺⁻]|-(?![>?]))*+"
QUOTED_NAME = r"(?:`[^`\n]*+`)++"
NAME = f"(?:{BARE_NAME}|(?!``(?!`)){QUOTED_NAME})"
TOKEN = re.compile(rf"[()!]|&&?|\|\|?|{NAME}|<=>|<->|=>|->|\S")
# One level of a node in a multi-valued model, as in A:2.
LEVEL = re.compile(r"[^:]+:[0-9]")
_BARE = re.compile(BARE_NAME)
NUMBER = re.compile(r"[0-9]++(?:\.[0-9]*+)?")

# Binary operators, from the loosest to the tightest.
IFF, IMPLIES, OR, AND, XOR = range(1, 6)
BINARY = {
    sign: operator
    for operator, signs in {
        IFF: "<=> <-> ⇔ ↔",
        IMPLIES: "=> -> ⇒ →",
        OR: "| || ∨ ⋁ + or",
        AND: "& && ∧ ⋀ * ∗ · ⋅ ∙ × and",
        XOR: "^ ⊕ ⊻ xor",
    }.items()
    for sign in signs.split()
}
BRACKETS = {"(": ")", "[": "]", "{": "}"}
NEGATIONS = frozenset("!~¬∼˜￢")
CONSTANTS = {"0": 0, "1": 1, "false": 0, "true": 1}
COUNTING = frozenset({"maj", "majority", "sumgt", "sumlt", "sumis"})
FUNCTIONS = COUNTING | {"all", "any"}
TEMPORAL = frozenset({"timegt", "timelt", "timeis"})
# Words that mean something else than a node, in any case, unless a node of that name has a rule.
KEYWORDS = frozenset({"and", "or", "xor", "not", "true", "false", "random"})


def is_name(token: str) -> bool:
    """Whether a token is a word or a quoted name, and not a sign."""
    return token[0].isalnum() or token[0] == "_" or (token[0] == "`" and len(token) > 1)


def unquote(token: str) -> str:
    """The name that a token spells."""
    return token[1:-1].replace("``", "`") if token[0] == "`" else token


def quote(name: str) -> str:
    """The token that spells `name`: between backticks, if it would otherwise be misread."""
    special = name.lower() in KEYWORDS or NUMBER.fullmatch(name) or LEVEL.fullmatch(name)
    return name if _BARE.fullmatch(name) and not special else f"`{name.replace('`', '``')}`"


def multi_valued(evidence: str) -> str:
    """The reason for refusing a model that is not Boolean."""
    return (
        f"the model is multi-valued: {evidence}, and only 0 and 1 are supported. For a Boolean "
        "version, with a node for each level, run 'bioLQM MODEL -m booleanize boolean.bnet'"
    )


def shown(text: str) -> str:
    """A piece of the user's text, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Sequence[str], most: int = 6) -> str:
    """The first of `items`, and how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(item if len(item) <= 90 else item[:87] + "..." for item in items[:most]) + rest


@dataclass
class Document:
    """Text being read, with the remarks that reading it has raised.

    Readers keep offsets into the text, and turn one into a line and a column only for a message.
    So a reader that tidies the text, by blanking its comments for example, keeps its length.

    Attributes
    ----------
    text : str
    source : str or None
        The file's name.
    notes : list of str
        What the user should be warned of, once the whole text has proved readable.
    companions : list of Document
        The files that configure this one.
    guessed_encoding : bool
        Whether the bytes were not Unicode, and nothing named their code page.
    """

    text: str
    source: str | None = None
    notes: list[str] = field(default_factory=list)
    companions: list[Document] = field(default_factory=list)
    guessed_encoding: bool = False

    def line(self, offset: int) -> int:
        """The number of the line that holds `offset`, counted from 1."""
        return self.text.count("\n", 0, offset) + 1

    def error(self, offset: int, reason: str) -> ParseError:
        """The error to raise for a fault at `offset`."""
        column = offset - self.text.rfind("\n", 0, offset)
        return ParseError(reason, self.source, self.line(offset), column)

    def note(self, remark: str, offset: int | None = None) -> None:
        """Keep a remark, with the place written as an error would write it."""
        line = None if offset is None else self.line(offset)
        self.notes.append(str(ParseError(remark, self.source, line)))

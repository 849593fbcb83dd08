"""Giving nodes the names that a format can hold."""

import re
import unicodedata
from collections.abc import Callable, Sequence

from markovbn.network.expression.tokens import FUNCTIONS, KEYWORDS, TEMPORAL

IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*+")
_RESERVED = KEYWORDS | FUNCTIONS | TEMPORAL | {"targets"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")


def fits(pattern: re.Pattern[str]) -> Callable[[str], bool]:
    """The test for a name that matches `pattern` and is no word of a rule language."""
    return lambda name: bool(pattern.fullmatch(name)) and name.lower() not in _RESERVED


def identifier(name: str) -> str:
    """The nearest name that every format holds: NFκB gives NFkappaB, and Ca2+ gives Ca2_plus."""
    letters = "".join(map(_latin, unicodedata.normalize("NFKD", name)))
    letters = re.sub(r"[-−]\Z", "_minus", letters).replace("+", " plus ")
    plain = "_".join(re.findall(r"[A-Za-z0-9_]+", letters)) or "node"
    return f"v_{plain}" if plain[0].isdigit() or plain.lower() in _RESERVED else plain


def fit_names(nodes: Sequence[str], holds: Callable[[str], object]) -> list[str]:
    """A name for each node. One that `holds` is kept; a new one is unique even ignoring case."""
    taken = {name.lower() for name in nodes if holds(name)}
    numbers: dict[str, int] = {}
    names = []
    for name in nodes:
        if not holds(name):
            nearest = identifier(name)
            name = stem = nearest if holds(nearest) else f"v_{nearest}"
            while name.lower() in taken:
                numbers[stem.lower()] = number = numbers.get(stem.lower(), 1) + 1
                name = f"{stem}_{number}"
            taken.add(name.lower())
        names.append(name)
    return names


def _latin(character: str) -> str:
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        word = greek[2].replace("LAMDA", "LAMBDA")
        return word.lower() if greek[1] == "SMALL" else word.title()
    return "" if unicodedata.combining(character) else character

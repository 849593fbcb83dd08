"""How rule text is laid out: comments, rules that span lines, titles and headers."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator

from markovbn.network import tokens as words
from markovbn.network.tokens import Document, shown

# "% 2" after an expression is arithmetic, which must not vanish as a comment. Each branch starts
# with one certain character, which lets the search skip all others.
_COMMENT = re.compile(
    r"`[^`\n]*+`|#[^\n]*+|//[^\n]*+|%(?! ?2\b)[^\n]*+|/\*.*?(\*/|\Z)|\n`{3}\w*+[ \t]*+$"
    r"""|\n[ \t]*+(?:("{3}|'{3}).*?(\2|\Z)|(?:--|[;%])[^\n]*+)""",
    re.DOTALL | re.MULTILINE,
)
_HEADER = re.compile(
    r"(targets?|nodes?|genes?|variables?|names?|species|components?)[\s,;=]++"
    r"(?:(?:boolean|logic|logical|update|transition)[ _])?"
    r"(factors?|functions?|rules?|formula[es]?|expressions?|equations?|regulators?|logic|update)"
    r"(?:[\s,;]++(?:probabilit(?:y|ies)|probs?|p))?[\s,;]*+",
    re.IGNORECASE,
)
_ACCENTED = re.compile(r"(`[^`\n]*+`)|\w[\u0300-\u036f]++")
_QUOTED = re.compile(words.QUOTED_NAME)
_LINE = re.compile(r"\S[^\n]*+")
_CLAUSE = re.compile(rf"(?=[^\s;])(?:[^\n;`]++|{words.PARALOGUE}|{words.QUOTED_NAME}|`)++")
_JOINED = re.compile(r"\\(?=[ \t]*+\n)")
_TITLE = r"[^\W\d]\w*+(?: [^\W\d]\w*+){0,3}+"
_TITLES = re.compile(rf"({_TITLE}) *+[,;\t]\s*+({_TITLE})(?:[\s,;]++(?i:p|prob\w*+))?[\s,;]*+")
# A, x1, EGFR and Cdc20 look like nodes. V1 and Column1 are what R and Excel call columns.
_SYMBOL = re.compile(r"(?!V[12]\Z|(?i:col|column|var)_?[0-9]\Z)(?:.|[A-Z_]{2,4}|\w*[0-9]\w*)")
_MOST_TITLE_ROWS = 200
_PLACEHOLDERS = frozenset(
    {"input", "external", "constant", "const", "none", "null", "nan", "n/a", "unknown", "tbd"}
    | {"todo", "undefined", "unspecified", "missing"}
)


def blank_comments(document: Document) -> None:
    """Replace comments with spaces, so that everything else keeps its line and column.

    Accents that stand apart from their letters, as macOS may save them, are joined to them.
    """

    def blank(match: re.Match[str]) -> str:
        if match[0][0] == "`":
            return match[0]
        if "" in (match[1], match[3]):
            start = match.end() - len(match[0].lstrip()) - 1
            raise document.error(start, "this comment is never closed")
        return "\n".join(" " * len(line) for line in match[0].split("\n"))

    document.text = _COMMENT.sub(blank, "\n" + document.text)[1:]
    if not document.text.isascii():
        document.text = _ACCENTED.sub(
            lambda match: match[1] or unicodedata.normalize("NFC", match[0]), document.text
        )


def clauses(text: str) -> Iterator[tuple[int, int]]:
    """The start and end of what stands between line ends and semicolons."""
    return ((m.start(), m.start() + len(m[0].rstrip())) for m in _CLAUSE.finditer(text))


def spans(
    document: Document, starts_rule: Callable[[str, int, int], object], semicolons: bool = True
) -> Iterator[tuple[int, int]]:
    """The start and end of each statement. With `semicolons`, one ends at ``;`` too.

    A line continues the one before it only if it cannot stand alone and the two plainly belong
    together: a backslash, an open parenthesis or an operator joins them.
    """
    slashes = {match.start() for match in _JOINED.finditer(document.text)}
    text = document.text = _JOINED.sub(" ", document.text) if slashes else document.text
    start = end = depth = 0
    last, slashed = "", False
    for match in (_CLAUSE if semicolons else _LINE).finditer(text):
        line = match[0].rstrip()
        here = match.start()
        joined = end and (
            slashed
            or (depth > 0 and last == ",")
            or (
                not starts_rule(text, here, here + len(line))
                and (depth > 0 or _is_operator(last) or _is_operator(_first_token(line)))
            )
        )
        if not joined:
            if end:
                yield start, end
            start, depth = here, 0
        end = here + len(line)
        if end - start > words.MAX_RULE:
            raise document.error(start, words.TOO_LONG)
        depth += open_parentheses(line)
        last = words.TOKEN.findall(line[-8:])[-1]
        slashed = bool(slashes) and not slashes.isdisjoint(range(end, match.end()))
    if end:
        yield start, end


def rule_spans(
    document: Document, head: re.Pattern[str], semicolons: bool = True
) -> Iterator[tuple[int, int]]:
    """The `spans` without empty rows, headers, and the title that may stand above a header.

    Column titles other than BoolNet's count as a header only if no rule uses those words.
    """

    @functools.cache
    def unused(row: str, *titles: str) -> bool:
        text = document.text
        uses = (rf"{title}(?<![-\w]{title})(?![-\w])" for title in map(re.escape, titles))
        return all(len(re.findall(use, text)) <= text.count(row) for use in uses)

    def is_header(start: int, end: int) -> bool:
        known = _HEADER.fullmatch(document.text, start, end)
        return bool(known and (known[1].lower() == "targets" or unused(known[0], *known.groups())))

    rows = spans(document, head.match, semicolons)
    rows = (row for row in rows if document.text[row[0] : row[1]].strip(",; \t"))
    top = list(itertools.islice(rows, _MOST_TITLE_ROWS))
    lines = [document.text[start:end] for start, end in top]
    # The first row that is a header or a rule. Those above a header are its title.
    first = next(
        (
            i
            for i, line in enumerate(lines)
            if is_header(*top[i]) or head.match(line.rstrip(",; \t"))
        ),
        0,
    )
    if top and is_header(*top[first]):
        del top[:first]
    else:
        above = range(min(first + 1, len(top) - 1))
        for i in [i for i in above if _has_titles(lines[i], unused)][-1:]:
            document.note(
                f"{shown(lines[i])} is taken as a header, since no rule uses these words; if it "
                "is a rule, put the header 'targets, factors' above it",
                top[i][0],
            )
            del top[: i + 1]
    return (row for row in itertools.chain(top, rows) if not is_header(*row))


def _has_titles(row: str, unused: Callable[..., bool]) -> bool:
    """Whether a row is two cells of words that do not look like a rule and occur nowhere else."""
    if not (titles := _TITLES.fullmatch(row)) or all(map(_SYMBOL.fullmatch, titles.groups())):
        return False
    special = words.KEYWORDS.intersection(titles[2].lower().split()) or is_placeholder(titles[2])
    return not special and unused(row, *titles.groups()) and titles[1] != titles[2]


def is_placeholder(name: str) -> bool:
    """Whether a word may stand in a table where a node has no rule. Na is sodium."""
    return name == "NA" or name.lower() in _PLACEHOLDERS


def open_parentheses(text: str) -> int:
    """How many more parentheses `text` opens than it closes."""
    text = _QUOTED.sub("", text) if "`" in text else text
    return text.count("(") + text.count("{") - text.count(")") - text.count("}")


def _first_token(line: str) -> str:
    return words.TOKEN.findall(line[:8])[0]


def _is_operator(token: str) -> bool:
    return token.lower() in words.BINARY or token.lower() in ("not", "=", ":", "←", "!", "~", "¬")

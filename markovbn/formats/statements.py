"""What the formats of one rule a line share: from their text to statements, and on to a network.

These files are typed by hand or saved from spreadsheets, so they come with comments, titles,
headers and rules that run over several lines. Reading one takes three steps. `blank_comments`
removes the comments. `spans` and `rule_heads` cut the text into statements, of which each dialect
makes a target and the span of an expression. `build_network` parses those and checks them against
each other. No step moves a character, so an offset always gives the user's own line and column.
"""

import functools
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from markovbn.errors import InputError, ParseError
from markovbn.network import tokens as words
from markovbn.network.network import AnyNetwork, assemble, assemble_probabilistic
from markovbn.network.rule import COPY, Rule
from markovbn.network.rule_text import RuleReader
from markovbn.network.tokens import NAME, Document, listed, shown

# Where semicolons separate the cells, none stands inside a name.
_CELL_NAME = rf'{NAME}(?=[" \xa0]*+[,\t])|{NAME.replace(words.PARALOGUE, "(?!)")}'
_EQUATION = re.compile(
    rf"(?:(?P<rank>[0-9]++)\s*+:(?!=)\s*+)?(?P<target>{NAME})[^\S\n]*+"
    r"(?:(?P<star>[*∗'′’])|(?P<time>[(\[]\s*+t\s*+(?P<next>\+\s*+1\s*+)?[)\]]))?[^\S\n]*+"
    r"(?::=|=(?![=>])|<-(?!>)|[←⟵⇐≔])"
)
# How a statement starts in each dialect. A line is taken for the first that it matches.
HEADS = {
    "booleannet": _EQUATION,
    "equations": _EQUATION,
    "aeon": re.compile(r"\$|[^\s,=]+?[^\S\n]*+-[>|?]"),
    # A name may hold a colon, so "Bcl2:Bax, A" and "A:2 <- B" are other formats' rules.
    "biolqm": re.compile(
        rf"(?m)(?P<target>{NAME}(?=\s*+:)|[^\s:,;=`]++(?=:[^,;=\n]*+(?:;|$)))\s*+:(?!=)"
    ),
    "bnet": re.compile(
        rf'"?[^\S\n]*+(?P<target>{_CELL_NAME})[" \xa0]*+(?P<separator>\t*+ *+[,;]|\t)'
    ),
}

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
# What stands between line ends and semicolons.
CLAUSE = re.compile(rf"(?=[^\s;])(?:[^\n;`]++|{words.PARALOGUE}|{words.QUOTED_NAME}|`)++")
_JOINING = {*words.BINARY, "not", "=", ":", "←", "!", "~", "¬"}
_BACKSLASH = re.compile(r"\\(?=[ \t]*+\n)")
_TITLE = r"[^\W\d]\w*+(?: [^\W\d]\w*+){0,3}+"
_TITLES = re.compile(rf"({_TITLE}) *+[,;\t]\s*+({_TITLE})(?:[\s,;]++(?i:p|prob\w*+))?[\s,;]*+")
# A, x1, EGFR and Cdc20 look like nodes. V1 and Column1 are what R and Excel call columns.
_SYMBOL = re.compile(r"(?!V[12]\Z|(?i:col|column|var)_?[0-9]\Z)(?:.|[A-Z_]{2,4}|\w*[0-9]\w*)")
# A header is looked for among so many rows. A round number.
_MOST_TITLE_ROWS = 200
_PLACEHOLDERS = frozenset(
    {"input", "external", "constant", "const", "none", "null", "nan", "n/a", "unknown", "tbd"}
    | {"todo", "undefined", "unspecified", "missing"}
)
_DECIMAL = r"(?:[0-9]++[.,]?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?"
_PROBABILITY = re.compile(rf"({_DECIMAL})(?:\s*+/\s*+([1-9][0-9]{{0,17}}))?")
_NEXT = re.compile(r"(?:new|next)_(.+)|(.+)_(?:new|next)", re.IGNORECASE)
# Files round their probabilities, as in 0.3333, so a sum this close to 1 is scaled to 1.
_SUM_TOLERANCE = 1e-4

# A node's rules, with the names that they read and their probabilities.
_Options: TypeAlias = list[tuple[Rule, tuple[str, ...], float]]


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


def spans(
    document: Document, head: re.Pattern[str], semicolons: bool = True
) -> Iterator[tuple[int, int]]:
    """The start and end of each statement. With `semicolons`, one ends at ``;`` too.

    A line continues the one before it after a backslash, or after a comma within parentheses.
    Otherwise it does so only if it lacks the `head` of a statement and the two plainly belong
    together: a parenthesis is open, or an operator stands between them. So a missing ``)`` is
    reported in its own rule, and does not swallow the next.
    """
    slashes = {match.start() for match in _BACKSLASH.finditer(document.text)}
    text = document.text = _BACKSLASH.sub(" ", document.text) if slashes else document.text
    start = end = depth = 0
    last, slashed = "", False
    for match in (CLAUSE if semicolons else _LINE).finditer(text):
        line, here = match[0].rstrip(), match.start()
        joined = end and (slashed or (depth > 0 and last == ","))
        if end and not joined and not head.match(text, here, here + len(line)):
            first = words.TOKEN.findall(line[:8])[0]
            joined = depth > 0 or last.lower() in _JOINING or first.lower() in _JOINING
        if not joined:
            if end:
                yield start, end
            start, depth = here, 0
        end = here + len(line)
        if end - start > words.MAX_RULE:
            raise document.error(start, words.TOO_LONG)
        depth += _open_parentheses(line)
        last = words.TOKEN.findall(line[-8:])[-1]
        slashed = bool(slashes) and not slashes.isdisjoint(range(end, match.end()))
    if end:
        yield start, end


def rule_heads(
    document: Document, head: re.Pattern[str], example: str, semicolons: bool = True
) -> Iterator[re.Match[str]]:
    """The `head` of each rule, as a match whose ``pos`` and ``endpos`` span the whole rule.

    A row that does not start as a rule is refused, with the `example` of one.
    """
    for start, end in _rows(document, head, semicolons):
        if not (match := head.match(document.text, start, end)):
            raise not_a_rule(document, start, end, example)
        yield match


def _rows(document: Document, head: re.Pattern[str], semicolons: bool) -> Iterator[tuple[int, int]]:
    """The `spans` without empty rows, headers, and the title that may stand above a header.

    A header such as "Gene, Rule" is also a well-formed rule. So column titles other than BoolNet's
    count as a header only if no rule uses those words.
    """

    @functools.cache
    def unused(row: str, *titles: str) -> bool:
        """Whether these words stand nowhere but in copies of this row."""
        text = document.text
        uses = (rf"{title}(?<![-\w]{title})(?![-\w])" for title in map(re.escape, titles))
        return all(len(re.findall(use, text)) <= text.count(row) for use in uses)

    def is_header(start: int, end: int) -> bool:
        """Whether a row has column titles that we know, such as "targets, factors"."""
        known = _HEADER.fullmatch(document.text, start, end)
        return bool(known and (known[1].lower() == "targets" or unused(known[0], *known.groups())))

    rows = spans(document, head, semicolons)
    rows = (row for row in rows if document.text[row[0] : row[1]].strip(",; \t"))
    top = list(itertools.islice(rows, _MOST_TITLE_ROWS))
    lines = [document.text[start:end] for start, end in top]
    # The first row that is a header or a rule. Those above a header are its title.
    is_rule = [head.match(line.rstrip(",; \t")) for line in lines]
    first = next((i for i, row in enumerate(top) if is_rule[i] or is_header(*row)), 0)
    candidates = range(min(first + 1, len(top) - 1))
    if top and is_header(*top[first]):
        del top[:first]
    elif titled := [i for i in candidates if _has_titles(lines[i], unused)]:
        document.note(
            f"{shown(lines[titled[-1]])} is taken as a header, since no rule uses these words; if "
            "it is a rule, put the header 'targets, factors' above it",
            top[titled[-1]][0],
        )
        del top[: titled[-1] + 1]
    return (row for row in itertools.chain(top, rows) if not is_header(*row))


def _has_titles(row: str, unused: Callable[..., bool]) -> bool:
    """Whether a row is two cells of words that do not look like a rule and occur nowhere else."""
    if not (titles := _TITLES.fullmatch(row)) or all(map(_SYMBOL.fullmatch, titles.groups())):
        return False
    special = words.KEYWORDS.intersection(titles[2].lower().split()) or _is_placeholder(titles[2])
    return not special and unused(row, *titles.groups()) and titles[1] != titles[2]


def _is_placeholder(name: str) -> bool:
    """Whether a word may stand in a table where a node has no rule. Na is sodium."""
    return name == "NA" or name.lower() in _PLACEHOLDERS


def _open_parentheses(text: str) -> int:
    """How many more parentheses `text` opens than it closes."""
    text = _QUOTED.sub("", text) if "`" in text else text
    return text.count("(") + text.count("{") - text.count(")") - text.count("}")


class Statement(NamedTuple):
    """One rule as a dialect has found it.

    Attributes
    ----------
    target : str
    offset : int
        Where the target stands.
    start, end : int
        The span of the expression.
    probability : float or None
    now : int
        The time that the expression's names may carry: -1 in ``A(t) = B(t-1)``.
    """

    target: str
    offset: int
    start: int
    end: int
    probability: float | None = None
    now: int = 0


def statement_of(document: Document, head: re.Match[str], separator: str = "") -> Statement:
    """The rule that starts with `head`. After a `separator`, a probability may follow it."""
    target, start, end = target_name(document, head), head.end(), head.endpos
    if not separator:
        return Statement(target, head.pos, start, end)
    body = document.text[start:end].rstrip(",; \t")
    end = start + len(body)
    indent = len(body) - len(body.lstrip())
    cut = body.find(separator, max(body.rfind(")"), body.rfind("`"), indent))
    # A tab may also be white space within the expression.
    is_space = separator == "\t" and not _PROBABILITY.fullmatch(body[cut:].strip())
    if cut < 0 or is_space or _open_parentheses(body[:cut]) > 0:
        return Statement(target, head.pos, start, end)
    chance = probability(document, start + cut + 1, end)
    return Statement(target, head.pos, start, start + cut, chance)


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
    others: Collection[str] = (),
    *,
    declarations: bool = False,
) -> AnyNetwork:
    """Parse the rules. The `others` are nodes even if no rule names them.

    With `declarations`, the format lists its nodes and fixes its precedence: neither is in doubt.
    The network is probabilistic if some node has several rules, each with its probability.
    """
    if not statements and not others:
        raise ParseError("found no rules", document.source)
    reader = RuleReader(document, dict.fromkeys(rule.target for rule in statements), others)
    rules = _parsed(reader, statements)
    if declarations:
        reader.doubtful.pop("^", None)
    else:
        rules = _without_affixes(reader, rules)
        _fill_placeholders(reader, rules)
    reader.review()
    for name in (*reader.inputs, *others):
        rules.setdefault(name, [(COPY, (name,), 1.0)])
    try:
        if any(len(options) > 1 for options in rules.values()):
            return assemble_probabilistic(rules)
        return assemble({name: options[0][:2] for name, options in rules.items()})
    except InputError as error:
        raise ParseError(error.cause, document.source) from None


def _parsed(reader: RuleReader, statements: Sequence[Statement]) -> dict[str, _Options]:
    """Each target's rules. Several without probabilities must be mere repeats, and count once."""
    groups: dict[str, list[Statement]] = {name: [] for name in reader.targets}
    rules: dict[str, _Options] = {name: [] for name in reader.targets}
    for statement in statements:
        target, _, start, end, chance, now = statement
        groups[target].append(statement)
        rules[target].append((*reader.read(start, end, now), 1.0 if chance is None else chance))
    repeated = []
    for name, group in groups.items():
        if any(statement.probability is not None for statement in group):
            _check_probabilities(reader.document, group)
        elif len(group) > 1:
            _check_repeats(reader.document, group, rules[name])
            repeated.append(name)
            del rules[name][1:]
    if repeated:
        reader.document.note(f"the same rule is given more than once for {listed(repeated)}")
    return rules


def _check_probabilities(document: Document, group: list[Statement]) -> None:
    """Every rule of a node needs a probability if one has, and they must sum to 1."""
    name = group[0].target
    for statement in group:
        if statement.probability is None:
            reason = f"this rule of {name} has no probability, but its other rules have one"
            raise document.error(statement.offset, reason)
    total = math.fsum(statement.probability or 0 for statement in group)
    if round(abs(total - 1), 12) > _SUM_TOLERANCE:
        reason = f"the probabilities of the rules of {name} sum to {total:.6g}, not 1"
        raise document.error(group[0].offset, reason)


def _check_repeats(document: Document, group: list[Statement], options: _Options) -> None:
    """Refuse a second rule for a node, unless it has the same gates and names as the first."""
    for statement, (rule, names, _) in zip(group, options, strict=True):
        if (rule.circuit, names) != (options[0][0].circuit, options[0][1]):
            raise document.error(
                statement.offset,
                f"{statement.target} has two rules, on line {document.line(group[0].offset)} and "
                f"line {document.line(statement.offset)}; join them with OR, or give each its "
                "probability in a third column, as in 'A, B, 0.7'",
            )


def _without_affixes(reader: RuleReader, rules: dict[str, _Options]) -> dict[str, _Options]:
    """Where every rule is for a name such as new_A, which no rule reads, it is the rule of A.

    Rules copied from a program look like that. Taken at their word, they would make every A an
    input, and the network would have no feedback at all.
    """
    stems = {m[1] or m[2]: name for name in rules if (m := _NEXT.fullmatch(name))}
    if len(stems) < len(rules) or reader.inputs.keys().isdisjoint(stems):
        return rules
    if any(name in rules for node in rules.values() for _, names, _ in node for name in names):
        return rules
    pairs = [f"{name} of {stem}" for stem, name in stems.items()]
    reader.document.note(f"the names on the left are taken as next values: {listed(pairs, 3)}")
    reader.targets = stems
    reader.inputs = {name: offset for name, offset in reader.inputs.items() if name not in stems}
    return {stem: rules[name] for stem, name in stems.items()}


def _fill_placeholders(reader: RuleReader, rules: dict[str, _Options]) -> None:
    """A node whose whole rule is a word such as NA is an input, unless others use that word.

    A sheet has such a word where a node has no rule. Taken as a name, it would be one more input,
    which all those nodes copy.
    """
    for word in [name for name in reader.inputs if _is_placeholder(name) and name in reader.spelt]:
        users = [name for name, node in rules.items() if any(word in names for _, names, _ in node)]
        if all(rules[name] == [(COPY, (word,), 1.0)] for name in users):
            rules.update({name: [(COPY, (name,), 1.0)] for name in users})
            reader.document.note(
                f"{word!r} is taken as a placeholder, which makes inputs of {listed(users)}; if it "
                f"is a node, write `{word}`",
                reader.inputs.pop(word),
            )

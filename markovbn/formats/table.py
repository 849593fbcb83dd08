"""The one table of formats, and how a file's format is told from its name or its content.

A new format is a module with a reader or a writer, and an entry in `FORMATS`. The modules are
imported on first use, so that reading a .bnet file loads neither an XML parser nor igraph.

A file that is written takes the format that its name asks for. One that is read is judged by its
content, since people call any of these files "model.txt". What holds no rules, such as an edge
list, is named in the error, because it would otherwise be blamed on its first line.
"""

import functools
import itertools
import pkgutil
import re
from collections import Counter
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

from markovbn._runtime.checks import check_choice
from markovbn.errors import ParseError
from markovbn.formats.statements import HEADS, blank_comments
from markovbn.network.tokens import KEYWORDS, NAME, Document


class Format(NamedTuple):
    """A file format. Its functions are given as "module:function", which `resolve` imports.

    Attributes
    ----------
    reader : str
        A function from a `Document` to a network; empty if the format is only written.
    writer : str
        A function from a network to a `Written`; empty if the format is only read.
    endings : tuple of str
        The endings of the file names that ask for it.
    holds : tuple of str
        What it holds beside one rule a node: "probabilities", "kinetics"; or any "graph" instead.
    """

    reader: str
    writer: str = ""
    endings: tuple[str, ...] = ()
    holds: tuple[str, ...] = ()


FORMATS = {
    "aeon": Format("dialects:read_aeon", "dialects:write_aeon", (".aeon",)),
    "biolqm": Format("dialects:read_biolqm"),
    "bnet": Format(
        "dialects:read_bnet",
        "dialects:write_bnet",
        (".bnet", ".bn", ".boolnet"),
        ("probabilities",),
    ),
    "booleannet": Format(
        "dialects:read_equations", "dialects:write_booleannet", (".booleannet", ".booleannet.txt")
    ),
    "boolsim": Format("dialects:read_boolsim", "", (".net", ".boolsim")),
    "cnet": Format("cnet:read", "cnet:write", (".cnet",)),
    "dot": Format("", "graphs:write_dot", (".dot", ".gv"), ("graph",)),
    "equations": Format("dialects:read_equations"),
    "ginml": Format("ginsim:read", "ginsim:write", (".ginml",)),
    "graphml": Format("", "graphs:write_graphml", (".graphml",), ("graph",)),
    "maboss": Format("maboss:read", "maboss:write", (".bnd",), ("kinetics",)),
    "sbml": Format("sbml:read", "sbml:write", (".sbml", ".xml")),
    "zginml": Format("ginsim:read", "ginsim:write_zipped", (".zginml",)),
}
READ = tuple(name for name, entry in FORMATS.items() if entry.reader)
WRITTEN = tuple(name for name, entry in FORMATS.items() if entry.writer)
# The same choices for a type checker. An ending, such as "bnd", may stand for its format.
_Both = Literal["aeon", "bnet", "booleannet", "cnet", "ginml", "maboss", "sbml", "zginml"]
_Ending = Literal["bn", "bnd", "booleannet.txt", "boolnet", "xml"]
ReadFormat: TypeAlias = Literal[_Both, _Ending, "biolqm", "boolsim", "equations", "net"]
WrittenFormat: TypeAlias = Literal[_Both, _Ending, "dot", "graphml", "gv"]

# What only this format's text holds, near its start. The first that is found decides.
_SIGNATURES = {
    "ginml": r"\A\s*+<(?s:.*?)(?<=<)gxl[\s>]",
    "sbml": r"\A\s*+<",
    "cnet": r"(?m)^[ \t]*+\.[vn][ \t]++[0-9]",
    "maboss": r"(?im)^[^#/%\n]*?\bnode\s++\w++(?:\s|//.*+)*+\{",
    # An arrow with ^ or & before it, and outside comments no sign of another format's rule.
    "boolsim": r"\A(?=(?:[^#/$=,<←⟵⇐≔]|[#/].*+)*+\Z)(?s:.*?)(?m:^)[^#:\n^&]*+[\^&][^#:\n]*?-[>|]",
}
# Text in these dialects may be in another format too. Only then does the file's name decide.
_LOOKALIKES = {"bnet": "maboss", "biolqm": "maboss", "aeon": "boolsim"}
# The characters that are searched for a signature, and for the signs of a file that we do not
# read; and the lines that vote. Round numbers, which bound the time for a large file.
_SIGNATURE_HEAD, _FOREIGN_HEAD, _VOTING_LINES = 100_000, 20_000, 200

_OTHERS = f"the formats read are {', '.join(READ)}"
NO_RULES = (
    "which says who regulates whom, but has no rules; write each node's rule, as in 'A, B & !C'"
)
_ENDS = r"(?:source|from|src|regulator|tf|parent|node_?1|gene_?1)(?:[ _]?(?:node|gene|name|id))?"
_TARGETS = r"(?:target|to|tgt|dst|child|node_?2|gene_?2)(?:[ _]?(?:node|gene|name|id))?"
_KINDS = r"(?:sign|type|inter\w++|relation\w*+|effect)"
_CELL = r'[ "]*+[,;\t ][ "]*+'

# What the start of a file shows beyond doubt, once its comments are blanked.
_CERTAIN = {
    f"JSON; {_OTHERS}": r'\A\s*+(?:\[\s*+)?\{\s*+"',
    f"a DOT graph, {NO_RULES}": r"\A\s*+(?:strict\s++)?(?:di)?graph\b[^\n,=]{0,200}\{",
    f"a GML graph, {NO_RULES}": r"^graph\s*+\[\s*+\w++\s++[\[\"0-9]",
    f"a Pajek graph, {NO_RULES}": r"^\*vertices\s",
    "a Git LFS pointer to a file that was not downloaded": r"\Aversion https:",
    "an ASSA-PBN model, which is not read; write its rules as a table of node, rule and "
    "probability, as in 'A, B & !C, 0.7'": r"^[ \t]*+(?:end)?nodeNames[ \t]*+$",
    "the configuration (.cfg) of a MaBoSS model; give its .bnd file": (
        r"\A\s*+\$\w++\s*+=|[\w\]]\.(?:istate|is_internal)\s*+="
    ),
    f"a NuSMV model; {_OTHERS}": r"^MODULE main\b",
    f"an edge list, {NO_RULES}": (
        rf'\A[\s",]*+(?:target{_CELL}(?=source))?({_ENDS})(?:{_CELL}(?:{_KINDS}{_CELL})?{_TARGETS}'
        rf'|(?<=[,;\t" ]source))"?(?:[ \t]*+$|[,;\t])(?!(?s:.*)\b\1\b)'
    ),
}
_EFFECT = r"(?:[-+]?[0-9.]++|[-+]|-[->|]++|[a-z][-a-z_ ]*+)"
_VALUE = r"[-+−]?[0-9.]++(?:e[-+]?[0-9]++)?"
# What most lines look like. A rule may look the same, so these only explain a failure.
_LIKELY = {
    "a matrix of numbers, such as weights and thresholds, a truth table or a time series. Write "
    "each node's rule: a threshold is 'A, sumgt(B, !C, 1)'": (
        rf'(?:[^\s,;]++[\s,;]++)?[\s"\[]*+{_VALUE}(?:[\s,;"]++{_VALUE})++[\s,;"\]]*+'
    ),
    f"a SIF file, {NO_RULES}": (rf"!?{NAME}[ \t]++{_EFFECT.replace('_ ', '_')}(?:[ \t]++{NAME})++"),
    f"an edge list, {NO_RULES}": (
        rf'"?{NAME}(?:{_CELL}{NAME}{_CELL}(?![01]?\.|[01]$){_EFFECT}| ++{NAME}'
        rf'|{_CELL}{_EFFECT}{_CELL}{NAME})"?'
    ),
}


@functools.cache
def resolve(function: str) -> Callable[..., Any]:
    """The reader or the writer that an entry names."""
    return pkgutil.resolve_name(f"markovbn.formats.{function}")


def by_ending(path: str, choices: tuple[str, ...]) -> str | None:
    """The format among `choices` that a file's name asks for."""
    return next((name for name in choices if path.lower().endswith(FORMATS[name].endings)), None)


def check_format(format: str, choices: tuple[str, ...]) -> str:
    """`format` if it is one of `choices`, or the one for which it is an ending, such as "bnd"."""
    return check_choice("format", by_ending(f".{format}", choices) or format, choices)


def recognise(document: Document) -> str:
    """The format of a document. If that is one of the `HEADS`, the comments are now blanked.

    A format with a signature is told by that. Otherwise each of the first lines votes for the first
    dialect in which it starts a rule. The majority wins, so that an error points at the odd line
    out, and not at all the others.
    """
    text = document.text
    for name, signature in _SIGNATURES.items():
        if re.search(signature, text[:_SIGNATURE_HEAD]):
            return name
    blank_comments(document)
    for kind, mark in _CERTAIN.items():
        if re.search(mark, document.text[:_FOREIGN_HEAD], re.IGNORECASE | re.MULTILINE):
            raise ParseError(f"this is {kind}", document.source)
    votes = Counter(
        next((name for name, head in HEADS.items() if head.match(line)), None)
        for line in _first_lines(document.text)
    )
    dialect = next((name for name, _ in votes.most_common() if name), "bnet")
    named = by_ending(document.source or "", READ)
    if named and named == _LOOKALIKES.get(dialect):
        document.text = text
        return named
    return dialect


def likely_kind(text: str) -> str | None:
    """What a file that could not be read seems to be, if two in five of its first lines agree."""
    lines = [line.strip() for line in _first_lines(text[:_FOREIGN_HEAD])]
    data = [line for line in lines if KEYWORDS.isdisjoint(re.findall(r"\w+", line.lower()))]
    for kind, shape in _LIKELY.items():
        alike = [line for line in data if len(line) < 2000 and re.fullmatch(shape, line)]
        if len(alike) >= max(2, 0.4 * len(lines)):
            return kind
    return None


def _first_lines(text: str) -> list[str]:
    """The first lines that are not blank, without their indents."""
    return [line[0] for line in itertools.islice(re.finditer(r"\S[^\n]*+", text), _VOTING_LINES)]

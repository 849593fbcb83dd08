"""Reading a network from a file or a string.

Telling a file's format from its content.

Naming the files that hold no rules, or hold them in a format that is not read.
"""

import itertools
import os
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from markovbn.errors import InputError, ParseError, warn, warns_caller
from markovbn.formats.rules.lines import blank_comments
from markovbn.formats.table import FORMATS, READ, by_ending, check_format, member
from markovbn.formats.text import Source, check_limits, read_source, to_document
from markovbn.network.annotations import Kinetics, annotated, kinetics_of
from markovbn.network.network import AnyNetwork
from markovbn.network.tokens import KEYWORDS, NAME, Document, listed

_MABOSS_SETTING = re.compile(r"=[^=;\n]*+;|\.\s*+istate\b")


@warns_caller
def load(
    source: Source,
    *,
    format: str | None = None,
    encoding: str | None = None,
    config: Source | Sequence[Source] | None = None,
) -> AnyNetwork:
    r"""Read a network from a file.

    The nodes are in the file's order. Names without a rule follow, in order of first use, as
    inputs that keep their value.

    Parameters
    ----------
    source : path, open file or "-"
        "-" is standard input.
    format : str, optional
        "bnet", "booleannet", "equations", "aeon", "biolqm", "boolsim", "sbml", "ginml", "zginml",
        "cnet" or "maboss". By default it is recognised from the content.
    encoding : str, optional
        Needed only for a legacy code page. Unicode is recognised in all its forms.
    config : path or open file, or a list of them, optional
        MaBoSS's .cfg files for a .bnd or .bnet file, of which later ones override earlier ones.
        By default the one that lies beside the model and has its name; ``[]`` reads none.

    Returns
    -------
    Network or ProbabilisticNetwork
        The latter if a node has several rules with probabilities.

    Raises
    ------
    ParseError
        With the cause, the line and the column.

    Warns
    -----
    MarkovBNWarning
        Where the file is readable but may not mean what its author meant. The network keeps
        these warnings as its `notes`.

    Examples
    --------
    >>> import io
    >>> load(io.StringIO("targets, factors\nA, B & !C\nB, A"))
    <Network of 3 nodes: A, B, C; inputs: C>
    """
    return _read(_document(*read_source(source), encoding), format, config, encoding)


@warns_caller
def parse(text: str, *, format: str | None = None) -> AnyNetwork:
    """Read a network from a string, as `load` does from a file.

    Examples
    --------
    >>> parse("A* = B and not C; B* = A")
    <Network of 3 nodes: A, B, C; inputs: C>
    >>> parse("A, B, 0.7; A, !B, 0.3")
    <ProbabilisticNetwork of 2 nodes: A, B; inputs: B>
    """
    if not isinstance(text, str | bytes):
        raise InputError(f"expected text, not {type(text).__name__}; markovbn.load reads files")
    try:
        return _read(_document(text, None), format, config=())
    except ParseError:
        if os.path.isfile(text):
            raise ParseError(f"{text!r} is a file's name; read it with markovbn.load") from None
        raise


def _document(data: str | bytes, name: str | None, encoding: str | None = None) -> Document:
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        from markovbn.formats.untrusted import unzip_model

        data = unzip_model(data, name)
    return to_document(data, name, encoding)


def _read(
    document: Document,
    format: str | None,
    config: Source | Sequence[Source] | None = None,
    encoding: str | None = None,
) -> AnyNetwork:
    check_limits(document)
    about_encoding = len(document.notes)
    name = recognise(document) if format is None else check_format(format, READ)
    entry = FORMATS[name]
    if format is not None and entry.line:
        blank_comments(document)
    if entry.companion:
        document.companions = _companions(document, entry.companion, config, encoding)
        if config is None and not document.companions:
            document.note(
                f"no {entry.companion} file was read, so every node starts at random; put it "
                "beside this file, or name it with config= (--config)"
            )
    elif config and name != "bnet":
        raise InputError(
            f"config= (--config) is for MaBoSS models and .bnet files, but this file is {name}"
        )
    try:
        net: AnyNetwork = member(entry.reader)(document)
    except ParseError as error:
        hints = []
        if entry.line and (kind := likely_kind(document.text)):
            hints.append(f"The file looks like {kind}")
        if about_encoding:
            hints.append("The file is not UTF-8; encoding= (--encoding) can name its code page")
        reason = ". ".join([error.reason, *hints])
        raise ParseError(reason, error.source, error.line, error.column) from None
    if name == "bnet":
        net = _with_start(net, document, config, encoding)
    # A wrong guess at the code page does no harm in a comment.
    notes = document.notes[about_encoding * all(map(str.isascii, net.nodes)) :]
    for note in notes:
        warn(note)
    return annotated(net, notes, kinetics_of(net))


def _with_start(
    net: AnyNetwork,
    document: Document,
    config: Source | Sequence[Source] | None,
    encoding: str | None,
) -> AnyNetwork:
    """A .bnet model with the start of its .cfg files, as MaBoSS reads them together.

    A file that only lies beside it is left alone if it belongs to a .bnd file or to another tool.
    """
    if config is None and os.path.isfile(os.path.splitext(document.source or "")[0] + ".bnd"):
        return net
    document.companions = [
        companion
        for companion in _companions(document, ".cfg", config, encoding)
        if config is not None or _MABOSS_SETTING.search(companion.text)
    ]
    if not document.companions:
        return net
    from markovbn.formats.maboss_config import Config

    settings = Config(document, set(net.nodes))
    if settings.parameters:
        unused = listed(list(settings.parameters))
        document.note(f"a .bnet file has no rates, so its .cfg file's {unused} have no effect")
    return annotated(net, (), Kinetics(start=settings.start))


def _companions(
    document: Document, ending: str, config: Source | Sequence[Source] | None, encoding: str | None
) -> list[Document]:
    """The given configuration files, or else the one with the document's name, if there is one."""
    if config is None:
        stem = os.path.splitext(document.source or "")[0]
        places = (stem + ending, stem + ending.upper(), f"{document.source}{ending}")
        found = [place for place in places if stem and os.path.isfile(place)][:1]
        return [_companion(place, encoding) for place in found]
    sources = config if isinstance(config, list | tuple) else [config]
    return [_companion(source, encoding) for source in sources]


def _companion(source: Any, encoding: str | None) -> Document:
    data, name = read_source(source)
    return to_document(data, name, encoding) if data.strip() else Document("", name)


# The format is told from so many characters at the start, and from so many lines.
_HEAD, _VOTING_LINES = 100_000, 200


def recognise(document: Document) -> str:
    """The format of a document. If that has one rule a line, the comments are now blanked."""
    text = document.text
    for name, entry in FORMATS.items():
        if entry.signature and re.search(entry.signature, text[:_HEAD]):
            return name
    blank_comments(document)
    if kind := certain_kind(document.text):
        raise ParseError(f"this is {kind}", document.source)
    dialect, named = _dialect(document.text), by_ending(document.source or "", READ)
    if named and dialect in FORMATS[named].resembles:
        document.text = text
        return named
    return dialect


def _dialect(text: str) -> str:
    """The dialect of most of the first lines, so that an error points at the odd one out."""
    heads = {name: member(entry.line) for name, entry in FORMATS.items() if entry.line}
    lines = itertools.islice(re.finditer(r"\S[^\n]*+", text), _VOTING_LINES)
    votes = Counter(
        next((name for name, head in heads.items() if head.match(line[0])), None) for line in lines
    )
    return next((name for name, _ in votes.most_common() if name), "bnet")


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
_FOREIGN_HEAD, _FLAGS = 20_000, re.IGNORECASE | re.MULTILINE


def certain_kind(text: str) -> str | None:
    """What the file is, if it is plainly not a model that we read."""
    head = text[:_FOREIGN_HEAD]
    found = (kind for kind, mark in _CERTAIN.items() if re.search(mark, head, _FLAGS))
    return next(found, None)


def likely_kind(text: str) -> str | None:
    """What a file that could not be read seems to be."""
    lines = [line.strip() for line in text[:_FOREIGN_HEAD].split("\n") if line.strip()][:200]
    for kind, shape in _LIKELY.items():
        alike = sum(bool(re.fullmatch(shape, line)) for line in lines if _may_be_data(line))
        if alike >= max(2, 0.4 * len(lines)):
            return kind
    return None


def _may_be_data(line: str) -> bool:
    return len(line) < 2000 and KEYWORDS.isdisjoint(re.findall(r"\w+", line.lower()))

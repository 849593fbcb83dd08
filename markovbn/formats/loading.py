"""Reading a network from a file or a string.

The steps are the same for every format: decode the bytes, refuse what is too large, recognise the
format, find any configuration files, and call the format's reader. A reader only takes notes. They
become warnings here, once the whole file has proved readable, and they stay with the network.
"""

import os
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from markovbn.errors import InputError, ParseError, warn, warns_caller
from markovbn.formats.statements import HEADS, blank_comments
from markovbn.formats.table import (
    FORMATS,
    READ,
    ReadFormat,
    check_format,
    likely_kind,
    recognise,
    resolve,
)
from markovbn.formats.text import Source, read_source, to_document
from markovbn.network.annotations import annotated, kinetics_of
from markovbn.network.network import AnyNetwork
from markovbn.network.tokens import MAX_DEPTH, MAX_RULE, TOO_DEEP, Document

Configs: TypeAlias = Source | Sequence[Source] | None

# A round number, which bounds the time for a file of very short lines.
_MAX_LINES = 4_000_000
_MABOSS_SETTING = re.compile(r"=[^=;\n]*+;|\.\s*+istate\b")


@warns_caller
def load(
    source: Source,
    *,
    format: ReadFormat | None = None,
    encoding: str | None = None,
    config: Configs = None,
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
    return _read(*read_source(source), format, encoding, config)


@warns_caller
def parse(text: str, *, format: ReadFormat | None = None) -> AnyNetwork:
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
        return _read(text, None, format, encoding=None, config=())
    except ParseError:
        if os.path.isfile(text):
            raise ParseError(f"{text!r} is a file's name; read it with markovbn.load") from None
        raise


def _read(
    data: str | bytes, name: str | None, format: str | None, encoding: str | None, config: Configs
) -> AnyNetwork:
    """The network in `data`, which came from the file `name`. A zip archive is a .zginml file."""
    if isinstance(data, bytes) and data.startswith(b"PK\x03\x04"):
        from markovbn.formats.untrusted import unzip_model

        data = unzip_model(data, name)
    decoded = to_document(data, name, encoding)
    document = Document(decoded.text, name, guessed_encoding=decoded.guessed_encoding)
    _check_limits(document)
    if format is None:
        format = recognise(document)
    elif (format := check_format(format, READ)) in HEADS:
        blank_comments(document)
    document.companions = _companions(document, format, config, encoding)
    try:
        net: AnyNetwork = resolve(FORMATS[format].reader)(document)
    except ParseError as error:
        raise _with_hints(error, document, format) from None
    # A wrong guess at the code page does no harm in a comment.
    notes = document.notes if all(map(str.isascii, net.nodes)) else decoded.notes + document.notes
    for note in notes:
        warn(note)
    return annotated(net, notes, kinetics_of(net))


def _check_limits(document: Document) -> None:
    """Refuse at once the text that would take a reader long to refuse. XML needs no such help.

    The depth of parentheses is a running sum, which NumPy takes over one MiB of text at a time.
    """
    text = document.text
    if len(text) <= MAX_DEPTH or re.match(r"\s*+<", text):
        return
    if text.count("\n") > _MAX_LINES:
        raise ParseError(f"there are more than {_MAX_LINES:,} lines", document.source)
    depth = 0
    for start in range(0, len(text), 2**20):
        signs = np.frombuffer(text[start : start + 2**20].encode("ascii", "replace"), np.uint8)
        steps = (signs == ord("(")).view(np.int8) - (signs == ord(")")).view(np.int8)
        depths = depth + np.cumsum(steps, dtype=np.int32)
        if depths.max() > MAX_DEPTH:
            raise document.error(start + int(np.argmax(depths > MAX_DEPTH)), TOO_DEEP)
        depth = int(depths[-1])
        line = text.rfind("\n", 0, start) + 1
        if line + MAX_RULE < len(text) and text.find("\n", line, line + MAX_RULE + 1) < 0:
            raise document.error(line, f"this line passes the limit of {MAX_RULE >> 20} MiB")


def _companions(
    document: Document, format: str, config: Configs, encoding: str | None
) -> list[Document]:
    """The .cfg files that were given, or else the one with the model's name, if there is one.

    MaBoSS reads them with a .bnd or a .bnet file. But a .bnet file needs none, so one that only
    lies beside it is left alone if it belongs to a .bnd file or to another tool.
    """

    def opened(source: Source) -> Document:
        data, name = read_source(source)
        return to_document(data, name, encoding) if data.strip() else Document("", name)

    if format not in ("maboss", "bnet"):
        if config:
            reason = "config= (--config) is for MaBoSS models and .bnet files"
            raise InputError(f"{reason}, but this file is {format}")
        return []
    if config is not None:
        return list(map(opened, config if isinstance(config, list | tuple) else [config]))
    stem = os.path.splitext(document.source or "")[0]
    places = (f"{stem}.cfg", f"{stem}.CFG", f"{document.source}.cfg")
    beside = [place for place in places if stem and os.path.isfile(place)][:1]
    if format == "bnet":
        own = [] if os.path.isfile(f"{stem}.bnd") else beside
        return [found for found in map(opened, own) if _MABOSS_SETTING.search(found.text)]
    if not beside:
        document.note(
            "no .cfg file was read, so every node starts at random; put it beside this file, or "
            "name it with config= (--config)"
        )
    return list(map(opened, beside))


def _with_hints(error: ParseError, document: Document, format: str) -> ParseError:
    """A reader's error, with what the file as a whole suggests to be its cause."""
    if error.source != document.source:
        return error
    sentences = [error.reason]
    if format in HEADS and (kind := likely_kind(document.text)):
        sentences.append(f"The file looks like {kind}")
    if document.guessed_encoding:
        sentences.append("The file is not UTF-8; encoding= (--encoding) can name its code page")
    return ParseError(". ".join(sentences), error.source, error.line, error.column)

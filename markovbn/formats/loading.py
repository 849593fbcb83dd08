"""Reading a network from a file or a string."""

import os
import re
from collections.abc import Sequence
from typing import Any

from markovbn._runtime.warning import warn
from markovbn.errors import InputError, ParseError
from markovbn.formats.reading.limits import check_limits
from markovbn.formats.reading.recognition import recognise
from markovbn.formats.reading.unreadable import likely_kind
from markovbn.formats.rules.lines import blank_comments
from markovbn.formats.table import FORMATS, READ, check_format, member
from markovbn.formats.text import Source, read_source, to_document
from markovbn.network.annotations import Kinetics
from markovbn.network.expression.tokens import Document, listed
from markovbn.network.probabilistic import AnyNetwork

_MABOSS_SETTING = re.compile(r"=[^=;\n]*+;|\.\s*+istate\b")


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
        from markovbn.formats.reading.archive import unzip_model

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
    return net._annotated(notes, net._kinetics)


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
    from markovbn.formats.maboss.config import Config

    settings = Config(document, set(net.nodes))
    if settings.parameters:
        unused = listed(list(settings.parameters))
        document.note(f"a .bnet file has no rates, so its .cfg file's {unused} have no effect")
    return net._annotated((), Kinetics(start=settings.start))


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

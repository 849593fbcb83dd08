"""Reading a network in any format."""

import re
import warnings

from markovbn._runtime.checks import check_choice
from markovbn.errors import InputError, MarkovBNWarning
from markovbn.formats import bnet, equations
from markovbn.formats.statements import blank_comments
from markovbn.formats.text import Source, read_document, to_document
from markovbn.network.expression_tokens import Document
from markovbn.network.probabilistic import AnyNetwork


def load(source: Source, *, format: str | None = None, encoding: str | None = None) -> AnyNetwork:
    """Read a network from a path, an open file or ``"-"``."""
    return _read(read_document(source, encoding), format)


def parse(text: str, *, format: str | None = None) -> AnyNetwork:
    """Read a network from a string."""
    if not isinstance(text, str | bytes):
        raise InputError(f"expected text, not {type(text).__name__}; markovbn.load reads files")
    return _read(to_document(text, None), format)


def _read(document: Document, format: str | None) -> AnyNetwork:
    blank_comments(document)
    if format is None:
        format = "booleannet" if re.search("[=←]", document.text) else "bnet"
    readers = {"bnet": bnet.read_bnet, "booleannet": equations.read_equations}
    net = readers[check_choice("format", format, readers)](document)
    for note in document.notes:
        warnings.warn(note, MarkovBNWarning, stacklevel=3)
    return net

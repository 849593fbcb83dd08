"""Opening the containers that files come in, which may be hostile: archives and XML.

A small archive can unpack to gigabytes, and XML can define entities that expand without end or
that name other files. So archives, of models and of series alike, are unpacked in memory and
within a limit, and in XML no entity is expanded and nothing is fetched. The XML parser streams, so
a fault is reported as soon as it is met, and it does not recurse. Time and memory are linear in the
size of the text.
"""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from xml.parsers import expat

from markovbn.errors import ParseError, TooLargeError
from markovbn.network.tokens import MAX_DEPTH, MAX_TEXT, Document, listed, multi_valued, shown

# A round number, far above what a model or a workbook needs.
_MAX_MEMBERS = 10_000
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ|\x5d\x00\x00[\x00-\xff]{2}\xff{8}": lzma.open,
}
_DAMAGE = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError
# A document type that only gives an address. Without it, expat refuses any entity that it names.
_ADDRESS_ONLY = re.compile(r"<!DOCTYPE[^\[<>]{0,1000}+>")
_NO_ENTITIES = "XML entities and document type definitions (DTD) are not read"


class Archive:
    """A zip archive whose members together unpack to no more than `limit` bytes.

    The sizes that the archive declares are checked first, and no member is read past its own, so
    an archive that lies about them is refused as damaged.
    """

    def __init__(self, data: bytes, source: str | None, limit: int) -> None:
        if data.count(b"PK\x01\x02") > _MAX_MEMBERS:
            raise ParseError(f"this zip archive has more than {_MAX_MEMBERS:,} members", source)
        with _unpacking("zip archive", source):
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        require_within(sum(member.file_size for member in self._zip.infolist()), source, limit)
        self.names, self.source = self._zip.namelist(), source

    def read(self, name: str) -> bytes:
        """The content of a member, up to the size that the archive declares for it."""
        member = self._zip.getinfo(name)
        # The other methods unpack a whole block at once, however large that is.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            reason = "this zip archive is not packed as GINsim, Excel or NumPy pack theirs"
            raise ParseError(f"{reason}; unpack it first", self.source)
        with _unpacking("zip archive", self.source), self._zip.open(member) as file:
            return file.read(member.file_size + 1)


def decompress(data: bytes, source: str | None, limit: int) -> bytes:
    """The content of a file compressed with gzip, bzip2 or xz; any other file as it is."""
    for mark, opened in _COMPRESSIONS.items():
        if re.match(mark, data):
            with _unpacking("compressed file", source), opened(io.BytesIO(data)) as file:
                data = file.read(limit + 1)
    require_within(len(data), source, limit)
    return data


def require_within(size: int, source: str | None, limit: int) -> None:
    """Refuse a file that unpacks to `size` bytes, if that is above the `limit`."""
    if size > limit:
        raise TooLargeError(
            f"{source or 'the archive'} unpacks to more than the limit of {limit >> 20} MiB"
        )


def unzip_model(data: bytes, source: str | None) -> bytes:
    """The regulatory graph of a .zginml file. Its other members do not change the model."""
    archive = Archive(data, source, MAX_TEXT)
    graphs = [name for name in archive.names if name.endswith("ginml") and "__MACOSX" not in name]
    graphs = [name for name in graphs if name.endswith("regulatoryGraph.ginml")] or graphs
    if len(graphs) != 1:
        raise ParseError(
            "this is a zip archive (such as .xlsx or .docx), but not one GINsim model; export or "
            f"unpack it. It holds {listed(list(map(repr, archive.names))) or 'nothing'}",
            source,
        )
    return archive.read(graphs[0])


@contextmanager
def _unpacking(kind: str, source: str | None) -> Iterator[None]:
    """Report whatever the standard library raises for a damaged file as one `ParseError`."""
    try:
        yield
    except (*_DAMAGE, ValueError) as error:
        raise ParseError(f"this {kind} cannot be read: {error}", source) from None


@dataclass(slots=True)
class Element:
    """An element. Its tag and its attributes' names have no prefix, and no attribute is blank."""

    tag: str
    attributes: dict[str, str]
    source: str | None
    line: int
    column: int
    children: list[Element] = field(default_factory=list)
    text: str = ""

    def find(self, *path: str) -> list[Element]:
        """The descendants at this path of tags."""
        found = [self]
        for tag in path:
            found = [child for parent in found for child in parent.children if child.tag == tag]
        return found

    def by_id(self, plural: str, *path: str) -> dict[str, Element]:
        """What `find` finds, by ids that must differ. A message calls them by the `plural`."""
        found: dict[str, Element] = {}
        for element in self.find(*path):
            if found.setdefault(element.require("id"), element) is not element:
                raise element.error(f"two {plural} have the id {shown(element.require('id'))}")
        return found

    def bottom_up(self) -> Iterator[Element]:
        """The element and its descendants, each after its children."""
        order, pending = [], [self]
        while pending:
            order.append(pending.pop())
            pending += order[-1].children
        return reversed(order)

    def require(self, attribute: str) -> str:
        """The value of an attribute that must be there."""
        if attribute not in self.attributes:
            raise self.error(f"this {self.tag} lacks its {attribute}")
        return self.attributes[attribute]

    def level(self, attribute: str) -> int | None:
        """The attribute as a whole number from 0, if it is there."""
        text = self.attributes.get(attribute)
        if text is not None and not re.fullmatch(r"\+?[0-9]{1,18}", text):
            raise self.error(f"{attribute} must be a whole number from 0, not {shown(text)}")
        return None if text is None else int(text)

    def boolean_level(self, attribute: str, node: str) -> int | None:
        """The `level`, which belongs to `node`. One above 1 is refused as multi-valued."""
        level = self.level(attribute)
        if level and level > 1:
            raise self.error(multi_valued(f"{node} has the level {level}"))
        return level

    def flag(self, attribute: str) -> bool:
        """The attribute as true or false; false if it is not there."""
        text = self.attributes.get(attribute, "false")
        if text.lower() not in ("true", "false", "1", "0"):
            raise self.error(f"{attribute} must be true or false, not {shown(text)}")
        return text.lower() in ("true", "1")

    def error(self, reason: str) -> ParseError:
        """The error to raise for a fault in this element, at its opening tag."""
        return ParseError(reason, self.source, self.line, self.column)


def read_xml(document: Document, keep: Callable[[Element, Element], bool]) -> Element:
    """The root of a tree that holds only the elements that a reader asks for.

    ``keep(parent, element)`` is asked as each element opens, and may raise to refuse the file. What
    is not kept is skipped with all that it holds, so layouts and annotations take no memory. The
    root's parent has the tag "". Of an element's text, about the first 10,000 characters are kept.
    """
    # XML allows nothing before its declaration, but pasted text often has blank lines there.
    text = document.text.lstrip()
    lines_before = document.line(len(document.text) - len(text)) - 1
    text = _ADDRESS_ONLY.sub(lambda match: re.sub(".", " ", match[0]), text, count=1)
    parser = expat.ParserCreate()
    parser.buffer_text = True
    path = [Element("", {}, document.source, 1, 1)]
    skipped = 0

    def here(tag: str, attributes: dict[str, str]) -> Element:
        line, column = parser.CurrentLineNumber + lines_before, parser.CurrentColumnNumber + 1
        return Element(tag, attributes, document.source, line, column)

    def start(name: str, given: dict[str, str]) -> None:
        nonlocal skipped
        if skipped + len(path) > MAX_DEPTH:
            raise here("", {}).error(f"elements are nested more than {MAX_DEPTH:,} deep")
        if not skipped:
            if given:
                given = {k.rpartition(":")[2]: v.strip() for k, v in given.items() if v.strip()}
            element = here(name.rpartition(":")[2], given)
            if keep(path[-1], element):
                path[-1].children.append(element)
                path.append(element)
                return
        skipped += 1

    def end(name: str) -> None:
        nonlocal skipped
        if skipped:
            skipped -= 1
        else:
            path.pop()

    def characters(piece: str) -> None:
        if not skipped and not piece.isspace() and len(path[-1].text) < 10_000:
            path[-1].text += piece

    def doctype(*_: object) -> None:
        raise here("", {}).error(_NO_ENTITIES)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = characters, doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        reason = f"not well-formed XML: {expat.ErrorString(error.code)}"
        if error.code == expat.errors.codes[expat.errors.XML_ERROR_UNDEFINED_ENTITY]:
            reason = f"this names an entity; {_NO_ENTITIES}"
        line = error.lineno + lines_before
        raise ParseError(reason, document.source, line, error.offset + 1) from None
    return path[0].children[0]

"""Bytes to text, for every reader in the package: sources, size limit, encodings, line ends.

The limits on text that are checked before it is read.
"""

import codecs
import os
import re
import sys
from typing import IO, Any, NamedTuple, TypeAlias

import numpy as np

from markovbn.errors import InputError, ParseError, TooLargeError, warn
from markovbn.network.tokens import MAX_DEPTH, MAX_RULE, MAX_TEXT, TOO_DEEP, Document, shown

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_CONTAINERS = {
    b"PK\x03\x04": "a zip archive (such as .xlsx or .docx); export it as text",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\xfd7zXZ": "compressed with xz; unpack it first",
    b"\xd0\xcf\x11\xe0": "an Excel or Word document; export it as text",
    b"%PDF-": "a PDF document; copy its content into a text file",
    b"{\\rtf": "rich text (RTF); save it as plain text",
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,80}encoding\s*=\s*[\"']([-\w.]{1,40})[\"']")
_LINE_ENDS = "\r\x0b\x0c\x85\u2028\u2029"
# Marks of no width that editors, web pages and joined files leave behind.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\xad]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f\ud800-\udfff]")


class Text(NamedTuple):
    """A file's text, with ``\\n`` for every line end, and its name for messages."""

    text: str
    name: str | None


def read_text(source: Source, encoding: str | None = None, max_bytes: int = MAX_TEXT) -> Text:
    """Read a path, an open file or ``"-"`` (standard input).

    A byte-order mark decides the encoding; then `encoding`; then the zero bytes of UTF-16 and
    UTF-32; then UTF-8; then an XML declaration. Anything else is read as Windows-1252, with a
    warning. A file that is missing, empty, binary or too large raises one of the package's errors.
    """
    document = read_document(source, encoding, max_bytes)
    for note in document.notes:
        warn(note)
    return Text(document.text, document.source)


def read_document(source: Source, encoding: str | None, max_bytes: int = MAX_TEXT) -> Document:
    """`read_text`, with the warnings left as the document's notes."""
    data, name = read_source(source, max_bytes)
    return to_document(data, name, encoding, max_bytes)


def to_document(
    data: str | bytes, name: str | None, encoding: str | None = None, max_bytes: int = MAX_TEXT
) -> Document:
    """Decode and tidy what has been read."""
    if len(data) > max_bytes:
        raise _too_large(name, max_bytes)
    text, guessed = (data, False) if isinstance(data, str) else _decode(data, name, encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").rstrip("\x00\x1a")
    for line_end in _LINE_ENDS:
        text = text.replace(line_end, "\n")
    document = Document(text if text.isascii() else _INVISIBLE.sub("", text), name)
    if control := _CONTROL.search(document.text):
        raise document.error(
            control.start(),
            f"found the control character {control[0]!r}: this is not text, or it has another "
            "encoding, which encoding= (--encoding) can name",
        )
    if not document.text or document.text.isspace():
        raise ParseError("the file is empty" if name else "the text is empty", name)
    if guessed and (word := re.search(r"[^\x00-\x7f]\w{0,20}", document.text)):
        start = word.start()
        while start and word.start() - start < 20 and document.text[start - 1].isalnum():
            start -= 1
        document.note(
            f"not UTF-8, so read as Windows-1252, giving {shown(document.text[start : word.end()])}"
            "; if that is wrong, name the code page with encoding= (--encoding)",
            start,
        )
    return document


def read_source(source: Any, max_bytes: int = MAX_TEXT) -> tuple[str | bytes, str | None]:
    """The content as it is, up to just past the limit, and the name for messages."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise InputError("there is no standard input to read")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin), "<stdin>", max_bytes), "<stdin>"
    if isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        try:
            with open(name, "rb") as file:
                if os.fstat(file.fileno()).st_size > max_bytes:
                    raise _too_large(name, max_bytes)
                return file.read(max_bytes + 1), name
        except (OSError, ValueError) as error:
            raise _unreadable(name, error) from error
    if not hasattr(source, "read"):
        raise InputError(f"expected a path, an open file or '-', not {type(source).__name__}")
    label = getattr(source, "name", None)
    label = label if isinstance(label, str) else "<file>"
    return _drain(source, label, max_bytes), label


def _drain(file: Any, name: str, max_bytes: int) -> Any:
    """All of `file`, up to just past the limit. One read of a raw pipe may return only a part."""
    try:
        parts = [file.read(max_bytes + 1)]
        size = len(parts[0])
        while parts[-1] and size <= max_bytes:
            parts.append(file.read(max_bytes + 1 - size))
            size += len(parts[-1])
    except UnicodeError as error:
        raise ParseError(f"{error}; pass the path, or open the file in binary mode", name) from None
    except (OSError, ValueError) as error:
        raise _unreadable(name, error) from error
    return parts[0][:0].join(parts)


def _decode(data: bytes, name: str | None, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    for start, kind in _CONTAINERS.items():
        if data.startswith(start):
            raise ParseError(f"this is {kind}", name)
    marked = next((codec for mark, codec in _MARKS if data.startswith(mark)), None)
    codec = marked or encoding or _wide_encoding(data[:4096])
    if codec is None:
        try:
            return data.decode("utf-8"), False
        except UnicodeDecodeError:
            declared = _DECLARED.match(data)
            if not declared or declared[1].lower().startswith(b"utf"):
                # Five bytes have no meaning in Windows-1252; they keep their Latin-1 one.
                table = {
                    b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 160)
                }
                return data.decode("latin-1").translate(table), True
            codec = declared[1].decode()
    try:
        return data.decode(codec), False
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "ignore").count("\n") + 1
        raise ParseError(f"not valid {codec} ({error.reason})", name, line) from None
    except (LookupError, TypeError, ValueError):
        raise ParseError(f"unknown encoding {codec!r}", name) from None


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where mostly Latin text has its zero bytes."""
    zeros = tuple(2 * head[i::4].count(0) > len(head[i::4]) for i in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _unreadable(name: str, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or str(error)
    return InputError(f"cannot read {shown(name) if chr(10) in name else name}: {reason}")


def _too_large(name: str | None, max_bytes: int) -> TooLargeError:
    return TooLargeError(
        f"{name or 'the text'} is larger than the limit of {max_bytes / 2**20:g} MiB"
    )


_MAX_LINES = 4_000_000


def check_limits(document: Document) -> None:
    """Refuse at once the text that would take a reader long to refuse. XML needs no such help."""
    text, depth = document.text, 0
    if len(text) <= MAX_DEPTH or re.match(r"\s*+<", text):
        return
    if text.count("\n") > _MAX_LINES:
        raise ParseError(f"there are more than {_MAX_LINES:,} lines", document.source)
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

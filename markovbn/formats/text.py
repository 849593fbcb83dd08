r"""Bytes to text, for every reader in the package: sources, size limit, encodings and line ends.

Files come from Windows, from spreadsheets and from old tools. This is the one place that deals with
that, so a reader sees only Unicode text whose lines end in ``\n``. What a file marks, such as its
byte order, is followed. A legacy code page cannot be told from the bytes, so that guess is noted.
"""

import codecs
import os
import re
import sys
from typing import IO, Any, TypeAlias

from markovbn.errors import InputError, ParseError, TooLargeError
from markovbn.network.tokens import MAX_TEXT, Document, shown

Source: TypeAlias = str | os.PathLike[str] | IO[str] | IO[bytes]

# The mark of UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Without a mark, mostly Latin text shows these by which of every four bytes tend to be zero.
_ZERO_BYTES = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
# Where Windows-1252 differs from Latin-1. Five bytes have no meaning in it, and keep theirs.
_WINDOWS = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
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


def read_source(source: Any, max_bytes: int = MAX_TEXT) -> tuple[str | bytes, str | None]:
    """The content of a path, an open file or ``"-"`` (standard input), and its name for messages.

    Nothing is read beyond the first byte past the limit, so an endless stream is refused too.
    """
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


def to_document(
    data: str | bytes, name: str | None, encoding: str | None = None, max_bytes: int = MAX_TEXT
) -> Document:
    r"""Decode and tidy what `read_source` has read.

    A byte-order mark decides the encoding; then `encoding`; then the zero bytes of UTF-16 and
    UTF-32; then UTF-8; then an XML declaration. Anything else is read as Windows-1252, with a note.
    Every kind of line end becomes ``\n``, and invisible marks are dropped. Data that is empty,
    binary or too large raises one of the package's errors.
    """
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
        before = document.text[max(0, word.start() - 20) : word.start()]
        example = re.split("[^A-Za-z0-9]", before)[-1] + word[0]
        document.guessed_encoding = True
        document.note(
            f"not UTF-8, so read as Windows-1252, giving {shown(example)}; if that is wrong, name "
            "the code page with encoding= (--encoding)",
            word.start(),
        )
    return document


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
    columns = (data[place:4096:4] for place in range(4))
    zeros = "".join("0" if 2 * column.count(0) > len(column) else "x" for column in columns)
    codec = marked or encoding or _ZERO_BYTES.get(zeros)
    if codec is None:
        try:
            return data.decode("utf-8"), False
        except UnicodeDecodeError:
            declared = _DECLARED.match(data)
            if not declared or declared[1].lower().startswith(b"utf"):
                return data.decode("latin-1").translate(_WINDOWS), True
            codec = declared[1].decode()
    try:
        return data.decode(codec), False
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(codec, "ignore").count("\n") + 1
        raise ParseError(f"not valid {codec} ({error.reason})", name, line) from None
    except (LookupError, TypeError, ValueError):
        raise ParseError(f"unknown encoding {codec!r}", name) from None


def _unreadable(name: str, error: Exception) -> InputError:
    """The error for a failed read. A "path" of several lines is most likely the text itself."""
    reason = getattr(error, "strerror", None) or str(error)
    return InputError(f"cannot read {shown(name) if chr(10) in name else name}: {reason}")


def _too_large(name: str | None, max_bytes: int) -> TooLargeError:
    limit = f"{max_bytes / 2**20:g} MiB"
    return TooLargeError(f"{name or 'the text'} is larger than the limit of {limit}")

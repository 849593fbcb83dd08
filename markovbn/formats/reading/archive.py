"""Unpacking untrusted archives, of models and of series alike, in memory and within a limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from markovbn.errors import ParseError, TooLargeError
from markovbn.network.expression.tokens import MAX_TEXT, listed

_MAX_MEMBERS = 10_000
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ|\x5d\x00\x00[\x00-\xff]{2}\xff{8}": lzma.open,
}
_DAMAGE = zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError


class Archive:
    """A zip archive whose members together unpack to no more than `limit` bytes."""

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
    try:
        yield
    except (*_DAMAGE, ValueError) as error:
        raise ParseError(f"this {kind} cannot be read: {error}", source) from None

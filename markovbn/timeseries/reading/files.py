"""Series files of any kind to rectangles of strings. The content tells the kind, not the name."""

import re
from dataclasses import replace

from markovbn.errors import MarkovBNError
from markovbn.formats.reading.archive import Archive, decompress
from markovbn.formats.text import Source, read_source, to_document
from markovbn.timeseries.reading import arrays, geo, workbook
from markovbn.timeseries.reading.cells import Rows, require_room
from markovbn.timeseries.reading.table import MOST_BYTES, Reading
from markovbn.timeseries.reading.text import split_rows

_UNREAD = {
    rb"\x80[\x02-\x05].*\.\Z": "a pickle, which could run code; save it as CSV or .npy",
    rb"MATLAB 7\.3": "a .mat file of version 7.3, which is HDF5. In MATLAB, save it with -v7",
    rb"\^(?:SERIES|DATABASE|DATASET|SAMPLE)": "GEO's SOFT format; use the series matrix file",
    rb'\(\xb5/\xfd|7z\xbc|\x04"M\x18|.{257}ustar\W': "packed with zstd, 7z, lz4 or tar; unpack it",
}


def read_tables(source: Source, given: Reading) -> list[tuple[Rows, Reading]]:
    """The table of a file, or one for each series of an array, with the options for reading it."""
    data, name = read_source(source, MOST_BYTES)
    given = replace(given, source=name)
    data = decompress(data, name, MOST_BYTES) if isinstance(data, bytes) else data
    kind = _kind(data if isinstance(data, bytes) else data[:20].encode("ascii", "replace"), given)
    for option, kinds in (("sheet", ["xlsx"]), ("variable", ["npz", "mat"])):
        if getattr(given, option) is not None and kind not in kinds:
            raise given.error(f"{option}= is for .{' and .'.join(kinds)} files, and this is none")
    if isinstance(data, str) or kind == "text":
        # This comes first, since even decoding takes long. A cell costs about what 3 bytes do.
        lines = data.count("\n") if isinstance(data, str) else data.count(b"\n")
        require_room(lines, len(data) / 3, name)
        document = to_document(data, name, given.encoding, MOST_BYTES)
        given.notes.extend(document.notes)
        matrix = geo.series_matrix(document.text, given)
        return [matrix or (split_rows(document.text, given), given)]
    try:
        if kind != "xlsx":
            return arrays.array_tables(data, kind, replace(given, decimal="."))
        given = replace(given, separator="\t", decimal=given.decimal or ".")
        return [(split_rows(workbook.sheet_text(data, given), given), given)]
    except (MarkovBNError, MemoryError):
        raise
    except Exception as error:  # The libraries raise errors of all kinds for a damaged file.
        raise given.error(f"cannot read this as a .{kind} file: {error}") from error


def _kind(data: bytes, given: Reading) -> str:
    for mark, kind in _UNREAD.items():
        if re.match(mark, data, re.DOTALL):
            raise given.error(f"this is {kind}")
    if data.startswith(b"PK\x03\x04"):
        members = Archive(data, given.source, MOST_BYTES).names
        arrays_only = all(member.endswith(".npy") for member in members)
        if not arrays_only and "xl/workbook.xml" not in members:
            raise given.error("this zip archive is neither .xlsx nor .npz; unpack or export it")
        return "npz" if arrays_only else "xlsx"
    if data.startswith(b"\x93NUMPY"):
        return "npy"
    old = str(given.source).lower().endswith(".mat") and b"\0" in data[:4]
    return "mat" if old or (data.startswith(b"MATLAB") and data[126:128] in b"IMI") else "text"

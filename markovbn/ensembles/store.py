"""A sweep's table on disk: a CSV file that only ever grows by whole rows, in order.

Every row ends with the root seed, the digests of the design, markovbn's version and the format's.
A kill leaves some first part of the finished file, so resuming is checking that part, cutting it
back to its last line end and going on. What editors and version control add is accepted: a
byte-order mark, Windows line ends and blank lines at the end.

Opening a sweep's table so that no other sweep writes to it.
"""

import codecs
import csv
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from markovbn import __version__
from markovbn._runtime.checks import Seed
from markovbn._runtime.parallel import root_seed
from markovbn.ensembles import format1
from markovbn.ensembles.grid import cell, uncell
from markovbn.ensembles.plan import RECORD_COLUMNS, ROW_COLUMNS, Cells, SweepPlan
from markovbn.errors import InputError

FORMAT = 2
# For each format, the columns that end a row.
_RECORDS = {1: ("root_seed", "design", "format"), FORMAT: RECORD_COLUMNS}
_LONGEST_HEADER = 1 << 24


class Store:
    """The open table of a plan. Nothing in the file changes unless all of it fits the plan.

    A table keeps the format of its first row. `design` has the digests of the newest format.

    Attributes
    ----------
    root : int
        The root seed: the one given, else the file's, else a fresh one.
    rows : int
        The number of rows that were already there.
    columns : list of str
        The columns of the measures. If there are no rows yet, `begin` sets them.
    """

    def __init__(
        self, file: BinaryIO, path: str, plan: SweepPlan, design: dict[str, str], seed: Seed
    ) -> None:
        self._file, self._path, self._plan, self._design = file, path, plan, design
        self.root, self.rows = root_seed(seed), 0
        self.columns = list(plan.battery.measures)
        self._format, self._newline = FORMAT, b"\n"
        file.seek(0)
        found = file.readline(_LONGEST_HEADER)
        header, end = _plain(found).removeprefix(codecs.BOM_UTF8), 0
        if self._read_header(header):
            self._newline = found[-2:] if found.endswith(b"\r\n") else b"\n"
            end = len(found) + self._check_rows(adopt_seed=seed is None)
        elif not self._is_torn_header(found):
            raise self._other_columns(header)
        self._mark = codecs.BOM_UTF8 * found.startswith(codecs.BOM_UTF8)
        if not self.rows:
            self._format = FORMAT
        elif end != file.seek(0, os.SEEK_END):
            file.truncate(end)
            file.seek(end)
        self._ending = self._record(__version__) + self._newline

    def begin(self, columns: list[str]) -> None:
        """Write the header of a table that has no rows."""
        self.columns = columns
        self._file.truncate(0)
        self._file.seek(0)
        self._write(self._mark + self._header(columns, RECORD_COLUMNS) + self._newline)

    def append(self, start: str, cells: Cells) -> None:
        """Add a row, as `SweepPlan.measure` gives it, and hand it to the operating system."""
        line = start + ",".join(self._plan.fields(self.columns, cells))
        self._write(line.encode() + self._ending)

    def _write(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()

    def _header(self, measures: Sequence[str], record: Sequence[str] = ()) -> bytes:
        return ",".join(map(cell, [*self._plan.names, *ROW_COLUMNS, *measures, *record])).encode()

    def _record(self, version: str) -> bytes:
        made_by = [version] if self._format > 1 else []
        design = "_".join(self._design.values())
        return ",".join(["", str(self.root), design, *made_by, str(self._format)]).encode()

    def _is_torn_header(self, found: bytes) -> bool:
        if any(self._header(self.columns, last).startswith(found) for last in _RECORDS.values()):
            return True
        unfinished = not found.endswith(b"\n") and b"\r" not in found
        return self._keys_unknown and unfinished and found.startswith(self._header([]) + b",")

    @property
    def _keys_unknown(self) -> bool:
        """Whether a measure may return a mapping, whose keys only the stored header tells."""
        return any(map(callable, self._plan.battery.measures.values()))

    def _read_header(self, header: bytes) -> bool:
        """Take the format and the measures' columns from a header, if it is one for this plan."""
        first = self._header([]) + b","
        for self._format, record in _RECORDS.items():
            last = f",{','.join(record)}\n".encode()
            if header == self._header(self.columns) + last:
                return True
            if self._keys_unknown and header.startswith(first) and header.endswith(last):
                text = header[len(first) : -len(last)].decode(errors="replace")
                self.columns = [uncell(name) for name in next(csv.reader([text]))]
                return True
        return False

    def _check_rows(self, adopt_seed: bool) -> int:
        """Count the whole rows, each checked against the plan, and return their bytes."""
        size = 0
        for stored in self._file:
            line = _plain(stored)
            if not line.endswith(b"\n"):
                break
            if line.isspace():
                if not all(rest.isspace() for rest in self._file):
                    raise self._damaged()
                break
            if not self.rows:
                self._check_record(line, adopt_seed)
            if self.rows == self._plan.size:
                raise self._damaged()
            start = self._plan.line_start(self.root, self.rows).encode()
            version = line.rpartition(b",")[0].rpartition(b",")[2].decode(errors="replace")
            ending = self._record(version) + b"\n"
            values = line[len(start) : -len(ending)].split(b",")
            fits = line.startswith(start) and line.endswith(ending)
            if not fits or len(values) != len(self.columns) or not all(map(_is_value, values)):
                raise self._damaged()
            self.rows += 1
            size += len(stored)
        return size

    def _check_record(self, line: bytes, adopt_seed: bool) -> None:
        record = _RECORDS[self._format]
        fields = line.decode(errors="replace").rstrip().rsplit(",", len(record))[1:]
        if len(fields) < len(record) or not fields[0].isdecimal() or not fields[-1].isdecimal():
            raise self._damaged()
        root, digests, version = int(fields[0]), fields[1].split("_"), int(fields[-1])
        if version > FORMAT:
            raise self._refusal(f"has format {version}, but this markovbn reads up to {FORMAT}")
        if self._format == 1:
            self._design = self._plan.design(format1.fingerprint)
        if len(digests) != len(self._design):
            raise self._damaged()
        for (part, wanted), stored in zip(self._design.items(), digests, strict=True):
            if stored != wanted:
                counts = f" ({stored}, not {wanted})" if part == "number of repeats" else ""
                raise self._refusal(f"was made with another {part}{counts}")
        if not adopt_seed and root != self.root:
            raise self._refusal(f"was made with another seed ({root}, not {self.root})")
        self.root = root

    def _other_columns(self, header: bytes) -> InputError:
        text = header.decode("utf-8-sig", errors="replace")
        found, marked, _ = text.partition(",".join(RECORD_COLUMNS[:2]) + ",")
        marked = marked if text.endswith(",format\n") else ""
        if not marked and RECORD_COLUMNS[0] in text.replace("\0", "").lower():
            return self._refusal(
                "was saved by another program, with other columns, separators, quotes or encoding. "
                "That can round seeds and values, so only the original file can be resumed"
            )
        if not marked:
            return self._refusal("is not the table of a sweep")
        own = self._header(self.columns).decode()
        return self._refusal(
            "was made with other parameters or measures, or was saved by another program: its "
            f"columns are {found.rstrip(',')}, and this sweep's {own}"
        )

    def _damaged(self) -> InputError:
        return InputError(
            f"{self._path}, line {self.rows + 2}: not the row that this sweep wrote "
            "there; it was edited, or saved by another program",
            advice="Delete this line and all after it to resume, or give another output path.",
        )

    def _refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self._path} {reason}", advice="It is unchanged; give another output path."
        )


def _plain(line: bytes) -> bytes:
    return line[:-2] + b"\n" if line.endswith(b"\r\n") else line


def _is_value(field: bytes) -> bool:
    if field in (b"NA", b"TRUE", b"FALSE"):
        return True
    with suppress(ValueError):
        float(field)
        return True
    return False


@contextmanager
def open_table(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file for reading and appending, and keep other sweeps out until the block ends."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"output must be a path, not {path!r}")
    target = Path(path)
    if target.suffix.lower() in (".gz", ".bz2", ".xz", ".zip", ".zst", ".parquet", ".xlsx"):
        raise InputError(f"cannot write {target}: a sweep is stored as plain CSV")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {target}: it is not an ordinary file")
        target.parent.mkdir(parents=True, exist_ok=True)
        file = target.open("a+b")
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error
    with file:
        _lock(file, target)
        yield file


def _lock(file: BinaryIO, path: Path) -> None:
    """Take a lock that ends with the process, however that ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # A byte far beyond the end, so that other programs can still read the table.
            file.seek((1 << 31) - 2)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError(f"another sweep is writing to {path}") from None
    except OSError:  # Some network file systems have no locks.
        pass

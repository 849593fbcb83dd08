"""Running a sweep: its rows go to a CSV table, which the same call resumes after a kill.

The table only ever grows by whole rows, in the order of the plan. A kill therefore leaves some
first part of the finished file, and resuming is checking that part, cutting it back to its last
line end and going on. Every row ends with the root seed, the digests of the design, markovbn's
version and the format's, so the file needs no companion and any CSV reader opens it. What editors
and version control add is accepted: a byte-order mark, Windows line ends and blank lines at the
end.
"""

from __future__ import annotations

import csv
import functools
import io
import os
import re
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from markovbn import __version__
from markovbn._runtime.checks import Seed
from markovbn._runtime.files import csv_text
from markovbn._runtime.limits import require_memory
from markovbn._runtime.parallel import root_seed, run_tasks
from markovbn.ensembles.fingerprint import fingerprint, format1_fingerprint
from markovbn.ensembles.measures import Measures
from markovbn.ensembles.plan import RECORD_COLUMNS, ROW_COLUMNS, Cells, Grid, SweepPlan, cell
from markovbn.ensembles.summary import as_numbers
from markovbn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 2
# For each format, the columns that end a row.
_RECORDS = {1: ("root_seed", "design", "format"), FORMAT: RECORD_COLUMNS}
# The field of a measure.
_VALUE = r"(?a:NA|TRUE|FALSE|[-+]?(?i:inf|nan|(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?))"
# A foreign file may have no line end at all, so no more than this is read as a header: a round
# number, far above any real one.
_LONGEST_HEADER = 1 << 24
_BYTE_ORDER_MARK = "\ufeff"


def sweep(
    generator: Callable[..., Any],
    grid: Grid,
    repeats: int = 100,
    measures: Measures = ("attractors", "entropy", "mean_transient"),
    *,
    seed: Seed = None,
    output: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | str = True,
) -> pd.DataFrame:
    """Draw `repeats` networks at every point of a grid, and measure each.

    Parameters
    ----------
    generator : callable
        Called as ``generator(**parameters, seed=seed)``, such as `nk_network`.
    grid : mapping, or list of mappings
        One value or a list of values for each parameter of the generator or of a measure. Every
        combination is a point. A list of grids gives the points of each in turn.
    repeats : int
    measures : list of str or callable, or a mapping of column names to these
        Built in are "attractors", "weight_entropy" (h(w), also called "entropy"),
        "entropy_if_several", "mean_transient", "max_transient", "mean_length", "max_length",
        "one_attractor", "frozen", "sensitivity", "wiring_excess", "frozen_nodes",
        "relevant_nodes" and "relevant_components"; with q in the grid, "nu_entropy" (h(ν)),
        "sigma" and "total_variation"; with q and steps, "sampled_entropy", "sampled_sigma" and
        "sampled_total_variation". A function takes the network and returns a
        number, a bool or None; or a mapping of these, whose keys become columns. By naming them
        as parameters it can also have ``basins``, ``stationary``, ``structure``, ``visits``, a
        ``seed`` and any parameter of the grid.
    seed : int or Generator, optional
        The same seed gives the same table on any number of workers.
    output : path, optional
        A CSV file that receives the rows as they come. The same call resumes it after a kill;
        a file made with another grid, seed, generator or measures is refused.
    n_jobs : int, optional
        The number of workers: by default that of ``joblib.parallel_config``, or else all cores.
        Inside ``parallel_config(backend="dask")`` the work goes to the Dask cluster.
    progress : bool or str
        Whether to show a bar on a terminal or in a notebook; a string is its title.

    Returns
    -------
    DataFrame
        One row a network: the parameters, "repeat", the network's "seed" and the measures.
        `summarize` turns it into means and intervals. ``attrs["seed"]`` is the root seed.

    Examples
    --------
    >>> from markovbn.ensembles import nk_network
    >>> table = sweep(nk_network, {"n": 6, "k": [1, 2]}, 5, "weight_entropy", seed=0, n_jobs=1)
    >>> list(table.columns), len(table)
    (['n', 'k', 'repeat', 'seed', 'weight_entropy'], 10)
    """
    plan = SweepPlan(generator, grid, repeats, measures)
    seed = seed if seed is None else root_seed(seed)
    size = plan.size * (len(plan.names) + len(plan.battery.measures) + 4) * 40
    require_memory(size, f"a table of {plan.size:,} rows", "Use fewer repeats or points.")
    # Either way a network is drawn at each point, so an impossible one fails before any work.
    design = {} if output is None else plan.design(fingerprint)
    if output is None and plan.repeats > 1:
        for _ in plan.probes():
            pass
    label = progress if isinstance(progress, str) else "sweep" if progress else None
    # Without a path the same text goes to memory, so that both give the very same table.
    with nullcontext(io.BytesIO()) if output is None else _open_table(output) as file:
        store = Store(file, str(output), plan, design, seed)
        work = functools.partial(plan.measure, store.root)
        _fill(store, functools.partial(run_tasks, work, n_jobs=n_jobs, label=label))
        frame = store.read()
    frame.attrs["seed"] = store.root
    return frame


def _fill(store: Store, run: Callable[[range], Generator[Cells, None, None]]) -> None:
    """Compute and store the missing rows.

    The header must wait for the first row, which shows whether a measure returns a mapping. If one
    does, its keys may differ between the points, so the first network of each is measured too.
    """
    plan = store.plan
    with closing(run(range(store.rows, plan.size))) as rows:
        if not store.rows:
            seen = [next(rows)]
            if dict in map(type, seen[0].values()) and len(plan.points) > 1:
                rows.close()
                seen += run(range(plan.repeats, plan.size, plan.repeats))
            store.begin(plan.measure_columns(seen))
            store.append(seen[0])
        for cells in rows:
            store.append(cells)
    if store.rows < plan.size:
        _fill(store, run)


class Store:
    """The open table of a plan. Nothing in the file changes unless all of it fits the plan.

    Opening checks the header and every whole row, and cuts off a row that a kill has left
    unfinished. A table keeps the format of its first row, and the line ends and the byte-order mark
    that an editor may have given it. `design` has the digests of the newest format.

    Attributes
    ----------
    root : int
        The root seed: the one given, else the file's, else a fresh one.
    rows : int
        The number of rows in the file.
    columns : list of str
        The columns of the measures. If there are no rows yet, `begin` sets them.
    """

    def __init__(
        self, file: BinaryIO, path: str, plan: SweepPlan, design: dict[str, str], seed: Seed
    ) -> None:
        self._file, self._path, self.plan, self._design = file, path, plan, design
        self.root = root_seed(seed)
        self.rows = 0
        self.columns = list(plan.battery.measures)
        file.seek(0)
        header = file.readline(_LONGEST_HEADER)
        self._newline = "\r\n" if header.endswith(b"\r\n") else "\n"
        self._mark = _BYTE_ORDER_MARK if _text(header).startswith(_BYTE_ORDER_MARK) else ""
        self._format = self._read_header(header)
        end = len(header) + self._check_rows(adopt_seed=seed is None)
        if self.rows and end != file.seek(0, os.SEEK_END):
            file.truncate(end)
            file.seek(end)

    def begin(self, columns: list[str]) -> None:
        """Write the header of a table that has no rows."""
        self.columns = columns
        self._format = FORMAT
        self._file.truncate(0)
        self._file.seek(0)
        self._write(self._mark + self._header([*columns, *RECORD_COLUMNS]))

    def append(self, cells: Cells) -> None:
        """Add the next row, and hand it to the operating system, where it outlasts a kill."""
        fields = [*self.plan.fields(self.columns, cells), self._record(__version__)]
        self._write(self.plan.line_start(self.root, self.rows) + ",".join(fields))
        self.rows += 1

    def read(self) -> pd.DataFrame:
        """The finished table. The parameters come from the grid, so they keep their types."""
        import pandas as pd

        file, plan = self._file, self.plan
        file.seek(0)
        file.readline()
        positions = dict(enumerate([*ROW_COLUMNS, *self.columns], len(plan.names)))
        # Before pandas 3.1, the default parser may miss a float's last digit.
        old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        exact = {"float_precision": "round_trip"} if old else {}
        read = pd.read_csv(file, header=None, usecols=list(positions), low_memory=False, **exact)
        point = np.arange(plan.size) // plan.repeats
        axes = {name: pd.Series([values[name] for values in plan.points]) for name in plan.names}
        columns = {name: axis.array.take(point) for name, axis in axes.items()}
        return pd.DataFrame(columns | {name: as_numbers(read[i]) for i, name in positions.items()})

    def _write(self, line: str) -> None:
        self._file.write((line + self._newline).encode())
        self._file.flush()

    def _header(self, last: Sequence[str]) -> str:
        """The names of the parameters, the repeat and the seed, and then those given."""
        return ",".join(map(cell, [*self.plan.names, *ROW_COLUMNS, *last]))

    def _record(self, version: str) -> str:
        """The fields that end a row."""
        made_by = [version] if self._format > 1 else []
        design = "_".join(self._design.values())
        return ",".join([str(self.root), design, *made_by, str(self._format)])

    def _read_header(self, found: bytes) -> int:
        """The format of a header that is whole or cut short, if it is one for this plan.

        A user's measure may return a mapping, whose keys only the stored header tells. With such a
        measure, any columns are accepted here, and the digests in the rows vouch for them.
        """
        header = _text(found).removeprefix(_BYTE_ORDER_MARK)
        first = self._header([]) + ","
        any_columns = any(map(callable, self.plan.battery.measures.values()))
        for number, record in _RECORDS.items():
            expected = self._header([*self.columns, *record]) + "\n"
            if header == expected or expected.encode().startswith(found):
                return number
            last = f",{','.join(record)}\n"
            if any_columns and header.startswith(first) and header.endswith(last):
                names = next(csv.reader([header[len(first) : -len(last)]]))
                # `cell` put an apostrophe before a name that looks like a formula.
                self.columns = [name[1:] if csv_text(name[1:]) == name else name for name in names]
                return number
        unfinished = not found.endswith(b"\n") and b"\r" not in found
        if any_columns and unfinished and found.startswith(first.encode()):
            return FORMAT
        raise self._other_columns(header)

    def _check_rows(self, adopt_seed: bool) -> int:
        """Count the whole rows, each checked against the plan, and return their bytes."""
        size = 0
        for stored in self._file:
            line = _text(stored)
            if not line.endswith("\n"):
                break
            if stored.isspace() and all(rest.isspace() for rest in self._file):
                break
            if not self.rows:
                self._check_record(line, adopt_seed)
                values = f"(?:{_VALUE},){{{len(self.columns)}}}"
                ending = re.compile(values + self._record(version="[^,]*") + "\n")
            if self.rows == self.plan.size:
                raise self._damaged()
            start = self.plan.line_start(self.root, self.rows)
            if not (line.startswith(start) and ending.fullmatch(line, len(start))):
                raise self._damaged()
            self.rows += 1
            size += len(stored)
        return size

    def _check_record(self, line: str, adopt_seed: bool) -> None:
        """Compare the end of the first row with this sweep, and name the part that differs."""
        record = _RECORDS[self._format]
        fields = line.rstrip().rsplit(",", len(record))[1:]
        if len(fields) < len(record) or not fields[0].isdecimal() or not fields[-1].isdecimal():
            raise self._damaged()
        root, digests, version = int(fields[0]), fields[1].split("_"), int(fields[-1])
        if version > FORMAT:
            raise self._refusal(f"has format {version}, but this markovbn reads up to {FORMAT}")
        if self._format == 1:
            self._design = self.plan.design(format1_fingerprint)
        if len(digests) != len(self._design):
            raise self._damaged()
        for (part, wanted), stored in zip(self._design.items(), digests, strict=True):
            if stored != wanted:
                counts = f" ({stored}, not {wanted})" if part == "number of repeats" else ""
                raise self._refusal(f"was made with another {part}{counts}")
        if not adopt_seed and root != self.root:
            raise self._refusal(f"was made with another seed ({root}, not {self.root})")
        self.root = root

    def _other_columns(self, header: str) -> InputError:
        """Why a file with this first line is not the table of this sweep."""
        found, marked, _ = header.partition("root_seed,design,")
        if marked and header.endswith(",format\n"):
            return self._refusal(
                "was made with other parameters or measures, or was saved by another program: its "
                f"columns are {found.rstrip(',')}, and this sweep's {self._header(self.columns)}"
            )
        if "root_seed" in header.replace("\0", "").lower():
            return self._refusal(
                "was saved by another program, with other columns, separators, quotes or encoding. "
                "That can round seeds and values, so only the original file can be resumed"
            )
        return self._refusal("is not the table of a sweep")

    def _damaged(self) -> InputError:
        return InputError(
            f"{self._path}, line {self.rows + 2}: not the row that this sweep wrote "
            "there; it was edited, or saved by another program",
            advice="Delete this line and all after it to resume, or give another output path.",
        )

    def _refusal(self, reason: str) -> InputError:
        advice = "It is unchanged; give another output path."
        return InputError(f"{self._path} {reason}", advice=advice)


def _text(line: bytes) -> str:
    """A stored line, with a plain line end."""
    return line.decode(errors="replace").replace("\r\n", "\n")


@contextmanager
def _open_table(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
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
    """Take a lock that ends with the process, however that ends.

    The lock is on the table itself, so no lock file is left beside it.
    """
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

"""Series files of any kind to rectangles of strings. The content tells the kind, not the name.

NumPy's and MATLAB's arrays as tables. Nothing is ever unpickled.

The series matrix of NCBI's Gene Expression Omnibus: probes in rows, and samples in columns.
"""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from markovbn._runtime.checks import check_choice
from markovbn.errors import MarkovBNError
from markovbn.formats.text import Source, read_source, to_document
from markovbn.formats.untrusted import Archive, decompress, require_within
from markovbn.network.network import numbered_nodes
from markovbn.network.tokens import listed
from markovbn.timeseries.reading import workbook
from markovbn.timeseries.reading.cells import NUMBERED, REPLICATE, TIME, Rows, as_rows, require_room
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
        matrix = series_matrix(document.text, given)
        return [matrix or (split_rows(document.text, given), given)]
    try:
        if kind != "xlsx":
            return array_tables(data, kind, replace(given, decimal="."))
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


# A variable is an array, or a list of arrays with one for each series.
Variables = dict[str, Any]
Arrays = list[np.ndarray]
_MAT_HEADER, _MAT_COMPRESSED = 128, 15


def array_tables(data: bytes, kind: str, given: Reading) -> list[tuple[Rows, Reading]]:
    """The tables of the matrix `variable`; by default of the only one, or else of the vectors.

    A vector of texts as long as one side names the nodes, and one called like "time" the steps.
    Three dimensions, a cell array of matrices or a field of a struct array are several series.
    """
    variables = _load(data, kind, given.source)
    labels = [np.ravel(value) for value in variables.values() if _array_kind(value) in "US"]
    found = {
        name: v for name, v in variables.items() if _array_kind(v) not in "US" and _size(v) > 1
    }
    require_room(0, sum(map(_size, found.values())), given.source)
    lengths = {len(value) if _is_vector(value) else 0 for value in found.values()}
    if given.variable is None and len(lengths) == 1 and all(lengths):
        return [(as_rows(list(found.values()), [] if "" in found else list(found)), given)]
    clocks = [name for name in found if TIME.fullmatch(name.rpartition(".")[2])]
    name = _chosen(found, clocks, given)
    times = [found[key] for key in clocks if key != name and _is_vector(found[key])]
    return [_labelled(one, labels, times, given) for one in _stack(found[name], kind, name)]


def _load(data: bytes, kind: str, source: str | None) -> Variables:
    if kind == "mat":
        return dict(_flattened(_load_mat(data, source), ""))
    if kind == "npy":
        return {"": np.load(io.BytesIO(data), allow_pickle=False)}
    archive = Archive(data, source, MOST_BYTES)
    return {name[:-4]: _load(archive.read(name), "npy", source)[""] for name in archive.names}


def _load_mat(data: bytes, source: str | None) -> Variables:
    from scipy.io import loadmat

    place, total, order = _MAT_HEADER, 0, "<" if data[126:128] == b"IM" else ">"
    while data.startswith(b"MATLAB") and place + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind == _MAT_COMPRESSED:
            packed = data[place + 8 : place + 8 + size]
            total += len(zlib.decompressobj().decompress(packed, MOST_BYTES - total + 1))
            require_within(total, source, MOST_BYTES)
        place += 8 + size
    # MATLAB's own variables, such as __function_workspace__, begin with underscores.
    found = loadmat(io.BytesIO(data), simplify_cells=True)
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """The arrays within one of MATLAB's values, by names such as ``results.X``."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = list(value.ravel())
    if isinstance(value, dict):
        for key, own in value.items():
            yield from _flattened(own, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        # Cells, or the elements of a struct array: each field gives a list of its arrays.
        fields: dict[str, list[Any]] = {}
        for key, own in (pair for element in value for pair in _flattened(element, name)):
            fields.setdefault(key, []).append(own)
        for key, arrays in fields.items():
            single = all(_size(own) <= 1 and not isinstance(own, list) for own in arrays)
            yield key, np.concatenate(list(map(np.ravel, arrays))) if single else arrays
    elif hasattr(value, "toarray"):
        require_room(0, np.prod(value.shape, dtype=float), name)
        yield name, value.toarray()
    else:
        yield name, np.asarray(value)


def _chosen(variables: Variables, clocks: list[str], given: Reading) -> str:
    """The variable that is asked for, or the only matrix unless a vector is longer than it."""
    if given.variable is not None:
        return check_choice("variable", given.variable, list(variables))
    names = [name for name in variables if name not in clocks] or clocks
    found = [name for name in names if not _is_vector(variables[name])]
    if len(found) == 1 and not isinstance(matrix := variables[found[0]], list):
        found += [name for name in names if len(variables[name]) > max(matrix.shape)]
    if len(found) != 1:
        reason = f"{listed(found or list(variables), 12)} could each be the series; choose one "
        reason += "with variable= (--variable)"
        raise given.error(reason if variables else "there is no array of real numbers")
    if unread := [name for name in names if name not in found]:
        given.note(f"{found[0]} is read, and not {listed(unread)}; variable= (--variable) chooses")
    return found[0]


def _stack(value: Any, kind: str, name: str) -> Arrays:
    """The series of a variable. MATLAB stacks them along the last axis, and NumPy the first."""
    if not isinstance(value, list):
        value = [value] if value.ndim != 3 else list(np.moveaxis(value, -(kind == "mat"), 0))
    if any(_array_kind(one) not in "biufV" or one.dtype.hasobject or one.ndim > 2 for one in value):
        raise ValueError(f"{name or 'it'} is no matrix of real numbers, and no stack of them")
    return value


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, list) else value.size


def _array_kind(value: Any) -> str:
    """NumPy's letter for the type of an array's elements."""
    return "O" if isinstance(value, list) else value.dtype.kind


def _is_vector(value: Any) -> bool:
    return _array_kind(value) in "biuf" and value.ndim == 1


def _labelled(matrix: Any, labels: Arrays, clocks: Arrays, given: Reading) -> tuple[Rows, Reading]:
    """The matrix with its names above it and its times beside it, if their lengths tell which."""
    if fields := matrix.dtype.names:
        return as_rows([matrix[key] for key in fields], list(fields)), given
    matrix = matrix.reshape(len(matrix), -1)
    names, times = _only_fitting(labels, matrix.shape), _only_fitting(clocks, matrix.shape)
    if not names and not times:
        return as_rows([matrix], []), given
    if given.time_along is None and len(matrix) == matrix.shape[1]:
        raise given.error("the matrix is square; set time_along= (--time-along) to rows or columns")
    turned = len(names[0]) != matrix.shape[1] if names else len(times[0]) != len(matrix)
    matrix = matrix.T if (given.time_along == "columns" if given.time_along else turned) else matrix
    names, times = _only_fitting(labels, matrix.shape[1:]), _only_fitting(clocks, matrix.shape[:1])
    nodes = names[0].astype(str).tolist() if names else numbered_nodes(matrix.shape[1])
    rows = as_rows([*times, matrix], ["time"] * len(times) + list(nodes))
    return rows, replace(given, header=True, time_along="rows")


def _only_fitting(vectors: Arrays, lengths: tuple[int, ...]) -> Arrays:
    fitting = [vector for vector in vectors if len(vector) in lengths]
    return fitting if len(fitting) == 1 else []


Fields = dict[str, list[str]]
_MARK = r'(?mi)^"?!series_matrix_table_{}"?[\t ]*$'
_ABOUT_SAMPLES = re.compile(r'(?m)^"?!Sample_(title|characteristics)(\w*)"?\t(.*)')


def series_matrix(text: str, given: Reading) -> tuple[Rows, Reading] | None:
    """The table, with further rows for the samples' times and series; None for any other text."""
    if not (begin := re.search(_MARK.format("begin"), text)):
        return None
    if not (end := re.compile(_MARK.format("end")).search(text, begin.end())):
        raise given.error("the table has no !series_matrix_table_end, so it is cut short")
    table, above = text[begin.end() : end.start()], text[: begin.end()]
    if "\n" not in table.strip():
        raise given.error("this series matrix has no values; for sequencing, GEO has other files")
    given = replace(given, separator=given.separator or "\t", decimal=".", header=True)
    rows = split_rows("\n" * above.count("\n") + table, given)
    fields = {"accession": list(rows.strings[0, 1:]), **_fields(above, len(rows.strings[0]) - 1)}
    time, series = _design(fields, given)
    labels = [["step" if time == "accession" else time, *fields[time]]]
    if series:
        labels += [["replicate", *map(", ".join, zip(*(fields[s] for s in series), strict=True))]]
    strings = np.vstack([np.array(labels, object), rows.strings[1:]])
    given = replace(given, time_along="columns", time=1, replicate=2 if series else False)
    return Rows(strings, np.append([rows.lines[0]] * len(labels), rows.lines[1:])), given


def _fields(above: str, count: int) -> Fields:
    """What is said of every sample. What both channels say is named ``_ch2`` in the second."""
    said: dict[tuple[str, str], dict[int, str]] = {}
    for kind, channel, line in _ABOUT_SAMPLES.findall(above):
        for sample, entry in enumerate(line.split("\t")[:count]):
            name, _, value = ("title: " * (kind == "title") + entry.strip('" ')).partition(":")
            if value:
                said.setdefault((channel, name.strip()), {})[sample] = value.strip()
    return {
        name + (channel if channel != "_ch1" and ("_ch1", name) in said else ""): values
        for (channel, name), own in said.items()
        if len(values := [own[sample] for sample in sorted(own)]) == count
    }


def _design(fields: Fields, given: Reading) -> tuple[str, list[str]]:
    """The characteristic that gives the times, and those that tell the series apart."""
    for name in {given.time, given.replicate} - {None, False, *fields}:
        raise given.error(f"not all samples have {name!r}; they have {listed(list(fields), 12)}")
    time = str(given.time or "accession")
    found = [name for name in filter(TIME.fullmatch, fields) if len(set(fields[name])) > 1]
    found = [name for name in found if all(map(NUMBERED.fullmatch, fields[name]))]
    if given.time is None and found:
        time = found[0]
        given.doubt(f"the samples are put in order by their characteristic {time!r}")
    if given.replicate is not None or len(set(fields[time])) == len(fields[time]):
        return time, [str(given.replicate)] if given.replicate else []
    return time, _telling_apart(fields, fields[time], given)


def _telling_apart(fields: Fields, times: list[str], given: Reading) -> list[str]:
    """The replicate if that is enough, or else all that has each of its values at several times."""
    pairs = {name: len(set(zip(own, times, strict=True))) for name, own in fields.items()}
    varied = [name for name, own in fields.items() if 2 < 2 * len(set(own)) <= pairs[name]]
    enough = [name for name in varied if REPLICATE.fullmatch(name) and pairs[name] == len(times)]
    if series := enough[:1] or varied:
        given.doubt(f"the series are told apart by {listed(list(map(repr, series)))}")
    return series

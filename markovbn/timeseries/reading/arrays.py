"""NumPy's and MATLAB's arrays as tables.

Such a file may hold many variables, so the work is to find the one with the series, and those that
name its nodes and its times. These are set side by side as a text file would have them, and the
same rules then read both. Nothing is ever unpickled, since that could run code.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from markovbn._runtime.checks import check_choice
from markovbn.formats.untrusted import Archive, require_within
from markovbn.network.network import numbered_nodes
from markovbn.network.tokens import listed
from markovbn.timeseries.reading.table import (
    MOST_BYTES,
    Reading,
    Rows,
    as_rows,
)
from markovbn.timeseries.reading.words import TIME

# A variable is an array, or a list of arrays with one for each series.
Variables = dict[str, Any]
Arrays = list[np.ndarray]
# In a .mat file, the length of the header and the type code of a compressed element.
_MAT_HEADER = 128
_MAT_COMPRESSED = 15


def array_tables(data: bytes, kind: str, given: Reading) -> list[Rows]:
    """The tables of the matrix `variable`; by default of the only one, or else of the vectors.

    A vector of texts as long as one side names the nodes, and one called like "time" the steps.
    Three dimensions, a cell array of matrices or a field of a struct array are several series.
    """
    variables = _load(data, kind, given)
    labels = [np.ravel(value) for value in variables.values() if _array_kind(value) in "US"]
    found = {k: v for k, v in variables.items() if _array_kind(v) not in "US" and _size(v) > 1}
    given.require_memory(0, sum(map(_size, found.values())))
    lengths = {len(value) if _is_vector(value) else 0 for value in found.values()}
    if given.variable is None and len(lengths) == 1 and all(lengths):
        return [as_rows(list(found.values()), [] if "" in found else list(found), given)]
    clocks = [name for name in found if TIME.fullmatch(name.rpartition(".")[2])]
    name = _chosen(found, clocks, given)
    times = [found[key] for key in clocks if key != name and _is_vector(found[key])]
    return [_labelled(one, labels, times, given) for one in _stack(found[name], kind, name)]


def _load(data: bytes, kind: str, given: Reading) -> Variables:
    """The variables of a file. The one array of an .npy file has the empty name."""
    if kind == "mat":
        return dict(_flattened(_load_mat(data, given.source), "", given))
    if kind == "npy":
        return {"": np.load(io.BytesIO(data), allow_pickle=False)}
    archive = Archive(data, given.source, MOST_BYTES)
    return {name[:-4]: _load(archive.read(name), "npy", given)[""] for name in archive.names}


def _load_mat(data: bytes, source: str | None) -> Variables:
    """The variables of a .mat file.

    SciPy unpacks a compressed variable whatever its size. So the elements are first walked and
    unpacked here, only as far as the limit, to refuse a small file that would fill the memory.
    """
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


def _flattened(value: Any, name: str, given: Reading) -> Iterator[tuple[str, Any]]:
    """The arrays within one of MATLAB's values, by names such as ``results.X``."""
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:
        value = list(value.ravel())
    if isinstance(value, dict):
        for key, own in value.items():
            yield from _flattened(own, f"{name}.{key}" if name else key, given)
    elif isinstance(value, list):
        # Cells, or the elements of a struct array: each field gives a list of its arrays.
        fields: dict[str, list[Any]] = {}
        for key, own in (pair for element in value for pair in _flattened(element, name, given)):
            fields.setdefault(key, []).append(own)
        for key, arrays in fields.items():
            single = all(_size(own) <= 1 and not isinstance(own, list) for own in arrays)
            yield key, np.concatenate(list(map(np.ravel, arrays))) if single else arrays
    elif hasattr(value, "toarray"):
        given.require_memory(0, np.prod(value.shape, dtype=float))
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
    """The number of values in a variable."""
    return sum(map(_size, value)) if isinstance(value, list) else value.size


def _array_kind(value: Any) -> str:
    """NumPy's letter for the type of an array's elements."""
    return "O" if isinstance(value, list) else value.dtype.kind


def _is_vector(value: Any) -> bool:
    return _array_kind(value) in "biuf" and value.ndim == 1


def _labelled(matrix: Any, labels: Arrays, clocks: Arrays, given: Reading) -> Rows:
    """The matrix with its names above it and its times beside it, if their lengths tell which."""
    if fields := matrix.dtype.names:
        return as_rows([matrix[key] for key in fields], list(fields), given)
    matrix = matrix.reshape(len(matrix), -1)
    names, times = _only_fitting(labels, matrix.shape), _only_fitting(clocks, matrix.shape)
    if not names and not times:
        return as_rows([matrix], [], given)
    if given.time_along is None and len(matrix) == matrix.shape[1]:
        raise given.error("the matrix is square; set time_along= (--time-along) to rows or columns")
    turned = len(names[0]) != matrix.shape[1] if names else len(times[0]) != len(matrix)
    if given.time_along == "columns" or (given.time_along is None and turned):
        matrix = matrix.T
    names, times = _only_fitting(labels, matrix.shape[1:]), _only_fitting(clocks, matrix.shape[:1])
    nodes = names[0].astype(str).tolist() if names else numbered_nodes(matrix.shape[1])
    header = ["time"] * len(times) + list(nodes)
    return as_rows([*times, matrix], header, replace(given, header=True, time_along="rows"))


def _only_fitting(vectors: Arrays, lengths: tuple[int, ...]) -> Arrays:
    """The vector that has one of these lengths, in a list; none if there are several."""
    fitting = [vector for vector in vectors if len(vector) in lengths]
    return fitting if len(fitting) == 1 else []

"""A sweep's rows: which network each one is, and its line of the table.

The plan is a pure function of the arguments of `sweep`. Given the root seed, it tells the network
and the first fields of any row without looking at the others. That is why rows can be computed on
any number of workers, and why a stored table can be checked line by line.
"""

import itertools
import numbers
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from typing import Any, TypeAlias, cast

import numpy as np

from markovbn._runtime.checks import check_count
from markovbn._runtime.files import csv_text
from markovbn._runtime.parallel import task_seed
from markovbn.ensembles.measures import (
    SUPPLIED,
    Battery,
    Measures,
    check_column,
    function_name,
    keywords_of,
)
from markovbn.errors import InputError

Grid: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Point: TypeAlias = dict[str, Any]
# For each measure its CSV field, or a field for each key of the mapping that it returned.
Cells: TypeAlias = dict[str, str | dict[str, str]]

# Columns that every table has: two between the parameters and the measures, and four at the end.
ROW_COLUMNS = ("repeat", "seed")
RECORD_COLUMNS = ("root_seed", "design", "markovbn_version", "format")
# How R writes what is no finite number. pandas reads these too.
_MISSING = "NA"
_SPELT = {"None": _MISSING, "nan": _MISSING, "inf": "Inf", "-inf": "-Inf"}


class SweepPlan:
    """Row i is repeat ``i % repeats`` of point ``i // repeats``.

    A network's seed depends on the root seed, the generator's parameters and the repeat, and on
    nothing else. So a larger sweep contains a smaller one, and points that differ only in a
    measure's parameter, such as q, see the same networks.

    Attributes
    ----------
    names : list of str
        The parameters of the grid.
    points : list of dict
        Their values at each point.
    size : int
        The number of rows.
    battery : Battery
        The measures.
    """

    def __init__(
        self, generator: Callable[..., Any], grid: Grid, repeats: int, measures: Measures
    ) -> None:
        if not callable(generator):
            raise InputError(f"the generator must be a function like nk_network, not {generator!r}")
        self.generator = generator
        self.points = _grid_points(grid)
        self.repeats = check_count("repeats", repeats, 1)
        self.size = len(self.points) * self.repeats
        self.names = list(self.points[0])
        for name in self.names:
            if name in SUPPLIED:
                raise InputError(f"the sweep supplies {name!r}, so the grid cannot have it")
        self.battery = Battery(measures, self.names)
        _require_distinct([*self.names, *ROW_COLUMNS, *self.battery.measures, *RECORD_COLUMNS])
        used = self._generator_parameters()
        self._arguments = [{name: point[name] for name in used} for point in self.points]
        self._keys = [_point_key(arguments) for arguments in self._arguments]
        self._cells = ["".join(f"{cell(v)}," for v in point.values()) for point in self.points]

    def line_start(self, root: int, row: int) -> str:
        """The fields before the measures: parameters, repeat and seed."""
        point, repeat = divmod(row, self.repeats)
        return f"{self._cells[point]}{repeat},{self._seed(root, row)},"

    def measure(self, root: int, row: int) -> Cells:
        """Draw and measure the network of a row. This is the work that goes to other processes."""
        point, seed = row // self.repeats, self._seed(root, row)
        own_seed = task_seed(seed, "measures") if "seed" in self.battery.parameters else None
        try:
            net = self.generator(**self._arguments[point], seed=seed)
            values = self.battery(net, self.points[point], own_seed)
            return {name: _measure_cells(name, value) for name, value in values.items()}
        except Exception as error:
            error.add_note(f"In the sweep at {_show_point({**self.points[point], 'seed': seed})}")
            raise

    def measure_columns(self, rows: Sequence[Cells]) -> list[str]:
        """A column for each measure, or for each key that its mappings have in these rows.

        A key whose name is also that of another column gets its measure's name in front.
        """
        keys: dict[str, dict[str, str]] = {measure: {} for measure in self.battery.measures}
        for measure, own in (item for cells in rows for item in cells.items()):
            if isinstance(own, dict):
                keys[measure] |= own
        fixed = [*self.names, *ROW_COLUMNS, *RECORD_COLUMNS]
        counts = Counter([*fixed, *(key for m, own in keys.items() for key in own or [m])])
        columns = []
        for measure, own in keys.items():
            columns += [f"{measure}_{k}" if counts[k] > 1 else k for k in own] or [measure]
        _require_distinct([*fixed, *columns])
        return columns

    def fields(self, columns: Sequence[str], cells: Cells) -> list[str]:
        """A row's measures in the order of `columns`. A key that a mapping lacks is missing.

        Single values are placed first, and no column is filled twice. So a key never takes the
        place of another measure's value, however they are named.
        """
        if list(cells) == columns and dict not in map(type, cells.values()):
            return cast(list[str], list(cells.values()))
        free = set(columns)
        single = {name: own for name, own in cells.items() if isinstance(own, str) and name in free}
        row = dict.fromkeys(columns, _MISSING) | single
        free -= single.keys()
        for measure, own in cells.items():
            if measure in single or own == _MISSING:
                continue
            for key, text in own.items() if isinstance(own, dict) else [(measure, own)]:
                column = f"{measure}_{key}" if f"{measure}_{key}" in free else key
                if column not in free:
                    raise InputError(
                        f"the measure {measure!r} gave {key!r}, which it did not for the first "
                        "network of any point, so there is no such column",
                        advice="Return the same keys for every network, with None for a missing "
                        "value.",
                    )
                row[column] = text
                free.remove(column)
        return list(row.values())

    def probes(self) -> Iterator[Any]:
        """One network at each point."""
        distinct = dict(zip(self._keys, self._arguments, strict=True))
        return (self.generator(**arguments, seed=0) for arguments in distinct.values())

    def design(self, fingerprint: Callable[[Any], str]) -> dict[str, str]:
        """Digests of everything, the seed aside, that decides the table.

        The generator counts with the networks that it draws as well as with its code. So a change
        in settings that its digest cannot see is still noticed.
        """
        drawn = fingerprint(list(map(fingerprint, self.probes())))
        return {
            "parameter grid": fingerprint([self.names, self._cells]),
            "number of repeats": str(self.repeats),
            "generator": fingerprint([self.generator, drawn]),
            "set of measures": fingerprint(self.battery.measures),
        }

    def _seed(self, root: int, row: int) -> int:
        point, repeat = divmod(row, self.repeats)
        return task_seed(root, self._keys[point], repeat)

    def _generator_parameters(self) -> list[str]:
        """The grid's names that the generator has, and those that no measure takes."""
        called = function_name(self.generator)
        title = f"the generator {called}"
        keywords, takes_any = keywords_of(self.generator, title, [*self.names, "seed"])
        if "seed" not in keywords and not takes_any:
            raise InputError(f"{title} must take a keyword argument called seed")
        spare = [name for name in self.names if name not in (*keywords, *self.battery.parameters)]
        if spare and not takes_any:
            takes = ", ".join(name for name in keywords if name != "seed") or "only seed"
            raise InputError(
                f"neither the generator nor a measure takes {spare[0]!r}; {called} takes {takes}"
            )
        return [name for name in self.names if name in keywords or name in spare]


def _grid_points(grid: Grid) -> list[Point]:
    """Every combination of a grid's values, the last name changing fastest; grids add up."""
    parts = [grid] if isinstance(grid, Mapping) else grid
    if not isinstance(parts, Sequence) or {isinstance(part, Mapping) for part in parts} != {True}:
        raise InputError(
            f"the grid must map parameter names to values, or be a list of such, not {grid!r}"
        )
    names = list(parts[0])
    points: dict[str, Point] = {}
    for part in parts:
        if set(part) != set(names):
            raise InputError(f"all grids need the same names, not {names} and {list(part)}")
        for values in itertools.product(*(_axis(name, part[name]) for name in names)):
            point = dict(zip(names, values, strict=True))
            if points.setdefault(_point_key(point), point) is not point:
                raise InputError(f"the grid has the point {_show_point(point)} twice")
    return list(points.values())


def _axis(name: str, values: Any) -> list[Any]:
    """The values of one parameter. A single value stands for a list of one."""
    check_column(name)
    if isinstance(values, Set | Mapping):
        raise InputError(f"give the values of {name} as a list, not as a {type(values).__name__}")
    if isinstance(values, str) or not np.iterable(values):
        values = [values]
    if not (axis := [_plain(name, value) for value in values]):
        raise InputError(f"the grid gives no value for {name}")
    return axis


def _plain(name: str, value: Any) -> Any:
    """A value of the grid in Python's own types, so that its text is the same everywhere."""
    if isinstance(value, tuple):
        return tuple(_plain(name, item) for item in value)
    if isinstance(value, str) and value.isprintable():
        return str(value)
    if (number := _plain_number(value)) is None and value is not None:
        raise InputError(
            f"a value of {name} must be a number, one line of text, None or a tuple of "
            f"these, not {value!r}",
            advice="Pass anything else to the generator with functools.partial.",
        )
    return number


def _point_key(point: Point) -> str:
    """Text that identifies a point, whatever the order of its names; 2 and 2.0 are the same."""
    whole = {name: int(v) for name, v in point.items() if isinstance(v, float) and v.is_integer()}
    return repr(sorted((point | whole).items()))


def _show_point(point: Point) -> str:
    """A point as keyword arguments."""
    return ", ".join(f"{name}={value!r}" for name, value in point.items())


def _require_distinct(columns: list[str]) -> None:
    for name, count in Counter(columns).items():
        if count > 1:
            raise InputError(
                f"two columns would be called {name!r}; a measure can be renamed by giving "
                'the measures as {"name": measure}'
            )


def _measure_cells(column: str, value: Any) -> str | dict[str, str]:
    """The field of a measure's value, or the fields of a mapping or a Series."""
    if hasattr(value, "items") and not hasattr(value, "columns"):
        return {check_column(k): _measure_cell(f"{column}[{k}]", v) for k, v in value.items()}
    return _measure_cell(column, value)


def _measure_cell(column: str, value: Any) -> str:
    """The field of one number. An integer beyond 64 bits is stored as a double."""
    if type(value) in (float, bool) or value is None:
        return cell(value)
    if (number := _plain_number(value)) is None:
        raise InputError(
            f"the measure {column!r} must return one number, a bool, None or a mapping of these, "
            f"not a {type(value).__name__}"
        )
    if isinstance(number, int) and abs(number) >= 1 << 63:
        if number.bit_length() > 1023:
            raise InputError(f"the measure {column!r} gave a number beyond a double: take its log")
        number = float(number)
    return cell(number)


def _plain_number(value: Any) -> bool | int | float | None:
    """`value` as Python's bool, int or float; None if it is no real number."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if type(value) in (bool, int):
        return cast(int, value)
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else None


def cell(value: Any) -> str:
    """A value as one CSV field that pandas and R both read as its own type."""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if value is None or isinstance(value, int | float):
        text = repr(value)
        return _SPELT.get(text, text)
    text = csv_text(str(value))
    return text if text.isidentifier() else '"' + text.replace('"', '""') + '"'

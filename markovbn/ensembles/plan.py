"""A sweep's rows: which network each one is, and its line of the table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from markovbn._runtime.checks import check_count
from markovbn._runtime.parallel import task_seed
from markovbn.ensembles.grid import (
    Grid,
    cell,
    check_column,
    grid_points,
    plain_number,
    point_key,
    show_point,
)
from markovbn.ensembles.measures import SUPPLIED, Battery, Measures, function_name, keywords_of
from markovbn.errors import InputError

if TYPE_CHECKING:
    pass

# Columns that every table has: two between the parameters and the measures, four at the end.
ROW_COLUMNS = ("repeat", "seed")


RECORD_COLUMNS = ("root_seed", "design", "markovbn_version", "format")


# The cell of each measure, or the cells of the mapping that it returned.
Cells = list[str | dict[str, str]]


class SweepPlan:
    """Row i is repeat ``i % repeats`` of point ``i // repeats``.

    A network's seed depends on the root seed, the generator's parameters and the repeat, and on
    nothing else. So a larger sweep contains a smaller one, and points that differ only in a
    measure's parameter, such as q, see the same networks.
    """

    def __init__(
        self, generator: Callable[..., Any], grid: Grid, repeats: int, measures: Measures
    ) -> None:
        if not callable(generator):
            raise InputError(f"the generator must be a function like nk_network, not {generator!r}")
        self.generator = generator
        self.points = grid_points(grid)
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
        self._keys = [point_key(arguments) for arguments in self._arguments]
        self._cells = ["".join(f"{cell(v)}," for v in point.values()) for point in self.points]

    def line_start(self, root: int, row: int) -> str:
        """The fields before the measures: parameters, repeat and seed."""
        point, repeat = divmod(row, self.repeats)
        return f"{self._cells[point]}{repeat},{task_seed(root, self._keys[point], repeat)},"

    def measure(self, root: int, row: int) -> tuple[str, Cells]:
        """Draw and measure the network of a row; return its `line_start` and its measures."""
        point, repeat = divmod(row, self.repeats)
        seed = task_seed(root, self._keys[point], repeat)
        own_seed = task_seed(seed, "measures") if self.battery.needs_seed else None
        try:
            net = self.generator(**self._arguments[point], seed=seed)
            values = self.battery(net, self.points[point], own_seed)
            cells = list(map(_measure_cells, self.battery.measures, values))
        except Exception as error:
            error.add_note(f"In the sweep at {show_point({**self.points[point], 'seed': seed})}")
            raise
        return f"{self._cells[point]}{repeat},{seed},", cells

    def measure_columns(self, rows: Sequence[Cells]) -> list[str]:
        """A column for each measure, or for each key that its mappings have in these rows."""
        keys: dict[str, list[str]] = {}
        for measure, cells in zip(self.battery.measures, zip(*rows, strict=True), strict=True):
            found = (key for own in cells if isinstance(own, dict) for key in own)
            keys[measure] = list(dict.fromkeys(found))
        fixed = [*self.names, *ROW_COLUMNS, *RECORD_COLUMNS]
        counts = Counter([*fixed, *(key for m, own in keys.items() for key in own or [m])])
        columns = []
        for measure, own in keys.items():
            columns += [f"{measure}_{k}" if counts[k] > 1 else k for k in own] or [measure]
        _require_distinct([*fixed, *columns])
        return columns

    def fields(self, columns: Sequence[str], cells: Cells) -> list[Any]:
        """A row's measures in the order of `columns`. A key that a mapping lacks is missing."""
        if len(columns) == len(cells) and dict not in map(type, cells):
            return cells
        row = dict.fromkeys(columns, cell(None))
        for measure, own in zip(self.battery.measures, cells, strict=True):
            if own == cell(None):
                continue
            for key, text in own.items() if isinstance(own, dict) else [(measure, own)]:
                if (
                    column := next((c for c in (f"{measure}_{key}", key) if c in row), None)
                ) is None:
                    raise InputError(
                        f"the measure {measure!r} gave {key!r}, which it did not for the first "
                        "network of any point, so there is no such column",
                        advice="Return the same keys for every network, with None for a missing "
                        "value.",
                    )
                row[column] = text
        return list(row.values())

    def probes(self) -> Iterator[Any]:
        """One network at each point."""
        distinct = dict(zip(self._keys, self._arguments, strict=True))
        return (self.generator(**arguments, seed=0) for arguments in distinct.values())

    def design(self, fingerprint: Callable[[Any], str]) -> dict[str, str]:
        """Digests of everything, the seed aside, that decides the table."""
        drawn = fingerprint(list(map(fingerprint, self.probes())))
        return {
            "parameter grid": fingerprint([self.names, self._cells]),
            "number of repeats": str(self.repeats),
            "generator": fingerprint([self.generator, drawn]),
            "set of measures": fingerprint(self.battery.measures),
        }

    def _generator_parameters(self) -> list[str]:
        keywords, called = keywords_of(self.generator), function_name(self.generator)
        if "seed" not in keywords.accepted and not keywords.takes_any:
            raise InputError(f"the generator {called} must take a keyword argument called seed")
        if missing := [n for n in keywords.required if n not in (*self.names, "seed")]:
            raise InputError(f"the generator {called} needs {' and '.join(missing)} in the grid")
        spare = [n for n in self.names if n not in (*keywords.accepted, *self.battery.parameters)]
        if spare and not keywords.takes_any:
            takes = ", ".join(name for name in keywords.accepted if name != "seed") or "only seed"
            raise InputError(
                f"neither the generator nor a measure takes {spare[0]!r}; {called} takes {takes}"
            )
        return [name for name in self.names if name in keywords.accepted or name in spare]


def _require_distinct(columns: list[str]) -> None:
    for name, count in Counter(columns).items():
        if count > 1:
            raise InputError(
                f"two columns would be called {name!r}; a measure can be renamed by giving "
                'the measures as {"name": measure}'
            )


def _measure_cells(column: str, value: Any) -> str | dict[str, str]:
    if hasattr(value, "items") and not hasattr(value, "columns"):
        return {check_column(k): _measure_cell(f"{column}[{k}]", v) for k, v in value.items()}
    return _measure_cell(column, value)


def _measure_cell(column: str, value: Any) -> str:
    if type(value) in (float, bool) or value is None:
        return cell(value)
    if (number := plain_number(value)) is None:
        raise InputError(
            f"the measure {column!r} must return one number, a bool, None or a mapping of these, "
            f"not a {type(value).__name__}"
        )
    if isinstance(number, int) and abs(number) >= 1 << 63:
        if number.bit_length() > 1023:
            raise InputError(f"the measure {column!r} gave a number beyond a double: take its log")
        number = float(number)
    return cell(number)

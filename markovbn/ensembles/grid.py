"""A sweep's parameter grid, and how its names and values are written."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence, Set
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from markovbn._runtime.files import csv_text
from markovbn.errors import InputError

if TYPE_CHECKING:
    pass

Grid: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Point: TypeAlias = dict[str, Any]


def grid_points(grid: Grid) -> list[Point]:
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
            if points.setdefault(point_key(point), point) is not point:
                raise InputError(f"the grid has the point {show_point(point)} twice")
    return list(points.values())


def point_key(point: Point) -> str:
    """Text that identifies a point, whatever the order of its names; 2 and 2.0 are the same."""
    return repr(
        sorted(
            (name, int(value) if isinstance(value, float) and value.is_integer() else value)
            for name, value in point.items()
        )
    )


def show_point(point: Point) -> str:
    """A point as keyword arguments."""
    return ", ".join(f"{name}={value!r}" for name, value in point.items())


def cell(value: Any) -> str:
    """A value as one CSV field that pandas and R both read as its own type."""
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float):
        if math.isfinite(value):
            return repr(value)
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value is None or isinstance(value, int):
        return "NA" if value is None else str(value)
    text = csv_text(str(value))
    return text if text.isidentifier() else '"' + text.replace('"', '""') + '"'


def uncell(field: str) -> str:
    """The text of a field that `cell` made, once its quotes are off."""
    return field[1:] if csv_text(field[1:]) == field else field


def plain_number(value: Any) -> bool | int | float | None:
    """`value` as Python's bool, int or float; None if it is no real number."""
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) else None


def check_column(name: object) -> str:
    """`name`, if it can head a column."""
    if not isinstance(name, str) or not name or not name.isprintable():
        raise InputError(f"a column's name must be one line of text, not {name!r}")
    return name


def _axis(name: str, values: Any) -> list[Any]:
    check_column(name)
    if isinstance(values, Set | Mapping):
        raise InputError(f"give the values of {name} as a list, not as a {type(values).__name__}")
    if isinstance(values, str) or not np.iterable(values):
        values = [values]
    if not (axis := [_plain(name, value) for value in values]):
        raise InputError(f"the grid gives no value for {name}")
    return axis


def _plain(name: str, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_plain(name, item) for item in value)
    if isinstance(value, str) and value.isprintable():
        return str(value)
    if (number := plain_number(value)) is None and value is not None:
        raise InputError(
            f"a value of {name} must be a number, one line of text, None or a tuple of "
            f"these, not {value!r}",
            advice="Pass anything else to the generator with functools.partial.",
        )
    return number

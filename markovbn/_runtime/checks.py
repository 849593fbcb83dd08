"""Validation of arguments that many functions share."""

import difflib
import numbers
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np

from markovbn.errors import InputError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """`value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}, not {value!r}")
    return value


def check_flag(name: str, value: object) -> None:
    """Refuse anything but True and False."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}")


def check_count(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    """`value` as an int, if it is a whole number in range; 1e6 counts as one."""
    whole = type(value) is int or (
        isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    )
    if not whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def check_number(name: str, value: Any, least: float, most: float) -> float:
    """`value` as a float, if it lies in the closed range."""
    real = type(value) is float or (isinstance(value, numbers.Real) and type(value) is not bool)
    if not real or not least <= value <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def unknown_node(name: object, nodes: Sequence[str]) -> InputError:
    """The error for a name that is not among `nodes`, with the nearest ones."""
    folded = {node.casefold(): node for node in nodes}
    near = [folded[key] for key in difflib.get_close_matches(str(name).casefold(), folded)]
    if near:
        return InputError(f"unknown node {name!r}; did you mean {' or '.join(map(repr, near))}?")
    shown = ", ".join(nodes[:12]) + (", ..." if len(nodes) > 12 else "")
    return InputError(f"unknown node {name!r}; the nodes are {shown}")


def make_rng(seed: Seed) -> np.random.Generator:
    """The generator for `seed`; a generator is returned as it is."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a non-negative int or a NumPy Generator, not {seed!r}"
        ) from None

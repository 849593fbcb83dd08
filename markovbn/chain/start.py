"""Where a chain starts."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import check_count
from markovbn._runtime.limits import require_memory
from markovbn.chain.base import Chain, Matrix
from markovbn.errors import InputError
from markovbn.network.start import ProductStart
from markovbn.network.states import state_bits

_SUM_TOLERANCE = 1e-12

# What ``start=`` takes. `product_start` and `start_distribution` say what each form means.
Start: TypeAlias = Mapping[Any, Any] | str | Sequence[float] | Matrix | int | None


def start_distribution(chain: Chain, start: Start = None) -> NDArray[np.float64]:
    """The probability of each state at time 0, shape (size,).

    `start` is what `product_start` reads; a probability for each state; or, if the chain has no
    nodes, the index of a state.
    """
    n, size = len(chain.nodes), chain.size
    require_memory(8 * size, "a distribution over the states", "Fix some nodes.")
    if is_uniform(start):
        return np.full(size, 1 / size)
    if n and (product := product_start(chain.nodes, start)) is not None:
        return product.dense(chain.nodes)
    if not isinstance(start, numbers.Number):
        return _probabilities(start, size, f"{n} node values" if n else "a state's index")
    mass = np.zeros(size)
    mass[check_count("start", start, most=size - 1)] = 1
    return mass


def product_start(nodes: Sequence[str], start: Start) -> ProductStart | None:
    """`start` as independent factors, at any size; None if it lists a probability for each state.

    It is None or "uniform"; a state as a string or as n values; or a mapping of some nodes to 0, 1
    or the probability of 1, and of tuples of nodes to their joint distributions, as in
    ``{"A": 1, "B": 0.3, ("C", "D"): {"00": 0.4, "11": 0.6}}``. Other nodes are uniform.
    """
    if is_uniform(start):
        return ProductStart()
    if isinstance(start, numbers.Number):
        raise InputError(f"give the start by node name or as {len(nodes)} values, not as {start!r}")
    if _is_by_name(start):
        return ProductStart.from_mapping(nodes, start)
    if not (isinstance(start, str) or hasattr(start, "columns") or _length(start) == len(nodes)):
        return None
    bits = state_bits(nodes, start)
    if bits.size != len(nodes):
        raise InputError(f"start must be one state, not a table of {len(bits)}")
    return ProductStart.from_mapping(nodes, dict(zip(nodes, bits.ravel().tolist(), strict=True)))


def is_uniform(start: Start) -> bool:
    """Whether `start` is None, "uniform" or an empty mapping."""
    return start is None or (isinstance(start, str | dict) and start in ("uniform", {}))


def _is_by_name(start: Any) -> TypeGuard[Mapping[Any, Any]]:
    """Whether `start` is a mapping, or a Series that is not numbered 0, 1, 2, ..."""
    if hasattr(start, "columns") or not hasattr(start, "items"):
        return False
    return not hasattr(start, "index") or not np.array_equal(start.index, range(len(start)))


def _length(start: Any) -> int | None:
    try:
        return len(start)
    except TypeError:
        return None


def _probabilities(start: Start, size: int, alternative: str) -> NDArray[np.float64]:
    try:
        given = np.asarray(start)
    except ValueError:
        given = np.empty(0)
    if given.shape != (size,) or given.dtype.kind not in "biuf":
        raise InputError(
            f"start must be {alternative} or a probability for each of {size:,} states"
        )
    mass = given.astype(np.float64)
    for state in np.flatnonzero(~((mass >= 0) & (mass <= 1 + _SUM_TOLERANCE)))[:1]:
        raise InputError(f"start gives state {state} {mass[state]:g}, which is not a probability")
    if not math.isclose(total := mass.sum(), 1, rel_tol=_SUM_TOLERANCE):
        raise InputError(f"the probabilities of the start sum to {total:.15g}, not 1")
    return mass

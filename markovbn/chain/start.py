"""Where a chain starts."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import check_count
from markovbn._runtime.memory import require_memory
from markovbn.chain.base import Chain
from markovbn.errors import InputError
from markovbn.network.pinning import node_values
from markovbn.network.states import bits_to_index, state_bits

_SUM_TOLERANCE = 1e-12


def start_distribution(chain: Chain, start: Any = None) -> NDArray[np.float64]:
    """The probability of each state at time 0, shape (size,).

    `start` is None for the uniform distribution; a mapping of some or all nodes to 0 or 1, uniform
    over the others; a state as a string or as n values; a probability for each state; or, if the
    chain has no nodes, the index of a state.
    """
    n, size = len(chain.nodes), chain.size
    require_memory(8 * size, "a distribution over the states", "Fix some nodes.")
    if start is None:
        return np.full(size, 1 / size)
    mass = np.zeros(size)
    if isinstance(start, numbers.Number):
        if n:
            raise InputError(f"give the start by node name or as {n} values, not as {start!r}")
        mass[check_count("start", start, most=size - 1)] = 1
    elif n and _is_by_name(start):
        values = node_values(chain.nodes, start)
        corner = tuple(values.get(node, slice(None)) for node in range(n))
        mass.reshape((2,) * n)[corner] = 0.5 ** (n - len(values))
    elif n and (isinstance(start, str) or hasattr(start, "columns") or _length(start) == n):
        bits = state_bits(chain.nodes, start)
        if bits.size != n:
            raise InputError(f"start must be one state, not a table of {len(bits)}")
        mass[bits_to_index(bits.ravel())] = 1
    else:
        mass[:] = _probabilities(start, size, f"{n} node values" if n else "a state's index")
    return mass


def _is_by_name(start: Any) -> bool:
    """Whether `start` is a mapping, or a Series that is not numbered 0, 1, 2, ..."""
    if hasattr(start, "columns") or not hasattr(start, "items"):
        return False
    return not hasattr(start, "index") or not np.array_equal(start.index, range(len(start)))


def _length(start: Any) -> int | None:
    try:
        return len(start)
    except TypeError:
        return None


def _probabilities(start: Any, size: int, alternative: str) -> NDArray[np.float64]:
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

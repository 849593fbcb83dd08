"""Where a chain starts: reading what users give as ``start=``, and listing the states in it.

A start has one of two forms once it is checked. A `ProductStart` is given by node name, as
independent factors, and is small for a network of any size. The other form is a vector with a
probability for each state. `read_start` gives whichever the user chose, `product_start` only the
first, and `start_distribution` always the second.
"""

import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from markovbn._runtime.checks import check_count
from markovbn._runtime.limits import require_memory
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import Chain, Shaped
from markovbn.errors import InputError
from markovbn.network.start import ProductStart
from markovbn.network.states import index_to_bits, state_bits

# A convention, the same as for the rows of a stochastic matrix.
_SUM_TOLERANCE = 1e-12
# The states in a chunk of `support`: a round number, at which a chunk stays in the cache.
_CHUNK = 1 << 16

# What ``start=`` takes. `product_start` and `start_distribution` say what each form means. The keys
# of a mapping are names or tuples of names, but a type checker would not take either for both.
Start: TypeAlias = Mapping[Any, object] | str | Sequence[float] | Shaped | int | None
CheckedStart: TypeAlias = ProductStart | Floats


def read_start(chain: Chain, start: Start) -> CheckedStart | None:
    """The start of a chain with nodes, checked and in its smaller form; None if it is uniform."""
    product = product_start(chain.nodes, start)
    if product is None:
        return start_distribution(chain, start)
    return product if product.factors else None


def start_distribution(chain: Chain, start: Start = None) -> Floats:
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


def support_size(nodes: Sequence[str], start: CheckedStart) -> int:
    """The number of states to which `start` gives a probability, without listing them."""
    if not isinstance(start, ProductStart):
        return int(np.count_nonzero(start))
    free = len(nodes) - sum(len(factor.nodes) for factor in start.factors)
    return math.prod(len(factor.states) for factor in start.factors) << free


def support(
    nodes: Sequence[str], start: CheckedStart, units: Indices
) -> Iterator[tuple[Indices, Floats]]:
    """The states to which `start` gives a probability, in chunks, with those probabilities.

    A state is the sum of ``units[i]`` over the nodes i that are on: an index, or a row of bytes.

    The states of a product are all combinations of its factors' values. As many factors as fit in
    a chunk are multiplied out once, and that table is combined with each setting of the others. So
    time is linear in the number of states, and memory does not grow with it.
    """
    chunk = threshold(_CHUNK, "small blocks", 8)
    if not isinstance(start, ProductStart):
        for first in range(0, len(start), chunk):
            if len(indices := first + np.flatnonzero(start[first : first + chunk])):
                yield index_to_bits(indices, len(nodes)) @ units, start[indices]
        return
    position = {name: i for i, name in enumerate(nodes)}
    tables = [
        (np.array(states, np.uint8) @ units[[position.pop(name) for name in names]], np.array(odds))
        for names, states, odds in start.factors
    ]
    tables += [(np.stack([0 * units[i], units[i]]), np.full(2, 0.5)) for i in position.values()]
    states, masses = tables.pop()
    while tables and len(masses) * len(tables[-1][1]) <= chunk:
        values, odds = tables.pop()
        states = (values[:, None] | states).reshape(-1, *states.shape[1:])
        masses = np.outer(odds, masses).ravel()
    for rest in itertools.product(*(zip(*table, strict=True) for table in tables)):
        yield states | sum(value for value, _ in rest), masses * math.prod(p for _, p in rest)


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


def _probabilities(start: Start, size: int, alternative: str) -> Floats:
    """`start` as a checked vector. `alternative` says, for the error, what else it could be."""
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

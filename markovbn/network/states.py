"""States by node name, as rows of bits and as indices."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from markovbn.errors import InputError
from markovbn.network.pinning import node_values

State: TypeAlias = Mapping[str, int] | ArrayLike | str


def index_to_bits(indices: ArrayLike, n: int) -> NDArray[np.uint8]:
    """The n ≤ 64 node values of each state index, along a new last axis."""
    big_endian = np.asarray(indices).astype(">u8")[..., None].view(np.uint8)
    return np.unpackbits(big_endian[..., 8 - (n + 7) // 8 :], axis=-1)[..., -n % 8 :]


def bits_to_index(bits: NDArray[np.uint8]) -> NDArray[np.int64]:
    """The index of each state whose n ≤ 63 node values lie along the last axis."""
    return bits @ (1 << np.arange(bits.shape[-1] - 1, -1, -1, dtype=np.int64))


def state_bits(nodes: Sequence[str], states: Any) -> NDArray[np.uint8]:
    """Check one state or a table of states, and return shape (n,) or (rows, n).

    One state is a mapping or a Series by name, a string such as "0110", or n values. A table is
    a DataFrame with the nodes among its columns, or an array with one column a node.
    """
    if hasattr(states, "columns"):
        _require_all(nodes, set(states.columns))
        states = states[list(nodes)].to_numpy()
    elif hasattr(states, "items"):
        values = node_values(nodes, states)
        _require_all(nodes, {nodes[position] for position in values})
        states = [values[position] for position in range(len(nodes))]
    elif isinstance(states, str):
        states = ["01".find(character) for character in states]
    try:
        bits = np.asarray(states)
    except ValueError:
        raise InputError(f"every state needs {len(nodes)} values, one for each node") from None
    if bits.ndim not in (1, 2) or bits.shape[-1] != len(nodes):
        raise InputError(
            f"a state needs {len(nodes)} values, one for each node, but the shape is {bits.shape}"
        )
    if bits.dtype.kind not in "biuf":
        bits = np.vectorize(lambda v: v if np.isscalar(v) and v in (0, 1) else -1, "i")(bits)
    for place in np.argwhere((bits != 0) & (bits != 1))[:1]:
        row = f" in row {place[0]}" if bits.ndim == 2 else ""
        raise InputError(f"the value of {nodes[place[-1]]}{row} must be 0 or 1")
    return bits.astype(np.uint8)


def _require_all(nodes: Sequence[str], given: set[str]) -> None:
    if missing := [name for name in nodes if name not in given]:
        raise InputError(f"the state gives no value for {', '.join(missing[:10])}")

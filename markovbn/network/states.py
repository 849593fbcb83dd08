"""The forms of a state, and the conversions between them.

=========  =================================================================================
Form       Layout
=========  =================================================================================
By name    A mapping, a Series, a string such as "0110" or a DataFrame, as users give states.
Bits       One uint8 for each node, along the last axis.
Index      An integer whose most significant bit is the first node; only up to 64 nodes.
Rows       One state a row, as ``numpy.packbits`` makes them, for any number of nodes.
Keys       One byte string for each row, so that NumPy can sort and search the states.
Words      One node a row and one state in each bit position, or *lane*, of each column. One
           machine instruction then applies a gate to 64 states.
Int        A Python integer whose bit i is node i, for following one state at a time.
=========  =================================================================================

Each conversion takes time linear in the size of its input.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from markovbn._runtime.types import Indices, Rows, Words
from markovbn.errors import InputError
from markovbn.network.network import node_values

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


def to_words(rows: Rows, n: int) -> Words:
    """The states as words, shape (n, ceil(states / 64)).

    Spare lanes repeat the last state, so that every lane holds a state that may be updated.
    """
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % 64, axis=0)])
    bytes_of_nodes = np.ascontiguousarray(padded.T)
    words = np.empty((n, len(padded) // 8), np.uint8)
    for bit in range(min(8, n)):
        values = bytes_of_nodes[: len(words[bit::8])] & (128 >> bit)
        words[bit::8] = np.packbits(values, axis=1, bitorder="little")
    return words.view("<u8")


def to_rows(words: Words, count: int) -> Rows:
    """The states in the first `count` lanes."""
    bytes_of_nodes = np.zeros((-(-len(words) // 8), count), np.uint8)
    for bit in range(min(8, len(words))):
        lanes = np.ascontiguousarray(words[bit::8]).view(np.uint8)
        values = np.unpackbits(lanes, axis=1, count=count, bitorder="little")
        bytes_of_nodes[: len(values)] |= values * np.uint8(128 >> bit)
    return np.ascontiguousarray(bytes_of_nodes.T)


def keys_of(rows: Rows) -> NDArray[Any]:
    """One scalar a state, which sorts as the state's index does."""
    return np.ascontiguousarray(rows).view(f"S{rows.shape[1]}").ravel()


def look_up(rows: Rows, among: NDArray[Any]) -> Indices:
    """The position of each state in the sorted keys `among`; -1 if it is not there."""
    keys = keys_of(rows)
    if not len(among):
        return np.full(len(keys), -1)
    positions = np.searchsorted(among, keys).clip(max=len(among) - 1)
    return np.where(among[positions] == keys, positions, -1)


def row_to_int(row: Rows) -> int:
    """The state as an int whose bit i is node i."""
    return int.from_bytes(np.packbits(np.unpackbits(row), bitorder="little").tobytes(), "little")


def ints_to_rows(states: list[int], n: int) -> Rows:
    """The inverse of `row_to_int`, for many states."""
    width = -(-n // 8)
    raw = np.frombuffer(b"".join([state.to_bytes(width, "little") for state in states]), np.uint8)
    return np.packbits(np.unpackbits(raw, bitorder="little")).reshape(len(states), width)


def packed(indices: Indices, n: int) -> Rows:
    """The states with these indices, for up to 64 nodes."""
    words = (indices.astype(np.uint64) << np.uint64(64 - n)).astype(">u8")
    return np.ascontiguousarray(words.view(np.uint8).reshape(-1, 8)[:, : -(-n // 8)])


def indices_of(states: Rows, n: int) -> Indices:
    """The inverse of `packed`."""
    words = np.zeros((len(states), 8), np.uint8)
    words[:, : states.shape[1]] = states
    return (words.view(">u8").ravel() >> np.uint64(64 - n)).astype(np.int64)

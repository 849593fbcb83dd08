"""Products with the flip matrix K, in n 2^n steps. K is symmetric, so one side serves both."""

from collections.abc import Callable
from functools import partial

import numpy as np

from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.noise import Noise

# A block of low bits fits the last-level cache, and a tile of high ones the second.
BLOCK_BITS = 18
_TILE_BITS = 14
_MOST_HIGH_BITS = 8
_CHUNK = 1 << 19
# Up to this size NumPy is about as quick as a kernel, and nothing needs compiling.
_NUMPY_SIZE = 1 << 10


def flip(values: Floats, noise: Noise, out: Floats | None = None) -> Floats:
    """``values @ K``. Both arrays are contiguous, and `out` may be `values`."""
    return _mix(values, _aligned(len(values)) if out is None else out, noise, flipped=False)


def flip_some(values: Floats, noise: Noise) -> Floats:
    """``values @ (K - αI)``, the steps with at least one flip, found without subtraction."""
    return _mix(values, _aligned(len(values)), noise, flipped=True)


def flip_from(states: Indices, values: Floats, noise: Noise) -> Floats:
    """`flip` for the vector that has `values` at the ascending `states`, and zeros elsewhere."""
    index = states.dtype.type

    def fill(out: Floats, start: int, stop: int) -> bool:
        part = slice(
            states.searchsorted(index(start)), states.searchsorted(index(stop - 1), "right")
        )
        out[states[part]] = values[part]
        return part.start < part.stop

    return flip_filled(fill, noise)


def flip_filled(fill: Callable[[Floats, int, int], bool], noise: Noise) -> Floats:
    """`flip` for a vector that is written a block at a time, just before that block's use.

    `fill` takes a vector of zeros and a range of 2^`BLOCK_BITS` entries, and says if it wrote any.
    """
    out = _aligned(1 << len(noise.q), np.zeros)
    return _mix(out, out, noise, flipped=False, fill=partial(fill, out))


def flip_rows(states: Indices, noise: Noise) -> Floats:
    """The rows of K for `states`, shape (len(states), 2^n)."""
    row = np.ones(1)
    for q in noise.q[::-1]:
        row = np.concatenate([(1 - q) * row, q * row])
    return row[states.astype(np.intp)[:, None] ^ np.arange(len(row))]


def _aligned(size: int, allocate: Callable[[int], Floats] = np.empty) -> Floats:
    """A new vector that starts on a cache line, so that no register's load spans two."""
    if size <= _NUMPY_SIZE:
        return allocate(size)
    spare = allocate(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]


def _mix(
    values: Floats,
    out: Floats,
    noise: Noise,
    flipped: bool,
    fill: Callable[[int, int], bool] = lambda start, stop: True,
) -> Floats:
    """`fill` may write a block of `values` just before its use, and says whether it is not 0."""
    odds = np.ascontiguousarray((noise.q / (1 - noise.q))[::-1])
    if len(values) <= _NUMPY_SIZE:
        fill(0, len(values))
        return np.multiply(_mix_small(values, odds, flipped), noise.alpha, out=out)
    from markovbn.chain.butterfly_kernels import mix_high, mix_low

    n, low = len(odds), min(len(odds), BLOCK_BITS)

    def mix_block(start: int, stop: int, _: int) -> None:
        if fill(start, stop):
            mix_low(values[start:stop], out[start:stop], odds[:BLOCK_BITS], flipped)

    run_chunks(mix_block, len(values), 1 << low)
    if low == n:
        return np.multiply(out, noise.alpha, out=out)
    given = values if flipped else out[:0]

    def mix_bits(lowest: int, count: int, scale: float) -> None:
        part, width = odds[lowest : lowest + count], _TILE_BITS - count
        run_chunks(
            lambda first, last, _: mix_high(out, given, part, scale, lowest, width, first, last),
            len(values) >> _TILE_BITS,
            _CHUNK >> _TILE_BITS,
        )

    most_bits = threshold(_MOST_HIGH_BITS, "small blocks", 2)
    for passes_left in range(-(-(n - low) // most_bits), 0, -1):
        count = (n - low) // passes_left
        mix_bits(low, count, noise.alpha if passes_left == 1 else 1.0)
        low += count
    return out


def _mix_small(values: Floats, odds: Floats, flipped: bool) -> Floats:
    mixed = np.zeros_like(values) if flipped else values
    for bit, r in enumerate(odds.tolist()):
        whole = mixed + values if flipped else mixed
        mixed = mixed + r * whole.reshape(-1, 2, 1 << bit)[:, ::-1].ravel()
    return mixed

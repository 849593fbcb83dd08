"""Products with the flip matrix K, in n 2^n steps. K is symmetric, so one side serves both."""

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.threads import run_chunks
from markovbn.chain.noise import Noise

Floats = NDArray[np.float64]

# A block of low bits, and a tile of high ones, each fit the second-level cache.
_LOW_BITS = 15
_TILE_BITS = 15
_MOST_HIGH_BITS = 9
_CHUNK = 1 << 19
# Up to this size NumPy is about as quick as a kernel, and nothing needs compiling.
_NUMPY_SIZE = 1 << 10


def flip(values: Floats, noise: Noise, out: Floats | None = None) -> Floats:
    """``values @ K``. Both arrays are contiguous, and `out` may be `values`."""
    return _mix(values, np.empty_like(values) if out is None else out, noise, flipped=False)


def flip_some(values: Floats, noise: Noise) -> Floats:
    """``values @ (K - αI)``, the steps with at least one flip, found without subtraction."""
    out = _mix(values, np.empty_like(values), noise, flipped=True)
    out *= noise.calm
    return out


def flip_rows(states: NDArray[np.integer], noise: Noise) -> Floats:
    """The rows of K for `states`, shape (len(states), 2^n)."""
    row = np.ones(1)
    for q in noise.q[::-1]:
        row = np.concatenate([(1 - q) * row, q * row])
    return row[states.astype(np.intp)[:, None] ^ np.arange(len(row))]


def _mix(values: Floats, out: Floats, noise: Noise, flipped: bool) -> Floats:
    odds = np.ascontiguousarray((noise.q / (1 - noise.q))[::-1])
    scale = noise.calm
    if len(values) <= _NUMPY_SIZE:
        out[:] = _mix_small(values, odds, flipped) * (1.0 if flipped else scale)
        return out
    from markovbn.chain.butterfly_kernels import mix_high, mix_low

    n, low = len(odds), min(len(odds), _LOW_BITS)
    run_chunks(
        lambda start, stop, _: mix_low(
            values[start:stop], out[start:stop], odds[:low], scale, flipped
        ),
        len(values),
        _CHUNK,
    )
    calm = values if flipped else out[:0]

    def mix_bits(lowest: int, count: int) -> None:
        part, width = odds[lowest : lowest + count], _TILE_BITS - count
        run_chunks(
            lambda first, last, _: mix_high(out, calm, part, lowest, width, first, last),
            len(values) >> _TILE_BITS,
            _CHUNK >> _TILE_BITS,
        )

    for passes_left in range(-(-(n - low) // _MOST_HIGH_BITS), 0, -1):
        count = (n - low) // passes_left
        mix_bits(low, count)
        low += count
    return out


def _mix_small(values: Floats, odds: Floats, flipped: bool) -> Floats:
    mixed = np.zeros_like(values) if flipped else values
    for bit, r in enumerate(odds.tolist()):
        whole = mixed + values if flipped else mixed
        mixed = mixed + r * whole.reshape(-1, 2, 1 << bit)[:, ::-1].ravel()
    return mixed

"""The butterfly that multiplies a vector by the flip matrix K. Importing this loads numba.

With the odds r = q / (1 - q), a node's *level* turns each pair (u, v) of entries that differ in
that node into (u + r v, v + r u). The common factor α is applied once. Nothing is subtracted, so
tiny probabilities keep their digits.

A second form leaves out the term without any flip. It reads the unflipped vector, `given`, beside
the one it builds, which starts at 0: (u, v) becomes (u + r (v + given v), v + r (u + given u)).
An empty `given` selects the first form.

The compiler does not vectorise the butterfly's short strides by itself. So this module first
defines a few operations on four doubles in one register, for use in kernels only. They are LLVM's
portable vectors, and run on any processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from markovbn._runtime.intrinsics import intrinsic
from markovbn._runtime.jit import kernel, subkernel
from markovbn._runtime.types import Floats

# Spans of 2^this entries (8 kB, 128 kB, all) stay in the first-level cache, the second, the last.
_CACHE_BITS = (10, 14, 32)
TILE_BITS = _CACHE_BITS[1]
# The doubles in a 256-bit register.
WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDICES = ir.VectorType(ir.IntType(32), WIDTH)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("markovbn.lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())


@intrinsic
def load(typing_context: Any, values: Any, index: Any) -> Any:
    """``values[index : index + 4]`` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8, typ=_VECTOR)

    return _Lanes()(values, types.int64), generate


@intrinsic
def store(typing_context: Any, values: Any, index: Any, lanes: Any) -> Any:
    """``values[index : index + 4] = lanes``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(values, types.int64, lanes), generate


@intrinsic
def add(typing_context: Any, first: Any, second: Any) -> Any:
    """``first + second``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args)

    return first(first, second), generate


@intrinsic
def add_scaled(typing_context: Any, first: Any, factor: Any, second: Any) -> Any:
    """``first + factor * second``, where `factor` is one number."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        single = builder.insert_element(_VECTOR(None), args[1], ir.IntType(32)(0))
        factors = builder.shuffle_vector(single, single, _INDICES([0] * WIDTH))
        layout = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = cgutils.get_or_insert_function(builder.module, layout, "llvm.fmuladd.v4f64")
        return builder.call(fused, [factors, args[2], args[0]])

    return first(first, types.float64, second), generate


def _swapping(distance: int) -> Any:
    """The operation that exchanges the lanes which lie `distance` apart."""

    def swap(typing_context: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            order = _INDICES([lane ^ distance for lane in range(WIDTH)])
            return builder.shuffle_vector(args[0], args[0], order)

        return lanes(lanes), generate

    return intrinsic(swap)


swap_neighbours = _swapping(1)
swap_halves = _swapping(2)


@subkernel
def _two_levels(
    x: Floats, given: Floats, start: int, stop: int, stride: int, r: float, s: float
) -> None:
    """Two levels with one load and store: odds `r` at `stride`, and `s` at twice that."""
    for group in range((stop - start) // (4 * WIDTH)):
        within = (group * WIDTH) & (stride - 1)
        i = start + 4 * (group * WIDTH - within) + within
        j, k, m = i + stride, i + 2 * stride, i + 3 * stride
        a, b, c, d = load(x, i), load(x, j), load(x, k), load(x, m)
        e, f, g, h = a, b, c, d
        if len(given):
            e, f = add(a, load(given, i)), add(b, load(given, j))
            g, h = add(c, load(given, k)), add(d, load(given, m))
        store(x, i, add_scaled(add_scaled(a, r, f), s, add_scaled(g, r, h)))
        store(x, j, add_scaled(add_scaled(b, r, e), s, add_scaled(h, r, g)))
        store(x, k, add_scaled(add_scaled(c, r, h), s, add_scaled(e, r, f)))
        store(x, m, add_scaled(add_scaled(d, r, g), s, add_scaled(f, r, e)))


@subkernel
def _levels(x: Floats, given: Floats, start: int, stop: int, lowest: int, odds: Floats) -> None:
    """The levels of ``len(odds)`` bits from `lowest` ≥ 2 upwards, on a range of entries.

    An odd level at the end is paired with the one below it at odds 0, which changes nothing.
    """
    for level in range(0, len(odds), 2):
        stride = 1 << (lowest + level)
        if level + 1 < len(odds):
            _two_levels(x, given, start, stop, stride, odds[level], odds[level + 1])
        else:
            _two_levels(x, given, start, stop, stride // 2, 0.0, odds[level])


@kernel
def mix_low(source: Floats, x: Floats, odds: Floats, some: bool) -> None:
    """Write `source` to `x`, through the levels of the lowest ``len(odds)`` ≥ 10 bits.

    A span goes through its levels as soon as it is complete, while it is still in the cache. The
    two lowest levels lie within a register. `some` selects the second form; the first may work in
    place.
    """
    r, s, given = odds[0], odds[1], source[: len(source) * some]
    zero, least = load(np.zeros(WIDTH), 0), 1 << _CACHE_BITS[0]
    for stop in range(least, len(x) + 1, least):
        for i in range(stop - least, stop, WIDTH):
            a = load(source, i)
            if some:
                b = add_scaled(zero, r, swap_neighbours(a))
                store(x, i, add_scaled(b, s, swap_halves(add(a, b))))
            else:
                b = add_scaled(a, r, swap_neighbours(a))
                store(x, i, add_scaled(b, s, swap_halves(b)))
        done = 2
        for most in _CACHE_BITS:
            bits = min(most, len(odds))
            if stop & ((1 << bits) - 1):
                break
            _levels(x, given, stop - (1 << bits), stop, done, odds[done:bits])
            done = bits


@kernel
def mix_high(
    x: Floats, given: Floats, odds: Floats, scale: float, lowest: int, first: int, last: int
) -> None:
    """The levels of ``len(odds)`` bits from `lowest` upwards, and `scale`, on a range of tiles.

    A tile has 2^`TILE_BITS` entries, in one row for each value of those bits. It is copied out and
    back, since rows a power of two apart would evict each other from the cache.
    """
    width = TILE_BITS - len(odds)
    rows, run, zero = 1 << len(odds), 1 << width, load(np.zeros(WIDTH), 0)
    tile, given_tile = np.empty(rows * run), np.empty(rows * run if len(given) else 0)
    for number in range(first, last):
        within = (number << width) & ((1 << lowest) - 1)
        corner = (((number << width) - within) << len(odds)) + within
        for row in range(rows):
            for i in range(0, run, WIDTH):
                store(tile, row * run + i, load(x, corner + (row << lowest) + i))
                if len(given):
                    store(given_tile, row * run + i, load(given, corner + (row << lowest) + i))
        _levels(tile, given_tile, 0, rows * run, width, odds)
        for row in range(rows):
            for i in range(0, run, WIDTH):
                scaled = add_scaled(zero, scale, load(tile, row * run + i))
                store(x, corner + (row << lowest) + i, scaled)

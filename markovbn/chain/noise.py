"""The noise on a chain: each node's flip probability, and products with the flip matrix K.

At each step, node i flips with the probability q_i, independently of the others. So K, whose entry
(x, y) is the probability that the flips turn state x into y, is the Kronecker product of the nodes'
[[1 - q_i, q_i], [q_i, 1 - q_i]]. It has 4^n entries and is never stored. A product with it is one
pass for each node, which mixes every pair of states that differ in just that node. This is the
*butterfly* of the fast Fourier transform, and takes n 2^n steps. K is symmetric, so the product
from one side serves both.

Nothing is subtracted, so each entry of the product with a non-negative vector keeps its relative
accuracy, however small q is.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.checks import check_choice, check_number, unknown_node
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import Chain
from markovbn.chain.program import aligned
from markovbn.errors import InputError

Convention: TypeAlias = Literal["after", "instead"]
PerNode: TypeAlias = float | Mapping[str, float] | ArrayLike
# Takes a vector of zeros and the ends of one block of it, and says whether it wrote to that block.
Fill: TypeAlias = Callable[[Floats, int, int], bool]

CONVENTIONS = get_args(Convention)
# At this q a node's next value is a coin toss.
MAX_Q = 0.5
# Still rarer updates would underflow, and these are already as good as none beside the flips.
_MOST_LOG_ODDS = 200.0
# The lowest bits are mixed in blocks of 2 MB, which stay in the last-level cache.
BLOCK_BITS = 18
# The other bits are mixed up to 8 in a pass, which leaves each row of a tile 8 cache lines long.
_MOST_HIGH_BITS = 8
# The tiles that one thread takes at a time: a round number, which affects only the speed.
_TILES_AT_ONCE = 32
# Up to this size NumPy is about as quick as a kernel, and nothing needs compiling.
_NUMPY_SIZE = 1 << 10


@dataclass(frozen=True, eq=False)
class Noise:
    """Checked flip probabilities, and when the flips happen.

    Attributes
    ----------
    q : ndarray, shape (n,)
        The probability that each node flips in a step. Empty for a matrix without nodes.
    convention : {"after", "instead"}
        Under "after", nodes flip after the update: P = T K. Under "instead", a step in which any
        node flips has no update: P = α (T - I) + K.
    idle : float
        A chain that is part of a larger network misses some updates: when another node is drawn,
        or flips instead. These are the odds r of that, so T is replaced by (T + r I) / (1 + r).
    """

    q: Floats
    convention: Convention
    idle: float = 0.0

    @property
    def alpha(self) -> float:
        """α, the probability that no node flips in a step."""
        return float(np.exp(np.log1p(-self.q).sum()))

    @property
    def rate(self) -> float:
        """1 - α, found without subtraction."""
        return -float(np.expm1(np.log1p(-self.q).sum()))

    @property
    def active(self) -> float:
        """The probability that an update is not missed."""
        return 1 / (1 + self.idle)

    def on(self, positions: Sequence[int], draw_odds: Floats) -> Noise:
        """The noise on some nodes that form a chain of their own, under a scheme's `draw_odds`.

        The part misses an update if a node outside it is drawn, or, under "instead", if one flips.
        These events are independent, so their odds a and b combine to a + b + a b.
        """
        inside = np.isin(np.arange(len(self.q)), positions)
        drawn = skipped = 0.0
        if len(draw_odds) and draw_odds[inside].any():
            drawn = draw_odds[~inside].sum() / draw_odds[inside].sum()
        if self.convention == "instead":
            skipped = np.expm1(min(-np.log1p(-self.q[~inside]).sum(), _MOST_LOG_ODDS))
        return Noise(self.q[inside], self.convention, float(drawn + skipped + drawn * skipped))

    def with_idle(self, updated: Floats, given: Floats) -> Floats:
        """A product with (T + r I) / (1 + r), from that with T and from the vector itself."""
        return self.active * updated + self.active * self.idle * given if self.idle else updated


def make_noise(nodes: Sequence[str], q: PerNode, convention: Convention = "after") -> Noise:
    """Check `q` and `convention`. In a mapping, a node that is left out has q = 0."""
    check_choice("convention", convention, CONVENTIONS)
    if not nodes:
        raise InputError(
            "noise flips nodes, and this chain has none",
            advice="A matrix of 2^n rows gets their names from MatrixChain(matrix, nodes=). "
            "stationary and evolve take any matrix, without q.",
        )
    return Noise(per_node("q", nodes, q, most=MAX_Q, default=0.0), convention)


def noise_of(chain: Chain, q: PerNode | None, convention: Convention) -> Noise:
    """Like `make_noise`, but a matrix may hold all its randomness already, and then has no `q`."""
    if q is None and chain.scheme is not None:
        raise InputError("a network needs q, the probability that a node flips, such as q=0.01")
    if not chain.nodes and (q is None or (isinstance(q, numbers.Real) and q == 0)):
        check_choice("convention", convention, CONVENTIONS)
        return Noise(np.zeros(0), convention)
    return make_noise(chain.nodes, 0 if q is None else q, convention)


def common_q(q: Floats) -> float:
    """The q of all nodes that flip; NaN if they differ."""
    levels = set(q.tolist()) - {0.0} or {0.0}
    return levels.pop() if len(levels) == 1 else np.nan


def per_node(name: str, nodes: Sequence[str], given: Any, most: float, default: float) -> Floats:
    """One number from 0 to `most` for each node, from a number, a mapping or a sequence.

    A node that a mapping leaves out gets the `default`. `name` is the argument's, for errors.
    """
    if isinstance(given, str) or not isinstance(given, Sized):
        return np.full(len(nodes), check_number(name, given, 0, most))
    values = dict.fromkeys(nodes, default) | by_name(name, nodes, given)
    return np.array([check_number(f"{name} of {node}", values[node], 0, most) for node in nodes])


def by_name(name: str, nodes: Sequence[str], given: Any) -> dict[str, Any]:
    """The unchecked entries of a mapping or Series, of a sequence, or one entry for all `nodes`."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if hasattr(given, "items"):
        entries, known = dict(given.items()), set(nodes)
        for node in entries:
            if node not in known:
                raise unknown_node(node, nodes)
        return entries
    if isinstance(given, str) or not isinstance(given, Sequence):
        return dict.fromkeys(nodes, given)
    if len(given) != len(nodes):
        raise InputError(f"{name} needs one value for each of {len(nodes)} nodes, not {len(given)}")
    return dict(zip(nodes, given, strict=True))


def flip(values: Floats, noise: Noise, out: Floats | None = None) -> Floats:
    """``values @ K``. Both arrays are contiguous, and `out` may be `values`."""
    return _mix(values, aligned(len(values)) if out is None else out, noise, some=False)


def flip_some(values: Floats, noise: Noise) -> Floats:
    """``values @ (K - αI)``, the steps with at least one flip, found without subtraction."""
    return _mix(values, aligned(len(values)), noise, some=True)


def flip_from(states: Indices, values: Floats, noise: Noise) -> Floats:
    """`flip` for the vector that has `values` at the ascending `states`, and zeros elsewhere."""
    index = states.dtype.type

    def fill(out: Floats, start: int, stop: int) -> bool:
        first = states.searchsorted(index(start))
        last = states.searchsorted(index(stop - 1), "right")
        out[states[first:last]] = values[first:last]
        return bool(first < last)

    return flip_filled(fill, noise)


def flip_filled(fill: Fill, noise: Noise) -> Floats:
    """`flip` for a vector that `fill` writes a block at a time, just before that block's use.

    A block is then mixed while it is still in the cache, or not at all if it is empty. At 24 nodes,
    writing the whole vector first was measured to make a product with P 5 to 30% slower.
    """
    out = aligned(1 << len(noise.q), np.zeros)
    return _mix(out, out, noise, some=False, fill=fill)


def flip_rows(states: Indices, noise: Noise) -> Floats:
    """The rows of K for `states`, shape (len(states), 2^n).

    An entry of K depends only on the nodes in which its two states differ, so each row is a
    permutation of the first.
    """
    row = np.ones(1)
    for q in noise.q[::-1]:
        row = np.concatenate([(1 - q) * row, q * row])
    return row[states.astype(np.intp)[:, None] ^ np.arange(len(row))]


def _mix(
    values: Floats, out: Floats, noise: Noise, some: bool, fill: Fill = lambda *_: True
) -> Floats:
    """Write `flip`, or with `some` `flip_some`, to `out`.

    The passes of the nodes commute, so they are grouped to suit the caches: first those of the
    lowest bits, block by block, and then those of the others, tile by tile.
    """
    odds = np.ascontiguousarray((noise.q / (1 - noise.q))[::-1])
    if len(values) <= _NUMPY_SIZE:
        fill(values, 0, len(values))
        return np.multiply(_mix_in_numpy(values, odds, some), noise.alpha, out=out)
    from markovbn.chain.butterfly_kernels import TILE_BITS, mix_high, mix_low

    def mix_block(start: int, stop: int, _: int) -> None:
        if fill(values, start, stop):
            mix_low(values[start:stop], out[start:stop], odds[:BLOCK_BITS], some)

    run_chunks(mix_block, len(values), 1 << BLOCK_BITS)
    if len(odds) <= BLOCK_BITS:
        return np.multiply(out, noise.alpha, out=out)
    given, high_bits = values if some else out[:0], np.arange(BLOCK_BITS, len(odds))

    def mix_tiles(bits: Indices, first: int, last: int, _: int) -> None:
        scale = noise.alpha if bits[-1] == high_bits[-1] else 1.0
        mix_high(out, given, odds[bits], scale, bits[0], first, last)

    n_passes = -(-len(high_bits) // threshold(_MOST_HIGH_BITS, "small blocks", 2))
    for bits in np.array_split(high_bits, n_passes):
        run_chunks(partial(mix_tiles, bits), len(out) >> TILE_BITS, _TILES_AT_ONCE)
    return out


def _mix_in_numpy(values: Floats, odds: Floats, some: bool) -> Floats:
    """The butterfly without the factor α; `markovbn.chain.butterfly_kernels` has the formulas."""
    mixed = np.zeros_like(values) if some else values
    for bit, r in enumerate(odds.tolist()):
        whole = mixed + values if some else mixed
        mixed = mixed + r * whole.reshape(-1, 2, 1 << bit)[:, ::-1].ravel()
    return mixed

"""Dense elimination without subtraction, after Grassmann, Taksar and Heyman (1985): GTH.

Gaussian elimination of a state routes the flows into it on to its successors. The usual pivot is 1
minus the probability of staying, which loses all its digits where a state is rarely left. GTH takes
the sum of the rates of leaving instead. So every entry of a solution has a small relative error,
however slowly the chain mixes (O'Cinneide 1993).

For k states it takes k³ time and k² memory. States are eliminated a panel at a time, so that matrix
products do the work. A few hundred states then need neither a compiled kernel nor scipy.

The one thing that can still go wrong is the range of floating-point numbers. Overflow is seen in
the result, and `rule_out_hidden_mass` tests for the effects of underflow.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices
from markovbn.errors import ConvergenceError
from markovbn.linalg.kernels import balance_blocks, invert_panel

EPS = float(np.finfo(np.float64).eps)
# A leak this slow is too small to move the heaviest state, yet keeps every number in range: it
# lies halfway, in its exponent, to the smallest floating-point number.
PROBING_LEAK = 1e-150
# What underflow takes from a flow: a few thousand times the smallest number, 5e-324.
_LOST = 1e-320
# The mass that may go missing for it by default. A convention, far below any tolerance.
UNSEEN_MASS = 1e-25
# The kernel inverts the narrow panels, and narrow panels make up the wide ones. From the last size
# on, panels are quicker than the kernel alone. Round numbers; results do not depend on them.
_NARROW, _WIDE, _MOST_UNBLOCKED = 8, 128, 96


class OutOfRangeError(ConvergenceError):
    """A solution that floating-point numbers cannot hold."""

    def __init__(self, *args: object) -> None:
        super().__init__(
            "the chain leaves some of its states so rarely that the expected time in them "
            "is beyond the range of floating-point numbers (about 1e300 steps)"
        )


def checked_finite(values: Floats) -> Floats:
    """`values`, unless one of them has overflowed."""
    if not np.isfinite(values).all():
        raise OutOfRangeError
    return values


class DenseFactor:
    """The block LU factors of A = diag(row sums of `rates` + `exits`) - `rates`.

    The diagonal of `rates` is ignored. Every state must be able to reach an exit. The factors
    take k³ time, and each solve with them k².

    The states are taken in panels. A panel first receives, by three matrix products, the rates and
    exits that the earlier panels route to it. Its own square is then inverted, with its rates to
    later states counted as exits. That inverse holds expected times, so it has no negative entry,
    and neither the products nor the solves ever subtract.
    """

    def __init__(self, rates: ArrayLike, exits: ArrayLike) -> None:
        # The factors' absolute values, with the inverse of each block on the diagonal.
        self._lu = lu = np.array(rates, np.float64, order="C")
        exits = np.array(exits, np.float64)
        width = _NARROW if len(lu) <= _WIDE else _WIDE
        self._panels = [(k, min(k + width, len(lu))) for k in range(0, len(lu), width)]
        with np.errstate(all="ignore"), checkpoints(None, len(lu)) as advance:
            for a, b in self._panels:
                if a:
                    lu[a:b, a:] += lu[a:b, :a] @ lu[:a, a:]
                    lu[b:, a:b] += lu[b:, :a] @ lu[:a, a:b]
                    exits[a:b] += lu[a:b, :a] @ exits[:a]
                lu[a:b, a:b] = _inverse(lu[a:b, a:b], exits[a:b] + lu[a:b, b:].sum(axis=1))
                lu[b:, a:b] = lu[b:, a:b] @ lu[a:b, a:b]
                advance(b - a)

    def left(self, rhs: Floats) -> Floats:
        """The x with x A = `rhs`, which has shape (k,) or (rows, k)."""
        lu, x = self._lu, np.array(rhs, np.float64)
        with np.errstate(all="ignore"):
            for a, b in self._panels:
                x[..., a:b] = (x[..., a:b] + x[..., :a] @ lu[:a, a:b]) @ lu[a:b, a:b]
            for a, b in self._panels[-2::-1]:
                x[..., a:b] += x[..., b:] @ lu[b:, a:b]
        return checked_finite(x)

    def right(self, rhs: Floats) -> Floats:
        """The y with A y = `rhs`, which has shape (k,) or (k, columns)."""
        lu, y = self._lu, np.array(rhs, np.float64)
        with np.errstate(all="ignore"):
            for a, b in self._panels[1:]:
                y[a:b] += lu[a:b, :a] @ y[:a]
            for a, b in self._panels[::-1]:
                y[a:b] = lu[a:b, a:b] @ (y[a:b] + lu[a:b, b:] @ y[b:])
        return checked_finite(y)


def _inverse(rates: Floats, exits: Floats) -> Floats:
    """A⁻¹ for one panel, whose `exits` include its rates to the later states."""
    size = len(exits)
    inverse = np.eye(size)
    if size > _NARROW:
        inverse = DenseFactor(rates, exits).right(inverse)
    else:
        invert_panel.for_steps(size**3)(rates.copy(), exits, inverse)
    if not inverse.max() < 1e300:
        raise OutOfRangeError
    return inverse


def gth_stationary(
    rates: ArrayLike, lost: float = _LOST, negligible: float = UNSEEN_MASS
) -> Floats:
    """The stationary distribution of a chain; the diagonal of `rates` is ignored.

    A state's mass is in proportion to the expected time in it between two visits to a fixed state,
    the *anchor*, and that is one left solve. Every state must be able to reach the first, which is
    tried as the anchor. The other arguments are those of `rule_out_hidden_mass`.
    """
    dense = np.asarray(rates, dtype=np.float64)
    size = len(dense)
    if size == 1:
        return np.ones(1)

    def relative_to(anchor: int) -> Floats:
        rest = np.arange(size) != anchor
        factor = DenseFactor(dense[rest][:, rest], dense[rest, anchor])
        masses, stays = np.ones(size), np.zeros(size)
        masses[rest] = factor.left(dense[anchor, rest])
        masses /= masses.max()
        stays[rest] = factor.left(np.ones(size - 1))
        rule_out_hidden_mass(masses, stays, lost, negligible)
        return masses / masses.sum()

    try:
        return relative_to(0)
    except OutOfRangeError:
        # The first state is so light that masses or times overflow: take the heaviest instead.
        probe = DenseFactor(dense, np.full(size, PROBING_LEAK)).left(np.ones(size))
        return relative_to(int(probe.argmax()))


def rule_out_hidden_mass(
    masses: Floats, stays: Floats, lost: float = _LOST, negligible: float = UNSEEN_MASS
) -> None:
    """Raise if flows that underflowed could move `masses`, whose largest is 1, noticeably.

    Behind a barrier of 1e-400 may lie a well of 1e-800, which holds nearly all the mass and yet
    comes out as 0. `stays` is the time that a unit of flow into every state spends in each, until
    it reaches the state that the masses were measured from. So flows of `lost` feed that multiple
    of it, which must be a rounding error of the mass or else `negligible`.
    """
    if (lost * stays > np.maximum(EPS * masses, negligible)).any():
        raise OutOfRangeError


def block_stationary(rates: Floats, offsets: Indices) -> Floats:
    """The stationary distributions of many chains, without a check for hidden mass.

    Chain i is the rows ``offsets[i]:offsets[i + 1]`` of `rates`, and as many leading columns.
    Each of its states must be able to reach the last. This serves the innermost loop of the
    iteration, where thousands of chains may have a few states each, so one kernel call does all.
    """
    masses, width = np.empty(len(rates)), rates.shape[1]
    if width > _MOST_UNBLOCKED:
        for first, stop in pairwise(offsets):
            masses[first:stop] = gth_stationary(rates[first:stop, : stop - first][::-1, ::-1])[::-1]
        return masses
    with np.errstate(all="ignore"):
        run = balance_blocks.for_steps(len(rates) * width**2 // 3)
        run(np.array(rates, order="C"), offsets, masses, np.zeros(width))
    return checked_finite(masses)

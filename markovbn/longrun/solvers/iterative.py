"""Iterative aggregation and disaggregation, with groups refined until no slow mode is left.

It takes 30 to 100 products as a rule, and one more for each group. Its memory is a vector for each
group, and from 33 to 141 others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from markovbn._runtime.limits import available_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices
from markovbn.longrun.operators.noisy import LEAST_BYTES, LEAST_NANOSECONDS, NoisyChain
from markovbn.longrun.solvers.aggregation import (
    FEW_BASINS,
    Aggregation,
    group_basins,
    number_within,
)
from markovbn.longrun.solvers.newton import Newton

if TYPE_CHECKING:
    from markovbn.longrun.solvers.splitting import Splitting

_WORK_VECTORS = 21
_LEAST_BASIS, _MOST_BASIS = 12, 120
_BASIS_BYTES = 1 << 30
_ALWAYS_FITS = 1 << 14
_REFINEMENTS = 4
_BINS = 8
_NANOSECONDS_A_COLUMN = 100


class Effort(NamedTuple):
    """The most products of Newton's method, and the most groups of a class after refining."""

    products: int
    groups: int


# The first costs about as much as the methods that can take over from it.
BRIEF, THOROUGH = Effort(700, 64), Effort(10_000, 2048)


class _EffortSpentError(Exception):
    """The iteration has used up its products."""


def iterate(
    noisy: NoisyChain,
    splitting: Splitting | None,
    classes: Indices,
    source: Floats | None,
    tol: float,
    effort: Effort,
) -> tuple[Floats, float]:
    """Solve x = x G within each closed class, or x = `source` + x M for a stopped chain.

    G is the jump chain of `splitting`, or else of `noisy`. It returns x and the largest relative
    error of its entries, which is above `tol` on failure.
    """
    transition, task = noisy.transition, f"iterating over {noisy.size:,} states"
    n_bytes = LEAST_BYTES * noisy.size + transition.nbytes
    transition.require(n_bytes, task, LEAST_NANOSECONDS * noisy.size)
    separate = splitting.separate_basins if splitting else FEW_BASINS
    of_basin, recurrent = group_basins(transition, noisy.noise, separate)
    if source is None:
        # Rare states are soon filled from below, but would take long to drain from above.
        first, lengths = np.zeros(len(transition.states)), np.diff(transition.offsets)
        first[transition.recurrent] = np.repeat(recurrent / lengths, lengths)
        first = noisy.from_image(first) * (classes >= 0)
    else:
        first = noisy.resolvent.left(source)
    best = first, np.inf
    with (
        checkpoints("products") as advance,
        np.errstate(over="ignore", invalid="ignore"),
        suppress(_EffortSpentError),
    ):
        part = _ReachedPart(noisy, splitting or noisy, first, advance, effort.products)
        mass, classes, labels = part.start, classes[part.live], noisy.labels()[part.live]
        inflow = None if source is None else first[part.live]
        groups = of_basin[labels]
        for _ in range(_REFINEMENTS + 1):
            aggregation = part.aggregation(*number_within(classes, groups), inflow)
            basis = _workspace(len(mass), transition.nbytes + aggregation.nbytes)
            newton = Newton(part.jump, aggregation, mass, inflow, basis)
            outer, transition.error = transition.error, 0.0
            try:
                error = newton.solve(tol / 2)
            finally:
                inner, transition.error = transition.error, outer
            # The bound on the solves inside a product is a residual that cannot be seen.
            error += inner and inner * newton.likely_gain
            mass, groups, slow_mode = newton.result(), aggregation.group, newton.slow_mode
            del aggregation, basis, newton
            if error < best[1]:
                best = part.widen(mass), error
            if error <= tol:
                break
            finer = next(_refinements(groups, labels, classes, slow_mode, effort.groups), None)
            if finer is None:
                break
            groups = finer
    return best


class _ReachedPart:
    """The jump chain on the `live` states, which `first` can reach. `start` has mass on each."""

    def __init__(
        self,
        noisy: NoisyChain,
        jumps: NoisyChain | Splitting,
        first: Floats,
        advance: Callable[[int], object],
        products: int,
    ) -> None:
        self._noisy, self._jumps, self._advance, self._products = noisy, jumps, advance, products
        reached = 0
        while reached < (reached := int(np.count_nonzero(first))) < len(first):
            first = np.maximum(first, jumps.jump(first))
            advance(1)
        self.live: slice | Indices = slice(None) if first.all() else np.flatnonzero(first)
        self.start = first[self.live]

    def widen(self, vector: Floats) -> Floats:
        if isinstance(self.live, slice):
            return vector
        wide = np.zeros(self._noisy.size)
        wide[self.live] = vector
        return wide

    def jump(self, mass: Floats) -> Floats:
        self._products -= 1
        if self._products < 0:
            raise _EffortSpentError
        self._advance(1)
        return self._jumps.jump(self.widen(mass))[self.live]

    def aggregation(self, group: Indices, offsets: Indices, inflow: Floats | None) -> Aggregation:
        """The groups' chain. Classes never meet, so one product serves a group of each."""
        noisy, counts = self._noisy, np.diff(offsets)
        width = int(counts.max())
        task = f"balancing {width:,} group{'s' * (width > 1)} of basins"
        n_bytes = 8 * width * (len(group) + 6 * int(offsets[-1])) + LEAST_BYTES * len(group)
        noisy.transition.require(
            n_bytes + noisy.transition.nbytes, task, _NANOSECONDS_A_COLUMN * width * len(group)
        )
        table = np.ones((len(group), width + 1 + (inflow is not None)))
        if width > 1:
            column = (np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts))[group]
            for target in range(width):
                inside = self.widen(1.0 * (column == target))
                table[:, target] = self._jumps.jump_back(inside)[self.live]
                self._advance(1)
        if inflow is not None:
            table[:, width] = noisy.jump_exits()[self.live]
        return Aggregation(group, offsets, table, inflow)


def _workspace(size: int, held: float) -> Floats:
    """GMRES's basis. A memory limit does not shrink as it is used, so `held` is set aside."""
    rows = min(max(_BASIS_BYTES // (8 * size), 30), _MOST_BASIS)
    if size > _ALWAYS_FITS:
        spare = int(available_memory() - held) // (8 * size) - _WORK_VECTORS
        rows = min(rows, max(spare, _LEAST_BASIS))
    return np.empty((rows, size))


def _refinements(
    group: Indices, labels: Indices, classes: Indices, slow_mode: Floats, most: int
) -> Iterator[Indices]:
    """Finer groups that are still affordable: split by basin, or else by the slow mode's level."""
    levels = (slow_mode - slow_mode.min()) / (np.ptp(slow_mode) or 1.0) * (_BINS - 0.5)
    for mark in (labels, levels.astype(np.int64)):
        finer = np.unique(group.astype(np.int64) << 32 | mark, return_inverse=True)[1]
        widest = np.diff(number_within(classes, finer)[1]).max()
        if finer.max() > group.max() and widest <= most:
            yield finer

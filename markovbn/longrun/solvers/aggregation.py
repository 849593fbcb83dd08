"""Aggregation: the chain between groups of states, which carries every slow time scale.

Its rates are sums of non-negative terms, and GTH elimination balances them without subtracting.
So a group's mass is accurate even if it takes five simultaneous flips to leave it. This is the
coarse step of Koury, McAllister and Stewart (1984). For g groups, it takes g numbers a state, and
g steps a state plus g³.

Groups of basins that the jump chain moves within quickly, and between slowly.

It looks at each single flip of up to 2^18 attractor states, or of one for each attractor.

The noisy chain as one sparse graph, for chains with more slow modes than groups can hold.

K is a product of one sparse factor for each of the m nodes that flip. With a layer of 2^n vertices
between any two factors, M has about 3 m 2^n edges beside those of T. The sparse solvers of
`markovbn.linalg` then apply: their multilevel aggregation needs no guess of the slow modes. That
takes about 800 m bytes a state, and hundreds of passes.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.noise import Noise
from markovbn.linalg.gth import OutOfRangeError, block_stationary, gth_stationary
from markovbn.linalg.sparse import closed_classes, sum_by
from markovbn.longrun.kernels import weigh_rows
from markovbn.longrun.operators.transition import TransitionOperator

if TYPE_CHECKING:
    pass

_NUDGE = 1e-5


def number_within(classes: Indices, groups: Indices) -> tuple[Indices, Indices]:
    """Groups renumbered from 0 so that each class has a run of them, and the runs' offsets."""
    used = np.flatnonzero(np.bincount(groups))
    class_of = np.zeros(used[-1] + 1, np.int64)
    class_of[groups] = classes
    number = np.zeros(used[-1] + 1, np.int32)
    number[used[np.argsort(class_of[used], kind="stable")]] = np.arange(len(used))
    return number[groups], np.concatenate([[0], np.cumsum(np.bincount(class_of[used]))])


class Aggregation:
    """Rescales the groups of a vector, so that the fluxes between them balance.

    Parameters
    ----------
    group, offsets
        As `number_within` returns them.
    table
        For each state, the probability of a jump to each group of its class, then of a jump out
        of the chain if there is a `source`, and last a 1.
    source
        The mass that enters each state from outside. Without it, each class gets the mass 1.
    """

    def __init__(
        self, group: Indices, offsets: Indices, table: Floats, source: Floats | None
    ) -> None:
        self.group, self._offsets, self._table = group, offsets, table
        self._count, self.nbytes = int(offsets[-1]), table.nbytes
        self._inflow = None if source is None else sum_by(group, source, self._count)

    def balanced(self, mass: Floats) -> Floats:
        """`mass`, with each group scaled."""
        sums = self._sums(mass)
        return mass / sums[:, -1][self.group] * self._masses(sums)[self.group]

    def derivative(self, mass: Floats) -> Callable[[Floats], Floats]:
        """The linear map from a relative change of a balanced `mass` to that of `balanced`."""
        sums = self._sums(mass)

        def change(relative: Floats) -> Floats:
            moved = self._sums(mass * relative)
            scales = -moved[:, -1] / sums[:, -1]
            if self._table.shape[1] > 2:
                # GTH is accurate entry by entry, so a central difference keeps ten digits.
                nudge = _NUDGE / max(float(np.abs(relative).max()), 1e-100)
                up, down = (self._masses(sums + sign * nudge * moved) for sign in (1, -1))
                scales += (up - down) / (nudge * np.maximum(up + down, 1e-300))
            return relative + scales[self.group]

        return change

    def rule_out_underflow(self, mass: Floats, lost: float, negligible: float) -> None:
        """Raise unless fluxes of `lost` are without effect on a balanced `mass`."""
        if self._inflow is None and self._table.shape[1] > 2:
            sums = self._sums(mass)
            rates = sums[:, :-1] / sums[:, -1:]
            for first, stop in pairwise(self._offsets):
                gth_stationary(rates[first:stop, : stop - first][::-1, ::-1], lost, negligible)

    def _sums(self, mass: Floats) -> Floats:
        return weigh_rows(self.group, mass, self._table, self._count)

    def _masses(self, sums: Floats) -> Floats:
        rates = sums[:, :-1] / sums[:, -1:]
        if self._inflow is None:
            return block_stationary(rates, self._offsets)
        # The outside is one more state, whose mass is the unit.
        masses = block_stationary(
            np.vstack([rates, np.append(self._inflow, 0)]), np.array([0, len(rates) + 1])
        )
        if not masses[-1] > 1e-280:
            raise OutOfRangeError
        return masses[:-1] / masses[-1]


# Up to this many basins, each is a group of its own. A group costs one product.
FEW_BASINS = 8
# An arrow is strong if a jump takes it with this probability, divided by the number of nodes.
_STRONG = 0.05
# The attractors' states whose flips are looked at: a quarter of the image, within these bounds.
_STATES_SEEN = 1 << 14, 1 << 18
_BYTES_PER_ARROW = 40


def group_basins(
    transition: TransitionOperator, noise: Noise, separate: int
) -> tuple[Indices, Mask]:
    """Each basin's group, and whether it is recurrent in that group.

    Up to `separate` basins are a group each. Otherwise each closed class of the strong arrows,
    which single flips draw between attractors, starts a group. Any other basin joins the one at the
    end of its most probable path. This guess affects speed alone, since the solver tests it.
    """
    count = transition.n_attractors
    if count <= separate:
        return np.arange(count), np.ones(count, bool)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    lengths = np.diff(transition.offsets)
    owner = np.repeat(np.arange(count, dtype=np.int32), lengths)
    each = max(1, int(np.clip(len(transition.states) // 4, *_STATES_SEEN)) // count)
    seen = np.arange(len(owner)) - transition.offsets[owner] < each
    owner, states = owner[seen], transition.states[transition.recurrent[seen]]
    shares = 1 / np.bincount(owner)[owner]
    bits = np.flatnonzero(noise.q[::-1])
    transition.require(_BYTES_PER_ARROW * len(bits) * len(states), f"grouping the {count:,} basins")
    targets = np.concatenate([transition.label(states ^ int(1 << bit)) for bit in bits])
    odds = np.outer(noise.q[::-1][bits] / noise.q.sum(), shares).ravel()
    arrows = csr_array((odds, (np.tile(owner, len(bits)), targets)), (count, count))
    arrows.data[arrows.data < _STRONG / len(bits)] = 0
    arrows.eliminate_zeros()

    group = closed_classes(arrows)
    closed = group >= 0
    if not closed.all():
        backwards = arrows.T.tocsr()
        backwards.data = 1 - np.log(backwards.data)
        sinks = np.flatnonzero(closed)
        ends = dijkstra(backwards, indices=sinks, min_only=True, return_predecessors=True)[2]
        group = group[ends]
    return group, closed


# Masses below this carry no claim of accuracy.
NEGLIGIBLE = 1e-250

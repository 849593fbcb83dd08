"""The basins of a large random network, from its reduction."""

from __future__ import annotations

import functools
import itertools
import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import Seed, make_rng
from markovbn._runtime.limits import current_deadline, time_budget
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.absorption.lifting import free_nodes, lift
from markovbn.attractors.absorption.pieces import (
    KNOWN,
    Decomposer,
    IndependentParts,
    Marks,
    SolvedPiece,
    require_reducible,
)
from markovbn.attractors.reporting import Activities, activities_of
from markovbn.attractors.result import UNDECIDED, UNLISTED, Basins, Workings
from markovbn.attractors.sampling.method import sampled_basins
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start
from markovbn.chain.traps import Traps
from markovbn.errors import InputError, TooLargeError
from markovbn.network.start import ProductStart
from markovbn.network.states import keys_of, look_up, row_to_int
from markovbn.network.subnetwork import Subnetwork
from markovbn.stats.measures import entropy

# Up to this many attractors are all listed; of more, only the heaviest few.
_ALL_LISTED, _HEAVIEST = 1 << 16, 256
_MAX_JOINT_STARTS = 256
_MAX_TRAP_SPACES = 256


def reduced_basins(
    scheme: Scheme, start: ProductStart, seed: Seed = None, confined: bool = False
) -> Basins:
    """Exact attractors, weights and basin sizes, but no transient times.

    If `confined`, only within the smallest trap space that holds the start, and without sizes.
    The `seed` is for the activities, which are sampled if some attractors are not listed.
    """
    net = scheme.structure()
    held = never_changing(scheme, start) if confined else {}
    require_reducible(rest := net.given(held))
    (share, on), *others = _independent_starts(net.names, start)
    settled = np.zeros(len(net), np.uint8)
    settled[list(held)] = [KNOWN + value for value in held.values()]
    whole = IndependentParts([Decomposer(scheme, on).solve(rest)], settled, 0)
    wanted = whole.count if whole.count <= _ALL_LISTED else _HEAVIEST
    marks, weights, sizes = whole.listed(threshold(wanted, "partial list", (wanted + 1) // 2), {})
    h, error = whole.entropy, whole.error
    if others:
        if len(marks) < whole.count:
            raise TooLargeError("a start with joint probabilities needs all attractors listed")
        weights = share * weights + sum(share * whole.odds(on, marks) for share, on in others)
        h = entropy(weights)
    attractors, rows = lift(scheme, net, marks)
    if len(net) < 63:
        sizes = sizes.astype(np.int64)
    notes = ["The transient times are unknown: they need the nodes that the reduction drops."]
    if held:
        notes.append(
            f"From this start, {len(held)} nodes never change. Attractors in which they have other "
            "values are not counted."
        )
    spaces: tuple[tuple[str, float], ...] = ()
    if unlisted := whole.count - len(rows):
        if len(marks) == whole.count:
            spaces = _trap_spaces(scheme, net, marks, weights, rows)
        notes.append(
            f"{unlisted:,} of the {whole.count:,} attractors are left out of the list for lack of "
            "room or time. The entropy includes them. The activities are estimated from samples."
        )
    locator, seconds = _Locator(whole, marks[rows], held), current_deadline().allowed
    sampled = partial(_sampled_activities, scheme, start.to_mapping() or None, seed, seconds)
    return Basins(
        nodes=net.names,
        attractors=attractors,
        weights=weights[rows],
        entropy=h,
        mean_transient=math.nan,
        max_transient=math.nan,
        sizes=None if held else sizes[rows, 0],
        weak_sizes=None if held else sizes[rows, 1],
        update=scheme.chain().update,
        method="absorption",
        error=error,
        trap_spaces=spaces,
        notes=tuple(notes),
        _workings=Workings(
            locator.locate, locator.absorb, unlisted, bool(held), sampled if unlisted else None
        ),
    )


def never_changing(scheme: Scheme, start: ProductStart) -> dict[int, int]:
    """The nodes that keep one certain value from this start on, with that value."""
    nodes, certain = scheme.network.nodes, start.certain
    on = sum(certain.get(name, 0) << node for node, name in enumerate(nodes))
    free = sum((name not in certain) << node for node, name in enumerate(nodes))
    pattern = Traps(scheme).around(on, free).pattern(len(nodes))
    return {node: int(mark) for node, mark in enumerate(pattern) if mark != "*"}


def _independent_starts(nodes: tuple[str, ...], start: ProductStart) -> list[tuple[float, Floats]]:
    """`start` as a mixture: each term's share, and the probability that each node is on in it."""
    on, joint = np.full(len(nodes), 0.5), []
    for names, states, odds in start.factors:
        positions = [nodes.index(name) for name in names]
        on[positions] = np.dot(odds, states)
        if len(names) > 1:
            joint.append([(positions, *pair) for pair in zip(states, odds, strict=True)])
    if math.prod(map(len, joint)) > _MAX_JOINT_STARTS:
        raise TooLargeError(f"the start has more than {_MAX_JOINT_STARTS} joint combinations")
    terms = []
    for combination in itertools.product(*joint):
        for positions, values, _ in combination:
            on[positions] = values
        terms.append((math.prod(share for *_, share in combination), on.copy()))
    return terms


def _trap_spaces(
    scheme: Scheme, net: Subnetwork, marks: Marks, weights: Floats, listed: Indices
) -> tuple[tuple[str, float], ...]:
    """For the unlisted attractors, the trap spaces that hold no other attractor."""
    traps, n, spaces = Traps(scheme), marks.shape[1], []
    for row in np.setdiff1d(np.arange(len(marks)), listed)[:_MAX_TRAP_SPACES]:
        rest, state = free_nodes(net, marks[row])
        free = sum(1 << node for node in rest.positions)
        pattern = traps.around(row_to_int(np.packbits(state)), free).pattern(n)
        wanted = np.array([KNOWN + "01".find(mark) for mark in pattern])
        if ((marks == wanted) | (marks == 0) | (wanted < KNOWN)).all(axis=1).sum() == 1:
            spaces.append((pattern, float(weights[row])))
    return tuple(spaces)


class _Locator:
    """Answers for single states, in the numbering of the listed attractors."""

    def __init__(self, whole: SolvedPiece, marks: Marks, held: dict[int, int]) -> None:
        self._whole, self._marks, self._held = whole, marks, held

    @functools.cached_property
    def _index(self) -> tuple[NDArray[Any], Indices]:
        """The sorted keys of the marks, and their attractors' numbers, with `UNLISTED` last."""
        keys = keys_of(self._marks)
        order = np.argsort(keys)
        return keys[order], np.append(order, UNLISTED)

    def _within(self, states: NDArray[Any]) -> Any:
        return (states[..., list(self._held)] == list(self._held.values())).all(axis=-1)

    def locate(self, states: NDArray[Any]) -> NDArray[np.int64]:
        marks, sure = self._whole.locate(states)
        keys, numbers = self._index
        labels = numbers[look_up(marks, keys)]
        return np.where(self._within(states), np.where(sure, labels, UNDECIDED), UNLISTED)

    def absorb(self, state: NDArray[Any]) -> Floats:
        if not self._within(state):
            raise InputError("the start does not reach this state; pass it to basins as the start")
        return self._whole.odds(state.astype(np.float64), self._marks)


def _sampled_activities(scheme: Scheme, start: Start, seed: Seed, seconds: float) -> Activities:
    """The activities over attractors that are not all listed."""
    with time_budget(seconds):
        return activities_of(sampled_basins(scheme, start, None, make_rng(seed or 0)))

"""The basins of a large random network, from its reduction.

The plan gives the attractors of the nodes that decide the basin. Each is then *lifted* to the whole
network. The nodes that were dropped feed no loop, so where the others rest, they settle within n
steps. Where the others oscillate, the resting values are spread, and the attractor is the closed
class of the nodes that remain free. That takes k 2^k time for k of them, or a search from one of
its states.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import Seed, make_rng
from markovbn._runtime.limits import current_deadline, time_budget
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.absorption import planner
from markovbn.attractors.absorption.planner import KNOWN, MOVING, ON, Block, Listing, Marks
from markovbn.attractors.absorption.solver import Absorption, Outcomes, reachable_attractors
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.reporting import Activities
from markovbn.attractors.result import UNDECIDED, UNLISTED, Basins, Workings, not_reached
from markovbn.attractors.sampling.method import activities_without_noise
from markovbn.chain.base import Scheme
from markovbn.chain.plan import Plan, Product
from markovbn.chain.reachable import Traps
from markovbn.chain.schemes.synchronous import Synchronous
from markovbn.chain.walking.walker import Walker
from markovbn.errors import TooLargeError
from markovbn.network.start import ProductStart
from markovbn.network.states import keys_of, look_up, row_to_int
from markovbn.network.subnetwork import Subnetwork
from markovbn.stats.measures import entropy

# Up to this many attractors are all listed; of more, only the heaviest few. Both are conventions.
_ALL_LISTED, _HEAVIEST = 1 << 16, 256
# Each joint combination of the start solves the chains again, and each trap space takes a pass
# over the rules. These round numbers keep either to about the time of the plan itself.
_MOST_JOINT_STARTS = _MOST_TRAP_SPACES = 256
# Lifting stops at a few seconds' work: the free nodes of one chain, the states of all such chains,
# and the bytes of the list. What it leaves out is still counted.
_MOST_FREE, _MOST_STATES, _MOST_BYTES = 22, 1 << 23, 1 << 27
# Up to this many free nodes, their whole chain takes milliseconds, and is quicker than a search.
_FEW_FREE = 14


def reduced_basins(
    scheme: Scheme, start: ProductStart, seed: Seed = None, confined: bool = False
) -> Basins:
    """Exact attractors, weights and basin sizes, but no transient times.

    If `confined`, only within the smallest trap space that holds the start, and without sizes.
    The `seed` is for the activities, which are sampled if some attractors are not listed.
    """
    net = scheme.structure()
    held = never_changing(scheme, start) if confined else {}
    plan, count, found, h = _solve(scheme, net, held, start)
    attractors, rows = _lift(scheme, net, found.marks)
    sizes = found.sizes[rows].astype(np.int64 if len(net) < 63 else object)

    notes = ["The transient times are unknown: they need the nodes that the reduction drops."]
    if held:
        notes.append(
            f"From this start, {len(held)} nodes never change. Attractors in which they have other "
            "values are not counted."
        )
    locator = _Locator(plan, found.marks[rows], held)
    workings = Workings(locator.locate, locator.absorb, count - len(rows), uncounted=bool(held))
    if workings.unlisted:
        sample = partial(_activities_within, scheme, start, seed, current_deadline().allowed)
        workings = workings._replace(activities=sample)
        notes.append(
            f"{workings.unlisted:,} of the {count:,} attractors are left out of the list for lack "
            "of memory or time. The entropy includes them. The activities are estimated from "
            "samples."
        )
    return Basins(
        nodes=net.names,
        attractors=attractors,
        weights=found.weights[rows],
        entropy=h,
        mean_transient=math.nan,
        max_transient=math.nan,
        sizes=None if held else sizes[:, 0],
        weak_sizes=None if held else sizes[:, 1],
        update=scheme.chain().update,
        method="absorption",
        error=planner.weight_error(plan),
        trap_spaces=_trap_spaces(scheme, net, found, rows) if len(found.marks) == count else (),
        notes=tuple(notes),
        _workings=workings,
    )


def never_changing(scheme: Scheme, start: ProductStart) -> dict[int, int]:
    """The nodes that keep one certain value from this start on, with that value."""
    certain, nodes = start.certain, scheme.network.nodes
    values = {node: certain[name] for node, name in enumerate(nodes) if name in certain}
    return Traps(scheme).lasting(values)


def _solve(
    scheme: Scheme, net: Subnetwork, held: dict[int, int], start: ProductStart
) -> tuple[Plan[Block], int, Listing, float]:
    """The plan, the number of attractors, those that are worth listing, and h(w)."""
    rest = net.given(held)
    planner.require_reducible(rest)
    (share, on), *others = _independent_starts(net.names, start)
    constants = Block.settled(planner.marks_of_constants(held, len(net)))
    plan = Product((constants, planner.WeightPlanner(scheme, on).plan(rest, None)))
    count = planner.count_attractors(plan)
    most = count if count <= _ALL_LISTED else _HEAVIEST
    found = planner.heaviest_attractors(plan, on, threshold(most, "partial list", (most + 1) // 2))
    if not others:
        return plan, count, found, planner.weight_entropy(plan, on)
    if len(found.marks) < count:
        raise TooLargeError("a start with joint probabilities needs all attractors listed")
    weights = share * found.weights
    for share, on in others:
        weights += share * planner.weights_from(plan, on, found.marks)
    return plan, count, found._replace(weights=weights), entropy(weights)


def _independent_starts(nodes: tuple[str, ...], start: ProductStart) -> list[tuple[float, Floats]]:
    """`start` as a mixture: each term's share, and the probability that each node is on in it."""
    on, joint = np.full(len(nodes), 0.5), []
    for names, states, odds in start.factors:
        positions = [nodes.index(name) for name in names]
        on[positions] = np.dot(odds, states)
        if len(names) > 1:
            joint.append([(positions, *pair) for pair in zip(states, odds, strict=True)])
    if math.prod(map(len, joint)) > _MOST_JOINT_STARTS:
        raise TooLargeError(f"the start has more than {_MOST_JOINT_STARTS} joint combinations")
    terms = []
    for combination in itertools.product(*joint):
        for positions, values, _ in combination:
            on[positions] = values
        terms.append((math.prod(share for *_, share in combination), on.copy()))
    return terms


def _lift(scheme: Scheme, net: Subnetwork, marks: Marks) -> tuple[Attractors, Indices]:
    """The attractors that can be listed, by their smallest state, and their rows of `marks`.

    Earlier rows are served first if there is no memory or no time for all.
    """
    walker = Walker(Synchronous(net.network()))
    # Whichever rules are used on the way, the end is tested for being a fixed point.
    ends = walker.advance(np.packbits(marks & ON, axis=1), len(net), interruptible=False)
    resting = ~walker.movable(ends).any(axis=1) & ~(marks & MOVING).any(axis=1)
    lists = [Attractors.fixed_points(net.names, ends[resting])]
    rows = np.flatnonzero(resting).tolist()

    lifter, n_bytes = _Lifter(scheme, net), 0
    with suppress(TooLargeError):
        for row in np.flatnonzero(~resting).tolist():
            current_deadline().require()
            if n_bytes < _MOST_BYTES and (lifted := lifter.lift(marks[row])):
                lists.append(lifted)
                rows.append(row)
                n_bytes += lifted.codes.nbytes
    joined = Attractors.joined(lists)
    order = np.argsort(keys_of(joined.first_rows()))
    return joined.select(order), np.array(rows, np.int64)[order]


def _free_nodes(net: Subnetwork, marks: Marks) -> tuple[Subnetwork, Marks]:
    """The nodes that may oscillate in an attractor, and a state that leads only to it."""
    still = np.flatnonzero(marks & (KNOWN | MOVING) == KNOWN).tolist()
    state = marks & np.uint8(ON)
    free, frozen = net.given({node: int(state[node]) for node in still}).spread()
    state[list(frozen)] = list(frozen.values())
    return free, state


class _Lifter:
    """Lifts oscillating attractors one by one, and solves equal sets of free nodes once."""

    def __init__(self, scheme: Scheme, net: Subnetwork) -> None:
        self._scheme, self._net, self._states_left = scheme, net, _MOST_STATES
        self._classes: dict[Hashable, Attractors | None] = {}

    def lift(self, marks: Marks) -> Attractors | None:
        """A list of just this attractor; None if it has too many states."""
        free, state = _free_nodes(self._net, marks)
        key = free.key, state[free.positions].tobytes()
        if key not in self._classes:
            self._classes[key] = self._closed_class(free, state[free.positions])
        if (own := self._classes[key]) is None:
            return None
        lifted = own.widened(self._net.names, free.positions, state)
        # A step that draws a resting node stays where it is, so a cycle is then no longer one.
        idle = (
            not self._scheme.in_step and np.delete(self._scheme.update_odds, free.positions).any()
        )
        if idle and own[0].is_cycle and len(lifted.codes) > 1:
            codes = lifted.codes[np.argsort(keys_of(lifted.codes))]
            return replace(lifted, codes=codes, is_cycle=np.zeros(1, bool))
        return lifted

    def _closed_class(self, free: Subnetwork, state: Marks) -> Attractors | None:
        scheme, n = self._scheme.on(free), len(free)
        large = n > threshold(_FEW_FREE, "search", 0)
        if large and (near := reachable_attractors(Walker(scheme), np.packbits(state))):
            states, shares, is_cycle = near[0]
            offsets = np.array([0, len(states)])
            return Attractors(scheme.network.nodes, states, offsets, shares, np.array([is_cycle]))
        if n > _MOST_FREE or 1 << n > self._states_left:
            return None
        self._states_left -= 1 << n
        solved = Absorption(scheme.chain())
        outcomes = Outcomes(solved, keep=False)
        return solved.attractors(outcomes).select(outcomes.locate(state[None]))


def _trap_spaces(
    scheme: Scheme, net: Subnetwork, found: Listing, listed: Indices
) -> tuple[tuple[str, float], ...]:
    """For the attractors that are not `listed`, the trap spaces that hold no other attractor."""
    traps, marks, spaces = Traps(scheme), found.marks, []
    for row in np.setdiff1d(np.arange(len(marks)), listed)[:_MOST_TRAP_SPACES]:
        rest, state = _free_nodes(net, marks[row])
        free = sum(1 << node for node in rest.positions)
        pattern = traps.around(row_to_int(np.packbits(state)), free).pattern(len(net))
        wanted = np.array([KNOWN + "01".find(mark) for mark in pattern])
        if ((marks == wanted) | (marks == 0) | (wanted < KNOWN)).all(axis=1).sum() == 1:
            spaces.append((pattern, float(found.weights[row])))
    return tuple(spaces)


@dataclass(frozen=True, eq=False)
class _Locator:
    """Answers for single states, in the numbering of the listed attractors, which have `marks`."""

    plan: Plan[Block]
    marks: Marks
    held: dict[int, int]

    def locate(self, bits: NDArray[Any]) -> Indices:
        marks, sure = planner.locate(self.plan, bits)
        order = np.argsort(keys_of(self.marks))
        numbers = np.append(order, UNLISTED)[look_up(marks, keys_of(self.marks)[order])]
        return np.where(self._reached(bits), np.where(sure, numbers, UNDECIDED), UNLISTED)

    def absorb(self, bits: NDArray[Any]) -> Floats:
        if not self._reached(bits):
            raise not_reached()
        return planner.weights_from(self.plan, bits.astype(np.float64), self.marks)

    def _reached(self, bits: NDArray[Any]) -> Any:
        return (bits[..., list(self.held)] == list(self.held.values())).all(axis=-1)


def _activities_within(
    scheme: Scheme, start: ProductStart, seed: Seed, seconds: float
) -> Activities:
    """The activities over attractors that are not all listed."""
    with time_budget(seconds):
        return activities_without_noise(scheme, start.to_mapping() or None, make_rng(seed or 0))

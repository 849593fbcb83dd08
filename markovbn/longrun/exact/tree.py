"""A reduced network, as a tree of smaller chains. Equal branches are one object.

A list of attractors, as seen from some of the nodes.

An attractor restricted to a subnetwork is an attractor of that subnetwork. So two restrictions are
either equal or disjoint, and the smallest state of each tells which. Each question takes a sort of
the states for every 64 nodes.

A subnetwork that is solved as one chain.

The steps that the reductions for ν and for the activities have in common.

The reduction for ν: keep what decides the basin, and cut it into the smallest chains.

Each distinct subnetwork that the conditions lead to is looked at once. That takes a few sorts of
its attractors' states, and time linear in its arrows for each of its loops.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Protocol

import numpy as np

from markovbn._runtime.limits import current_deadline, require_memory
from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.errors import ConvergenceError, TooLargeError
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.exact.chain import Equilibrium, ExactChain
from markovbn.longrun.exact.network import NoisyNetwork
from markovbn.longrun.operators.transition import TransitionOperator
from markovbn.network.subnetwork import Subnetwork


class Reduced(Protocol):
    """The long run of a subnetwork. Its leaves must be solved before it is asked for ν."""

    @property
    def factors(self) -> int:
        """The most solved shares that are multiplied, and so add their errors."""

    @property
    def classes(self) -> int:
        """The number of closed classes of the noisy chain."""

    @property
    def activity(self) -> Floats:
        """The probability that each node of the whole network is on; NaN where it is not known."""

    def shares(self, table: AttractorTable) -> tuple[Floats, Indices]:
        """For each row, the mass in step with it under each noise, and the period of its cycle.

        Where phases are not kept, the mass is that of the row's basin, and the period is 1.
        """


@dataclass(frozen=True, eq=False)
class LoneNode:
    """One of `n` nodes, which is `on` with a known probability, whatever the others do."""

    node: int
    n: int
    on: float
    classes: int = 1
    factors = 0

    @property
    def activity(self) -> Floats:
        return np.where(np.arange(self.n) == self.node, self.on, np.nan)

    def shares(self, table: AttractorTable) -> tuple[Floats, Indices]:
        mass = np.where(table.is_on(self.node), self.on, 1 - self.on)
        return mass[None], np.ones(len(mass), np.int64)


@dataclass(frozen=True, eq=False)
class ByInput:
    """The rest of a subnetwork with an input held off, and with it held on: a mixture."""

    held: LoneNode
    branches: tuple[Reduced, ...]

    @cached_property
    def factors(self) -> int:
        return max(branch.factors for branch in self.branches)

    @cached_property
    def classes(self) -> int:
        return sum(branch.classes for branch in self.branches)

    @cached_property
    def activity(self) -> Floats:
        pairs = zip((1 - self.held.on, self.held.on), self.branches, strict=True)
        mixed = sum(share * branch.activity for share, branch in pairs if share)
        return np.fmax(mixed, self.held.activity)

    def shares(self, table: AttractorTable) -> tuple[Floats, Indices]:
        (mass, periods), on = self.held.shares(table), table.is_on(self.held.node)
        for rows, branch in zip((~on, on), self.branches, strict=True):
            if rows.any():
                own, periods[rows] = branch.shares(table.where(rows))
                mass = mass.repeat(len(own), axis=0) if len(own) > len(mass) else mass
                mass[:, rows] *= own
        return mass, periods


@dataclass(frozen=True, eq=False)
class SideBySide:
    """Several subnetworks. For ν they are independent, so their masses multiply."""

    n: int
    pieces: tuple[Reduced, ...]

    @cached_property
    def factors(self) -> int:
        return sum(piece.factors for piece in self.pieces)

    @cached_property
    def classes(self) -> int:
        return math.prod(piece.classes for piece in self.pieces)

    @cached_property
    def activity(self) -> Floats:
        return reduce(np.fmax, (piece.activity for piece in self.pieces), np.full(self.n, np.nan))

    def shares(self, table: AttractorTable) -> tuple[Floats, Indices]:
        mass, periods = np.ones((1, len(table.rows))), np.ones(len(table.rows), np.int64)
        for piece in self.pieces:
            own, own_periods = piece.shares(table)
            mass, periods = mass * own, np.lcm(periods, own_periods)
        return mass, periods


def basin_shares(tree: Reduced, table: AttractorTable, by_phase: bool) -> Floats:
    """ν of each attractor under each noise: the sum over one period of the mass in step."""
    table = table if by_phase else table.firsts()
    mass, periods = tree.shares(table)
    if not len(table):
        return mass
    return np.add.reduceat(mass, table.starts, axis=1) / (table.lengths // periods[table.starts])


# The sorts and the shares take this much beside the rows themselves.
_BYTES_PER_ROW = 64


@dataclass(frozen=True, eq=False)
class AttractorTable:
    """The states of attractors, one after another, in rows padded to whole 64-bit words."""

    rows: Rows
    lengths: Indices

    @classmethod
    def of(cls, attractors: Attractors, positions: Sequence[int], n: int) -> AttractorTable:
        """The table for a network of `n` nodes, whose nodes at `positions` the attractors have."""
        packed, width = attractors.codes, 8 * -(-n // 64)
        need = len(packed) * (2 * width + _BYTES_PER_ROW + n * (len(positions) < n))
        require_memory(need, f"sorting the {len(packed):,} states of the attractors", "")
        if len(positions) < n:
            bits = np.zeros((len(packed), n), np.uint8)
            bits[:, positions] = attractors.bits()
            packed = np.packbits(bits, axis=1)
        elif packed.ndim == 1:
            packed = (packed.astype(np.uint64) << 64 - n).astype(">u8")[:, None].view(np.uint8)
        return cls(np.pad(packed, ((0, 0), (0, width - packed.shape[1]))), attractors.lengths)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def starts(self) -> Indices:
        """The first row of each attractor."""
        return np.cumsum(self.lengths) - self.lengths

    def firsts(self) -> AttractorTable:
        """One state of each attractor."""
        return AttractorTable(self.rows[self.starts], np.ones(len(self), np.int64))

    def is_on(self, node: int) -> Mask:
        """Whether `node` is on in each row."""
        return self.rows[:, node >> 3] & (128 >> (node & 7)) > 0

    def indices(self, nodes: Sequence[int]) -> Indices:
        """Each row as the index of a state of `nodes`."""
        indices = np.zeros(len(self.rows), np.int64)
        for node in nodes:
            indices += indices + self.is_on(node)
        return indices

    def where(self, rows: Mask) -> AttractorTable:
        """The attractors in these `rows`, which take all states of an attractor or none."""
        return AttractorTable(self.rows[rows], self.lengths[rows[self.starts]])

    def distinct(self, nodes: Sequence[int]) -> AttractorTable:
        """One attractor for each restriction to the subnetwork of `nodes`."""
        kept = np.zeros(len(self), bool)
        kept[np.unique(self._restrictions(nodes), return_index=True)[1]] = True
        return self.where(np.repeat(kept, self.lengths))

    def told_apart_by(self, nodes: Sequence[int]) -> bool:
        """Whether no two attractors have the same restriction to the subnetwork of `nodes`."""
        return len(self) <= 1 or bool(np.diff(np.sort(self._restrictions(nodes))).all())

    def _restrictions(self, nodes: Sequence[int]) -> Indices:
        """A number for each attractor, which those with the same restriction share."""
        wanted = np.zeros(8 * self.rows.shape[1], bool)
        wanted[list(nodes)] = True
        masks, ranks = np.packbits(wanted).view(np.uint64), np.zeros(len(self.rows), np.int64)
        for word in np.flatnonzero(masks):
            values = self.rows.view(np.uint64)[:, word] & masks[word]
            own = np.unique(values, return_inverse=True)[1]
            ranks = np.unique(ranks * len(own) + own, return_inverse=True)[1] if word else own
        return np.minimum.reduceat(ranks, self.starts)


class Subchain:
    """A leaf of the reduction. See `Reduced` for its questions.

    Attributes
    ----------
    part : Subnetwork
    equilibria : list of Equilibrium
        One for each noise, once solved.
    """

    factors = 1

    def __init__(self, network: NoisyNetwork, part: Subnetwork) -> None:
        self.part, self._network = part, network
        self.equilibria: list[Equilibrium] = []
        # A chain in which every node flips has one closed class, and forgets its start.
        self.ergodic = network.quiet.isdisjoint(part.rules)

    def exact_chain(self, tol: float) -> ExactChain:
        """The chain, ready to be solved. This refuses one that is too large."""
        network = self._network
        start = None if self.ergodic else network.start_on(self.part)
        return ExactChain(network.scheme.on(self.part).chain(), start, network.settings.method, tol)

    def solve(self, tol: float | None = None, by_phase: bool = False) -> list[Equilibrium]:
        """Solve under each noise, unless that is done, and keep what `shares` needs."""
        if self.equilibria:
            return self.equilibria
        network = self._network
        exact = self.exact_chain(tol or network.settings.tol)
        solved = [
            exact.equilibrium(each.on(self.part.positions, network.scheme.draw_odds))
            for each in network.noises
        ]
        transition = exact.transition
        states, lengths = transition.states[transition.recurrent], np.diff(transition.offsets)
        order = np.argsort(states)
        self._states, self._labels = states[order], np.repeat(range(len(lengths)), lengths)[order]
        if by_phase:
            self._periods = lengths[self._labels]
            self._shares = _mass_by_phase(transition, solved)[:, order]
        else:
            self._periods = np.ones(len(states), np.int64)
            self._shares = np.array([each.nu[self._labels] for each in solved])
        self.equilibria = solved
        return solved

    def labels(self, table: AttractorTable) -> Indices:
        """The attractor of this chain that each row lies on."""
        return self._labels[self._find(table)]

    def shares(self, table: AttractorTable) -> tuple[Floats, Indices]:
        if not self.equilibria:  # The start never leads here.
            return np.zeros((1, len(table.rows))), np.ones(len(table.rows), np.int64)
        found = self._find(table)
        return self._shares[:, found], self._periods[found]

    @property
    def classes(self) -> int:
        return 1 if self.ergodic else self.equilibria[0].classes

    @cached_property
    def activity(self) -> Floats:
        values = np.full(len(self.part.names), np.nan)
        with suppress(TooLargeError, ConvergenceError):
            values[self.part.positions] = self.solve()[0].activities()[0]
        return values

    def _find(self, table: AttractorTable) -> Indices:
        return np.searchsorted(self._states, table.indices(self.part.positions))


def _mass_by_phase(transition: TransitionOperator, solved: list[Equilibrium]) -> Floats:
    """For each state on a cycle, the mass that falls into step with it, shape (noises, states).

    Two states are in step if a power of T sends them to the same state. Squaring T until it leads
    only to cycles takes one pass over the image for each doubling of the longest transient.
    """
    power = transition.chain.image_successors()  # type: ignore[attr-defined]
    on_cycle = np.zeros(len(power), bool)
    on_cycle[transition.recurrent] = True
    while not on_cycle[power].all():
        power = power[power]
    ends = power[transition.recurrent]
    return np.array([sum_by(power, each.mass, len(power))[ends] for each in solved])


class Planner:
    """Makes the branches of a tree. `subchains` has those made so far, so each is solved once."""

    def __init__(self, network: NoisyNetwork, subchains: dict[Any, Subchain]) -> None:
        self.network, self.subchains = network, subchains

    def subchain(self, part: Subnetwork) -> Subchain:
        """`part` as one chain."""
        if part.key not in self.subchains:
            self.subchains[part.key] = Subchain(self.network, part)
        return self.subchains[part.key]

    def lone(self, node: int) -> LoneNode:
        """An input by itself. If it never flips, each of its values is a closed class."""
        network = self.network
        classes = 1 + (node in network.quiet)
        return LoneNode(node, len(network.whole), network.share_on(node), classes)

    def by_input(
        self, part: Subnetwork, branch: Callable[[Subnetwork, int, int, float], Reduced]
    ) -> ByInput | None:
        """`part` split by its most read held input, if it has one and is worth splitting.

        `branch` gets the rest of `part`, the input, its value, and the probability of that.
        """
        if self.network.is_small(part) or not (inputs := self.network.held(part)):
            return None
        held = self.lone(node := max(inputs, key=lambda each: len(part.targets[each])))
        shares = enumerate((1 - held.on, held.on))
        return ByInput(held, tuple(branch(part.given({node: v}), node, v, p) for v, p in shares))


def deciding_part(part: Subnetwork, table: AttractorTable) -> Subnetwork:
    """The smallest subnetwork that tells the attractors apart, so its state decides the basin."""
    part = part.core() if len(table) > 1 else part.upstream(())
    needed = set(part.inputs)
    for node in part.positions:
        if node in part.rules and node not in needed:
            rest = _without(part, node).core()
            if table.told_apart_by(rest.positions):
                part = rest
            else:
                needed.update(part.upstream([node]).rules)
    return part


def _without(part: Subnetwork, node: int) -> Subnetwork:
    """The nodes that do not depend on `node`."""
    return part.upstream(part.rules.keys() - part.downstream([node]))


class BasinPlanner(Planner):
    """Makes the tree for ν.

    Attributes
    ----------
    needed : dict
        The chains that must be solved, as its keys.
    """

    def __init__(self, network: NoisyNetwork) -> None:
        super().__init__(network, {})
        self.needed: dict[Subchain, None] = {}
        self._trees: dict[Any, Reduced] = {}

    def tree(self, part: Subnetwork, table: AttractorTable, reached: bool = True) -> Reduced:
        """The tree of `part`, whose attractors `table` lists, if the start has `reached` it."""
        if (key := (part.key, reached)) not in self._trees:
            current_deadline().require()
            part, _ = self.network.simplified(part, lambda rest: deciding_part(rest, table))
            unread = self.network.unread(part)
            pieces = self._independent(part.given(dict.fromkeys(unread, 0)), table, len(unread))
            trees = [self._connected(*piece, reached) for piece in pieces]
            self._trees[key] = SideBySide(len(part.names), (*trees, *map(self.lone, unread)))
        return self._trees[key]

    def _independent(
        self, part: Subnetwork, table: AttractorTable, unread: int
    ) -> list[tuple[Subnetwork, AttractorTable]]:
        """The pieces of `part` whose masses multiply, each with its attractors."""
        if not part:
            return []
        network, table = self.network, table.distinct(part.positions) if unread else table
        if not network.independent_parts or network.is_small(part):
            return [(part, table)]
        # Nodes that never flip can keep a phase for ever, so the parts with such nodes are one.
        keeping = network.quiet.difference(network.held(part))
        parts = [piece for piece in part.parts() if keeping.isdisjoint(piece.rules)]
        rest = part.upstream(set(part.rules).difference(*(piece.rules for piece in parts)))
        if len(parts := [*parts, rest] if rest else parts) == 1:
            return [(part, table)]
        tables = [table.distinct(piece.positions) for piece in parts]
        # Phases are kept only for cycles, so other attractors must have none that pair up.
        if not network.scheme.deterministic and math.prod(map(len, tables)) < len(table):
            return [(part, table)]
        return list(zip(parts, tables, strict=True))

    def _connected(self, part: Subnetwork, table: AttractorTable, reached: bool) -> Reduced:
        def branch(rest: Subnetwork, node: int, value: int, share: float) -> Reduced:
            return self.tree(rest, table.where(table.is_on(node) == value), reached and share > 0)

        if mixture := self.by_input(part, branch):
            return mixture
        chain = self.subchain(part)
        if reached or not chain.ergodic:
            self.needed[chain] = None
        return chain

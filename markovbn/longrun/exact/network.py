"""A network with its noise and its start, and the chains that its subnetworks make.

A set of nodes that read only each other is a Markov chain of its own, also under noise. The steps
that draw or flip another node are idle ones for it. The reductions for ν and for the activities
both end in such chains, and each is solved once for all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from markovbn._runtime.checks import Seed
from markovbn._runtime.limits import Limits, if_in_reach
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.plan import Plan, Planner, start_on, values_of
from markovbn.chain.start import Start, product_start
from markovbn.linalg.sparse import sum_by
from markovbn.longrun.exact.chain import Equilibrium, ExactChain
from markovbn.network.subnetwork import Subnetwork

Known = TypeVar("Known")

# Work is counted in states of a deterministic chain. An ordinary machine solves one of 28 nodes,
# but a random one of only 22 (docs/limits.md). Both numbers follow from that.
_RANDOM_WORK = 64
LARGE_WORK = 1 << 28
# Up to this work a solve takes some milliseconds, so one chain is solved sooner than its pieces.
_SMALL_WORK = 1 << 16


class Settings(NamedTuple):
    """Checked arguments of `stationary`. They also hold for what a result solves when asked."""

    method: str
    tol: float
    limits: Limits
    seed: Seed = None


class NoisyNetwork:
    """A network under several noises, which leave the same nodes alone.

    Attributes
    ----------
    scheme, noises, start, settings
    whole : Subnetwork
    quiet : set of int
        The nodes with q = 0.
    starts_on : dict
        The probability of starting on, for each node that starts independently of the others.
    independent_parts : bool
        Whether unconnected parts are independent. They are not if one draw picks the node to
        update, or if one flip stops every update.
    chains : dict
        The chains made so far, by the key of their subnetwork.
    """

    def __init__(
        self, scheme: Scheme, noises: Sequence[Noise], start: Start, settings: Settings
    ) -> None:
        self.scheme, self.noises, self.start, self.settings = scheme, noises, start, settings
        self.whole = scheme.structure()
        self.quiet = set(np.flatnonzero(noises[0].q == 0).tolist())
        self.starts_on = _independent_starts(self.whole.names, start)
        self.independent_parts = scheme.in_step and noises[0].convention == "after"
        self.chains: dict[Hashable, Subchain] = {}

    def chain(self, part: Subnetwork) -> Subchain:
        """`part` as one chain."""
        if part.key not in self.chains:
            self.chains[part.key] = Subchain(self, part)
        return self.chains[part.key]

    def work(self, part: Subnetwork) -> int:
        """The cost of solving `part` as one chain."""
        return (1 if self.scheme.deterministic else _RANDOM_WORK) << len(part)

    @property
    def fits_whole(self) -> bool:
        """Whether an ordinary machine can solve the chain of all nodes."""
        return self.work(self.whole) <= LARGE_WORK

    def is_small(self, part: Subnetwork) -> bool:
        """Whether `part` is solved sooner as one chain than in pieces."""
        return self.work(part) <= threshold(_SMALL_WORK, "reduction", 0)

    def share_on(self, node: int) -> float:
        """The long-run probability that an input is on, if it flips or is among the `held`."""
        return self.starts_on[node] if node in self.quiet else 0.5

    def held(self, part: Subnetwork) -> list[int]:
        """The inputs that never flip, and that start independently of all other nodes."""
        return [node for node in part.inputs if node in self.quiet and node in self.starts_on]

    def unread(self, part: Subnetwork) -> list[int]:
        """The inputs that no other node reads, and that are independent of them in the long run."""
        inputs = (node for node in part.inputs if part.targets[node] == [node])
        return [node for node in inputs if node in self.starts_on or node not in self.quiet]

    def simplified(
        self, part: Subnetwork, prune: Callable[[Subnetwork], Subnetwork]
    ) -> tuple[Subnetwork, dict[int, int]]:
        """`part` after `prune`, with the constants that never flip spread, and their values.

        Until a constant has its value it can set a node that never flips, for good. So constants
        are spread only if all that is left forgets its start, apart from the inputs.
        """
        rest, frozen = part.spread(self.quiet) if self.quiet else (part, {})
        if frozen:
            rest = prune(rest)
            if self.quiet.intersection(rest.rules) <= set(part.inputs):
                return rest, frozen
        return prune(part), {}


class NoisyPlanner(Planner[Any, Known]):
    """What the plans for ν and for the activities share: splits on held inputs, and `Subchain`s."""

    def __init__(self, network: NoisyNetwork) -> None:
        super().__init__()
        self.network = network

    def inputs(self, part: Subnetwork) -> list[int]:
        return [] if self.network.is_small(part) else self.network.held(part)

    def leaf(self, part: Subnetwork, known: Known) -> Subchain:
        return self.network.chain(part)


class Subchain(Plan["Subchain"]):
    """A subnetwork that is solved as one chain.

    Attributes
    ----------
    part : Subnetwork
    ergodic : bool
        Whether every node flips. The chain then has one closed class, and forgets its start.
    equilibria : list of Equilibrium
        One for each noise, once solved.
    """

    def __init__(self, network: NoisyNetwork, part: Subnetwork) -> None:
        self.part, self._network = part, network
        self.ergodic = network.quiet.isdisjoint(part.rules)
        self.equilibria: list[Equilibrium] = []

    def exact_chain(self, tol: float) -> ExactChain:
        """The chain, ready to be solved. This refuses one that is too large."""
        network = self._network
        start = None if self.ergodic else start_on(self.part, network.start)
        return ExactChain(network.scheme.on(self.part).chain(), start, network.settings.method, tol)

    def solve(self, tol: float | None = None, by_phase: bool = False) -> list[Equilibrium]:
        """Solve under each noise, unless that is done, and keep what `shares` needs."""
        if self.equilibria:
            return self.equilibria
        network, positions = self._network, self.part.positions
        exact = self.exact_chain(tol or network.settings.tol)
        noises = (noise.on(positions, network.scheme.draw_odds) for noise in network.noises)
        solved = [exact.equilibrium(noise) for noise in noises]

        transition = exact.transition
        states, lengths = transition.states[transition.recurrent], np.diff(transition.offsets)
        order = np.argsort(states)
        self._states, self._labels = states[order], np.repeat(range(len(lengths)), lengths)[order]
        if by_phase:
            self._periods = lengths[self._labels]
            self._shares = _mass_by_phase(exact, solved)[:, order]
        else:
            self._periods = np.ones(len(states), np.int64)
            self._shares = np.array([each.nu[self._labels] for each in solved])
        self.equilibria = solved
        return solved

    def labels(self, states: Rows) -> Indices:
        """The attractor of this chain that each of the whole network's recurrent states lies on."""
        return self._labels[self._find(states)]

    def shares(self, states: Rows) -> tuple[Floats, Indices]:
        """For each such state, the mass in step with it under each noise, and its cycle's period.

        Where phases are not kept, the mass is that of the state's basin, and the period is 1.
        """
        found = self._find(states)
        return self._shares[:, found], self._periods[found]

    @cached_property
    def activity(self) -> Floats:
        """The probability that each node of the whole network is on; NaN where it is not known."""
        values = np.full(len(self.part.names), np.nan)
        if solved := if_in_reach(self.solve):
            values[self.part.positions] = solved[0].activities().values
        return values

    def _find(self, states: Rows) -> Indices:
        indices = np.zeros(len(states), np.int64)
        for node in self.part.positions:
            indices = 2 * indices + values_of(states, node)
        return np.searchsorted(self._states, indices)


def _independent_starts(nodes: tuple[str, ...], start: Start) -> dict[int, float]:
    if (product := product_start(nodes, start)) is None:
        return {}
    on = dict.fromkeys(nodes, 0.5)
    for names, states, probabilities in product.factors:
        for name in names:
            del on[name]
        if len(names) == 1:
            on[names[0]] = float(np.ravel(states) @ np.array(probabilities))
    return {node: on[name] for node, name in enumerate(nodes) if name in on}


def _mass_by_phase(exact: ExactChain, solved: list[Equilibrium]) -> Floats:
    """For each state on a cycle, the mass that falls into step with it, shape (noises, states).

    Two states are in step if a power of T sends them to the same state. Squaring T until it leads
    only to cycles takes one pass over the image for each doubling of the longest transient.
    """
    transition = exact.transition
    power = transition.chain.image_successors()  # type: ignore[attr-defined]
    on_cycle = np.zeros(len(power), bool)
    on_cycle[transition.recurrent] = True
    while not on_cycle[power].all():
        power = power[power]
    ends = power[transition.recurrent]
    return np.array([sum_by(power, each.mass, len(power))[ends] for each in solved])

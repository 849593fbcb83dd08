"""The activities of a reduced network's nodes.

A node and all that it depends on are a chain of their own, so its activity is exact if that chain
can be solved, or each of its input conditions. The others are estimated from a simulation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from markovbn._runtime.checks import make_rng
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.reporting import Activities
from markovbn.errors import ConvergenceError, TooLargeError, warn
from markovbn.longrun.exact.network import NoisyNetwork
from markovbn.longrun.exact.tree import LoneNode, Planner, Reduced, SideBySide, Subchain
from markovbn.network.states import index_to_bits
from markovbn.network.subnetwork import Subnetwork

# The work that may go into the activities of a network too large to be solved whole.
_BUDGET = 1 << 24
# Making one branch of the tree, and setting up one solve, cost about this much work.
_BRANCH_WORK, _SOLVE_WORK = 1 << 11, 1 << 13


def exact_activities(
    network: NoisyNetwork, subchains: dict[Any, Subchain], known: Floats
) -> Floats:
    """Each node's activity, or NaN where it is out of reach. Those `known` are not NaN."""
    nodes = frozenset(np.flatnonzero(np.isnan(known)).tolist())
    if not network.fits_whole:
        nodes = _ActivityPlanner(network, subchains, _BUDGET).affordable(nodes)
    tree = _ActivityPlanner(network, subchains, math.inf).tree(network.whole, nodes)
    return np.minimum(np.where(np.isnan(known), tree.activity, known), 1)


def with_estimates(
    network: NoisyNetwork, subchains: dict[Any, Subchain], exact: Floats
) -> Activities:
    """All activities and their intervals, with estimates where `exact` is NaN."""
    from markovbn.longrun.sampling.activities import sampled_activities

    rng, draw = make_rng(network.settings.seed), _core_sampler(Planner(network, subchains))
    found = sampled_activities(network.scheme, network.noises[0], network.start, rng, draw)
    known = ~np.isnan(exact)
    if np.isnan(found.values[~known]).any():
        warn(found.notes[0])
    values = np.where(known, exact, found.values)
    return Activities(values, np.where(known[:, None], exact[:, None], found.intervals))


def _core_sampler(planner: Planner) -> Callable[[int, np.random.Generator], Indices] | None:
    """A way to draw the core's states from π, if it is at hand, so that no run has to mix."""
    network, core = planner.network, planner.network.whole.core()
    unread = network.unread(core)
    rest = core.given(dict.fromkeys(unread, 0))
    apart = network.independent_parts and network.quiet.isdisjoint(rest.rules)
    chains = [planner.subchain(part) for part in (rest.parts() if apart or not rest else [rest])]
    if any(not chain.equilibria and network.work(chain.part) > _BUDGET for chain in chains):
        return None
    try:
        laws = [(chain.part.positions, chain.solve()[0].pi()) for chain in chains]
    except (TooLargeError, ConvergenceError):
        return None
    laws += [([node], np.array([1 - (on := network.share_on(node)), on])) for node in unread]

    def draw(count: int, rng: np.random.Generator) -> Indices:
        bits = np.zeros((count, len(network.whole)), np.uint8)
        for nodes, pi in laws:
            bits[:, nodes] = index_to_bits(rng.choice(len(pi), count, p=pi), len(nodes))
        return bits

    return draw


class _ActivityPlanner(Planner):
    """Makes the tree for some nodes' activities, and refuses one that is over the `budget`."""

    def __init__(self, network: NoisyNetwork, subchains: dict[Any, Subchain], budget: float):
        super().__init__(network, subchains)
        self._budget = budget
        self._trees: dict[Any, Reduced] = {}

    def affordable(self, nodes: frozenset[int]) -> frozenset[int]:
        """Those of `nodes` that the budget covers, taking those with the fewest ancestors first."""
        upstream = {node: self.network.whole.upstream([node]) for node in sorted(nodes)}
        left_out: set[int] = set()
        for node in sorted(upstream, key=lambda each: len(upstream[each])):
            if left_out.isdisjoint(upstream[node].rules):
                with suppress(TooLargeError):
                    self.tree(upstream[node], frozenset([node]))
                    continue
            left_out.add(node)
        return nodes - left_out

    def tree(self, part: Subnetwork, nodes: frozenset[int]) -> Reduced:
        """A tree that gives the activities of those of `nodes` that lie in `part`."""
        nodes = nodes.intersection(part.rules)
        if (key := (part.key, nodes)) not in self._trees:
            self._spend(_BRANCH_WORK)
            n = len(part.names)
            rest, frozen = self.network.simplified(
                part, lambda each: each.upstream(nodes.intersection(each.rules))
            )
            constants = [LoneNode(node, n, float(value)) for node, value in frozen.items()]
            pieces = [self._connected(piece, nodes) for piece in rest.parts()]
            self._trees[key] = SideBySide(n, (*constants, *pieces))
        return self._trees[key]

    def _connected(self, part: Subnetwork, nodes: frozenset[int]) -> Reduced:
        network, work = self.network, self.network.work
        if unread := network.unread(part):
            return self.lone(*unread)
        if part.key in self.subchains and self.subchains[part.key].equilibria:
            return self.subchains[part.key]
        if not network.is_small(part):
            cones = _cones(part, nodes)
            if len(cones) > 1 and sum(map(work, cones)) < work(part):
                return SideBySide(len(part.names), tuple(self.tree(cone, nodes) for cone in cones))

        def branch(rest: Subnetwork, _node: int, _value: int, share: float) -> Reduced:
            return self.tree(rest, nodes if share else frozenset())

        if mixture := self.by_input(part, branch):
            return mixture
        if part.key not in self.subchains:
            self._spend(work(part) + _SOLVE_WORK)
        return self.subchain(part)

    def _spend(self, work: int) -> None:
        if work > self._budget:
            raise TooLargeError("the exact activities take too long")
        self._budget -= work


def _cones(part: Subnetwork, nodes: frozenset[int]) -> list[Subnetwork]:
    """For those of `nodes` that none of the others depends on, all that each depends on."""
    cones: dict[int, Subnetwork] = {}
    for node in sorted(nodes.intersection(part.rules)):
        if not any(node in cone.rules for cone in cones.values()):
            cone = part.upstream([node])
            cones = {tip: old for tip, old in cones.items() if tip not in cone.rules} | {node: cone}
    return list(cones.values())

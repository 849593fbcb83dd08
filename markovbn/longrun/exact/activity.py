"""The reduction for the activities, which needs the nodes that the one for ν drops.

A node and all that it depends on are a chain of their own, its *cone*. So its activity is exact if
that chain can be solved, or each of its input conditions. A mean needs no independence, so cones
that overlap may be solved apart. The nodes whose cones are too large are estimated by simulation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from markovbn._runtime.checks import make_rng
from markovbn._runtime.limits import if_in_reach
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.reporting import Activities
from markovbn.chain.plan import Plan, Product, fold, lone_input
from markovbn.errors import TooLargeError, warn
from markovbn.longrun.exact.network import NoisyNetwork, NoisyPlanner, Subchain
from markovbn.network.states import index_to_bits
from markovbn.network.subnetwork import Subnetwork

# The work, in the units of `NoisyNetwork.work`, that may go into the activities of a network too
# large to be solved whole. It is that of one chain of 24 nodes.
_BUDGET = 1 << 24
# A branch of the plan and the setting up of a solve have fixed costs, put at these round numbers.
_BRANCH_WORK, _SOLVE_WORK = 1 << 11, 1 << 13


def reduced_activities(network: NoisyNetwork, plan: Plan[Subchain]) -> Activities:
    """The activities of a network whose ν came from `plan`.

    Exact work and sampling each get the limits of the call that found ν.
    """
    with network.settings.limits.applied():
        exact = _exact_activities(network, _activities(network, plan))
    if not np.isnan(exact).any():
        return Activities(exact)
    with network.settings.limits.applied():
        return _with_estimates(network, exact)


def _activities(network: NoisyNetwork, plan: Plan[Any]) -> Floats:
    """The activity of each node that `plan` holds, and NaN for the others."""
    unknown = np.full(len(network.whole), np.nan)

    def split(node: int, both: list[Floats]) -> Floats:
        on = network.share_on(node)
        mixed = (1 - on) * both[0] + on * both[1] if 0 < on < 1 else both[on == 1].copy()
        mixed[node] = on
        return mixed

    def product(factors: list[Floats]) -> Floats:
        return functools.reduce(np.fmax, factors, unknown)

    return fold(plan, lambda leaf: leaf.activity, split, product)


def _exact_activities(network: NoisyNetwork, known: Floats) -> Floats:
    """The `known` activities, and those in place of NaN that are within reach."""
    nodes = set(np.flatnonzero(np.isnan(known)).tolist())
    if not network.fits_whole:
        nodes = _affordable(network, nodes)
    plan = _ActivityPlanner(network, nodes, math.inf).plan(network.whole, None)
    return np.minimum(np.where(np.isnan(known), _activities(network, plan), known), 1)


def _affordable(network: NoisyNetwork, nodes: set[int]) -> set[int]:
    """Those of `nodes` that the budget covers, taking those with the smallest cones first."""
    cones = {node: network.whole.upstream([node]) for node in sorted(nodes)}
    budget: float = _BUDGET
    left_out: set[int] = set()
    for node in sorted(cones, key=lambda each: len(cones[each])):
        planner = _ActivityPlanner(network, {node}, budget)
        plan = functools.partial(planner.plan, cones[node], None)
        if left_out.intersection(cones[node].rules) or if_in_reach(plan) is None:
            left_out.add(node)
        budget = planner.budget
    return nodes - left_out


@dataclass(frozen=True, eq=False)
class _Constants(Plan["_Constants"]):
    """A leaf for nodes that freeze."""

    activity: Floats


class _ActivityPlanner(NoisyPlanner[None]):
    """Makes the plan for the activities of the `wanted` nodes, unless that is over the `budget`."""

    def __init__(self, network: NoisyNetwork, wanted: set[int], budget: float) -> None:
        super().__init__(network)
        self._wanted, self.budget = wanted, budget

    def factors(self, net: Subnetwork, known: None) -> list[Plan[Any]]:
        self._spend(_BRANCH_WORK)
        rest, frozen = self.network.simplified(
            net, lambda part: part.upstream(self._wanted.intersection(part.rules))
        )
        values = np.full(len(net.names), np.nan)
        values[list(frozen)] = list(frozen.values())
        return [_Constants(values), *map(self._connected, rest.parts())]

    def branch(self, part: Subnetwork, node: int, value: int, known: None) -> Plan[Any]:
        never = self.network.share_on(node) == 1 - value
        return Product() if never else super().branch(part, node, value, known)

    def leaf(self, part: Subnetwork, known: None) -> Subchain:
        if part.key not in self.network.chains:
            self._spend(self.network.work(part) + _SOLVE_WORK)
        return super().leaf(part, known)

    def _connected(self, part: Subnetwork) -> Plan[Any]:
        network = self.network
        if unread := network.unread(part):
            return lone_input(*unread)
        if part.key in network.chains and network.chains[part.key].equilibria:
            return network.chains[part.key]
        if not network.is_small(part):
            cones = self._cones(part)
            if len(cones) > 1 and sum(map(network.work, cones)) < network.work(part):
                return Product(tuple(self.plan(cone, None) for cone in cones))
        return self.split(part, None)

    def _cones(self, part: Subnetwork) -> list[Subnetwork]:
        """The cones of those wanted nodes that no other one depends on."""
        cones: dict[int, Subnetwork] = {}
        for node in sorted(self._wanted.intersection(part.rules)):
            if not any(node in cone.rules for cone in cones.values()):
                cone = part.upstream([node])
                cones = {tip: old for tip, old in cones.items() if tip not in cone.rules}
                cones[node] = cone
        return list(cones.values())

    def _spend(self, work: int) -> None:
        if work > self.budget:
            raise TooLargeError("the exact activities take too long")
        self.budget -= work


def _with_estimates(network: NoisyNetwork, exact: Floats) -> Activities:
    """All activities and their intervals, with estimates where `exact` is NaN."""
    from markovbn.longrun.sampling.activities import sampled_activities

    rng, draw = make_rng(network.settings.seed), _core_sampler(network)
    found = sampled_activities(network.scheme, network.noises[0], network.start, rng, draw)
    known = ~np.isnan(exact)
    if np.isnan(found.values[~known]).any():
        warn(found.note)
    values = np.where(known, exact, found.values)
    return Activities(values, np.where(known[:, None], exact[:, None], found.intervals))


def _core_sampler(network: NoisyNetwork) -> Callable[[int, np.random.Generator], Indices] | None:
    """A way to draw the core's states from π, if that is at hand, so that no run has to mix."""
    core = network.whole.core()
    unread = network.unread(core)
    rest = core.given(dict.fromkeys(unread, 0))
    apart = network.independent_parts and network.quiet.isdisjoint(rest.rules)
    chains = [network.chain(part) for part in (rest.parts() if apart or not rest else [rest])]
    if any(not chain.equilibria and network.work(chain.part) > _BUDGET for chain in chains):
        return None
    laws = if_in_reach(lambda: [(each.part.positions, each.solve()[0].pi()) for each in chains])
    if laws is None:
        return None
    for node in unread:
        laws.append(([node], np.array([1 - network.share_on(node), network.share_on(node)])))

    def draw(count: int, rng: np.random.Generator) -> Indices:
        bits = np.zeros((count, len(network.whole)), np.uint8)
        for nodes, pi in laws:
            bits[:, nodes] = index_to_bits(rng.choice(len(pi), count, p=pi), len(nodes))
        return bits

    return draw

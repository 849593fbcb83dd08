"""The reduction for ν: its rules for pruning, and for combining the chains that are left.

A subnetwork decides the basin if no two attractors are the same on its nodes. So, with the list of
attractors at hand, all is dropped that is not needed to tell them apart. Unconnected parts of the
rest are independent under synchronous updating with flips "after", and their masses multiply. An
input that never flips mixes its two conditions by its start. docs/reduction.md has the proofs.

Each distinct subnetwork that the conditions lead to is looked at once. That takes a few sorts of
its attractors' states, and time linear in its arrows for each of its loops.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.attractor import Attractors
from markovbn.chain.plan import Plan, Split, lone_input, route, values_of
from markovbn.errors import TooLargeError
from markovbn.longrun.exact.network import NoisyNetwork, NoisyPlanner, Subchain
from markovbn.network.subnetwork import Subnetwork
from markovbn.stats.measures import entropy, total_variation

# The sorts and the shares take about this much for each state of an attractor, beside its row.
_BYTES_PER_STATE = 64
# The most distinct ratios of w to ν in each half of a product. They take about 300 MB.
_MOST_RATIOS = 1 << 22


class BasinPlanner(NoisyPlanner[Attractors]):
    """Makes the plan for ν. Of each subnetwork it knows the attractors, one for each of its own."""

    def factors(self, net: Subnetwork, known: Attractors) -> list[Plan[Subchain]]:
        part, _ = self.network.simplified(net, lambda rest: deciding_part(rest, known))
        unread = self.network.unread(part)
        part = part.given(dict.fromkeys(unread, 0))
        if unread:
            known = _distinct_on(known, part.positions)
        pieces = self._independent(part, known) if part else []
        return [*(self.split(*piece) for piece in pieces), *map(lone_input, unread)]

    def branch(self, part: Subnetwork, node: int, value: int, known: Attractors) -> Plan[Subchain]:
        agreeing = np.flatnonzero(values_of(known.first_rows(), node) == value)
        return super().branch(part, node, value, known.select(agreeing))

    def _independent(
        self, part: Subnetwork, attractors: Attractors
    ) -> list[tuple[Subnetwork, Attractors]]:
        """The pieces of `part` whose masses multiply, each with its attractors."""
        network = self.network
        if not network.independent_parts or network.is_small(part):
            return [(part, attractors)]
        # Nodes that never flip can keep a phase for ever, so the parts with such nodes are one.
        keeping = network.quiet.difference(network.held(part))
        pieces = [piece for piece in part.parts() if keeping.isdisjoint(piece.rules)]
        if rest := set(part.rules).difference(*(piece.rules for piece in pieces)):
            pieces.append(part.upstream(rest))
        if len(pieces) == 1:
            return [(part, attractors)]
        lists = [_distinct_on(attractors, piece.positions) for piece in pieces]
        # Phases are kept only for cycles, so other attractors must have none that pair up.
        if not network.scheme.deterministic and math.prod(map(len, lists)) < len(attractors):
            return [(part, attractors)]
        return list(zip(pieces, lists, strict=True))


def for_planning(attractors: Attractors) -> Attractors:
    """`attractors` with their states packed, if there is the memory to sort them."""
    count, n = len(attractors.codes), len(attractors.nodes)
    task = f"sorting the {count:,} states of the attractors"
    require_memory(count * (_BYTES_PER_STATE + 16 * -(-n // 64)), task)
    return replace(attractors, codes=attractors.rows())


def deciding_part(part: Subnetwork, attractors: Attractors) -> Subnetwork:
    """A least subnetwork that tells the attractors apart, so that its state decides the basin."""
    if len(attractors) <= 1:
        return part.upstream(())
    part = part.core()
    needed = set(part.inputs)
    for node in part.positions:
        if node in part.rules and node not in needed:
            rest = part.upstream(part.rules.keys() - part.downstream([node])).core()
            if np.diff(np.sort(_restrictions(attractors, rest.positions))).all():
                part = rest
            else:
                needed.update(part.upstream([node]).rules)
    return part


def _distinct_on(attractors: Attractors, nodes: Sequence[int]) -> Attractors:
    """One attractor for each restriction to the subnetwork of `nodes`."""
    _, firsts = np.unique(_restrictions(attractors, nodes), return_index=True)
    return attractors.select(np.sort(firsts))


def _restrictions(attractors: Attractors, nodes: Sequence[int]) -> Indices:
    """A number for each attractor, which those share that are the same on a subnetwork.

    An attractor restricted to a subnetwork is an attractor of that subnetwork. So two restrictions
    are either equal or disjoint, and the least state of each, in any order of states, tells which.
    The states are ranked by one sort for every 64 nodes.
    """
    mask = np.packbits(np.isin(np.arange(len(attractors.nodes)), nodes))
    used = np.flatnonzero(mask)
    words = np.zeros((len(attractors.codes), len(used) + -len(used) % 8), np.uint8)
    words[:, : len(used)] = attractors.codes[:, used] & mask[used]
    ranks = np.zeros(len(words), np.int64)
    for number, word in enumerate(words.view(np.uint64).T):
        own = np.unique(word, return_inverse=True)[1]
        ranks = np.unique(ranks * len(own) + own, return_inverse=True)[1] if number else own
    return np.minimum.reduceat(ranks, attractors.offsets[:-1])


def basin_shares(
    network: NoisyNetwork, plan: Plan[Subchain], attractors: Attractors, by_phase: bool
) -> Floats:
    """ν of each attractor under each noise, once the leaves of `plan` are solved.

    Cycles of independent parts pair up in several ways, and each way is an attractor. So `by_phase`
    multiplies the masses that are in step with each state, and sums them over one common period.
    """
    states = attractors.rows() if by_phase else attractors.first_rows()
    mass, periods = np.ones((len(network.noises), len(states))), np.ones(len(states), np.int64)
    of_inputs = np.ones(len(states))
    for step, rows in route(plan, states):
        if isinstance(step, Split):
            on = network.share_on(step.node)
            of_inputs[rows] *= np.take([1 - on, on], values_of(states, step.node, rows))
        else:
            own, own_periods = step.shares(states[rows])
            mass[:, rows] *= own
            periods[rows] = np.lcm(periods[rows], own_periods)
    mass *= of_inputs
    if not by_phase or not len(states):
        return mass
    firsts = attractors.offsets[:-1]
    return np.add.reduceat(mass, firsts, axis=1) / (attractors.lengths // periods[firsts])


def measures_with_inputs(
    weights: Floats, nu: Floats, starts_on: Floats, stays_on: Floats
) -> dict[str, float]:
    """h(ν) and the distances from w, for a network beside inputs that nothing in it reads.

    Such an input is independent of the rest. It splits each share of w by the probability
    `starts_on` that it starts on, and each share of ν by the probability `stays_on` that it is on
    in the long run. So the measures of the whole follow from `weights` and `nu` of the rest,
    without a list of its attractors.
    """
    from scipy.special import entr

    # The logarithms of Σ ν² and Σ w² over the inputs' values. Σ ν w equals the first.
    of_nu, of_w = (np.log1p(-2 * on * (1 - on)).sum() for on in (stays_on, starts_on))
    squares = math.exp(of_nu - of_w) * np.sum((weights - nu) ** 2)
    squares -= math.expm1(of_nu - of_w) * np.sum(weights**2)
    scale = math.ldexp(math.exp(of_w / 2) / len(weights), -len(starts_on))
    return {
        "entropy": entropy(nu) + float((entr(stays_on) + entr(1 - stays_on)).sum()),
        "total_variation": _distance_with_inputs(weights, nu, starts_on[starts_on != stays_on]),
        "sigma": math.sqrt(squares) * scale,
    }


def _distance_with_inputs(weights: Floats, nu: Floats, starts_on: Floats) -> float:
    """Σ max(ν - w, 0) with inputs that start on with these probabilities and end uniform.

    Inputs with equal probabilities count only by how many are on. The groups are multiplied out in
    two halves. For each term of the first, the terms of the second in which ν exceeds w are those
    up to some ratio of w to ν, so their sums can be looked up.
    """
    from scipy.stats import binom

    if not len(starts_on):
        return total_variation(weights, nu)
    halves = [np.array([weights, nu]), np.ones((2, 1))]
    groups = np.unique(np.minimum(starts_on, 1 - starts_on), return_counts=True)
    for on, count in zip(*groups, strict=True):
        group = binom.pmf(np.arange(count + 1), count, [[on], [0.5]])
        halves.sort(key=np.size)
        if halves[0].shape[1] * (count + 1) > _MOST_RATIOS:
            raise TooLargeError("the start gives too many different probabilities to the inputs")
        halves[0] = (halves[0][:, :, None] * group[:, None]).reshape(2, -1)
    (w, nu), second = (half[:, half[1] > 0] for half in halves)
    with np.errstate(divide="ignore", over="ignore"):
        order = np.argsort(ratios := second[0] / second[1])
        ends = np.searchsorted(ratios[order], nu / w)
    sums = np.pad(second[:, order].cumsum(axis=1), ((0, 0), (1, 0)))
    return float(np.clip((nu * sums[1, ends] - w * sums[0, ends]).sum(), 0, 1))

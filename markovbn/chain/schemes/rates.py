"""Unequal rates, as a network whose updates are sometimes declined.

A node with the distinct positive rates r1 < ... < rk is drawn at the rate rk. With the probability
(rj - r(j-1)) / rk, where r0 = 0, it then applies the rule "flip where my rate is at least rj". So
in each state it flips at the rate that it has there. This is uniformisation of the continuous-time
chain, which leaves its absorption probabilities and its stationary distribution unchanged.

With just an up rate u and a down rate d > u, the first of these rules is the node's own, f, and
the second is x ∧ f, which can fall but not rise. If u > d, the second is x ∨ f.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.chain.noise.flips import per_node
from markovbn.errors import InputError
from markovbn.network.annotations import RateCase
from markovbn.network.circuit import FALSE, CircuitBuilder
from markovbn.network.probabilistic import AnyNetwork, Choice, ProbabilisticNetwork, choices_of
from markovbn.network.rule import Rule

_MAX_RATE = 1e300


def covered_nodes(net: AnyNetwork, rates: Any) -> list[Any]:
    """The nodes to which the caller's `rates` give a rate."""
    if rates is None:
        return []
    return [node for node, _ in rates.items()] if hasattr(rates, "items") else list(net.nodes)


def over_own_rates(net: AnyNetwork, rates: Any) -> Any:
    """`rates`, with the network's own for the nodes that it leaves out.

    Nodes whose rates depend on the state stay left out. So the result can be handed to another
    analysis of this network, which would take their means for rates that the caller has chosen.
    """
    varying = dict(net._kinetics.varying)
    own = {name: pair for name, pair in net.rates.items() if name not in varying}
    if not own or not (rates is None or hasattr(rates, "items")):
        return rates
    return own | ({} if rates is None else dict(rates.items()))


def varying_rates(net: AnyNetwork, rates: Any) -> dict[int, tuple[RateCase, ...]]:
    """By position, the network's state-dependent rates that the caller's `rates` leave in force."""
    covered = covered_nodes(net, rates)
    return {
        net.nodes.index(name): cases for name, cases in net._kinetics.varying if name not in covered
    }


def up_and_down(nodes: Sequence[str], rates: Any) -> tuple[Floats, Floats]:
    """Each node's checked rates. An entry is one rate or a pair (up, down); a missing one is 1."""
    if isinstance(rates, np.ndarray):
        rates = rates.tolist()

    def side(which: int) -> Floats:
        given: Any = 1 if rates is None else rates
        if hasattr(given, "items"):
            given = {node: _one_side(entry, which) for node, entry in given.items()}
        elif isinstance(given, list | tuple):
            given = [_one_side(entry, which) for entry in given]
        return per_node("rate", nodes, given, most=_MAX_RATE, default=1.0)

    return side(0), side(1)


def declining(net: AnyNetwork, up: Floats, down: Floats) -> AnyNetwork:
    """The network whose nodes, drawn at the larger of their rates, move at `up` and `down`."""
    choices, levels = choices_of(net), {}
    for node in np.flatnonzero(up != down).tolist():
        slow, fast = sorted((float(up[node]), float(down[node])))
        one_way = [_one_way(choice, node, rises=up[node] == fast) for choice in choices[node]]
        levels[node] = {slow: choices[node], fast: one_way}
    return _uniformised(net, levels)


def declining_by_state(net: AnyNetwork, varying: Mapping[int, Sequence[RateCase]]) -> AnyNetwork:
    """The network whose `varying` nodes, drawn at their largest rate, move at each state's rate."""
    positions = {name: position for position, name in enumerate(net.nodes)}
    levels = {}
    for node, cases in varying.items():
        slowest, *others = sorted({case.rate for case in cases})
        levels[node] = {slowest: choices_of(net)[node]}
        for rate in others:
            as_fast = (case for case in cases if case.rate >= rate)
            levels[node][rate] = (_flipping(node, as_fast, positions),)
    return _uniformised(net, levels)


def _uniformised(
    net: AnyNetwork, levels: Mapping[int, Mapping[float, Sequence[Choice]]]
) -> AnyNetwork:
    """`levels` gives some nodes, for each of their rates, the rules that move at least as fast."""
    if not levels:
        return net
    nodes = list(choices_of(net))
    for node, rules in levels.items():
        rates = sorted(rules)
        nodes[node] = tuple(
            choice._replace(probability=(rate - below) / rates[-1] * choice.probability)
            for below, rate in itertools.pairwise([0.0, *rates])
            for choice in rules[rate]
            if rate > below
        )
    return ProbabilisticNetwork(net.nodes, tuple(nodes), net._fixed)


def _one_side(entry: Any, which: int) -> Any:
    if not isinstance(entry, list | tuple | np.ndarray):
        return entry
    if len(entry) != 2:
        raise InputError(f"a rate is one number or a pair (up, down), not {entry!r}")
    return entry[which]


def _flipping(node: int, cases: Iterable[RateCase], positions: Mapping[str, int]) -> Choice:
    """The rule that flips `node` in these cases, and keeps it otherwise."""
    builder: CircuitBuilder[int] = CircuitBuilder()
    moves = {True: FALSE, False: FALSE}
    for rises, _, condition, names in cases:
        arguments = [builder.argument(positions[name]) for name in names]
        moves[rises] = builder.or_(moves[rises], builder.embed(condition.circuit, arguments))
    value = builder.choose(builder.argument(node), moves[False] ^ 1, moves[True])
    circuit, read = builder.finish(value)
    return Choice(Rule.from_circuit(circuit), tuple(read), 1.0)


def _one_way(choice: Choice, node: int, rises: bool) -> Choice:
    """The rule x ∨ f if the node only `rises`, else x ∧ f."""
    builder: CircuitBuilder[int] = CircuitBuilder()
    value = builder.embed(choice.rule.circuit, [builder.argument(i) for i in choice.regulators])
    join = builder.or_ if rises else builder.and_
    circuit, read = builder.finish(join(builder.argument(node), value))
    return Choice(Rule.from_circuit(circuit), tuple(read), choice.probability)

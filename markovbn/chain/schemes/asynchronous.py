"""Asynchronous updating, in which one node drawn at random updates at each step.

Nodes are drawn in proportion to their rates. A node may have several rates: one up and one down,
or, from a MaBoSS file, rates that depend on the state. It is then turned into a node with a single
rate and several rules, some of which decline the update, so no analysis has to know of this.

A node with the distinct positive rates r1 < ... < rk is drawn at the rate rk. With the probability
(rj - r(j-1)) / rk, where r0 = 0, it then applies the rule "flip where my rate is at least rj". So
in each state it flips at the rate that it has there. This is uniformisation of the continuous-time
chain, which leaves its absorption probabilities and its stationary distribution unchanged.

With just an up rate u and a down rate d > u, the first of these rules is the node's own, f, and
the second is x ∧ f, which can fall but not rise. If u > d, the second is x ∨ f.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.types import Floats, Rows
from markovbn.chain.base import GraphChain, Scheme, Steps, require_graph
from markovbn.chain.kernels import fill_rows
from markovbn.chain.noise import by_name, per_node
from markovbn.chain.schemes import probabilistic
from markovbn.errors import InputError
from markovbn.network.annotations import RateCase, kinetics_of, pins_of
from markovbn.network.circuit import FALSE, CircuitBuilder
from markovbn.network.network import AnyNetwork, Choice, ProbabilisticNetwork, choices_of
from markovbn.network.rule import COPY, Rule
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# What ``rates=`` takes: for each node one rate or a pair (up, down), by name or in order. A type
# checker sees the values of a dict that has both kinds as objects.
Rates: TypeAlias = Mapping[str, object] | Sequence[object] | ArrayLike | None

# The rows of T that one thread fills at a time: a round number, which affects only the speed.
_CHUNK = 1 << 16
# Round numbers that keep sums of rates, and products of odds, away from the ends of the range of
# floating-point numbers, which is about 1e-308 to 1e308.
_MAX_RATE, _SMALLEST_ODDS = 1e300, 1e-250


class Asynchronous(Scheme):
    """One node, drawn in proportion to its rate, updates at each step.

    A step in which the drawn node keeps its value counts as a step. In a probabilistic network,
    the drawn node then draws one of its rules.

    A node whose rates depend on the state is a probabilistic one with a single rate, also in
    `structure`. So every reduction counts the nodes that its rates read among its regulators.

    Parameters
    ----------
    network : Network or ProbabilisticNetwork
    rates : mapping or sequence, optional
        For each node one rate, or a pair (up, down). They replace the network's own rates for the
        nodes that they cover. A node that has neither gets the rate 1.
    """

    name = "asynchronous"
    in_step = deterministic = False

    def __init__(self, network: AnyNetwork, rates: Rates = None) -> None:
        given = over_own_rates(network, rates) or {}
        up, down = _up_and_down(network.nodes, given)
        by_state = kinetics_of(network).varying
        varying = {network.nodes.index(name): c for name, c in by_state if name not in given}
        for position, cases in varying.items():
            up[position] = down[position] = max(case.rate for case in cases)
        network, self._varying = _declining_by_state(network, varying), set(varying)
        drawn = np.maximum(up, down)
        if not drawn.any():
            raise InputError("at least one node needs a rate above 0")
        self._given = network, up, down
        self.network = _declining(network, up, down)
        self.update_odds = self.draw_odds = drawn / drawn.sum()
        for node, rise, fall, choices in zip(
            network.nodes, up, down, choices_of(network), strict=True
        ):
            least = min(rate for rate in (rise, fall, drawn.sum()) if rate > 0) / drawn.sum()
            if least * min(rule.probability for rule in choices) < _SMALLEST_ODDS:
                raise InputError(
                    f"the rate of {node} is too small beside the others for floating-point "
                    f"numbers: a rule of it is used in fewer than {_SMALLEST_ODDS:g} of the steps"
                )

    def chain(self) -> AsynchronousChain:
        return AsynchronousChain(self)

    def structure(self) -> Subnetwork:
        """The rules with only the moves that can happen: a rate of 0 removes its direction.

        Positive up and down rates change how likely a move is, but not which attractors exist. So
        they do not enter these rules, and `on` applies them again.
        """
        network, up, down = self._given
        rules = Subnetwork.of(_declining(network, np.sign(up), np.sign(down))).rules
        for node in np.flatnonzero(self.update_odds == 0).tolist():
            rules[node] = (Choice(COPY, (node,), 1.0),)
        return Subnetwork(network.nodes, rules)

    @property
    def direction_odds(self) -> Floats:
        """`structure` has no move at the rate 0, so that direction gets the odds of the other."""
        rates = np.column_stack(self._given[1:])
        drawn = rates.max(axis=1, keepdims=True)
        return np.where(rates > 0, rates, drawn) / drawn.sum()

    def on(self, part: Subnetwork) -> Asynchronous:
        rates = np.column_stack(self._given[1:])[part.positions]
        # Nodes that never update keep their values at any rate.
        return Asynchronous(part.network(), rates if rates.any() else None)

    def pinned(self, part: Subnetwork) -> Asynchronous:
        rates, rules = np.column_stack(self._given[1:]), dict(part.rules)
        for node in self._varying.intersection(rules):
            # The rates that the pins rule out have become rules that keep the node's value.
            moving = [choice for choice in rules[node] if choice[:2] != (COPY, (node,))]
            share = math.fsum(choice.probability for choice in moving)
            rates[node] = rates[node] * share if moving else 1.0
            if moving:
                rules[node] = tuple(c._replace(probability=c.probability / share) for c in moving)
        rates = rates[part.positions]
        return Asynchronous(Subnetwork(part.names, rules).network(), rates if rates.any() else None)

    def transitions(self, states: Rows, keep: Floats, change: Floats, most: int) -> Steps:
        """One step for each node that can change, and one that stays if any drawn node may."""
        stay, moves = keep @ self.draw_odds, change * self.draw_odds
        rows, nodes = np.nonzero(moves)
        targets = states[rows]
        targets[np.arange(len(rows)), nodes >> 3] ^= (128 >> (nodes & 7)).astype(np.uint8)
        return (
            np.concatenate([rows, np.flatnonzero(stay > 0)]),
            np.concatenate([targets, states[stay > 0]]),
            np.concatenate([moves[rows, nodes], stay[stay > 0]]),
        )


class AsynchronousChain(GraphChain):
    """T with at most n + 1 entries a row: 12 bytes for each.

    A state leads to those that differ from it in one node whose rule would change it, and to
    itself with the summed probability of drawing a node that keeps its value.
    """

    update = "asynchronous"
    scheme: Scheme

    def _build(self) -> csr_array:
        """T in time n 2^n. A synchronous step tells at once which nodes each state would change."""
        from scipy.sparse import csr_array

        net, shares = self.scheme.network, self.scheme.draw_odds
        n, size, random = len(self.nodes), self.size, probabilistic.random_nodes(net)
        require_graph(self, size * (24 + 4 * len(random)), size, "the matrix T")
        # For each state, one bit for each node that is sure to change, and for each that may.
        sure = probabilistic.certain_successors(net).view(np.int32)
        sure ^= np.arange(size, dtype=np.int32)
        possible = np.zeros(size, np.int32)
        slots, law_of = np.full(n, -1, np.int64), np.empty((len(random), size), np.int32)
        pairs = np.zeros((0, 2))
        for slot, node in enumerate(random):
            own, numbers = probabilistic.node_laws(n, choices_of(net)[node])
            slots[node], law_of[slot] = slot, numbers + len(pairs)
            pairs = np.concatenate([pairs, own])
            bit = np.int32(1 << n - 1 - node)
            sure ^= (numbers == 1) * bit
            possible |= (numbers >= probabilistic.CERTAIN) * bit
        drawn = sum(1 << n - 1 - int(node) for node in np.flatnonzero(shares))
        sure &= ~possible & drawn
        flips = (sure | possible) & drawn
        lengths = np.bitwise_count(flips) + (sure != drawn)
        del sure, possible
        entries = int(lengths.sum(dtype=np.int64))
        require_graph(self, 12 * entries + 4 * size, entries, "the matrix T")
        indptr = np.zeros(size + 1, np.int32)
        np.cumsum(lengths, dtype=np.int32, out=indptr[1:])
        indices, data = np.empty(entries, np.int32), np.empty(entries)
        fill = fill_rows.for_steps(4 * n * size)
        arrays = flips, shares, (slots, law_of, pairs), (indptr, indices, data)
        run_chunks(lambda start, stop, _: fill(*arrays, start, stop), size, _CHUNK, "transitions")
        return csr_array((data, indices, indptr), shape=(size, size))


def over_own_rates(net: AnyNetwork, rates: Rates) -> dict[str, Any] | None:
    """`rates` by name, with the network's own for the nodes that it leaves out, or None.

    Nodes whose rates depend on the state stay left out. So the result can be handed to another
    analysis of this network, which would take their means for rates that the caller has chosen.
    """
    varying = dict(kinetics_of(net).varying)
    own = {name: pair for name, pair in net.rates.items() if name not in varying}
    return (own or None) if rates is None else own | by_name("rate", net.nodes, rates)


def _up_and_down(nodes: Sequence[str], rates: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Each node's checked rates. An entry is one rate or a pair (up, down); a missing one is 1."""
    up, down = dict(rates), dict(rates)
    for node, entry in rates.items():
        if isinstance(entry, list | tuple | np.ndarray):
            if len(entry) != 2:
                raise InputError(f"a rate is one number or a pair (up, down), not {entry!r}")
            up[node], down[node] = entry
    return per_node("rate", nodes, up, _MAX_RATE, 1), per_node("rate", nodes, down, _MAX_RATE, 1)


def _declining(net: AnyNetwork, up: Floats, down: Floats) -> AnyNetwork:
    """The network whose nodes, drawn at the larger of their rates, move at `up` and `down`.

    A node with unequal rates keeps its own rules for a share slow / fast of its draws. In the
    others it applies those rules only if they move it in its faster direction.
    """
    choices, levels = choices_of(net), {}
    for node in np.flatnonzero(up != down).tolist():
        slow, fast = sorted((float(up[node]), float(down[node])))
        one_way = [_one_way(choice, node, rises=up[node] == fast) for choice in choices[node]]
        levels[node] = {slow: choices[node], fast: one_way}
    return _uniformised(net, levels)


def _declining_by_state(net: AnyNetwork, varying: Mapping[int, Sequence[RateCase]]) -> AnyNetwork:
    """The network whose `varying` nodes, drawn at their largest rate, move at each state's rate.

    A node's own rule makes every move, so it serves for the slowest rate. Each faster rate adds a
    rule that makes only the moves which are at least that fast.
    """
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
    """The probabilistic network that the module's docstring describes.

    `levels` gives some nodes, for each of their rates, the rules that move at least as fast. Those
    get the step from the rate below, as a share of the node's largest rate.
    """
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
    return ProbabilisticNetwork(net.nodes, tuple(nodes), pins_of(net))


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

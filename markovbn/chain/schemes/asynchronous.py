"""Asynchronous updating, in which one node drawn at random updates at each step."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from markovbn._runtime.threads import run_chunks
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.chain.graph import GraphChain, require_graph
from markovbn.chain.schemes.asynchronous_kernels import fill_rows
from markovbn.chain.schemes.base import Scheme
from markovbn.chain.schemes.laws import CERTAIN, certain_successors, node_laws, random_nodes
from markovbn.chain.schemes.rates import (
    declining,
    declining_by_state,
    over_own_rates,
    up_and_down,
    varying_rates,
)
from markovbn.errors import InputError
from markovbn.network.probabilistic import AnyNetwork, Choice, choices_of
from markovbn.network.rule import COPY
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_CHUNK = 1 << 16
_SMALLEST_ODDS = 1e-250


class Asynchronous(Scheme):
    """One node, drawn in proportion to its rate, updates at each step.

    A step in which the drawn node keeps its value counts as a step. In a probabilistic network,
    the drawn node then draws one of its rules.

    A node whose rates depend on the state is a probabilistic one with a single rate, also in
    `structure`. So every reduction counts the nodes that its rates read among its regulators.
    """

    name = "asynchronous"
    in_step = deterministic = False

    def __init__(self, network: AnyNetwork, rates: Any = None) -> None:
        up, down = up_and_down(network.nodes, over_own_rates(network, rates))
        varying = varying_rates(network, rates)
        for position, cases in varying.items():
            up[position] = down[position] = max(case.rate for case in cases)
        network, self._varying = declining_by_state(network, varying), set(varying)
        drawn = np.maximum(up, down)
        if not drawn.any():
            raise InputError("at least one node needs a rate above 0")
        self._given = network, up, down
        self.network = declining(network, up, down)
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
        network, up, down = self._given
        rules = Subnetwork.of(declining(network, np.sign(up), np.sign(down))).rules
        for node in np.flatnonzero(self.update_odds == 0).tolist():
            rules[node] = (Choice(COPY, (node,), 1.0),)
        return Subnetwork(network.nodes, rules)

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

    def transitions(
        self, states: Rows, keep: Floats, change: Floats, most: int
    ) -> tuple[Indices, Rows, Floats]:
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

    Attributes
    ----------
    network : Network or ProbabilisticNetwork
    shares : ndarray, shape (n,)
        The probability that each node is drawn.
    """

    update = "asynchronous"

    def __init__(self, scheme: Asynchronous) -> None:
        self.scheme, self.network, self.shares = scheme, scheme.network, scheme.draw_odds
        self.nodes = scheme.network.nodes
        self.size = 1 << len(self.nodes)

    def _build(self) -> csr_array:
        from scipy.sparse import csr_array

        n, size, random = len(self.nodes), self.size, random_nodes(self.network)
        require_graph(self, size * (24 + 4 * len(random)), size, "the matrix T")
        states = np.arange(size, dtype=np.int32)
        flips = certain_successors(self.network).view(np.int32) ^ states
        forced = flips.copy()
        slots, law_of = np.full(n, -1, np.int64), np.empty((len(random), size), np.int32)
        laws = np.zeros((0, 2))
        for slot, node in enumerate(random):
            own, numbers = node_laws(n, choices_of(self.network)[node])
            slots[node], law_of[slot] = slot, numbers + len(laws)
            laws = np.concatenate([laws, own])
            bit = np.int32(1 << n - 1 - node)
            flips ^= (numbers == 1) * bit
            unsure = (numbers >= CERTAIN) * bit
            forced = (forced & ~bit | flips & bit) & ~unsure
            flips |= unsure
        drawn = sum(1 << n - 1 - int(node) for node in np.flatnonzero(self.shares))
        flips &= drawn
        lengths = np.bitwise_count(flips) + (forced & drawn != drawn)
        del states, forced
        entries = int(lengths.sum(dtype=np.int64))
        require_graph(self, 12 * entries + 4 * size, entries, "the matrix T")
        indptr = np.zeros(size + 1, np.int32)
        np.cumsum(lengths, dtype=np.int32, out=indptr[1:])
        indices, data = np.empty(entries, np.int32), np.empty(entries)
        fill = fill_rows.for_steps(4 * n * size)
        arrays = flips, self.shares, slots, laws, law_of, indptr, indices, data
        run_chunks(lambda start, stop, _: fill(*arrays, start, stop), size, _CHUNK, "transitions")
        return csr_array((data, indices, indptr), shape=(size, size))

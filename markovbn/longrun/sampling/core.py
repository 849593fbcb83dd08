"""The part of a noisy network that is simulated, and its conditions.

Nodes that feed no loop never change the basin. Nor does an input that only they read: it is
uniform and independent of the rest, and splits every share of ν and of w in two.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.sampling.design import StartDesign, sampled_start
from markovbn.attractors.sampling.walks import sweep_of
from markovbn.chain.noise.flips import Noise
from markovbn.chain.schemes.base import Scheme
from markovbn.network.states import index_to_bits


class Core:
    """A chain of its own that decides the basin. Its nodes are numbered from 0.

    Attributes
    ----------
    scheme, noise
        The chain, with the steps in which only other nodes move as idle ones.
    positions, apart : list of int
        In the whole network: its nodes, and the inputs that it leaves out.
    flipping, held : list of int
        The inputs that are uniform in the long run. A *condition* is a setting of them all.
    unreached : list of int
        The nodes that no flip can affect.
    design : StartDesign
        Draws the starts of w within a condition.
    starts : StartDesign
        Draws the starts of noisy runs: uniform, as far as the long run cannot depend on them.
    forgets : bool
        Whether every node that flips can affect does itself flip, and so forgets its start.
    may_be_stuck : bool
        Whether some node other than an input never flips. All runs may then be held alike by a
        wait that is far longer than they are.
    """

    def __init__(self, scheme: Scheme, noise: Noise, start: Any) -> None:
        names, whole = scheme.network.nodes, scheme.structure()
        product, core = sampled_start(names, start), whole.core()
        named = {name for factor in product.factors for name in factor.nodes}
        apart = [i for i in core.inputs if core.targets[i] == [i] and names[i] not in named]
        part = whole.upstream(core.rules.keys() - apart or apart[:1] or [0])
        self.whole, self.positions = whole, part.positions
        self.apart = [node for node in apart if node not in part.rules]
        self.scheme, self.n, self._width = scheme.on(part), len(part), len(names)
        self.noise = Noise(noise.q[self.positions], noise.convention, self._idle(scheme, noise))

        nodes, q = self.scheme.network.nodes, self.noise.q
        reached = part.downstream(node for node in self.positions if noise.q[node])
        self.unreached = np.flatnonzero(~np.isin(self.positions, reached)).tolist()
        design = StartDesign.of(self.scheme, product.marginal(nodes).to_mapping())
        steady = design.steady
        self._leaning = {i: v for i, v in design.given.items() if i in steady and q[i]}
        inputs = sorted({*design.inputs, *self._leaning})
        self.flipping, self.held = [i for i in inputs if q[i]], [i for i in inputs if not q[i]]
        given = {node: value for node, value in design.given.items() if node not in inputs}
        self.design, self.k = design._replace(inputs=inputs, given=given), len(inputs)
        self.fixed_inputs = {node: value for node, value in given.items() if node in steady}
        self.forgets = bool(noise.q[reached].all())
        lasting = [nodes[node] for node in self.unreached] if self.forgets else nodes
        self.starts = StartDesign.of(self.scheme, product.marginal(lasting).to_mapping())
        self.may_be_stuck = not steady.keys() >= set(np.flatnonzero(q == 0).tolist())

    @property
    def reached(self) -> Rows:
        """The state in which just the nodes that flips can affect are on."""
        return self.design.mask(set(range(self.n)).difference(self.unreached))

    @property
    def sweep(self) -> float:
        """The steps in which every rule expects to be used."""
        return sweep_of(self.scheme) * (1 + self.noise.idle)

    @property
    def lean(self) -> float:
        """How many times likelier a condition can be under the start than in the long run."""
        return 2.0 ** min(len(self._leaning), 250)

    def ratios(self, conditions: Rows) -> Floats:
        """Each condition's probability under the start, over that in the long run."""
        return self.lean * self.agree(conditions, self._leaning)

    def agree(self, states: Rows, values: dict[int, int]) -> Indices:
        """Whether each state has these values."""
        on = self.design.mask([node for node, value in values.items() if value])
        return (states & self.design.mask(values) == on).all(axis=1)

    def conditions(self, numbers: Indices) -> Rows:
        """The conditions with these numbers, as settings for `design`."""
        bits = np.zeros((len(numbers), self.n), np.uint8)
        bits[:, self.design.inputs] = index_to_bits(numbers, self.k) if self.k else 0
        return self.conditions_of(np.packbits(bits, axis=1))

    def conditions_of(self, states: Rows) -> Rows:
        """The condition of each state, as a setting for `design`."""
        on = self.design.mask([node for node, value in self.design.given.items() if value])
        return states & self.design.mask(self.design.inputs) | on

    def numbers(self, states: Rows) -> Indices:
        """The number of each state's condition, of which there must be fewer than 2^63."""
        numbers = np.zeros(states.shape[:-1], np.int64)
        for node in self.design.inputs:
            numbers = 2 * numbers + (states[..., node >> 3] >> (7 - (node & 7)) & 1)
        return numbers

    def project(self, states: Indices) -> Rows:
        """These nodes of the whole network's states, given as rows or as indices."""
        if states.ndim == 1:
            return np.packbits(index_to_bits(states, self._width)[:, self.positions], axis=1)
        return np.packbits(np.unpackbits(states, axis=1)[:, self.positions], axis=1)

    def lift(self, states: Rows, bits: Rows | None = None) -> Rows:
        """The whole network's `bits`, by default zeros, with these nodes set as in `states`."""
        bits = np.zeros((len(states), self._width), np.uint8) if bits is None else bits
        bits[:, self.positions] = np.unpackbits(states, axis=1, count=self.n)
        return bits

    def _idle(self, scheme: Scheme, noise: Noise) -> float:
        """The odds that a step draws another node, or gives way to a flip of one."""
        log = 0.0
        if len(scheme.draw_odds) and (kept := scheme.draw_odds[self.positions].sum()):
            log += math.log1p(np.delete(scheme.draw_odds, self.positions).sum() / kept)
        if noise.convention == "instead":
            log -= np.log1p(-np.delete(noise.q, self.positions)).sum()
        return math.expm1(min(log, 600))

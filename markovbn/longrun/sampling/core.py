"""The part of a noisy network that is simulated, and its conditions.

Nodes that feed no loop never change the basin. Nor does an input that only they read: it is
uniform and independent of the rest, and splits every share of ν and of w in two.

The basin of each sampled state, and what the noise-free result already knows of the basins.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.result import Basins, workings_of
from markovbn.attractors.sampling.design import StartDesign, sampled_start
from markovbn.attractors.sampling.method import make_settler
from markovbn.attractors.sampling.settlers import UNSETTLED
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start
from markovbn.chain.walking.jumper import Jumper
from markovbn.chain.walking.walker import Budget, sweep_of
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

    def __init__(self, scheme: Scheme, noise: Noise, start: Start) -> None:
        names, whole = scheme.network.nodes, scheme.structure()
        product, core = sampled_start(names, start), whole.core()
        named = {name for factor in product.factors for name in factor.nodes}
        apart = [i for i in core.inputs if core.targets[i] == [i] and names[i] not in named]
        part = whole.upstream(core.rules.keys() - apart or apart[:1] or [0])
        self.whole, self.positions = whole, part.positions
        self.apart = [node for node in apart if node not in part.rules]
        self.scheme, self.n, self._width = scheme.on(part), len(part), len(names)
        self.noise = noise.on(self.positions, scheme.draw_odds)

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


# Sweeps after which a state of a random chain is looked up among the strong basins.
_SWEEPS = (0, 4, 16, 64, 256, 1024)
# The word operations that it takes to pack, hash and count a state, and each of its nodes.
_STATE_WORK, _NODE_WORK = 600, 10
_BATCH = 1 << 15


class Labels(NamedTuple):
    """Where states end without noise; in a random chain, by one draw.

    Attributes
    ----------
    keys : ndarray of uint64
        An even hash of each one's attractor. Unsettled states share one key in each condition.
    smallest : Rows
        The attractor's smallest state.
    settled : ndarray of bool
    """

    keys: Indices
    smallest: Rows
    settled: Mask


class Weights(NamedTuple):
    """w on the core, where it is exact: the sorted keys, each one's condition, and 2^k w."""

    keys: Indices
    conditions: Indices
    scaled: Floats

    def of(self, keys: Indices) -> Floats:
        """2^k w for each of `keys`."""
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.scaled[places], 0.0)


class Labeller:
    """Labels states of the core, and the attractors that `basins` lists.

    Attributes
    ----------
    firsts : Rows
        A state of each listed attractor, on the core.
    possible : ndarray of bool
        Whether it agrees with the inputs that the start fixes for good.
    """

    def __init__(
        self, core: Core, basins: Basins, rng: np.random.Generator, budget: Budget
    ) -> None:
        self._core, self._basins, self._budget, self._rng = core, basins, budget, rng
        self._settler = make_settler(core.scheme, rng)
        self.firsts = core.project(basins.attractors.codes[basins.attractors.offsets[:-1]])
        self.possible = core.agree(self.firsts, core.fixed_inputs)

    def __call__(self, states: Rows) -> Labels:
        smallest, settled = states.copy(), np.zeros(len(states), bool)
        looks_up = self._basins.complete and not self._core.scheme.deterministic
        for first in range(0, len(states), _BATCH):
            batch = slice(first, first + _BATCH)
            smallest[batch], settled[batch] = (self._look_up if looks_up else self._settle)(
                states[batch]
            )
            self._budget.check()
        smallest[~settled] = self._core.conditions_of(states[~settled])
        self._budget.work += len(states) * (_STATE_WORK + _NODE_WORK * self._core.n)
        return Labels(_hash(smallest, settled), smallest, settled)

    def from_starts(self, conditions: Rows, each: int) -> tuple[Indices, float]:
        """The keys of `each` draws of w in each condition, and the share that is unsettled."""
        settings = np.repeat(conditions, each, axis=0)
        found = self(self._core.design.starts(len(settings), self._rng, settings))
        return found.keys.reshape(-1, each), float(1 - found.settled.mean())

    def unsettled_keys(self, states: Rows) -> Indices:
        """The key that unsettled states have in the condition of each of `states`."""
        return _hash(self._core.conditions_of(states), np.zeros(len(states), bool))

    @property
    def needed(self) -> bool:
        """Whether anything is left to estimate: a condition has several attractors, and flips."""
        return self.room > 0 and bool(self._core.noise.q.any())

    @cached_property
    def listed(self) -> Labels:
        """The labels of the listed attractors."""
        return self(self.firsts)

    @cached_property
    def weights(self) -> Weights | None:
        """w, if every attractor is listed with its exact weight."""
        if not self._basins.complete or not self.listed.settled.all():
            return None
        mine = self.possible
        keys, first, inverse = np.unique(self.listed.keys[mine], True, True)
        scaled = np.ldexp(np.bincount(inverse, self._basins.weights[mine]), self._core.k)
        return Weights(keys, self._core.numbers(self.firsts[mine][first]), scaled)

    @cached_property
    def rivals(self) -> Indices | None:
        """For each listed attractor, how many its condition has, if that is known."""
        core, basins = self._core, self._basins
        if basins.complete:
            numbers = core.numbers(self.firsts)
            return np.bincount(numbers, self.possible)[numbers] / 2 ** len(core.apart)
        return None if self.room else np.ones(len(self.firsts))

    @cached_property
    def room(self) -> float:
        """The most that the entropy within a condition can be, on average."""
        core, basins = self._core, self._basins
        if basins.complete:
            counts = np.bincount(core.numbers(self.firsts[self.possible]))
            return float(np.log(counts / 2 ** len(core.apart)).mean())
        if basins.n_attractors_interval is None:
            counted = math.log(basins.n_attractors / 2 ** (core.k + len(core.apart)))
            return min(counted, core.design.room)
        return core.design.room

    def _settle(self, states: Rows) -> tuple[Rows, Mask]:
        ends = self._settler.settle(states, self._budget.until, timed=False)
        self._budget.work += self._settler.work
        self._budget.overhead += self._settler.overhead
        self._settler.work = self._settler.overhead = 0
        return ends.states, ends.lengths != UNSETTLED

    def _look_up(self, states: Rows) -> tuple[Rows, Mask]:
        """An exact solution knows the states that can reach only one attractor."""
        found, lanes = np.full(len(states), -1), np.arange(len(states))
        for sweeps in _SWEEPS:
            if sweeps:
                steps = np.full((len(states), 1), sweeps * self._core.sweep)
                states = self._noiseless.run(states, steps)[:, 0]
            found[lanes] = workings_of(self._basins).locate(self._core.lift(states))
            lanes, states = lanes[found[lanes] < 0], states[found[lanes] < 0]
            if not len(lanes):
                break
        return self.firsts[found.clip(0)], found >= 0

    @cached_property
    def _noiseless(self) -> Jumper:
        noise = Noise(np.zeros(self._core.n), "after")
        return Jumper(self._core.scheme, noise, self._rng, self._budget)


def _hash(states: Rows, settled: Mask) -> Indices:
    words = np.ascontiguousarray(np.pad(states, ((0, 0), (0, -states.shape[1] % 8)))).view("<u8")
    keys = np.where(settled, np.uint64(0x9E3779B97F4A7C15), np.uint64(0x632BE59BD9B4E019))
    for column in words.T:
        keys ^= column
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            keys *= np.uint64(factor)
            keys ^= keys >> np.uint64(31)
    return keys & ~np.uint64(1)

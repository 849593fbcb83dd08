"""What the sampler of ν works on: the part of the network that decides the basin, and its basins.

Nodes that feed no loop never change the basin. Nor does an input that only they read: it is uniform
and independent of the rest, and splits every share of ν and of w in two. So only the others, the
`Core`, are simulated. A `CoreLabeller` follows sampled states of the core to their attractors, and
says what the result without noise already knows of those.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.result import Basins, workings_of
from markovbn.attractors.sampling.design import StartDesign, sampled_start
from markovbn.attractors.sampling.labels import Labeller, Labels
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start
from markovbn.chain.walking.walker import Budget, Walker, sweep_of
from markovbn.network.start import ProductStart
from markovbn.network.states import index_to_bits
from markovbn.network.subnetwork import Subnetwork

# The sweeps before each attempt to look a state of a random chain up. Round numbers: a state that
# is not found after the last is unsettled.
_SWEEPS = (0, 4, 16, 64, 256, 1024)


class Core:
    """A chain of its own that decides the basin. Its nodes are numbered from 0.

    Attributes
    ----------
    whole, whole_noise, start, whole_starts
        The scheme, the noise and the start of the whole network, and what draws that start.
    positions, apart : list of int
        In the whole network: the core's nodes, and the inputs that it leaves out.
    followers : set of int
        The nodes of the whole network that feed no loop. If it has no loop at all, some of them
        stand in as the core.
    scheme, noise, n
        The core's chain, with the steps in which only other nodes move as idle ones.
    walker, rng, budget
        What runs that chain, its random numbers, and what all the sampling may spend.
    sweep : float
        The steps in which every rule expects to be used.
    flipping, held : list of int
        The k inputs that are uniform in the long run. A *condition* is a setting of them all.
    fixed_inputs : dict
        The inputs to which the start gives a value for good.
    max_ratio : float
        How many times likelier a condition can be under the start than in the long run: 2 for each
        input that the start gives but that flips.
    reached, unreached : list of int
        The nodes that flips can affect, and the others.
    forgets : bool
        Whether every reached node does itself flip, and so forgets its start.
    design : StartDesign
        Draws the starts of w within a condition.
    starts : StartDesign
        Draws the starts of noisy runs: uniform, as far as the long run cannot depend on them.
    """

    def __init__(self, scheme: Scheme, noise: Noise, start: Start, rng: np.random.Generator):
        self.whole, self.whole_noise = scheme, noise
        self.start = sampled_start(scheme.network.nodes, start)
        whole = scheme.structure()
        part, self.apart = _simulated_part(whole, self.start)
        self.followers = whole.rules.keys() - whole.core().rules
        self.positions = part.positions
        self.scheme, self.n = scheme.on(part), len(part)
        self.noise = noise.on(self.positions, scheme.draw_odds)
        self.rng, self.budget = rng, Budget()
        self.walker = Walker(self.scheme, self.noise, rng, self.budget)
        self.sweep = sweep_of(self.scheme) * (1 + self.noise.idle)

        nodes, q = self.scheme.network.nodes, self.noise.q
        design = StartDesign.of(self.scheme, self.start.marginal(nodes))
        given_inputs = {i: value for i, value in design.given.items() if i in design.steady}
        self._forgotten = {i: value for i, value in given_inputs.items() if q[i]}
        self.fixed_inputs = {i: value for i, value in given_inputs.items() if not q[i]}
        self.max_ratio = 2.0 ** min(len(self._forgotten), 250)
        inputs = sorted({*design.inputs, *self._forgotten})
        self.flipping, self.held = [i for i in inputs if q[i]], [i for i in inputs if not q[i]]
        given = {node: value for node, value in design.given.items() if node not in inputs}
        self.design, self.k = design._replace(inputs=inputs, given=given), len(inputs)

        reached = np.isin(self.positions, part.downstream(i for i in part.rules if noise.q[i]))
        self.reached, self.unreached = (np.flatnonzero(m).tolist() for m in (reached, ~reached))
        self.forgets = bool(q[reached].all())
        lasting = [nodes[node] for node in self.unreached] if self.forgets else nodes
        self.starts = StartDesign.of(self.scheme, self.start.marginal(lasting))
        self.whole_starts = StartDesign.of(scheme, self.start)

    def ratios(self, conditions: Rows) -> Floats:
        """Each condition's probability under the start, over that in the long run."""
        return np.where(self.agree(conditions, self._forgotten), self.max_ratio, 0.0)

    def agree(self, states: Rows, values: dict[int, int]) -> Mask:
        """Whether each state has these values."""
        wanted = self.design.pack(values, list(values.values()))
        return (states & self.design.pack(values) == wanted).all(axis=1)

    def numbers(self, states: Rows) -> Indices:
        """The number of each state's condition, of which there must be fewer than 2^63."""
        numbers = np.zeros(states.shape[:-1], np.int64)
        for node in self.design.inputs:
            numbers = 2 * numbers + (states[..., node >> 3] >> (7 - (node & 7)) & 1)
        return numbers

    def lift(self, states: Rows, others: Rows | int = 0) -> Rows:
        """Bits of the whole network: `states` on the core, and the bits `others` elsewhere."""
        bits = np.full((len(states), len(self.whole_noise.q)), others, np.uint8)
        bits[:, self.positions] = np.unpackbits(states, axis=1, count=self.n)
        return bits


def _simulated_part(whole: Subnetwork, start: ProductStart) -> tuple[Subnetwork, list[int]]:
    """The nodes of the `Core`, which are at least one, and the inputs that it leaves out."""
    named, core = {name for factor in start.factors for name in factor.nodes}, whole.core()
    apart = [i for i in core.inputs if core.targets[i] == [i] and whole.names[i] not in named]
    part = whole.upstream(core.rules.keys() - apart or apart[:1] or [0])
    return part, [node for node in apart if node not in part.rules]


class Weights(NamedTuple):
    """w on the core, where it is exact: the sorted keys, each one's condition, and 2^k w."""

    keys: Indices
    conditions: Indices
    scaled: Floats


class CoreLabeller(Labeller):
    """Labels states of the core, and the attractors that `basins` lists.

    Attributes
    ----------
    firsts : Rows
        A state of each listed attractor, on the core.
    possible : ndarray of bool
        Whether it agrees with the inputs that the start fixes for good.
    in_condition : ndarray
        For each listed attractor, how many its condition has; NaN if that is not known.
    needed : bool
        Whether anything is left to estimate: a condition has several attractors, and nodes flip.
    """

    def __init__(self, core: Core, basins: Basins) -> None:
        super().__init__(core.scheme, core.design, core.rng, core.budget)
        self._core, self._basins = core, basins
        firsts, n = basins.attractors.codes[basins.attractors.offsets[:-1]], len(basins.nodes)
        bits = index_to_bits(firsts, n) if firsts.ndim == 1 else np.unpackbits(firsts, axis=1)
        self.firsts = np.packbits(bits[:, core.positions], axis=1)
        self.possible = core.agree(self.firsts, core.fixed_inputs)
        if basins.complete:
            numbers = core.numbers(self.firsts)
            counts = np.bincount(numbers, self.possible) / 2 ** len(core.apart)
            self.max_entropy, self.in_condition = float(np.log(counts).mean()), counts[numbers]
        else:
            if basins.n_attractors_interval is None:
                counted = math.log(basins.n_attractors / 2 ** (core.k + len(core.apart)))
                self.max_entropy = min(counted, self.max_entropy)
            self.in_condition = np.full(len(firsts), math.nan if self.max_entropy else 1)
        self.needed = self.max_entropy > 0 and bool(core.noise.q.any())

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

    def _follow(self, states: Rows) -> tuple[Rows, Mask]:
        """With an exact solution, a random run need only reach the strong basin of an attractor."""
        if self._core.scheme.deterministic or not self._basins.complete:
            return super()._follow(states)
        found, pending = np.full(len(states), -1), np.arange(len(states))
        for sweeps in _SWEEPS:
            if sweeps:
                states = self._settler.walker.run(states, sweeps * self._core.sweep)
            found[pending] = workings_of(self._basins).locate(self._core.lift(states))
            pending, states = pending[found[pending] < 0], states[found[pending] < 0]
            if not len(pending):
                break
        return self.firsts[found.clip(0)], found >= 0


def values_at(keys: Indices, among: Indices, values: Floats) -> Floats:
    """The `values` of `keys`, whose last axis follows the sorted keys `among`; 0 for other keys."""
    places = np.searchsorted(among, keys).clip(max=len(among) - 1)
    return np.where(among[places] == keys, values[..., places], 0.0)

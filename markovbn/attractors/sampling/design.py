"""A stratified sample of trajectories: which starts are drawn, and what their counts estimate.

No trajectory changes an input, so each of the 2^k *settings* of the k inputs has the known
probability 2^-k and attractors of its own. The settings are therefore the strata, here called
groups, and only what happens within one has to be estimated. `StartDesign` draws settings and
starts, and `Tally` turns the counts into estimates with 95% intervals. Time and memory are linear
in the number of trajectories.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.reporting import Activities
from markovbn.chain.base import Scheme
from markovbn.chain.start import Start, product_start
from markovbn.errors import InputError
from markovbn.network.network import Network
from markovbn.network.start import Factor, ProductStart
from markovbn.network.states import index_to_bits
from markovbn.stats import intervals
from markovbn.stats.intervals import RULE_OF_THREE, Measured, student
from markovbn.stats.measures import entropy_terms, likely_remainder


class StartDesign(NamedTuple):
    """What is known of the starts before any is drawn. Nodes are given by their positions.

    Attributes
    ----------
    n : int
    given : dict
        The values that the start prescribes.
    inputs : list of int
        The nodes that keep their value, and start at even odds.
    unsure : list of (list of int, Factor)
        The rest of the start: some nodes, and their joint distribution.
    steady : dict
        Every node that keeps its value, with the probability that it starts on.
    max_entropy : float
        The logarithm of the most attractors that one setting of the inputs can have: ln 2 for each
        node that can differ between two of them.
    """

    n: int
    given: dict[int, int]
    inputs: list[int]
    unsure: list[tuple[list[int], Factor]]
    steady: dict[int, float]
    max_entropy: float

    @classmethod
    def of(cls, scheme: Scheme, product: ProductStart) -> StartDesign:
        """The design for trajectories under `scheme`."""
        net, structure = scheme.network, scheme.structure()
        n, place = len(net.nodes), {name: node for node, name in enumerate(net.nodes)}
        factors = [([place[name] for name in each.nodes], each) for each in product.factors]
        given = {place[name]: value for name, value in product.certain.items()}
        unsure = [(nodes, factor) for nodes, factor in factors if len(factor.states) > 1]
        drawn, steady = {node for nodes, _ in unsure for node in nodes}, set(structure.inputs)
        on, deciding = np.full(n, 0.5), set(range(n))
        for nodes, factor in factors:
            on[nodes] = np.dot(factor.probabilities, factor.states)
        if isinstance(net, Network) and scheme.update_odds.all():
            deciding = set(structure.spread()[0].core().positions)
        max_entropy = math.log(2) * len(deciding - steady | drawn & steady)
        inputs, shares = sorted(steady - given.keys() - drawn), {i: float(on[i]) for i in steady}
        return cls(n, given, inputs, unsure, shares, max_entropy)

    def settings(self, count: int, most: int, rng: np.random.Generator) -> Rows:
        """All settings of the inputs if there are at `most` so many; else `count` of them."""
        k = len(self.inputs)
        if 1 << k <= most:
            return self.numbered(np.arange(1 << k))
        if k < 63:
            return self.numbered(rng.choice(1 << k, count, replace=False))
        return self.pack(self.inputs, rng.integers(0, 2, (count, k), np.uint8))

    def numbered(self, numbers: Indices) -> Rows:
        """The settings with these numbers, as states in which all other nodes are off."""
        return self.pack(self.inputs, index_to_bits(numbers, len(self.inputs)))

    def random_conditions(self, count: int, rng: np.random.Generator) -> Rows:
        """Settings that are drawn independently, so that some may be the same."""
        return self.conditions_of(rng.integers(0, 256, (count, -(-self.n // 8)), np.uint8))

    def conditions_of(self, states: Rows) -> Rows:
        """The setting of the inputs in each state."""
        return states & self.pack(self.inputs)

    def starts(self, count: int, rng: np.random.Generator, settings: Rows | None = None) -> Rows:
        """Random starts, each with its row of `settings` if those are given."""
        drawn = rng.integers(0, 256, (count, -(-self.n // 8)), np.uint8)
        for nodes, factor in self.unsure:
            chosen = rng.choice(len(factor.states), count, p=factor.probabilities)
            drawn = self.overlay(drawn, self.pack(nodes, factor.states)[chosen], nodes)
        laid = self.pack(self.given, list(self.given.values()))
        free = set(range(self.n)).difference(self.given)
        if settings is not None:
            laid, free = laid | settings, free.difference(self.inputs)
        return drawn & self.pack(free) | laid

    def pack(self, nodes: Iterable[int], values: ArrayLike = 1) -> Rows:
        """A state for each row of `values` of the `nodes`, with the rest off; by default a mask."""
        bits = np.zeros((*np.shape(values)[:-1], self.n), np.uint8)
        bits[..., list(nodes)] = values
        return np.packbits(bits, axis=-1)

    def overlay(self, states: Rows, others: Rows, nodes: Iterable[int]) -> Rows:
        """`states`, but with the values that `others` give the `nodes`."""
        return states ^ (states ^ others) & self.pack(nodes)


def sampled_start(nodes: tuple[str, ...], start: Start) -> ProductStart:
    """A checked `start`, in the form that trajectories are drawn from."""
    if (product := product_start(nodes, start)) is None:
        raise InputError(
            "sampling starts from one state or from the values or probabilities of some nodes, "
            f"not from a list of other than {len(nodes)} numbers"
        )
    return product


class Tally:
    """Counts of trajectories: trajectory i is in group ``groups[i]`` and ends in ``labels[i]``.

    Groups are numbered from 0, none is empty, and a label of -1 is an unsettled trajectory.

    Attributes
    ----------
    drawn : ndarray, shape (groups,)
        The trajectories of each group.
    counts, home : ndarray, shape (attractors,)
        The trajectories that ended in each attractor, and its group.
    unsettled : float
        The share of trajectories without an attractor.
    unseen_within, unseen : float
        The weight of the attractors that were not seen: within a drawn setting, and in all. The
        first is the share of the trajectories that are alone in their attractors (Good, 1953).
    """

    def __init__(self, design: StartDesign, groups: Indices, labels: Indices) -> None:
        self._design, self.groups, self.labels = design, groups, labels
        self.drawn, self._settled = np.bincount(groups), np.bincount(groups, labels >= 0)
        self.counts = np.bincount(labels[labels >= 0])
        self.home = np.zeros(len(self.counts), np.int64)
        self.home[labels[labels >= 0]] = groups[labels >= 0]
        self._share = math.ldexp(1.0, -len(design.inputs))
        self._covered = len(self.drawn) * self._share
        self.unsettled = float(1 - self._settled.sum() / len(groups))
        alone = self._by_group(self.counts == 1) / self.drawn
        self.unseen_within = float(alone.mean()) if design.max_entropy else 0.0
        self.unseen = 1 - self._covered + self._covered * self.unseen_within

    def weights(self) -> tuple[Floats, Floats]:
        """Each attractor's weight and Clopper-Pearson interval; unsettled runs may yet join it."""
        drawn = self.drawn[self.home]
        ends = intervals.count_intervals(self.counts, drawn - self._settled[self.home], drawn)
        return self._share * self.counts / drawn, self._share * ends

    def entropy(self) -> Measured:
        """The entropy in nats, which is NaN if nothing settled, with its interval.

        It is k ln 2 plus the mean entropy within a setting. Within a setting of m trajectories,
        Σ (c/m)(ψ(m) - ψ(c)) over the counts c is unbiased but for a remainder, which is never
        negative and belongs to attractors too rare to be seen. The estimate adds the remainder that
        the attractors seen once and twice suggest, as in Chao, Wang and Jost (2013). The interval
        assumes no such thing: its lower end adds nothing, and its upper end spreads the unseen
        weight over as many attractors as can exist.
        """
        from scipy.special import entr

        known, largest = len(self._design.inputs) * math.log(2), self._design.max_entropy
        counts, sizes = self.counts, self._settled.clip(1)
        shares = counts / sizes[self.home]
        seen = self._by_group(entropy_terms(counts, sizes[self.home]))
        once, twice = int((counts == 1).sum()), int((counts == 2).sum())
        rare = likely_remainder(once, twice)
        guess = np.minimum(seen + rare * self._by_group(counts == 1) / sizes, largest)

        spread = self._by_group(shares * np.log(shares) ** 2) - self._by_group(entr(shares)) ** 2
        kinds = self._by_group(counts > 0)
        variances = spread.clip(0) / sizes + (kinds - 1).clip(0) / (2 * sizes**2)
        # The share that does not settle is an estimate too, so it is taken at its upper end.
        lost = intervals.clopper_pearson(self.drawn - self._settled, self.drawn)[:, 1]
        lost[self._settled == self.drawn] = 0
        # What each group has at least and at most, wherever its unsettled trajectories end.
        least = (1 - lost) * seen
        most = np.minimum(least + intervals.unsure_entropy(lost, largest), largest)
        unseen = min(1.0, (once + 2 * math.sqrt(once) + RULE_OF_THREE) / len(self.groups))
        remainder = unseen * (1 + max(0.0, largest - math.log(unseen * self.drawn.mean())))
        low = least.mean() - self._margin(least, variances, math.log(2))
        high = most.mean() + self._margin(most, variances, math.log(2)) + remainder
        if self._settled.any():
            estimate = float(guess[self._settled > 0].mean())
            low, high = min(low, estimate), max(high, estimate)
        else:
            estimate = math.nan if largest else 0.0
        return Measured(estimate, max(0.0, float(low)), min(largest, float(high))).above(known)

    def mean(self, values: Floats) -> Measured:
        """The mean of a count that each trajectory has, with its interval."""
        means = np.bincount(self.groups, values) / self.drawn
        squares = np.bincount(self.groups, (values - means[self.groups]) ** 2)
        margin = self._margin(means, squares / (self.drawn * (self.drawn - 1).clip(1)), 1.0)
        return Measured.around(float(means.mean()), float(margin))

    def activities(self, on: Floats, unknown: Floats, margins: Floats) -> Activities:
        """Each node's activity and interval, from its shares `on` and `unknown` in each group.

        The low end takes all that is unknown as off, and the high end as on. Each has a sampling
        error of its own, to which `margins` adds that of simulated attractors.
        """
        sides, rare = [], RULE_OF_THREE / len(self.groups)
        for sign, shares in ((-1, on), (1, (on + unknown).clip(max=1))):
            variances = shares * (1 - shares) / (self.drawn - 1).clip(1)[:, None]
            half = self._margin(shares, variances, 1.0)
            sides.append(shares.mean(axis=0) + sign * (np.hypot(half, margins) + rare))
        known = 1 - unknown.mean(axis=0)
        values = np.divide(on.mean(axis=0), known, np.full(len(known), np.nan), where=known > 0)
        ends = np.column_stack(sides).clip(0, 1)
        for node, share in self._design.steady.items():
            values[node] = ends[node] = share
        return Activities(values.clip(0, 1), ends)

    def _by_group(self, values: np.ndarray) -> Floats:
        """The sum in each group of a value for each attractor."""
        return np.bincount(self.home, values, len(self.drawn)).astype(np.float64)

    def _margin(self, values: Floats, variances: Floats, step: float) -> Any:
        """Half the interval of each mean over groups, whose own errors have these `variances`.

        The variance between groups counts as far as some settings were not drawn. Those that are
        too rare to be drawn may differ by the range seen, or by a `step`.
        """
        count, undrawn = len(values), 1 - self._covered
        variance = self._covered * variances.mean(axis=0) / count
        if not undrawn:
            return student(max(1, len(self.groups) - count)) * np.sqrt(variance)
        variance += undrawn * values.var(axis=0, ddof=1) / count
        half, steps = student(count - 1) * np.sqrt(variance), np.ptp(values, axis=0).clip(step)
        return intervals.allowing_for_rare(half, undrawn * steps, count)

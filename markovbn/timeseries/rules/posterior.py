"""The learnt network, its long run, and the doubt that the data leave about them.

Given the states, the rules of the nodes are independent in the posterior, so a network is drawn one
node at a time. An interval spans the entropies of such networks, and costs one solve for each.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, rel_entr, softmax

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats
from markovbn.attractors.methods import basins
from markovbn.attractors.reporting import Interval
from markovbn.attractors.result import Basins
from markovbn.longrun.result import Stationary
from markovbn.longrun.stationary import stationary
from markovbn.network.network import Network
from markovbn.timeseries.rules.inference import Inferred, Learnt
from markovbn.timeseries.rules.search import Candidate, Evidence, searches

# Drawn networks of more nodes than this are sampled, with so many trajectories or steps, and the
# exact basins of the learnt one may take so many seconds. Round numbers, which bound the wait.
_EXACT_NODES = {"synchronous": 22, "asynchronous": 14}
_SAMPLES, _STEPS, _SECONDS = 20_000, 400_000, 30
# The accuracy of a drawn network's ν; a round number.
_TOLERANCE = 1e-4

# The constants below are all empirical, in the sense of the package's docstring.

# The significance at which a node gets a q of its own.
_SIGNIFICANCE = 0.002
# Many formulas fit about as well as the best, so their family is likelier than that one, in nats.
_FORMULA_BONUS = 8.0
# States that were inferred from misread bits echo the rules, so their votes count this much less.
_MISREAD_TEMPERATURE = 3.0
# Real rules are longer than the prior expects, in ways that few draws meet. So each arm of an
# interval is stretched by the first number, after taking at least the second's share of the other.
_WIDENING, _MISREAD_WIDENING = (1.5, 0.5), (2.0, 1.0)


class Posterior:
    """The network of the last round of learning, and draws from all the rounds that were kept.

    Attributes
    ----------
    network : Network
    q : ndarray, shape (n,)
    basins : Basins
    scheme : dict
        The arguments `update` and `rates` of every analysis of these networks.
    any_entropy : (float, float)
        The interval that rules nothing out.
    """

    def __init__(self, found: Inferred, level: float, seed: int) -> None:
        self.rounds, self.misread = found.rounds, found.misread
        self.nodes = found.data.nodes
        self.level, self.seed = level, seed
        rates = found.model.rates
        update = "synchronous" if rates is None else "asynchronous"
        unequal = rates is not None and np.ptp(rates) > 0
        self.scheme: dict[str, Any] = {"update": update, "rates": rates if unequal else None}
        self.small = len(self.nodes) <= _EXACT_NODES[update]
        self.any_entropy = 0.0, len(self.nodes) * math.log(2)
        self.network = self._network(found.model.rules)
        self.q = _flip_rates(self.rounds[-1])
        self.basins = self._basins(self.network)

    @functools.cached_property
    def long_run(self) -> Stationary:
        """Exact if that is within reach, and else sampled."""
        known: dict[str, Any] = {"basins": self.basins, "seed": self.seed}
        return stationary(self.network, self.q, fallback=True, **known, **self.scheme)

    def filled_at_random(self, rng: np.random.Generator) -> Basins:
        """The basins once a coin has filled each open row of the rules."""
        rules = [
            Candidate(rule.regulators, np.where(rows, rng.random(len(rows)) < 0.5, rule.table))
            for rule, rows in zip(self.rounds[-1].rules, self.rounds[-1].open_rows, strict=True)
        ]
        return self._basins(self._network(rules))

    def weight_interval(self, least: float) -> Interval:
        """An interval for h(w), with arms of at `least` that length."""
        how: dict[str, Any] = {"_transients": False, "seed": self.seed, **self.scheme}
        if not self.small:
            how |= {"method": "sample", "samples": _SAMPLES}
        # Where the data fix the rules, most draws are the same network.
        solve = functools.cache(lambda net: basins(net, **how).entropy)
        return self._interval(self.basins, lambda net, _: solve(net), least)

    def nu_interval(self, least: float) -> Interval:
        """An interval for h(ν), with arms of at `least` that length."""
        how: dict[str, Any] = {"tol": _TOLERANCE, "fallback": True}
        if not self.small:
            how = {"method": "sample", "steps": _STEPS}
        how |= {"seed": self.seed, **self.scheme}
        found = self.long_run
        return self._interval(found, lambda net, q: stationary(net, q, **how).entropy, least)

    def _interval(
        self, found: Basins | Stationary, solve: Callable[[Network, Floats], float], least: float
    ) -> Interval:
        """The interval around the entropy `found`, from what `solve` gives for each drawn network.

        An arm is the distance from the estimate to one end. If the truth is like one more draw, it
        falls beyond the lowest or the highest of k draws at odds of 2 in k + 1. So the arms reach
        to the extreme entropies, or at a low level to the next ones, and are then widened.
        """
        # Sampled entropies are too low, all by about as much, so only their differences count.
        own = found.entropy if self.small else solve(self.network, self.q)
        shifts = []
        with checkpoints("solving drawn networks", len(self._draws)) as advance:
            for net, q in self._draws:
                shifts.append(solve(net, q) - own)
                advance(1)
        if np.isnan([found.entropy, *shifts]).any():
            # Some runs did not mix or settle, so those networks may have any entropy.
            return self.any_entropy
        shifts.sort()
        skip = max(0, int((len(shifts) + 1) * (1 - self.level) / 2 + 1e-9) - 1)
        arms = np.maximum([-shifts[skip], shifts[-1 - skip]], 0)
        stretch, mirrored = _MISREAD_WIDENING if self.misread else _WIDENING
        down, up = (stretch * np.maximum(arms, mirrored * arms[::-1]) + 1e-9).clip(least).tolist()
        low, high = found.entropy_interval or (found.entropy, found.entropy)
        return max(0.0, low - down), max(found.entropy, min(high + up, self.any_entropy[1]))

    @functools.cached_property
    def _draws(self) -> list[tuple[Network, Floats]]:
        """Networks and their q: as many as the level needs, and equally many from each round."""
        count = max(19, math.ceil(2 / (1 - self.level) - 1 - 1e-9))
        temperature = _MISREAD_TEMPERATURE if self.misread else 1.0
        rng = np.random.default_rng(self.seed)
        draws = []
        parts = np.array_split(range(count), len(self.rounds))
        for learnt, part in zip(self.rounds, parts, strict=True):
            by_node = [_draw_rules(votes, len(part), temperature, rng) for votes in learnt.evidence]
            for rules in zip(*by_node, strict=True):
                draws.append((self._network(rules), _flip_rates(learnt, rng)))
        return draws

    def _basins(self, net: Network) -> Basins:
        seconds = None if self.small else _SECONDS
        return basins(net, fallback=True, time_limit=seconds, seed=self.seed, **self.scheme)

    def _network(self, rules: Iterable[Candidate]) -> Network:
        tables = (([self.nodes[i] for i in rule.regulators], rule.table) for rule in rules)
        return Network.from_truth_tables(dict(zip(self.nodes, tables, strict=True)))


def _draw_rules(
    evidence: Evidence, count: int, temperature: float, rng: np.random.Generator
) -> list[Candidate]:
    """`count` rules of one node from its posterior, in random order.

    The draws are shared between tables and formulas by the probability of each family's best rule.
    """
    found = searches(
        replace(evidence, settings=evidence.settings._replace(temperature=temperature))
    )
    merits = [_FORMULA_BONUS * kind - search.best.cost for kind, search in enumerate(found)]
    rules = []
    for search, size in zip(found, rng.multinomial(count, softmax(merits)), strict=True):
        rules += search.draw(size, rng)
    return [rules[i].essential() for i in rng.permutation(count)]


def _flip_rates(learnt: Learnt, rng: np.random.Generator | None = None) -> Floats:
    """Each node's q: the estimate, or with `rng` a draw from its beta posterior.

    ν depends on the ratios of the rates, which a few flips a node fix badly. So the nodes share one
    q. As long as a G-test rejects that, for one node or for all together, the node that departs
    most gets a q of its own.
    """
    flips, trials = learnt.flips, learnt.trials
    shared = np.ones(len(flips), bool)
    while shared.sum() > 1:
        q = flips[shared].sum() / max(trials[shared].sum(), 1)
        gains = rel_entr(flips, trials * q) + rel_entr(trials - flips, trials * (1 - q))
        gains[~shared] = 0
        alone = chdtrc(1, 2 * gains.max()) * len(flips) < _SIGNIFICANCE
        if not alone and not chdtrc(shared.sum() - 1, 2 * gains.sum()) < _SIGNIFICANCE:
            break
        shared[gains.argmax()] = False
    groups = np.cumsum(~shared) * ~shared
    hits, total = np.bincount(groups, flips), np.bincount(groups, trials)
    rates = hits / total.clip(1) if rng is None else rng.beta(hits + 0.5, total - hits + 0.5)
    return np.minimum(rates, 0.5)[groups]

"""The learnt network, its long run, and the doubt that the data leave about them.

An interval spans the entropies of networks that are drawn from the posterior, in which the rules
of the nodes are independent. It costs one solve for each draw.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain
from markovbn.chain.schemes import as_chain
from markovbn.longrun.result import Stationary
from markovbn.longrun.stationary import stationary
from markovbn.network.network import Network
from markovbn.timeseries.rules.inference import Inferred
from markovbn.timeseries.rules.learning import Learnt, flip_rates, searches
from markovbn.timeseries.rules.tables import Candidate

_SECONDS = 30
# Drawn networks of more nodes than this are sampled, with so many trajectories or steps.
_EXACT_NODES = {"synchronous": 22, "asynchronous": 14}
_SAMPLES, _STEPS = 20_000, 400_000
_TOLERANCE = 1e-4
# Many formulas fit about as well as the best, so their family is likelier than that one, in nats.
_FORMULA_BONUS = 8.0
# States that were inferred from misread bits echo the rules, so their votes count this much less.
_MISREAD_THRIFT = 3.0
# Real rules are longer than the prior expects, in ways that few draws meet. So each arm of an
# interval is stretched, and takes at least a share of the other.
_STRETCH, _MIRRORED = 1.5, 0.5
_MISREAD_STRETCH, _MISREAD_MIRRORED = 2.0, 1.0


class Posterior:
    """The network of the last round of learning, and draws from all that were kept."""

    def __init__(self, found: Inferred, nodes: tuple[str, ...], update: str, seed: int) -> None:
        rounds, self.thrift = found.rounds, _MISREAD_THRIFT if found.misread else 1.0
        self.widening = (
            (_MISREAD_STRETCH, _MISREAD_MIRRORED) if found.misread else (_STRETCH, _MIRRORED)
        )
        self.rounds, self.nodes, self.seed = rounds, nodes, seed
        self.scheme: dict[str, Any] = {"update": update, "rates": rounds[-1].rates}
        self.small = len(nodes) <= _EXACT_NODES[update]
        self.network, self.q = self._network(rounds[-1].rules), flip_rates(rounds[-1])
        self.basins = self._basins(self.network)
        self._draws: dict[int, list[tuple[Network, Floats]]] = {}

    @property
    def chain(self) -> Chain:
        return as_chain(self.network, **self.scheme)

    def stationary(self) -> Stationary:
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

    def weight_interval(self, level: float, least: float) -> tuple[float, float]:
        how: dict[str, Any] = {"_transients": False, "seed": self.seed}
        if not self.small:
            how |= {"method": "sample", "samples": _SAMPLES}
        solve = functools.cache(lambda net: basins(net, **how, **self.scheme).entropy)
        return self._interval(self.basins, lambda net, _: solve(net), level, least)

    @property
    def any_entropy(self) -> tuple[float, float]:
        """The interval that rules nothing out."""
        return 0.0, len(self.nodes) * math.log(2)

    def stationary_interval(
        self, found: Stationary, level: float, least: float
    ) -> tuple[float, float]:
        how: dict[str, Any] = {"tol": _TOLERANCE, "fallback": True}
        if not self.small:
            how = {"method": "sample", "steps": _STEPS}
        how |= {"seed": self.seed, **self.scheme}
        return self._interval(found, lambda net, q: stationary(net, q, **how).entropy, level, least)

    def _interval(
        self,
        found: Basins | Stationary,
        solve: Callable[[Network, Floats], float],
        level: float,
        least: float,
    ) -> tuple[float, float]:
        """An interval whose arms are at `least` so long.

        One more draw falls beyond the lowest or the highest of k at odds of 2 in k + 1.
        """
        count = max(19, math.ceil(2 / (1 - level) - 1 - 1e-9))
        # Sampled entropies are too low, all by about as much, so only their differences count.
        own, shifts = found.entropy if self.small else solve(self.network, self.q), []
        with checkpoints("solving drawn networks", count) as advance:
            for net, q in self._drawn(count):
                shifts.append(solve(net, q) - own)
                advance(1)
        if np.isnan([found.entropy, *shifts]).any():
            # Some runs did not mix or settle, so those networks may have any entropy.
            return self.any_entropy
        shifts, skip = sorted(shifts), max(0, int((count + 1) * (1 - level) / 2 + 1e-9) - 1)
        low, high = found.entropy_interval or (found.entropy, found.entropy)
        arms = np.maximum([-shifts[skip], shifts[-1 - skip]], 0)
        stretch, mirrored = self.widening
        down, up = (stretch * np.maximum(arms, mirrored * arms[::-1]) + 1e-9).clip(least).tolist()
        low, high = low - down, high + up
        return max(0.0, low), max(found.entropy, min(high, len(self.nodes) * math.log(2)))

    def _drawn(self, count: int) -> list[tuple[Network, Floats]]:
        if count not in self._draws:
            rng = np.random.default_rng(self.seed)
            sizes = map(len, np.array_split(range(count), len(self.rounds)))
            self._draws[count] = [
                (self._network(rules), flip_rates(learnt, rng))
                for learnt, size in zip(self.rounds, sizes, strict=True)
                for rules in draw_rules(learnt, size, self.thrift, rng)
            ]
        return self._draws[count]

    def _basins(self, net: Network) -> Basins:
        seconds = None if self.small else _SECONDS
        return basins(net, fallback=True, time_limit=seconds, seed=self.seed, **self.scheme)

    def _network(self, rules: list[Candidate]) -> Network:
        tables = (([self.nodes[i] for i in rule.regulators], rule.table) for rule in rules)
        return Network.from_truth_tables(dict(zip(self.nodes, tables, strict=True)))


def draw_rules(
    learnt: Learnt, count: int, thrift: float, rng: np.random.Generator
) -> list[list[Candidate]]:
    """The rules of `count` networks from the posterior."""
    columns = []
    for evidence in learnt.evidence:
        found = searches(replace(evidence, limits=evidence.limits._replace(thrift=thrift)))
        merits = [_FORMULA_BONUS * kind - search.best.cost for kind, search in enumerate(found)]
        sizes = rng.multinomial(count, softmax(merits))
        rules = [
            rule.essential()
            for search, size in zip(found, sizes.tolist(), strict=True)
            for rule in search.draw(size, rng)
        ]
        columns.append([rules[i] for i in rng.permutation(count)])
    return list(map(list, zip(*columns, strict=True)))

"""Learning every node's rule from transitions between known states, under either update scheme.

Each node's q, shared among the nodes as far as their flips allow.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.special import chdtrc, rel_entr

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.timeseries.data import Bits, distinct_rows, sums_by
from markovbn.timeseries.rules.formulas import FormulaSearch
from markovbn.timeseries.rules.tables import Candidate, Evidence, Limits, TableSearch, flip_rate

_ROUNDS = 4
_SUSPICIOUS_Q = 1.4
_UNEQUAL_RATES = 1e-4


@dataclass(frozen=True, eq=False)
class Learnt:
    """The `evidence` on each node, its rule, and its `flips` in so many `trials`.

    Under asynchronous updating, `shares` has each node's odds of being drawn.
    """

    evidence: list[Evidence]
    rules: list[Candidate]
    flips: Floats
    trials: Floats
    shares: Floats | None = None

    @property
    def rates(self) -> Floats | None:
        """The `shares`, if they are unequal."""
        return self.shares if self.shares is not None and np.ptp(self.shares) else None

    @cached_property
    def open_rows(self) -> list[Mask]:
        """The rows of each table with a tie, or with a vote of less than one nat."""
        pairs = zip(self.evidence, self.rules, strict=True)
        return [np.abs(votes.margins(rule.regulators)) < 1 for votes, rule in pairs]


Learner: TypeAlias = Callable[[Bits, Bits, list[Limits], bool], Learnt]


def successors(rules: list[Candidate], states: Mask) -> Mask:
    """The value of every rule in each state."""
    return np.transpose([rule.values(states) for rule in rules])


def searches(evidence: Evidence, thorough: bool = True) -> list[TableSearch | FormulaSearch]:
    """The searches among tables and, if anything may regulate the node, among formulas."""
    tables = TableSearch(evidence, thorough)
    return [tables, FormulaSearch(evidence)] if evidence.limits.allowed else [tables]


def learn_synchronous(before: Bits, after: Bits, limits: list[Limits], thorough: bool) -> Learnt:
    """Each next value is a vote for that row of the rule. `after` may have missing values."""
    states, numbers, _ = distinct_rows(before == 1)
    on, off = sums_by(numbers, after == 1), sums_by(numbers, after == 0)
    evidence = [Evidence(states, *node) for node in zip(on.T, off.T, limits, strict=True)]
    rules = _best_rules(evidence, thorough)
    flips = np.where(successors(rules, states), off, on).sum(axis=0)
    return Learnt(evidence, rules, flips, (on + off).sum(axis=0))


def learn_asynchronous(before: Bits, after: Bits, limits: list[Limits], thorough: bool) -> Learnt:
    """A node changes with probability q where it agrees with its rule, and more often elsewhere.

    So a change is a strong vote for the new value, and a step without one a weak vote for the old.
    The rules and the two probabilities are found in turn.
    """
    states, numbers, _ = distinct_rows(before == 1)
    n, changed = before.shape[1], before + after == 1
    moves, stays = sums_by(numbers, changed), sums_by(numbers, (after >= 0) & ~changed)
    q = np.full(n, min(np.median(flip_rate(moves.sum(axis=0), len(before))) / 2, 0.25 / n))
    shares = np.full(n, 1 / n)
    targets: Mask | None = None
    for _ in range(_ROUNDS):
        if targets is not None:
            # At the wrong rate, a slow node looks like an input that flips more than the others.
            idle = (targets == states).all(axis=0) & (q > _SUSPICIOUS_Q * np.median(q))
            shares = np.where(idle, np.minimum(2 * (q - np.median(q)), 1), shares)
            q = np.where(idle, np.median(q), q)
        eager = np.minimum(q + shares * (1 - 2 * q), 1 - 1e-9)
        leave, keep = moves * np.log(eager / q), stays * np.log((1 - q) / (1 - eager))
        on, off = np.where(states, keep, leave), np.where(states, leave, keep)
        evidence = [Evidence(states, *node, True) for node in zip(on.T, off.T, limits, strict=True)]
        rules = _best_rules(evidence, thorough)
        earlier, targets = targets, successors(rules, states)
        pending = targets != states
        flips, trials = (moves * ~pending).sum(axis=0), ((moves + stays) * ~pending).sum(axis=0)
        q = np.minimum((flips + 1) / (trials + 1 / flip_rate(flips.sum(), trials.sum())), 0.49)
        drawn, due = (moves * pending).sum(axis=0), ((moves + stays) * pending).sum(axis=0)
        shares = _shares(drawn, due, q)
        if earlier is not None and np.array_equal(targets, earlier):
            break
    # Drawing an input changes nothing, so the inputs take whatever draws the others leave.
    if np.ptp(shares) and (inputs := due == 0).any():
        shares[inputs] = max(1 - shares[~inputs].sum(), 0.01 / n) / inputs.sum()
    return Learnt(evidence, rules, flips, trials, shares)


def _shares(moves: Floats, trials: Floats, q: Floats) -> Floats:
    """How often each node is drawn: 1/n, unless its moves when pending say otherwise."""
    even = np.full(len(q), 1 / len(q))
    expected = np.minimum(q + even * (1 - 2 * q), 1 - 1e-9)
    seen = (moves + expected) / (trials + 1)
    gain = trials @ (rel_entr(seen, expected) + rel_entr(1 - seen, 1 - expected))
    if not chdtrc(max(1, np.count_nonzero(trials)), 2 * gain) < _UNEQUAL_RATES:
        return even
    return np.clip((seen - q) / (1 - 2 * q), even / 100, 1)


def _best_rules(evidence: list[Evidence], thorough: bool) -> list[Candidate]:
    rules = []
    with checkpoints("learning rules" if thorough else None, len(evidence)) as advance:
        for votes in evidence:
            found = [search.best for search in searches(votes, thorough)]
            rules.append(min(found, key=lambda rule: rule.cost))
            advance(1)
    return rules


_SIGNIFICANCE = 0.002


def flip_rates(learnt: Learnt, rng: np.random.Generator | None = None) -> Floats:
    """Each node's q: the estimate, or with `rng` a draw from its posterior.

    ν depends on the ratios of the rates, which a few flips a node fix badly. So the nodes share
    one q, except where their counts contradict that.
    """
    groups = _alike(learnt.flips, learnt.trials)
    flips, trials = np.bincount(groups, learnt.flips), np.bincount(groups, learnt.trials)
    q = flips / np.maximum(trials, 1)
    if rng is not None:
        q = rng.beta(flips + 0.5, trials - flips + 0.5)
    return np.minimum(q, 0.5)[groups]


def _alike(flips: Floats, trials: Floats) -> Indices:
    """A group for each node: 0 for those that share their q, and one each for the others."""
    shared = np.ones(len(flips), bool)
    while shared.sum() > 1:
        q = flips[shared].sum() / max(trials[shared].sum(), 1)
        gains = rel_entr(flips, trials * q) + rel_entr(trials - flips, trials * (1 - q))
        gains[~shared] = 0
        alone = chdtrc(1, 2 * gains.max()) * len(flips) < _SIGNIFICANCE
        if not alone and not chdtrc(shared.sum() - 1, 2 * gains.sum()) < _SIGNIFICANCE:
            break
        shared[gains.argmax()] = False
    return np.cumsum(~shared) * ~shared

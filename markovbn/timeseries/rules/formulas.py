"""The search for a short AND/OR formula of a node's rule, and draws from its posterior.

A truth table of many regulators has more rows than a series visits. Published rules with many
regulators are short formulas, which the visited rows pin down and which extend to the others.
Scoring the edits of a formula of L literals takes time of order L n u / 64, for u distinct states.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.network.states import index_to_bits
from markovbn.timeseries.kernels import AND, OR, score_edits, wander
from markovbn.timeseries.rules.tables import Candidate, Evidence

# Gates and literals in prefix order.
Formula: TypeAlias = tuple[int, ...]

_MOST_SYMBOLS = 79
_VOTES_PER_NAT = 64
_STEPS_PER_LITERAL = 30


class FormulaSearch:
    """Finds `best`: the most probable formula that a local search reaches.

    A literal is one of 2n, behind one of two gates, at one of about two places, so it costs
    ln 8n nats. The first literal of a known regulator is free.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.n = evidence, len(evidence.limits.allowed)
        self.unit = 1 / _VOTES_PER_NAT if evidence.in_nats else 1.0
        self.literals, self.weights = _pack(
            evidence.columns, (evidence.on - evidence.off) / self.unit
        )
        self.price, self.ones = float(np.log(8 * self.n)), float(evidence.on.sum())
        # About the votes that a literal must gain.
        self.toll = self.price * evidence.limits.thrift / (self.unit if evidence.in_nats else 4)
        self.ends: dict[Formula, tuple[float, Formula]] = {}
        cost, self.formula = self._descend((0,))
        improved = True
        while improved:
            # Cutting off a branch and growing it again leaves most local optima.
            improved = False
            for regrown, formula in map(self._descend, _cuts(self.formula)):
                if regrown < cost - 1e-6:
                    cost, self.formula, improved = regrown, formula, True
                    break
        self.best = self._rule(self.formula, cost)

    def draw(self, count: int, rng: np.random.Generator) -> list[Candidate]:
        """Rules from the posterior, by Metropolis-Hastings steps from the best formula."""
        code, size = np.resize(np.array(self.formula), _MOST_SYMBOLS), len(self.formula)
        odds = np.array([self.evidence.worth(self.best) * self.unit, self.price])
        known = np.isin(np.arange(self.n), self.evidence.known).astype(np.int64)
        most, drawn = self.evidence.limits.most, []
        for _ in range(count):
            dice = rng.random((_STEPS_PER_LITERAL * 2 * self.n, 4))
            size = wander(code, size, self.literals, self.weights, odds, known, most, dice)
            drawn.append(self._rule(tuple(code[:size].tolist())))
        return drawn

    def _prior(self, formula: Formula) -> float:
        read, known = {symbol % self.n for symbol in formula if symbol >= 0}, self.evidence.known
        if len(formula) > _MOST_SYMBOLS or len(read.union(known)) > self.evidence.limits.most:
            return np.inf
        return self.price * ((len(formula) + 1) // 2 - len(read.intersection(known)))

    def _descend(self, formula: Formula) -> tuple[float, Formula]:
        """Take the best edit until none lowers the cost."""
        if formula not in self.ends:
            gain, ends, edits = score_edits(
                np.array(formula), self.literals, self.weights, self.toll
            )
            gains = np.append(edits[:, :, 0], gain)
            fits = self.evidence.cost(np.maximum(self.ones - self.unit * gains, 0))
            fits /= self.evidence.limits.thrift
            cost, fits = fits[-1] + self._prior(formula), fits[:-1].reshape(-1, 6)
            offers = [(fits[at, side], cut) for at, side, cut in _halves(formula, ends.tolist())]
            fits[np.array(formula) < 0, 0] = np.inf
            for kind, at in enumerate(fits.argmin(axis=0).tolist()):
                if term := [one for one in edits[at, kind, 1:].tolist() if one >= 0]:
                    outer, inner = (OR, AND) if kind < 4 else (AND, OR)
                    part = [outer] * (kind > 0) + [inner] * (len(term) - 1) + term
                    offers.append(
                        (fits[at, kind], (*formula[:at], *part, *formula[at + (kind == 0) :]))
                    )
            lowest, best = min((fit + self._prior(one), one) for fit, one in offers)
            self.ends[formula] = cost, formula
            if lowest < cost - 1e-6:
                self.ends[formula] = self._descend(best)
        return self.ends[formula]

    def _rule(self, formula: Formula, cost: float = np.inf) -> Candidate:
        places = sorted({one % self.n for one in formula if one >= 0}.union(self.evidence.known))
        bits = index_to_bits(np.arange(1 << len(places)), len(places)).T == 1
        stack: list[Mask] = []
        for symbol in reversed(formula):
            if symbol >= 0:
                stack.append(bits[places.index(symbol % self.n)] ^ (symbol >= self.n))
            else:
                left, right = stack.pop(), stack.pop()
                stack.append(left & right if symbol == AND else left | right)
        return Candidate(self.evidence.nodes(tuple(places)), stack[0], cost)


def _pack(states: Mask, margins: Floats) -> tuple[Any, Indices]:
    """The literals in words of 64 states. A state is entered once for each bit of its margin."""
    votes = margins.round().astype(np.int64)
    rows, weights = [np.zeros(0, np.int64)], []
    for power in 1 << np.arange(int(np.abs(votes).max()).bit_length()):
        for sign in (1, -1):
            members = np.flatnonzero((sign * votes).clip(0) & power)
            rows += [members, np.full(-len(members) % 64, -1)]
            weights += [sign * power] * -(-len(members) // 64)
    order = np.concatenate(rows)
    bits = np.ascontiguousarray(states[order].T)
    literals = np.packbits(np.vstack([bits, ~bits]) & (order >= 0), axis=1)
    return literals.view(np.uint64), np.array(weights, np.int64)


def _halves(formula: Formula, ends: list[int]) -> Iterator[tuple[int, int, Formula]]:
    """For each gate and each of its sides, the formula in which that side takes its place."""
    for at, symbol in enumerate(formula):
        if symbol < 0:
            for side, start in enumerate((at + 1, ends[at + 1])):
                yield at, side, formula[:at] + formula[start : ends[start]] + formula[ends[at] :]


def _cuts(formula: Formula) -> list[Formula]:
    ends = [0] * len(formula)
    for at in reversed(range(len(formula))):
        ends[at] = at + 1 if formula[at] >= 0 else ends[ends[at + 1]]
    return [cut for _, _, cut in _halves(formula, ends)]

"""The search for one node's rule, among truth tables and among AND/OR formulas.

Each recorded transition is a vote for the value of the rule in one state. A rule's cost is the nats
that it takes to state the rule and then the votes: -ln prior - ln likelihood. The cheapest rule is
the most probable.

A truth table of many regulators has more rows than a series visits. Published rules with many
regulators are short formulas, which the visited rows pin down and which extend to the others. But a
formula is long for a rule such as parity. So both families are searched.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit, softmax

from markovbn._runtime.types import Floats, Indices, Mask, Words
from markovbn.network.states import index_to_bits
from markovbn.timeseries.kernels import AND, OR, grown_costs, metropolis, score_edits

# Gates and literals in prefix order, as `kernels` describes.
Formula: TypeAlias = tuple[int, ...]

# The constants below are all empirical, in the sense of the package's docstring.

# Sets of regulators up to this size are all tried, since no part of a parity rule hints at the
# whole, as far as so many operations allow for each size.
_EXHAUSTIVE_SIZE, _EXHAUSTIVE_WORK = 3, 5e7
# Larger sets grow from so many of the best smaller ones, until so many sizes have brought no gain.
_BEAM, _SIZES_WITHOUT_GAIN = 4, 2
# At least so many sets of each size are kept for the draws from the posterior.
_KEPT_SETS = 32

# The longest formula has 40 literals and 39 gates.
_MOST_SYMBOLS = 79
# Formulas are scored on whole votes, so a nat of log-likelihood ratio counts as so many.
_VOTES_PER_NAT = 64
# The Metropolis-Hastings steps between two draws, for each possible literal.
_STEPS_PER_LITERAL = 30


class SearchSettings(NamedTuple):
    """The nodes that may regulate one node, those among them that do, and the most that may.

    The log-likelihood is divided by the `temperature`, so one above 1 keeps the rule simple. A
    search that is not `thorough` uses the beam even for the smallest sets.
    """

    allowed: tuple[int, ...]
    known: tuple[int, ...]
    most: int
    temperature: float = 1.0
    thorough: bool = True


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rule as a truth table, whose first regulator is the highest bit, and its cost."""

    regulators: tuple[int, ...]
    table: Mask
    cost: float = np.inf

    def values(self, states: Mask) -> Mask:
        """The rule's value in each state."""
        return self.table[_table_rows(states, self.regulators)]

    def essential(self) -> Candidate:
        """The same rule without the regulators that it ignores."""
        cube = self.table.reshape((2,) * len(self.regulators))
        used = [bool(np.diff(cube, axis=axis).any()) for axis in range(cube.ndim)]
        kept = tuple(node for node, read in zip(self.regulators, used, strict=True) if read)
        return Candidate(kept, cube[tuple(slice(None) if read else 0 for read in used)].ravel())


@dataclass(frozen=True, eq=False)
class Evidence:
    """The distinct `states`, shape (u, n), and the votes in each that the rule gives `on` or `off`.

    The votes count transitions, or with `in_nats` they are log-likelihood ratios.
    """

    states: Mask
    on: Floats
    off: Floats
    settings: SearchSettings
    in_nats: bool = False

    @cached_property
    def total(self) -> float:
        """All votes."""
        return float(self.on.sum() + self.off.sum())

    @property
    def columns(self) -> Mask:
        """The states of the allowed regulators. Both searches number them from 0."""
        return np.ascontiguousarray(self.states[:, list(self.settings.allowed)])

    @cached_property
    def known(self) -> tuple[int, ...]:
        """The known regulators, by their place in `columns`."""
        return tuple(map(self.settings.allowed.index, self.settings.known))

    def nodes(self, places: tuple[int, ...]) -> tuple[int, ...]:
        """The nodes at these places of `columns`."""
        return tuple(self.settings.allowed[place] for place in places)

    def cost(self, errors: Floats) -> Floats:
        """The tempered -ln likelihood of rules with that many errors, each at its own best q."""
        if self.in_nats:
            return errors / self.settings.temperature
        q = flip_rate(errors, self.total)
        nats = -errors * np.log(q) - (self.total - errors) * np.log1p(-q)
        return nats / self.settings.temperature

    def nats_per_vote(self, rule: Candidate) -> float:
        """The tempered ln((1 - q) / q), at the q that suits `rule`."""
        errors = np.where(rule.values(self.states), self.off, self.on).sum()
        nats = 1.0 if self.in_nats else float(np.log(1 / flip_rate(errors, self.total) - 1))
        return nats / self.settings.temperature

    def margins(self, regulators: tuple[int, ...]) -> Floats:
        """The votes for 1 less the votes for 0, in each row of a truth table."""
        rows = _table_rows(self.states, regulators)
        return np.bincount(rows, self.on - self.off, 1 << len(regulators)).astype(float)


def flip_rate(errors: Any, total: Any) -> Floats:
    """The node's q, if `errors` of `total` transitions are flips; never 0, never above ½.

    It is the posterior mean under Jeffreys' prior.
    """
    return np.minimum((errors + 0.5) / (total + 1), 0.5)


def _table_rows(states: Mask, regulators: tuple[int, ...]) -> Indices:
    """Each state's row in a truth table of the `regulators`."""
    return states[:, list(regulators)] @ (1 << np.arange(len(regulators))[::-1])


def searches(evidence: Evidence) -> list[TableSearch | FormulaSearch]:
    """The searches among tables and, if anything may regulate the node, among formulas."""
    tables = TableSearch(evidence)
    return [tables, FormulaSearch(evidence)] if evidence.settings.allowed else [tables]


class TableSearch:
    """Finds `best`: the most probable regulators, with the majority's value in each row.

    It is the best-fit problem of Lähdesmäki, Shmulevich and Yli-Harja (2003), with a prior in place
    of a fixed number of regulators, and a beam in place of all sets. Beforehand, k regulators
    beyond the known ones have the odds e^-k, and their sets are equally likely. The table is summed
    out of the likelihood, so a set pays for each row that it splits without need.

    Adding each of n nodes to one set takes time and memory of order u n, for u distinct states.
    `costs` has the cost of every set that was kept.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        settings, known = evidence.settings, evidence.known
        # A last column of zeros is a regulator that changes nothing, and scores a set as it is.
        self.states = np.pad(evidence.columns, ((0, 0), (0, 1))).astype(np.float32)
        self.costs: dict[tuple[int, ...], float] = {}
        best, sets = known, [known]
        wide = max(_BEAM, int(_EXHAUSTIVE_WORK / self.states.size)) if settings.thorough else _BEAM
        for size in range(len(known) + 1, min(settings.most, len(settings.allowed)) + 1):
            added = size - len(known)
            sets = self._grow(sets, wide if added < _EXHAUSTIVE_SIZE else _BEAM)
            best = self._prune(min(best, sets[0], key=self._cost))
            if added >= _EXHAUSTIVE_SIZE and size >= len(best) + _SIZES_WITHOUT_GAIN:
                break
        regulators = evidence.nodes(best)
        table = _majority_table(evidence.margins(regulators), len(best))
        self.best = Candidate(regulators, table, self._cost(best))

    def draw(self, count: int, rng: np.random.Generator) -> list[Candidate]:
        """Rules from the posterior: a set among those that were kept, and then each row."""
        sets, odds = list(self.costs), softmax(-np.array(list(self.costs.values())))
        nats = self.evidence.nats_per_vote(self.best)
        drawn = []
        for number in rng.choice(len(sets), count, p=odds):
            regulators = self.evidence.nodes(sets[number])
            chances = expit(nats * self.evidence.margins(regulators))
            drawn.append(Candidate(regulators, rng.random(len(chances)) < chances))
        return drawn

    def _score(self, sets: list[tuple[int, ...]]) -> Floats:
        """-ln likelihood of each set with each node added; infinite for a node that it has."""
        votes, temperature = self.evidence, self.evidence.settings.temperature
        table = np.array(sets, np.int64)
        margins = ((votes.on - votes.off) / temperature).astype(np.float32)
        costs = grown_costs(self.states, margins, table, votes.total / temperature, votes.in_nats)
        np.put_along_axis(costs, table, np.inf, axis=1)
        return costs

    def _prior(self, size: int) -> float:
        """-ln prior of one set of so many regulators."""
        known = len(self.evidence.known)
        return math.log(math.comb(self.states.shape[1] - 1 - known, size - known)) + size - known

    def _cost(self, places: tuple[int, ...]) -> float:
        if places not in self.costs:
            self.costs[places] = float(self._score([places])[0, -1]) + self._prior(len(places))
        return self.costs[places]

    def _grow(self, sets: list[tuple[int, ...]], keep: int) -> list[tuple[int, ...]]:
        """The best `keep` sets that have one more regulator than one of `sets`."""
        size = len(sets[0]) + 1
        costs = self._score(sets)[:, :-1] + self._prior(size)
        # A set may have grown from any of its `size` subsets.
        order = np.argsort(costs, axis=None, kind="stable")[: max(size * keep, _KEPT_SETS)]
        order = order[np.isfinite(costs.flat[order])]
        grown = {
            tuple(sorted((*sets[at // costs.shape[1]], at % costs.shape[1]))): cost
            for at, cost in zip(order.tolist(), costs.flat[order].tolist(), strict=True)
        }
        self.costs |= grown
        return list(grown)[:keep]

    def _prune(self, places: tuple[int, ...]) -> tuple[int, ...]:
        """Drop regulators that later ones have made needless."""
        optional = [place for place in places if place not in self.evidence.known]
        smaller = [tuple(other for other in places if other != place) for place in optional]
        best = min([places, *smaller], key=self._cost)
        return best if best == places else self._prune(best)


def _majority_table(margins: Floats, size: int) -> Mask:
    """The majority in each row; a row without one follows the decided rows nearest to it.

    A decided row that differs in d regulators has the weight 10^-d.
    """
    decided = np.sign(margins).reshape((2,) * size)
    nearby = decided
    for axis in range(size):
        nearby = nearby + 0.1 * np.flip(nearby, axis)
    return np.ravel(np.where(decided == 0, nearby, decided) > 0)


class FormulaSearch:
    """Finds `best`: the most probable formula that a local search reaches.

    A literal is one of 2n, behind one of two gates, at one of about two places, so it costs
    ln 8n nats. The first literal of a known regulator is free. The search takes the best edit until
    none helps. It then cuts off each branch in turn and lets it grow again, which leaves most local
    optima.

    Scoring the edits of a formula of L literals takes time of order L n u / 64, for u distinct
    states. `optima` has the cost and the formula that the edits lead to from each formula met.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.n = len(evidence.settings.allowed)
        self.unit = 1 / _VOTES_PER_NAT if evidence.in_nats else 1.0
        margins = (evidence.on - evidence.off) / self.unit
        self.literals, self.weights = _pack(evidence.columns, margins)
        self.literal_cost = float(np.log(8 * self.n))
        self.optima: dict[Formula, tuple[float, Formula]] = {}
        cost, self.formula = self._descend((0,))
        while True:
            regrown = (self._descend(cut) for _, _, cut in _cuts(self.formula))
            better = next((found for found in regrown if found[0] < cost - 1e-6), None)
            if better is None:
                break
            cost, self.formula = better
        self.best = self._rule(self.formula, cost)

    def draw(self, count: int, rng: np.random.Generator) -> list[Candidate]:
        """Rules from the posterior, by Metropolis-Hastings steps from the best formula."""
        nats = np.array([self.evidence.nats_per_vote(self.best) * self.unit, self.literal_cost])
        known = np.isin(np.arange(self.n), self.evidence.known).astype(np.int64)
        limits = self.evidence.settings.most, _MOST_SYMBOLS
        code = np.array(self.formula)
        drawn = []
        for _ in range(count):
            uniforms = rng.random((_STEPS_PER_LITERAL * 2 * self.n, 4))
            code = metropolis(code, self.literals, self.weights, nats, known, limits, uniforms)
            drawn.append(self._rule(tuple(code.tolist())))
        return drawn

    def _prior(self, formula: Formula) -> float:
        """-ln prior, up to a constant; infinite beyond the limits."""
        read, known = {symbol % self.n for symbol in formula if symbol >= 0}, self.evidence.known
        if len(formula) > _MOST_SYMBOLS or len(read.union(known)) > self.evidence.settings.most:
            return np.inf
        return self.literal_cost * ((len(formula) + 1) // 2 - len(read.intersection(known)))

    def _descend(self, formula: Formula) -> tuple[float, Formula]:
        """Take the best edit until none lowers the cost. Returns the last cost and formula."""
        if formula in self.optima:
            return self.optima[formula]
        votes = self.evidence
        # The votes that a literal must gain. At the usual q, a counted vote is worth about 4 nats.
        price = self.literal_cost * votes.settings.temperature / (self.unit if votes.in_nats else 4)
        gain, edits = score_edits(np.array(formula), self.literals, self.weights, price)
        errors = votes.on.sum() - self.unit * np.append(edits[:, :, 0], gain)
        fits = votes.cost(np.maximum(errors, 0))
        cost = fits[-1] + self._prior(formula)
        offers = self._edited(formula, edits, fits[:-1].reshape(len(formula), -1))
        lowest, best = min((fit + self._prior(edited), edited) for fit, edited in offers)
        self.optima[formula] = self._descend(best) if lowest < cost - 1e-6 else (cost, formula)
        return self.optima[formula]

    def _edited(
        self, formula: Formula, edits: Indices, fits: Floats
    ) -> list[tuple[float, Formula]]:
        """The fit and the formula after each cut, and after the best of each other kind of edit."""
        offers = [(fits[at, side], cut) for at, side, cut in _cuts(formula)]
        fits[np.array(formula) < 0, 0] = np.inf
        for kind, at in enumerate(fits.argmin(axis=0).tolist()):
            term = [literal for literal in edits[at, kind, 1:].tolist() if literal >= 0]
            if not term:
                continue
            if kind == 0:
                part = term
            elif kind < 4:
                part = [OR, *[AND] * (len(term) - 1), *term, formula[at]]
            else:
                negated = [(literal + self.n) % (2 * self.n) for literal in term]
                part = [AND, *[OR] * (len(term) - 1), *negated, formula[at]]
            offers.append((fits[at, kind], (*formula[:at], *part, *formula[at + 1 :])))
        return offers

    def _rule(self, formula: Formula, cost: float = np.inf) -> Candidate:
        """The formula as a truth table of the nodes that it reads, and of the known regulators."""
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


def _pack(states: Mask, margins: Floats) -> tuple[Words, Indices]:
    """The literals in words of 64 states, and the votes that each state of a word has.

    A state is entered once for each bit of its margin. So all states of a word have the same power
    of two, and counting its set bits counts their votes.
    """
    votes = margins.round().astype(np.int64)
    rows, weights = [np.zeros(0, np.int64)], []
    for power in 1 << np.arange(int(np.abs(votes).max()).bit_length()):
        for sign in (1, -1):
            members = np.flatnonzero((sign * votes).clip(0) & power)
            rows += [members, np.full(-len(members) % 64, -1)]
            weights += [sign * power] * math.ceil(len(members) / 64)
    order = np.concatenate(rows)
    bits = np.ascontiguousarray(states[order].T)
    literals = np.packbits(np.vstack([bits, ~bits]) & (order >= 0), axis=1)
    return literals.view(np.uint64), np.array(weights, np.int64)


def _cuts(formula: Formula) -> Iterator[tuple[int, int, Formula]]:
    """For each gate and each of its sides, the formula in which that side takes its place."""
    ends = [0] * len(formula)
    for at in reversed(range(len(formula))):
        ends[at] = at + 1 if formula[at] >= 0 else ends[ends[at + 1]]
    for at, symbol in enumerate(formula):
        if symbol < 0:
            for side, start in enumerate((at + 1, ends[at + 1])):
                yield at, side, formula[:at] + formula[start : ends[start]] + formula[ends[at] :]

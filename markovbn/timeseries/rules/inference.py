"""Learning a network from a series, through any gaps and misread bits.

The method is stochastic EM (Celeux and Diebolt, 1985). Each round draws the hidden states given the
network (`StateSpaceModel.filter`), and learns the network given the states (`_learn_synchronous` or
`_learn_asynchronous`). A round costs one pass of the filter and one search for each node. A
complete, correct series needs only the searches.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc, rel_entr

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Mask
from markovbn.chain.base import Update
from markovbn.timeseries.data import MISSING, Bits, Recording, distinct_rows, sums_by
from markovbn.timeseries.diagnostics import are_correlated
from markovbn.timeseries.kernels import run_filter, run_model
from markovbn.timeseries.misfit import Events, stepwise_misfit
from markovbn.timeseries.rules.search import (
    Candidate,
    Evidence,
    SearchSettings,
    flip_rate,
    searches,
)

# The filter stores so many states, which take 13 MB at 24 nodes; a round number.
_STORED_STATES = 1 << 18

# The constants below are all empirical, in the sense of the package's docstring.

# The states that the filter follows in the last rounds, and in the earlier ones.
_BEAM, _NARROW_BEAM = 1024, 128
# The rounds through gaps; those through misread bits, while cooling and then at a temperature of 1;
# and the thorough ones that end either run.
_GAP_ROUNDS = 3
_COOLING_ROUNDS, _SETTLING_ROUNDS = 10, 3
_FINAL_ROUNDS = 2
# The first temperature makes the data count like so many transitions, and is at least so high.
_TEMPERED_STEPS, _LEAST_TEMPERATURE = 200, 2.0
# While cooling, q is held at one flip for so many misread bits.
_MISREADS_PER_FLIP = 16
# Departures follow each other if that shows by so many standard errors, and as such a correlation.
_MEMORY_ERRORS, _MEMORY_CORRELATION = 5, 0.05
# Misread bits are assumed if they raise the log-likelihood by this many nats.
_CONVINCING = 20
# Where misread bits outnumber flips, the rules are seldom learnt to the last row, and the intervals
# are widened for that. A misfit must then account for this share of the flips and misread bits.
_MISREAD_TOLERANCE = 0.1

# Asynchronous rules and rates are found in turn, for at most so many rounds.
_ASYNCHRONOUS_ROUNDS = 4
# An apparent input that flips so many times as often as the median node may be a slow node.
_SUSPICIOUS_Q = 1.4
# The significance at which the nodes are taken to be drawn at unequal rates.
_UNEQUAL_RATES = 1e-4
# One node is drawn at a time, so the rates add up to 1. A sum above this is no error of estimation.
_MOST_UPDATES = 1.5


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """Each node's rule and q, its `rates` if one node updates at a time, and the misread rate."""

    rules: list[Candidate]
    q: Floats
    rates: Floats | None
    misread: float = 0.0

    def filter(
        self, data: Recording, rng: np.random.Generator, beam: int = _BEAM
    ) -> tuple[Bits, float]:
        """A draw of the hidden states from their posterior, and the log-likelihood of the data.

        The Boolean Kalman filter (Braga-Neto, 2011) carries a probability for each of the 2^n
        states, from a uniform start in each series. Here a state whose probability is below
        1 / `beam` is raised to that or dropped, at odds that keep its mean. So about `beam` states
        remain at most, and a step takes time of order n for each of them. The memory is that
        of the series, and a store of states of fixed size.
        """
        # The axes: whether a series begins, the node, its record (0, 1, missing), its update.
        q = np.array([self.q.clip(1e-9), np.full(len(self.q), 0.5)])[:, :, None, None]
        on = np.abs(np.arange(2) - q)
        if_on = np.array([self.misread, 1 - self.misread, 1])[:, None]
        if_off = np.array([1 - self.misread, self.misread, 1])[:, None]
        recorded = on * if_on + (1 - on) * if_off
        odds = np.concatenate([np.log(recorded), on * if_on / recorded], axis=-1)
        rates = np.zeros(0) if self.rates is None else self.rates / max(1, self.rates.sum())
        values, first = np.ascontiguousarray(data.values), data.first
        stored = threshold(_STORED_STATES, "small blocks", 0)
        size = max(min(stored, (beam + 3) * (len(first) + 1)), 4 * (beam + 3))
        uniforms = rng.random((len(first), 3))
        path, logs = run_filter(values, first, self._packed, rates, odds, beam, size, uniforms)
        return path.view(np.int8), float(logs.sum())

    def rerun(self, states: Mask, first: Mask, rng: np.random.Generator) -> Mask:
        """Simulate series as long as those in `states`, from the rows there that come `first`."""
        path = rng.random(states.shape) < self.q
        path[first] = states[first]
        drawn = np.zeros(0, np.int64)
        if self.rates is not None:
            drawn = rng.choice(len(self.q), len(path), p=self.rates / self.rates.sum())
        run_model(path.view(np.uint8), first, self._packed, drawn)
        return path

    @cached_property
    def _packed(self) -> tuple[Any, ...]:
        """The rules as the kernels take them."""
        return (
            np.cumsum([0, *(len(rule.regulators) for rule in self.rules)]),
            np.array([node for rule in self.rules for node in rule.regulators], np.int64),
            np.cumsum([0, *(len(rule.table) for rule in self.rules)]),
            np.concatenate([rule.table for rule in self.rules]).astype(np.uint8),
        )


@dataclass(frozen=True, eq=False)
class Learnt:
    """What one round learnt: the `evidence` on each node, its rule, and its `flips` in `trials`.

    Under asynchronous updating, `rates` has each node's probability of being drawn.
    """

    evidence: list[Evidence]
    rules: list[Candidate]
    flips: Floats
    trials: Floats
    rates: Floats | None = None

    @cached_property
    def open_rows(self) -> list[Mask]:
        """The rows of each table with a tie, or with a margin of less than one nat."""
        pairs = zip(self.evidence, self.rules, strict=True)
        return [np.abs(votes.margins(rule.regulators)) < 1 for votes, rule in pairs]


def _successors(rules: list[Candidate], states: Mask) -> Mask:
    """The value of every rule in each state."""
    return np.transpose([rule.values(states) for rule in rules])


def _best_rules(evidence: list[Evidence]) -> list[Candidate]:
    """Each node's most probable rule, of either family."""
    label = "learning rules" if evidence[0].settings.thorough else None
    rules = []
    with checkpoints(label, len(evidence)) as advance:
        for votes in evidence:
            rules.append(min((one.best for one in searches(votes)), key=lambda rule: rule.cost))
            advance(1)
    return rules


def _learn_synchronous(before: Bits, after: Bits, settings: list[SearchSettings]) -> Learnt:
    """Each next value is a vote for that row of the rule. `after` may have missing values."""
    states, numbers, _ = distinct_rows(before == 1)
    on, off = sums_by(numbers, after == 1), sums_by(numbers, after == 0)
    evidence = [Evidence(states, *node) for node in zip(on.T, off.T, settings, strict=True)]
    rules = _best_rules(evidence)
    flips = np.where(_successors(rules, states), off, on).sum(axis=0)
    return Learnt(evidence, rules, flips, (on + off).sum(axis=0))


def _learn_asynchronous(before: Bits, after: Bits, settings: list[SearchSettings]) -> Learnt:
    """A node changes with probability q where it agrees with its rule, and more often elsewhere.

    There it is pending, and changes with probability q + r (1 - 2q), at a rate r of being drawn. So
    a change is a strong vote for the new value, and a step without one a weak vote for the old. The
    rules and the two probabilities are found in turn.
    """
    states, numbers, _ = distinct_rows(before == 1)
    n = before.shape[1]
    moves, known = sums_by(numbers, before + after == 1), sums_by(numbers, after != MISSING)
    q = np.full(n, min(np.median(flip_rate(moves.sum(axis=0), len(before))) / 2, 0.25 / n))
    rates = np.full(n, 1 / n)
    pending: Mask | None = None
    for _ in range(_ASYNCHRONOUS_ROUNDS):
        if pending is not None:
            # At the wrong rate, a slow node resembles an input that flips more than the others.
            slow = ~pending.any(axis=0) & (q > _SUSPICIOUS_Q * np.median(q))
            rates = np.where(slow, np.minimum(2 * (q - np.median(q)), 1), rates)
            q = np.where(slow, np.median(q), q)
        change = _change_probability(q, rates)
        leave, keep = moves * np.log(change / q), (known - moves) * np.log((1 - q) / (1 - change))
        on, off = np.where(states, keep, leave), np.where(states, leave, keep)
        votes = [Evidence(states, *node, True) for node in zip(on.T, off.T, settings, strict=True)]
        rules = _best_rules(votes)
        earlier, pending = pending, _successors(rules, states) != states
        flips, trials = (moves * ~pending).sum(axis=0), (known * ~pending).sum(axis=0)
        # Each q is drawn towards that of all nodes, by a prior that is worth one flip.
        q = np.minimum((flips + 1) / (trials + 1 / flip_rate(flips.sum(), trials.sum())), 0.49)
        due = (known * pending).sum(axis=0)
        rates = _update_rates((moves * pending).sum(axis=0), due, q)
        if earlier is not None and np.array_equal(pending, earlier):
            break
    # Drawing an input changes nothing, so the inputs take whatever draws the others leave.
    if np.ptp(rates) and (inputs := due == 0).any():
        rates[inputs] = max(1 - rates[~inputs].sum(), 0.01 / n) / inputs.sum()
    return Learnt(votes, rules, flips, trials, rates)


def _change_probability(q: Floats, rates: Floats) -> Floats:
    """The probability that a pending node changes: it is drawn or it flips, but not both."""
    return np.minimum(q + rates * (1 - 2 * q), 1 - 1e-9)


def _update_rates(moves: Floats, trials: Floats, q: Floats) -> Floats:
    """How often each node is drawn: 1/n, unless a G-test of its moves when pending rejects that."""
    even = np.full(len(q), 1 / len(q))
    expected = _change_probability(q, even)
    seen = (moves + expected) / (trials + 1)
    gain = trials @ (rel_entr(seen, expected) + rel_entr(1 - seen, 1 - expected))
    if chdtrc(max(1, np.count_nonzero(trials)), 2 * gain) < _UNEQUAL_RATES:
        return np.clip((seen - q) / (1 - 2 * q), even / 100, 1)
    return even


@dataclass(frozen=True, eq=False)
class Inferred:
    """What the last `rounds` learnt from the `data`, and the rate of `misread` bits."""

    data: Recording
    rounds: list[Learnt]
    misread: float

    @cached_property
    def model(self) -> StateSpaceModel:
        """The model of the last round."""
        learnt = self.rounds[-1]
        q = flip_rate(learnt.flips, learnt.trials)
        if self.misread:
            # A flip of a node that nothing reads cannot be told from a misread bit.
            q = np.full(len(q), np.median(q))
        return StateSpaceModel(learnt.rules, q, learnt.rates, self.misread)

    @property
    def mostly_misread(self) -> bool:
        """Whether misread bits are commoner than flips."""
        return bool(self.misread > self.model.q.mean())

    @cached_property
    def _filtered(self) -> tuple[Bits, float]:
        # Drawn once, so that all comparisons and tests of this model see the same states.
        return self.model.filter(self.data, np.random.default_rng(0))

    @property
    def log_likelihood(self) -> float:
        """Of the data, under the model."""
        return self._filtered[1]

    @property
    def drawn_states(self) -> Mask:
        """A draw of the states given the model and the data; the data, if it is whole and right.

        If the model is right, such a draw is distributed as the true states are, so it can be
        tested like a complete series.
        """
        whole = self.data.complete.all() and not self.misread
        return (self.data.values if whole else self._filtered[0]) == 1

    @cached_property
    def misfit(self) -> str | None:
        """How the single steps contradict the model, in words; None if they do not."""
        steps, rates = self.data.transitions, self.model.rates
        before, after = self.drawn_states[steps], self.drawn_states[steps + 1]
        recorded = self.data.values[steps + 1]
        targets = _successors(self.model.rules, before)
        known, pending = recorded != MISSING, targets != before
        if rates is None:
            kinds = [Events("flips", known & (after != targets), known)]
        elif (updates := rates[pending.any(axis=0)].sum()) > _MOST_UPDATES:
            return f"it updates one node a step, and the series shows {updates:.1f}"
        else:
            changed = known & (after != before)
            flips = Events("flips", changed & ~pending, known & ~pending)
            kinds = [flips, Events("updates", changed & pending, known & pending, exclusive=True)]
        if self.misread:
            kinds.append(Events("misread bits", known & (after != recorded), known))
        tolerated = _MISREAD_TOLERANCE if self.mostly_misread else 0.0
        return stepwise_misfit(kinds, before, targets, self.data.nodes, tolerated)


def infer(
    data: Recording,
    updates: list[Update],
    settings: list[SearchSettings],
    misread: float | None,
    rng: np.random.Generator,
) -> Inferred:
    """Learn the network. If the rate of `misread` bits is None, it is learnt too, and may be 0.

    `updates` has the schemes that may hold. A later one is taken only if the series contradicts the
    first one's network and not its own, and is likelier under it.
    """
    first, *others = (_StochasticEM(data, update, settings, rng) for update in updates)
    found = first.run(misread)
    for other in others:
        if found.misfit and other.through_gaps.log_likelihood > first.through_gaps.log_likelihood:
            rival = other.run(misread)
            if not rival.misfit and rival.log_likelihood > found.log_likelihood:
                return rival
    return found


@dataclass(eq=False)
class _StochasticEM:
    """The runs of EM under one update scheme. Those that may be needed twice are cached."""

    data: Recording
    update: Update
    settings: list[SearchSettings]
    rng: np.random.Generator

    def run(self, misread: float | None) -> Inferred:
        """The network behind the series, with misread bits if they are given or called for.

        They are called for if the plain network does not fit, and either they make it fit, or they
        outnumber the flips and raise the likelihood convincingly.
        """
        if misread == 0:
            return self.through_gaps
        if misread is not None:
            return self._better_of_two(self._through_misreads(misread), misread)
        # Without misread bits, rules must be long to explain them. A clear case skips that search.
        noisy = self._through_misreads(None) if self._seems_misread() else None
        if noisy and noisy.mostly_misread:
            return self._better_of_two(noisy, None)
        plain = self.through_gaps
        if not plain.misfit:
            return plain
        noisy = noisy or self._through_misreads(None)
        if noisy.mostly_misread or noisy.log_likelihood > plain.log_likelihood:
            noisy = self._better_of_two(noisy, None)
        gain = noisy.log_likelihood - plain.log_likelihood
        if noisy.mostly_misread and gain > _CONVINCING:
            return noisy
        return noisy if gain > 0 and not noisy.misfit else plain

    @property
    def _first_temperature(self) -> float:
        return max(_LEAST_TEMPERATURE, self.data.transitions.size / _TEMPERED_STEPS)

    @cached_property
    def _rough(self) -> Inferred:
        """Simple rules, from the series as it stands. Every run starts from them."""
        return self._maximize(self.data.filled, 0.0, self._first_temperature)

    def _seems_misread(self) -> bool:
        """Whether the simple rules explain the series better with misread bits than without.

        A misread bit is a departure from the rules in its own step and again in the next, whereas
        flips are independent. The likelihoods are compared only if the departures show that.
        """
        plain, steps = self._rough.model, self.data.transitions
        before, after = self.data.filled[steps], self.data.filled[steps + 1]
        pending = _successors(plain.rules, before == 1) != before
        rates = 1.0 if plain.rates is None else plain.rates
        residuals = (before != after) - plain.q - pending * rates * (1 - 2 * plain.q)
        if plain.rates is None:
            # Under synchronous updating, a change that fails to come is a flip too.
            residuals[pending] *= -1
        sums = residuals.sum(axis=1)
        products = (sums[:-1] * sums[1:])[np.diff(steps) == 1]
        if not are_correlated(products, residuals, _MEMORY_ERRORS, _MEMORY_CORRELATION):
            return False
        noisy = replace(plain, q=plain.q / 2, misread=float(plain.q.min()) / 2)
        return self._expect(noisy)[1] > self._expect(plain)[1] + _CONVINCING

    @cached_property
    def through_gaps(self) -> Inferred:
        """The network if no bit is misread."""
        if self.data.complete[self.data.observed].all():
            return self._maximize(self.data.filled, 0.0, thorough=True)
        found = self._rough
        for _ in range(_GAP_ROUNDS):
            found = self._maximize(self._expect(found.model)[0], 0.0)
        return self._finish(found, 0.0)

    def _through_misreads(self, misread: float | None) -> Inferred:
        """One run with misread bits, at the given rate or else at a learnt one.

        Plain EM stalls on rules that outvote a misread regulator by its neighbours. So the rules
        start simple and q starts low, which leaves a lone wrong bit to the misreading.
        """
        # About half of the departures are misread outcomes, and half come from misread regulators.
        found = replace(self._rough, misread=misread or float(self._rough.model.q.mean()) / 2)
        cooling = np.geomspace(self._first_temperature, 1, _COOLING_ROUNDS)
        for temperature in [*cooling, *[1.0] * _SETTLING_ROUNDS]:
            model = found.model
            if temperature > 1:
                model = replace(model, q=np.full(len(model.q), model.misread / _MISREADS_PER_FLIP))
            found = self._maximize(self._expect(model)[0], misread, temperature)
        return self._finish(found, misread)

    def _better_of_two(self, first: Inferred, misread: float | None) -> Inferred:
        """Runs end in different local optima. The rounds of the worse one are kept as doubt."""
        runs = [first, self._through_misreads(misread)]
        worse, better = sorted(runs, key=lambda run: run.log_likelihood)
        return replace(better, rounds=[*worse.rounds, *better.rounds])

    def _finish(self, found: Inferred, misread: float | None) -> Inferred:
        """The last rounds, with the full beam and thorough searches. These rounds are kept."""
        rounds = []
        for _ in range(_FINAL_ROUNDS):
            found = self._maximize(self._expect(found.model, _BEAM)[0], misread, thorough=True)
            rounds += found.rounds
        return replace(found, rounds=rounds)

    def _expect(self, model: StateSpaceModel, beam: int = _NARROW_BEAM) -> tuple[Bits, float]:
        """The E-step: a draw of the states, and the log-likelihood."""
        return model.filter(self.data, self.rng, beam)

    def _maximize(
        self, states: Bits, misread: float | None, temperature: float = 1.0, thorough: bool = False
    ) -> Inferred:
        """The M-step: the rules, the flips, and the rate of `misread` bits unless that is given.

        The votes are the recorded outcomes, since drawn ones would only echo the old rules.
        """
        steps, values = self.data.transitions, self.data.values
        learn = _learn_synchronous if self.update == "synchronous" else _learn_asynchronous
        nodes = [one._replace(temperature=temperature, thorough=thorough) for one in self.settings]
        before, recorded = states[steps], values[steps + 1]
        learnt = learn(before, recorded, nodes)
        if misread != 0:
            # The recorded outcomes mix flips with misread bits, so flips are counted in the states.
            targets = _successors(learnt.rules, before == 1)
            counted = (recorded != MISSING) & ((targets == before) | (learnt.rates is None))
            learnt = replace(learnt, flips=(counted & (targets != states[steps + 1])).sum(axis=0))
        if misread is None:
            wrong = (states != values)[values != MISSING]
            misread = float(flip_rate(wrong.sum(), wrong.size))
        return Inferred(self.data, [learnt], misread)

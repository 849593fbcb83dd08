"""Learning a network through gaps and misread bits, by stochastic EM (Celeux and Diebolt, 1985).

Each round draws the hidden states given the network, and learns the network given the states. A
round costs one pass of the filter and one search. A complete, correct series needs only the search.

The states behind a series with gaps and misread bits, given a network.

The Boolean Kalman filter (Braga-Neto, 2011) carries a probability for each of the 2^n states. Here
a state whose probability is below 1/B is raised to that or dropped, at odds that keep the
likelihood unbiased, so at most about B states remain. A step takes time of order n for each of
them, and the memory is that of the series plus a fixed store of states.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.network.network import numbered_nodes
from markovbn.timeseries.data import MISSING, Bits, Recording
from markovbn.timeseries.diagnostics import have_memory
from markovbn.timeseries.kernels import run_filter, run_model
from markovbn.timeseries.rules.learning import Learner, Learnt, successors
from markovbn.timeseries.rules.misfit import Events, dependence
from markovbn.timeseries.rules.tables import Candidate, Limits, flip_rate

_MOST_UPDATES = 1.5
# Where misread bits outnumber flips, the rules are seldom learnt to the last row, and the intervals
# are widened for that. A misfit must then account for this share of the flips and misread bits.
_MISREAD_TOLERANCE = 0.1
_NARROW_BEAM = 128
_GAP_ROUNDS = 3
_COOLING_ROUNDS = 10
_SETTLING_ROUNDS = 3
_FINAL_ROUNDS = 2
# While cooling: the transitions for each unit of thrift at first, and the misread bits for a flip.
_STEPS_PER_THRIFT = 200
_LEAST_THRIFT = 2.0
_MISREADS_PER_FLIP = 16
# Misread bits are assumed if they raise the log-likelihood by this many nats.
_CONVINCING = 20


@dataclass(frozen=True, eq=False)
class Inferred:
    """What the last `rounds` learnt, from the transitions that leave `steps` of the `states`."""

    data: Recording
    rounds: list[Learnt]
    states: Bits
    steps: Indices
    misread: float = 0.0

    @property
    def learnt(self) -> Learnt:
        return self.rounds[-1]

    @property
    def model(self) -> StateSpaceModel:
        learnt = self.learnt
        q = flip_rate(learnt.flips, learnt.trials)
        if self.misread:
            # A flip of a node that nothing reads looks just like a misread bit.
            q = np.full(len(q), np.median(q))
        return StateSpaceModel(learnt.rules, q, learnt.shares, self.misread)

    @property
    def mostly_misread(self) -> bool:
        """Whether misread bits are commoner than flips."""
        return bool(self.misread > self.model.q.mean())

    def residuals(self) -> Floats:
        """Whether each node changed in each transition, less the probability that it would."""
        before, after, model = self.states[self.steps], self.states[self.steps + 1], self.model
        pending = successors(model.rules, before == 1) != before
        shares = 1.0 if model.shares is None else model.shares
        residuals = (before != after) - model.q - pending * shares * (1 - 2 * model.q)
        # Under synchronous updating, a change that fails to come is a flip too.
        return np.where(pending, -residuals, residuals) if model.shares is None else residuals

    @cached_property
    def _filtered(self) -> tuple[Bits, float]:
        # Drawn once, so that all comparisons and tests of this model see the same states.
        return self.model.filter(self.data, np.random.default_rng(0))

    @property
    def log_likelihood(self) -> float:
        return self._filtered[1]

    @property
    def drawn_states(self) -> Bits:
        """A draw of the states given the model and the data; the data, if it is whole and right.

        If the model is right, such a draw is distributed as the true states are, so it can be
        tested like a complete series.
        """
        whole = self.data.complete.all() and not self.misread
        return self.data.values if whole else self._filtered[0]

    @cached_property
    def misfit(self) -> str | None:
        """How the single steps contradict the model, in words; None if they do not."""
        data, states = self.data, self.drawn_states
        before, after = states[self.steps] == 1, states[self.steps + 1] == 1
        targets, recorded = successors(self.learnt.rules, before), data.values[self.steps + 1]
        known, pending, shares = recorded != MISSING, targets != before, self.learnt.shares
        if shares is None:
            kinds = [Events("flips", known & (after != targets), known)]
        else:
            # One node is drawn at a time, so the shares cannot add up to much more than 1.
            if (updates := shares[pending.any(axis=0)].sum()) > _MOST_UPDATES:
                return f"it updates one node a step, and the series shows {updates:.1f}"
            changed = known & (after != before)
            kinds = [
                Events("flips", changed & ~pending, known & ~pending),
                Events("updates", changed & pending, known & pending, exclusive=True),
            ]
        if self.misread:
            kinds.append(Events("misread bits", known & (after != recorded), known))
        nodes = data.names or numbered_nodes(before.shape[1])
        return dependence(kinds, before, targets, nodes, _MISREAD_TOLERANCE * self.mostly_misread)


def infer(
    data: Recording,
    learners: list[Learner],
    limits: list[Limits],
    misread: float | None,
    rng: np.random.Generator,
) -> Inferred:
    """Learn the network. If the rate of `misread` bits is None, it is learnt too, and may be 0.

    There is a learner for each update scheme that may hold. A later one is taken only if the series
    contradicts the first one's network and not its own.
    """
    first, *others = (_StochasticEM(data, learn, limits, rng) for learn in learners)
    found = first.run(misread)
    for other in others:
        if found.misfit and other.through_gaps.log_likelihood > first.through_gaps.log_likelihood:
            rival = other.run(misread)
            if not rival.misfit and rival.log_likelihood > found.log_likelihood:
                return rival
    return found


class _StochasticEM:
    def __init__(
        self, data: Recording, learn: Learner, limits: list[Limits], rng: np.random.Generator
    ) -> None:
        self.data, self.learn, self.limits, self.rng = data, learn, limits, rng
        self.steps = data.pairs(data.observed)
        self.thrift = max(_LEAST_THRIFT, len(self.steps) / _STEPS_PER_THRIFT)

    def run(self, misread: float | None) -> Inferred:
        """The network behind the series, with misread bits if they are given or called for."""
        if misread is not None:
            if not misread:
                return self.through_gaps
            return self.better_of_two(self.through_misreads(misread), misread)
        # Rules that explain misread bits are long and slow to find, so a plain case skips that.
        noisy = self.through_misreads(None) if self.looks_misread() else None
        if noisy and noisy.mostly_misread:
            return self.better_of_two(noisy, None)
        plain = self.through_gaps
        if not plain.misfit:
            return plain
        noisy = noisy or self.through_misreads(None)
        if noisy.mostly_misread or noisy.log_likelihood > plain.log_likelihood:
            noisy = self.better_of_two(noisy, None)
        gain = noisy.log_likelihood - plain.log_likelihood
        if noisy.mostly_misread and gain > _CONVINCING:
            return noisy
        return noisy if gain > 0 and not noisy.misfit else plain

    @cached_property
    def rough(self) -> Inferred:
        """Simple rules, from the series as it stands."""
        return self._maximize(self.data.filled, 0.0, self.thrift)

    def looks_misread(self) -> bool:
        """Whether the simple rules explain the series better with misread bits than without."""
        plain = self.rough.model
        if not have_memory(self.rough.residuals(), self.steps):
            return False
        noisy = replace(plain, q=plain.q / 2, misread=float(plain.q.min()) / 2)
        with_, without = (
            one.filter(self.data, self.rng, _NARROW_BEAM)[1] for one in (noisy, plain)
        )
        return with_ > without + _CONVINCING

    @cached_property
    def through_gaps(self) -> Inferred:
        if self.data.complete[self.data.observed].all():
            return self._maximize(self.data.filled, 0.0, thorough=True)
        found = self.rough
        for _ in range(_GAP_ROUNDS):
            found = self._maximize(found.model.filter(self.data, self.rng, _NARROW_BEAM)[0], 0.0)
        return self._finish(found, 0.0)

    def through_misreads(self, rate: float | None) -> Inferred:
        """Plain EM stalls on rules that outvote a misread regulator by its neighbours.

        So the rules start simple and q starts low, which leaves a lone wrong bit to the misreading.
        """
        # About half of the departures are misread outcomes, and half come from misread regulators.
        found = replace(self.rough, misread=rate or float(self.rough.model.q.mean()) / 2)
        for thrift in [*np.geomspace(self.thrift, 1, _COOLING_ROUNDS), *[1.0] * _SETTLING_ROUNDS]:
            model = found.model
            if thrift > 1:
                model = replace(model, q=np.full(len(model.q), model.misread / _MISREADS_PER_FLIP))
            found = self._maximize(model.filter(self.data, self.rng, _NARROW_BEAM)[0], rate, thrift)
        return self._finish(found, rate)

    def better_of_two(self, first: Inferred, rate: float | None) -> Inferred:
        """Runs end in different local optima. The rounds of the worse one are kept as doubt."""
        runs = [first, self.through_misreads(rate)]
        worse, better = sorted(runs, key=lambda run: run.log_likelihood)
        return replace(better, rounds=[*worse.rounds, *better.rounds])

    def _finish(self, found: Inferred, rate: float | None) -> Inferred:
        rounds = []
        for _ in range(_FINAL_ROUNDS):
            states = found.model.filter(self.data, self.rng)[0]
            found = self._maximize(states, rate, thorough=True)
            rounds.append(found.learnt)
        return replace(found, rounds=rounds)

    def _maximize(
        self, states: Bits, rate: float | None, thrift: float = 1.0, thorough: bool = False
    ) -> Inferred:
        """The votes are the recorded outcomes, since drawn ones would only echo the old rules."""
        limits = [one._replace(thrift=thrift) for one in self.limits]
        before, recorded = states[self.steps], self.data.values[self.steps + 1]
        learnt = self.learn(before, recorded, limits, thorough)
        if rate != 0:
            targets = successors(learnt.rules, before == 1)
            counted = (recorded != MISSING) & ((targets == before) | (learnt.shares is None))
            flips = (counted & (targets != states[self.steps + 1])).sum(axis=0)
            learnt = replace(learnt, flips=flips.astype(float))
        if rate is None:
            known = self.data.values != MISSING
            rate = float(flip_rate((states != self.data.values)[known].sum(), known.sum()))
        return Inferred(self.data, [learnt], states, self.steps, rate)


BEAM = 1024
_STORED_STATES = 1 << 18


@dataclass(frozen=True, eq=False)
class StateSpaceModel:
    """Each node's rule and q, the odds of drawing it if it updates alone, and the misread rate."""

    rules: list[Candidate]
    q: Floats
    shares: Floats | None
    misread: float = 0.0

    def filter(
        self, data: Recording, rng: np.random.Generator, beam: int = BEAM
    ) -> tuple[Bits, float]:
        """A draw of the hidden states from their posterior, and the log-likelihood of the data.

        Each series starts from a uniform state.
        """
        q = np.array([self.q.clip(1e-9), np.full(len(self.q), 0.5)])[:, :, None, None]
        before = np.abs(np.arange(2) - q)
        # The last place is that of a missing value, -1.
        if_on = np.array([self.misread, 1 - self.misread, 1])[:, None]
        if_off = np.array([1 - self.misread, self.misread, 1])[:, None]
        recorded = before * if_on + (1 - before) * if_off
        odds = np.stack([np.log(recorded), before * if_on / recorded], axis=-1)
        shares = np.zeros(0) if self.shares is None else self.shares / max(1, self.shares.sum())
        first = data.first
        stored = threshold(_STORED_STATES, "small blocks", 0)
        room = max(min(stored, (beam + 3) * (len(first) + 1)), 4 * (beam + 3))
        dice = rng.random((len(first), 3))
        values = np.ascontiguousarray(data.values)
        path, logs = run_filter(values, first, self._packed_rules, shares, odds, beam, room, dice)
        return path.view(np.int8), float(logs.sum())

    def rerun(self, states: Mask, first: Mask, rng: np.random.Generator) -> Mask:
        """Simulate series as long as those in `states`, from the rows there that come `first`."""
        path = np.ascontiguousarray(rng.random(states.shape) < self.q)
        path[first] = states[first]
        drawn = np.zeros(0, np.int64)
        if self.shares is not None:
            drawn = rng.choice(len(self.q), len(path), p=self.shares / self.shares.sum())
        run_model(path.view(np.uint8), first, self._packed_rules, drawn)
        return path

    @cached_property
    def _packed_rules(self) -> tuple[Any, ...]:
        return (
            np.cumsum([0, *(len(rule.regulators) for rule in self.rules)]),
            np.array([node for rule in self.rules for node in rule.regulators], np.int64),
            np.cumsum([0, *(len(rule.table) for rule in self.rules)]),
            np.concatenate([rule.table for rule in self.rules]).astype(np.uint8),
        )

"""The estimator that learns the network itself, and takes the basins from that.

`search` finds one node's rule. `inference` learns all of them through gaps and misread bits.
`posterior` solves the learnt network, and gives the intervals of its entropies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from markovbn._runtime.checks import check_count, check_number, unknown_node
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.reporting import Interval
from markovbn.chain.base import Update
from markovbn.chain.schemes import as_chain
from markovbn.chain.walking.simulation import simulate
from markovbn.errors import InputError, TooLargeError
from markovbn.longrun.result import Stationary
from markovbn.timeseries.base import AssumedUpdate, GenerativeEstimator, Labelling, RandomState
from markovbn.timeseries.data import ENOUGH_TRANSITIONS, MISSING, Bits, Recording
from markovbn.timeseries.labelling import absorption_table, memberships
from markovbn.timeseries.misfit import long_run_misfit
from markovbn.timeseries.rules.inference import Inferred, infer
from markovbn.timeseries.rules.posterior import Posterior
from markovbn.timeseries.rules.search import SearchSettings

# The share of the network's table that may be open without a warning; empirical.
_TOLERATED_UNDETERMINED = 0.25
# The draws of the hidden states that `predict_proba` averages; a round number.
_PATHS = 20
# The long run is checked on the first so many steps; a round number, which bounds the cost.
_SIMULATED_STEPS = 50_000


class RuleBasins(GenerativeEstimator):
    """Learn each node's rule and q, and take the exact basins of the learnt network.

    The model is x(t + 1) = f(x(t)), at all nodes or at one drawn at random, followed by
    independent flips. Every node is recorded, but a value may be missing or misread. Each rule is
    the most probable among truth tables of any regulators and short AND/OR formulas. `fit` then
    tests the learnt network against the series, step by step and over time, and warns of a misfit.

    Parameters
    ----------
    max_regulators : int
        The most regulators of one rule, up to 20.
    known_regulators, candidate_regulators : mapping of node to list of nodes, optional
        The nodes that a rule is known to read, and the only others that it may. A node that
        `candidate_regulators` leaves out may read any. Unnamed columns go by their numbers.
    measurement_noise : "auto" or float
        The probability that a recorded bit is wrong. By default it is learnt, and may be 0.
    update : {"auto", "synchronous", "asynchronous"}
        The scheme behind the data; by default it is told from the data.
    level : float
        The confidence level of the intervals.
    random_state : int or numpy.random.Generator, optional
        The rules of a complete series without misread bits do not depend on it.

    Attributes
    ----------
    network_ : Network
    basins_ : Basins
        Those of `network_`. Labels follow its order, and count basins that were never visited.
    weights_ : ndarray, shape (n_basins_,)
        The estimate of w.
    weight_entropy_ : float
        The estimate of h(w). As in the other estimators, `nu_entropy_` is the counted h(ν).
    q_ : float
        The probability of a flip, averaged over the nodes.
    measurement_noise_ : float
        The probability that a recorded bit is wrong.
    network_reliable_ : bool
        Whether nothing was warned of but the counted shares. Then `weights_`, `stationary_` and
        their intervals hold, even if `reliable_` is False. If the network does not fit the series,
        it is False, and the intervals of h(w) and h(ν) run from 0 to n ln 2.
    rules_ : DataFrame
        For each node: its regulators, its own q, the rows of its truth table, and how many of
        them are `undetermined`, since they were never seen or their votes were tied. Under
        asynchronous updating, also the `rate` at which it is drawn.
    undetermined_ : float
        The share of the 2^n × n entries of the network's table that the data left open: those in
        an undetermined row, and those in which some node has a value that it never took. It
        takes the learnt regulators for granted.
    unvisited_ : float
        The share of the 2^n states that the series never left. There the simplest rules that fit
        are extended, so a regulator that matters only there goes unnoticed.

    See Also
    --------
    BasinEstimator : The attributes that all estimators have.

    Notes
    -----
    Each transition is a vote for one row of each rule, and flips are rare, so the majority is
    right. That holds wherever the series goes, whether or not it ever switches basins. So
    `stationary_` and `weights_` need no long run, where the counted `probabilities_` do.

    Gaps and misread bits are handled by stochastic EM (Celeux and Diebolt, 1985), with the Boolean
    Kalman filter (Braga-Neto, 2011). That repeats the search for every rule, up to about 30 times
    for each update scheme that is tried.

    Examples
    --------
    >>> import markovbn as mb
    >>> net = mb.Network.from_successors([0, 3, 3, 2])
    >>> learnt = RuleBasins().fit(mb.simulate(net, 5000, q=0.02, seed=0))
    >>> learnt.network_ == net, learnt.weights_.tolist()
    (True, [0.25, 0.75])
    """

    _has_rules = True

    def __init__(
        self,
        *,
        max_regulators: int = 14,
        known_regulators: Mapping[Any, Iterable[Any]] | None = None,
        candidate_regulators: Mapping[Any, Iterable[Any]] | None = None,
        measurement_noise: Literal["auto"] | float = "auto",
        update: AssumedUpdate = "auto",
        level: float = 0.95,
        random_state: RandomState = None,
    ) -> None:
        self.max_regulators = max_regulators
        self.known_regulators = known_regulators
        self.candidate_regulators = candidate_regulators
        self.measurement_noise = measurement_noise
        self.update = update
        self.level = level
        self.random_state = random_state

    def _learn(self, data: Recording, doubts: list[str]) -> Labelling:
        settings = self._search_settings(data.nodes)
        misread = None
        if self.measurement_noise != "auto":
            misread = check_number("measurement_noise", self.measurement_noise, 0, 0.49)
        self._seed = self._draw_seed()
        rng = np.random.default_rng(self._seed)
        others = get_args(Update) if self.update == "auto" else ()
        found = infer(data, list(dict.fromkeys([self.update_, *others])), settings, misread, rng)
        self._model = found.model
        self._posterior = Posterior(found, self.level, self._seed)
        self.update_ = self._posterior.scheme["update"]
        self.network_, self.basins_ = self._posterior.network, self._posterior.basins
        self.weights_, self.weight_entropy_ = self.basins_.weights, self.basins_.entropy
        self._describe(found)

        findings = self._misfits(found, rng)
        self._fits = not findings
        if not self._fits:
            doubts.append(
                f"the learnt {self.update_} network does not fit the series: "
                f"{'; '.join(findings)}. So its rules, q, w and ν may be wrong, and the basins "
                "are at best those that the recorded nodes show. Record every node at every "
                "update, under constant conditions; if the rules are probabilistic or the "
                'convention is "instead", try HMMBasins'
            )
        if self.undetermined_ > _TOLERATED_UNDETERMINED:
            doubts.append(
                f"the data left {self.undetermined_:.0%} of the network undetermined; add series "
                "from other starting states, or give candidate_regulators"
            )
        if not self.basins_.exact:
            doubts.append(
                "the learnt network is too large for exact basins, so w is sampled; hold its "
                "inputs fixed, or record fewer nodes"
            )
        self.network_reliable_ = not doubts and data.transitions.size >= ENOUGH_TRANSITIONS

        labels, counted = self._memberships(data)
        if labels.max() < 0:
            raise TooLargeError(
                "the learnt network has too many attractors to list those that the series visits",
                advice="Hold its inputs fixed, or record fewer nodes.",
            )
        if lost := int((labels[data.observed] < 0).sum()):
            doubts.append(
                f"{lost:,} steps lead to no listed attractor, so ν leaves them out; hold the "
                "inputs fixed"
            )
        return Labelling(labels, len(self.weights_), counted)

    def _search_settings(self, nodes: tuple[str, ...]) -> list[SearchSettings]:
        """What each node's rule must and may read, from the estimator's parameters."""
        most = check_count("max_regulators", self.max_regulators, least=1, most=20)
        known = _by_position("known_regulators", self.known_regulators, nodes)
        candidates = _by_position("candidate_regulators", self.candidate_regulators, nodes)
        settings = []
        for node, name in enumerate(nodes):
            sure = known.get(node, set())
            if len(sure) > most:
                raise InputError(
                    f"{name!r} has {len(sure)} known regulators; max_regulators is {most}"
                )
            allowed = sure.union(candidates.get(node, range(len(nodes))))
            settings.append(SearchSettings(tuple(sorted(allowed)), tuple(sorted(sure)), most))
        return settings

    def _describe(self, found: Inferred) -> None:
        """Set the attributes that describe the rules, and what the data left open about them."""
        learnt, nodes = found.rounds[-1], found.data.nodes
        q = learnt.flips / np.where(learnt.trials, learnt.trials, np.nan)
        self.q_, self.measurement_noise_ = float(np.nanmean(q)), found.misread
        columns = {
            "regulators": [tuple(nodes[i] for i in rule.regulators) for rule in learnt.rules],
            "q": q,
            "rows": [len(rows) for rows in learnt.open_rows],
            "undetermined": [int(rows.sum()) for rows in learnt.open_rows],
        }
        self.rules_ = pd.DataFrame(columns, pd.Index(nodes, name="node"))
        if learnt.rates is not None:
            self.rules_["rate"] = learnt.rates
        # A node that never varied may regulate anything unnoticed.
        visited = learnt.evidence[0].states
        frozen = int((visited == visited[0]).all(axis=0).sum())
        settled = np.mean([1 - rows.mean() for rows in learnt.open_rows])
        self.undetermined_ = float(1 - settled * 0.5**frozen)
        self.unvisited_ = 1 - len(visited) * 0.5 ** len(nodes)

    def _misfits(self, found: Inferred, rng: np.random.Generator) -> list[str]:
        """How the series contradicts the learnt network, over time and step by step."""
        model = replace(found.model, q=self._posterior.q)
        steps = slice(_SIMULATED_STEPS)
        states, first = found.drawn_states[steps], found.data.first[steps]
        known = found.data.values[steps] != MISSING

        def record_again() -> Mask:
            wrong = known & (rng.random(states.shape) < model.misread)
            return model.rerun(states, first, rng) ^ wrong

        filled = np.where(known, found.data.values[steps] == 1, states)
        overall = long_run_misfit(filled, first, record_again, self.basins_, bool(found.misfit))
        findings = [overall] if overall else []
        if how := found.misfit:
            findings.append(f"the departures from its rules are not independent flips ({how})")
        return findings

    @property
    def stationary_(self) -> Stationary:
        """The long run of `network_` at the learnt q, solved when it is first read.

        It needs no switches in the data. The nodes share one q unless their flips contradict that.
        """
        check_is_fitted(self, "labels_")
        return self._posterior.long_run

    @cached_property
    def stationary_entropy_interval_(self) -> Interval:
        """An interval for h(ν) that carries the doubt about the rules and q.

        It solves networks drawn from the posterior, when it is first read: 39 at a level of 95%.
        """
        return self._interval(Posterior.nu_interval)

    @cached_property
    def weight_entropy_interval_(self) -> Interval:
        """An interval for h(w), from the same networks as `stationary_entropy_interval_`."""
        return self._interval(Posterior.weight_interval)

    def _interval(self, find: Callable[[Posterior, float], Interval]) -> Interval:
        """An interval of the posterior, as far as that can be trusted.

        It takes the model for granted, so it bounds nothing once the model has failed. And misread
        bits hide rare events from the learner, so it then claims no more than counting does.
        """
        check_is_fitted(self, "labels_")
        if not self._fits:
            return self._posterior.any_entropy
        arms = np.abs(np.subtract(self.entropy_interval_, self.entropy_))
        return find(self._posterior, float(arms.max()) if self.measurement_noise_ else 0.0)

    def weight_entropy_range(self, draws: int = 100) -> Interval:
        """The lowest and highest h(w) among `draws` random fillings of the undetermined rows.

        The regulators stay as they were learnt, and the range includes `weight_entropy_`. If the
        network does not fit the series, the range is that of all possible values.
        """
        check_is_fitted(self, "labels_")
        draws = check_count("draws", draws, least=1)
        rng = np.random.default_rng(self._draw_seed())
        if not self._fits:
            return self._posterior.any_entropy
        found = [self.weight_entropy_]
        if self.rules_.undetermined.any():
            found += [self._posterior.filled_at_random(rng).entropy for _ in range(draws)]
        return min(found), max(found)

    def to_frame(self) -> pd.DataFrame:
        """One row a basin: ν, the ends of its interval, w, and the attractor's length."""
        frame = super().to_frame()
        return frame.assign(weight=self.weights_, length=self.basins_.attractors.lengths)

    def _paths(self, data: Recording, count: int) -> list[Bits]:
        """Draws of the states behind the data; just the data, if it is whole and right."""
        if data.complete.all() and not self._model.misread:
            return [data.values]
        rng = np.random.default_rng(self._seed)
        return [self._model.filter(data, rng)[0] for _ in range(count)]

    def _memberships(self, data: Recording) -> Indices:
        """Each step's likeliest basin, and the one that it counts for; -1 without any value."""
        chain = as_chain(self.network_, **self._posterior.scheme)
        return np.where(data.observed, memberships(self.basins_, chain, *self._paths(data, 1)), -1)

    def _assign(self, data: Recording) -> Indices:
        return self._memberships(data)[0]

    def _probabilities(self, data: Recording) -> Floats:
        chain = as_chain(self.network_, **self._posterior.scheme)
        paths = self._paths(data, _PATHS)
        tables = (absorption_table(self.basins_, chain, path) for path in paths)
        return reduce(np.add, tables) / len(paths)

    def _log_likelihood(self, data: Recording) -> float:
        return self._model.filter(data, np.random.default_rng(self._seed))[1]

    def _generate(self, steps: int, seed: int) -> tuple[Indices, Indices]:
        rng, scheme = np.random.default_rng(seed), self._posterior.scheme
        states = simulate(self.network_, steps, self._posterior.q, seed=rng, **scheme).to_numpy()
        wrong = rng.random(states.shape) < self.measurement_noise_
        labels = memberships(self.basins_, as_chain(self.network_, **scheme), states)[0]
        return states ^ wrong, labels


def _by_position(what: str, given: Any, nodes: tuple[str, ...]) -> dict[int, set[int]]:
    """A user's mapping from nodes to one or more nodes, with every node as its column number."""

    def position(node: Any) -> int:
        if not isinstance(node, str):
            return check_count(f"a column number in {what}", node, most=len(nodes) - 1)
        if node not in nodes:
            raise unknown_node(node, nodes)
        return nodes.index(node)

    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{what} must map each node to a list of nodes, not be {given!r}")
    return {
        position(node): set(map(position, [read] if np.isscalar(read) or read is None else read))
        for node, read in ({} if given is None else given).items()
    }

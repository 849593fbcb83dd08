"""The hidden Markov estimator.

A hidden Markov model with independent Bernoulli emissions, on hmmlearn.

It is trained by Baum-Welch (Rabiner, 1989). For k states and m steps, an iteration takes time of
order m k (k + n), and memory of order k for each step of a piece.

The patterns that hidden states start from, and the basins that the states fall into.

For k states, seeding takes time of order m n k, and grouping of order k³.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from hmmlearn.base import BaseHMM, ConvergenceMonitor
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtrc

from markovbn._runtime.checks import Seed, check_count
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.chain.base import Update
from markovbn.timeseries.base import GenerativeEstimator
from markovbn.timeseries.data import MISSING, Bits, Recording, sums_by
from markovbn.timeseries.diagnostics import BY_PERSISTENCE_ALONE, observed_cycles
from markovbn.timeseries.kernels import forward_backward
from markovbn.timeseries.kmeans import nearest
from markovbn.timeseries.labelling import (
    Labelling,
    asynchronous_horizon,
    lagged_counts,
    merge_fleeting,
    number_by_share,
    relabel,
)

_TOLERATED_LOSS = 0.02
_USUAL_STATES, _ROOM = 200, 1000


class HMMBasins(GenerativeEstimator):
    """Estimate ν with a hidden Markov model whose states are the phases of attractors.

    Each hidden state emits independent bits, P(x | s) = Π pᵢ^xᵢ (1 - pᵢ)^(1 - xᵢ), which absorbs
    measurement noise. The states are grouped into basins by where they lead, so a cycle stays
    whole and attractors of equal average activity stay apart.

    Parameters
    ----------
    max_states : int
        The most hidden states. Their number comes from the data; time grows as its square. Left at
        200, the limit rises as far as 1,000 if the cycles of a large network need that.
    update : {"auto", "synchronous", "asynchronous"}
        The scheme behind the data; by default it is told from the data.
    level : float
        The confidence level of the intervals.
    random_state : int or numpy.random.Generator, optional

    Attributes
    ----------
    emissions_ : ndarray, shape (states, n)
        The probability that each node is on in each hidden state.
    transitions_ : ndarray, shape (states, states)
    state_basins_ : ndarray of int, shape (states,)
        The basin of each hidden state. Basins are numbered from the most visited.
    n_iter_ : int
        The iterations of Baum-Welch.

    See Also
    --------
    BasinEstimator : The attributes that all estimators have.

    Examples
    --------
    >>> import markovbn as mb
    >>> swap = mb.Network.from_successors([0, 2, 1, 3])
    >>> HMMBasins(random_state=0).fit(mb.simulate(swap, 5000, q=0.02, seed=0)).n_basins_
    3
    """

    def __init__(
        self,
        *,
        max_states: int = _USUAL_STATES,
        update: Update | Literal["auto"] = "auto",
        level: float = 0.95,
        random_state: Seed = None,
    ) -> None:
        self.max_states = max_states
        self.update = update
        self.level = level
        self.random_state = random_state

    def _learn(self, data: Recording, doubts: list[str]) -> Labelling:
        most = check_count("max_states", self.max_states, least=1)
        rng, stepwise = np.random.default_rng(self._draw_seed()), self.update_ == "asynchronous"
        room = _ROOM if most == _USUAL_STATES else most
        patterns, path, left_out = seed_patterns(data, most, room, rng, cycles=not stepwise)
        if left_out > _TOLERATED_LOSS:
            doubts.append(
                f"{room} hidden states left out recurring patterns that make up {left_out:.0%} of "
                "the series, so basins may be missing; raise max_states, or use RuleBasins"
            )
        self._model = model = BernoulliHMM(patterns).train(data, path)
        self.emissions_, self.transitions_ = model.emissionprob_, model.transmat_
        self.n_iter_ = model.monitor_.iter
        if self.n_iter_ == model.n_iter:
            doubts.append(
                f"the hidden Markov model still improved after {model.n_iter} iterations; "
                "lower max_states, or record a longer series"
            )
        path = model.likeliest_states(data)
        if stepwise:
            # Any state may stay put for a while, so only the time that it holds can tell.
            doubts.append(BY_PERSISTENCE_ALONE)
            horizon = asynchronous_horizon(data)
            counts = lagged_counts(data, path, len(patterns), horizon)
            groups = merge_fleeting(counts, 1 / np.e, 2 * horizon)
        else:
            groups = group_states(data, path, self.emissions_)
        self.state_basins_ = number_by_share(groups, path)
        labels = self._assign(data)
        order = number_by_share(np.arange(self.state_basins_.max() + 1), labels)
        self.state_basins_ = relabel(self.state_basins_, order)
        return Labelling(relabel(labels, order), int(order.max()) + 1)

    def _pieces(self, data: Recording) -> Iterator[Floats]:
        """The probability of each basin at each step, a piece of the series at a time."""
        members = self.state_basins_[:, None] == np.arange(self.state_basins_.max() + 1)
        for posteriors, _ in self._model.posteriors(data):
            chances = posteriors @ members + np.finfo(float).tiny
            yield chances / chances.sum(axis=1, keepdims=True)

    def _assign(self, data: Recording) -> Indices:
        labels = np.concatenate([piece.argmax(axis=1) for piece in self._pieces(data)])
        return np.where(data.observed, labels, -1)

    def _probabilities(self, data: Recording) -> Floats:
        return np.concatenate(list(self._pieces(data)))

    def _log_likelihood(self, data: Recording) -> float:
        return float(sum(likelihood for _, likelihood in self._model.posteriors(data)))

    def _generate(self, steps: int, seed: int) -> tuple[Mask, Indices]:
        values, path = self._model.sample(steps, random_state=seed)
        return values, self.state_basins_[path]


# Imagined steps from each state to anywhere keep every move possible.
_IMAGINED_STEPS = 0.1
# Long series are cut into pieces of this many steps, which bounds the lattices' memory.
_PIECE = 20_000
# Baum-Welch stops once an iteration gains less than this, in nats a step.
_TOLERANCE = 0.01
_MOST_ITERATIONS = 30


class _Monitor(ConvergenceMonitor):
    def report(self, log_prob: float) -> None:
        # The priors can lower the likelihood a little, which hmmlearn would log as a fault.
        self.history.append(log_prob)
        self.iter += 1


class BernoulliHMM(BaseHMM):
    """State s emits ``patterns[s]``, with node i flipped at a rate that all states share.

    With free rates, Baum-Welch spends the states on the nodes that vary most, and lets them
    straddle the borders of basins. A missing value adds nothing to the likelihood, so the chain
    runs on through gaps.
    """

    def __init__(self, patterns: Bits) -> None:
        super().__init__(len(patterns), params="te", init_params="", implementation="scaling")
        self.patterns = patterns

    def train(self, data: Recording, path: Indices) -> BernoulliHMM:
        """Run Baum-Welch, starting from the state of each step in `path` (-1 for unknown)."""
        states, known = self.n_components, path >= 0
        visits = np.bincount(path[known], minlength=states) + 1.0
        self.startprob_ = visits / visits.sum()
        stats = {"trans": lagged_counts(data, path, states, 1)[0]}
        for name, marks in (("on", data.values == 1), ("known", data.values != MISSING)):
            stats[name] = sums_by(path[known], marks[known], states)
        self._do_mstep(stats)
        self.monitor_ = _Monitor(_TOLERANCE * known.sum(), _MOST_ITERATIONS, False)
        self.n_iter = _MOST_ITERATIONS
        return self.fit(data.values, _pieces(data))

    def posteriors(self, data: Recording) -> Iterator[tuple[Floats, float]]:
        """Piece by piece, each state's probability at each step, and the log-likelihood."""
        for piece in np.split(data.values, np.cumsum(_pieces(data))[:-1]):
            self._estep_begin()
            _, likelihood, posteriors, *_ = self._fit_scaling(piece)
            yield posteriors, self._compute_lower_bound(likelihood)

    def likeliest_states(self, data: Recording) -> Indices:
        """The state of each step with the highest posterior; -1 where nothing was observed."""
        path = np.concatenate([piece.argmax(axis=1) for piece, _ in self.posteriors(data)])
        return np.where(data.observed, path, -1)

    def _init(self, X: Bits, lengths: Any = None) -> None:
        self.n_features = X.shape[1]

    def _get_n_fit_scalars_per_param(self) -> dict[str, int]:
        states = self.n_components
        return {"s": states - 1, "t": states * (states - 1), "e": self.patterns.shape[1]}

    def _compute_log_likelihood(self, X: Bits) -> Floats:
        on, off = np.log(self.emissionprob_), np.log1p(-self.emissionprob_)
        return (X == 1).astype(float) @ on.T + (X == 0).astype(float) @ off.T

    def _estep_begin(self) -> None:
        self._scaled_away = 0.0

    def _compute_likelihood(self, X: Bits) -> Floats:
        """Scaled so that each step's best state has 1, since many nodes would underflow."""
        logs = self._compute_log_likelihood(X)
        best = logs.max(axis=1, keepdims=True)
        self._scaled_away += best.sum()
        return np.exp(np.maximum(logs - best, -60))

    def _fit_scaling(self, X: Bits) -> tuple[Floats, float, Floats, Floats, Floats]:
        # Few states fit any one step, so skipping the others is many times quicker than hmmlearn.
        lattice, reverse = self._compute_likelihood(X), self.transmat_.T.copy()
        likelihood, ahead, back = forward_backward(
            self.startprob_, self.transmat_, reverse, lattice
        )
        posteriors = ahead * back
        return lattice, likelihood, posteriors / posteriors.sum(axis=1, keepdims=True), ahead, back

    def _generate_sample_from_state(self, state: int, random_state: Any) -> Mask:
        return random_state.random(self.n_features) < self.emissionprob_[state]

    def _compute_lower_bound(self, curr_logprob: float) -> float:
        return curr_logprob + self._scaled_away

    def _initialize_sufficient_statistics(self) -> dict[str, Any]:
        shapes = {"trans": self.transmat_.shape, "on": self.patterns.shape}
        return {name: np.zeros(shapes.get(name, shapes["on"])) for name in ("trans", "on", "known")}

    def _accumulate_sufficient_statistics(
        self,
        stats: dict[str, Any],
        X: Bits,
        lattice: Floats,
        posteriors: Floats,
        fwdlattice: Floats,
        bwdlattice: Floats,
    ) -> None:
        # The expected transitions as one matrix product, several times quicker than hmmlearn's.
        stats["trans"] += self.transmat_ * (fwdlattice[:-1].T @ (lattice[1:] * bwdlattice[1:]))
        stats["on"] += posteriors.T @ (X == 1).astype(float)
        stats["known"] += posteriors.T @ (X != MISSING).astype(float)

    def _do_mstep(self, stats: dict[str, Any]) -> None:
        steps = stats["trans"] + _IMAGINED_STEPS / self.n_components
        self.transmat_ = steps / steps.sum(axis=1, keepdims=True)
        on, off = stats["on"], stats["known"] - stats["on"]
        self.patterns = np.where(np.abs(on - off) < 1, self.patterns, on > off).astype(np.int8)
        wrong = np.where(self.patterns, off, on).sum(axis=0)
        error = np.minimum((wrong + 0.5) / (stats["known"].sum(axis=0) + 1), 0.49)
        self.emissionprob_ = np.abs(self.patterns - error)


def _pieces(data: Recording) -> Indices:
    counts = -(-data.lengths // _PIECE)
    pieces = np.repeat(data.lengths // counts, counts)
    pieces[np.cumsum(counts) - 1] += data.lengths % counts
    return pieces


# A phase is seen at least this often, and in at least this share of the steps.
_FEWEST_SIGHTINGS = 3
_SMALLEST_SHARE = 2e-4
_MANY_NODES = 24
_CANDIDATES = 1000
# Further states must cut the squared distance to the nearest state by this much a step; the
# first few, which stand for the common transients, by less.
_TRANSIENT_STATES = 56
_TRANSIENT_GAIN, _FURTHER_GAIN = 0.0009, 0.02
# A move is not noise if it is this many times likelier than a flip, at this significance.
_ABOVE_NOISE = 3
_SIGNIFICANCE = 1e-3


def seed_patterns(
    data: Recording, most: int, room: int, rng: np.random.Generator, cycles: bool
) -> tuple[Bits, Indices, float]:
    """Up to `most` patterns, each step's nearest one, and the share of phases left without room.

    With `cycles`, first come the cycles of the map from each pattern to its most frequent
    successor. Then come the patterns that best cover the rest of the data. If the cycles
    need it, the limit rises as far as `room`.
    """
    values, steps = data.values, data.observed.sum()
    usual = (values == 1).sum(axis=0) > (values == 0).sum(axis=0)
    # Among many nodes, few steps hit a pattern exactly, and none does so by chance.
    sightings = _FEWEST_SIGHTINGS - (len(usual) > _MANY_NODES)
    patterns, counts, path, cycle, _ = observed_cycles(
        data, np.where(values == MISSING, usual, values), max(sightings, _SMALLEST_SHARE * steps)
    )
    phases = np.flatnonzero((cycle >= 0) & cycles)
    # Whole cycles are kept, the most visited first.
    visits = np.bincount(cycle[phases], counts[phases])[cycle[phases]]
    phases = phases[np.lexsort((cycle[phases], -visits))]
    most = max(most, min(room, len(phases) + _TRANSIENT_STATES * 2))
    left_out = counts[phases[most:]].sum() / counts.sum()

    chosen = _cover(patterns, counts, phases[:most].tolist() or [int(counts.argmax())], most, rng)
    path = relabel(path, nearest(patterns, patterns[chosen].astype(float), "l1")[0])
    return patterns[chosen], path, float(left_out)


def _cover(
    patterns: Bits,
    counts: Indices,
    chosen: list[int],
    most: int,
    rng: np.random.Generator,
) -> list[int]:
    """Add to `chosen`, greedily, the patterns that most lower the squared Hamming distances."""
    # Sampling by frequency keeps every common pattern, and lets a rare one stand for others.
    sample = rng.choice(len(counts), 2 * _CANDIDATES, p=counts / counts.sum())
    pool, drawn = np.unique(sample, return_counts=True)
    weights = (drawn / drawn.sum()).astype(np.float32)
    signs = 2 * patterns[pool].astype(np.float32) - 1
    between = ((signs.shape[1] - signs @ signs.T) / 2) ** 2
    cost = nearest(patterns[pool], patterns[chosen].astype(float), "l1")[1].astype(np.float32) ** 2
    for added in range(most - len(chosen)):
        gains = np.maximum(cost - between, 0) @ weights
        best = int(gains.argmax())
        least = _TRANSIENT_GAIN if added < _TRANSIENT_STATES else _FURTHER_GAIN
        if gains[best] < least * max(1, cost @ weights):
            break
        chosen = [*chosen, int(pool[best])]
        cost = np.minimum(cost, between[best])
    return chosen


def group_states(data: Recording, path: Indices, emissions: Floats) -> Indices:
    """The basin of each hidden state, given the state of each step.

    Attractors are the closed classes of the moves that noise cannot explain, and every other
    state joins the one that it most likely ends in. Groups that do not hold the series are merged.
    """
    states = len(emissions)
    counts = lagged_counts(data, path, states, 1)[0]
    driven = _driven_moves(data, path, emissions)
    driven[np.arange(states), (counts + counts.sum(axis=0) / (counts.sum() + 1)).argmax(1)] = True
    component = connected_components(csr_array(driven), connection="strong")[1]
    sources, targets = np.nonzero(driven)
    leaky = np.isin(component, component[sources[component[sources] != component[targets]]])
    flow = driven * (counts + 1e-9)
    flow /= flow.sum(axis=1, keepdims=True)
    ends = (component[:, None] == np.unique(component[~leaky])).astype(float)
    ends[leaky] = np.linalg.solve(
        np.eye(leaky.sum()) - flow[leaky][:, leaky], flow[leaky][:, ~leaky] @ ends[~leaky]
    )
    groups = ends.argmax(axis=1)
    member = np.eye(ends.shape[1])[groups]
    return merge_fleeting((member.T @ counts @ member)[None], 0.5, 4)[groups]


def _driven_moves(data: Recording, path: Indices, emissions: Floats) -> Mask:
    """The moves between states in which some node leaves its usual course too often for a flip.

    They come from probabilistic rules, and from nodes that were not recorded.
    """
    states, n = emissions.shape
    steps = data.pairs(path >= 0)
    steps = steps[np.argsort(path[steps], kind="stable")]
    odd = np.zeros((states, states), np.int64)
    trials, rates = np.zeros(states, np.int64), np.zeros((states, n))
    for state, own in enumerate(np.split(steps, np.searchsorted(path[steps], range(1, states)))):
        if not len(own):
            continue
        # Only steps that match their state well count: the others pass on earlier flips.
        errors = (data.values[own] + (emissions[state] > 0.5) == 1).sum(axis=1)
        after = own[errors <= np.quantile(errors, 0.1)] + 1
        values = data.values[after]
        usual = (values == 1).sum(axis=0) > (values == 0).sum(axis=0)
        rows, nodes = np.nonzero(values + usual == 1)
        table = np.bincount(path[after[rows]] * n + nodes, minlength=states * n).reshape(states, n)
        odd[state], trials[state] = table.max(axis=1), len(after)
        rates[state] = table.sum(axis=0) / len(after)
    noise = np.median(rates, axis=1) @ trials / max(trials.sum(), 1)
    chance = np.clip(_ABOVE_NOISE * noise, min(0.05, 0.5 / n), 0.25)
    return (odd > 0) & (bdtrc(odd - 1, trials[:, None], chance) < _SIGNIFICANCE)

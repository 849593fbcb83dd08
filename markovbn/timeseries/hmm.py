"""The hidden Markov estimator.

Each hidden state is a pattern of the nodes, which the record shows with some bits wrong. The states
start as the phases of the cycles that the series shows, and its common transients. Baum-Welch
(Rabiner, 1989) refines them, and they are then grouped into basins by where they lead.

For k states and m steps of n nodes, seeding takes time of order m n k, an iteration of order
m k (k + n), and grouping of order k³. The memory is of order k for each step of a piece.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from hmmlearn.base import BaseHMM, ConvergenceMonitor
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import bdtrc

from markovbn._runtime.checks import check_count
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.timeseries import labelling
from markovbn.timeseries.base import AssumedUpdate, GenerativeEstimator, Labelling, RandomState
from markovbn.timeseries.data import MISSING, Bits, Recording, sums_by
from markovbn.timeseries.diagnostics import BY_PERSISTENCE_ALONE
from markovbn.timeseries.kernels import forward_pass

# Long series are cut into pieces of about this many steps, so that a table of 200 states takes
# 32 MB. Each piece starts afresh from the states' overall shares.
_PIECE = 20_000

# The constants below are all empirical, in the sense of the package's docstring.

# The default limit on the states, and how far it rises for the cycles of a large network.
_USUAL_STATES, _MOST_STATES = 200, 1000
# Cycles that get no states are warned of if they make up more than this share of the steps.
_TOLERATED_LOSS = 0.02
# A phase is seen at least this often, and in at least this share of the steps. Beyond so many
# nodes, few steps hit a pattern exactly and none does so by chance, so one sighting less will do.
_FEWEST_SIGHTINGS, _SMALLEST_SHARE, _MANY_NODES = 3, 2e-4, 24
# The other states are chosen among so many steps, drawn at random.
_SAMPLED_STEPS = 2000
# Each must cut the squared distance to the nearest state by `_FURTHER_GAIN` a step. The first few,
# which stand for the common transients, need gain less.
_TRANSIENT_STATES = 56
_TRANSIENT_GAIN, _FURTHER_GAIN = 0.0009, 0.02

# A pseudocount of moves from each state to anywhere keeps every move possible.
_PSEUDOCOUNT = 0.1
# Baum-Welch stops once an iteration gains less than so many nats a step, or after so many.
_TOLERANCE, _MOST_ITERATIONS = 0.01, 30

# A move is not noise if it is this many times likelier than a flip, at this significance.
_ABOVE_NOISE, _SIGNIFICANCE = 3, 1e-3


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

    Notes
    -----
    The states start as the phases of the cycles that the series shows, and its common transients.
    Baum-Welch (Rabiner, 1989) refines them. The moves that are too frequent to be flips then have
    closed classes, which stand for the attractors. No rule for one step is assumed, so the series
    may be sampled slowly or come from probabilistic rules.

    An asynchronous series keeps to no cycle. Its states are grouped only by how long they hold the
    series, as in `KMeansBasins`, and `fit` warns of that.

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
        update: AssumedUpdate = "auto",
        level: float = 0.95,
        random_state: RandomState = None,
    ) -> None:
        self.max_states = max_states
        self.update = update
        self.level = level
        self.random_state = random_state

    def _learn(self, data: Recording, doubts: list[str]) -> Labelling:
        patterns, path = self._seed_states(data, doubts)
        self._model = model = BernoulliHMM(patterns).train(data, path)
        self.emissions_, self.transitions_ = model.emissionprob_, model.transmat_
        self.n_iter_ = model.monitor_.iter
        if self.n_iter_ == _MOST_ITERATIONS:
            doubts.append(
                f"the hidden Markov model still improved after {_MOST_ITERATIONS} iterations; "
                "lower max_states, or record a longer series"
            )
        path = _likeliest(data, (posteriors for _, posteriors in model.posteriors(data)))
        if self.update_ == "asynchronous":
            # Any state may stay put for a while, so only the time that it holds can tell.
            doubts.append(BY_PERSISTENCE_ALONE)
            horizon = labelling.asynchronous_horizon(data)
            groups = labelling.persistent_groups(data, path, len(patterns), horizon)
        else:
            groups = _group_states(data, path, self.emissions_)
        self.state_basins_ = labelling.number_by_share(groups, path)
        # A step's likeliest basin need not be that of its likeliest state, so the order can change.
        labels = self._assign(data)
        order = labelling.number_by_share(np.arange(self.state_basins_.max() + 1), labels)
        self.state_basins_ = labelling.relabel(self.state_basins_, order)
        return Labelling(labelling.relabel(labels, order), int(order.max()) + 1)

    def _seed_states(self, data: Recording, doubts: list[str]) -> tuple[Bits, Indices]:
        """The patterns that the hidden states start as, and each step's nearest one or -1.

        First come the phases of the observed cycles, whole and with the most visited first. An
        asynchronous series keeps to no cycle. Then come the patterns that best cover the rest.
        """
        most = check_count("max_states", self.max_states, least=1)
        filled = np.where(data.values == MISSING, _majority(data.values), data.values)
        fewest = _FEWEST_SIGHTINGS - (self.n_features_in_ > _MANY_NODES)
        sightings = max(fewest, _SMALLEST_SHARE * data.observed.sum())
        patterns, counts, path, cycle, _ = labelling.observed_cycles(data, filled, sightings)
        phases = np.flatnonzero((cycle >= 0) & (self.update_ == "synchronous"))
        visits = np.bincount(cycle[phases], counts[phases])[cycle[phases]]
        phases = phases[np.lexsort((cycle[phases], -visits))]
        if most == _USUAL_STATES:
            most = int(np.clip(len(phases) + 2 * _TRANSIENT_STATES, most, _MOST_STATES))
        left_out = counts[phases[most:]].sum() / counts.sum()
        if left_out > _TOLERATED_LOSS:
            doubts.append(
                f"{most} hidden states left out recurring patterns that make up {left_out:.0%} of "
                "the series, so basins may be missing; raise max_states, or use RuleBasins"
            )
        chosen = phases[:most].tolist() or [int(counts.argmax())]
        seeds = patterns[_cover(patterns, counts, chosen, most, self._draw_seed())]
        return seeds, labelling.relabel(path, labelling.nearest(patterns, seeds, "cityblock")[0])

    def _basin_posteriors(self, data: Recording) -> Iterator[Floats]:
        """The probability of each basin at each step, a piece of the series at a time."""
        members = self.state_basins_[:, None] == np.arange(self.state_basins_.max() + 1)
        for _, posteriors in self._model.posteriors(data):
            chances = posteriors @ members + np.finfo(float).tiny
            yield chances / chances.sum(axis=1, keepdims=True)

    def _assign(self, data: Recording) -> Indices:
        return _likeliest(data, self._basin_posteriors(data))

    def _probabilities(self, data: Recording) -> Floats:
        return np.concatenate(list(self._basin_posteriors(data)))

    def _log_likelihood(self, data: Recording) -> float:
        return float(sum(likelihood for likelihood, _ in self._model.posteriors(data)))

    def _generate(self, steps: int, seed: int) -> tuple[Mask, Indices]:
        values, path = self._model.sample(steps, random_state=seed)
        return values, self.state_basins_[path]


def _likeliest(data: Recording, posteriors: Iterator[Floats]) -> Indices:
    """The column with the highest posterior at each step; -1 where nothing was observed."""
    path = np.concatenate([piece.argmax(axis=1) for piece in posteriors])
    return np.where(data.observed, path, -1)


def _majority(values: Bits) -> Mask:
    """Whether each node is on more often than off."""
    return (values == 1).sum(axis=0) > (values == 0).sum(axis=0)


def _cover(patterns: Bits, counts: Indices, chosen: list[int], most: int, seed: int) -> list[int]:
    """Add to `chosen`, greedily, the patterns that most lower the squared Hamming distances.

    The distances run from a sample of the steps to their nearest chosen pattern. Sampling by
    frequency keeps every common pattern, and lets a rare one stand for others.
    """
    rng = np.random.default_rng(seed)
    sample = rng.choice(len(counts), _SAMPLED_STEPS, p=counts / counts.sum())
    pool, drawn = np.unique(sample, return_counts=True)
    weights = (drawn / drawn.sum()).astype(np.float32)
    signs = 2 * patterns[pool].astype(np.float32) - 1
    between = ((signs.shape[1] - signs @ signs.T) / 2) ** 2
    distances = labelling.nearest(patterns[pool], patterns[chosen], "cityblock")[1]
    cost = distances.astype(np.float32) ** 2
    for added in range(most - len(chosen)):
        gains = np.maximum(cost - between, 0) @ weights
        best = int(gains.argmax())
        least = _TRANSIENT_GAIN if added < _TRANSIENT_STATES else _FURTHER_GAIN
        if gains[best] < least * max(1, cost @ weights):
            break
        chosen = [*chosen, int(pool[best])]
        cost = np.minimum(cost, between[best])
    return chosen


class _Monitor(ConvergenceMonitor):
    """hmmlearn's test of convergence, without its complaint when a pseudocount lowers the fit."""

    def report(self, log_prob: float) -> None:
        self.history.append(log_prob)
        self.iter += 1


class BernoulliHMM(BaseHMM):
    """State s emits ``patterns[s]``, with node i flipped at a rate that all states share.

    With free rates, Baum-Welch spends the states on the nodes that vary most, and lets them
    straddle the borders of basins. A missing value adds nothing to the likelihood, so the chain
    runs on through gaps. hmmlearn runs the iterations, and the two steps of each are given here.
    """

    def __init__(self, patterns: Bits) -> None:
        super().__init__(len(patterns), n_iter=_MOST_ITERATIONS)
        self.patterns = patterns

    def train(self, data: Recording, path: Indices) -> BernoulliHMM:
        """Run Baum-Welch, starting from the state of each step in `path` (-1 for unknown)."""
        states = self.n_components
        visited, values = path[path >= 0], data.values[path >= 0]
        visits = np.bincount(visited, minlength=states) + 1.0
        self.startprob_ = visits / visits.sum()
        on, known = (sums_by(visited, marks, states) for marks in (values == 1, values != MISSING))
        self._do_mstep((labelling.lagged_counts(data, path, states, 1)[0], on, known))
        self.monitor_ = _Monitor(_TOLERANCE * len(visited), _MOST_ITERATIONS, False)
        return self.fit(data.values, data.lengths)

    def posteriors(self, data: Recording) -> Iterator[tuple[float, Floats]]:
        """Piece by piece, the log-likelihood and each state's probability at each step."""
        return (self._smooth(piece)[:2] for piece in _pieces(data.values, data.lengths))

    def _smooth(self, X: Bits) -> tuple[float, Floats, Floats, Floats]:
        """The log-likelihood, the posteriors, and both factors of each move's probability.

        A move from i to j has the posterior ``leaving[t, i] * transmat_[i, j] * arriving[t, j]``.
        The first factor sums over the past and the last over the future. The backward pass for
        that is the forward pass through the reversed series, with the transposed matrix.
        """
        on, off = np.log(self.emissionprob_), np.log1p(-self.emissionprob_)
        emitted = (X == 1).astype(float) @ on.T + (X == 0).astype(float) @ off.T
        # Many nodes would underflow, so each step's best state is scaled to 1.
        best = emitted.max(axis=1, keepdims=True)
        emitted = np.exp(np.maximum(emitted - best, -60))
        before, totals = forward_pass(self.startprob_, self.transmat_, emitted)
        ones, reverse = np.ones(self.n_components), self.transmat_.T.copy()
        arriving = emitted * forward_pass(ones, reverse, emitted[::-1].copy())[0][::-1]
        arriving /= np.einsum("ts,ts->t", before, arriving)[:, None]
        leaving = before * emitted / totals[:, None]
        return np.log(totals).sum() + best.sum(), before * arriving, leaving[:-1], arriving[1:]

    def _do_estep(self, X: Bits, lengths: Indices) -> tuple[tuple[Floats, ...], float]:
        """The expected moves, and each state's expected on and recorded values; and the fit."""
        moves = np.zeros(self.transmat_.shape)
        on, known = np.zeros((2, *self.patterns.shape))
        total = 0.0
        for piece in _pieces(X, lengths):
            likelihood, posteriors, leaving, arriving = self._smooth(piece)
            moves += self.transmat_ * (leaving.T @ arriving)
            on += posteriors.T @ (piece == 1).astype(float)
            known += posteriors.T @ (piece != MISSING).astype(float)
            total += likelihood
        return (moves, on, known), total

    def _do_mstep(self, stats: tuple[Floats, ...]) -> None:
        """Each pattern takes the majority of its steps, unless that is closer than one step."""
        moves, on, known = stats
        moves = moves + _PSEUDOCOUNT / self.n_components
        self.transmat_ = moves / moves.sum(axis=1, keepdims=True)
        off = known - on
        self.patterns = np.where(np.abs(on - off) < 1, self.patterns, on > off).astype(np.int8)
        wrong = np.where(self.patterns, off, on).sum(axis=0)
        error = np.minimum((wrong + 0.5) / (known.sum(axis=0) + 1), 0.49)
        self.emissionprob_ = np.abs(self.patterns - error)

    def _init(self, X: Bits, lengths: Any = None) -> None:
        """Nothing is left for hmmlearn to initialise, since `train` has set every parameter."""

    def _generate_sample_from_state(self, state: int, random_state: Any) -> Mask:
        return random_state.random(self.patterns.shape[1]) < self.emissionprob_[state]


def _pieces(values: Bits, lengths: Indices) -> list[Bits]:
    """The series, with long ones cut into equal pieces of which the last takes the remainder."""
    counts = -(-lengths // _PIECE)
    sizes = np.repeat(lengths // counts, counts)
    sizes[np.cumsum(counts) - 1] += lengths % counts
    return np.split(values, np.cumsum(sizes)[:-1])


def _group_states(data: Recording, path: Indices, emissions: Floats) -> Indices:
    """The basin of each hidden state, given the state of each step.

    Without noise, a state would make only its most frequent move, and any others that flips cannot
    explain. The closed classes of those moves are the attractors, and every other state joins the
    one that it most likely ends in. Groups that the series leaves at every other step are merged.
    """
    states = len(emissions)
    counts = labelling.lagged_counts(data, path, states, 1)[0]
    driven = _driven_moves(data, path, emissions)
    # Ties go to the commoner state.
    driven[np.arange(states), (counts + counts.sum(axis=0) / (counts.sum() + 1)).argmax(1)] = True
    component = connected_components(csr_array(driven), connection="strong")[1]
    sources, targets = component[np.array(driven.nonzero())]
    transient = np.isin(component, sources[sources != targets])
    flow = driven * (counts + 1e-9)
    flow = (flow / flow.sum(axis=1, keepdims=True))[transient]
    ends = (component[:, None] == np.unique(component[~transient])).astype(float)
    arrivals = flow[:, ~transient] @ ends[~transient]
    ends[transient] = np.linalg.solve(np.eye(len(flow)) - flow[:, transient], arrivals)
    groups = ends.argmax(axis=1)
    member = np.eye(ends.shape[1])[groups]
    return labelling.merge_fleeting((member.T @ counts @ member)[None], 0.5, 4)[groups]


def _driven_moves(data: Recording, path: Indices, emissions: Floats) -> Mask:
    """The moves between states in which some node leaves its usual course too often for a flip.

    They come from probabilistic rules, and from nodes that were not recorded. The rate of flips is
    taken from the median node, and each move gets a binomial test against a multiple of it.
    """
    states, n = emissions.shape
    steps = data.pairs(path >= 0)
    steps = steps[np.argsort(path[steps], kind="stable")]
    departures = np.zeros((states, states), np.int64)
    trials, rates = np.zeros(states, np.int64), np.zeros((states, n))
    for state, own in enumerate(np.split(steps, np.searchsorted(path[steps], range(1, states)))):
        if not len(own):
            continue
        # Only steps that match their state well count: the others pass on earlier flips.
        errors = (data.values[own] + (emissions[state] > 0.5) == 1).sum(axis=1)
        after = own[errors <= np.quantile(errors, 0.1)] + 1
        rows, nodes = np.nonzero(data.values[after] + _majority(data.values[after]) == 1)
        table = np.bincount(path[after[rows]] * n + nodes, minlength=states * n).reshape(states, n)
        departures[state], trials[state] = table.max(axis=1), len(after)
        rates[state] = table.sum(axis=0) / len(after)
    noise = np.median(rates, axis=1) @ trials / max(trials.sum(), 1)
    chance = np.clip(_ABOVE_NOISE * noise, min(0.05, 0.5 / n), 0.25)
    return (departures > 0) & (bdtrc(departures - 1, trials[:, None], chance) < _SIGNIFICANCE)

"""The true answers, from dense matrices over the core's states and closed forms for the padding.

Nothing here comes from the package. The chains are solved by the elimination of Grassmann, Taksar
and Heyman, which never subtracts, in extended precision, whose range lets q = 1e-80 stand for the
limit q → 0.
"""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import entr
from scipy.stats import binom

REAL = np.longdouble
TINY_Q, TINIER_Q = 1e-80, 1e-120


def evaluate(expression, values):
    """The expression's value, 0 or 1, where `values` has a number or an array for each name."""
    if not isinstance(expression, tuple):
        return values[expression] if isinstance(expression, str) else expression
    operator, *operands = expression
    operands = [evaluate(operand, values) for operand in operands]
    if operator == "!":
        return 1 - operands[0]
    return reduce(np.minimum if operator == "&" else np.maximum, operands)


def closed_classes(matrix):
    """The sets of states that all reach each other, and that no step leaves."""
    count, labels = connected_components(matrix > 0, connection="strong")
    sources, targets = np.nonzero(matrix)
    left = set(labels[sources[labels[sources] != labels[targets]]])
    return [np.flatnonzero(labels == label) for label in range(count) if label not in left]


def stationary_distribution(matrix):
    """π of an irreducible chain."""
    matrix, pi = matrix.copy(), np.ones(len(matrix), REAL)
    for k in range(len(matrix) - 1, 0, -1):
        matrix[:k, k] /= matrix[k, :k].sum()
        matrix[:k, :k] += np.outer(matrix[:k, k], matrix[k, :k])
    for k in range(1, len(matrix)):
        pi[k] = pi[:k] @ matrix[:k, k]
    return pi / pi.sum()


def absorption(matrix, classes):
    """From each state, the probability of ending in each class, and the expected steps to one."""
    ends = np.zeros((len(matrix), len(classes) + 1), REAL)
    for number, states in enumerate(classes):
        ends[states, number] = 1
    transient = np.flatnonzero(~ends.any(axis=1))
    moves, exits = matrix[np.ix_(transient, transient)], matrix[transient] @ ends
    exits[:, -1] = 1  # The last column counts the steps.
    for k in reversed(range(len(transient))):
        leaving = moves[k, :k].sum() + exits[k, :-1].sum()
        moves[k] /= leaving
        exits[k] /= leaving
        exits[:k] += np.outer(moves[:k, k], exits[k])
        moves[:k, :k] += np.outer(moves[:k, k], moves[k, :k])
    for k in range(len(transient)):
        exits[k] += moves[k, :k] @ exits[:k]
    ends[transient] = exits
    return ends[:, :-1], ends[:, -1]


def long_run(matrix, start):
    """The average over all time of the chain's distribution."""
    classes, pi = closed_classes(matrix), np.zeros(len(matrix), REAL)
    for states, weight in zip(classes, start @ absorption(matrix, classes)[0], strict=True):
        pi[states] = weight * stationary_distribution(matrix[np.ix_(states, states)])
    return pi


@dataclass(frozen=True)
class Shares:
    """A distribution over the attractors, which is w or ν.

    An attractor of the whole network is one of the core with each ring off or on, and these are
    independent. So `core` has a share for each of the former, and `rings` each chance of being on.
    """

    core: np.ndarray
    rings: np.ndarray

    def of(self, attractor):
        number, rings = attractor
        return float(self.core[number] * np.where(rings, self.rings, 1 - self.rings).prod())

    @property
    def entropy(self):
        return entr(np.concatenate([self.core, self.rings, 1 - self.rings]).astype(float)).sum()


def distances(w, nu):
    """The total variation between w and ν, and σ.

    A ring that has the same chance in both leaves the first alone, and scales the second. Among
    rings that have the same two chances, it matters only how many are on.
    """
    first, second, counts, factor = w.core, nu.core, np.ones(len(w.core)), 1.0
    for (a, b), k in Counter(zip(w.rings, nu.rings, strict=True)).items():
        if a == b:
            factor *= (a**2 + (1 - a) ** 2) ** k
            continue
        on = np.arange(k + 1)
        ways = np.array([math.comb(k, j) for j in on], float)
        first = np.outer(first, binom.pmf(on, k, a) / ways).ravel()
        second = np.outer(second, binom.pmf(on, k, b) / ways).ravel()
        counts = np.outer(counts, ways).ravel()
    euclidean = math.sqrt(factor * (counts @ (first - second) ** 2))
    return float(counts @ abs(first - second)) / 2, euclidean / len(w.core) / 2.0 ** len(w.rings)


class NoiseFree:
    """The chain T of a network with some nodes pinned, its attractors and their weights.

    `states` has a row for each state of the core, `classes` the rows of each of its attractors, and
    `ends` each state's probability of ending in each.
    """

    def __init__(self, network, update, rates=None, start=None, pins=None):
        self.network, self.update, self.pins = network, update, pins or {}
        self.nodes = [node for node in network.nodes if node not in self.pins]
        self.core = [node for node in network.core if node not in self.pins]
        self.rings = [ring for ring in network.rings if ring[0] not in self.pins]
        self.rates = {node: np.broadcast_to((rates or {}).get(node, 1), 2) for node in self.nodes}
        self.total_rate = sum(REAL(rate.max()) for rate in self.rates.values())
        self.starts_on = {node: (start or {}).get(node, 0.5) for node in self.nodes}

        self.states = np.array(list(itertools.product([0, 1], repeat=len(self.core))), int)
        self.values = dict(zip(self.core, self.states.T, strict=True)) | self.pins
        on = np.array([self.starts_on[node] for node in self.core], REAL)
        self.start = np.where(self.states, on, 1 - on).prod(axis=1)
        self.matrix = self.all_at_once() if update == "synchronous" else self.one_at_a_time()
        self.classes = closed_classes(self.matrix)
        self.ends, self.steps = absorption(self.matrix, self.classes)
        self.n_attractors = len(self.classes) << len(self.rings)
        # The number of nodes that are on in a ring is a martingale.
        rings_on = [np.mean([self.starts_on[node] for node in ring]) for ring in self.rings]
        self.weights = Shares(self.start @ self.ends, np.array(rings_on))

    def chance_of(self, node, value):
        """For each state, the probability that the node's rule gives `value`."""
        rule, total = self.network.rules[node], np.zeros(len(self.states), REAL)
        for expression, chance in rule:
            total += REAL(chance) * (evaluate(expression, self.values) == value)
        return total / sum(REAL(chance) for _, chance in rule)

    def all_at_once(self):
        matrix = np.ones((len(self.states),) * 2, REAL)
        for node in self.core:
            off, on = self.chance_of(node, 0), self.chance_of(node, 1)
            matrix *= np.where(self.values[node], on[:, None], off[:, None])
        return matrix

    def one_at_a_time(self):
        """A node is drawn at its larger rate, and a change is accepted in proportion to its own."""
        rows = np.arange(len(self.states))
        matrix = np.zeros((len(rows),) * 2, REAL)
        if not self.total_rate:
            return np.eye(len(rows), dtype=REAL)
        for bit, node in enumerate(reversed(self.core)):
            (up, down), now = self.rates[node], self.values[node]
            change = np.where(now, down, up) * self.chance_of(node, 1 - now)
            matrix[rows, rows ^ (1 << bit)] = change
            matrix[rows, rows] += max(up, down) - change
        matrix[rows, rows] += sum(self.rates[x].max() for x in self.nodes if x not in self.core)
        return matrix / self.total_rate

    def chance_of_update(self, node):
        return 1 if self.update == "synchronous" else self.rates[node].max() / self.total_rate

    def source(self, follower, activity):
        """The probability that a follower's rule gives 1, from the activity of what it reads."""
        return evaluate(self.network.rules[follower][0][0], activity)

    def activity_of(self, distribution, rings_on):
        """Each node's activity. Without noise, a follower is on as often as its rule says."""
        activity = dict(zip(self.core, distribution @ self.states, strict=True)) | self.pins
        for ring, on in zip(self.rings, rings_on, strict=True):
            activity |= dict.fromkeys(ring, on)
        for node in self.network.followers:
            activity[node] = self.source(node, activity)
        return activity

    @cached_property
    def distributions(self):
        """For each attractor of the core, the share of its time in each of the core's states."""
        shares = np.zeros((len(self.classes), len(self.states)), REAL)
        for row, states in zip(shares, self.classes, strict=True):
            row[states] = stationary_distribution(self.matrix[np.ix_(states, states)])
        return shares

    @cached_property
    def activity(self):
        return self.activity_of(self.weights.core @ self.distributions, self.weights.rings)

    def marks(self, attractor):
        """For each node, "0" or "1" if it keeps that value in the attractor, and else "*"."""
        number, rings = attractor
        states = self.classes[number]
        inside = np.isin(np.arange(len(self.states)), states) / len(states)
        on = self.activity_of(inside, rings)
        return {x: "0" if on[x] < 1e-9 else "1" if on[x] > 1 - 1e-9 else "*" for x in on}

    def rows_of(self, states):
        """The core's part of some states of the whole network, as rows of `states`."""
        bits = states[:, [self.nodes.index(node) for node in self.core]].astype(int)
        return bits @ (1 << np.arange(len(self.core)))[::-1]

    def attractor_at(self, state):
        """The attractor that holds this state, as (number in the core, ring values), or None."""
        row = self.rows_of(state[None])[0]
        rings = tuple(int(state[self.nodes.index(ring[0])]) for ring in self.rings)
        numbers = [number for number, states in enumerate(self.classes) if row in states]
        return (numbers[0], rings) if numbers else None

    def basin_sizes(self, number):
        """How many states can reach only this attractor, and how many can reach it."""
        reaches, followers = self.ends > 0, 2 ** len(self.network.followers)
        strong = int((reaches[:, number] & (reaches.sum(axis=1) == 1)).sum())
        rings = math.prod(2 ** len(ring) - 1 for ring in self.rings)
        return strong * followers, int(reaches[:, number].sum()) * followers * rings

    def phenotypes(self, shares, nodes):
        """The share of each pattern of these nodes."""
        words, found = {"0": "off", "1": "on", "*": "oscillating"}, Counter()
        named = [i for i, ring in enumerate(self.rings) if set(ring) & set(nodes)]
        marginal = Shares(shares.core, shares.rings[named])
        for number in range(len(self.classes)):
            for values in itertools.product([0, 1], repeat=len(named)):
                rings = np.zeros(len(self.rings))
                rings[named] = values
                marks = self.marks((number, rings))
                found[tuple(words[marks[node]] for node in nodes)] += marginal.of((number, values))
        return found

    @cached_property
    def transients(self):
        """The mean and the longest transient, or None where the padding's effect is not known."""
        if self.network.has_long_ring:
            return None
        if not self.network.followers:
            return float(self.start @ self.steps), float(self.steps.max())
        if self.update == "asynchronous" or self.network.probabilistic:
            return None
        uniform = dict.fromkeys(self.nodes, 0.5)
        mean = sum(self.start @ chances for chances in self.chances_of_transient(self.starts_on))
        return float(mean), len(list(self.chances_of_transient(uniform)))

    def chances_of_transient(self, starts_on):
        """For t = 0, 1, ..., and each start of the core, the chance of not being on a cycle yet.

        This is for a deterministic network. On a cycle, the core's state decides each follower's
        value. The followers that still hold their start are independent, so their chances multiply.
        """
        followers, successor = self.network.followers, self.matrix.argmax(axis=1)
        cyclic = np.concatenate(self.classes)
        before = np.arange(len(successor))
        before[successor[cyclic]] = cyclic
        due = dict(self.values)
        for node in followers:
            due[node] = np.broadcast_to(self.source(node, due), len(before))[before]
        rows, on = np.arange(len(successor)), {node: starts_on[node] for node in followers}
        while True:
            arrived = np.isin(rows, cyclic).astype(float)
            for node in followers:
                arrived *= np.where(due[node][rows], on[node], 1 - on[node])
            if arrived.min() == 1:
                return
            yield 1 - arrived
            now = on | dict(zip(self.core, self.states[rows].T, strict=True)) | self.pins
            rows, on = successor[rows], {node: self.source(node, now) for node in followers}


class Noisy:
    """The chain P that noise makes of a `NoiseFree` one, and its long run from the same start."""

    def __init__(self, free, q, convention):
        self.free, self.convention = free, convention
        self.q = {x: REAL(q.get(x, 0) if isinstance(q, dict) else q) for x in free.nodes}
        self.no_flip = math.prod(1 - level for level in self.q.values())
        self.matrix = self.flips_after() if convention == "after" else self.flips_instead()
        self.pi = long_run(self.matrix, free.start)
        flipping = np.array([any(self.q[node] for node in ring) for ring in free.rings], bool)
        self.nu = Shares(self.pi @ free.ends, np.where(flipping, 0.5, free.weights.rings))
        self.classes = len(closed_classes(self.matrix)) << int((~flipping).sum())
        self.total_variation, self.sigma = distances(free.weights, self.nu)

    def flipped(self, matrix):
        """The product of the matrix with K."""
        columns = np.arange(len(matrix))
        for bit, node in enumerate(reversed(self.free.core)):
            matrix = (1 - self.q[node]) * matrix + self.q[node] * matrix[:, columns ^ (1 << bit)]
        return matrix

    def flips_after(self):
        return self.flipped(self.free.matrix)

    def flips_instead(self):
        """α (T - I) + K. The core stays as it is if only the padding flips."""
        flips = self.flipped(np.eye(len(self.free.states), dtype=REAL))
        padding = [level for node, level in self.q.items() if node not in self.free.core]
        flips[np.diag_indices(len(flips))] *= -np.expm1(np.log1p(-np.array(padding, REAL)).sum())
        return self.no_flip * self.free.matrix + flips

    @cached_property
    def activity(self):
        """A follower's activity balances the updates towards its source against the flips."""
        activity = self.free.activity_of(self.pi, self.nu.rings)
        for node in self.free.network.followers:
            q, source = self.q[node], self.free.source(node, activity)
            kept = 1 - 2 * q if self.convention == "after" else self.no_flip
            pull = kept * self.free.chance_of_update(node)
            activity[node] = (pull * source + q) / (pull + 2 * q)
        return activity

    def second_eigenvalue(self):
        """|λ₂| of P and how far rounding may have moved it, or None if the padding's is not known.

        Under "after", a node of the padding adds the chance that it is not updated, times 1 - 2q.
        """
        free = self.free
        if free.network.has_long_ring or (self.convention == "instead" and free.core != free.nodes):
            return None
        moduli = [1 - 2 * self.q[node] for (node,) in free.rings]
        moduli += [
            (1 - 2 * self.q[node]) * (1 - free.chance_of_update(node))
            for node in free.network.followers
        ]
        matrix = self.matrix.astype(float)
        shaken = matrix + 1e-15 * np.random.default_rng(0).standard_normal(matrix.shape)
        plain, moved = (
            float(max([*np.sort(abs(np.linalg.eigvals(each)))[:-1], *moduli], default=0))
            for each in (matrix, shaken)
        )
        return plain, 10 * abs(plain - moved) + 1e-13


def limit(free, scale, convention):
    """The chain at a q that stands for the limit, and the power of q by which each ν falls."""
    scale = scale if isinstance(scale, dict) else dict.fromkeys(free.nodes, scale)
    near, nearer = (
        Noisy(free, {node: factor * q for node, factor in scale.items()}, convention)
        for q in (TINY_Q, TINIER_Q)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        orders = np.log(near.nu.core / nearer.nu.core) / math.log(TINY_Q / TINIER_Q)
    return near, np.round(orders.astype(float))

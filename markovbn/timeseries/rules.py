"""The estimator that learns the network itself."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from markovbn._runtime.checks import Seed, check_count
from markovbn._runtime.progress import progress_bar
from markovbn.attractors.methods import basins
from markovbn.errors import InputError
from markovbn.network.network import Network, numbered_nodes
from markovbn.timeseries.base import BasinEstimator
from markovbn.timeseries.data import Recording, distinct_rows
from markovbn.timeseries.evidence import Candidate, Evidence
from markovbn.timeseries.formulas import best_formula
from markovbn.timeseries.regulators import best_table

_TOLERATED_UNDETERMINED = 0.25
# Flips count as dependent beyond this many standard errors, if the correlation also matters.
_MISFIT_ERRORS = 5
_MISFIT_CORRELATION = 0.05


class RuleBasins(BasinEstimator):
    """Learn each node's rule and q, and take the exact basins of the learnt network.

    The model is x(t + 1) = f(x(t)) with independent flips: synchronous updating, every node
    recorded, no measurement noise. `fit` warns when the data contradicts that. Each rule is the
    most probable among truth tables of any regulators and short AND/OR formulas.

    Parameters
    ----------
    max_regulators : int
        The most regulators of one rule, up to 20.
    level : float
        The confidence level of the intervals.
    random_state : int or numpy.random.Generator, optional
        The search is deterministic; only `weight_entropy_range` draws at random.

    Attributes
    ----------
    network_ : Network
    basins_ : Basins
        Those of `network_`. Labels follow its order, and count basins that were never visited.
    weights_ : ndarray, shape (n_basins_,)
        The estimate of w.
    weight_entropy_ : float
        The estimate of h(w). As in the other estimators, `entropy_` estimates h(ν).
    q_ : float
        The share of values that went against their rule.
    rules_ : DataFrame
        For each node: its regulators, its own q, the rows of its truth table, and how many of
        them are `undetermined`, since they were never seen or their votes were tied.
    undetermined_ : float
        The share of the 2^n × n entries of the network's table that the data left open: those in
        an undetermined row, and those in which some node has a value that it never took.

    See Also
    --------
    BasinEstimator : The attributes that all estimators have.

    Examples
    --------
    >>> import markovbn as mb
    >>> net = mb.Network.from_successors([0, 3, 3, 2])
    >>> learnt = RuleBasins().fit(mb.simulate(net, 5000, q=0.02, seed=0))
    >>> learnt.network_ == net, learnt.weights_.tolist()
    (True, [0.25, 0.75])
    """

    def __init__(
        self, *, max_regulators: int = 14, level: float = 0.95, random_state: Seed = None
    ) -> None:
        self.max_regulators = max_regulators
        self.level = level
        self.random_state = random_state

    def _learn(self, data: Recording, doubts: list[str]) -> tuple[NDArray[np.int64], int]:
        most = check_count("max_regulators", self.max_regulators, least=1, most=20)
        nodes = data.names or numbered_nodes(data.values.shape[1])
        steps = data.pairs(data.observed)
        steps = steps[data.complete[steps]]
        if not len(steps):
            raise InputError(
                "learning rules needs steps with a value for every node; "
                "HMMBasins can use partial ones"
            )
        states, numbers, _ = distinct_rows(data.values[steps] == 1)
        following = data.values[steps + 1]
        flips = np.empty(following.shape, bool)
        self._candidates: list[Candidate] = []
        self._open: list[NDArray[np.bool_]] = []
        with progress_bar("learning rules", len(nodes)) as advance:
            for node, column in enumerate(following.T):
                on, off = (np.bincount(numbers, column == value, len(states)) for value in (1, 0))
                evidence = Evidence(states, on.astype(float), off.astype(float))
                rule = _best_rule(evidence, most)
                flips[:, node] = rule.table[evidence.rows(rule.regulators)][numbers] + column == 1
                self._candidates.append(rule)
                self._open.append(evidence.margins(rule.regulators) == 0)
                advance(1)

        self.network_ = self._network(nodes, [rule.table for rule in self._candidates])
        self.basins_ = basins(self.network_)
        self.weights_, self.weight_entropy_ = self.basins_.weights, self.basins_.entropy
        known = (following >= 0).sum(axis=0)
        self.q_ = float(flips.sum() / known.sum())
        self.rules_ = pd.DataFrame(
            {
                "regulators": [tuple(nodes[i] for i in c.regulators) for c in self._candidates],
                "q": flips.sum(axis=0) / np.where(known, known, np.nan),
                "rows": [len(rows) for rows in self._open],
                "undetermined": [int(rows.sum()) for rows in self._open],
            },
            pd.Index(nodes, name="node"),
        )
        # A node that never varied may regulate anything unnoticed. It is nobody's regulator here.
        frozen = (states.all(axis=0) | ~states.any(axis=0)).sum()
        self.undetermined_ = float(
            1 - np.mean([1 - rows.mean() for rows in self._open]) / 2.0**frozen
        )
        if _dependent(flips, steps):
            doubts.append(
                "the departures from the learnt rules are not independent flips, so the rules and "
                "q may be wrong. Measurement noise, unrecorded nodes, asynchronous updating and "
                'the "instead" convention do that; HMMBasins allows for them'
            )
        if self.undetermined_ > _TOLERATED_UNDETERMINED:
            doubts.append(f"the data left {self.undetermined_:.0%} of the network undetermined")
        if not self.basins_.exact:
            doubts.append("the learnt network is too large for exact basins, so w is sampled")
        return self._assign(data), len(self.weights_)

    def _assign(self, data: Recording) -> NDArray[np.int64]:
        labels = np.full(len(data.values), -1)
        if data.complete.any():
            states, numbers, _ = distinct_rows(data.values[data.complete])
            labels[data.complete] = self.basins_.basin_of(states)[numbers]
        return labels

    def _network(self, nodes: tuple[str, ...], tables: list[NDArray[np.bool_]]) -> Network:
        read = ([nodes[i] for i in rule.regulators] for rule in self._candidates)
        return Network.from_truth_tables(
            dict(zip(nodes, zip(read, tables, strict=True), strict=True))
        )

    def weight_entropy_range(self, draws: int = 100) -> tuple[float, float]:
        """The lowest and highest h(w) among `draws` random fillings of the undetermined rows.

        The regulators stay as they were learnt, and the range includes `weight_entropy_`.
        """
        check_is_fitted(self, "labels_")
        draws = check_count("draws", draws, least=1)
        rng = np.random.default_rng(self._draw_seed())
        found = [self.weight_entropy_]
        for _ in range(draws if self.rules_.undetermined.any() else 0):
            tables = [
                np.where(rows, rng.random(len(rows)) < 0.5, rule.table)
                for rule, rows in zip(self._candidates, self._open, strict=True)
            ]
            found.append(basins(self._network(self._nodes, tables)).entropy)
        return min(found), max(found)

    def to_frame(self) -> pd.DataFrame:
        """One row a basin: ν, the ends of its interval, w, and the attractor's length."""
        return (
            super().to_frame().assign(weight=self.weights_, length=self.basins_.attractors.lengths)
        )


def _best_rule(evidence: Evidence, most: int) -> Candidate:
    table = best_table(evidence, most)
    formula = best_formula(evidence, most)
    return formula if formula.cost < table.cost else table


def _dependent(flips: NDArray[np.bool_], steps: NDArray[np.int64]) -> bool:
    """Whether flips come together, within a step or in consecutive steps."""
    totals = flips.sum(axis=1)
    rates = flips.mean(axis=0)
    variance = (rates * (1 - rates)).sum()
    if variance == 0:
        return False
    centred = totals - totals.mean()
    follows = np.flatnonzero(np.diff(steps) == 1)
    # Both have mean 0 under independence: products across steps, and across nodes in one step.
    across_steps = centred[follows] * centred[follows + 1]
    across_nodes = centred**2 - flips @ (1 - 2 * rates) - rates @ rates
    return any(
        abs(products.mean())
        > max(
            _MISFIT_ERRORS * products.std() / len(products) ** 0.5, _MISFIT_CORRELATION * variance
        )
        for products in (across_steps, across_nodes)
        if len(products) > 1
    )

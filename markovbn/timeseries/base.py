"""What the estimators share: scikit-learn's protocol, counting, intervals and warnings.

A subclass finds the basin of each step, in `_learn`. The share of the steps in each basin then
estimates ν, since a series that switches often enough spends its time as the long run does.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from markovbn._runtime.checks import Seed, check_choice, check_count, check_number, make_rng
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import Update
from markovbn.errors import InputError, warn, warns_caller
from markovbn.stats.occupancy import occupancy
from markovbn.timeseries import diagnostics
from markovbn.timeseries.data import MISSING, Lengths, Recording, Tables, as_recording
from markovbn.timeseries.misfit import detect_update

AssumedUpdate: TypeAlias = Update | Literal["auto"]
RandomState: TypeAlias = Seed | np.random.RandomState

# Without rules, a switch is placed only to within a step or two. The interval allows this many nats
# for each switch a step; empirical.
_BLUR = 0.25


class Labelling(NamedTuple):
    """Each step's basin or -1, and the number of basins.

    Where states can reach several attractors, `counted` has the basin that each step counts for.
    """

    labels: Indices
    n_basins: int
    counted: Indices | None = None


class BasinEstimator(ClusterMixin, BaseEstimator):
    """The attributes and methods that every estimator has.

    Data is an array or a DataFrame with one row a step and one column a node, or a list of
    these for separate series. NaN is a missing value.

    Attributes
    ----------
    n_basins_ : int
    labels_ : ndarray of int, shape (steps,)
        The basin of each step, with separate series end to end; -1 where the data cannot tell.
    probabilities_ : ndarray, shape (n_basins_,)
        The estimate of ν: each basin's share of the labelled steps.
    nu_entropy_ : float
        The estimate of h(ν) = -Σ ν ln ν, in nats.
    probability_intervals_ : ndarray, shape (n_basins_, 2)
    nu_entropy_interval_ : (float, float)
        Confidence intervals at `level`. They allow for autocorrelation and for a basin too rare
        to be seen, but not for basins that were merged or split.
    entropy_, entropy_interval_
        Other names for `nu_entropy_` and `nu_entropy_interval_`.
    n_switches_ : int
        How often the series changed basin.
    effective_size_ : float
        The number of independent draws that the labels are worth.
    update_ : str
        The update scheme that the fit assumed.
    warnings_ : tuple of str
        What `fit` warned of, and the doubts of `read_series` about the steps.
    reliable_ : bool
        Whether it warned of nothing.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Present if the data had named columns.
    """

    update: AssumedUpdate
    level: float
    random_state: RandomState
    # Labels that follow from rules are as right as those, and the rules have their own tests.
    _has_rules = False

    def _learn(self, data: Recording, doubts: list[str]) -> Labelling:
        """Fit, add any warnings to `doubts`, and label the steps."""
        raise NotImplementedError

    def _assign(self, data: Recording) -> Indices:
        """The basin of each step of new data, or -1."""
        raise NotImplementedError

    @warns_caller
    def fit(self, X: Tables, y: Any = None, lengths: Lengths = None) -> Self:
        """Find the basins in the series `X`.

        Parameters
        ----------
        X : array_like or DataFrame, shape (steps, n), or a list of these
            Values are 0 and 1, or -1 and 1, and NaN is missing. A DataFrame is cut into separate
            series where its index jumps or restarts, or where an outer index level changes.
        y : optional
            Ignored if it has an entry for each row, or for each series of a list. Otherwise it
            stands for `lengths`, which hmmlearn takes in second place.
        lengths : array_like of int, optional
            The steps of each series that `X` holds end to end.

        Warns
        -----
        MarkovBNWarning
            For each reason to doubt the estimate. `warnings_` keeps them.

        Notes
        -----
        In a Pipeline, a transformer that returns a bare array hides where the series end, and `fit`
        notices only series of equal length that jump at their seams. So use `SeriesBinarizer`, pass
        ``<step>__lengths`` to the Pipeline's `fit`, or call its ``set_output(transform="pandas")``.
        """
        check_number("level", self.level, 0.5, 0.999)
        check_choice("update", self.update, ("auto", "synchronous", "asynchronous"))
        data = as_recording(X, None, lengths, y)
        if not data.transitions.size:
            raise InputError("the series is too short: it has no two consecutive steps")
        for node in np.flatnonzero(data.values.max(axis=0) == MISSING)[:1]:
            name = repr(data.names[node]) if data.names else node
            raise InputError(f"column {name} has no values; leave it out")
        # A fit that fails must not leave a mixture with an earlier one.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.update_ = detect_update(data) if self.update == "auto" else self.update
        self.n_features_in_ = len(data.nodes)
        self._names = data.names
        if data.names:
            self.feature_names_in_ = np.array(data.names, object)
        doubts = [*data.doubts, *diagnostics.joined_series(data)]
        labelling = self._learn(data, doubts)
        doubts += self._count(data, labelling)
        self.nu_entropy_, self.nu_entropy_interval_ = self.entropy_, self.entropy_interval_
        # On so few steps, what the other tests find means nothing.
        if short := diagnostics.too_short(data):
            doubts = [*data.doubts, *short]
        self.warnings_ = tuple(doubts)
        self.reliable_ = not doubts
        for doubt in doubts:
            warn(doubt)
        return self

    def _count(self, data: Recording, labelling: Labelling) -> list[str]:
        """Set the shares and their intervals, and return the reasons to doubt them.

        `occupancy` gives intervals for labels that are right. The interval of the entropy is then
        widened upwards for a basin that was never seen, and both ways for misplaced switches.
        """
        labels, count, shared_out = labelling
        counted = occupancy(labels, count, data.lengths, self.level)
        if shared_out is not None and not np.array_equal(shared_out, labels):
            split = occupancy(shared_out, count, data.lengths, self.level)
            counted = replace(split, switches=counted.switches, entered_once=counted.entered_once)
        self.labels_, self.n_basins_ = labels, count
        self.probabilities_, self.probability_intervals_ = counted.shares, counted.intervals
        self.entropy_ = counted.entropy
        self.n_switches_, self.effective_size_ = counted.switches, counted.effective_size
        self._activity = data.to_frame().groupby(labels).mean().reindex(range(count))

        # No more basins can be told apart than there are states, unless windows were clustered.
        most = max(self.n_features_in_ * math.log(2), counted.entropy)
        perturbations = diagnostics.count_perturbations(data)
        if reasons := diagnostics.no_information(data, counted, perturbations):
            self.entropy_interval_ = 0.0, most
            self.probability_intervals_ = np.tile([0.0, 1.0], (count, 1))
            return reasons
        low, high = counted.entropy_interval
        blur = 0.0 if self._has_rules else _BLUR * counted.switches / len(labels)
        high = high + diagnostics.unseen_entropy(data, perturbations, self.level) + blur
        self.entropy_interval_ = max(0.0, low - blur), min(high, most)
        reasons = diagnostics.not_stationary(data, labels, counted, perturbations)
        reasons = reasons or diagnostics.weak_support(data, counted)
        if self._has_rules or self.update_ == "asynchronous":
            return reasons
        hidden = diagnostics.unrecorded_nodes(data)
        return reasons + (hidden or diagnostics.unstable_count(data, labels, counted, high))

    @warns_caller
    def fit_predict(self, X: Tables, y: Any = None, lengths: Lengths = None) -> Indices:
        """`fit`, and return `labels_`."""
        return self.fit(X, y, lengths).labels_

    def predict(self, X: Tables, lengths: Lengths = None) -> Indices:
        """The basin of each step of `X`, or -1. Named columns are matched by name."""
        return self._assign(self._recording(X, lengths))

    def _recording(self, X: Tables, lengths: Lengths, y: Any = None) -> Recording:
        """New data, checked against the fit."""
        check_is_fitted(self, "labels_")
        data = as_recording(X, self._names, lengths, y)
        n = data.values.shape[1]
        if n != self.n_features_in_:
            raise InputError(
                f"X has {n} nodes, but the estimator was fitted on {self.n_features_in_}"
            )
        return data

    def to_frame(self) -> pd.DataFrame:
        """One row a basin: ν and the ends of its interval."""
        check_is_fitted(self, "labels_")
        low, high = self.probability_intervals_.T
        frame = pd.DataFrame({"nu": self.probabilities_, "low": low, "high": high})
        return frame.rename_axis("basin")

    @property
    def activity_(self) -> pd.DataFrame:
        """The mean of each node (columns) over the steps in each basin (rows); NaN without any."""
        check_is_fitted(self, "labels_")
        return self._activity.rename_axis("basin")

    def _draw_seed(self, random_state: RandomState = None) -> int:
        """An int for libraries that take no Generator; by default from the estimator's own seed."""
        source = self.random_state if random_state is None else random_state
        if isinstance(source, np.random.RandomState):
            return int(source.randint(2**31 - 1))
        return int(make_rng(source).integers(2**31 - 1))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class GenerativeEstimator(BasinEstimator):
    """An estimator whose model gives a probability to every series."""

    def _log_likelihood(self, data: Recording) -> float:
        """ln P(data) under the fitted model."""
        raise NotImplementedError

    def _probabilities(self, data: Recording) -> Floats:
        """The probability of each basin at each step, given all of the data."""
        raise NotImplementedError

    def _generate(self, steps: int, seed: int) -> tuple[Any, Indices]:
        """The recorded values of a simulated series, and the basin of each step."""
        raise NotImplementedError

    @warns_caller
    def score(self, X: Tables, y: Any = None, lengths: Lengths = None) -> float:
        """The log-likelihood of `X` in nats, summed over its steps, as in hmmlearn.

        On held-out series it compares settings, and one estimator with another, but only on the
        same bits. It cannot choose between binarisations: fewer changes are easier to predict, so
        a grid search picks the thresholds that make all data 0.
        """
        data = self._recording(X, lengths, y)
        varies = (data.values == 0).any(axis=0) & (data.values == 1).any(axis=0)
        if self.n_basins_ == 1 and not varies.any():
            warn(
                "No node of this series changes, so it gets nearly the highest score possible. "
                "score cannot choose between binarisations: it prefers the one that hides the most."
            )
        return self._log_likelihood(data)

    def predict_proba(self, X: Tables, lengths: Lengths = None) -> Floats:
        """The probability of each basin at each step of `X`, shape (steps, n_basins_).

        It draws on the steps before and after, so a step in a gap has probabilities too.
        """
        return self._probabilities(self._recording(X, lengths))

    def sample(
        self, n_samples: int = 1, random_state: RandomState = None
    ) -> tuple[pd.DataFrame, Indices]:
        """A series of `n_samples` steps from the fitted model, and the basin of each step."""
        check_is_fitted(self, "labels_")
        steps = check_count("n_samples", n_samples, least=1)
        values, labels = self._generate(steps, self._draw_seed(random_state))
        series = pd.DataFrame(values, columns=self._activity.columns, dtype=np.int64)
        return series.rename_axis("step"), labels

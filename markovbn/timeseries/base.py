"""What the estimators share: scikit-learn's protocol, counting, intervals and warnings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from markovbn._runtime.checks import Seed, check_choice, check_count, check_number, make_rng
from markovbn._runtime.types import Floats, Indices
from markovbn.errors import InputError, warn, warns_caller
from markovbn.network.network import numbered_nodes
from markovbn.stats.occupancy import occupancy
from markovbn.timeseries.data import MISSING, Recording, as_recording, lengths_among
from markovbn.timeseries.diagnostics import (
    count_kicks,
    joined_series,
    looks_asynchronous,
    no_information,
    not_stationary,
    too_short,
    unrecorded_nodes,
    unseen_entropy,
    unstable_count,
    weak_support,
)
from markovbn.timeseries.labelling import Labelling, mean_by_label

# A switch is placed only to within a step or two, which shifts the entropy by about this many nats
# for each switch a step.
_BLUR = 0.25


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
    entropy_ : float
        The estimate of h(ν) = -Σ ν ln ν, in nats.
    probability_intervals_ : ndarray, shape (n_basins_, 2)
    entropy_interval_ : (float, float)
        Confidence intervals at `level`. They allow for autocorrelation and for a basin too rare
        to be seen, but not for basins that were merged or split.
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

    update: str
    level: float
    random_state: Seed | np.random.RandomState
    # The activity of each node in each basin, shape (n_basins_, n).
    _activity: Floats
    # Labels that follow from rules are as right as those, and the rules have their own tests.
    _has_rules = False

    def _learn(self, data: Recording, doubts: list[str]) -> Labelling:
        """Fit, add any warnings to `doubts`, and label the steps."""
        raise NotImplementedError

    def _assign(self, data: Recording) -> Indices:
        raise NotImplementedError

    @warns_caller
    def fit(self, X: Any, y: Any = None, lengths: Any = None) -> Self:
        """Find the basins in the series `X`.

        `lengths` has the steps of each series that `X` holds end to end. As in hmmlearn, it may
        also stand in second place. A `y` with an entry for each row is ignored.
        """
        check_number("level", self.level, 0.5, 0.999)
        check_choice("update", self.update, ("auto", "synchronous", "asynchronous"))
        data = as_recording(X, cut_into=lengths_among(X, y, lengths))
        if not data.transitions:
            raise InputError("the series is too short: it has no two consecutive steps")
        for node in np.flatnonzero(data.values.max(axis=0) == MISSING)[:1]:
            name = repr(data.names[node]) if data.names else node
            raise InputError(f"column {name} has no values; leave it out")
        # A fit that fails must not leave a mixture with an earlier one.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        self.update_ = self.update
        if self.update == "auto":
            self.update_ = "asynchronous" if looks_asynchronous(data) else "synchronous"
        self.n_features_in_ = data.values.shape[1]
        if data.names:
            self.feature_names_in_ = np.array(data.names, object)
        doubts = [*data.notes, *joined_series(data)]
        labelling = self._learn(data, doubts)
        doubts += self._count(data, labelling)
        if short := too_short(data):
            doubts = [*data.notes, *short]
        self.warnings_, self.reliable_ = tuple(doubts), not doubts
        for doubt in doubts:
            warn(doubt)
        return self

    def _count(self, data: Recording, labelling: Labelling) -> list[str]:
        """Set the shares and their intervals, and return the reasons to doubt them."""
        labels, count, dealt = labelling
        counted = occupancy(labels, count, data.lengths, self.level)
        if dealt is not None and not np.array_equal(dealt, labels):
            split = occupancy(dealt, count, data.lengths, self.level)
            counted = replace(split, switches=counted.switches, entered_once=counted.entered_once)
        self.labels_, self.n_basins_, self.entropy_ = labels, count, counted.entropy
        self.probabilities_, self.probability_intervals_ = counted.shares, counted.intervals
        self.n_switches_, self.effective_size_ = counted.switches, counted.effective_size
        self._activity = mean_by_label(data.values, labels, count)
        # No more basins can be told apart than there are states, unless windows were clustered.
        most = max(self.n_features_in_ * float(np.log(2)), counted.entropy)
        (low, high), kicks = counted.entropy_interval, count_kicks(data)
        high += unseen_entropy(kicks, data.transitions, self.level)
        blur = 0.0 if self._has_rules else _BLUR * counted.switches / len(labels)
        self.entropy_interval_ = max(0.0, low - blur), min(high + blur, most)
        if reasons := too_short(data) or no_information(kicks / self.n_features_in_, counted):
            self.entropy_interval_ = 0.0, most
            self.probability_intervals_ = np.tile([0.0, 1.0], (count, 1))
            return reasons
        reasons = not_stationary(data, labels, counted, kicks) or weak_support(data, counted)
        if not self._has_rules and self.update_ == "synchronous":
            arm = high + blur - counted.entropy
            reasons += unrecorded_nodes(data) or unstable_count(data, labels, counted.shares, arm)
        return reasons

    @warns_caller
    def fit_predict(self, X: Any, y: Any = None, lengths: Any = None) -> Indices:
        """`fit`, and return `labels_`."""
        return self.fit(X, y, lengths).labels_

    def predict(self, X: Any, lengths: Any = None) -> Indices:
        """The basin of each step of `X`, or -1. Named columns are matched by name."""
        return self._assign(self._recording(X, lengths))

    def _recording(self, X: Any, lengths: Any) -> Recording:
        """New data, checked against the fit."""
        check_is_fitted(self, "labels_")
        names = self._nodes if hasattr(self, "feature_names_in_") else None
        data = as_recording(X, names, lengths)
        if data.values.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {data.values.shape[1]} nodes, but the estimator was fitted "
                f"on {self.n_features_in_}"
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
        """The mean of each node (columns) over the steps in each basin (rows)."""
        check_is_fitted(self, "labels_")
        return pd.DataFrame(self._activity, columns=list(self._nodes)).rename_axis("basin")

    @property
    def _nodes(self) -> tuple[str, ...]:
        return tuple(getattr(self, "feature_names_in_", numbered_nodes(self.n_features_in_)))

    def _draw_seed(self, random_state: Any = None) -> int:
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
        raise NotImplementedError

    def _probabilities(self, data: Recording) -> Floats:
        raise NotImplementedError

    def _generate(self, steps: int, seed: int) -> tuple[Any, Indices]:
        raise NotImplementedError

    def score(self, X: Any, y: Any = None, lengths: Any = None) -> float:
        """The log-likelihood of `X` in nats, summed over its steps, as in hmmlearn.

        On held-out series it compares settings, and one estimator with another.
        """
        return self._log_likelihood(self._recording(X, lengths_among(X, y, lengths)))

    def predict_proba(self, X: Any, lengths: Any = None) -> Floats:
        """The probability of each basin at each step of `X`, shape (steps, n_basins_)."""
        return self._probabilities(self._recording(X, lengths))

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> tuple[pd.DataFrame, Indices]:
        """A series of `n_samples` steps from the fitted model, and the basin of each step."""
        check_is_fitted(self, "labels_")
        steps = check_count("n_samples", n_samples, least=1)
        values, labels = self._generate(steps, self._draw_seed(random_state))
        index = pd.RangeIndex(steps, name="step")
        return pd.DataFrame(np.asarray(values, np.int64), index, list(self._nodes)), labels

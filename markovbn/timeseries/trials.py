"""One trial of a comparison: simulate an experiment, and score every estimator on it.

All estimators see the same recording. It is degraded with random numbers of its own, so that
designs which differ only in the instrument share their true series.
"""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone
from sklearn.metrics.cluster import contingency_matrix

from markovbn._runtime.parallel import task_seed
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.reporting import with_ends
from markovbn.attractors.result import Basins
from markovbn.chain.schemes import as_chain
from markovbn.chain.walking.simulation import simulate
from markovbn.errors import InputError, MarkovBNError, collecting_warnings
from markovbn.stats.measures import entropy
from markovbn.stats.occupancy import occupancy
from markovbn.timeseries.labelling import memberships

# The name of the row that counts the steps in the true basins, which has only the sampling error.
TRUE_LABELS = "true labels"
# An interval of no width still covers a value that differs from it by rounding.
_ROUNDING = 1e-12


class Truth(NamedTuple):
    """A named model, and its exact answers at one q."""

    name: Any
    model: Any
    q: float
    basins: Basins
    nu: Floats


class Design(NamedTuple):
    """One value for each setting of `compare_estimators`."""

    q: float
    steps: int
    measurement_noise: float
    unobserved: float | tuple[str, ...]
    replicates: int
    start: str
    every: int
    missing: float

    def run(self, model: Any, dynamics: Mapping[str, Any], seed: int) -> pd.DataFrame:
        """The true states at the recorded steps. Replicates have the index (replicate, step)."""
        rng = np.random.default_rng(seed)
        common = _stream(seed, "start").integers(0, 2, len(model.nodes))
        start = common if self.start == "common" else None
        steps = (self.steps - 1) * self.every + 1
        runs = [
            simulate(model, steps, self.q, start=start, seed=rng, **dynamics)[:: self.every]
            for _ in range(self.replicates)
        ]
        return runs[0] if len(runs) == 1 else pd.concat(dict(enumerate(runs)), names=["replicate"])

    def record(self, series: pd.DataFrame, seed: int) -> pd.DataFrame:
        """The series as an instrument sees it: with wrong bits, gaps and nodes left out."""
        wrong = _stream(seed, "measurement").random(series.shape) < self.measurement_noise
        gaps = _stream(seed, "missing").random(series.shape) < self.missing
        series = series.mask(wrong, 1 - series).mask(gaps)
        if isinstance(self.unobserved, tuple):
            return series.drop(columns=list(self.unobserved))
        nodes = _stream(seed, "unobserved").permutation(series.columns)
        return series.drop(columns=nodes[: count_unobserved(self.unobserved, len(nodes))])


def _stream(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng(task_seed(seed, purpose))


def count_unobserved(amount: float, n: int) -> int:
    """How many of n nodes are left out: a float is their share, and an int their number."""
    return round(amount * n) if isinstance(amount, float) else amount


def run_trial(
    estimators: Mapping[str, Any],
    dynamics: Mapping[str, Any],
    intervals: bool,
    trial: tuple[Truth, Any, Design, int, int],
) -> list[dict[str, Any]]:
    """One row for each estimator, and one for the true labels.

    The `trial` is the truth, the design's name, the design, the number of the repeat, and the seed.
    `intervals` says whether those of a learnt network are scored. An estimator's exception goes
    into its row, so that one failure does not cost the whole table.
    """
    truth, design_name, design, repeat, seed = trial
    series = design.run(truth.model, dynamics, seed)
    chain = as_chain(truth.model, dynamics["update"], dynamics["rates"])
    true_labels, shared_out = memberships(truth.basins, chain, series.to_numpy())
    recorded = design.record(series, seed)
    settings = {"network": truth.name, "design": design_name, **design._asdict()}
    if isinstance(design.unobserved, tuple):
        settings["unobserved"] = ", ".join(design.unobserved)
    settings |= {"repeat": repeat, "seed": seed}
    known = {"attractors": len(truth.nu), "h_w": truth.basins.entropy, "h_nu": entropy(truth.nu)}
    known["h_recorded"] = _recorded_entropy(truth, series.columns.isin(recorded.columns))

    rows = []
    for name, estimator in estimators.items():
        row: dict[str, Any] = {"estimator": name}
        with collecting_warnings() as caught:
            start = time.perf_counter()
            try:
                fitted, labels = _fit(estimator, recorded.copy(), seed)
                seconds = time.perf_counter() - start
                scores = _scores(fitted, labels, true_labels, truth)
                row |= {"seconds": seconds, **scores, **_network_scores(fitted, truth, intervals)}
            except MarkovBNError as error:
                row["failure"] = str(error)
            except Exception as error:
                row["failure"] = f"{type(error).__name__}: {error}"
        rows.append(row | {"warning": "; ".join(dict.fromkeys(caught))})

    counted = occupancy(shared_out, len(truth.nu), most=math.log(len(truth.nu)) + 1e-9)
    counter = SimpleNamespace(entropy_interval_=counted.entropy_interval)
    row = _entropy_scores(counter, entropy(counted.shares), truth)
    row["total_variation"], row["agreement"] = match(
        true_labels, counted.shares, true_labels, truth.nu
    )
    rows.append(row | {"estimator": TRUE_LABELS, "n_basins": np.count_nonzero(counted.shares)})
    return [{"warning": "", "failure": "", **settings, **known, **row} for row in rows]


def _recorded_entropy(truth: Truth, recorded: Mask) -> float:
    """h(ν) once the attractors are merged that have the same states at the recorded nodes."""
    if recorded.all():
        return entropy(truth.nu)
    merged: dict[frozenset[bytes], float] = {}
    for attractor, share in zip(truth.basins.attractors, truth.nu, strict=True):
        states = frozenset(state.tobytes() for state in attractor.states[:, recorded])
        merged[states] = merged.get(states, 0) + share
    return entropy(np.array(list(merged.values())))


def _fit(estimator: Any, series: pd.DataFrame, seed: int) -> tuple[Any, Any]:
    """A fitted copy of the estimator, or of a Pipeline's last step, and any labels that it gives.

    A function has nothing that is fitted, unless it gives an entropy in place of labels.
    """
    if not hasattr(estimator, "fit"):
        found = estimator(series)
        is_entropy = isinstance(found, numbers.Real)
        return (SimpleNamespace(entropy_=found), None) if is_entropy else (None, np.asarray(found))
    estimator = clone(estimator, safe=False)
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    for name, value in parameters.items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            estimator.set_params(**{name: task_seed(seed, "estimator") % 2**32})
    estimator.fit(series)
    last = estimator.steps[-1][1] if hasattr(estimator, "named_steps") else estimator
    if hasattr(last, "labels_"):
        return last, np.asarray(last.labels_)
    return last, np.asarray(estimator.predict(series)) if hasattr(estimator, "predict") else None


def labels_and_shares(fitted: Any, labels: Any, steps: int) -> tuple[Indices, Floats]:
    """The checked `labels`, and the shares that they index: the estimator's own, or else counts."""
    labels = np.asarray(labels)
    whole = labels.dtype.kind in "biu" or (labels.dtype.kind == "f" and (labels % 1 == 0).all())
    if labels.shape != (steps,) or not whole:
        raise InputError(
            f"an estimator must give an entropy, or one whole number for each of the {steps:,} "
            f"steps with -1 for no basin, not an array of shape {labels.shape} and type "
            f"{labels.dtype}"
        )
    labels = np.maximum(labels.astype(np.int64), -1)
    known = labels >= 0
    if not known.any():
        raise InputError("no step was given a basin")
    shares = np.asarray(getattr(fitted, "probabilities_", ()), float)
    # Some clusterers use that name for each step's certainty.
    if shares.ndim != 1 or not labels.max() < len(shares) < steps or abs(shares.sum() - 1) > 1e-6:
        _, labels[known], counts = np.unique(labels[known], return_inverse=True, return_counts=True)
        shares = counts / counts.sum()
    return labels, shares


def _scores(fitted: Any, labels: Any, true_labels: Indices, truth: Truth) -> dict[str, Any]:
    """The columns for an estimator's entropy, and for its labels if it gives any."""
    if labels is None:
        row = _entropy_scores(fitted, math.nan, truth)
        if math.isnan(row["error_w"]):
            raise InputError("the estimator gave neither labels nor an entropy")
        return row
    labels, shares = labels_and_shares(fitted, labels, len(true_labels))
    distance, agreement = match(labels, shares, true_labels, truth.nu)
    row = {"n_basins": len(shares), "total_variation": distance, "agreement": agreement}
    return row | _entropy_scores(fitted, entropy(shares), truth)


def _entropy_scores(fitted: Any, counted: float, truth: Truth) -> dict[str, Any]:
    """The columns for whichever of our entropies `fitted` has, or else for the `counted` one."""
    h = float(getattr(fitted, "entropy_", counted))
    low, high = getattr(fitted, "entropy_interval_", (np.nan, np.nan))
    reliable = getattr(fitted, "reliable_", None)
    covered = None if np.isnan(low) else _covers((low, high), entropy(truth.nu))
    return {
        **with_ends("entropy", h, (low, high)),
        **_errors("nu", h, entropy(truth.nu)),
        **_errors("w", float(getattr(fitted, "weight_entropy_", h)), truth.basins.entropy),
        "weight_entropy": float(getattr(fitted, "weight_entropy_", math.nan)),
        "covered": covered,
        "reliable": reliable,
        "reliable_miss": not covered if reliable and covered is not None else None,
    }


def _errors(name: str, estimate: float, true: float) -> dict[str, float]:
    """The absolute error, and the signed one, which is positive if the estimate is too high."""
    return {f"error_{name}": abs(estimate - true), f"signed_error_{name}": estimate - true}


def _network_scores(fitted: Any, truth: Truth, intervals: bool) -> dict[str, Any]:
    """The columns for an estimator that learns a network and solves it."""
    if not hasattr(fitted, "stationary_"):
        return {}
    row = {
        "stationary_entropy": fitted.stationary_.entropy,
        **_errors("stationary", fitted.stationary_.entropy, entropy(truth.nu)),
        "network_reliable": getattr(fitted, "network_reliable_", None),
    }
    if intervals and (ends := getattr(fitted, "stationary_entropy_interval_", None)):
        row["stationary_entropy_low"], row["stationary_entropy_high"] = ends
        row["covered_stationary"] = _covers(ends, entropy(truth.nu))
    if intervals and (ends := getattr(fitted, "weight_entropy_interval_", None)):
        row["weight_entropy_low"], row["weight_entropy_high"] = ends
        row["covered_w"] = _covers(ends, truth.basins.entropy)
    return row


def _covers(interval: tuple[float, float], value: float) -> bool:
    return bool(interval[0] - _ROUNDING <= value <= interval[1] + _ROUNDING)


def match(labels: Indices, shares: Floats, true_labels: Indices, nu: Floats) -> tuple[float, float]:
    """The total variation of `shares` from `nu`, and the share of the steps with the right label.

    An estimator numbers its basins as it likes. So they are paired one to one with the true ones,
    such that the most steps agree, which is an assignment problem. A basin that shares no step with
    its partner has none, and all of its mass counts as misplaced.
    """
    found, true = labels[labels >= 0], true_labels[labels >= 0]
    overlap = contingency_matrix(found, true)
    rows, columns = linear_sum_assignment(overlap, maximize=True)
    agreed = overlap[rows, columns]
    common = np.minimum(shares[np.unique(found)[rows]], nu[np.unique(true)[columns]])
    return max(0.0, float(1 - common[agreed > 0].sum())), float(agreed.sum() / len(labels))

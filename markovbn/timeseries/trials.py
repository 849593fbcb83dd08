"""The design of a simulated experiment, and the recording that it gives.

What an estimator said about a series, and how far that is from the truth.

One trial of a comparison: simulate an experiment, and score every estimator on it.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.base import clone

from markovbn._runtime.checks import check_choice, check_count, check_number, unknown_node
from markovbn._runtime.parallel import task_seed
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.result import Basins
from markovbn.chain.noise import MAX_Q
from markovbn.chain.schemes import as_chain
from markovbn.chain.walking.simulation import simulate
from markovbn.errors import InputError, MarkovBNError, collecting_warnings
from markovbn.stats.measures import entropy
from markovbn.stats.occupancy import occupancy
from markovbn.timeseries.labelling import memberships


class Design(NamedTuple):
    """One value for each setting of `compare_estimators`."""

    q: float
    steps: int
    measurement_noise: float
    unobserved: int | float | tuple[str, ...]
    replicates: int
    start: str
    every: int
    missing: float

    def run(self, model: Any, dynamics: Mapping[str, Any], seed: int) -> pd.DataFrame:
        """The true states at the recorded steps. Replicates have the index (replicate, step)."""
        rng, start = np.random.default_rng(seed), None
        if self.start == "common":
            start = np.random.default_rng(task_seed(seed, "start")).integers(0, 2, len(model.nodes))
        steps = (self.steps - 1) * self.every + 1
        runs = [
            simulate(model, steps, self.q, start=start, seed=rng, **dynamics)[:: self.every]
            for _ in range(self.replicates)
        ]
        return runs[0] if len(runs) == 1 else pd.concat(dict(enumerate(runs)), names=["replicate"])

    def record(self, series: pd.DataFrame, seed: int) -> pd.DataFrame:
        """The series as an instrument sees it: with wrong bits, gaps and nodes left out."""

        def dice(name: str) -> np.random.Generator:
            return np.random.default_rng(task_seed(seed, name))

        if self.measurement_noise:
            series = series ^ (dice("measurement").random(series.shape) < self.measurement_noise)
        if self.missing:
            series = series.mask(dice("missing").random(series.shape) < self.missing)
        if isinstance(self.unobserved, tuple):
            return series.drop(columns=list(self.unobserved))
        order = dice("unobserved").permutation(series.shape[1])
        return series.drop(columns=series.columns[order[: _left_out(self.unobserved, len(order))]])


def design_grid(settings: Mapping[str, Any], models: Mapping[Any, Any]) -> list[Design]:
    """Every combination of the `settings`, each of which is a value or a list."""
    for name in settings:
        check_choice("a setting of a design", name, Design._fields)
    checks: dict[str, Callable[[Any], Any]] = {
        "q": lambda value: check_number("q", value, 0, MAX_Q),
        "steps": lambda value: check_count("steps", value, least=2),
        "measurement_noise": lambda value: check_number("measurement_noise", value, 0, 0.5),
        "unobserved": lambda value: _checked_nodes(value, models),
        "replicates": lambda value: check_count("replicates", value, least=1),
        "start": lambda value: check_choice("start", value, ("random", "common")),
        "every": lambda value: check_count("every", value, least=1),
        "missing": lambda value: check_number("missing", value, 0, 0.99),
    }
    grid = []
    for name, check in checks.items():
        given = settings[name]
        levels = (
            list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else [given]
        )
        if name == "unobserved" and all(isinstance(level, str) for level in levels):
            levels = [levels]
        if not levels:
            raise InputError(f"{name} needs at least one value")
        grid.append(dict.fromkeys(map(check, levels)))
    return list(itertools.starmap(Design, itertools.product(*grid)))


def _left_out(unobserved: float, n: int) -> int:
    return round(unobserved * n) if isinstance(unobserved, float) else unobserved


def _checked_nodes(level: Any, models: Mapping[Any, Any]) -> int | float | tuple[str, ...]:
    level = [level] if isinstance(level, str) else level
    names = tuple(dict.fromkeys(level)) if np.iterable(level) else ()
    if isinstance(level, float) and 0 < level < 1:
        count = float(level)
    else:
        count = len(names) if np.iterable(level) else check_count("unobserved", level)
    for network, model in models.items():
        for name in names:
            if name not in model.nodes:
                raise unknown_node(name, model.nodes)
        if _left_out(count, len(model.nodes)) >= len(model.nodes):
            raise InputError(f"unobserved={level!r} leaves no node of the network {network!r}")
    return names or count


_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator says. `labels` index `shares`, or are -1 where it gives none."""

    labels: Indices
    shares: Floats
    entropy: float
    weight_entropy: float
    interval: tuple[float, float] = (np.nan, np.nan)
    reliable: bool | None = None


def estimate_of(fitted: Any, labels: Any, steps: int) -> Estimate:
    """Read `labels`, and whichever of our estimators' attributes `fitted` has."""
    labels = np.asarray(labels)
    whole = labels.dtype.kind in "biu" or (labels.dtype.kind == "f" and (labels % 1 == 0).all())
    if labels.shape != (steps,) or not whole:
        raise ValueError(
            f"an estimator must give one whole number for each of the {steps:,} steps, with -1 "
            f"for no basin, not an array of shape {labels.shape} and type {labels.dtype}"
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
    h = float(getattr(fitted, "entropy_", entropy(shares)))
    low, high = getattr(fitted, "entropy_interval_", (np.nan, np.nan))
    h_w, reliable = float(getattr(fitted, "weight_entropy_", h)), getattr(fitted, "reliable_", None)
    return Estimate(labels, shares, h, h_w, (low, high), reliable)


def scores(estimate: Estimate, labels: Indices, nu: Floats, h_w: float) -> dict[str, Any]:
    """The columns that compare the counted shares with the true `labels`, `nu` and `h_w`."""
    h_nu, (low, high) = entropy(nu), estimate.interval
    distance, agreement = match(estimate, labels, nu)
    covered = None if np.isnan(low) else bool(low - _ROUNDING <= h_nu <= high + _ROUNDING)
    return {
        "n_basins": len(estimate.shares),
        "entropy": estimate.entropy,
        "entropy_low": low,
        "entropy_high": high,
        "error_nu": abs(estimate.entropy - h_nu),
        "error_w": abs(estimate.weight_entropy - h_w),
        "covered": covered,
        "total_variation": distance,
        "agreement": agreement,
        "reliable": estimate.reliable,
        "reliable_miss": not covered if estimate.reliable and covered is not None else None,
    }


def network_scores(fitted: Any, h_nu: float, h_w: float, intervals: bool) -> dict[str, Any]:
    """The columns for an estimator that learns a network and solves it."""
    if not hasattr(fitted, "stationary_"):
        return {}
    row = {
        "stationary_entropy": fitted.stationary_.entropy,
        "error_stationary": abs(fitted.stationary_.entropy - h_nu),
        "network_reliable": getattr(fitted, "network_reliable_", None),
    }
    for name, column, truth in [
        ("stationary", "stationary", h_nu),
        ("weight", "w", h_w),
    ] * intervals:
        if ends := getattr(fitted, f"{name}_entropy_interval_", None):
            row[f"{name}_entropy_low"], row[f"{name}_entropy_high"] = ends
            row[f"covered_{column}"] = ends[0] - _ROUNDING <= truth <= ends[1] + _ROUNDING
    return row


def match(estimate: Estimate, labels: Indices, nu: Floats) -> tuple[float, float]:
    """The total variation from `nu`, and the share of steps that agree with the true `labels`.

    Basins are paired one to one so that the most steps agree. A basin that shares no step with
    its partner has none, and all of its mass counts as misplaced.
    """
    known = estimate.labels >= 0
    found, rows = np.unique(estimate.labels[known], return_inverse=True)
    true, columns = np.unique(labels[known], return_inverse=True)
    overlap = np.bincount(rows * len(true) + columns, minlength=len(found) * len(true))
    overlap = overlap.reshape(len(found), len(true))
    rows, columns = linear_sum_assignment(overlap, maximize=True)
    agreed = overlap[rows, columns]
    common = np.minimum(estimate.shares[found[rows]], nu[true[columns]])[agreed > 0].sum()
    return max(0.0, float(1 - common)), float(agreed.sum() / len(labels))


TRUE_LABELS = "true labels"


@dataclass(frozen=True, eq=False)
class Trial:
    """A model with its exact answers, and one experiment on it."""

    network: Any
    model: Any
    basins: Basins
    nu: Floats
    design_name: Any
    design: Design
    repeat: int
    seed: int


def run_trial(
    estimators: Mapping[str, Any], dynamics: Mapping[str, Any], intervals: bool, trial: Trial
) -> list[dict[str, Any]]:
    """One row for each estimator, and one for the true labels."""
    design, nu, h_w = trial.design, trial.nu, trial.basins.entropy
    series = design.run(trial.model, dynamics, trial.seed)
    chain = as_chain(trial.model, dynamics["update"], dynamics["rates"])
    labels, dealt = memberships(trial.basins, chain, series.to_numpy())
    recorded = design.record(series, trial.seed)
    settings = {"network": trial.network, "design": trial.design_name, **design._asdict()}
    if isinstance(design.unobserved, tuple):
        settings["unobserved"] = ", ".join(design.unobserved)
    settings |= {"repeat": trial.repeat, "seed": trial.seed}
    truth = {"attractors": len(nu), "h_w": h_w, "h_nu": entropy(nu), "warning": "", "failure": ""}
    truth["h_recorded"] = _recorded_entropy(trial, series.columns.isin(recorded.columns))
    rows = []
    for name, estimator in estimators.items():
        row = {"estimator": name, **settings, **truth}
        with collecting_warnings() as caught:
            start = time.perf_counter()
            try:
                fitted, estimate = _fit(estimator, recorded.copy(), trial.seed)
                row["seconds"] = time.perf_counter() - start
                learnt = network_scores(fitted, entropy(nu), h_w, intervals)
            except MarkovBNError as error:
                row["failure"] = str(error)
            except Exception as error:
                error.add_note(f"It came from the estimator {name!r}, in the trial {settings}")
                raise
            else:
                row |= scores(estimate, labels, nu, h_w) | learnt
        rows.append(row | {"warning": "; ".join(dict.fromkeys(caught))})

    counted = occupancy(dealt, len(nu), most=math.log(len(nu)) + 1e-9)
    shares, h = counted.shares, counted.entropy
    own = scores(Estimate(labels, shares, h, h, counted.entropy_interval), labels, nu, h_w)
    own["n_basins"] = np.count_nonzero(shares)
    return [*rows, {"estimator": TRUE_LABELS, **settings, **truth, **own}]


def _recorded_entropy(trial: Trial, recorded: Mask) -> float:
    """h(ν) once the attractors are merged that have the same states at the recorded nodes."""
    if recorded.all():
        return entropy(trial.nu)
    merged: dict[frozenset[bytes], float] = {}
    for attractor, share in zip(trial.basins.attractors, trial.nu, strict=True):
        look = frozenset(state.tobytes() for state in attractor.states[:, recorded])
        merged[look] = merged.get(look, 0) + share
    return entropy(np.array(list(merged.values())))


def _fit(estimator: Any, series: pd.DataFrame, seed: int) -> tuple[Any, Estimate]:
    if not hasattr(estimator, "fit"):
        return None, estimate_of(None, estimator(series), len(series))
    estimator = clone(estimator, safe=False)
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    for name, value in parameters.items():
        if name.rpartition("__")[2] == "random_state" and value is None:
            estimator.set_params(**{name: task_seed(seed, "estimator") % 2**32})
    estimator.fit(series)
    last = estimator.steps[-1][1] if hasattr(estimator, "named_steps") else estimator
    labels = last.labels_ if hasattr(last, "labels_") else estimator.predict(series)
    return last, estimate_of(last, labels, len(series))

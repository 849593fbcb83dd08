"""One trial of a comparison: simulate an experiment, and score every estimator on it."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from markovbn._runtime.tasks import task_seed
from markovbn._runtime.types import Floats, Mask
from markovbn._runtime.warning import collecting_warnings
from markovbn.attractors.result import Basins
from markovbn.chain.schemes import as_chain
from markovbn.errors import MarkovBNError
from markovbn.stats.measures import entropy
from markovbn.stats.occupancy import occupancy
from markovbn.timeseries.evaluation.designs import Design
from markovbn.timeseries.evaluation.scoring import Estimate, estimate_of, network_scores, scores
from markovbn.timeseries.membership import memberships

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

"""Whether a series spends its time where the learnt network would: a Monte Carlo test.

The series is compared with simulated ones of the same lengths and the same first states, so it
need not be stationary, and may never mix. Some simulations give the mean and the spread of each
share of the time. Others show how far from those a series of the model may lie, and stop as soon
as one lies as far as the real one (Besag and Clifford, 1991).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from markovbn._runtime.types import Mask
from markovbn.attractors.result import Basins
from markovbn.timeseries.data import distinct_rows
from markovbn.timeseries.diagnostics.departures import state_name
from markovbn.timeseries.membership import sure_basins

_REFERENCE_RUNS = 20
# A series of the model lies further out than all of these with a probability of 1%.
_TEST_RUNS = 99
# It must also lie so many standard deviations out, each at least so large a share of the time.
_DEVIATIONS, _LEAST_SPREAD = 5, 0.002
# Rarer states and basins are taken as unvisited.
_LEAST_SHARE = 0.001


def misplaced_time(
    states: Mask,
    simulate: Callable[[], Mask],
    found: Basins,
    nodes: Sequence[str],
) -> str | None:
    """The share of the time that differs most from the simulations, in words; None if all fit."""

    def simulated() -> pd.Series:
        runs.append(_shares(simulate(), found, nodes))
        return runs[-1]

    def deviations(shares: pd.Series) -> pd.Series:
        difference = shares.sub(mean, fill_value=0).abs()
        return difference / np.hypot(spread.reindex(difference.index, fill_value=0), _LEAST_SPREAD)

    runs: list[pd.Series] = []
    reference = pd.DataFrame([simulated() for _ in range(_REFERENCE_RUNS)]).fillna(0)
    mean, spread, seen = reference.mean(), reference.std(), _shares(states, found, nodes)
    place, furthest = deviations(seen).agg(["idxmax", "max"])
    others = (deviations(simulated()).max() for _ in range(_TEST_RUNS))
    if furthest < _DEVIATIONS or any(other >= furthest for other in others):
        return None
    return (
        f"it predicts a share of {np.mean([run.get(place, 0) for run in runs]):.3f} of the steps "
        f"{place}, and the series shows {seen.get(place, 0):.3f}"
    )


def _shares(path: Mask, found: Basins, nodes: Sequence[str]) -> pd.Series:
    """The share of the steps with each node on, in each state, and in each basin."""
    shares = {f"with {node} on": on for node, on in zip(nodes, path.mean(axis=0), strict=True)}
    states, _, counts = distinct_rows(path)
    visits = counts / len(path)
    shares |= {
        f"in {state_name(states[i])}": visits[i] for i in np.flatnonzero(visits >= _LEAST_SHARE)
    }
    # Sampled basins would need a trajectory from every state.
    if found.exact:
        labels = sure_basins(found, states)
        basins = np.bincount(labels[labels >= 0], visits[labels >= 0])
        shares |= {f"within basin {i}": basins[i] for i in np.flatnonzero(basins >= _LEAST_SHARE)}
    return pd.Series(shares)

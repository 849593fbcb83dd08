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
from markovbn.timeseries.diagnostics.departures import recent, state_name
from markovbn.timeseries.membership import sure_basins

_REFERENCE_RUNS = 20
# A series of the model lies further out than all of these with a probability of 1%. Once the
# model is rejected anyway, 5% is enough to describe how it fails.
_TEST_RUNS, _DESCRIBING_RUNS = 99, 19
# It must also lie so many standard deviations out, each at least so large a share of the time.
_DEVIATIONS, _LEAST_SPREAD = 5, 0.002
# Rarer states and basins are taken as unvisited.
_LEAST_SHARE = 0.001
# A change is counted after rests of so many steps, as a share of at least so many rests.
_RESTS, _FEWEST_RESTS = (2, 4, 8, 16), 100


def misplaced_time(
    states: Mask,
    first: Mask,
    simulate: Callable[[], Mask],
    found: Basins,
    nodes: Sequence[str],
    rejected: bool,
) -> str | None:
    """The share of the time that differs most from the simulations, in words; None if all fit.

    `first` marks the `states` that begin a series. `found` has the basins of the network, and
    `rejected` says whether it has failed another test.
    """

    def simulated() -> pd.Series:
        runs.append(_shares(simulate(), first, found, nodes))
        return runs[-1]

    def deviations(shares: pd.Series) -> pd.Series:
        difference = shares.sub(mean, fill_value=0).abs()
        return difference / np.hypot(spread.reindex(difference.index, fill_value=0), _LEAST_SPREAD)

    runs: list[pd.Series] = []
    reference = pd.DataFrame([simulated() for _ in range(_REFERENCE_RUNS)]).fillna(0)
    mean, spread = reference.mean(), reference.std()
    seen = _shares(states, first, found, nodes)
    place, furthest = deviations(seen).agg(["idxmax", "max"])
    count = _DESCRIBING_RUNS if rejected else _TEST_RUNS
    others = (deviations(simulated()).max() for _ in range(count))
    if furthest < _DEVIATIONS or any(other >= furthest for other in others):
        return None
    return (
        f"it predicts a share of {np.mean([run.get(place, 0) for run in runs]):.3f} of the steps "
        f"{place}, and the series shows {seen.get(place, 0):.3f}"
    )


def _shares(path: Mask, first: Mask, found: Basins, nodes: Sequence[str]) -> pd.Series:
    """The share of the steps with each node on, in each state and basin, and ending a rest."""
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
    # A smooth signal that hovers at its threshold looks like misread bits, but for its long rests.
    changed = (path[1:] != path[:-1])[~first[1:]]
    for steps in _RESTS:
        rested = recent(changed, steps) == 0
        name = f"with a change of a node that has rested for {steps} or more"
        shares[name] = (changed & rested).sum() / max(rested.sum(), _FEWEST_RESTS)
    return pd.Series(shares)

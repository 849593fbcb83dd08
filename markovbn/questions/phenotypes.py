"""`phenotypes`: w and ν, summed over the attractors in which some nodes do the same."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from markovbn._runtime.checks import Seed, check_number, make_rng
from markovbn._runtime.types import Indices
from markovbn.attractors.result import Basins, pinned_nodes
from markovbn.errors import InputError, warns_caller
from markovbn.longrun.result import Stationary
from markovbn.questions.pinning import Names, checked_names, node_labels
from markovbn.questions.shares import UNKNOWN, Marker, PatternShares, nu_shares, weight_shares

if TYPE_CHECKING:
    import pandas as pd

_WORDS = np.array(["off", "oscillating", "on", "unknown"], object)


@warns_caller
def phenotypes(
    result: Basins | Stationary, nodes: Names, *, time_limit: float = 20.0, seed: Seed = 0
) -> pd.DataFrame:
    """Group the attractors by what some nodes do in them: stay off, stay on or oscillate.

    Parameters
    ----------
    result : Basins or Stationary
    nodes : sequence of str
        A pinned node is reported at its value.
    time_limit : float
        If `result` does not list every attractor, the shares are solved for anew on the nodes
        upstream of `nodes`, or else estimated. This gives the seconds for w, and again for ν.
    seed : int or numpy.random.Generator
        The seed of such an estimate.

    Returns
    -------
    DataFrame
        A row for each pattern that occurs, indexed by the nodes, with ``weight`` and, if there is
        noise, ``nu``. An estimate has its 95% interval in ``weight_low``, ``weight_high`` and so
        on. Mass whose pattern was not found is in a row of "unknown", and widens the intervals
        of the others. ``attrs`` has ``exact``, ``method`` and ``notes``.

    Examples
    --------
    >>> import markovbn as mb
    >>> phenotypes(mb.basins(mb.datasets.cell_cycle()), ["CycB", "Rb"])["weight"].to_dict()
    {('off', 'on'): 0.5, ('oscillating', 'off'): 0.5}
    """
    import pandas as pd

    if not isinstance(result, Basins | Stationary):
        raise InputError(
            f"phenotypes takes the result of basins or stationary, not a {type(result).__name__}"
        )
    found = result if isinstance(result, Basins) else result.basins
    pinned = pinned_nodes(found)
    if not found.nodes:
        raise InputError("this chain has no nodes: name them with MatrixChain(matrix, nodes)")
    if not (names := checked_names("nodes", nodes, (*found.nodes, *pinned))):
        raise InputError("nodes must name at least one node")
    seconds, rng = check_number("time_limit", time_limit, 0, math.inf), make_rng(seed)
    free = [name for name in names if name not in pinned]
    marker = Marker(free, seconds / 2, rng)
    if free:
        shares = {"weight": weight_shares(found, marker)}
        if isinstance(result, Stationary):
            shares["nu"] = nu_shares(result, marker)
    else:
        whole = PatternShares(np.zeros((1, 0), np.uint8), np.ones(1))
        shares = dict.fromkeys(["weight", "nu"][: 1 + (result is not found)], whole)

    pieces = np.vstack([each.marks for each in shares.values()])
    patterns, groups = np.unique(pieces, axis=0, return_inverse=True)
    ends = np.cumsum([len(each.masses) for each in shares.values()])
    columns: dict[str, Any] = {}
    for (name, each), own in zip(shares.items(), np.split(groups.ravel(), ends), strict=False):
        columns[name] = np.bincount(own, each.masses, len(patterns))
        if each.interval is not None or each.unknown:
            bounds = [_bounds(each, own, patterns, group) for group in range(len(patterns))]
            columns[f"{name}_low"], columns[f"{name}_high"] = np.transpose(bounds)
    marks = dict(zip(free, patterns.T, strict=True))
    marks |= {name: np.full(len(patterns), 2 * value) for name, value in pinned.items()}
    labels = node_labels(names, ["weight", "nu"])
    table = pd.DataFrame({labels[name]: _WORDS[marks[name]] for name in names} | columns)
    table = table.set_index(list(labels.values())).sort_index()
    notes = tuple(dict.fromkeys([*(x.note for x in shares.values() if x.note), *marker.notes]))
    exact = len(columns) == len(shares) and not notes
    sampled = notes or any(each.interval for each in shares.values())
    table.attrs = {"exact": exact, "method": "sample" if sampled else "sum", "notes": notes}
    return table


def _bounds(
    shares: PatternShares, groups: Indices, patterns: Indices, group: int
) -> tuple[float, float]:
    """The interval of one pattern's share, which mass of unknown pattern may yet join."""
    possible = ((patterns == patterns[group]) | (patterns == UNKNOWN)).all(axis=1)
    least, most = groups == group, possible[groups]
    if shares.interval is None:
        return shares.masses[least].sum(), min(shares.masses[most].sum(), 1.0)
    return shares.interval(least)[0], shares.interval(most)[1]

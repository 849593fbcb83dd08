"""Adding the attractors that a start does not reach to the list of those that it does.

In a large network, `basins` may search only where the start leads. Noise leaves that region, so ν
needs the other attractors too. They are found from other starts, and get the weight 0. Time and
memory are those of sorting the two lists, beside the search itself.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.attractors.result import UNLISTED, Basins, workings_of
from markovbn.errors import TooLargeError
from markovbn.network.states import keys_of
from markovbn.stats.intervals import clopper_pearson


def lists_only_reached(found: Basins) -> bool:
    """Whether the list holds all the weight of the start, while other attractors may exist."""
    whole_weight = not (workings_of(found).unlisted or found.unseen or found.unsettled)
    return whole_weight and found.n_attractors_interval is not None


def with_all_attractors(found: Basins) -> Basins:
    """Exact basins with every attractor listed if that is within the limits, or else `found`.

    Decision diagrams have already tried this for a deterministic network.
    """
    scheme = workings_of(found).scheme
    if found.exact and lists_only_reached(found) and scheme and not scheme.deterministic:
        with suppress(TooLargeError):
            everywhere = basins(scheme.chain(), _transients=False)
            if everywhere.complete:
                return with_unreached(found, everywhere)
    return found


def with_unreached(found: Basins, other: Basins) -> Basins:
    """`found`, which `lists_only_reached`, with the further attractors that `other` lists."""
    own, both = len(found.attractors), (found.attractors, other.attractors)
    states = np.concatenate([_packed(each) for each in both])
    lengths = np.concatenate([each.lengths for each in both])
    begins = np.cumsum(lengths) - lengths
    _, chosen, numbers = np.unique(keys_of(states[begins]), True, True)
    offsets = np.concatenate([[0], np.cumsum(lengths[chosen])])
    rows = np.arange(offsets[-1]) + np.repeat(begins[chosen] - offsets[:-1], lengths[chosen])
    cycles = [np.ones(len(x), bool) if x.is_cycle is None else x.is_cycle for x in both]
    is_cycle = np.concatenate(cycles)[chosen]
    shares = None if is_cycle.all() else _TimeShares(both, rows)

    weights, intervals = np.zeros(len(chosen)), None
    weights[numbers[:own]] = found.weights
    if found.weight_intervals is not None:
        intervals = clopper_pearson(np.zeros(len(chosen)), found.samples)
        intervals[numbers[:own]] = found.weight_intervals
    note = f"A second search, from other starts, adds {len(chosen) - own:,} of weight 0 to the list"
    note += ", which then holds every attractor." if other.complete else " of attractors."
    locator = _Locator(found, other, numbers[:own], numbers[own:], len(chosen))
    workings = workings_of(found)
    absorb = workings_of(other).absorb if other.complete else workings.absorb and locator.absorb
    return replace(
        found,
        attractors=Attractors(found.nodes, states[rows], offsets, shares, is_cycle),
        weights=weights,
        weight_intervals=intervals,
        notes=(*found.notes, note),
        _workings=workings._replace(
            uncounted=not other.complete, locate=locator.locate, absorb=absorb
        ),
    )


def _packed(listed: Attractors) -> Rows:
    if listed.codes.ndim == 2:
        return listed.codes
    return np.packbits(listed.bits(), axis=1)


@dataclass(frozen=True)
class _TimeShares:
    """Each state's share of its attractor's time, solved only when it is first sliced."""

    lists: tuple[Attractors, ...]
    rows: Indices

    @cached_property
    def _shares(self) -> Floats:
        parts = [attractor.distribution for each in self.lists for attractor in each]
        return np.concatenate(parts)[self.rows]

    def __getitem__(self, rows: slice) -> Floats:
        return self._shares[rows]


@dataclass(frozen=True)
class _Locator:
    """Asks both results about a state, and gives their answer in the numbers of the joint list."""

    found: Basins
    other: Basins
    found_numbers: Indices
    other_numbers: Indices
    count: int

    def locate(self, bits: NDArray[Any]) -> Indices:
        labels = np.full(len(bits), UNLISTED)
        for result, numbers in ((self.found, self.found_numbers), (self.other, self.other_numbers)):
            if len(unknown := np.flatnonzero(labels == UNLISTED)):
                labels[unknown] = answers = workings_of(result).locate(bits[unknown])
                labels[unknown[answers >= 0]] = numbers[answers[answers >= 0]]
        return labels

    def absorb(self, bits: NDArray[Any]) -> Floats:
        return np.bincount(
            self.found_numbers, self.found.absorption_probabilities(bits), self.count
        ).astype(np.float64)

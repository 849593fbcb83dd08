"""Completing a list of attractors, since noise can lead to every one of them.

In a large network, `basins` may search only where the start leads. The other attractors are then
found from other starts, and get the weight 0. Or it may count more attractors, or larger ones, than
it can list. A subnetwork whose attractors can all be listed then stands in for the whole.

Time and memory are those of a second search, and of sorting the two lists.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.limits import if_in_reach
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.attractors.result import UNLISTED, Basins, workings_of
from markovbn.chain.plan import start_on
from markovbn.errors import TooLargeError
from markovbn.network.network import Network
from markovbn.network.states import keys_of
from markovbn.network.subnetwork import Subnetwork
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
        everywhere = if_in_reach(partial(basins, scheme.chain(), _transients=False))
        if everywhere is not None and everywhere.complete:
            return with_unreached(found, everywhere)
    return found


def basins_of_part(found: Basins, part: Subnetwork) -> tuple[Basins, list[int]]:
    """The complete basins of a subnetwork, from the start of `found`, and its nodes' positions.

    A part without nodes has one attractor. A constant in place of the first node stands for it.
    """
    scheme, start = workings_of(found).scheme, workings_of(found).start
    if not part:
        return basins(Network.from_successors([0, 0])), [0]
    if scheme is not None and len(part) < len(found.nodes):
        own = basins(scheme.on(part).chain(), start=start_on(part, start), _transients=False)
        if (own := with_all_attractors(own)).complete:
            return own, part.positions
    raise TooLargeError("the attractors are too many or too large to list")


def with_unreached(found: Basins, other: Basins) -> Basins:
    """`found`, which `lists_only_reached`, with the further attractors that `other` lists."""
    both = Attractors.joined([found.attractors, other.attractors])
    _, chosen, numbers = np.unique(keys_of(both.first_rows()), True, True)
    count = len(found.attractors)
    locator = _Locator(found, other, numbers[:count], numbers[count:], len(chosen))

    weights, intervals = np.zeros(len(chosen)), None
    weights[locator.found_numbers] = found.weights
    if found.weight_intervals is not None:
        intervals = clopper_pearson(np.zeros(len(chosen)), workings_of(found).tallied)
        intervals[locator.found_numbers] = found.weight_intervals
    note = (
        f"A second search, from other starts, adds {len(chosen) - count:,} of weight 0 to the list"
    )
    note += ", which then holds every attractor." if other.complete else " of attractors."
    own = workings_of(found)
    absorb = workings_of(other).absorb if other.complete else own.absorb and locator.absorb
    return replace(
        found,
        attractors=both.select(chosen),
        weights=weights,
        weight_intervals=intervals,
        notes=(*found.notes, note),
        _workings=own._replace(uncounted=not other.complete, locate=locator.locate, absorb=absorb),
    )


@dataclass(frozen=True, eq=False)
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
        probabilities = np.zeros(self.count)
        probabilities[self.found_numbers] = self.found.absorption_probabilities(bits)
        return probabilities

"""Whether many independent runs of a chain have forgotten where they began.

Each run gives the means of some features over an early and a late window, with a gap between
them. Runs that have mixed show no correlation between the two, and no drift. Time averaging
removes what changes quickly, so a slow mode shows even where it holds little of the variance.
Time and memory are O(runs × features).
"""

from __future__ import annotations

import math

import numpy as np

from markovbn._runtime.types import Floats, Mask

# The limits, in standard errors: beyond what chance gives among hundreds of features.
_CORRELATION, _DRIFT = 4.0, 4.5
_MOST_CORRELATION = 0.6
# Added to the sums of squares, in runs that stay apart throughout: brief visits count for nothing.
_FLOOR = 2.0
# Once the runs have mixed, it takes this many more standard errors to take that back.
_DOUBT = 1.5


def have_mixed(early: Floats, late: Floats, had_mixed: bool = False) -> bool:
    """Whether there are no `unmixed_features`."""
    return not unmixed_features(early, late, had_mixed).any()


def unmixed_features(early: Floats, late: Floats, had_mixed: bool = False) -> Mask:
    """Which features show the start, from their means (0 to 1) of shape (runs, features).

    Runs 2i and 2i + 1 share all that the chain conserves, so only their differences must decay.
    """
    first, second = early[::2] - early[1::2], late[::2] - late[1::2]
    pairs, doubt = len(first), _DOUBT * had_mixed
    scale = np.sqrt((first**2).sum(axis=0) * (second**2).sum(axis=0)) + min(_FLOOR, pairs / 64)
    correlation = (first * second).sum(axis=0) / scale
    change = late - early
    drift = np.abs(change.sum(axis=0)) / np.sqrt((change**2).sum(axis=0) + 1)
    limit = min((_CORRELATION + doubt) / math.sqrt(pairs), _MOST_CORRELATION)
    return (correlation > limit) | (drift > _DRIFT + doubt)

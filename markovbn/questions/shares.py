"""The shares of w and ν that each pattern of some nodes holds, listed attractors or not.

A pattern depends only on the nodes upstream of it, so where the list is partial their chain is
solved alone if it can be. Else states are drawn, from the start or from the long run, and followed
to their attractors. Time and memory are those of `basins` and `stationary` on the upstream nodes.

What some nodes do in attractors, one mark a node: in listed ones, and wherever states end.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import time_budget
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins, workings_of
from markovbn.attractors.sampling.activity import activities_in_spaces
from markovbn.attractors.sampling.method import make_settler
from markovbn.attractors.sampling.settlers import TOO_LARGE, RandomSettler, worth_listing
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import product_start
from markovbn.errors import ConvergenceError, TooLargeError
from markovbn.longrun.result import Stationary, draws_of
from markovbn.longrun.sampling.activities import sampled_activities
from markovbn.longrun.stationary import stationary
from markovbn.network.start import ProductStart
from markovbn.network.subnetwork import Subnetwork
from markovbn.questions.pinning import as_model, noise_separates
from markovbn.stats.intervals import clopper_pearson, share_intervals

_ROUNDING = 1e-9
# An estimate that is this precise as it stands is not made anew.
_PRECISE = 0.02
_TRAJECTORIES, _RANDOM_TRAJECTORIES = 1 << 16, 1 << 12
_BLOCKS = 16


class PatternShares(NamedTuple):
    """Probability in pieces. Piece i has the mass ``masses[i]`` and the pattern ``marks[i]``.

    `interval` maps a mask of pieces to the 95% interval of their sum; it is None if they are exact.
    """

    marks: Indices
    masses: Floats
    interval: Callable[[Mask], Floats] | None = None
    note: str = ""

    @property
    def unknown(self) -> float:
        """The mass whose pattern is not wholly known."""
        return float(self.masses[(self.marks == UNKNOWN).any(axis=1)].sum())

    @property
    def width(self) -> float:
        """About the width of the heaviest pattern's interval."""
        if self.interval is None:
            return self.unknown
        groups = np.unique(self.marks, axis=0, return_inverse=True)[1].ravel()
        heaviest = groups == np.bincount(groups, self.masses).argmax()
        return self.unknown + float(np.ptp(self.interval(heaviest)))


def weight_shares(found: Basins, marker: Marker) -> PatternShares:
    """w by the pattern of the marker's nodes."""
    own = _listed_weights(found, marker)
    if own.unknown <= (0 if found.exact else _PRECISE) or not (cut := _upstream(found, marker)):
        return own
    scheme, part, start = cut
    if len(part) < len(found.nodes):
        model, settings = as_model(scheme, part, start)
        with suppress(TooLargeError, ConvergenceError):
            alone = basins(model, time_limit=marker.seconds, _transients=False, **settings)
            if not (shares := _listed_weights(alone, marker)).unknown:
                return shares
    scheme = scheme.on(part)
    count = _TRAJECTORIES if scheme.deterministic else _RANDOM_TRAJECTORIES
    marks = marker.settled(scheme, start.sample(scheme.network.nodes, count, marker.rng))
    masses, note = np.full(count, 1 / count), f"w is estimated from {count:,} new trajectories."
    return _narrower(own, PatternShares(marks, masses, _binomial(masses, count), note))


def nu_shares(result: Stationary, marker: Marker) -> PatternShares:
    """ν by the pattern of the marker's nodes."""
    found = result.basins
    own = _with_rest(marker.listed(found.attractors), np.nan_to_num(result.nu), found.complete)
    if result.nu_intervals is not None:
        own = _with_rest(own.marks, own.masses, False)
        own = own._replace(interval=_summed(result.nu_intervals))
    if own.width <= (0 if result.exact else _PRECISE) or not (cut := _upstream(found, marker)):
        return own
    scheme, part, start = cut
    smaller = len(part) < len(found.nodes) and noise_separates(scheme, result.convention)
    if smaller and own.unknown > (0 if result.exact else _PRECISE) and result.q.any():
        model, settings = as_model(scheme, part, start)
        with suppress(TooLargeError, ConvergenceError):
            alone = stationary(
                model, result.q[part.positions], time_limit=marker.seconds, **settings
            )
            if alone.basins.complete:
                return PatternShares(marker.listed(alone.attractors), alone.nu)
    draws = draws_of(result)
    if draws is None and result.q.any():
        noise = Noise(result.q, result.convention)
        with suppress(TooLargeError), time_budget(marker.seconds):
            draws = sampled_activities(scheme, noise, workings_of(found).start, marker.rng).draws
    if draws is None or not draws.mixed:
        return own
    runs, looks, _ = draws.states.shape
    every = 1 if scheme.deterministic else max(1, runs * looks // _RANDOM_TRAJECTORIES)
    states = draws.states[: runs - runs % _BLOCKS, ::every]
    bits = np.unpackbits(states.reshape(-1, states.shape[2]), axis=1)[:, part.positions]

    def interval(chosen: Mask) -> Floats:
        return share_intervals(chosen.reshape(_BLOCKS, -1).mean(axis=1)[:, None], len(bits))[0]

    masses, note = np.full(len(bits), 1 / len(bits)), f"ν is estimated from {runs:,} noisy runs."
    drawn = PatternShares(marker.settled(scheme.on(part), bits), masses, interval, note)
    return _narrower(own, drawn)


def _narrower(*both: PatternShares) -> PatternShares:
    return min(both, key=lambda shares: shares.width)


def _upstream(found: Basins, marker: Marker) -> tuple[Scheme, Subnetwork, ProductStart] | None:
    scheme, start = workings_of(found).scheme, product_start(found.nodes, workings_of(found).start)
    if scheme is None or start is None:
        return None
    return scheme, scheme.structure().upstream(map(found.nodes.index, marker.names)), start


def _with_rest(marks: Indices, masses: Floats, complete: bool) -> PatternShares:
    """The pieces, and one of unknown pattern for what they leave out."""
    rest = 1 - masses.sum()
    if complete or rest < _ROUNDING:
        return PatternShares(marks, masses)
    unknown = np.full(marks.shape[1], UNKNOWN)
    return PatternShares(np.vstack([marks, unknown]), np.append(masses, rest))


def _listed_weights(found: Basins, marker: Marker) -> PatternShares:
    marks, masses = marker.listed(found.attractors), found.weights
    if found.trap_spaces and (scheme := workings_of(found).scheme) is not None:
        spaces, weights = zip(*found.trap_spaces, strict=True)
        marks = np.vstack([marks, marker.in_spaces(scheme, spaces)])
        masses = np.append(masses, weights)
    own = _with_rest(marks, masses, found.complete)
    return own if found.exact else own._replace(interval=_binomial(own.masses, found.samples))


def _binomial(masses: Floats, trials: int) -> Callable[[Mask], Floats]:
    return lambda chosen: clopper_pearson(trials * min(masses[chosen].sum(), 1), trials)[0]


def _summed(intervals: Floats) -> Callable[[Mask], Floats]:
    """Add up the intervals of the listed attractors. A last piece may hold all others."""

    def interval(chosen: Mask) -> Floats:
        mine, has_rest = chosen[: len(intervals)], chosen[len(intervals) :].any()
        (low, high), most = intervals[mine].sum(axis=0), 1 - intervals[~mine, 0].sum()
        return np.array([low, most if has_rest else min(high, most)])

    return interval


OFF, OSCILLATING, ON, UNKNOWN = range(4)

_LISTED_BYTES = 1 << 26
# A smaller share of the time could be the last runs to arrive at a node that rests.
_LEAST_SHARE = 0.002


@dataclass
class Marker:
    """Marks the nodes `names`, in tables with a column for each. A call may take `seconds`."""

    names: Sequence[str]
    seconds: float
    rng: np.random.Generator
    notes: list[str] = field(default_factory=list)

    def listed(self, attractors: Attractors) -> Indices:
        """A row for each attractor."""
        if not len(attractors):
            return np.zeros((0, len(self.names)), np.uint8)
        return attractors.marks()[:, [attractors.nodes.index(name) for name in self.names]]

    def settled(self, scheme: Scheme, starts: Indices) -> Indices:
        """A row for each state of `starts`: the attractor that a trajectory from it reaches."""
        n, settler = len(scheme.network.nodes), make_settler(scheme, self.rng)
        rows = np.packbits(starts, axis=1)
        settler.settle(rows[:1], 0.0, timed=False)  # The clock starts once kernels are compiled.
        ends = settler.settle(rows, time.monotonic() + self.seconds, timed=False)
        labels, states, lengths = ends.labelled()
        # The last row is that of the label -1, a trajectory that has not settled.
        marks = np.full((len(states) + 1, len(self.names)), UNKNOWN, np.uint8)
        worth = np.bincount(labels[labels >= 0], minlength=len(states)) / lengths.clip(1)
        if len(kept := worth_listing(worth, lengths, n, _LISTED_BYTES)):
            marks[kept] = self.listed(settler.attractors(states[kept], lengths[kept]))
        large = np.flatnonzero(lengths == TOO_LARGE)
        if isinstance(settler, RandomSettler) and len(large):
            spaces = [settler.spaces[states[i].tobytes()].pattern(n) for i in large]
            marks[large] = self.in_spaces(scheme, spaces)
        return marks[labels]

    def in_spaces(self, scheme: Scheme, spaces: Sequence[str]) -> Indices:
        """A row for each trap space with one attractor, in which a free node may yet rest.

        Such a node is marked as oscillating if runs that have mixed show both of its values.
        """
        nodes = scheme.network.nodes
        part = scheme.structure().upstream(map(nodes.index, self.names))
        columns = [part.positions.index(nodes.index(name)) for name in self.names]
        letters = np.array([list(space) for space in spaces])[:, part.positions]
        on, free = letters == "1", letters == "*"
        marks = np.where(free, UNKNOWN, np.where(on, ON, OFF))
        if free[:, columns].any():
            corners, weights = np.packbits(on, axis=1), np.ones(len(spaces))
            with time_budget(self.seconds):
                shares, _ = activities_in_spaces(
                    scheme.on(part), corners, np.packbits(free, axis=1), weights, self.rng
                )
            marks[np.minimum(shares, 1 - shares) > _LEAST_SHARE] = OSCILLATING
            self.notes.append("In attractors too large to list, long runs showed what moves.")
        return marks[:, columns]

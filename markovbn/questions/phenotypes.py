"""`phenotypes`: w and ν, summed over the attractors in which some nodes do the same.

If a result lists every attractor, that is a sum. If it does not, there are two more ways:

1. What some nodes do depends only on the nodes upstream of them. Those form a Markov chain of their
   own, whose attractors are the projections of the network's. It is solved alone if it can be.
2. States are drawn, from the start for w and from the long run for ν, and each is followed without
   noise to its attractor. The share of states that end in a pattern estimates its probability.

Time and memory are those of `basins` and `stationary` on the upstream nodes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.checks import Seed, check_number, make_rng
from markovbn._runtime.limits import if_in_reach, time_budget
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins, pinned_nodes, workings_of
from markovbn.attractors.sampling.activity import activities_in_spaces
from markovbn.attractors.sampling.settlers import RandomSettler, make_settler, worth_listing
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import product_start
from markovbn.chain.walking.cycles import IN_SPACE
from markovbn.errors import InputError, warns_caller
from markovbn.longrun.result import Stationary, draws_of
from markovbn.longrun.sampling.activities import sampled_activities
from markovbn.longrun.stationary import stationary
from markovbn.network.start import ProductStart
from markovbn.network.subnetwork import Subnetwork
from markovbn.questions import Names, as_model, checked_names, node_labels, noise_separates
from markovbn.stats.intervals import clopper_pearson, share_intervals

if TYPE_CHECKING:
    import pandas as pd

# What a node does in an attractor. The first three marks are those of `Attractors.marks`.
_OFF, _OSCILLATING, _ON, _UNKNOWN = range(4)
_WORDS = np.array(["off", "oscillating", "on", "unknown"], object)
# A round number: less mass than this, missing from a list, is the rounding of its sum.
_ROUNDING = 1e-9
# A convention: an estimate whose interval is at most this wide is not made anew.
_PRECISE = 0.02
# The states that are followed, in a deterministic and in a random chain, where each takes longer.
# A share of N has an interval no wider than 2 / √N, which is 0.008 and 0.03 for these.
_TRAJECTORIES, _RANDOM_TRAJECTORIES = 1 << 16, 1 << 12
# A round number: the independent runs are pooled into so many groups, whose spread gives ν's error.
_GROUPS = 16
# A round number: the memory for the states of the attractors that the trajectories reach.
_LISTED_BYTES = 1 << 26
# A convention: a smaller share of the time could be the last runs to arrive at a node that rests.
_LEAST_SHARE = 0.002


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
    seconds = check_number("time_limit", time_limit, 0, math.inf)
    free = [name for name in names if name not in pinned]
    # Solving and sampling each get half of the time.
    finder = _PatternFinder(free, seconds / 2, make_rng(seed))
    certain = _Shares(np.zeros((1, 0), np.uint8), np.ones(1))
    shares = {"weight": finder.weights(found) if free else certain}
    if isinstance(result, Stationary):
        shares["nu"] = finder.nu(result) if free else certain

    patterns, columns = _by_pattern(shares)
    marks = dict(zip(free, patterns.T, strict=True))
    marks |= {name: np.full(len(patterns), _ON * value) for name, value in pinned.items()}
    labels = node_labels(names, ["weight", "nu"])
    table = pd.DataFrame({labels[name]: _WORDS[marks[name]] for name in names} | columns)
    table = table.set_index(list(labels.values())).sort_index()
    table.attrs = _how_found(list(shares.values()), finder.ran_in_spaces)
    return table


def _how_found(shares: list[_Shares], ran_in_spaces: bool) -> dict[str, Any]:
    """The table's ``attrs``."""
    notes = [note for each in shares for note in each.notes]
    if ran_in_spaces:
        notes.append("In attractors too large to list, long runs showed what moves.")
    sampled = ran_in_spaces or any(each.interval for each in shares)
    exact = not sampled and not any(each.unknown for each in shares)
    return {"exact": exact, "method": "sample" if sampled else "sum", "notes": tuple(notes)}


def _by_pattern(shares: dict[str, _Shares]) -> tuple[Indices, dict[str, Any]]:
    """The distinct patterns, and the columns with each one's share and any interval of it."""
    pieces = np.vstack([each.marks for each in shares.values()])
    patterns, groups = np.unique(pieces, axis=0, return_inverse=True)
    ends = np.cumsum([len(each.masses) for each in shares.values()])
    columns: dict[str, Any] = {}
    for (name, each), own in zip(shares.items(), np.split(groups.ravel(), ends), strict=False):
        columns[name] = np.bincount(own, each.masses, len(patterns))
        if each.interval is not None or each.unknown:
            bounds = [each.bounds(own, patterns, group) for group in range(len(patterns))]
            columns[f"{name}_low"], columns[f"{name}_high"] = np.transpose(bounds)
    return patterns, columns


class _Shares(NamedTuple):
    """A probability distribution in pieces, each an attractor or a trajectory.

    Attributes
    ----------
    marks : ndarray, shape (pieces, nodes)
        The pattern of each piece.
    masses : ndarray, shape (pieces,)
    interval : callable or None
        Maps a mask of pieces to the 95% interval of their total mass. None if the masses are exact.
    notes : tuple of str
    """

    marks: Indices
    masses: Floats
    interval: Callable[[Mask], Floats] | None = None
    notes: tuple[str, ...] = ()

    @property
    def unknown(self) -> float:
        """The mass whose pattern is not wholly known."""
        return float(self.masses[(self.marks == _UNKNOWN).any(axis=1)].sum())

    def width(self) -> float:
        """About the width of the heaviest pattern's interval, by which estimates are compared."""
        if self.interval is None:
            return self.unknown
        groups = np.unique(self.marks, axis=0, return_inverse=True)[1].ravel()
        heaviest = groups == np.bincount(groups, self.masses).argmax()
        return self.unknown + float(np.ptp(self.interval(heaviest)))

    def bounds(self, groups: Indices, patterns: Indices, group: int) -> tuple[float, float]:
        """The interval of the share of ``patterns[group]``; `groups` has each piece's pattern.

        The lower end counts the pieces that have this pattern. The upper end also counts those that
        may have it, because they agree with it wherever they are known.
        """
        possible = ((patterns == patterns[group]) | (patterns == _UNKNOWN)).all(axis=1)
        least, most = groups == group, possible[groups]
        if self.interval is None:
            return self.masses[least].sum(), min(self.masses[most].sum(), 1.0)
        return self.interval(least)[0], self.interval(most)[1]


def _with_rest(marks: Indices, masses: Floats, complete: bool) -> _Shares:
    """The pieces, and one of unknown pattern for the mass that they leave out."""
    rest = 1 - masses.sum()
    if complete or rest < _ROUNDING:
        return _Shares(marks, masses)
    return _Shares(np.vstack([marks, np.full(marks.shape[1], _UNKNOWN)]), np.append(masses, rest))


def _binomial(masses: Floats, trials: int) -> Callable[[Mask], Floats]:
    """The interval of Clopper and Pearson (1934), for a share of independent trajectories."""
    return lambda chosen: clopper_pearson(trials * min(masses[chosen].sum(), 1), trials)[0]


def _summed(intervals: Floats) -> Callable[[Mask], Floats]:
    """The sum of the listed attractors' intervals, up to what the other attractors leave over.

    A last piece may hold all attractors that are not listed.
    """

    def interval(chosen: Mask) -> Floats:
        mine, has_rest = chosen[: len(intervals)], chosen[len(intervals) :].any()
        low, high = intervals[mine].sum(axis=0)
        most = 1 - intervals[~mine, 0].sum()
        return np.array([low, most if has_rest else min(high, most)])

    return interval


def _scheme_and_start(found: Basins) -> tuple[Scheme | None, ProductStart | None]:
    """What it takes to solve anew. A matrix has no scheme, and a start may not be by node name."""
    return workings_of(found).scheme, product_start(found.nodes, workings_of(found).start)


class _PatternFinder:
    """Finds the shares of the patterns of the nodes `names`. Each step may take `seconds`.

    `ran_in_spaces` tells whether some mark rests on the simulation of `_marks_in_spaces`.
    """

    def __init__(self, names: Sequence[str], seconds: float, rng: np.random.Generator) -> None:
        self.names, self.seconds, self.rng = names, seconds, rng
        self.ran_in_spaces = False

    def weights(self, found: Basins) -> _Shares:
        """w by pattern: from the list, from the upstream nodes alone, or from new trajectories."""
        own = self._listed_weights(found)
        scheme, start = _scheme_and_start(found)
        if own.unknown <= (0 if found.exact else _PRECISE) or scheme is None or start is None:
            return own
        part = self._upstream(scheme)
        if len(part) < len(found.nodes):
            model, settings = as_model(scheme, part, start)
            settings |= {"time_limit": self.seconds, "_transients": False}
            alone = if_in_reach(lambda: self._listed_weights(basins(model, **settings)))
            if alone is not None and not alone.unknown:
                return alone
        scheme = scheme.on(part)
        count = _TRAJECTORIES if scheme.deterministic else _RANDOM_TRAJECTORIES
        marks = self._marks_at_ends(scheme, start.sample(scheme.network.nodes, count, self.rng))
        masses = np.full(count, 1 / count)
        note = f"w is estimated from {count:,} new trajectories."
        return min(
            own, _Shares(marks, masses, _binomial(masses, count), (note,)), key=_Shares.width
        )

    def nu(self, result: Stationary) -> _Shares:
        """ν by pattern: from the list, from the upstream nodes alone, or from noisy runs."""
        found, estimated = result.basins, result.nu_intervals is not None
        marks = self._marks(found.attractors)
        own = _with_rest(marks, np.nan_to_num(result.nu), found.complete and not estimated)
        if result.nu_intervals is not None:
            own = own._replace(interval=_summed(result.nu_intervals))
        scheme, start = _scheme_and_start(found)
        tolerance = 0 if result.exact else _PRECISE
        if own.width() <= tolerance or scheme is None or start is None:
            return own
        part = self._upstream(scheme)
        smaller = len(part) < len(found.nodes) and noise_separates(scheme, result.convention)
        if smaller and own.unknown > tolerance and result.q.any():
            model, settings = as_model(scheme, part, start)
            settings |= {"q": result.q[part.positions], "time_limit": self.seconds}
            alone = if_in_reach(lambda: stationary(model, **settings))
            if alone is not None and alone.basins.complete:
                return _Shares(self._marks(alone.attractors), alone.nu)
        return min(own, self._nu_from_runs(result, scheme, part) or own, key=_Shares.width)

    def _nu_from_runs(self, result: Stationary, scheme: Scheme, part: Subnetwork) -> _Shares | None:
        """ν from states of noisy runs: those behind an estimate, or new ones. None unless they mix.

        The states of one run depend on each other, but the runs do not. So the interval comes from
        the spread between groups of runs.
        """
        draws = draws_of(result)
        if draws is None and result.q.any():
            noise, start = Noise(result.q, result.convention), workings_of(result.basins).start
            draws = if_in_reach(
                lambda: sampled_activities(scheme, noise, start, self.rng).draws, self.seconds
            )
        if draws is None or not draws.mixed:
            return None
        runs, states_a_run, n_bytes = draws.states.shape
        every = 1 if scheme.deterministic else max(1, runs * states_a_run // _RANDOM_TRAJECTORIES)
        states = draws.states[: runs - runs % _GROUPS, ::every].reshape(-1, n_bytes)
        marks = self._marks_at_ends(scheme.on(part), np.unpackbits(states, 1)[:, part.positions])

        def interval(chosen: Mask) -> Floats:
            return share_intervals(chosen.reshape(_GROUPS, -1).mean(axis=1)[:, None], len(marks))[0]

        note = f"ν is estimated from {runs:,} noisy runs."
        return _Shares(marks, np.full(len(marks), 1 / len(marks)), interval, (note,))

    def _upstream(self, scheme: Scheme) -> Subnetwork:
        return scheme.structure().upstream(map(scheme.network.nodes.index, self.names))

    def _listed_weights(self, found: Basins) -> _Shares:
        """w as `found` has it: a piece for each listed attractor and each trap space."""
        marks, masses = self._marks(found.attractors), found.weights
        if found.trap_spaces and (scheme := workings_of(found).scheme) is not None:
            spaces, weights = zip(*found.trap_spaces, strict=True)
            marks = np.vstack([marks, self._marks_in_spaces(scheme, spaces)])
            masses = np.append(masses, weights)
        own = _with_rest(marks, masses, found.complete)
        return (
            own
            if found.exact
            else own._replace(interval=_binomial(own.masses, workings_of(found).tallied))
        )

    def _marks(self, attractors: Attractors) -> Indices:
        """The pattern of each attractor."""
        if not len(attractors):
            return np.zeros((0, len(self.names)), np.uint8)
        return attractors.marks()[:, [attractors.nodes.index(name) for name in self.names]]

    def _marks_at_ends(self, scheme: Scheme, starts: Indices) -> Indices:
        """For each state of `starts`, the pattern of the attractor that a trajectory reaches."""
        n, settler = len(scheme.network.nodes), make_settler(scheme, self.rng)
        rows = np.packbits(starts, axis=1)
        ends = settler.settle(rows, clock.now() + self.seconds, timed=False)
        if isinstance(settler, RandomSettler):
            ends = settler.with_lists(ends, clock.now() + self.seconds)
        labels, states, lengths = ends.labelled()
        # The last row is that of the label -1, a trajectory that has not settled.
        marks = np.full((len(states) + 1, len(self.names)), _UNKNOWN, np.uint8)
        worth = np.bincount(labels[labels >= 0], minlength=len(states)) / lengths.clip(1)
        if len(kept := worth_listing(worth, lengths, n, _LISTED_BYTES)):
            marks[kept] = self._marks(settler.attractors(states[kept], lengths[kept]))
        large = np.flatnonzero(lengths == IN_SPACE)
        if isinstance(settler, RandomSettler) and len(large):
            spaces = settler.spaces(states[large]).patterns(n)
            marks[large] = self._marks_in_spaces(scheme, spaces)
        return marks[labels]

    def _marks_in_spaces(self, scheme: Scheme, spaces: Sequence[str]) -> Indices:
        """The pattern of the one attractor in each trap space.

        A node that the space fixes has that value. A node that is free there may yet rest in the
        attractor. It is marked as oscillating if runs that have mixed show both of its values, and
        is otherwise unknown.
        """
        part = self._upstream(scheme)
        columns = [part.positions.index(scheme.network.nodes.index(name)) for name in self.names]
        letters = np.array([list(space) for space in spaces])[:, part.positions]
        on, free = letters == "1", letters == "*"
        marks = np.where(free, _UNKNOWN, np.where(on, _ON, _OFF))
        if free[:, columns].any():
            corners, weights = np.packbits(on, axis=1), np.ones(len(spaces))
            with time_budget(self.seconds):
                shares, _ = activities_in_spaces(
                    scheme.on(part), corners, np.packbits(free, axis=1), weights, self.rng
                )
            marks[np.minimum(shares, 1 - shares) > _LEAST_SHARE] = _OSCILLATING
            self.ran_in_spaces = True
        return marks[:, columns]

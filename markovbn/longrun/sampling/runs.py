"""Many independent noisy runs, which grow piece by piece until they have forgotten their starts.

Each piece makes the runs 26% longer, and at least the first quarter of their length is discarded.
No fixed number of steps is trusted. Instead the runs must pass two tests:

- Early and late parts of the same run must be uncorrelated, and show no drift.
- A run that waits for a rare event looks like one that has arrived. So where all runs could wait
  alike, they must also agree with runs from their *opposite* states: states that have the same long
  run if the first have arrived, but lie as far from them as the rules allow.

The second test also tells how far the stretches between flips may be shortened in a random chain.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.attractors.sampling.settlers import make_settler, worth_listing
from markovbn.chain.reachable import Traps
from markovbn.chain.walking.walker import Budget, Exhausted, Walker
from markovbn.longrun.sampling.core import Core, CoreLabeller
from markovbn.network.states import ints_to_rows, row_to_int
from markovbn.stats.intervals import share_on, unmixed_features, unmixed_nodes

# The runs form this many independent blocks, whose spread gives the intervals. With 31 degrees of
# freedom, Student's interval is only 4% wider than the normal one.
BLOCKS = 32
# The most runs, which fill the walker's two halves, and the one word of runs that finds their cost.
MOST_RUNS, _PILOT_RUNS = 2048, 64
# Where runs are dear, they are few enough for each node to flip this often in each. A round number.
_FLIPS_A_RUN = 128
# At this growth the last three pieces are half of the length, and the last six are three quarters.
_GROWTH, _HALF, _KEPT = 2 ** (1 / 3), 3, 6
# The most snapshots of all runs in a piece, and those of each run that the first test uses. Round
# numbers that bound the memory and the time.
_PIECE_SNAPSHOTS, _TESTED_SNAPSHOTS = 1 << 19, 16
# The states that are compared with their opposites. One pair that stays apart fails the test.
_PAIRS = 512
# Stretches are cut to this many times the time of agreement. Survival falls exponentially, so a
# wait that 1 in 500 runs outlasted would be cut short once in 10^8 times.
_MARGIN = 3
# Fewer than 1 in 10^8 stretches between flips are longer than this many times their mean.
_LONGEST_STRETCH = 20
# The bytes of the attractors that are listed to find opposite states. A round number.
_LISTED_BYTES = 1 << 24


class Piece(NamedTuple):
    """A stretch of all runs: states (runs, snapshots, bytes), their keys, and features' means."""

    states: Rows
    keys: Indices
    unsettled: int
    means: Floats


class Runs:
    """Noisy runs of the core. Without `labels`, only their states are watched.

    Attributes
    ----------
    count : int
    length, burn_in : float
        The steps of each run, and the length at which they were first seen to have mixed.
    mixed : bool
    stratified : bool
        Whether each block has equally many runs for each setting of the held inputs.
    work, affordable : float
        The word operations so far, and about how many snapshots the budget allows.
    """

    def __init__(self, core: Core, labels: CoreLabeller | None) -> None:
        self._core, self._labels = core, labels
        self.length = self.burn_in = self.work = self.affordable = 0.0
        self.mixed, self.count, self._kept = False, 0, _HALF
        self._pieces: list[Piece] = []

    def begin(self) -> None:
        """Choose the gap between snapshots, the number of runs, and their starts."""
        core, budget, noisy = self._core, self._core.budget, np.count_nonzero(self._core.noise.q)
        if not core.scheme.deterministic:
            core.walker.cut = _settling_steps(core)
        # The steps in which a typical node flips once, or else in which most transients end.
        unit = noisy / core.noise.q.sum() if noisy else 64 * core.sweep
        self._gap = usual = max(unit / 2, min(core.sweep, 4 * unit), 2)
        # Snapshots can be closer where an input flips between them, which makes a new condition.
        closest = max(usual / np.clip(len(core.flipping) / 2, 1, 8), min(core.sweep, unit), 2)
        # Given steps are what is scarce, so labelling may then take as long as it needs.
        self._gaps, self._end = (closest, (1 if budget.steps else 16) * usual), 4 * usual
        if budget.steps is None:
            before = budget.work
            pilot = core.starts.starts(_PILOT_RUNS, core.rng)
            self._piece(lambda: core.walker.snapshots(pilot, 2 * usual, 2), 2 * usual)
            count = budget.left / (_FLIPS_A_RUN * (budget.work - before) / _PILOT_RUNS)
        else:
            count = budget.steps / (_FLIPS_A_RUN * usual)
        least = BLOCKS * (2 if budget.steps else 8 if core.scheme.deterministic else 4)
        self.affordable = _FLIPS_A_RUN * count * usual / self._gap
        self.count = 1 << int(np.clip(count, least, MOST_RUNS)).bit_length() - 1
        if budget.steps is not None:  # A whole number of pieces then uses up the steps.
            pieces = math.log(budget.steps / self.count / self._end, _GROWTH)
            self._end = budget.steps / self.count / _GROWTH ** max(_KEPT, round(pieces))
        self.stratified = 2 * BLOCKS << len(core.held) <= self.count
        self._states = self._starts()

    def grow(self) -> None:
        """Add a piece, and judge again whether the runs have mixed."""
        core, budget, before = self._core, self._core.budget, self._core.budget.work
        steps, most = self._end - self.length, _PIECE_SNAPSHOTS // self.count
        gap = max(self._gap, self.burn_in / 128)
        snapshots = int(np.clip(steps / gap, 2, most if self.mixed else _TESTED_SNAPSHOTS))
        need = _KEPT * self.count * snapshots * 4 * (self._states.shape[1] + 16)
        require_memory(need, f"keeping the states of {self.count:,} runs", "Give fewer steps.")
        certain = {*core.starts.given, *(core.held if self.stratified else ())}
        if self.mixed and not certain.issuperset(core.unreached):
            piece = self._piece(lambda: self._from_new_starts(steps, snapshots), steps)
        else:
            piece = self._piece(
                lambda: core.walker.snapshots(self._states, steps, snapshots), steps
            )
        self._pieces, self._states = [*self._pieces[1 - _KEPT :], piece], piece.states[:, -1]
        self.length, self._end = self._end, self._end * _GROWTH
        self.work += budget.work - before
        budget.simulated += self.count * steps
        had_mixed, self.mixed = self.mixed, self._have_mixed()
        self._kept = min(self._kept + 1, _KEPT) if had_mixed and self.mixed else _HALF
        self.burn_in = self.mixed * (self.burn_in if had_mixed else self.length)

    @property
    def kept(self) -> list[Piece]:
        """The pieces after the burn-in."""
        return self._pieces[-self._kept :]

    @property
    def snapshots(self) -> int:
        """The number of states in those pieces."""
        return sum(piece.keys.size for piece in self.kept)

    def states(self) -> Rows:
        """Those states, shape (runs, snapshots, bytes)."""
        return np.concatenate([piece.states for piece in self.kept], axis=1)

    def _have_mixed(self) -> bool:
        """The two tests. The second is needed only if a node other than an input never flips."""
        core, means = self._core, [piece.means for piece in self._pieces]
        if len(means) < _KEPT or self.length * core.noise.q[core.flipping].min(initial=1) < 1:
            return False
        if unmixed_features(np.mean(means[:_HALF], axis=0), means[-1], self.mixed).any():
            return False
        if self.mixed or core.design.steady.keys() >= set(np.flatnonzero(core.noise.q == 0)):
            return True
        states = self._states[core.rng.permutation(self.count)[:_PAIRS]]
        return self._opposites.agree(states, self.length)

    @cached_property
    def _opposites(self) -> Opposites:
        return Opposites(self._core.walker, self._core.unreached)

    def _starts(self) -> Rows:
        """A start for each run. Runs 2i and 2i + 1 agree on what noise never reaches."""
        core, design = self._core, self._core.design
        states = core.starts.starts(self.count, core.rng)
        if core.forgets:
            # An attractor that is hard to find may yet be harder to leave. So some runs begin with
            # all nodes off or all on, and some on listed attractors.
            chosen = states.copy()
            chosen[2::32], chosen[3::32] = 0, 255
            if self._labels and len(self._labels.firsts):
                chosen[::8] = core.rng.choice(self._labels.firsts, len(states[::8]))
            states = design.overlay(states, chosen, core.reached)
        if self.stratified:
            settings = np.arange(self.count)[:, None] >> 1 + np.arange(len(core.held)) & 1
            states = design.overlay(states, design.pack(core.held, settings), core.held)
        states[1::2] = design.overlay(states[1::2], states[::2], core.unreached)
        return states

    def _from_new_starts(self, steps: float, snapshots: int) -> Rows:
        """Snapshots of runs that begin anew, as often as the steps allow for a burn-in.

        What noise never reaches is sampled only by starting again.
        """
        walker, turns = self._core.walker, int(np.clip(steps / 2 / self.burn_in, 1, snapshots // 2))
        each, parts = max(steps / turns - self.burn_in, steps / turns / 2), []
        for _ in range(turns):
            starts = walker.run(self._starts(), self.burn_in)
            parts.append(walker.snapshots(starts, each, snapshots // turns))
        self._core.budget.simulated += self.count * (turns * (self.burn_in + each) - steps)
        return np.hstack(parts)

    def _piece(self, run: Callable[[], Rows], steps: float) -> Piece:
        """`run` for so many steps. The features are the bits of the states and their attractors."""
        budget, began = self._core.budget, self._core.budget.work
        states = features = run()
        count, snapshots, _ = states.shape
        keys, unsettled = np.zeros((count, snapshots), np.uint64), 0
        if self._labels:
            running = budget.work - began
            found = self._labels(states.reshape(count * snapshots, -1))
            keys, unsettled = found.keys.reshape(keys.shape), int((~found.settled).sum())
            hashes = (keys >> 8).astype(np.uint8)
            features = np.dstack([states, found.states.reshape(states.shape), hashes])
            # Labelling should take about half as long as running.
            balanced = 2 * steps / snapshots * (budget.work - began - running) / running
            self._gap = float(np.clip(balanced, *self._gaps))
        stride = -(-snapshots // _TESTED_SNAPSHOTS)
        return Piece(states, keys, unsettled, share_on(features[:, ::stride]))


def _settling_steps(core: Core) -> float:
    """The steps without a flip after which a random chain has long settled within its attractor.

    Runs without noise begin at the true start, at random, and one flip away from where earlier runs
    ended. After some steps, each is compared for as many more with a run from its opposite. The
    steps double until all agree, or until no stretch between two flips would be shortened anyway.
    """
    rng, budget, half = core.rng, core.budget, _PAIRS // 2
    if budget.steps is not None:  # Steps do not limit this search, so it gets the default work.
        budget = Budget()
        budget.allow(1.0)
    walker, noisy = Walker(core.scheme, None, rng, budget), np.flatnonzero(core.noise.q)
    opposites, steps = Opposites(walker, range(core.n)), 8 * core.sweep
    ends, mean_gap = core.starts.starts(half, rng), core.walker.flips.mean_gap
    while 2 * _MARGIN * steps < min(2 * mean_gap, walker.most_steps):
        ends = walker.run(ends, steps)
        if len(noisy):  # Each of them is flipped equally often, whatever its q.
            flipped = np.resize(rng.permutation(noisy), (half, 1))
            ends ^= np.packbits(flipped == np.arange(core.n), axis=1)
        fresh = core.starts.starts(half, rng)
        noise = rng.integers(0, 256, fresh[::2].shape, np.uint8)
        fresh[::2] ^= noise & core.design.pack(core.reached)
        states = walker.snapshots(np.concatenate([ends, fresh]), steps, 1)[:, 0]
        if opposites.agree(states, steps):
            return 2 * _MARGIN * steps
        ends, steps = states[:half], 2 * steps
    if _LONGEST_STRETCH * mean_gap > 2 * walker.most_steps:
        raise Exhausted
    return walker.most_steps


class Opposites:
    """Compares a walker's runs with runs from their opposite states.

    A state's opposite lies in the smallest trap space that holds it with any values of the nodes
    that flip. So nodes that are proved never to change keep their values, and all others get new
    ones. Under synchronous updating many cycles share a trap space, and runs on two of them never
    agree. So there the nodes that are `unreached` by flips take a random state of their own
    attractor, wherever that can be listed. Each state costs one trap space, or one attractor.
    """

    def __init__(self, walker: Walker, unreached: Sequence[int]) -> None:
        scheme, self._walker, self._traps = walker.scheme, walker, Traps(walker.scheme)
        self._flipping = sum(1 << node for node in np.flatnonzero(walker.noise.q).tolist())
        part = scheme.structure().upstream(unreached if scheme.in_step else ())
        self._positions = np.array(part.positions, np.int64)
        self._settler = make_settler(scheme.on(part), walker.rng) if part else None

    def agree(self, states: Rows, steps: float) -> bool:
        """Whether runs of so many `steps` from `states` and from their opposites come to agree."""
        pairs = np.stack([states, self._of(states)], axis=1).reshape(-1, states.shape[1])
        return not unmixed_nodes(self._walker.snapshots(pairs, steps, 32)).any()

    def _of(self, states: Rows) -> Rows:
        n, rng, settler = self._walker.n, self._walker.rng, self._settler
        bits, placed = np.unpackbits(states, axis=1, count=n), np.zeros((len(states), n), bool)
        if settler is not None:
            own, until = np.packbits(bits[:, self._positions], axis=1), self._walker.budget.until
            labels, firsts, lengths = settler.settle(own, until, timed=False).labelled()
            kept = worth_listing(1 / lengths, lengths, len(self._positions), _LISTED_BYTES)
            listed, found = settler.attractors(firsts[kept], lengths[kept]), np.isin(labels, kept)
            numbers = np.searchsorted(kept, labels[found])
            rows = listed.offsets[numbers] + rng.integers(listed.lengths[numbers])
            cells = np.ix_(found, self._positions)
            bits[cells], placed[cells] = listed.bits(rows), True
        rest = np.flatnonzero(~placed.all(axis=1))
        spaces = [self._traps.around(row_to_int(states[row]), self._flipping) for row in rest]
        free = np.unpackbits(ints_to_rows([space.free for space in spaces], n), axis=1)
        # In half of the states all free nodes change, and in the others each does at even odds.
        changed = rng.random(bits.shape) < rng.choice([0.5, 1], (len(bits), 1))
        bits[rest] ^= free[:, :n] & (changed & ~placed)[rest]
        return np.packbits(bits, axis=1)

"""Many independent noisy runs, which grow piece by piece until they have forgotten their starts.

Each piece makes the runs 26% longer. At least the first quarter of their length is discarded.

Whether runs agree with runs from their opposite states, and how long that takes.

This is how the sampler tells a run that has arrived from one that waits for a rare event. It does
so before it shortens the stretches between flips, and before it trusts runs in which some nodes
never flip.

For a state of a run, a second start from which runs must come to agree with it.

A run that waits for a rare event looks like one that has arrived. To tell them apart, it is
compared with a run from an *opposite* state: one that has the same long run if the first has
arrived, but that lies as far from it as the rules allow. Nodes that are proved never to change keep
their values there, and all others get new ones. The time is that of finding one trap space, or one
attractor, for each state.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices, Mask, Rows
from markovbn.attractors.sampling.method import make_settler
from markovbn.attractors.sampling.settlers import Settler, worth_listing
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.traps import Traps
from markovbn.chain.walking.jumper import Jumper
from markovbn.chain.walking.walker import Budget, Exhausted
from markovbn.longrun.sampling.core import Core, Labeller
from markovbn.network.states import ints_to_rows, row_to_int
from markovbn.stats.mixing import have_mixed

# Runs are cut into this many independent blocks, whose spread gives the intervals.
BLOCKS = 32

_MOST_RUNS, _PILOT_RUNS = 2048, 64
# Where runs are dear, they are few enough for each node to flip this often in each.
_FLIPS_A_RUN = 128
# The last three pieces are half of the length, and the last six are three quarters.
_GROWTH, _HALF, _KEPT = 2 ** (1 / 3), 3, 6
_PIECE_LOOKS, _WATCHED_LOOKS = 1 << 19, 16


class Piece(NamedTuple):
    """A stretch of all runs: states (runs, looks, bytes), their keys, and features' means."""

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
        The word operations so far, and about how many looks the budget allows.
    """

    def __init__(
        self, core: Core, labels: Labeller | None, rng: np.random.Generator, budget: Budget
    ) -> None:
        self._core, self._labels, self._rng, self._budget = core, labels, rng, budget
        self.jumper = Jumper(core.scheme, core.noise, rng, budget)
        self.length = self.burn_in = self.work = self.affordable = 0.0
        self.mixed, self.count, self._kept = False, 0, _HALF
        self._pieces: list[Piece] = []

    def begin(self) -> None:
        """Choose the number of runs, and their starts."""
        core, budget, noisy = self._core, self._budget, np.count_nonzero(self._core.noise.q)
        if not core.scheme.deterministic:
            # A number of steps does not limit this search, so it then gets the default work.
            own = budget if budget.steps is None else Budget()
            self.jumper.patience = settling_steps(core, self.jumper, self._rng, own)
        # The steps in which a typical node flips once, or else in which most transients end.
        unit = noisy / core.noise.q.sum() if noisy else 64 * core.sweep
        self._gap = max(unit / 2, min(core.sweep, 4 * unit), 2)
        # Looks can be closer where some input flips between them, as that makes a new condition.
        closest = max(self._gap / np.clip(len(core.flipping) / 2, 1, 8), min(core.sweep, unit), 2)
        self._gaps, usual = (closest, 16 * self._gap), self._gap
        self._end = 4 * usual
        if budget.steps is None:
            before = budget.work
            self._piece(core.starts.starts(_PILOT_RUNS, self._rng), 2 * usual, 2)
            count = budget.left / (_FLIPS_A_RUN * (budget.work - before) / _PILOT_RUNS)
        else:
            count = budget.steps / (_FLIPS_A_RUN * usual)
        least = BLOCKS * (2 if budget.steps else 8 if core.scheme.deterministic else 4)
        self.affordable = _FLIPS_A_RUN * count * usual / self._gap
        self.count = 1 << int(np.clip(count, least, _MOST_RUNS)).bit_length() - 1
        if budget.steps is not None:
            pieces = math.log(budget.steps / self.count / self._end, _GROWTH)
            self._end = budget.steps / self.count / _GROWTH ** max(_KEPT, round(pieces))
        self.stratified = 2 * BLOCKS << len(core.held) <= self.count
        self._states = self._starts()

    def grow(self) -> None:
        """Add a piece, and judge again whether the runs have mixed."""
        core, budget, before = self._core, self._budget, self._budget.work
        steps, states = self._end - self.length, self._states
        certain = {*core.starts.given, *(core.held if self.stratified else ())}
        if self.mixed and not certain.issuperset(core.unreached):
            # What noise never reaches is sampled only by starting again.
            states = self.jumper.run(self._starts(), np.full((self.count, 1), self.burn_in))[:, 0]
            budget.simulated += self.count * self.burn_in
        most = _PIECE_LOOKS // self.count if self.mixed else _WATCHED_LOOKS
        gap = max(self._gap, self.burn_in / 128)
        piece = self._piece(states, steps, int(np.clip(steps / gap, 2, most)))
        self._pieces, self._states = [*self._pieces[1 - _KEPT :], piece], piece.states[:, -1]
        self.length, self._end = self._end, self._end * _GROWTH
        self.work += budget.work - before
        budget.simulated += self.count * steps
        had_mixed, self.mixed = self.mixed, self._judge()
        self._kept = min(self._kept + 1, _KEPT) if had_mixed and self.mixed else _HALF
        self.burn_in = self.mixed * (self.burn_in if had_mixed else self.length)

    @property
    def kept(self) -> list[Piece]:
        """The pieces after the burn-in."""
        return self._pieces[-self._kept :]

    def states(self) -> Rows:
        """The states that were seen after the burn-in, shape (runs, looks, bytes)."""
        return np.concatenate([piece.states for piece in self.kept], axis=1)

    def _judge(self) -> bool:
        core, means = self._core, [piece.means for piece in self._pieces]
        if len(means) < _KEPT or self.length * core.noise.q[core.flipping].min(initial=1) < 1:
            return False
        if not have_mixed(np.mean(means[:_HALF], axis=0), means[-1], self.mixed):
            return False
        if self.mixed or not core.may_be_stuck:
            return True
        states = self._states[self._rng.permutation(self.count)[:PAIRS]]
        opposites = self._opposites.of(states, self._budget.until)
        return runs_agree(self.jumper, states, opposites, self.length, self._rng)

    @cached_property
    def _opposites(self) -> Opposites:
        noisy = np.flatnonzero(self._core.noise.q).tolist()
        return Opposites(self._core.scheme, noisy, self._core.unreached, self._rng)

    def _starts(self) -> Rows:
        """Pairs of runs agree on what noise never reaches."""
        core, rng, labels = self._core, self._rng, self._labels
        states = core.starts.starts(self.count, rng)
        if core.forgets:
            # An attractor that is hard to find may yet be harder to leave. So some runs begin with
            # all nodes off or all on, and some on listed attractors.
            chosen = states.copy()
            chosen[2::32], chosen[3::32] = 0, 255
            if labels and len(labels.firsts):
                chosen[::8] = rng.choice(labels.firsts, len(states[::8]))
            states ^= (states ^ chosen) & core.reached
        if self.stratified and core.held:
            bits = np.unpackbits(states, axis=1)
            bits[:, core.held] = np.arange(self.count)[:, None] >> 1 + np.arange(len(core.held)) & 1
            states = np.packbits(bits, axis=1)
        states[1::2] ^= (states[1::2] ^ states[::2]) & core.design.mask(core.unreached)
        return states

    def _piece(self, starts: Rows, steps: float, looks: int) -> Piece:
        count, budget = len(starts), self._budget
        need = _KEPT * count * looks * 4 * (starts.shape[1] + 16)
        require_memory(need, f"keeping the states of {count:,} runs", "Give fewer steps.")
        began = budget.work
        states = self.jumper.run(starts, uneven_durations(steps / looks, (count, looks), self._rng))
        watched, keys, unsettled = [states], np.zeros((count, looks), np.uint64), 0
        if self._labels:
            running = budget.work - began
            found = self._labels(states.reshape(count * looks, -1))
            keys, unsettled = found.keys.reshape(count, looks), int((~found.settled).sum())
            watched += [
                found.smallest.reshape(states.shape),
                (keys >> 8).astype(np.uint8)[..., None],
            ]
            # Looking should take about half as long as running.
            balanced = 2 * steps / looks * (budget.work - began - running) / running
            self._gap = float(np.clip(balanced, *self._gaps))
        stride = -(-looks // _WATCHED_LOOKS)
        return Piece(
            states, keys, unsettled, np.hstack([share_on(w[:, ::stride]) for w in watched])
        )


# The states that are compared with their opposites. One pair that stays apart fails the test.
PAIRS = 512
# Stretches are cut to this many times the time of agreement. Survival falls exponentially, so a
# wait that 1 in 500 runs outlasted would be cut short once in 10^8 times.
_MARGIN = 3
# Fewer than 1 in 10^8 stretches between flips are longer than this many times their mean.
_LONGEST_STRETCH = 20


def runs_agree(
    jumper: Jumper, states: Rows, opposites: Rows, steps: float, rng: np.random.Generator
) -> bool:
    """Whether runs of so many `steps` from `states` and from their `opposites` come to agree."""
    pairs = np.stack([states, opposites], axis=1).reshape(-1, states.shape[1])
    seen = jumper.run(pairs, uneven_durations(steps / 32, (len(pairs), 32), rng))
    return have_mixed(share_on(seen[:, 8:16]), share_on(seen[:, 24:]))


def settling_steps(core: Core, noisy: Jumper, rng: np.random.Generator, budget: Budget) -> float:
    """The steps without a flip after which a random chain has long settled within its attractor.

    Runs without noise begin at the true start, at random, and one flip away from where earlier runs
    ended. After some steps, each is compared for as many more with a run from its opposite. The
    steps double until all agree, or until no stretch between two flips would be shortened anyway.
    """
    jumper = Jumper(core.scheme, Noise(np.zeros(core.n), "after"), rng, budget)
    opposites, steps = Opposites(core.scheme, [], range(core.n), rng), 8 * core.sweep
    ends = core.starts.starts(PAIRS // 2, rng)
    while 2 * _MARGIN * steps < min(2 * noisy.mean_gap, noisy.longest):
        ends = jumper.run(ends, np.full((len(ends), 1), steps))[:, 0]
        starts = np.concatenate([_flipped(core, ends, rng), _fresh_starts(core, PAIRS // 2, rng)])
        states = jumper.run(starts, uneven_durations(steps, (PAIRS, 1), rng))[:, 0]
        if runs_agree(jumper, states, opposites.of(states, budget.until), steps, rng):
            return 2 * _MARGIN * steps
        ends, steps = states[: PAIRS // 2], 2 * steps
    if _LONGEST_STRETCH * noisy.mean_gap > 2 * noisy.longest:
        raise Exhausted
    return noisy.longest


def uneven_durations(mean: float, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Random durations, so that no period of the chain keeps step with them."""
    return np.floor(mean * rng.uniform(0.5, 1.5, shape) + rng.random(shape))


def share_on(states: Rows) -> Floats:
    """Each bit's mean in each run, for up to 255 states a run, of shape (runs, states, bytes)."""
    return np.unpackbits(states, axis=2).sum(axis=1, dtype=np.uint8) / np.float32(states.shape[1])


def _flipped(core: Core, states: Rows, rng: np.random.Generator) -> Rows:
    """Each state with one of the noisy nodes flipped, whatever its q."""
    if not len(noisy := np.flatnonzero(core.noise.q)):
        return states
    nodes = np.resize(rng.permutation(noisy), len(states))
    return states ^ np.packbits(nodes[:, None] == np.arange(core.n), axis=1)


def _fresh_starts(core: Core, count: int, rng: np.random.Generator) -> Rows:
    """Starts of the runs. In every other one, all nodes that noise reaches are random."""
    states = core.starts.starts(count, rng)
    states[::2] ^= rng.integers(0, 256, states[::2].shape, np.uint8) & core.reached
    return states


_LISTED_BYTES = 1 << 24


class Opposites:
    """Makes opposite states, in a chain whose noise flips some nodes and never reaches others.

    A state's opposite lies in the smallest trap space that holds it with any values of the
    `flipping` nodes. Under synchronous updating many cycles share a trap space, and runs on two of
    them never agree. So there the `unreached` nodes take a random state of their own attractor,
    wherever that can be found.
    """

    def __init__(
        self,
        scheme: Scheme,
        flipping: Sequence[int],
        unreached: Sequence[int],
        rng: np.random.Generator,
    ) -> None:
        self._n, self._rng, self._traps = len(scheme.network.nodes), rng, Traps(scheme)
        self._flipping = sum(1 << node for node in flipping)
        part = scheme.structure().upstream(unreached if scheme.in_step else ())
        self._positions = np.array(part.positions, np.int64)
        self._settler = make_settler(scheme.on(part), rng) if part else None

    def of(self, states: Rows, until: float) -> Rows:
        """The opposite of each state. Attractors are not sought after the time `until`."""
        bits = np.unpackbits(states, axis=1, count=self._n)
        placed = np.zeros(bits.shape, bool)
        if self._settler is not None:
            found, own = self._on_attractors(self._settler, bits[:, self._positions], until)
            cells = np.ix_(np.flatnonzero(found), self._positions)
            bits[cells], placed[cells] = own, True
        rest = np.flatnonzero(~placed.all(axis=1))
        spaces = [self._traps.around(row_to_int(states[row]), self._flipping) for row in rest]
        free = np.unpackbits(ints_to_rows([space.free for space in spaces], self._n), axis=1)
        # In half of the states all free nodes change, and in the others each does at even odds.
        changed = self._rng.random(bits.shape) < self._rng.choice([0.5, 1], (len(bits), 1))
        bits[rest] ^= free[:, : self._n] & (changed & ~placed)[rest]
        return np.packbits(bits, axis=1)

    def _on_attractors(self, settler: Settler, bits: Rows, until: float) -> tuple[Mask, Rows]:
        """Which states reach an attractor that can be listed, and a random state of each one."""
        ends = settler.settle(np.packbits(bits, axis=1), until, timed=False)
        labels, firsts, lengths = ends.labelled()
        kept = worth_listing(1 / lengths, lengths, bits.shape[1], _LISTED_BYTES)
        listed, found = settler.attractors(firsts[kept], lengths[kept]), np.isin(labels, kept)
        numbers = np.searchsorted(kept, labels[found])
        rows = listed.offsets[numbers] + self._rng.integers(listed.lengths[numbers])
        return found, listed.bits(rows)

"""For a state of a run, a second start from which runs must come to agree with it.

A run that waits for a rare event looks like one that has arrived. To tell them apart, it is
compared with a run from an *opposite* state: one that has the same long run if the first has
arrived, but that lies as far from it as the rules allow. Nodes that are proved never to change keep
their values there, and all others get new ones. The time is that of finding one trap space, or one
attractor, for each state.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from markovbn._runtime.types import Mask, Rows
from markovbn.attractors.sampling.ends import Settler, worth_listing
from markovbn.attractors.sampling.method import make_settler
from markovbn.attractors.sampling.packing import ints_to_rows, row_to_int
from markovbn.attractors.sampling.proofs.traps import Traps
from markovbn.chain.schemes.base import Scheme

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
        rows = listed._offsets[numbers] + self._rng.integers(listed.lengths[numbers])
        return found, listed._bits(rows)

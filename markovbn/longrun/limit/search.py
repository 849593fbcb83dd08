"""The states that a set of attractors visits, in layers by the power of q.

Layer k holds the states whose mass is c q^k to leading order, each with its c. Only paths with the
fewest flips add to c, so each state is met once, as in Dijkstra's algorithm. A step with j flips
is taken as j single ones without an update between them, in any of j! orders. A path that flips a
node twice in one step is never among the shortest.

Time is n look-ups for each state of a layer, and memory about 100 bytes for each state met.

`Barriers` tells where no search is needed, because nodes that never flip keep attractors apart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.limits import current_deadline
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.reachable import StateTable, Traps
from markovbn.errors import TooLargeError
from markovbn.longrun.limit.dynamics import Dynamics, Mass, added_up, in_range
from markovbn.network.subnetwork import Subnetwork

# What the search keeps for each state, beside its entry in the table.
_BYTES_PER_STATE = 64
# Each pattern of the quiet nodes takes a pass over the rules. Of more, no traps are sought.
_MOST_PATTERNS = 1 << 12
# The entry of such a pattern for a node that takes both values.
_FREE = 2


class FlipSearch:
    """Searches from several sources at once, each on its own.

    Parameters
    ----------
    dynamics : Dynamics
    noise : Noise
        Its `q` holds each node's factor on q.
    rest, orders
        The leading terms of the sources' mass on their attractors.
    effort : float
        The most flips to follow; beyond them, `TooLargeError` is raised.
    start : Mass, optional
        Mass of order 0 that has yet to reach an attractor.

    Attributes
    ----------
    depth : int
        The number of the last layer.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        noise: Noise,
        rest: Mass,
        orders: Indices,
        effort: float = math.inf,
        start: Mass | None = None,
    ) -> None:
        self._dynamics, self._noise, self._rest, self._orders = dynamics, noise, rest, orders
        self._most_states = effort / max(1, int(np.count_nonzero(noise.q)))
        self._table = StateTable(dynamics.n, _BYTES_PER_STATE)
        self.depth = -1
        self._open_layer()
        if start is not None:
            self._settle(start)

    def unfinished(self) -> Indices:
        """The sources that may still meet new states, with repeats."""
        return self._table.tags(slice(self._first, None))

    def exits(self, cluster: Indices) -> csr_array:
        """The flow of order `depth` + 1 from each source into the other clusters of attractors.

        `cluster` numbers the attractors as the sources are numbered. An entry is the leading
        coefficient if no flow of a lower order leaves that source.
        """
        dynamics, layer = self._dynamics, self._layer()

        def leaving(flipped: Mass) -> tuple[Indices, Indices, Floats]:
            if self.depth:
                flipped = flipped.only(self._table.find(flipped.states, flipped.sources) < 0)
            sources, attractors, weights = dynamics.ends(flipped)
            away = sources != cluster[attractors]
            return sources[away], cluster[attractors[away]], weights[away]

        total = layer._replace(weights=layer.weights.sum(axis=1))
        pieces = (leaving(flipped) for _, flipped in dynamics.flips(total, self._noise.q))
        return added_up(pieces, (len(cluster),) * 2)

    def deepen(self) -> None:
        """Make the next layer."""
        sources, states, weights = self._layer()
        self._open_layer()
        for node in np.flatnonzero(self._noise.q):
            flipped = states.copy()
            flipped[:, node >> 3] ^= np.uint8(128 >> (node & 7))
            rows = self._rows(flipped, sources)
            new = rows >= 0
            self._weights[rows[new], 1:] += self._noise.q[node] * weights[new]
        sources, states, _ = self._layer()
        landed = Mass(sources, states, self._weights[: len(states), 1:].sum(axis=1))
        self._settle(landed.only(landed.weights > 0))

    def _layer(self) -> Mass:
        """The last layer, with what a further flip makes of each column of its weights."""
        numbers = slice(self._first, None)
        weights = self._weights[: len(self._table) - self._first] / np.arange(1, self.depth + 2)
        in_range(weights.sum(axis=1) * self._noise.q.min(initial=1, where=self._noise.q > 0))
        return Mass(self._table.tags(numbers), self._table.states(numbers), weights)

    def _open_layer(self) -> None:
        self.depth, self._first = self.depth + 1, len(self._table)
        # Column j is the mass that has had j flips since the last step ended.
        self._weights = np.zeros((0, self.depth + 1))
        self._record(self._rest.only(self._orders == self.depth))

    def _settle(self, landed: Mass) -> None:
        """Follow the mass that flips have just moved. Under "after", an update comes next."""
        if self._noise.convention == "after":
            landed = self._dynamics.step(landed)
        self._dynamics.visit(landed, self._record)

    def _record(self, visits: Mass) -> Mass:
        rows = self._rows(visits.states, visits.sources)
        new = np.flatnonzero(rows >= 0)
        rows, one, which = np.unique(rows[new], return_index=True, return_inverse=True)
        weights = np.bincount(which, visits.weights[new], len(rows)).astype(float)
        self._weights[rows, 0] += weights
        return visits.only(new[one])._replace(weights=weights)

    def _rows(self, states: Indices, sources: Indices) -> Indices:
        """The rows of these states in the last layer; negative for those of an earlier one."""
        current_deadline().require(task=f"following {self.depth + 1} flips")
        rows = self._table.add(states, sources) - self._first
        if len(self._table) > self._most_states:
            raise TooLargeError(f"too many states lie within {self.depth} flips of the attractors")
        missing = len(self._table) - self._first - len(self._weights)
        if missing > 0:
            more = np.zeros((max(missing, len(self._weights) // 2), self.depth + 1))
            self._weights = np.concatenate([self._weights, more])
        return rows


class Barriers(NamedTuple):
    """Labels for the attractors, each less than their number.

    No flips lead from one of the `sectors` to another. None lead out of one of the `traps`, which
    lie within sectors; -1 marks an attractor that is in no known trap.
    """

    sectors: Indices
    traps: Indices

    @classmethod
    def none(cls, count: int) -> Barriers:
        """Nothing is known to be kept apart."""
        return cls(np.zeros(count, np.int64), np.full(count, -1))

    @classmethod
    def of(cls, dynamics: Dynamics, scheme: Scheme, core: Subnetwork, quiet: set[int]) -> Barriers:
        """Sectors by the nodes that no flip can affect, and traps by those that lock themselves."""
        reached = set(core.downstream(core.rules.keys() - quiet))
        attractors, states, _ = dynamics.rest
        mask = np.packbits([node not in reached for node in core.rules])
        labels = np.full(dynamics.count, len(states))
        np.minimum.at(labels, attractors, StateTable(dynamics.n).add(states & mask))
        sectors = np.unique(labels, return_inverse=True)[1]
        traps = (
            _traps(dynamics, scheme, core, quiet)
            if quiet & reached
            else np.full(dynamics.count, -1)
        )
        within = np.unique(traps * dynamics.count + sectors, return_inverse=True)[1]
        return cls(sectors, np.where(traps < 0, -1, within))


def _traps(dynamics: Dynamics, scheme: Scheme, core: Subnetwork, quiet: set[int]) -> Indices:
    """The least trap space of quiet nodes around each attractor, if it holds no smaller one."""
    nodes = [node for node in core.rules if node in quiet]
    attractors, states, _ = dynamics.rest
    bits = np.unpackbits(states, axis=1)[:, np.searchsorted(core.positions, nodes)]
    seen = np.zeros((dynamics.count, len(nodes)), np.uint8)
    np.bitwise_or.at(seen, attractors, 1 + bits)
    patterns, which = np.unique(seen - 1, axis=0, return_inverse=True)
    if len(patterns) > _MOST_PATTERNS:
        return np.full(dynamics.count, -1)
    traps, locked = Traps(scheme), []
    for pattern in patterns.tolist():
        steady = {node: bit for node, bit in zip(nodes, pattern, strict=True) if bit != _FREE}
        lasting = traps.lasting(steady)
        locked.append([lasting.get(node, _FREE) for node in nodes])
    spaces, space = np.unique(locked, axis=0, return_inverse=True)
    least = [((spaces == own) | (own == _FREE)).all(axis=1).sum() == 1 for own in spaces]
    return np.where(least, np.arange(len(spaces)), -1)[space.ravel()[which.ravel()]]

"""What some nodes do in attractors, one mark a node: in listed ones, and wherever states end."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from markovbn._runtime.deadline import time_budget
from markovbn._runtime.types import Indices
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.sampling.ends import TOO_LARGE, worth_listing
from markovbn.attractors.sampling.method import make_settler
from markovbn.attractors.sampling.proofs.settler import RandomSettler
from markovbn.attractors.sampling.spaces import activities_in_spaces
from markovbn.chain.schemes.base import Scheme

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
        return attractors._marks()[:, [attractors._nodes.index(name) for name in self.names]]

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

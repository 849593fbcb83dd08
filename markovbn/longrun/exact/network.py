"""A network with its noise and its start, and what these come to on a subnetwork.

What the caller of an exact method may set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from markovbn._runtime.checks import Seed
from markovbn._runtime.limits import memory_budget, time_budget
from markovbn._runtime.strategies import threshold
from markovbn.chain.base import Scheme
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start, product_start
from markovbn.network.subnetwork import Subnetwork

# A solve takes about this many times longer for each state if the steps are random.
_RANDOM_WORK = 64
# Up to this work, one chain is solved sooner than its pieces.
_SMALL_WORK = 1 << 16
# The work of the largest chains that an ordinary machine solves.
LARGE_WORK = 1 << 28


class NoisyNetwork:
    """A network under several noises, which leave the same nodes alone.

    Attributes
    ----------
    scheme : Scheme
    noises : sequence of Noise
    whole : Subnetwork
    quiet : set of int
        The nodes with q = 0.
    independent_parts : bool
        Whether unconnected parts are independent. They are not if one draw picks the node to
        update, or if one flip stops every update.
    """

    def __init__(
        self, scheme: Scheme, noises: Sequence[Noise], start: Start, settings: ExactSettings
    ) -> None:
        self.scheme, self.noises, self.start, self.settings = scheme, noises, start, settings
        self.whole = scheme.structure()
        self.quiet = set(np.flatnonzero(noises[0].q == 0).tolist())
        self.independent_parts = scheme.in_step and noises[0].convention == "after"
        self._product = product_start(self.whole.names, start)
        # The probability of starting on, for each node that starts independently of the others.
        self._on: dict[int, float] = {}
        if self._product is not None:
            self._on = dict.fromkeys(self.whole.positions, 0.5)
            for names, states, probabilities in self._product.factors:
                for node in map(self.whole.names.index, names):
                    del self._on[node]
                if len(names) == 1:
                    self._on[node] = float(np.ravel(states) @ np.array(probabilities))

    def work(self, part: Subnetwork) -> int:
        """The cost of solving `part` as one chain, in states of a deterministic one."""
        return (1 if self.scheme.deterministic else _RANDOM_WORK) << len(part)

    @property
    def fits_whole(self) -> bool:
        """Whether an ordinary machine can solve the chain of all nodes."""
        return self.work(self.whole) <= LARGE_WORK

    def is_small(self, part: Subnetwork) -> bool:
        """Whether `part` is solved sooner as one chain than in pieces."""
        return self.work(part) <= threshold(_SMALL_WORK, "reduction", 0)

    def share_on(self, node: int) -> float:
        """The long-run probability that an input is on, if it flips or is among the `held`."""
        return self._on[node] if node in self.quiet else 0.5

    def held(self, part: Subnetwork) -> list[int]:
        """The inputs that never flip, and that start independently of all other nodes."""
        return [node for node in part.inputs if node in self.quiet and node in self._on]

    def unread(self, part: Subnetwork) -> list[int]:
        """The inputs that no other node reads, and that are independent of them in the long run."""
        inputs = (node for node in part.inputs if part.targets[node] == [node])
        return [node for node in inputs if node in self._on or node not in self.quiet]

    def free(self, part: Subnetwork) -> list[int]:
        """The `unread` inputs that also start independently, and so split every w and ν alike."""
        return [node for node in self.unread(part) if node in self._on]

    def start_share_on(self, node: int) -> float:
        """The probability that one of the `free` inputs is on at the start."""
        return self._on[node]

    def simplified(
        self, part: Subnetwork, prune: Callable[[Subnetwork], Subnetwork]
    ) -> tuple[Subnetwork, dict[int, int]]:
        """`part` after `prune`, with the constants that never flip spread, and their values.

        Until a constant has its value it can set a node that never flips, for good. So constants
        are spread only if all that is left forgets its start, apart from the inputs.
        """
        rest, frozen = part.spread(self.quiet) if self.quiet else (part, {})
        if frozen:
            rest = prune(rest)
            if self.quiet.intersection(rest.rules) <= set(part.inputs):
                return rest, frozen
        return prune(part), {}

    def start_on(self, part: Subnetwork) -> Any:
        """The start of `part`, in a form that ``start=`` takes."""
        if self._product is not None:
            return self._product.marginal(part.names[i] for i in part.rules).to_mapping() or None
        n = len(self.whole)
        others = tuple(set(range(n)) - set(part.rules))
        return np.asarray(self.start, float).reshape((2,) * n).sum(axis=others).ravel()


class ExactSettings(NamedTuple):
    """Checked arguments of `stationary`. They also hold for what a result solves when asked."""

    method: str
    tol: float
    time_limit: float | None
    memory_limit: float | None
    seed: Seed = None

    @contextmanager
    def limits(self) -> Iterator[None]:
        """Hold the work inside to the limits."""
        with time_budget(self.time_limit), memory_budget(self.memory_limit):
            yield

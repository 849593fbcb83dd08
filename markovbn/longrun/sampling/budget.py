"""When sampling must stop."""

from __future__ import annotations

import math
import time

from markovbn.attractors.sampling.ends import running_until

# Work is counted in word operations, a clock that is the same on every machine.
WORK_A_SECOND = 3e9
DEFAULT_WORK = 45 * WORK_A_SECOND


class Exhausted(Exception):
    """The budget ran out. What was under way is dropped: its quick lanes are no fair sample."""


class Budget:
    """The time limit if there is one, and `steps` if they are given; else a fixed amount of work.

    Attributes
    ----------
    work, overhead, simulated : float
        The word operations so far, as a `Settler` counts them, and the steps of all runs, skipped
        ones included.
    most, until : float
        The work and the `time.monotonic` at which `Exhausted` is raised.
    """

    def __init__(self, steps: int | None = None, default: float = DEFAULT_WORK) -> None:
        self.steps, self._default = steps, default
        self.work = self.overhead = self.simulated = 0.0
        self.allow(1.0)

    def allow(self, share: float, at_least: float = 0.0) -> None:
        """From now on, stop at this share of the time that is left, or of the fixed work.

        The time is `at_least` so many seconds.
        """
        self.until = max(running_until(share), time.monotonic() + at_least)
        unlimited = self.steps is None and math.isinf(self.until)
        self.most = self.work + self.overhead + share * self._default if unlimited else math.inf

    @property
    def left(self) -> float:
        """About how much work is left, on one core."""
        work = self.most - self.work - self.overhead
        return min(work, WORK_A_SECOND * (self.until - time.monotonic()))

    @property
    def steps_left(self) -> float:
        """Infinite unless `steps` were given."""
        return math.inf if self.steps is None else self.steps - self.simulated

    def check(self, coming: float = 0.0) -> None:
        """Raise `Exhausted` if the time is up, or the work with what is `coming`."""
        if self.work + self.overhead + coming > self.most or time.monotonic() > self.until:
            raise Exhausted

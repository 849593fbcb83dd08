"""Refusing work that cannot finish in the time allowed.

Long loops check the deadline at their `checkpoints`, and `run_chunks` between chunks.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from markovbn.errors import TooLargeError


class Deadline(NamedTuple):
    """When the time runs out, and how many seconds it was."""

    end: float
    allowed: float

    def require(self, seconds: float = 0.0, task: str = "the work") -> None:
        """Raise `TooLargeError` unless `seconds` are left. Any thread may call this."""
        if time.monotonic() + seconds > self.end:
            raise TooLargeError(f"{task} takes longer than the time limit of {self.allowed:g} s")


_NEVER = Deadline(math.inf, math.inf)
_deadline = ContextVar("markovbn_deadline", default=_NEVER)


@contextmanager
def time_budget(seconds: float | None) -> Iterator[None]:
    """Inside this block, the deadline is no more than `seconds` from now."""
    own = _NEVER if seconds is None else Deadline(time.monotonic() + seconds, seconds)
    token = _deadline.set(min(own, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def current_deadline() -> Deadline:
    """The earliest deadline of the enclosing `time_budget` blocks."""
    return _deadline.get()


def seconds_left() -> float:
    """The time until that deadline: infinite without one, and negative once it has passed."""
    return current_deadline().end - time.monotonic()

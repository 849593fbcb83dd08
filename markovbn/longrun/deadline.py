"""Refusing work that cannot finish in the time allowed."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from markovbn._runtime.progress import progress_bar
from markovbn.errors import TooLargeError

# When the time runs out, and how long it was.
_deadline: ContextVar[tuple[float, float]] = ContextVar("markovbn_time", default=(math.inf, 0.0))


@contextmanager
def time_budget(seconds: float | None) -> Iterator[None]:
    """Inside this block, `require_time` raises once `seconds` have passed."""
    own = (math.inf, 0.0) if seconds is None else (time.monotonic() + seconds, seconds)
    token = _deadline.set(min(own, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def require_time(seconds: float = 0.0, task: str = "the exact solution") -> None:
    """Raise `TooLargeError` unless `seconds` are left."""
    end, allowed = _deadline.get()
    if time.monotonic() + seconds > end:
        raise TooLargeError(f"{task} takes longer than the time limit of {allowed:g} s")


@contextmanager
def timed_bar(label: str, total: int | None = None) -> Iterator[Callable[[int], object]]:
    """A `progress_bar` that raises `TooLargeError` when it is advanced too late."""
    with progress_bar(label, total) as advance:

        def checked(steps: int) -> None:
            require_time()
            advance(steps)

        yield checked

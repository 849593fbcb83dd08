"""The clock of all time limits. It stands still while a kernel is compiled.

Compiling takes up to some tens of seconds, once on each machine, and cannot be interrupted. If it
counted, the first run would have less time for its work than all later ones, and give a worse
answer or none.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.RLock()
# The seconds for which the clock has stood, and the time that it shows while it does.
_state: tuple[float, float | None] = (0.0, None)


def now() -> float:
    """Seconds from an arbitrary origin. The result never decreases."""
    lost, shown = _state
    return time.monotonic() - lost if shown is None else shown


@contextmanager
def stopped() -> Iterator[None]:
    """Stop the clock for this block. Only one thread at a time is inside such a block."""
    global _state
    with _lock:
        (lost, shown), moment = _state, now()
        _state = lost, moment
        try:
            yield
        finally:
            _state = time.monotonic() - moment, shown


def _restart() -> None:
    """A forked child lacks the thread that may have stopped the clock."""
    global _lock, _state
    _lock, _state = threading.RLock(), (time.monotonic() - now(), None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart)

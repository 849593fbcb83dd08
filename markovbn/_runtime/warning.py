"""Issuing the package's warnings, and collecting them in one thread without touching the others.

`warnings.catch_warnings` changes the filters of the whole process. It hides the warnings of other
threads, and two blocks that overlap leave the wrong filters behind, so the library never uses it.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from markovbn.errors import MarkovBNWarning

# A warning does not point at these: the package, and the modules whose decorators it uses.
_INSIDE = ("markovbn", "contextlib", "functools")

_collected: ContextVar[list[str] | None] = ContextVar("markovbn_warnings", default=None)


def warn(message: str) -> None:
    """Issue a `MarkovBNWarning` that points at the line from which the package was called."""
    if (collected := _collected.get()) is not None:
        collected.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MarkovBNWarning, stacklevel=level)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Inside this block, and in this thread, `warn` only adds its message to the list yielded."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)

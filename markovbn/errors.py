"""The package's errors and warnings.

Warnings are gathered in a context variable, so one thread's do not touch another's.
`warnings.catch_warnings` changes the filters of the whole process: it hides the warnings of other
threads, and two blocks that overlap leave the wrong filters behind. So the library never uses it.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec, Self, TypeVar


class MarkovBNError(Exception):
    """Base of every error that markovbn raises on purpose. Its message is the cause and the advice.

    Attributes
    ----------
    cause : str
        What went wrong, and where. It can follow the word "because".
    advice : str
        What the caller can do about it, in sentences. It is empty if the cause says it all.
    """

    def __init__(self, *args: object, advice: str = "") -> None:
        super().__init__(*args)
        self.advice = advice

    @property
    def cause(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        return f"{self.cause}. {self.advice}" if self.advice else self.cause


class InputError(MarkovBNError, ValueError):
    """An argument or a file that cannot be used as it is."""


class ParseError(InputError):
    """Text that cannot be read.

    Attributes
    ----------
    reason : str
        What is wrong, without the place.
    source : str or None
        The file's name.
    line, column : int or None
        The place, counted from 1.
    """

    def __init__(
        self,
        reason: str,
        source: str | None = None,
        line: int | None = None,
        column: int | None = None,
    ) -> None:
        super().__init__(reason, source, line, column)
        self.reason = reason
        self.source = source
        self.line = line
        self.column = column

    @property
    def cause(self) -> str:
        parts = [self.source, self.line and f"line {self.line}"]
        parts.append(self.column and f"column {self.column}")
        place = ", ".join(part for part in parts if part)
        return f"{place}: {self.reason}" if place else self.reason


class TooLargeError(MarkovBNError, MemoryError):
    """Work that does not fit in the memory or the time allowed."""

    def __new__(cls, *args: object, **_: object) -> Self:
        # dask unpickles an error through `__new__`, and that of `MemoryError` refuses this class.
        return Exception.__new__(cls, *args)


class ConvergenceError(MarkovBNError, ArithmeticError):
    """A solver could not reach the accuracy asked for."""


class MissingExtraError(MarkovBNError, ImportError):
    """An optional dependency is not installed."""


class MarkovBNWarning(UserWarning):
    """A result or a reading that deserves a second look."""


P = ParamSpec("P")
R = TypeVar("R")


_collected: ContextVar[list[str] | None] = ContextVar("markovbn_warnings", default=None)


def warn(message: str) -> None:
    """Issue a `MarkovBNWarning`, or add it to the list of the enclosing `collecting_warnings`."""
    if (collected := _collected.get()) is None:
        warnings.warn(message, MarkovBNWarning, stacklevel=2)
    else:
        collected.append(message)


def warns_caller(function: Callable[P, R]) -> Callable[P, R]:
    """Mark a public function that may `warn`, so that its warnings point at the user's line.

    They are gathered during the call, and issued when it ends.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if _collected.get() is not None:
            return function(*args, **kwargs)
        try:
            with collecting_warnings() as messages:
                return function(*args, **kwargs)
        finally:
            for message in messages:
                warnings.warn(message, MarkovBNWarning, stacklevel=2)

    return call


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Inside this block, and in this thread, `warn` only adds its message to the list yielded."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


class WorkerError(MarkovBNError):
    """The process that holds the decision diagrams failed, and not for lack of memory."""


# The failures after which another method may still succeed.
OUT_OF_REACH = (TooLargeError, ConvergenceError, WorkerError)

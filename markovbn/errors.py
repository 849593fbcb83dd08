"""The package's errors and its warning."""


class MarkovBNError(Exception):
    """Base of every error that markovbn raises on purpose."""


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

    def __str__(self) -> str:
        parts = [self.source, self.line and f"line {self.line}"]
        parts.append(self.column and f"column {self.column}")
        place = ", ".join(part for part in parts if part)
        return f"{place}: {self.reason}" if place else self.reason


class TooLargeError(MarkovBNError, MemoryError):
    """Work that does not fit in the memory or the time allowed."""


class ConvergenceError(MarkovBNError, ArithmeticError):
    """A solver could not reach the accuracy asked for."""


class MissingExtraError(MarkovBNError, ImportError):
    """An optional dependency is not installed."""


class MarkovBNWarning(UserWarning):
    """A result or a reading that deserves a second look."""


def cause_of(error: Exception) -> str:
    """An error's first sentence. The rest is advice for those who called that stage directly."""
    return str(error).split(". ")[0].rstrip(".")

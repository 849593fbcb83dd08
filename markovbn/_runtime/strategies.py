"""The one hook by which a test makes a small network take the path of a large one.

Where the package chooses between two ways to the same answer by the size of the problem, it also
asks `is_forced`. A strategy changes how a result is computed, and never what it should be.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, get_args

Strategy = Literal[
    "reduction",  # Reduce a network however small it is.
]

_forced: ContextVar[frozenset[str]] = ContextVar("markovbn_strategies", default=frozenset())


@contextmanager
def forcing(*strategies: Strategy) -> Iterator[None]:
    """Inside this block, and in this thread, take these strategies wherever they apply."""
    if unknown := set(strategies) - set(get_args(Strategy)):
        raise ValueError(f"there is no strategy {sorted(unknown)[0]!r}")
    token = _forced.set(_forced.get() | set(strategies))
    try:
        yield
    finally:
        _forced.reset(token)


def is_forced(strategy: Strategy) -> bool:
    """Whether an enclosing `forcing` block names this strategy."""
    return strategy in _forced.get()

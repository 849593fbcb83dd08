"""The one hook by which a test makes a small network take the path of a large one.

Where the package chooses between two ways to the same answer by the size of the problem, it asks
`is_forced` or `threshold`. A forced result may lack what a large network's lacks, such as transient
times or light attractors, and a question that needs those is refused. Its numbers must be right.

A `forcing` block holds in its own thread only. So the package asks before it hands work to other
threads, and sends `forced_strategies` along with a request to another process.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple, TypeVar, get_args

T = TypeVar("T")

Strategy = Literal[
    "reduction",  # Solve a network in pieces, without the nodes that decide nothing.
    "search",  # Find states by following steps, and do not build the chain of all states.
    "start only",  # Seek only the attractors that the given start reaches.
    "partial list",  # List only the heavier half of the attractors, and count the rest.
    "drawn conditions",  # Estimate ν in conditions drawn at random, and do not count them all.
    "iteration",  # Solve by repeated products with the matrix, and not by dense algebra.
    "aggregation",  # Solve a slowly mixing chain by grouping its states, level by level.
    "image",  # Work on the states that have a predecessor, and not on all states.
    "diagrams",  # Hold states in decision diagrams, and not in lists.
    "small blocks",  # Cut the work into many small blocks.
    "compiled kernels",  # Run compiled code, even where NumPy would spare the wait for it.
    "no kernels",  # Run on NumPy alone, as a process does until numba is loaded.
]


class _Block(NamedTuple):
    """The strategies that one `forcing` block names, and those that were taken so far."""

    named: tuple[Strategy, ...]
    taken: set[Strategy]


_blocks: ContextVar[tuple[_Block, ...]] = ContextVar("markovbn_strategies", default=())


@contextmanager
def forcing(*strategies: Strategy, required: bool = True) -> Iterator[set[Strategy]]:
    """Inside this block, take these strategies wherever they apply. Yields those taken so far.

    If they are `required`, leaving the block raises `AssertionError` unless each was taken, so
    that no test passes without having run the path that it is about.
    """
    if unknown := set(strategies) - set(get_args(Strategy)):
        raise ValueError(f"there is no strategy {sorted(unknown)[0]!r}")
    block = _Block(strategies, set())
    token = _blocks.set((*_blocks.get(), block))
    try:
        yield block.taken
    finally:
        _blocks.reset(token)
    if required and (missed := set(strategies) - block.taken):
        raise AssertionError(f"the strategy {sorted(missed)[0]!r} was forced, but never taken")


def is_forced(strategy: Strategy) -> bool:
    """Whether to take this strategy. It then counts as taken, so ask after all other conditions."""
    forced = False
    for block in _blocks.get():
        if strategy in block.named:
            block.taken.add(strategy)
            forced = True
    return forced


def threshold(usual: T, strategy: Strategy, forced: T) -> T:
    """The size at which `strategy` sets in: the `usual` one, unless the strategy is forced."""
    return forced if is_forced(strategy) else usual


def forced_strategies() -> list[Strategy]:
    """The strategies that the enclosing blocks name. This does not count them as taken."""
    return [strategy for block in _blocks.get() for strategy in block.named]

"""How a long loop reports its progress, and learns that its time is up.

A loop opens `checkpoints`, and calls the function that it gets after each piece of work. That
checks the deadline, and advances a bar. A bar is drawn only for a person, which means on a terminal
or in a notebook, and only by the outermost loop. Sweeps and screens draw theirs unasked, and other
work only inside `showing_progress`.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec

from markovbn._runtime.limits import current_deadline

_shown: ContextVar[bool | None] = ContextVar("markovbn_progress", default=None)
# Held by the outermost bar; the work inside it draws none.
_drawing = threading.Lock()
# Taken for good by the first announcement of compiling.
_announced = threading.Lock()
_always_announces = False


@contextmanager
def showing_progress(shown: bool = True) -> Iterator[None]:
    """Let the long calls inside this block draw their progress on a terminal or in a notebook.

    A bar appears after a second and leaves no trace. With ``shown=False`` there is none, not even
    for sweeps and screens.

    Examples
    --------
    >>> import markovbn as mb
    >>> with showing_progress():
    ...     found = mb.basins(mb.datasets.cell_cycle())
    """
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def progress_bar(
    label: str | None, total: int | None = None, unasked: bool = False
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, which needs `showing_progress` unless `unasked`."""
    shown = unasked if _shown.get() is None else _shown.get()
    if label is None or not shown or not _has_viewer() or not _drawing.acquire(blocking=False):
        yield lambda steps: None
        return
    try:
        # In a notebook without ipywidgets, tqdm.auto would warn before it draws the bar as text.
        tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
        layout = "{l_bar}{bar}| {elapsed}<{remaining}" if total else "{desc}: {n} [{elapsed}]"
        with tqdm(desc=label, total=total, delay=1, leave=False, bar_format=layout) as bar:
            yield bar.update
    finally:
        _drawing.release()


def announce_compiling() -> None:
    """Tell a person why nothing happens for a while. This is said once in a process."""
    is_wanted = _always_announces or (_has_viewer() and _shown.get() is not False)
    stream = sys.__stderr__ if _always_announces else sys.stderr
    if is_wanted and stream is not None and _announced.acquire(blocking=False):
        with suppress(OSError):
            print("Compiling for this machine. Later runs skip this.", file=stream, flush=True)


def always_announce_compiling() -> None:
    """From now on, announce it on the process's standard error, even if that is a file."""
    global _always_announces
    _always_announces = True


def _has_viewer() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def checkpoints(
    label: str | None, total: int | None = None, unasked: bool = False
) -> Iterator[Callable[[int], object]]:
    """Yield a function to call with the work done since its last call. Any thread may call it.

    It raises `TooLargeError` once an enclosing `time_budget` is used up.
    """
    deadline = current_deadline()
    with progress_bar(label, total, unasked) as show:

        def reach(done: int) -> None:
            deadline.require()
            show(done)

        yield reach

"""Holding BLAS to one thread, since its last digits vary with the number of its threads.

That number belongs to the whole process. So the first block to begin notes it, and the last one
to end restores it, whichever threads they run in.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.RLock()
# The thread of each open block, and each library's number of threads before the first of them.
_holders: list[int] = []
_original: dict[Any, int] = {}


@contextmanager
def serial_blas() -> Iterator[None]:
    """Inside this block BLAS uses one thread. A generator should not yield from inside it."""
    libraries, thread = _libraries(), threading.get_ident()
    with _lock:
        _holders.append(thread)
    try:
        with _lock:
            for library in libraries:
                if (threads := library.num_threads) != 1:
                    _original.setdefault(library, threads)
                    _set_threads(library, 1)
        yield
    finally:
        with _lock:
            _holders.remove(thread)
            _restore_if_free()


def _restore_if_free() -> None:
    while _original and not _holders:
        _set_threads(*_original.popitem())


def _set_threads(library: Any, threads: int) -> None:
    # Recent versions of threadpoolctl obey only the first thread that set OpenBLAS, until that
    # claim is cleared. Here the thread that restores the number need not be the one that set it.
    clear_claim = getattr(library, "clear_controlling_thread", lambda force: None)
    clear_claim(force=True)
    library.set_num_threads(threads)
    clear_claim(force=True)


def _forget_other_threads() -> None:
    """A forked child has only the thread that forked, so the others' blocks would never end."""
    _holders[:] = [thread for thread in _holders if thread == threading.get_ident()]
    _lock.release()
    _restore_if_free()


@functools.cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401 (only a library that is loaded can be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_forget_other_threads
    )

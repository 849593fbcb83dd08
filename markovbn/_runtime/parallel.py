"""Spreading calls of GIL-free kernels over the cores.

Holding BLAS to one thread, since its last digits vary with the number of its threads.

That number belongs to the whole process. So the first block to begin notes it, and the last one
to end restores it, whichever threads they run in.

Running many independent tasks on joblib, with seeds that do not depend on who runs them.
"""

import functools
import hashlib
import itertools
import os
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from markovbn._runtime.checks import Seed, check_count, make_rng
from markovbn._runtime.progress import checkpoints
from markovbn.errors import InputError


def thread_count() -> int:
    """Threads to use: ``MARKOVBN_THREADS``, else ``NUMBA_NUM_THREADS``, else the usable cores.

    joblib sets the second in its workers, which keeps sweeps from oversubscribing the machine.
    """
    for name in ("MARKOVBN_THREADS", "NUMBA_NUM_THREADS"):
        if text := os.environ.get(name):
            if not text.isdecimal() or int(text) < 1:
                raise InputError(f"{name} must be a whole number of at least 1, not {text!r}")
            return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_chunks(
    work: Callable[[int, int, int], object],
    total: int,
    chunk: int,
    label: str | None = None,
    threads: int | None = None,
) -> None:
    """Call ``work(start, stop, thread)`` on every chunk of ``range(total)``.

    ``thread`` is below `threads`, by default `thread_count`, and no two calls with the same one
    overlap, so it can index scratch space. Ctrl-C and errors take effect between chunks: keep a
    chunk well under a second. With a `label`, the command line shows progress. No thread outlives
    the call, so forking afterwards is safe.
    """
    if total <= chunk:
        work(0, total, 0)
        return
    starts = iter(range(0, total, chunk))
    lock = threading.Lock()
    failures: list[BaseException] = []

    def drain(thread: int, advance: Callable[[int], object]) -> None:
        done = 0
        try:
            while not failures:
                with lock:
                    advance(done)
                    start = next(starts, None)
                if start is None:
                    return
                done = min(chunk, total - start)
                work(start, start + done, thread)
        except BaseException as failure:
            failures.append(failure)

    with checkpoints(label, total) as advance:
        count = min(threads or thread_count(), -(-total // chunk))
        others = [threading.Thread(target=drain, args=(i, advance)) for i in range(1, count)]
        for other in others:
            other.start()
        drain(0, advance)
        for other in others:
            other.join()
    if failures:
        raise failures[0]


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


Task = TypeVar("Task")
Result = TypeVar("Result")

# A double holds this many bits, so a seed survives R and a row of floats.
_SEED_BITS = 53
# A batch is long enough to hide the cost of sending it, and short enough to lose little in a kill.
_BATCH_SECONDS = 0.25
_LARGEST_BATCH = 1000


def root_seed(seed: Seed) -> int:
    """The whole number that all seeds of a run derive from; an int stands for itself."""
    rng = make_rng(seed)
    if hasattr(seed, "__index__"):
        return check_count("seed", seed)
    return int(rng.integers(1 << _SEED_BITS))


def task_seed(root: int, *key: int | str) -> int:
    """The seed of the task named by `key`: a 53-bit hash of the root seed and the key."""
    digest = hashlib.blake2b("\0".join(map(str, (root, *key))).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> (64 - _SEED_BITS)


def run_tasks(
    work: Callable[[Task], Result],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None = None,
    label: str | None = None,
) -> Generator[Result, None, None]:
    """Yield ``work(task)`` for every task, in order, as the results come in.

    The tasks go to joblib's active backend in batches, so ``parallel_config(backend="dask")``
    sends them to a cluster. `work` is sent with every batch and may be a closure. It should take
    its randomness from `task_seed`, keyed by the task.

    Parameters
    ----------
    work : callable
    tasks : sequence
        It is only sliced, so a ``range`` costs no memory.
    n_jobs : int, optional
        As in joblib, but the default is that of ``parallel_config``, or else every core.
    label : str, optional
        The title of a progress bar, shown on a terminal or in a notebook. None shows no bar.
    """
    workers = _worker_count(n_jobs)
    if workers == 1:
        results = (_run_batch(work, [task])[0] for task in tasks)
    else:
        results = _in_batches(work, tasks, workers)
    try:
        with checkpoints(label, len(tasks), unasked=True) as advance:
            for batch in results:
                advance(len(batch))
                yield from batch
    finally:
        results.close()


def _worker_count(n_jobs: Any) -> int:
    from joblib import effective_n_jobs
    from joblib.parallel import get_active_backend

    if n_jobs is None:
        n_jobs = get_active_backend()[1] or -1
    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}"
        )
    return effective_n_jobs(int(n_jobs))


def _in_batches(
    work: Callable[[Task], Result], tasks: Sequence[Task], workers: int
) -> Generator[list[Result], None, None]:
    from joblib import Parallel, delayed, wrap_non_picklable_objects
    from joblib.parallel import get_active_backend

    size, streams = 1, get_active_backend()[0].supports_return_generator
    if not streams:
        # The multiprocessing backend, whose plain pickle cannot send a closure.
        work = wrap_non_picklable_objects(work, keep_wrapper=False)

    def batches() -> Iterator[Any]:
        start = 0
        while start < len(tasks):
            # Batches shrink towards the end, so that the workers finish together.
            stop = start + max(1, min(size, (len(tasks) - start) // (4 * workers)))
            yield delayed(_run_batch)(work, tasks[start:stop])
            start = stop

    def in_rounds() -> Generator[Any, None, None]:
        pending = batches()
        with Parallel(workers, batch_size=1) as parallel:
            while some := list(itertools.islice(pending, 4 * workers)):
                yield from parallel(some)

    if streams:
        running = Parallel(workers, return_as="generator", batch_size=1)(batches())
    else:
        running = in_rounds()
    try:
        for results, seconds in running:
            fitting = int(len(results) * _BATCH_SECONDS / max(seconds, 1e-6))
            size = max(1, min(fitting, 8 * len(results), _LARGEST_BATCH))
            yield results
    except GeneratorExit:
        # The caller has failed or was interrupted. Closing joblib's generator would add a warning
        # to that; an error thrown into it only stops the workers.
        with suppress(InterruptedError):
            running.throw(InterruptedError())
        raise


def _run_batch(work: Callable[[Task], Result], tasks: Sequence[Task]) -> tuple[list[Result], float]:
    with serial_blas():
        start = time.perf_counter()
        results = [work(task) for task in tasks]
        return results, time.perf_counter() - start

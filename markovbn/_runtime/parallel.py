"""Using several cores, with results that do not depend on how many there are.

Work is spread at two levels. `run_chunks` shares one loop over large arrays among threads, which
run side by side because kernels release the GIL. `run_tasks` shares whole analyses among joblib's
workers, which may be processes or a cluster.

Two things could make a result depend on who computed it. One is the random numbers, so each task
derives its own seed with `task_seed`. The other is BLAS, whose last digits vary with the number of
its threads, so tasks run inside `serial_blas`.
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

Task = TypeVar("Task")
Result = TypeVar("Result")

# A double holds this many bits, so a seed survives R and a row of floats.
_SEED_BITS = 53
# On a backend that returns results only in rounds, a round should be long enough to keep the
# workers busy, and short enough to lose little in a kill. No result depends on it.
_ROUND_SECONDS = 1.0

# The thread of each open `serial_blas` block, and each library's number of threads before the
# first of them. The lock guards both.
_holders: list[int] = []
_original: dict[Any, int] = {}
_lock = threading.RLock()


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

    Each thread takes the next chunk when it is free, and the calling thread is one of them. A
    `ThreadPoolExecutor` would hold a future for every chunk, and refuses work once the main thread
    has ended.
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


@contextmanager
def serial_blas() -> Iterator[None]:
    """Inside this block BLAS uses one thread. A generator should not yield from inside it.

    That number belongs to the whole process. So the first block to begin notes it, and the last one
    to end restores it, whichever threads they run in. With ``threadpoolctl.threadpool_limits``, two
    blocks that overlap would leave the wrong number behind.
    """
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

    The tasks go to joblib's active backend, so ``parallel_config(backend="dask")`` sends them to a
    cluster. joblib gathers quick tasks into batches. `work` is sent with every batch and may be a
    closure. It should take its randomness from `task_seed`, keyed by the task.

    Parameters
    ----------
    work : callable
    tasks : sequence
        It is not copied, so a ``range`` costs no memory.
    n_jobs : int, optional
        As in joblib, but the default is that of ``parallel_config``, or else every core.
    label : str, optional
        The title of a progress bar, shown on a terminal or in a notebook. None shows no bar.
    """
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend

    backend, configured = get_active_backend()
    if n_jobs is None:
        n_jobs = configured or -1
    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
        raise InputError(
            f"n_jobs must be a number of workers, or -1 for every core, not {n_jobs!r}"
        )
    workers, run = effective_n_jobs(int(n_jobs)), functools.partial(_run_task, work)
    if workers == 1:
        results = (run(task) for task in tasks)
    elif backend.supports_return_generator:
        results = Parallel(workers, return_as="generator")(map(delayed(run), tasks))
    else:
        results = _in_rounds(run, tasks, workers)
    try:
        with checkpoints(label, len(tasks), unasked=True) as advance:
            for result in results:
                advance(1)
                yield result
    finally:
        # Closing joblib's generator before its end would add a warning to the caller's own error
        # or interruption. An error thrown into it only stops the workers.
        with suppress(InterruptedError):
            results.throw(InterruptedError())


def _in_rounds(
    run: Callable[[Task], Result], tasks: Sequence[Task], workers: int
) -> Generator[Result, None, None]:
    """The results from a backend that returns them only all at once, such as "multiprocessing".

    It is given a round of tasks at a time. Its plain pickle cannot send a closure unwrapped.
    """
    from joblib import Parallel, delayed, wrap_non_picklable_objects

    calls = map(delayed(wrap_non_picklable_objects(run, keep_wrapper=False)), tasks)
    size = fewest = 4 * workers
    with Parallel(workers) as parallel:
        while some := list(itertools.islice(calls, size)):
            began = time.monotonic()
            yield from parallel(some)
            size = 2 * size if time.monotonic() < began + _ROUND_SECONDS else max(fewest, size // 2)


def _run_task(work: Callable[[Task], Result], task: Task) -> Result:
    with serial_blas():
        return work(task)

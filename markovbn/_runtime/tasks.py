"""Running many independent tasks on joblib, with seeds that do not depend on who runs them."""

import hashlib
import itertools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from markovbn._runtime.blas import serial_blas
from markovbn._runtime.checkpoints import checkpoints
from markovbn._runtime.checks import Seed, check_count, make_rng
from markovbn.errors import InputError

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

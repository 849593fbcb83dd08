"""Putting questions to the `worker` process, within the limits on time and memory.

An operation on diagrams cannot be interrupted, and aborts its process if an allocation fails. So
the diagrams live in a process of their own, which is killed when a limit is reached or on Ctrl-C.
One that has finished a small problem waits for the next, since starting takes longer than most
problems do.

The worker is a fresh interpreter that imports nothing of the caller's program. It needs no main
guard, and starts as well from a notebook, a thread or another worker. The process pools of the
libraries do not serve here. That of `multiprocessing` runs the caller's main module again or forks
its threads, and may not be started by a daemonic process. That of loky imports NumPy in the worker,
and leaves a thread and a tracking process behind.
"""

from __future__ import annotations

import atexit
import errno
import importlib.util
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from markovbn._runtime import clock
from markovbn._runtime.limits import (
    TRIAL_SECONDS,
    Attempt,
    available_memory,
    estimate_will_do,
    first_success,
    format_bytes,
    is_on_trial,
    require_memory,
    seconds_left,
    time_budget,
)
from markovbn._runtime.progress import progress_bar
from markovbn._runtime.strategies import forced_strategies, is_forced
from markovbn.attractors.symbolic.order import variable_orders
from markovbn.errors import OUT_OF_REACH, MarkovBNError, TooLargeError, WorkerError
from markovbn.network.network import Network, regulators_of, rules_of
from markovbn.network.start import ProductStart

INSTALL = (
    "They need oxidd, which comes with markovbn on platforms that it has wheels for. Elsewhere, "
    """build it with Rust at hand, from markovbn's source folder: pip install ".[symbolic]"."""
)

# The worker takes the caller's path as it is, and markovbn from the folder that the caller uses.
_START = (
    "import pickle, sys, types; "
    "package = sys.modules['markovbn'] = types.ModuleType('markovbn'); "
    "sys.path[:], package.__path__ = pickle.load(sys.stdin.buffer); "
    "from markovbn.attractors.symbolic.worker import main; main()"
)

# The following are round numbers. They decide how long an answer is sought, and not what it is.
# The interpreter with the library loaded, and the least memory that is worth starting it for.
_IDLE_BYTES, _LEAST_BYTES = 24 << 20, 32 << 20
# A worker is used again if it holds no more than this, and is well short of ending by itself.
_KEPT_BYTES, _KEPT_SECONDS = 1 << 27, 20.0
# How often the clock and the worker's memory are read.
_POLL_SECONDS = 0.05
# The share of the time left that the worker may use. The rest is for the list of attractors.
_WORKER_SHARE = 0.95
# What is sought after the weights gets these seconds, or this multiple of the time that they took.
_EXTRA_SECONDS, _EXTRA_MULTIPLE = 10.0, 3.0
# On trial it gets only so long. It is seldom much quicker than the weights, so it gets no time if
# those took more than the second number.
_EXTRA_ON_TRIAL, _SLOW_WEIGHTS = 1.0, 1.5
# Work is given up early if one of its many operations takes this share of the time; or if, once
# that share has passed, it would need this many times the whole time at its pace so far.
_LONG_SHARE, _FAR_OFF = 0.15, 15
# Equally short variable orders can differ tenfold in time. So for these numbers of nodes, several
# orders are compared, unless an attempt with a quickly made one is done within so many seconds.
_ORDERS, _WORTH_COMPARING, _QUICK_SECONDS = 8, range(29, 200), 0.5
# The most time for the proof that one trap space holds a single attractor.
_PROOF_SECONDS = 10.0

# The worker that waits for a problem, by the number of the process that started it: a forked
# process must leave its parent's worker alone.
_waiting: dict[int, Worker] = {}


def is_installed() -> bool:
    """Whether the library for decision diagrams is there."""
    try:
        return importlib.util.find_spec("oxidd") is not None
    except ImportError:
        return False


def ask(
    net: Network,
    start: ProductStart,
    question: str,
    extra: str | None = None,
    *,
    extras_get_all_time: bool = False,
    give_up_early: bool = False,
) -> tuple[dict[str, Any], str]:
    """The answers of the `worker.Solver` to a `question`, and then to an `extra` one.

    If only the extra is out of reach, its answer is missing, and the text gives the cause. The
    two options are those of `symbolic_basins`.
    """
    answers: dict[str, Any] = {}

    def attempt(n_orders: int, is_quick: bool) -> None:
        with worker_for(net, start, n_orders, is_quick) as worker:
            began, seconds = clock.now(), _WORKER_SHARE * seconds_left()
            with time_budget(min(seconds, _QUICK_SECONDS) if is_quick else seconds):
                if question not in answers:
                    answers[question] = worker.call(question, give_up_early=give_up_early)
                if extra:
                    with time_budget(None if extras_get_all_time else seconds_for_extras(began)):
                        answers[extra] = worker.call(extra, give_up_early=not extras_get_all_time)

    plans = [(1, True), (_ORDERS, False)] if len(net.nodes) in _WORTH_COMPARING else [(1, False)]
    try:
        first_success(Attempt(partial(attempt, *plan)) for plan in plans)
    except OUT_OF_REACH as error:
        if not answers:
            raise
        return answers, error.cause
    return answers, ""


def seconds_for_extras(began: float) -> float:
    """The time for what is not essential, after what is essential took from `began` until now."""
    spent = clock.now() - began
    if is_on_trial():
        return _EXTRA_ON_TRIAL if spent < _SLOW_WEIGHTS else 0.0
    return max(_EXTRA_SECONDS, _EXTRA_MULTIPLE * spent)


def recurrent_state(net: Network, free: int, state: int, until: float) -> int | None:
    """The answer of `Solver.recurrent_state`, or None if time or memory do not allow for one."""
    found: int | None = None
    if is_installed():
        with (
            suppress(*OUT_OF_REACH),
            worker_for(net, ProductStart()) as worker,
            time_budget(min(_PROOF_SECONDS, until - clock.now())),
        ):
            found = worker.call("recurrent_state", free, state)
    return found


@contextmanager
def worker_for(
    net: Network, start: ProductStart, n_orders: int = 1, is_quick: bool = False
) -> Iterator[Worker]:
    """Yield a worker that has the `space.Problem`. It is ended if the block leaves it at work."""
    require_memory(_LEAST_BYTES, "the symbolic method", "Raise memory_limit.")
    memory = available_memory()
    circuits = [rule.circuit for rule in rules_of(net)]
    orders = variable_orders(net, range(n_orders), quickly=is_quick)
    for_diagrams = max(0, memory - _IDLE_BYTES)
    problem = circuits, regulators_of(net), orders, _factors(net, start), for_diagrams, is_quick
    worker = _waiting.pop(os.getpid(), None)
    if worker is not None and not worker.is_fit_for(memory):
        worker.end()
        worker = None
    worker = worker or Worker()
    try:
        worker.begin(problem, memory)
        yield worker
    finally:
        if not worker.finish() or _waiting.setdefault(os.getpid(), worker) is not worker:
            worker.end()


@atexit.register
def dismiss() -> None:
    """End the worker that waits for a problem, if there is one."""
    if worker := _waiting.pop(os.getpid(), None):
        worker.end()


def _factors(net: Network, start: ProductStart) -> list[tuple[int, list[int], Sequence[float]]]:
    """The start as the worker reads it, with sets of nodes and states as ints."""
    bits = {name: 1 << node for node, name in enumerate(net.nodes)}

    def as_int(names: Sequence[str], values: Sequence[int]) -> int:
        return sum(bits[name] * value for name, value in zip(names, values, strict=True))

    return [
        (as_int(names, [1] * len(names)), [as_int(names, state) for state in states], odds)
        for names, states, odds in start.factors
    ]


class Worker:
    """The caller's end of one worker process. `worker` describes the messages.

    Pipes cannot be read with a timeout on every platform. So a thread carries each request and its
    replies, while the calling thread watches the limits. No thread is left between requests.
    """

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._is_busy = False
        self._memory, self._since, self._idle_since = 0, clock.now(), time.monotonic()
        try:
            self._errors = tempfile.TemporaryFile()  # noqa: SIM115
            self._process: Any = subprocess.Popen(
                [sys.executable, "-S", "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env={**os.environ, "OXIDD_STACK_SIZE": str(1 << 26), "MALLOC_ARENA_MAX": "1"},
                start_new_session=True,
            )
        except OSError as error:
            raise WorkerError(f"the symbolic method could not start a process ({error})") from error
        path = [entry for entry in sys.path if isinstance(entry, str)]
        self._write((path, [str(Path(__file__).parents[2])]))

    def is_fit_for(self, memory: int) -> bool:
        """Whether a waiting worker will live to get a problem, and leaves it most of `memory`."""
        is_recent = time.monotonic() < self._idle_since + _KEPT_SECONDS
        return is_recent and self._process.poll() is None and 2 * self._resident() < memory

    def begin(self, problem: tuple[Any, ...], memory: int) -> None:
        """Send a problem for which it may use so many bytes, and wait until it has started."""
        self._memory, self._since = memory, clock.now()
        self._exchange(problem, False)

    def call(self, question: str, *arguments: Any, give_up_early: bool = False) -> Any:
        """The answer of that method of `worker.Solver`. A failure leaves the worker unusable.

        `TooLargeError` is raised at the deadline and at the limit on memory, and with
        `give_up_early` as soon as the work looks hopeless.
        """
        answer, taken = self._exchange((question, arguments, forced_strategies()), give_up_early)
        for strategy in taken:  # Those that the worker took count as taken here.
            is_forced(strategy)
        return answer

    def finish(self) -> bool:
        """Drop the problem. Returns whether the worker is idle, and small enough to be kept."""
        if self._is_busy or self._resident() > _KEPT_BYTES:
            return False
        self._write(None)
        self._idle_since = time.monotonic()
        return True

    def end(self) -> None:
        """Kill the process, which also ends the thread, and close the files."""
        with suppress(OSError), self._errors, self._process:
            self._process.kill()
            if self._thread is not None and self._thread.is_alive():
                self._thread.join()

    def _exchange(self, request: object, give_up_early: bool) -> Any:
        """Send a request, and watch the limits until the reply has come."""
        self._is_busy = True
        messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._carry, args=(request, messages), daemon=True)
        self._thread.start()
        began = last_heard = clock.now()
        allowed, progress, held = seconds_left(), 1.0, 0
        with progress_bar("decision diagrams") as advance:
            while (now := clock.now()) < began + allowed:
                pace = now - began, now - last_heard, progress
                gives_up = give_up_early and (
                    _is_hopeless(*pace, allowed) or _fails_its_trial(*pace)
                )
                if gives_up and messages.empty():  # The reply may have come in the meantime.
                    spent = now - self._since
                    raise TooLargeError(
                        f"the symbolic method was far from done after {spent:.2g} s"
                    )
                with suppress(queue.Empty):
                    message = messages.get(timeout=_POLL_SECONDS)
                    if message is None:
                        raise self._cause_of_death(held)
                    if not isinstance(message, float):
                        self._thread.join()
                        self._is_busy = False
                        return message
                    progress, last_heard = message, clock.now()
                    advance(1)
                held = self._resident() or held
                if held > self._memory:
                    raise self._out_of_memory()
        raise TooLargeError(f"the symbolic method did not finish in {now - self._since:.2g} s")

    def _carry(self, request: object, messages: queue.SimpleQueue[Any]) -> None:
        """Pass on any progress, and then the reply; or None, if the process has ended."""
        try:
            self._write(request)
            while isinstance(message := pickle.load(self._process.stdout), float):
                messages.put(message)
        except Exception:
            message = None
        messages.put(message)

    def _write(self, request: object) -> None:
        # If the process has ended, the next read finds that out.
        with suppress(OSError):
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()

    def _resident(self) -> int:
        """The bytes that the process holds, or 0 if it has ended."""
        import psutil

        try:
            return int(psutil.Process(self._process.pid).memory_info().rss)
        except psutil.Error:
            return 0

    def _out_of_memory(self) -> TooLargeError:
        limit = format_bytes(self._memory)
        return TooLargeError(f"the symbolic method needs more than the {limit} of memory")

    def _cause_of_death(self, held: int) -> MarkovBNError:
        """How the process ended, and its last message. Memory is blamed only if it was short."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self._process.kill()
        status = self._process.wait()
        if status == errno.ENOMEM:
            return self._out_of_memory()
        how = (
            f"with status {status}" if status >= 0 else f"by a signal ({signal.strsignal(-status)})"
        )
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").strip().splitlines()
        # Rust follows the message of a panic with a note on how to get a backtrace.
        said = [line for line in lines if not line.startswith("note: ")][-1:]
        text = ": ".join([f"the process of the symbolic method ended {how}", *said])
        if 2 * held <= self._memory:
            return WorkerError(text)
        limit = format_bytes(self._memory)
        return TooLargeError(f"{text}, when it held {format_bytes(held)} of the {limit} of memory")


def _is_hopeless(spent: float, silent: float, progress: float, allowed: float) -> bool:
    """Whether work will hardly be done in the `allowed` seconds. None is within its first second.

    It has `spent` so many seconds on a share `progress` of the whole. It has been `silent` for so
    many, which it is only in the middle of a single operation.
    """
    is_far_off = spent > _FAR_OFF * allowed * progress
    return (spent if is_far_off else silent) > max(1.0, _LONG_SHARE * allowed)


def _fails_its_trial(spent: float, silent: float, progress: float) -> bool:
    """Whether work should give way to an estimate. The worker goes on while that is found out."""
    is_slow = spent > TRIAL_SECONDS or _is_hopeless(spent, silent, progress, TRIAL_SECONDS)
    return is_slow and estimate_will_do()

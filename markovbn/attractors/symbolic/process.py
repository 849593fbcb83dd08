"""Running the `worker` process under a deadline and a memory limit.

An operation on diagrams cannot be interrupted, and aborts its process if an allocation fails. The
worker is a fresh interpreter that imports nothing of the caller's program, so it needs no main
guard, and starts as well from a notebook, a thread or another worker. One that has finished a small
job waits for the next, since starting takes longer than most jobs do.

Putting a question to the worker: which variable order, for how long, and when to give up.
"""

from __future__ import annotations

import atexit
import importlib.util
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from markovbn._runtime.limits import (
    available_memory,
    current_deadline,
    format_bytes,
    require_memory,
)
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.strategies import forced_strategies, is_forced
from markovbn.attractors.symbolic.order import variable_orders
from markovbn.errors import MarkovBNError, TooLargeError, WorkerError
from markovbn.network.network import Network, regulators_of, rules_of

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
# The interpreter with the library loaded, and the least that is worth starting it for.
_IDLE_BYTES, _LEAST_BYTES = 24 << 20, 32 << 20
# A worker is used again if it holds no more than this, and has not waited so long that it may end.
_KEPT_BYTES, _KEPT_SECONDS = 1 << 27, 20.0
_POLL_SECONDS = 0.05
# The most time for the proofs of one batch of trap spaces, if one of them takes it all.
_PROOF_SECONDS = 10.0

Message = tuple[str, Any]


def is_installed() -> bool:
    """Whether the library for decision diagrams is there."""
    try:
        return importlib.util.find_spec("oxidd") is not None
    except ImportError:
        return False


@contextmanager
def worker(
    task: str, net: Network, *arguments: Any, hasty: bool = False
) -> Iterator[Iterator[Message]]:
    """Yield the messages of a worker, which is ended if the block is left before the last.

    While it is silent, ("waiting", None) comes many times a second, so that the caller can watch
    the clock. `TooLargeError` is raised if it runs out of memory. A `hasty` job is set up for
    being short.
    """
    require_memory(_LEAST_BYTES, "the symbolic method", "Raise memory_limit.")
    memory = available_memory()
    circuits = [rule.circuit for rule in rules_of(net)]
    (order,) = variable_orders(net, [0], hasty)
    plan = circuits, regulators_of(net), order, max(0, memory - _IDLE_BYTES), hasty
    child = _Child.take(memory)
    try:
        yield child.ask(pickle.dumps((task, plan, arguments, forced_strategies())), memory)
    finally:
        child.release()


def recurrent_states(net: Network, spaces: list[tuple[int, int]], until: float) -> list[int | None]:
    """`reachability.recurrent_state` for as many of `spaces` as the time and the memory allow."""
    answers: list[int | None] = []
    if is_installed():
        with suppress(TooLargeError, WorkerError), worker("recurrent", net, spaces) as messages:
            last = time.monotonic()
            for kind, value in messages:
                if kind == "answer":
                    answers.append(value)
                    last = time.monotonic()
                if time.monotonic() > min(until, last + _PROOF_SECONDS):
                    break
    return answers


class _Child:
    """One worker process. No thread of the caller's is left when it is released."""

    def __init__(self) -> None:
        path = [entry for entry in sys.path if isinstance(entry, str)]
        self._unsent = pickle.dumps((path, [str(Path(__file__).parents[2])]))
        self._courier: threading.Thread | None = None
        self._idle_since: float | None = None
        try:
            self._errors = tempfile.TemporaryFile()  # noqa: SIM115
            self._process = subprocess.Popen(
                [sys.executable, "-S", "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                env={**os.environ, "OXIDD_STACK_SIZE": str(1 << 26), "MALLOC_ARENA_MAX": "1"},
                start_new_session=True,
            )
        except OSError as error:
            raise WorkerError(f"the symbolic method could not start a process ({error})") from error

    @staticmethod
    def take(memory: int) -> _Child:
        """The worker that waits for this process, if it is fit for the job, or a new one."""
        child = _waiting.pop(os.getpid(), None)
        if child is not None:
            fresh = time.monotonic() < (child._idle_since or 0) + _KEPT_SECONDS
            if fresh and child._process.poll() is None and 2 * child._resident() < memory:
                return child
            child.end()
        return _Child()

    def ask(self, request: bytes, memory: int) -> Iterator[Message]:
        """The messages that answer `request`."""
        messages: queue.SimpleQueue[Message] = queue.SimpleQueue()
        request, self._unsent, self._idle_since = self._unsent + request, b"", None
        self._courier = threading.Thread(target=self._carry, args=(request, messages), daemon=True)
        self._courier.start()
        checked, held = time.monotonic(), 0
        while True:
            try:
                kind, value = messages.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                kind, value = "waiting", None
            if kind in ("waiting", "progress") and time.monotonic() > checked + _POLL_SECONDS:
                checked, held = time.monotonic(), self._resident() or held
            if kind == "done":
                for strategy in value:  # Those that the worker took count as taken here.
                    is_forced(strategy)
                self._courier.join()
                self._idle_since = time.monotonic()
                return
            if kind == "memory" or held > memory:
                raise TooLargeError(
                    f"the symbolic method needs more than the {format_bytes(memory)} of memory"
                )
            if kind == "ended":
                raise self._death(held, memory)
            if kind == "error":
                raise WorkerError(f"the symbolic method failed: {value}")
            yield kind, value

    def release(self) -> None:
        """Let the worker wait for another request if it is idle and small, and else end it."""
        small = self._idle_since is not None and self._resident() <= _KEPT_BYTES
        if not small or _waiting.setdefault(os.getpid(), self) is not self:
            self.end()

    def end(self) -> None:
        self._process.kill()
        self._process.wait()
        if self._courier is not None and self._courier.ident is not None:
            self._courier.join()
        for stream in (self._process.stdout, self._process.stdin, self._errors):
            with suppress(OSError):
                stream.close()  # type: ignore[union-attr]

    def _carry(self, request: bytes, messages: queue.SimpleQueue[Message]) -> None:
        inward, outward, message = self._process.stdin, self._process.stdout, ("", None)
        assert inward and outward
        try:
            inward.write(request)
            inward.flush()
            while message[0] != "done":
                messages.put(message := pickle.load(outward))
        except Exception:
            messages.put(("ended", None))

    def _resident(self) -> int:
        import psutil

        try:
            return int(psutil.Process(self._process.pid).memory_info().rss)
        except psutil.Error:
            return 0

    def _death(self, held: int, memory: int) -> MarkovBNError:
        """How the worker ended, with its last words. Memory is blamed only if it was short."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self._process.kill()
        status = self._process.wait()
        how = (
            f"with status {status}" if status >= 0 else f"by a signal ({signal.strsignal(-status)})"
        )
        self._errors.seek(0)
        lines = self._errors.read().decode(errors="replace").strip().splitlines()
        said = [line for line in lines if not line.startswith("note: ")][-1:]
        text = ": ".join([f"the process of the symbolic method ended {how}", *said])
        if 2 * held > memory:
            return TooLargeError(
                f"{text}, when it held {format_bytes(held)} of the {format_bytes(memory)} of memory"
            )
        return WorkerError(text)


# By the number of the process that started it, since a forked one must leave its parent's alone.
_waiting: dict[int, _Child] = {}


@atexit.register
def dismiss() -> None:
    """End the worker that waits for a request, if there is one."""
    if child := _waiting.pop(os.getpid(), None):
        child.end()


# Unless patience is asked for, what follows the weights gets these seconds, or this multiple of
# the time that they took.
_EXTRA_SECONDS, _EXTRA_MULTIPLE = 10.0, 3
# An attempt is hopeless if one of its many operations takes this share of its time; or if, from
# then on, it would need this many times as long at its pace so far.
_LONG_SHARE, _FAR_OFF = 0.15, 15
# The share of the time left that the worker may use. The rest is for the list of attractors.
_WORKING = 0.95
# Equally short orders can differ tenfold in time. So for these numbers of nodes, several are
# compared unless the first gives the answer within so many seconds.
_ORDERS, _WORTH_PROBING, _FIRST_SECONDS = 8, range(29, 200), 0.5


class Patience(NamedTuple):
    """How long to wait for the diagrams, within the deadline.

    Attributes
    ----------
    for_extras : bool
        Whether the transient times get all the time there is.
    gives_up : bool
        Whether an attempt that looks hopeless ends long before the deadline.
    """

    for_extras: bool = False
    gives_up: bool = False

    def extra_seconds(self, spent: float) -> float:
        """The time for what is not essential, after `spent` seconds on what is."""
        return math.inf if self.for_extras else max(_EXTRA_SECONDS, _EXTRA_MULTIPLE * spent)


class _SlowOrderError(Exception):
    """The first variable order has had its time."""


def ask(task: str, net: Network, patience: Patience, *arguments: Any) -> dict[str, Any]:
    """The worker's answers by their kind. Once there is one, a "failure" raises no error."""
    answers: dict[str, Any] = {}
    try:
        probing = len(net.nodes) in _WORTH_PROBING
        with (
            suppress(_SlowOrderError),
            worker(task, net, [], *arguments, hasty=probing) as messages,
        ):
            return _listen(messages, answers, patience, _FIRST_SECONDS if probing else math.inf)
        with worker(task, net, variable_orders(net, range(1, _ORDERS)), *arguments) as messages:
            return _listen(messages, answers, patience, math.inf)
    except (TooLargeError, WorkerError) as error:
        if not answers:
            raise
        return answers | {"failure": str(error)}


def _listen(messages: Any, answers: dict[str, Any], patience: Patience, trial: float) -> Any:
    began = since = heard = time.monotonic()
    started, until = math.inf, began + _WORKING * (current_deadline().end - began)
    progress, gives_up = 1.0, patience.gives_up
    with checkpoints("decision diagrams") as advance:
        for kind, value in messages:
            now = time.monotonic()
            if kind == "progress":
                started, heard, progress = min(started, now), now, value
            elif kind != "waiting":
                answers[kind], since, heard, progress = value, now, now, 1.0
                until = min(until, now + patience.extra_seconds(now - began))
                gives_up = not patience.for_extras
                continue
            if now > until:
                raise TooLargeError(f"the symbolic method did not finish in {now - began:.2g} s")
            if now > started + trial:
                raise _SlowOrderError
            allowed = until - since
            waited = now - (since if now - since > _FAR_OFF * allowed * progress else heard)
            if gives_up and waited > max(1.0, _LONG_SHARE * allowed):
                raise TooLargeError(
                    f"the symbolic method was far from done after {now - began:.2g} s"
                )
            advance(kind == "progress")
    return answers

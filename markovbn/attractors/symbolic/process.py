"""Running the `worker` process under a deadline and a memory limit.

An operation on diagrams cannot be interrupted, and aborts its process if an allocation fails. The
worker is a fresh interpreter that imports nothing of the caller's program, so it needs no main
guard, and starts as well from a notebook, a thread or another worker.
"""

from __future__ import annotations

import importlib.util
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from markovbn._runtime.memory import available_memory, format_bytes, require_memory
from markovbn.attractors.symbolic.order import variable_orders
from markovbn.errors import MarkovBNError, TooLargeError
from markovbn.network.network import Network

INSTALL = (
    """Install the 'symbolic' extra from markovbn's source folder: pip install ".[symbolic]"."""
)

_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from markovbn.attractors.symbolic.worker import main; main()"
)
# The interpreter with the library loaded, and the least that is worth starting it for.
_IDLE_BYTES, _LEAST_BYTES = 24 << 20, 32 << 20
_POLL_SECONDS = 0.05
# The most time for the proofs of one batch of trap spaces, if one of them takes it all.
_PROOF_SECONDS = 10.0

Message = tuple[str, Any]


def is_installed() -> bool:
    """Whether the library of the `symbolic` extra is there."""
    try:
        return importlib.util.find_spec("oxidd") is not None
    except ImportError:
        return False


@contextmanager
def worker(task: str, net: Network, *arguments: Any) -> Iterator[Iterator[Message]]:
    """Yield the messages of a worker, which is ended when the block is left.

    While it is silent, ("waiting", None) comes many times a second, so that the caller can watch
    the clock. `TooLargeError` is raised if it runs out of memory.
    """
    require_memory(_LEAST_BYTES, "the symbolic method", "Raise memory_limit.")
    memory = available_memory()
    circuits = [rule.circuit for rule in net._rules]
    (order,) = variable_orders(net, [0])
    problem = circuits, net._regulators, order, max(0, memory - _IDLE_BYTES)
    path = [str(Path(__file__).parents[3]), *sys.path]
    request = pickle.dumps(path) + pickle.dumps((task, problem, arguments))
    try:
        process = subprocess.Popen(
            [sys.executable, "-S", "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "OXIDD_STACK_SIZE": str(1 << 26), "MALLOC_ARENA_MAX": "1"},
            start_new_session=True,
        )
    except OSError as error:
        raise TooLargeError(f"the symbolic method could not start its process ({error})") from error
    assert process.stdin and process.stdout
    messages: queue.SimpleQueue[Message] = queue.SimpleQueue()
    courier = threading.Thread(
        target=_exchange, args=(request, process.stdin, process.stdout, messages), daemon=True
    )
    try:
        courier.start()
        yield _watch(process, messages, memory)
    finally:
        process.kill()
        process.wait()
        if courier.ident is not None:
            courier.join()
        process.stdout.close()
        with suppress(OSError):
            process.stdin.close()


def recurrent_states(net: Network, spaces: list[tuple[int, int]], until: float) -> list[int | None]:
    """`reachability.recurrent_state` for as many of `spaces` as the time and the memory allow."""
    answers: list[int | None] = []
    if is_installed():
        with suppress(TooLargeError), worker("recurrent", net, spaces) as messages:
            last = time.monotonic()
            for kind, value in messages:
                if kind == "answer":
                    answers.append(value)
                    last = time.monotonic()
                if time.monotonic() > min(until, last + _PROOF_SECONDS):
                    break
    return answers


def _exchange(
    request: bytes, inward: IO[bytes], outward: IO[bytes], messages: queue.SimpleQueue[Message]
) -> None:
    try:
        inward.write(request)
        inward.flush()
        while True:
            messages.put(pickle.load(outward))
    except (OSError, EOFError, pickle.UnpicklingError):
        pass
    finally:
        messages.put(("ended", None))


def _watch(
    process: subprocess.Popen[bytes], messages: queue.SimpleQueue[Message], memory: int
) -> Iterator[Message]:
    import psutil

    checked = time.monotonic()
    while True:
        try:
            kind, value = messages.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            kind, value = "waiting", None
        if kind in ("waiting", "progress") and time.monotonic() > checked + _POLL_SECONDS:
            checked = time.monotonic()
            with suppress(psutil.Error):
                if psutil.Process(process.pid).memory_info().rss > memory:
                    kind = "memory"
        if kind == "done":
            return
        if kind == "memory":
            raise TooLargeError(
                f"the symbolic method needs more memory than the {format_bytes(memory)} there is"
            )
        if kind == "ended":
            process.kill()
            raise TooLargeError(
                f"the process of the symbolic method ended with status {process.wait()}, "
                "most likely for lack of memory"
            )
        if kind == "error":
            raise MarkovBNError(f"the symbolic method failed: {value}")
        yield kind, value

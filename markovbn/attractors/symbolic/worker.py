"""The process in which the diagrams live, so that they can be stopped at any moment.

It answers each pickled request with pickled messages (kind, value), of which "done" is the last.
"""

from __future__ import annotations

import gc
import os
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from markovbn._runtime.strategies import forcing, threshold
from markovbn.attractors.symbolic.diagrams.activity import Activities
from markovbn.attractors.symbolic.diagrams.measure import Factors, Measure
from markovbn.attractors.symbolic.diagrams.parts import Part
from markovbn.attractors.symbolic.diagrams.preimages import Preimages
from markovbn.attractors.symbolic.diagrams.probing import best_order
from markovbn.attractors.symbolic.diagrams.reachability import recurrent_state
from markovbn.attractors.symbolic.diagrams.search import Search
from markovbn.attractors.symbolic.diagrams.space import Blueprint, Space
from markovbn.attractors.symbolic.diagrams.transients import outside_masses

# Up to so many attractors are all listed. Of more, only the heaviest few are.
_LIST_ALL, _LIST_HEAVIEST = 1 << 18, 1 << 10
_BEAT_SECONDS = 0.1
# The process ends by itself after waiting this long for a request.
_IDLE_SECONDS = 30

Send = Callable[[str, Any], None]


def main() -> None:
    """Answer the requests on standard input, and end when the caller closes it or dies."""
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    def send(kind: str, value: Any) -> None:
        pickle.dump((kind, value), sys.stdout.buffer)
        sys.stdout.buffer.flush()

    threading.Thread(target=listen, daemon=True).start()
    sys.setrecursionlimit(1_000_000)
    # Nearly all objects are needed until a request is answered.
    gc.disable()
    try:
        while True:
            task, plan, arguments, strategies = requests.get(timeout=_IDLE_SECONDS)
            send("progress", 1.0)
            with forcing(*strategies, required=False) as taken:
                _TASKS[task](Blueprint(*plan), send, *arguments)
            send("done", taken)
            gc.collect()
    except queue.Empty:
        pass
    except MemoryError:
        send("memory", None)
    except Exception as error:
        send("error", repr(error))
    os._exit(0)


def solve_basins(
    plan: Blueprint, send: Send, orders: list[list[int]], start: Factors, transients: bool
) -> None:
    """Send the "weights", and then the "transients" if they are wanted."""
    space = _best_space(plan, send, orders)
    preimages, measure = Preimages(space), Measure(space, start)
    whole = Search(space, preimages, measure).solve((space.net,))
    space.progress = 1.0
    masses: dict[int, int] = {}
    for (_, mass), count in whole.kinds.items():
        if mass:
            masses[mass] = masses.get(mass, 0) + count
    send("weights", (measure.total, masses, _heaviest(space, whole, sum(masses.values()))))
    if transients:
        send("transients", outside_masses(space, preimages.recurrence, measure))


def solve_activity(plan: Blueprint, send: Send, orders: list[list[int]], start: Factors) -> None:
    """Send the "activity" of every node."""
    space = _best_space(plan, send, orders)
    send("activity", Activities(space, Measure(space, start)).all())


def solve_recurrent(plan: Blueprint, send: Send, questions: list[tuple[int, int]]) -> None:
    """Send an "answer" for each pair of free nodes and a state."""
    space = Space(plan)
    for free, state in questions:
        send("answer", recurrent_state(space, free, state))


_TASKS: dict[str, Callable[..., None]] = {
    "basins": solve_basins,
    "activity": solve_activity,
    "recurrent": solve_recurrent,
}


def _best_space(plan: Blueprint, send: Send, orders: list[list[int]]) -> Space:
    """The diagrams in the best of the orders. Work on them sends its "progress"."""
    space: Space | None = None
    last = time.monotonic()

    def beat() -> None:
        nonlocal last
        if (now := time.monotonic()) > last + _BEAT_SECONDS:
            last = now
            send("progress", space.progress if space else 1.0)

    space = Space(plan._replace(order=best_order(plan, [plan.order, *orders], beat)), beat)
    return space


def _heaviest(space: Space, whole: Part, count: int) -> list[tuple[int, int, int, int]]:
    """The attractors to list: the nodes that decide each, their values, its length and mass."""
    listed: list[tuple[int, int, int, int]] = []
    wanted = count if count <= _LIST_ALL else _LIST_HEAVIEST
    wanted = threshold(wanted, "partial list", (wanted + 1) // 2)
    for kind in sorted(whole.kinds, key=lambda kind: (-kind[1], kind[0])):
        if (room := wanted - len(listed)) > 0:
            listed += [(*member, kind[0], kind[1]) for member in whole.members(kind, 0, room)]
            space.beat()
    return listed

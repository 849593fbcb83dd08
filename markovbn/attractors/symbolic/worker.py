"""The process in which the diagrams live, so that they can be stopped at any moment.

It reads one pickled request, and writes pickled messages (kind, value) until it is done.
"""

from __future__ import annotations

import itertools
import os
import pickle
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from markovbn.attractors.symbolic.diagrams import Problem, Space
from markovbn.attractors.symbolic.parts import Part
from markovbn.attractors.symbolic.probing import best_order
from markovbn.attractors.symbolic.reachability import recurrent_state
from markovbn.attractors.symbolic.search import Search
from markovbn.attractors.symbolic.transients import outside_counts

# Up to so many attractors are all listed. Of more, only the heaviest few are.
_LIST_ALL, _LIST_HEAVIEST = 1 << 18, 1 << 10
_BEAT_SECONDS = 0.1

Send = Callable[[str, Any], None]


def main() -> None:
    """Answer the request on standard input, and end when the caller closes it or dies."""
    task, problem, arguments = pickle.load(sys.stdin.buffer)
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
    sys.setrecursionlimit(1_000_000)

    def send(kind: str, value: Any) -> None:
        pickle.dump((kind, value), sys.stdout.buffer)
        sys.stdout.buffer.flush()

    try:
        solve: Any = solve_basins if task == "basins" else solve_recurrent
        solve(Problem(*problem), send, *arguments)
        send("done", None)
    except MemoryError:
        send("memory", None)
    except Exception as error:
        send("error", repr(error))
    os._exit(0)


def solve_basins(problem: Problem, send: Send, other_orders: list[list[int]]) -> None:
    """Send the "weights", then the "transients", and in between the "progress" of the search."""
    search, last = None, 0.0

    def beat() -> None:
        nonlocal last
        if (now := time.monotonic()) > last + _BEAT_SECONDS:
            last = now
            send("progress", search.progress if search else 1.0)

    order = best_order(problem, [problem.order, *other_orders], beat)
    space = Space(problem._replace(order=order), beat)
    search = Search(space)
    whole = search.solve(space.net)
    search.progress = 1.0
    sizes: Counter[int] = Counter()
    for kind, count in whole.kinds.items():
        sizes[kind.sizes[0]] += count
    send("weights", (dict(sizes), _heaviest(space, whole)))
    send("transients", outside_counts(space, search))


def solve_recurrent(problem: Problem, send: Send, questions: list[tuple[int, int]]) -> None:
    """Send an "answer" for each pair of free nodes and a state."""
    space = Space(problem)
    for free, state in questions:
        send("answer", recurrent_state(space, free, state))


def _heaviest(space: Space, whole: Part) -> list[tuple[int, int, int]]:
    """The attractors to list: a state that leads to each, its length and its basin size."""
    kinds = sorted(whole.kinds, key=lambda kind: (-kind.sizes[0], kind.length))
    members = ((kind, cycle) for kind in kinds for cycle in whole.members(kind))
    wanted = _LIST_ALL if whole.kinds.total() <= _LIST_ALL else _LIST_HEAVIEST
    listed = []
    for kind, cycle in itertools.islice(members, wanted):
        listed.append((cycle(0), kind.length, kind.sizes[0]))
        space.beat()
    return listed

"""The process in which the diagrams live, so that they can be stopped at any moment.

It answers each pickled request with pickled messages (kind, value), of which "done" is the last.

Choosing among variable orders by trying each on the first few steps of the network.

The proof that a trap space of an asynchronous network holds just one attractor.

It is backward reachability, with one preimage for each node in each round.
"""

from __future__ import annotations

import gc
import math
import os
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from markovbn._runtime.strategies import forcing, threshold
from markovbn.attractors.symbolic.activity import Activities
from markovbn.attractors.symbolic.preimages import Preimages, outside_masses
from markovbn.attractors.symbolic.search import Part, Search
from markovbn.attractors.symbolic.space import Blueprint, Factors, Measure, Net, Space, successor
from markovbn.attractors.symbolic.structure import components, nodes_of, prune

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


_STEPS, _ENOUGH = 8, 10_000
_MEMORY = 1 << 28


def best_order(
    plan: Blueprint, orders: Sequence[Sequence[int]], beat: Callable[[], object]
) -> Sequence[int]:
    """The order under which the nodes' values after some steps have the smallest diagrams."""
    if len(orders) == 1:
        return orders[0]
    small = plan._replace(memory=min(plan.memory, _MEMORY), hasty=True)
    return min(orders, key=lambda order: _cost(small._replace(order=order), beat))


def _cost(plan: Blueprint, beat: Callable[[], object]) -> tuple[float, float]:
    """Lower for an order that gets further before a step takes `_ENOUGH` diagram nodes."""
    done, size = 0, math.inf
    try:
        for size in _running_sizes(Space(plan, beat)):
            if size > _ENOUGH:
                break
            done += 1
    except MemoryError:
        return math.inf, math.inf
    return -done, size


def _running_sizes(space: Space) -> Iterator[int]:
    """For each step and node, the summed size of that step's diagrams so far."""
    net = prune(space.net)
    back, values = space.preimage(net), [update.rule for update in net]
    for _ in range(_STEPS):
        size = 0
        for position, value in enumerate(values):
            values[position] = back(value)
            size += values[position].node_count()
            yield size


# The proof is given up once a set has this many diagram nodes.
_MAX_SIZE = 100_000


def recurrent_state(space: Space, free: int, state: int) -> int | None:
    """A state that the whole trap space around `state` can reach; None if none is found.

    Such a state lies in every attractor of the space, so there is only one. The nodes that feed
    no loop can be updated last, in the order in which they read each other.
    """
    net = space.pin(space.net, (1 << space.n) - 1 & ~free, state)
    core = prune(net)
    if not all(_reached_by_all(space, part, state) for part in components(core)):
        return None
    trailing = free & ~nodes_of(core)
    while (later := state & ~trailing | successor(net, state) & trailing) != state:
        state = later
    return state


def _reached_by_all(space: Space, net: Net, state: int) -> bool:
    upwards = sorted(net, key=lambda update: -space.level[update.node])
    updates = [space.preimage((update,)) for update in upwards]
    reaching, before = space.cube(nodes_of(net), state), space.false
    while reaching != before:
        before = reaching
        for back in updates:
            reaching |= back(reaching)
            if reaching.node_count() > _MAX_SIZE:
                return False
    return reaching.valid()

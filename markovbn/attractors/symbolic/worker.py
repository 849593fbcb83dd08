"""The worker process, in which the diagrams live, and the questions that it answers.

The caller writes pickles to its standard input, and reads pickles from its standard output:

1. The caller sends the fields of a `Problem`, and the worker acknowledges them with ``()``.
2. The caller sends the name of a method of `Solver`, its arguments, and the strategies that a test
   forces. The worker replies with a pair: the answer, and the strategies that it took. Meanwhile it
   sends floats, which are its progress. This step may be repeated.
3. The caller sends None. The worker frees the diagrams, and waits for the next problem.

If anything fails, the worker ends. The messages hold no class of the worker's, so the caller never
has to load oxidd.
"""

from __future__ import annotations

import errno
import gc
import math
import os
import pickle
import queue
import sys
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from markovbn._runtime.strategies import forcing, threshold
from markovbn.attractors.symbolic.basins import BasinFinder, Measure, transient_masses
from markovbn.attractors.symbolic.search import ActivitySearch, WeightSearch
from markovbn.attractors.symbolic.space import Net, Problem, Space

# The process ends by itself after waiting this long for a problem; a round number.
_IDLE_SECONDS = 30
# Up to so many attractors are all listed, and of more only the heaviest few; a convention.
_LIST_ALL, _LIST_HEAVIEST = 1 << 18, 1 << 10
# A variable order is probed for so many steps, until a step takes so many diagram nodes, and in so
# many bytes. These are round numbers; no result depends on them.
_PROBE_STEPS, _PROBE_SIZE, _PROBE_BYTES = 8, 10_000, 1 << 28
# The proof for a trap space is given up once a set has this many diagram nodes; a round number.
_MAX_PROOF_SIZE = 100_000


def main() -> None:
    """Serve the caller until it closes standard input, dies, or sends no further problem.

    A thread does the reading, so that the caller's end is noticed in the middle of the work too.
    """
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read_requests() -> None:
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=read_requests, daemon=True).start()
    # The recursion goes as deep as the network has nodes.
    sys.setrecursionlimit(1_000_000)
    # Nearly all objects are needed until a problem is solved.
    gc.disable()
    try:
        while True:
            _serve(Problem(*requests.get(timeout=_IDLE_SECONDS)), requests)
            gc.collect()
    except queue.Empty:
        os._exit(0)
    except MemoryError:
        os._exit(errno.ENOMEM)
    except Exception as error:
        print(repr(error), file=sys.stderr, flush=True)
        os._exit(1)


def _serve(problem: Problem, requests: queue.SimpleQueue[Any]) -> None:
    _send(())
    solver = Solver(problem, _send)
    for question, arguments, strategies in iter(requests.get, None):
        with forcing(*strategies, required=False) as taken:
            answer = getattr(solver, question)(*arguments)
        _send((answer, taken))


def _send(message: object) -> None:
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.buffer.flush()


class Solver:
    """Answers questions on one problem, in the best of its variable orders."""

    def __init__(self, problem: Problem, report: Callable[[float], object]) -> None:
        order = problem.orders[0]
        if len(problem.orders) > 1:
            order = min(problem.orders, key=lambda order: _probe(problem, order, report))
        self._space = Space(problem, order, report)
        self._finder = BasinFinder(self._space)
        self._measure = Measure(self._space, problem)

    def weights(self) -> tuple[int, dict[int, int], list[tuple[int, int, int, int]]]:
        """The mass of all states, the number of attractors of each positive mass, and a list.

        A listed attractor is given by the nodes that decide it, their values at some time, its
        length and its mass. The heaviest come first.
        """
        whole = WeightSearch(self._space, self._finder, self._measure).solve((self._space.net,))
        counts: Counter[int] = Counter()
        for (_, mass), count in whole.kinds.items():
            if mass:
                counts[mass] += count
        wanted = counts.total() if counts.total() <= _LIST_ALL else _LIST_HEAVIEST
        wanted = threshold(wanted, "partial list", (wanted + 1) // 2)
        listed: list[tuple[int, int, int, int]] = []
        for length, mass in sorted(whole.kinds, key=lambda kind: (-kind[1], kind[0])):
            if missing := wanted - len(listed):
                found = whole.attractors((length, mass), 0, missing)
                listed += [(nodes, state, length, mass) for nodes, state in found]
                self._space.heartbeat()
        return self._measure.total, counts, listed

    def transients(self) -> tuple[float, int]:
        """The mean transient time, and the longest from a state that the start can be in."""
        masses = transient_masses(self._space, self._finder, self._measure)
        return sum(masses) / self._measure.total, masses.index(0)

    def activity(self) -> list[float]:
        """Each node's long-run probability of being on."""
        return ActivitySearch(self._space, self._finder, self._measure).solve()

    def recurrent_state(self, free: int, state: int) -> int | None:
        """A state that all of a trap space can reach under asynchronous updating, or None.

        The trap space has these `free` nodes and holds `state`. A state that all others reach lies
        in every attractor, so it proves that there is only one. It is enough that the core can
        reach its values in `state`, since the other nodes can be updated last, in the order in
        which they read each other. None means only that no proof was found.
        """
        space = self._space
        net = space.pin(space.net, space.net.nodes & ~free, state)
        core = net.core()
        if not all(_reached_by_all(space, part, state) for part in core.components()):
            return None
        trailing = free & ~core.nodes
        while (later := state & ~trailing | net.successor(state) & trailing) != state:
            state = later
        return state


def _probe(
    problem: Problem, order: Sequence[int], report: Callable[[float], object]
) -> tuple[float, float]:
    """A cost that is lower for the better variable order.

    It writes each node's value after 2, 3, ... steps as a function of the first state, which is
    much like the work on basins. The better order gets further before a step takes `_PROBE_SIZE`
    diagram nodes, or else ends with fewer of them.
    """
    small = problem._replace(memory=min(problem.memory, _PROBE_BYTES), is_quick=True)
    done = size = 0
    try:
        space = Space(small, order, report)
        core = space.net.core()
        preimage, values = space.preimage(core), [rule.diagram for rule in core]
        for _ in range(_PROBE_STEPS):
            size = 0
            for position, value in enumerate(values):
                values[position] = preimage(value)
                size += values[position].node_count()
                if size > _PROBE_SIZE:
                    return -done, size
                done += 1
    except MemoryError:
        return math.inf, math.inf
    return -done, size


def _reached_by_all(space: Space, net: Net, state: int) -> bool:
    """Backward reachability from `state`, with one preimage for each node in each round."""
    upwards = sorted(net, key=lambda rule: -space.level[rule.node])
    preimages = [space.preimage((rule,)) for rule in upwards]
    reaching, before = space.cube(net.nodes, state), space.false
    while reaching != before:
        before = reaching
        for preimage in preimages:
            reaching |= preimage(reaching)
            if reaching.node_count() > _MAX_PROOF_SIZE:
                return False
    return reaching.valid()

"""How the relevant nodes of critical networks grow, on more and larger networks than a sweep can.

A compiled reduction for K = 2 does the counting, once it has been checked against `structure`.
"""

import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from benchmarks.harness import publish, table
from markovbn.ensembles import nk_network, structure
from markovbn.network.network import regulators_of, rules_of

NETWORKS = {10**3: 8000, 10**4: 8000, 10**5: 4000, 10**6: 2000}
CHECKED = 200
FREE = -1


@numba.njit(nogil=True)
def restricted(rule, first, second):
    """The table with the frozen values filled in. Bit 2a + b is the value for inputs a and b."""
    if first != FREE:
        rule = (rule >> 2 * first & 3) * 5
    if second != FREE:
        rule = (rule >> second & 5) * 3
    return rule


@numba.njit(nogil=True)
def count_relevant(sources, rules):
    """Spread the constants, then prune what feeds no loop. Arrow 2i + j is input j of node i."""
    n = len(rules)
    latest, earlier = np.full(n, -1, np.int32), np.empty(2 * n, np.int32)
    for arrow in range(2 * n):
        earlier[arrow], latest[sources[arrow]] = latest[sources[arrow]], arrow
    values, queue, end = np.full(n, FREE, np.int8), np.empty(n, np.int32), 0
    for node in range(n):
        if rules[node] in (0, 15):
            values[node], queue[end], end = rules[node] & 1, node, end + 1
    done = 0
    while done < end:
        arrow, done = latest[queue[done]], done + 1
        while arrow >= 0:
            node = arrow >> 1
            if values[node] == FREE:
                inputs = values[sources[2 * node]], values[sources[2 * node + 1]]
                rules[node] = restricted(rules[node], *inputs)
                if rules[node] in (0, 15):
                    values[node], queue[end], end = rules[node] & 1, node, end + 1
            arrow = earlier[arrow]

    free = np.flatnonzero(values == FREE)
    matters, readers = np.zeros(2 * n, np.bool_), np.zeros(n, np.int32)
    for node in free:
        for j in range(2):
            rule = rules[node]
            matters[2 * node + j] = (rule ^ rule >> 2) & 3 if j == 0 else (rule ^ rule >> 1) & 5
            readers[sources[2 * node + j]] += matters[2 * node + j]
    pruned = [node for node in free if readers[node] == 0]
    done = 0
    while done < len(pruned):
        for arrow in range(2 * pruned[done], 2 * pruned[done] + 2):
            if matters[arrow]:
                readers[sources[arrow]] -= 1
                if readers[sources[arrow]] == 0:
                    pruned.append(np.int64(sources[arrow]))
        done += 1
    return len(free) - len(pruned)


def check():
    for seed in range(CHECKED):
        net = nk_network(1000, 2, seed=seed)
        sources = np.array(regulators_of(net), np.int32).ravel()
        rules = np.array([rule.table for rule in rules_of(net)], np.int8)
        assert count_relevant(sources, rules) == len(structure(net).relevant), seed


def draw_and_count(n, repeat):
    rng = np.random.default_rng([n, repeat])
    sources = rng.integers(n, size=(n, 2), dtype=np.int32)
    while len(equal := np.flatnonzero(sources[:, 0] == sources[:, 1])):
        sources[equal, 1] = rng.integers(n, size=len(equal))
    return count_relevant(sources.ravel(), rng.integers(16, size=n, dtype=np.int8))


def main():
    check()
    rows, before = [], None
    for n, repeats in NETWORKS.items():
        with ThreadPoolExecutor(2) as pool:
            counts = np.array(list(pool.map(draw_and_count, itertools.repeat(n), range(repeats))))
        mean, margin = counts.mean(), 1.96 * counts.std(ddof=1) / math.sqrt(repeats)
        slope = ""
        if before:
            doubt = math.hypot(margin / mean, before[1] / before[0]) / math.log(10)
            slope = f"{math.log10(mean / before[0]):.3f} ± {doubt:.3f}"
        rows.append([f"{n:,}", f"{repeats:,}", f"{mean:.0f} ± {margin:.0f}", slope])
        before = mean, margin
    text = f"""## Relevant nodes of critical networks

`python -m benchmarks.relevant_nodes`. The structural reduction of networks with K = 2 and bias ½,
by a separate compiled routine that equals `structure` on {CHECKED} networks of 1,000 nodes. The
slope is that of the logarithms from the row above, and ± is a 95% interval. Theory gives 1/3 for
large n.

{table(["Nodes", "Networks", "Relevant nodes", "Slope"], rows)}
"""
    publish("relevant-nodes", text)


if __name__ == "__main__":
    main()

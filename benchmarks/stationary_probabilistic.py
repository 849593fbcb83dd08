"""ν of probabilistic networks, beside the commit 2c3d0b4."""

import json
import os
import time

import numpy as np

import markovbn as mb
from benchmarks.harness import publish, random_pbn, start_in, table

BASELINE = "2c3d0b4"
NODES, Q, SEEDS = 16, 0.01, (0, 1, 2)


def measure():
    """The CPU seconds and the activities for each network. The first only loads the kernels."""
    os.environ["MARKOVBN_THREADS"] = "1"
    found = []
    for text in [random_pbn(14, 14, 0), *(random_pbn(NODES, NODES, seed) for seed in SEEDS)]:
        net, start = mb.parse(text), time.process_time()
        result = mb.stationary(net, Q)
        found.append([time.process_time() - start, list(result.activity.values())])
    return found[1:]


def main():
    rows, ratios = [], []
    now, then = (json.loads(start_in(at, measure).communicate()[0]) for at in (None, BASELINE))
    for seed, (ours, found), (theirs, known) in zip(SEEDS, now, then, strict=True):
        ratios.append(theirs / ours)
        difference = np.abs(np.subtract(found, known)).max()
        rows.append(
            [seed, f"{ours:.2f}", f"{theirs:.1f}", f"{ratios[-1]:.0f}", f"{difference:.0e}"]
        )
    header = ["Seed", "CPU s", f"CPU s, {BASELINE}", "Ratio", "Largest difference of an activity"]
    publish(
        "stationary-probabilistic",
        f"""## ν of probabilistic networks

`python -m benchmarks.stationary_probabilistic`. `stationary` at q = {Q}, on one thread, for
networks of the kind described under [Probabilistic networks](#probabilistic-networks), with
{NODES} nodes of two rules each.

{table(header, rows)}

The median is **{np.median(ratios):.0f} times** the speed of {BASELINE}.
""",
    )


if __name__ == "__main__":
    main()

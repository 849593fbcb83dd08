"""Exact synchronous weights by enumeration, beside BoolNet and BoolForge."""

import statistics
import sys
import time
import warnings

import numpy as np

import markovbn as mb
from benchmarks.harness import (
    best_time,
    in_fresh_process,
    model_path,
    models,
    publish,
    run_r,
    table,
)
from markovbn.network.network import regulators_of, rules_of

BOOLNET = """
net <- suppressWarnings(loadNetwork(commandArgs(TRUE)[1]))
seconds <- system.time(found <- getAttractors(net, returnTable = TRUE))[["elapsed"]]
cat(seconds, length(found$attractors))
"""
# Models of up to so many nodes, with fewer attractors than this, have a median of their own.
SMALL, FEW = 22, 200
FULL = "--full" in sys.argv
PEER_TIMEOUT = 40 if FULL else 10


def idle():
    """Loads numba and the kernels, which also gives the memory that they take by themselves."""
    return [mb.basins(generated(2, 22), method="enumeration").entropy for _ in range(2)]


def ours(model):
    idle()
    net = mb.load(model_path(model))
    found = mb.basins(net, method="enumeration")
    return best_time(lambda: mb.basins(net, method="enumeration"), 5), len(found.attractors)


def boolforge(model):
    from boolforge import BooleanNetwork

    def analyse(net):
        net.get_attractors_synchronous_exact()
        net.get_transient_lengths_exact()

    warnings.simplefilter("ignore")
    analyse(BooleanNetwork([[0, 1], [1, 0]], [[1], [0]]))
    source = mb.load(model_path(model))
    tables = [[rule.table >> row & 1 for row in range(2**rule.arity)] for rule in rules_of(source)]
    net = BooleanNetwork(tables, [list(read) for read in regulators_of(source)])
    return best_time(lambda: analyse(net), 1)


def beside_peers():
    rows, speedups, small, memory_shares, forge_speedups = [], [], [], [], []
    in_fresh_process(ours, next(iter(models(22, 22))))  # Fills the kernel cache.
    floor, boolnet_floor = in_fresh_process(idle)[1], run_r("")[1]
    for model, n in sorted(models(20, 26 if FULL else 23).items(), key=lambda item: item[1]):
        (seconds, count), peak = in_fresh_process(ours, model)
        output, boolnet_peak = run_r(BOOLNET, str(model_path(model)), timeout=PEER_TIMEOUT)
        boolnet_seconds, boolnet_count = map(float, output.split()) if output else (None, count)
        assert boolnet_count == count, f"BoolNet finds other attractors in {model}"
        forge_seconds, forge_peak = in_fresh_process(boolforge, model, timeout=PEER_TIMEOUT)
        if boolnet_seconds:
            speedups.append(boolnet_seconds / seconds)
            small += [speedups[-1]] * (n <= SMALL and count < FEW)
            memory_shares.append(peak / boolnet_peak)
        forge_speedups += [forge_seconds / seconds] if forge_seconds else []
        forge = f"{forge_speedups[-1]:.0f}" if forge_seconds else "stopped"
        sizes = peak, boolnet_seconds and boolnet_peak, forge_seconds and forge_peak
        peaks = (f"{size / 1e6:,.0f}" if size else "" for size in sizes)
        ratio = f"{speedups[-1]:.0f}" if boolnet_seconds else "stopped"
        timing = f"{1e3 * seconds:.1f}", f"{1e9 * seconds / 2**n:.2f}", ratio
        rows.append([model, n, *timing, forge, *peaks])
        print(*rows[-1], file=sys.stderr)
    header = ["Model", "Nodes", "ms", "ns a state", "× BoolNet", "× BoolForge"]
    header += ["MB", "MB, BoolNet", "MB, BoolForge"]
    smaller = sum(share < 1 for share in memory_shares)
    return f"""## Exact weights

`python -m benchmarks.weights`. From loaded rules to weights and transients, with warm kernels:
`basins(net, method="enumeration")` on both cores (best of five), BoolNet's `getAttractors`, and
BoolForge's `get_attractors_synchronous_exact` with `get_transient_lengths_exact`. Each runs in its
own process, and MB is that process's peak, the language runtime included. A peer that has no
answer after {PEER_TIMEOUT} s is stopped, and left out of the medians. `--full` adds larger
networks to this table and the next.

{table(header, rows)}

The median is **{statistics.median(speedups):.0f} times BoolNet's speed** and
{statistics.median(forge_speedups):.0f} times BoolForge's. On the {len(small)} models of up to
{SMALL} nodes with under {FEW} attractors, it is **{statistics.median(small):.0f} times** BoolNet's.
The peak memory is below BoolNet's on
{smaller} of {len(speedups)} models, with a median of {statistics.median(memory_shares):.2f} times.
Python with numba and the kernels takes {floor / 1e6:.0f} MB by itself, and R
with BoolNet {boolnet_floor / 1e6:.0f} MB, which decides the smallest models.
"""


def generated(kind, n):
    """A loop, or a random network with `kind` inputs a node and bias ½."""
    rng = np.random.default_rng(n)
    names = [f"x{i}" for i in range(n)]
    if kind == "loop":
        tables = {name: ([names[i - 1]], [0, 1]) for i, name in enumerate(names)}
    else:
        draws = (
            (rng.choice(names, kind, replace=False), rng.integers(0, 2, 2**kind)) for _ in names
        )
        tables = dict(zip(names, draws, strict=True))
    return mb.Network.from_truth_tables(tables)


def one_large(kind, n):
    idle()
    mb.basins(generated(5, 20), method="enumeration")
    net = mb.load(model_path(n)) if kind == "model" else generated(kind, n)
    start = time.perf_counter()
    found = mb.basins(net, method="enumeration")
    return len(net.nodes), len(found.attractors), time.perf_counter() - start


def large_cases():
    cases = [("loop", 22), (5, 22), (5, 26), (2, 32)]
    cases += [("loop", 26), (5, 30), (5, 32)] * FULL
    cases += [("model", model) for n in (30, 32) for model in models(n, n)]
    rows = []
    for kind, size in cases:
        (n, count, seconds), peak = in_fresh_process(one_large, kind, size)
        name = {"loop": "loop", "model": f"model {size}"}.get(kind, f"random, K = {kind}")
        figures = f"{seconds:.2f}", f"{1e9 * seconds / 2**n:.2f}", f"{peak / 1e9:.2f}"
        rows.append([name, n, f"{count:,}", *figures])
        print(*rows[-1], file=sys.stderr)
    return f"""### Large state spaces and large images

The image of a loop is its whole state space, and that of a chaotic network a good part of it.

{table(["Network", "Nodes", "Attractors", "Seconds", "ns a state", "GB"], rows)}
"""


if __name__ == "__main__":
    publish("weights", beside_peers())
    publish("weights-large", large_cases())

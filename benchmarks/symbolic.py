"""The symbolic method on the large published models, and oxidd beside CUDD."""

import csv
import math
import operator
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import markovbn as mb
from benchmarks.harness import CORPUS, in_fresh_process, model_path, publish, table
from markovbn.attractors.symbolic.order import variable_orders

SECONDS, MEMORY, TARGET = 20, 8e9, 42
COMPARED = ("013", "020", "043", "076", "107", "178", "199", "202", "203", "238")
LIBRARIES = {"oxidd": "oxidd", "cudd": "CUDD", "sifting": "CUDD, reordering"}


def load(model):
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    return mb.load(model_path(model))


def solve(model):
    mb.basins(load("142"), method="symbolic")
    net, start = load(model), time.perf_counter()
    try:
        found = mb.basins(net, method="symbolic", time_limit=SECONDS, memory_limit=MEMORY)
    except mb.TooLargeError:
        return None
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    return (
        found.n_attractors,
        found.entropy,
        found.mean_transient,
        time.perf_counter() - start,
        peak,
    )


def coverage():
    known = list(csv.DictReader((CORPUS / "answers" / "large.csv").read_text().splitlines()))
    with ThreadPoolExecutor(1 if "--serial" in sys.argv else 2) as pool:
        results = list(pool.map(lambda row: in_fresh_process(solve, row["model"])[0], known))
    rows, filled, unsolved = [], [], []
    for row, result in zip(known, results, strict=True):
        if result is None or result[3] > SECONDS:
            unsolved.append(row["model"])
            continue
        count, entropy, mean, seconds, peak = result
        if row["attractors"]:
            assert count == int(row["attractors"]), row["model"]
            assert math.isclose(entropy, float(row["entropy"]), abs_tol=1e-9), row["model"]
            filled.append(seconds)
        else:
            transient = "out of time" if math.isnan(mean) else f"{mean:.4f}"
            figures = (
                f"{count:,}",
                f"{entropy:.6f}",
                transient,
                f"{seconds:.1f}",
                f"{peak / 1e9:.2f}",
            )
            rows.append([row["model"], row["nodes"], *figures])
    solved = [r for row, r in zip(known, results, strict=True) if row["model"] not in unsolved]
    timed = sum(not math.isnan(result[2]) for result in solved)
    header = ["Model", "Nodes", "Attractors", "Entropy", "Mean transient", "Seconds", "GB"]
    return f"""## Exact basins by decision diagrams

`python -m benchmarks.symbolic`. `basins(net, method="symbolic")` with limits of {SECONDS} s and
8 GB, on {len(known)} published models of 29 to 96 nodes, each in its own process with warm kernels.
The attractors, basin sizes and entropy are exact for **{len(solved)} of {len(known)}** (target
{TARGET}), and the transient times as well for {timed}. Unsolved: {", ".join(unsolved)}.

{len(filled)} of them have reference answers, and agree with those. They take
{statistics.median(filled):.1f} s in the median and {max(filled):.1f} s at most. The others:

{table(header, rows)}
"""


def grow_basin(library, model):
    """CPU seconds to grow the basin of the all-off state by preimages, and its share."""
    net = load(model)
    n, (order,) = len(net.nodes), variable_orders(net, [0])
    run = mb.simulate(net, 400, start="0" * n).to_numpy()[300:]
    if library == "oxidd":
        from oxidd.bcdd import BCDDFunction, BCDDManager

        manager = BCDDManager(1 << 26, 1 << 21, 1)
        manager.add_vars(n)
        nodes = [manager.var(order.index(node)) for node in range(n)]
        false, xor = manager.false(), operator.xor
    else:
        from dd import cudd

        manager = cudd.BDD(2 << 30, initial_cache_size=1 << 21)
        manager.configure(reordering=library == "sifting")
        manager.declare(*map(str, order))
        nodes = [manager.var(str(node)) for node in range(n)]
        false, xor = manager.false, lambda a, b: manager.apply("xor", a, b)
    start = time.process_time()
    rules = [
        rule.circuit.fold([nodes[i] for i in read], false, operator.invert, operator.and_, xor)
        for rule, read in zip(net._rules, net._regulators, strict=True)
    ]
    basin, before = false, None
    for state in set(map(tuple, run)):
        cube = ~false
        for node, value in zip(nodes, state, strict=True):
            cube &= node if value else ~node
        basin |= cube
    if library == "oxidd":
        pairs = BCDDFunction.make_substitution([(order.index(i), rules[i]) for i in range(n)])
    while before is None or basin != before:
        before = basin
        if library == "oxidd":
            basin = basin.substitute(pairs)
        else:
            basin = manager.let({str(i): rule for i, rule in enumerate(rules)}, basin)
    count = basin.sat_count(n) if library == "oxidd" else manager.count(basin, n)
    return time.process_time() - start, count / 2**n


def one_library(library):
    return [grow_basin(library, model) for model in COMPARED]


def libraries():
    results = {name: in_fresh_process(one_library, name, timeout=300)[0] for name in LIBRARIES}
    rows = []
    for name, title in LIBRARIES.items():
        pairs = list(zip(results[name], results["oxidd"], strict=True))
        assert all(math.isclose(theirs[1], ours[1]) for theirs, ours in pairs)
        ratios = [theirs[0] / ours[0] for theirs, ours in pairs]
        total = sum(theirs[0] for theirs, _ in pairs)
        spread = f"{min(ratios):.1f} to {max(ratios):.1f}"
        rows.append([title, f"{total:.2f}", f"{statistics.median(ratios):.1f}", spread])
    return f"""### oxidd beside CUDD

The same basin is grown by preimages in each of {len(COMPARED)} models, from the same variable order
and with caches of the same size. CUDD runs through `dd`, with and without its dynamic reordering.

{table(["Library", "CPU seconds in all", "Median time, oxidd = 1", "Range"], rows)}
"""


def main():
    publish("symbolic", coverage())
    publish("symbolic-libraries", libraries())


if __name__ == "__main__":
    main()

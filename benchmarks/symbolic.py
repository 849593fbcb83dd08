"""The symbolic method on the large published models, and oxidd beside CUDD."""

import csv
import math
import operator
import statistics
import time
import warnings
from functools import partial

import markovbn as mb
from benchmarks.harness import CORPUS, best_time, in_fresh_process, model_path, publish, table
from markovbn.attractors.symbolic.order import variable_orders
from markovbn.network.network import regulators_of, rules_of

COMPARED = ("013", "020", "043", "076", "107", "178", "199", "202", "203", "238")
LIBRARIES = {"oxidd": "oxidd", "cudd": "CUDD", "sifting": "CUDD, reordering"}


def load(model):
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    return mb.load(model_path(model))


def agreement():
    """Every reference answer, with the transient times, in one process."""
    rows = csv.DictReader((CORPUS / "answers" / "large.csv").read_text().splitlines())
    known = [row for row in rows if row["attractors"]]
    mb.basins(load("142"), method="symbolic")
    weights, both, timed = [], [], 0
    for row in known:
        net = load(row["model"])
        weights.append(best_time(partial(mb.basins, net, method="symbolic", _transients=False), 1))
        start = time.perf_counter()
        found = mb.basins(net, method="symbolic")
        both.append(time.perf_counter() - start)
        timed += not math.isnan(found.mean_transient)
        assert found.n_attractors == int(row["attractors"]), row["model"]
        assert math.isclose(found.entropy, float(row["entropy"]), abs_tol=1e-9), row["model"]
    small = best_time(partial(mb.basins, mb.datasets.cell_cycle(), method="symbolic"), 5)
    cells = [
        [title, f"{statistics.median(seconds):.2f}", f"{max(seconds):.1f}"]
        for title, seconds in (("Weights", weights), ("With transient times", both))
    ]
    return f"""## Exact basins by decision diagrams

`python -m benchmarks.symbolic`. `basins(net, method="symbolic")` with loaded kernels agrees with
the reference answers on all {len(known)} published models of 29 to 96 nodes that have one. The
transient times are exact for {timed} of them.

{table(["", "Median seconds", "Most seconds"], cells)}

Once the worker runs, a call for the 10-node cell cycle takes {1e3 * small:.0f} ms.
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
        for rule, read in zip(rules_of(net), regulators_of(net), strict=True)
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
    publish("symbolic", agreement())
    publish("symbolic-libraries", libraries())


if __name__ == "__main__":
    main()

"""Asynchronous and probabilistic networks, beside BoolForge and BoolNet."""

import os
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import markovbn as mb
from benchmarks.harness import (
    best_time,
    in_fresh_process,
    model_path,
    models,
    publish,
    random_pbn,
    run_r,
    table,
)
from markovbn.chain.schemes import as_chain
from markovbn.network.network import regulators_of, rules_of
from markovbn.network.rule import unpack_table
from markovbn.network.states import bits_to_index

BOOLNET = """
system(sprintf("prlimit --pid %d --core=0 --as=8000000000 --cpu=%s", Sys.getpid(),
               commandArgs(TRUE)[2]))
net <- loadNetwork(commandArgs(TRUE)[1])
seconds <- sum(system.time(found <- markovSimulation(net, cutoff = 0, returnTable = FALSE))[1:2])
reached <- as.matrix(found$reachedStates)
n <- length(net$genes)
states <- reached[, 1:n, drop = FALSE] %*% 2^((n - 1):0)
cat(seconds, sprintf("%.0f %.17g", states, reached[, n + 1]))
"""
PEER_SECONDS = 15
# Nodes, and how many of them have two rules.
PROBABILISTIC = [(8, 8), (10, 10), (14, 4), (16, 16)]


def warm_up():
    """Load every kernel, on chains that need them all."""
    from markovbn.ensembles import nk_network

    net = nk_network(14, 4, 0.5, seed=0)
    for rates in (None, [1, 1e-9] * 7):
        list(mb.basins(net, update="asynchronous", rates=rates).attractors)
    mb.basins(mb.load(model_path("035")), update="asynchronous")


def beside_boolforge():
    from boolforge import BooleanNetwork

    def forge_weights(net):
        tables = [unpack_table(rule.table, rule.arity) for rule in rules_of(net)]
        theirs = BooleanNetwork(tables, [list(read) for read in regulators_of(net)])
        return theirs.get_absorption_probabilities_exact().mean(0, dtype=float)

    warnings.simplefilter("ignore")
    warm_up()
    forge_weights(mb.datasets.cell_cycle())
    rows, speedups = [], []
    for model, n in sorted(models(14, 16).items(), key=lambda item: item[1]):
        net, start = mb.load(model_path(model)), time.perf_counter()
        theirs = forge_weights(net)
        forge_seconds = time.perf_counter() - start
        found = mb.basins(net, update="asynchronous")
        seconds = best_time(lambda net=net: mb.basins(net, update="asynchronous"))
        gap = abs(np.sort(theirs) - np.sort(found.weights)).sum()
        speedups.append(forge_seconds / seconds)
        timing = f"{1e3 * seconds:.0f}", f"{1e3 * forge_seconds:,.0f}", f"{speedups[-1]:.3g}"
        rows.append([model, n, len(theirs), *timing, f"{gap:.0e}"])
    header = ["Model", "Nodes", "Attractors", "ms", "ms, BoolForge", "Ratio", "Summed difference"]
    return f"""## Asynchronous weights beside BoolForge

`python -m benchmarks.nondeterministic`. `basins(net, update="asynchronous")` (best of three) beside
BoolForge's `get_absorption_probabilities_exact`, on one core, for the corpus models of 14 to 16
nodes. BoolForge works in single precision and gives the probabilities from every state; markovbn
gives the weights, the expected times and both basin sizes. Neither time includes the distributions
within attractors.

{table(header, rows)}

The median is **{statistics.median(speedups):.0f} times BoolForge's speed**.
"""


def long_run(found):
    """Each state's long-run probability."""
    shares = np.zeros(2 ** len(found.nodes))
    for weight, attractor in zip(found.weights, found.attractors, strict=True):
        shares[bits_to_index(attractor.states)] = weight * attractor.distribution
    return shares


def boolnet_limit(path, n, allowed=PEER_SECONDS):
    """BoolNet's CPU seconds and its distribution after 1,000 steps; None if it fails."""
    output, _ = run_r(BOOLNET, str(path), str(allowed))
    if output is None:
        return None
    seconds, *pairs = map(float, output.split())
    return seconds, np.bincount(np.array(pairs[::2], int), pairs[1::2], minlength=2**n)


def probabilistic(path, compare):
    warm_up()
    chain, start = as_chain(mb.load(path)), time.process_time()
    found = mb.basins(chain)
    list(found.attractors)  # This solves for the distributions within them.
    seconds = time.process_time() - start
    summary = seconds, chain.graph.shape[0] / chain.size - 1, int(found.attractors.lengths.sum())
    if compare:
        np.save(f"{path}.npy", long_run(found))
    return summary


def beside_boolnet(sizes, allowed=PEER_SECONDS):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "network.bn"
        for n, undecided in sizes:
            path.write_text(random_pbn(n, undecided, seed=0))
            peer = boolnet_limit(path, n, allowed)
            summary, peak = in_fresh_process(probabilistic, str(path), peer is not None)
            if summary is None:
                rows.append([n, undecided, "", "", "no result", "", "", ""])
                continue
            seconds, junctions, recurrent = summary
            row = [n, undecided, f"{junctions:.2g}", f"{recurrent:,}", f"{seconds:.3g}"]
            compared = ["no result", ""]
            if peer:
                compared = [f"{peer[0]:.3g}", f"{abs(np.load(f'{path}.npy') - peer[1]).sum():.0e}"]
            rows.append([*row, f"{peak / 1e9:.2f}", *compared])
    header = ["Nodes", "With two rules", "Shared draws a state", "States in attractors", "CPU s"]
    return table([*header, "Peak GB", "CPU s, BoolNet", "Summed difference"], rows)


def probabilistic_section():
    return f"""
## Probabilistic networks

`python -m benchmarks.nondeterministic`. Random networks whose rules are an AND or an OR of two
literals; a node with two rules draws them with probabilities 0.7 and 0.3. markovbn's time
includes the distributions within attractors. BoolNet's `markovSimulation` reads the same file and
has {PEER_SECONDS} s and 8 GB. It returns step 1,000 and not a limit, so it differs where the chain
is periodic or has not settled.

{beside_boolnet(PROBABILISTIC)}
"""


def main():
    os.environ["MARKOVBN_THREADS"] = "1"
    # First, because a child's peak memory starts at this process's, which BoolForge raises.
    second = probabilistic_section()
    publish("nondeterministic", beside_boolforge() + second)


if __name__ == "__main__":
    main()

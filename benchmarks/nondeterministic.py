"""Asynchronous and probabilistic networks, beside BoolForge, BoolNet and AEON."""

import statistics
import sys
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
    run_r,
    table,
)
from markovbn.chain.schemes import as_chain
from markovbn.network.states import bits_to_index
from markovbn.network.tables import unpack_table

BOOLNET = """
net <- loadNetwork(commandArgs(TRUE)[1])
seconds <- system.time(found <- markovSimulation(net, cutoff = 0, returnTable = FALSE))[["elapsed"]]
reached <- as.matrix(found$reachedStates)
n <- length(net$genes)
states <- reached[, 1:n, drop = FALSE] %*% 2^((n - 1):0)
cat(seconds, sprintf("%.0f %.17g", states, reached[, n + 1]))
"""
PEER_TIMEOUT = 15
# Nodes, and how many of them have two rules.
PROBABILISTIC = [(8, 8), (10, 10), (12, 12), (16, 4), (16, 16), (18, 18), (24, 6)]
LARGEST = [(20, 20), (22, 11), (26, 6)]


def warm_up():
    """Load every kernel, on chains that need them all."""
    from markovbn.ensembles.nk import nk_network

    net = nk_network(14, 4, 0.5, seed=0)
    for rates in (None, [1, 1e-9] * 7):
        mb.basins(net, update="asynchronous", rates=rates)
    mb.basins(mb.load(model_path("035")), update="asynchronous")


def asynchronous(model):
    warm_up()
    net, start = mb.load(model_path(model)), time.perf_counter()
    found = mb.basins(net, update="asynchronous")
    seconds = time.perf_counter() - start
    return seconds, len(found.attractors), int(found.attractors.lengths.max()), found.error


def at_scale():
    rows, peaks = [], []
    for model, n in sorted(models(20, 22).items(), key=lambda item: item[1]):
        (seconds, count, _, error), peak = in_fresh_process(asynchronous, model)
        rows.append([model, n, f"{count:,}", f"{seconds:.1f}", f"{peak / 1e9:.2f}", f"{error:.0e}"])
        peaks.append(peak)
    return f"""## Asynchronous weights

`python -m benchmarks.nondeterministic`. `basins(net, update="asynchronous")` on the largest corpus
models of up to 22 nodes, with warm kernels, each in its own process. It includes the expected
times, both basin sizes and the distributions within attractors.

{table(["Model", "Nodes", "Attractors", "Seconds", "Peak GB", "Reported error"], rows)}

The highest peak is **{max(peaks) / 1e9:.1f} GB** (target 8).
"""


def beside_boolforge():
    from boolforge import BooleanNetwork

    def forge_weights(net):
        tables = [unpack_table(rule.table, rule.arity) for rule in net._rules]
        theirs = BooleanNetwork(tables, [list(read) for read in net._regulators])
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
    return f"""
Beside BoolForge's `get_absorption_probabilities_exact`, which works in single precision and gives
neither times nor distributions, on the models of 14 to 16 nodes (ours: best of three):

{table(header, rows)}

The median is **{statistics.median(speedups):.0f} times BoolForge's speed** (target 10), and \
{sum(ratio >= 10 for ratio in speedups)} of {len(rows)} models reach the target.
"""


def random_pbn(n, undecided, seed):
    """BoolNet text for n nodes, of which `undecided` have two rules; each rule reads two nodes."""
    rng = np.random.default_rng(seed)
    lines = ["targets, factors, probabilities"]
    for node in range(n):
        for odds in (0.7, 0.3) if node < undecided else (1,):
            literals = (f"{rng.choice(['', '!'])}x{i}" for i in rng.permutation(n)[:2])
            lines.append(f"x{node}, {str(rng.choice([' & ', ' | '])).join(literals)}, {odds}")
    return "\n".join(lines) + "\n"


def long_run(found):
    """Each state's long-run probability."""
    shares = np.zeros(2 ** len(found.nodes))
    for weight, attractor in zip(found.weights, found.attractors, strict=True):
        shares[bits_to_index(attractor.states)] = weight * attractor.distribution
    return shares


def boolnet_limit(path, n, timeout=None):
    """BoolNet's seconds and its distribution after 1,000 steps; None if it fails."""
    output, _ = run_r(BOOLNET, str(path), timeout=timeout)
    if output is None:
        return None
    seconds, *pairs = map(float, output.split())
    return seconds, np.bincount(np.array(pairs[::2], int), pairs[1::2], minlength=2**n)


def probabilistic(path, compare):
    warm_up()
    chain, start = as_chain(mb.load(path)), time.perf_counter()
    found = mb.basins(chain)
    seconds = time.perf_counter() - start
    summary = seconds, chain.graph.shape[0] / chain.size - 1, int(found.attractors.lengths.sum())
    if compare:
        np.save(f"{path}.npy", long_run(found))
    return summary


def beside_boolnet(sizes):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "network.bn"
        for n, undecided in sizes:
            path.write_text(random_pbn(n, undecided, seed=0))
            peer = boolnet_limit(path, n, PEER_TIMEOUT)
            summary, peak = in_fresh_process(probabilistic, str(path), peer is not None)
            seconds, junctions, recurrent = summary
            row = [n, undecided, f"{junctions:.2g}", f"{recurrent:,}", f"{seconds:.3g}"]
            compared = ["no result", ""]
            if peer:
                compared = [f"{peer[0]:.3g}", f"{abs(np.load(f'{path}.npy') - peer[1]).sum():.0e}"]
            rows.append([*row, f"{peak / 1e9:.2f}", *compared])
    header = ["Nodes", "With two rules", "Junctions a state", "States in attractors", "Seconds"]
    return table([*header, "Peak GB", "Seconds, BoolNet", "Summed difference"], rows)


def probabilistic_section():
    return f"""
## Probabilistic networks

`python -m benchmarks.nondeterministic`. Random networks whose rules are an AND or an OR of two
literals; a node with two rules draws them with probabilities 0.7 and 0.3. BoolNet's
`markovSimulation` reads the same file and has {PEER_TIMEOUT} s. It returns step 1,000 and not a
limit, so it differs where the chain is periodic or has not settled.

{beside_boolnet(PROBABILISTIC)}
"""


def agrees_with_aeon(model):
    """Whether both find the same asynchronous attractors, state for state."""
    import biodivine_aeon as aeon

    net = mb.load(model_path(model))
    source = aeon.BooleanNetwork.from_file(str(model_path(model)))
    for name in source.variable_names():
        if source.get_update_function(name) is None:
            source.ensure_regulation({"source": name, "target": name})
            source.set_update_function(name, name)
    graph = aeon.AsynchronousGraph(source.infer_valid_graph())
    theirs = [
        sorted("".join(str(int(state[name])) for name in net.nodes) for state in found.vertices())
        for found in aeon.Attractors.attractors(graph)
    ]
    ours = [
        sorted("".join(map(str, state)) for state in attractor.states.tolist())
        for attractor in mb.basins(net, update="asynchronous").attractors
    ]
    return ours == sorted(theirs)


def beside_aeon():
    agreed = [agrees_with_aeon(model) for model in models(most=20)]
    return f"""## Asynchronous attractors beside AEON

`python -m benchmarks.nondeterministic --aeon`. The attractors equal AEON's, state for state, on
**{sum(agreed)} of the {len(agreed)}** corpus models of up to 20 nodes.
"""


def largest():
    return f"""## The largest probabilistic networks

`python -m benchmarks.nondeterministic --largest`. The same kind of network, at larger sizes.

{beside_boolnet(LARGEST)}
"""


if __name__ == "__main__":
    if "--aeon" in sys.argv:
        publish("nondeterministic-aeon", beside_aeon())
    elif "--largest" in sys.argv:
        publish("nondeterministic-largest", largest())
    else:
        publish("nondeterministic", at_scale() + beside_boolforge() + probabilistic_section())

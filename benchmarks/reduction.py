"""How far the reduction takes the exact ν, and what it saves where the whole chain fits too.

The counts are kept in the temporary folder, so a run that was cut short resumes; ``--fresh``
starts again. ``--seconds=N`` sets the time for each call.
"""

import json
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import markovbn as mb
from benchmarks.harness import model_path, models, publish, table

Q, GIGABYTES = 0.01, 3.5
SECONDS = next((float(a.partition("=")[2]) for a in sys.argv if a.startswith("--seconds=")), 60)
# The most nodes of a whole chain that fits in that memory. Those models count without a run.
WHOLE = {"synchronous": 28, "asynchronous": 20}
# The models on which the reduced solve is timed beside the whole one.
TIMED = {"synchronous": (20, 24), "asynchronous": (15, 17)}
CACHE = Path(tempfile.gettempdir()) / "markovbn-reduction.json"


def noise(net, held):
    return {name: Q for name in net.nodes if not (held and name in net.inputs)}


def largest_chains(model, update):
    """The nodes of the largest chain that was solved, with the inputs held and with all flipping.

    None if ν is out of reach. Holding inputs only makes the chains smaller, so it comes first.
    """
    net, found, sizes = mb.load(model_path(model)), None, [None, None]
    limits = {"time_limit": SECONDS, "memory_limit": GIGABYTES * 1e9}
    for i, held in enumerate((True, False)):
        try:
            result = mb.stationary(net, noise(net, held), update=update, basins=found, **limits)
        except (mb.TooLargeError, mb.ConvergenceError) as error:
            print(model, update, held, error, file=sys.stderr, flush=True)
            break
        chains = result._solution.network.chains.values()
        found, sizes[i] = result.basins, max((len(chain.part) for chain in chains), default=0)
    return sizes


def reach():
    cache = json.loads(CACHE.read_text()) if CACHE.exists() and "--fresh" not in sys.argv else {}
    rows, nodes = [], models()
    for update, whole in WHOLE.items():
        large = models(whole + 1)
        for model in large:
            if (key := f"{model} {update}") not in cache:
                cache[key] = largest_chains(model, update)
                CACHE.write_text(json.dumps(cache))
        for i, flips in reversed(list(enumerate(["all but the inputs", "all nodes"]))):
            sizes = {model: cache[f"{model} {update}"][i] for model in large}
            exact = [model for model, size in sizes.items() if size is not None]
            small, most = len(nodes) - len(large), max(exact, key=nodes.get)
            rows.append([update, flips, f"{small} (up to {whole} nodes)", len(exact)])
            rows[-1] += [f"**{small + len(exact)}**", f"{nodes[most]} → {sizes[most]}"]
    header = ["Update", "Flips", "Whole chain fits", "By reduction", f"Exact, of {len(nodes)}"]
    return table([*header, "Most nodes → its largest chain"], rows)


def cpu_seconds(net, q, **options):
    start = time.process_time()
    mb.stationary(net, q, **options)
    return time.process_time() - start


def savings():
    rows = []
    for update, (least, most) in TIMED.items():
        nets = [mb.load(model_path(model)) for model in models(least, most)]
        for method in ("auto", "iteration"):
            cpu_seconds(nets[0], Q, update=update, method=method)
        for held, flips in enumerate(["all nodes", "all but the inputs"]):
            ratios = [
                cpu_seconds(net, noise(net, held), update=update, method="iteration")
                / cpu_seconds(net, noise(net, held), update=update)
                for net in nets
            ]
            spread = (f"{each(ratios):.1f}" for each in (min, statistics.median, max))
            rows.append([update, flips, f"{len(nets)} of {least} to {most} nodes", *spread])
    return table(["Update", "Flips", "Models", "Least", "Median", "Most"], rows)


def main():
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    publish(
        "reduction",
        f"""## ν by reduction

`python -m benchmarks.reduction`. The published models for which `stationary` gives the exact ν at
q = {Q:g}, within {SECONDS:g} s and {GIGABYTES:g} GB. Those whose whole chain fits are
counted without a run. Which of the hardest are exact depends on the machine's speed.

{reach()}

Where the whole chain fits too, its processor time (`method="iteration"`) over that of the reduced
solve, basins included:

{savings()}
""",
    )


if __name__ == "__main__":
    main()

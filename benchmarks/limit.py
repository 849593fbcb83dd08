"""The limit q → 0 of every synchronous corpus model whose attractors can be listed.

Finding the basins takes most of the time, about half an hour. With ``--keep FOLDER`` they are saved
there, and a later run takes about a minute. ``--seconds S`` is the time allowed for them.
"""

import csv
import pickle
import statistics
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import psutil

import markovbn as mb
from benchmarks.harness import CORPUS, model_path, models, publish, table

MINUTE = 60
# With more inputs, there are more attractors than `basins` lists.
MOST_INPUTS = 18
SIZES = ((1, 28), (29, 60), (61, 1000))


def option(name, default):
    return sys.argv[sys.argv.index(name) + 1] if name in sys.argv else default


def cpu_seconds():
    """Those of this process and of its workers, running or ended."""
    own = psutil.Process()
    return sum(sum(process.cpu_times()[:4]) for process in (own, *own.children()))


def listed_basins(model, net, folder, seconds):
    """The basins and the CPU seconds that they took; None if they cannot all be listed."""
    path = folder / f"{model}.pickle"
    if not path.exists():
        start = cpu_seconds()
        try:
            found = mb.basins(net, time_limit=seconds, _transients=False)
        except mb.TooLargeError:
            found = None
        path.write_bytes(pickle.dumps((found, cpu_seconds() - start)))
    found, took = pickle.loads(path.read_bytes())
    return (found, took) if found is not None and found.complete else None


def outcome(net, found, took, answer):
    start = cpu_seconds()
    try:
        limit = mb.stationary_limit(net, basins=found, time_limit=MINUTE)
    except mb.TooLargeError as error:
        print(error, file=sys.stderr)
        return None
    own = cpu_seconds() - start
    row = {"own": own, "total": took + own, "orders": not np.isnan(limit.orders).any()}
    if answer:
        errors = (
            getattr(limit, key) - float(answer[key]) for key in ("entropy", "total_variation")
        )
        row["difference"] = max(map(abs, errors))
    return row


def summary(title, group):
    done = [row for row in group if row and row["total"] <= MINUTE]
    own, total = ([row[key] for row in done] for key in ("own", "total"))
    seconds = f"{statistics.median(own):.2f}", f"{max(own):.1f}", f"{max(total):.1f}"
    return [title, len(group), len(done), sum(row["orders"] for row in done), *seconds]


def main():
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    lines = (CORPUS / "answers" / "limit.csv").read_text().splitlines()
    answers, rows = {row["model"]: row for row in csv.DictReader(lines)}, {}
    mb.stationary_limit(mb.load(model_path("094")))  # Loads the kernels.
    with tempfile.TemporaryDirectory() as scratch:
        folder, seconds = Path(option("--keep", scratch)), float(option("--seconds", MINUTE))
        folder.mkdir(exist_ok=True)
        for model in sorted(models(), key=models().get):
            net = mb.load(model_path(model))
            if len(net.inputs) <= MOST_INPUTS and (
                listed := listed_basins(model, net, folder, seconds)
            ):
                rows[model] = outcome(net, *listed, answers.get(model))
                print(model, listed[0].n_attractors, rows[model], file=sys.stderr, flush=True)
    lines = [summary(f"{a} to {b}", [rows[m] for m in models(a, b) if m in rows]) for a, b in SIZES]
    lines.append(summary("**All**", list(rows.values())))
    header = ["Nodes", "Attractors listed", "Exact limit", "with every order"]
    header += ["Median s", "Most s", "Most s with the basins"]
    differences = [row["difference"] for row in rows.values() if row and "difference" in row]
    publish(
        "limit",
        f"""## The limit q → 0

`python -m benchmarks.limit`. `stationary_limit` on the synchronous corpus models whose attractors
`basins` lists. A limit counts if it took at most a minute with the basins. Times are CPU seconds,
most of which go into the orders of the attractors that vanish.

{table(header, lines)}

On {len(differences)} of the {len(answers)} models with a reference limit, h(ν) and the total
variation differ from it by at most **{max(differences):.0e}**.
""",
    )


if __name__ == "__main__":
    main()

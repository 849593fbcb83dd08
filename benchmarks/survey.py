"""Exact synchronous weights of every corpus model, each within a minute.

This takes about half an hour. With ``--keep FILE``, each model's outcome is appended to that file
as it comes, and a later run takes up where the last one stopped.
"""

import statistics
import time
import warnings

import markovbn as mb
from benchmarks.harness import model_path, models, publish, table
from benchmarks.resuming import kept_rows

SIZES = ((1, 32), (33, 60), (61, 100), (101, 1000))
SAMPLES, MEMORY, SLOW = 4096, 4e9, 3
# Words of an error's cause, and what the page says of the models that end with it.
ENDINGS = {
    "did not finish": "The minute ran out",
    "memory": "The memory ran out",
    "far from done": "Given up, since one operation took 9 s or the pace needed over 15 minutes",
}


def solve(model):
    net, began = mb.load(model_path(model)), time.perf_counter()
    try:
        found = mb.basins(net, memory_limit=MEMORY, _transients=False)
    except mb.TooLargeError as error:
        return {"seconds": time.perf_counter() - began, "failure": error.cause}
    row = {"seconds": time.perf_counter() - began}
    if found.method == "symbolic":
        row["sampled"] = mb.basins(net, method="sample", samples=SAMPLES, seed=0).entropy_interval
    return row | {"attractors": found.n_attractors, "entropy": found.entropy}


def outcomes():
    done, keep = kept_rows()
    solve("043")  # Loads the kernels.
    for model in models():
        if model not in done:
            keep(model, solve(model))
            print(model, done[model], flush=True)
    return done


def summary(title, group):
    seconds = [row["seconds"] for row in group if "entropy" in row]
    within = [sum(each <= most for each in seconds) for most in (10, 1)]
    return [title, len(group), len(seconds), *within, f"{statistics.median(seconds):.2f}"]


def unsolved(done):
    failed = {}
    for model, row in done.items():
        if cause := row.get("failure"):
            ending = next((text for words, text in ENDINGS.items() if words in cause), cause)
            failed.setdefault(ending, []).append(model)
    return "".join(f"\n- {ending}: {', '.join(names)}" for ending, names in failed.items())


def main():
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    done, nodes = outcomes(), models()
    rows = [summary(f"{a} to {b}", [done[model] for model in models(a, b)]) for a, b in SIZES]
    rows.append(summary("**All**", list(done.values())))
    header = ["Nodes", "Models", "Exact", "within 10 s", "within 1 s", "Median seconds"]
    slow = [
        [
            model,
            nodes[model],
            f"{row['attractors']:,}",
            f"{row['entropy']:.6f}",
            "{:.3f} to {:.3f}".format(*row["sampled"]) if "sampled" in row else "",
            f"{row['seconds']:.1f}",
        ]
        for model, row in done.items()
        if "entropy" in row and row["seconds"] > SLOW
    ]
    checked = [row for row in done.values() if "sampled" in row]
    held = sum(
        row["sampled"][0] - 1e-9 <= row["entropy"] <= row["sampled"][1] + 1e-9 for row in checked
    )
    publish(
        "survey",
        f"""## Exact weights of every published model

`python -m benchmarks.survey`. Exact synchronous weights and h(w) by `basins(net)`, without the
transient times, with loaded kernels, its default minute and 4 GB.

{table(header, rows)}

{len(checked)} of the exact results come from decision diagrams. The 95% interval from
{SAMPLES:,} sampled trajectories holds {held} of them. Those that took over {SLOW} s:

{table(["Model", "Nodes", "Attractors", "h(w)", "Sampled", "Seconds"], slow)}

Not solved:
{unsolved(done)}
""",
    )


if __name__ == "__main__":
    main()

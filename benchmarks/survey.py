"""Exact synchronous weights of every corpus model, each within a time cap.

With ``--keep FILE``, each model's outcome is appended to that file as it comes. A later run takes
up where the last one stopped, and tries again what failed under a smaller cap. ``--busy`` counts
the cap in CPU time, for a machine that does other work.
"""

import argparse
import json
import math
import os
import statistics
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path

import psutil

import markovbn as mb
from benchmarks.harness import model_path, models, publish, table
from markovbn._runtime.limits import time_budget
from markovbn.attractors.symbolic.process import dismiss

SIZES = ((1, 32), (33, 60), (61, 100), (101, 1000))
SAMPLES = 4096


def cpu_seconds():
    """Of this process and its workers, ended or not."""
    seconds = time.process_time() + sum(os.times()[2:4])
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            seconds += sum(child.cpu_times()[:2])
    return seconds


def use_cpu_clock():
    looked, seconds = -math.inf, 0.0

    def clock():
        nonlocal looked, seconds
        if time.perf_counter() > looked + 0.6:
            looked, seconds = time.perf_counter(), max(seconds, cpu_seconds())
        return seconds

    time.monotonic = clock


def solve(model, cap):
    net = mb.load(model_path(model))
    row, wall, cpu = {"model": model, "cap": cap}, time.perf_counter(), cpu_seconds()
    try:
        with time_budget(cap):
            found = mb.basins(net, memory_limit=4e9, _transients=False)
    except mb.TooLargeError as error:
        found, row["failure"] = None, str(error).split(". ")[0]
    row |= {"seconds": time.perf_counter() - wall, "cpu": cpu_seconds() - cpu}
    if found is not None:
        row |= {"attractors": found.n_attractors, "entropy": found.entropy}
        if found.method == "symbolic":
            sampled = mb.basins(net, method="sample", samples=SAMPLES, seed=0)
            row["sampled"] = sampled.entropy_interval
    return row


def outcomes(options):
    kept = options.keep
    lines = kept.read_text().splitlines() if kept and kept.exists() else []
    done = {row["model"]: row for row in map(json.loads, lines)}
    mb.basins(mb.load(model_path("043")))  # Loads the kernels.
    for model in options.models or models():
        if model not in done or ("failure" in done[model] and done[model]["cap"] < options.seconds):
            done[model] = solve(model, options.seconds)
            print(json.dumps(done[model]), file=sys.stderr)
            if kept:
                with kept.open("a") as file:
                    print(json.dumps(done[model]), file=file)
    dismiss()
    return done


def summary(title, group):
    exact = [row for row in group if "entropy" in row]
    seconds = [row["cpu"] for row in exact] or [math.nan]
    within = [sum(row["cpu"] <= most for row in exact) for most in (10, 1)]
    return [title, len(group), len(exact), *within, f"{statistics.median(seconds):.2f}"]


def section(done, busy):
    nodes = models()
    rows = [summary(f"{a} to {b}", [done.get(m, {}) for m in models(a, b)]) for a, b in SIZES]
    rows.append(summary("**All**", [done.get(model, {}) for model in nodes]))
    header = ["Nodes", "Models", "Exact", "within 10 s", "within 1 s", "Median CPU seconds"]
    slow = [
        [
            model,
            nodes[model],
            f"{row['attractors']:,}",
            f"{row['entropy']:.6f}",
            "{:.3f} to {:.3f}".format(*row["sampled"]) if "sampled" in row else "",
            f"{row['cpu']:.1f}",
            f"{row['seconds']:.1f}",
        ]
        for model, row in sorted(done.items())
        if "entropy" in row and row["cpu"] > 3
    ]
    columns = ["Model", "Nodes", "Attractors", "h(w)", "Sampled", "CPU seconds", "Wall seconds"]
    checked = [row for row in done.values() if "sampled" in row]
    held = sum(
        row["sampled"][0] - 1e-9 <= row["entropy"] <= row["sampled"][1] + 1e-9 for row in checked
    )
    failed = {}
    for model, row in sorted(done.items()):
        if "failure" in row:
            failed.setdefault(row["cap"], []).append(model)
    unsolved = "".join(f"\n- in {cap:g} s: {', '.join(failed[cap])}" for cap in sorted(failed))
    if missing := [model for model in nodes if model not in done]:
        unsolved += f"\n- not run: {', '.join(missing)}"
    clock = " The machine was busy, so the caps are in CPU time." if busy else ""
    return f"""## Every published model

`python -m benchmarks.survey`. Exact synchronous weights and h(w) by `basins(net)`, without the
transient times, with loaded kernels and at most a minute and 4 GB.{clock}

{table(header, rows)}

{len(checked)} of the exact results come from decision diagrams. The 95% interval from
{SAMPLES:,} sampled trajectories holds {held} of them. Those that took over 3 s:

{table(columns, slow)}

Not solved:
{unsolved}
"""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--busy", action="store_true")
    parser.add_argument("--models", nargs="*")
    options, _ = parser.parse_known_args()
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    if options.busy:
        use_cpu_clock()
    publish("survey", section(outcomes(options), options.busy))


if __name__ == "__main__":
    main()

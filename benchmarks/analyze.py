"""`markovbn analyze MODEL --q 0.01` on the published models above 32 nodes: the wait and the width.

This takes about an hour and a quarter. With ``--keep FILE``, each run's outcome is appended to that
file as it comes, and a later run takes up where the last one stopped. ``--every N`` takes one
model in N.
"""

import math
import os
import re
import statistics
import subprocess
import sys
import time

from benchmarks.harness import model_path, models, package_at, publish, table
from benchmarks.resuming import kept_rows, option

RELEASE, BESIDE = "a6fd04b", 7
UPDATES = ("synchronous", "asynchronous")
TITLES = ("Basin entropy h(w)", "Entropy h(ν)", "Total variation")
NARROW, MEMORY, MOST_SECONDS = 0.01, 16e9, 240


def run(model, update, commit=None):
    """The seconds from the shell to the answer, and the ends of each figure's interval."""
    folder = package_at(commit)
    options = [str(model_path(model).resolve()), "--q", "0.01", "--update", update]
    capped = ["prlimit", f"--data={MEMORY:.0f}", "timeout", "-s", "KILL", str(MOST_SECONDS)]
    command = [*capped, sys.executable, "-m", "markovbn", "analyze", *options]
    env, began = os.environ | {"PYTHONPATH": str(folder)}, time.perf_counter()
    output = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stdout
    row = {"seconds": time.perf_counter() - began}
    for title in TITLES:
        if found := re.search(rf"^{re.escape(title)} +(.*)", output, re.MULTILINE):
            # The text is a number, a number with its interval, or the interval alone.
            numbers = [float(each) for each in re.findall(r"\d[\d.]*(?:e[-+]\d+)?", found[1])]
            row[title] = numbers[-2:] if len(numbers) > 1 else numbers * 2 or [0, math.inf]
    return row


def half_width(row):
    """That of the widest of the three intervals; infinite if the command gave no answer."""
    widths = [(row[title][1] - row[title][0]) / 2 for title in TITLES if title in row]
    return max(widths) if len(widths) == len(TITLES) and math.isfinite(sum(widths)) else math.inf


def line(titles, rows):
    widths, seconds = list(map(half_width, rows)), [row["seconds"] for row in rows]
    narrow = sum(width <= NARROW + 1e-9 for width in widths)
    counts = widths.count(0), f"{narrow} ({narrow / len(rows):.0%})", sum(w <= 0.1 for w in widths)
    return [*titles, len(rows), *counts, f"{statistics.median(seconds):.1f}", f"{max(seconds):.0f}"]


def main():
    done, keep = kept_rows()
    warm = set()

    def outcome(model, update, commit=None):
        if (key := f"{model} {update} {commit}") not in done:
            if (update, commit) not in warm:  # These compile the kernels.
                warm.add((update, commit))
                for each in ("043",) if commit else ("043", "050"):
                    run(each, update, commit)
            keep(key, run(model, update, commit))
            print(key, f"{done[key]['seconds']:.1f} s ± {half_width(done[key]):.4f}", flush=True)
        return done[key]

    every = int(option("every", 1))
    large = list(models(33))[::every]
    some = [model for model in large if model in models(33, 212)]
    some = some[len(some) // BESIDE // 2 :: len(some) // BESIDE][:BESIDE]
    which = "every published model" if every == 1 else f"one in {every} of the published models"
    flag = f" --every {every}" * (every > 1)
    rows = [line([update], [outcome(model, update) for model in large]) for update in UPDATES]
    beside = [
        line([update, commit or "this version"], [outcome(m, update, commit) for m in some])
        for update in UPDATES
        for commit in (None, RELEASE)
    ]
    wide = "".join(
        f"\n- {update}: "
        + ", ".join(m for m in large if half_width(outcome(m, update)) > NARROW + 1e-9)
        for update in UPDATES
    )
    header = ["Models", "Exact", f"Exact or ± {NARROW}", "Exact or ± 0.1", "Median s", "Most s"]
    publish(
        "analyze",
        f"""## The default command on large models

`python -m benchmarks.analyze{flag}`. `markovbn analyze MODEL --q 0.01` on
{which} above 32 nodes, from the shell to the answer, with compiled
kernels. A model counts by the widest of the 95% intervals of h(w), h(ν) and the total variation.

{table(["Update", *header], rows)}

Wider than ± {NARROW}:
{wide}

{BESIDE} of them, evenly spread over those of 33 to 212 nodes, beside the last release:

{table(["Update", "Version", *header], beside)}
""",
    )


if __name__ == "__main__":
    main()

"""`markovbn analyze MODEL --q 0.01` on the published models above 32 nodes: the wait and the width.

This takes about an hour and a quarter. With ``--keep FILE``, each run's outcome is appended to that
file as it comes, and a later run takes up where the last one stopped.
"""

import math
import os
import re
import statistics
import subprocess
import sys
import time

from benchmarks.harness import model_path, models, package_at, publish, table
from benchmarks.resuming import kept_rows

RELEASE, EVERY = "a6fd04b", 14
UPDATES = ("synchronous", "asynchronous")
TITLES = ("Basin entropy h(w)", "Entropy h(ν)", "Total variation")
NARROW, MEMORY, MOST_SECONDS = 0.01, 16e9, 240


def run(model, update, commit=None):
    """The seconds from the shell to the answer, and each figure with the ends of its interval."""
    folder = package_at(commit)
    options = [str(model_path(model).resolve()), "--q", "0.01", "--update", update]
    capped = ["prlimit", f"--data={MEMORY:.0f}", "timeout", "-s", "KILL", str(MOST_SECONDS)]
    command = [*capped, sys.executable, "-m", "markovbn", "analyze", *options]
    env, began = os.environ | {"PYTHONPATH": str(folder)}, time.perf_counter()
    output = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stdout
    row = {"seconds": time.perf_counter() - began}
    for title in TITLES:
        if found := re.search(rf"^{re.escape(title)} +(\S+)(?: \[(\S+), (\S+)\])?", output, re.M):
            value = math.nan if found[1] == "unknown" else float(found[1])
            row[title] = [value, *(float(end or value) for end in found.groups()[1:])]
    return row


def half_width(row):
    """That of the widest of the three intervals; infinite if the command gave no answer."""
    widths = [(row[title][2] - row[title][1]) / 2 for title in TITLES if title in row]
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
                for each in ("205", "082")[: 1 if commit else 2]:
                    run(each, update, commit)
            keep(key, run(model, update, commit))
            print(key, f"{done[key]['seconds']:.1f} s ± {half_width(done[key]):.4f}", flush=True)
        return done[key]

    large, some = list(models(33)), list(models(33, 212))[EVERY // 2 :: EVERY]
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

`python -m benchmarks.analyze`. `markovbn analyze MODEL --q 0.01` on every published model above 32
nodes, from the shell to the answer, with compiled kernels. A model counts by the widest of the 95%
intervals of h(w), h(ν) and the total variation.

{table(["Update", *header], rows)}

Wider than ± {NARROW}:
{wide}

Every {EVERY}th model of 33 to 212 nodes, beside the last release:

{table(["Update", "Version", *header], beside)}
""",
    )


if __name__ == "__main__":
    main()

"""`markovbn analyze MODEL --q Q` on every published model: the wait, and how wide the answer is.

This takes about 100 minutes. With ``--keep FILE``, each run's outcome is appended to that
file as it comes, and a later run takes up where the last one stopped. With ``--write``, it also
draws docs/images/nu-against-w.png.
"""

import math
import os
import re
import statistics
import subprocess
import sys
import time
import warnings

import markovbn as mb
from benchmarks.harness import model_path, models, package_at, publish, table
from benchmarks.resuming import kept_rows
from benchmarks.survey_nu_figure import draw

RELEASE, BESIDE = "a6fd04b", 15
SIZES = ((1, 32), (33, 60), (61, 100), (101, 1000))
# The update, q, and the sizes of the models that are run with them.
SURVEYS = (
    ("synchronous", 0.01, SIZES),
    ("asynchronous", 0.01, SIZES[1:]),
    ("synchronous", 1e-5, SIZES),
)
TITLES = {"w": "Basin entropy h(w)", "nu": "Entropy h(ν)", "distance": "Total variation"}
NARROW, USEFUL, MEMORY, MOST_SECONDS = 0.01, 0.1, 16e9, 240


def run(model, update, q, commit=None):
    """The seconds from the shell to the answer, and each figure with the ends of its interval."""
    folder = package_at(commit)
    options = [str(model_path(model).resolve()), "--q", str(q), "--update", update]
    capped = ["prlimit", f"--data={MEMORY:.0f}", "timeout", "-s", "KILL", str(MOST_SECONDS)]
    command = [*capped, sys.executable, "-m", "markovbn", "analyze", *options]
    env, began = os.environ | {"PYTHONPATH": str(folder)}, time.perf_counter()
    output = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True).stdout
    row = {"seconds": time.perf_counter() - began}
    return row | {name: figure(title, output) for name, title in TITLES.items()}


def figure(title, output):
    """The value and the ends of its interval. The command may print either alone."""
    found = re.search(rf"^{re.escape(title)} +(.*)", output, re.MULTILINE)
    text = found[1].replace("95%", "") if found else ""
    numbers = [float(each) for each in re.findall(r"\d[\d.]*(?:e[-+]\d+)?", text)]
    if len(numbers) == 2:
        return [math.nan, *numbers]
    return numbers * 3 if len(numbers) == 1 else numbers or [math.nan, 0, math.inf]


def half_width(row):
    """That of the widest of the three intervals; infinite if the command gave no answer."""
    return round(max(row[name][2] - row[name][1] for name in TITLES) / 2, 9)


def line(titles, rows):
    widths, seconds = list(map(half_width, rows)), [row["seconds"] for row in rows]
    narrow, useful = (sum(width <= most for width in widths) for most in (NARROW, USEFUL))
    counts = len(rows), widths.count(0), f"{narrow} ({narrow / len(rows):.0%})", useful
    return [*titles, *counts, f"{statistics.median(seconds):.1f}", f"{max(seconds):.0f}"]


def main():
    done, keep = kept_rows()
    warm = set()

    def outcome(model, update, q, commit=None):
        if (key := f"{model} {update} {q} {commit}") not in done:
            if (update, q, commit) not in warm:  # These compile the kernels.
                warm.add((update, q, commit))
                for each in ("043",) if commit else ("022", "043", "050"):
                    run(each, update, q, commit)
            keep(key, run(model, update, q, commit))
            print(key, f"{done[key]['seconds']:.1f} s ± {half_width(done[key]):.4f}", flush=True)
        return done[key]

    rows, wide = [], ""
    for update, q, sizes in SURVEYS:
        found = {model: outcome(model, update, q) for model in models(sizes[0][0])}
        groups = {f"{least} to {most}": models(least, most) for least, most in sizes}
        for title, group in (groups | {"**Above 32**": models(33)}).items():
            rows.append(line([update, f"{q:g}", title], [found[model] for model in group]))
        names = (model for model, row in found.items() if half_width(row) > NARROW)
        wide += f"\n- {update}, q = {q:g}: {', '.join(names)}"
    some = list(models(33, 212))
    some = [some[(2 * i + 1) * len(some) // (2 * BESIDE)] for i in range(BESIDE)]
    beside = [
        line([update, commit or "this version"], [outcome(m, update, q, commit) for m in some])
        for update, q, _ in SURVEYS[:2]
        for commit in (None, RELEASE)
    ]
    header = ["Models", "Exact", f"Exact or ± {NARROW}", f"Exact or ± {USEFUL}"]
    header += ["Median s", "Most s"]
    publish(
        "survey-nu",
        f"""## ν against w in every published model

`python -m benchmarks.survey_nu`. `markovbn analyze MODEL --q Q`, from the shell to the answer, with
compiled kernels and the default minute. A model counts by the widest of the 95% intervals of h(w),
h(ν) and the total variation. By default, exact work that is slow
[gives way](large.md#budgets-and-the-fallback), so `--exact` solves more.

{table(["Update", "q", "Nodes", *header], rows)}

Wider than ± {NARROW}:
{wide}

{BESIDE} models, evenly spread over those of 33 to 212 nodes, beside the last release at q = 0.01:

{table(["Update", "Version", *header], beside)}
""",
    )
    if "--write" in sys.argv:
        warnings.simplefilter("ignore", mb.MarkovBNWarning)
        update, q, _ = SURVEYS[0]
        found = {model: outcome(model, update, q) for model in models()}
        draw({model: row for model, row in found.items() if half_width(row) <= USEFUL}, q, USEFUL)


if __name__ == "__main__":
    main()

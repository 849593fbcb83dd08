"""How often the 95% intervals of sampled results hold the exact value."""

import csv
import statistics
import warnings

import markovbn as mb
from benchmarks.harness import CORPUS, model_path, publish, table

TARGET = 0.9
Q = 0.01


def known(*names):
    for name in names:
        rows = csv.DictReader((CORPUS / "answers" / f"{name}.csv").read_text().splitlines())
        yield from (row for row in rows if row["entropy"])


def load(row):
    with warnings.catch_warnings(action="ignore", category=mb.MarkovBNWarning):
        return mb.load(model_path(row["model"]))


def line(title, runs):
    """`runs` are pairs of an estimate and the exact entropy."""
    held, errors, widths = [], [], []
    for found, exact in runs:
        low, high = found.entropy_interval
        held.append(low - 1e-12 <= exact <= high + 1e-12)
        errors.append(abs(found.entropy - exact))
        widths.append((high - low) / 2)
    figures = f"{statistics.mean(errors):.4f}", f"{statistics.median(widths):.4f}"
    return [title, f"{len(held):,}", f"{statistics.mean(held):.1%}", *figures]


def weights(names, seeds, **options):
    for row in known(*names):
        net = load(row)
        for seed in range(seeds):
            seeded = {"seed": 1000 * int(row["model"]) + seed, **options}
            yield mb.basins(net, method="sample", **seeded), float(row["entropy"])


def long_runs(steps):
    rows = [row for row in known("noise") if float(row["q"]) == Q]
    for seed, row in enumerate(rows):
        options = {"convention": row["convention"], "steps": steps, "seed": seed}
        with warnings.catch_warnings(
            record=True, category=mb.MarkovBNWarning, action="always"
        ) as w:
            found = mb.stationary(load(row), Q, method="sample", **options)
        if not w:
            yield found, float(row["entropy"])


def main():
    synchronous = "synchronous", "large"
    rows = [
        line("h(w), synchronous, 1,000 samples", weights(synchronous, 10, samples=1000)),
        line("h(w), synchronous, 20,000 samples", weights(synchronous, 3, samples=20_000)),
        line("h(w), synchronous, default", weights(synchronous, 1)),
        line(
            "h(w), asynchronous, 2,000 samples",
            weights(["asynchronous"], 5, samples=2000, update="asynchronous"),
        ),
        line(f"h(ν), q = {Q}, 100,000 steps", long_runs(100_000)),
    ]
    header = ["Estimate", "Runs", "Interval holds", "Mean error", "Median half-width"]
    publish(
        "sampling",
        f"""## Sampled estimates

`python -m benchmarks.sampling`. `method="sample"` on every published model whose entropy is in the
reference answers, with a new seed for each run. The target is that the 95% interval holds the exact
entropy in {TARGET:.0%} of the runs. Runs for ν that warn of too few changes of basin are left out,
since their interval holds anything. Errors and widths are in nats.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()

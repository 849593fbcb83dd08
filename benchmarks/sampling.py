"""How often the 95% intervals of sampled results hold the exact value."""

import csv
import math
import statistics
import warnings
from functools import partial

import markovbn as mb
from benchmarks.harness import CORPUS, model_path, models, publish, table
from markovbn._runtime.limits import if_in_reach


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
        held.append(bool(low - 1e-12 <= exact <= high + 1e-12))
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


def solved(update, least_nodes, least_inputs=0):
    """The published models whose exact entropy takes a second or two, with that entropy."""
    for model in models(least_nodes, 130):
        if len((net := load({"model": model})).inputs) >= least_inputs:
            solve = partial(mb.basins, net, update=update, _transients=False)
            if (exact := if_in_reach(solve, 2)) is not None:
                yield model, net, exact.entropy


def of_solved(cases, seeds, **options):
    for model, net, exact in cases:
        for seed in range(1000 * int(model), 1000 * int(model) + seeds):
            yield mb.basins(net, method="sample", seed=seed, **options), exact


def crowded_settings(seeds):
    """One setting in 256 has 2^12 attractors, and the others have one."""
    gate = " & ".join(f"u{i}" for i in range(8))
    lines = [f"a{i}, a{i} & {gate}" for i in range(12)] + [f"v{i}, v{i}" for i in range(12)]
    net, exact = mb.parse("\n".join(lines)), (20 + 12 / 256) * math.log(2)
    return ((mb.basins(net, method="sample", samples=1 << 18, seed=s), exact) for s in range(seeds))


def others(seeds):
    """The share of the intervals of the mean transient, and of the activities, that hold."""
    transients, activities = [], []
    for row in known("synchronous"):
        if int(row["nodes"]) <= 22:
            exact = mb.basins(net := load(row))
            for seed in range(1000 * int(row["model"]), 1000 * int(row["model"]) + seeds):
                found = mb.basins(net, method="sample", samples=1000, seed=seed)
                low, high = found.transient_interval
                transients.append(low <= exact.mean_transient <= high)
                for name, (low, high) in found.activity_intervals.items():
                    if low < high and 0 < exact.activity[name] < 1:
                        activities.append(low <= exact.activity[name] <= high)
    return [
        [f"{title}, 1,000 samples", f"{len(held):,}", f"{statistics.mean(held):.1%}", "", ""]
        for title, held in (("Mean transient", transients), ("Each activity", activities))
    ]


def hard_activities(title, net, options, truths, seeds):
    """The share of the intervals that hold, for some nodes whose activities have a closed form."""
    held = []
    for seed in range(seeds):
        found = mb.basins(net, update="asynchronous", method="sample", seed=seed, **options)
        ends = found.activity_intervals
        held += [ends[name][0] <= truth <= ends[name][1] for name, truth in truths.items()]
    return [title, f"{len(held):,}", f"{statistics.mean(held):.1%}", "", ""]


def built_to_break():
    chain = ["A, !A", "B, !B", "c0, A | B", *(f"c{i + 1}, c{i}" for i in range(30))]
    truths = {f"c{i}": 0.75 for i in (0, 10, 20, 30)}
    title = "Each activity along a chain in an attractor too large to list"
    yield hard_activities(title, mb.parse("\n".join(chain)), {"samples": 16_384}, truths, 60)
    options = {"rates": {"F": 1e12}, "start": {"S": 0.6, "A": 0, "B": 0}, "samples": 64}
    title = "An activity that unsettled trajectories decide"
    race = mb.parse("S, S\nA, S & !B\nB, S & !A\nF, !F & S\nC, A | B")
    yield hard_activities(title, race, options, {"C": 0.6}, 250)


def few_settings(seeds):
    """One setting in 8 has two attractors, and a sample of 16 settings may miss them all."""
    net = mb.parse("\n".join(["A, A & u0 & u1 & u2", *(f"v{i}, v{i}" for i in range(14))]))
    exact = mb.basins(net).entropy
    return ((mb.basins(net, method="sample", samples=256, seed=s), exact) for s in range(seeds))


def main():
    synchronous = "synchronous", "large"
    many_inputs = list(solved("synchronous", 33, least_inputs=15))
    large, update = list(solved("asynchronous", 17)), {"update": "asynchronous"}
    rows = [
        line("h(w), synchronous, 1,000 samples", weights(synchronous, 3, samples=1000)),
        line("h(w), synchronous, 20,000 samples", weights(synchronous, 3, samples=20_000)),
        line("h(w), synchronous, default", weights(synchronous, 2)),
        line("h(w), 15 or more inputs, 50,000 samples", of_solved(many_inputs, 15, samples=50_000)),
        line("h(w), 15 or more inputs, default", of_solved(many_inputs, 6)),
        line(
            "h(w), asynchronous, 2,000 samples",
            weights(["asynchronous"], 10, samples=2000, update="asynchronous"),
        ),
        line(
            "h(w), asynchronous, 17 to 130 nodes, 20,000 samples",
            of_solved(large, 5, samples=20_000, **update),
        ),
        line("h(w), asynchronous, 17 to 130 nodes, default", of_solved(large, 3, **update)),
        line("h(w), where rare settings have 4,096 attractors", crowded_settings(200)),
        line("h(w), where rare settings of the inputs differ, 256 samples", few_settings(250)),
        *others(3),
        *built_to_break(),
    ]
    header = ["Estimate", "Runs", "Interval holds", "Mean error", "Median half-width"]
    publish(
        "sampling",
        f"""## Sampled w

`python -m benchmarks.sampling`. `method="sample"` on every published model whose entropy is in the
reference answers, with a new seed for each run. The rows that give a number of inputs or of nodes
are of the models that `basins` solves exactly in two seconds. Errors and widths are in nats. The
rows of the mean transient and of each activity are of the models of up to 22 nodes, and leave out
activities of 0 and 1. The rows that describe a construction are of networks built to break the
intervals.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()

"""Phenotypes and screens: how often their intervals hold, and the speed against a plain loop."""

import itertools
import sys
import warnings
from collections import defaultdict
from functools import partial
from unittest import mock

import markovbn as mb
from benchmarks.harness import best_time, model_path, publish, table

WATCHED = {
    "064": ["v_Clostridium_difficile", "v_Other"],
    "091": ["v_Apoptosis", "v_ERK"],
    "095": ["v_Rum1", "v_Ste9"],
    "074": ["v_Apoptosis_", "v_Fas"],
}
Q, SEEDS = 0.02, 12


def held(estimate, truth, name):
    """For each estimated row, whether its interval holds the truth."""
    if f"{name}_low" not in estimate:
        return []
    rows = estimate[estimate[f"{name}_low"].notna()]
    rows = rows[["unknown" not in labels for labels in rows.index]]
    exact = truth[name].reindex(rows.index, fill_value=0)
    return exact.between(rows[f"{name}_low"] - 1e-12, rows[f"{name}_high"] + 1e-12).tolist()


def coverage():
    hits = defaultdict(list)
    for (model, nodes), update in itertools.product(
        WATCHED.items(), ["synchronous", "asynchronous"]
    ):
        net = mb.load(model_path(model))
        truth = mb.phenotypes(mb.stationary(net, Q, update=update), nodes)
        screen = partial(mb.screen, net, pins=nodes[1], watch=nodes[0], update=update, n_jobs=1)
        changes = screen()
        sampled = partial(mb.basins, method="sample", samples=1000)
        for seed in range(SEEDS):
            found = sampled(net, update=update, seed=seed)
            hits["Phenotypes, w"] += held(mb.phenotypes(found, nodes), truth, "weight")
            noisy = mb.stationary(net, Q, update=update, method="sample", steps=1e6, seed=seed)
            hits["Phenotypes, ν"] += held(mb.phenotypes(noisy, nodes, seed=seed), truth, "nu")
            with mock.patch("markovbn.questions.screens.basins", sampled):
                estimate = screen(seed=seed)
            hits["Screens, change of h(w)"] += held(estimate, changes, "entropy_change")
            hits["Screens, change of an activity"] += held(estimate, changes, f"{nodes[0]}_change")
    rows = [(name, len(x), f"{sum(x) / len(x):.1%}") for name, x in hits.items()]
    publish(
        "questions-coverage",
        f"Models {', '.join(sorted(WATCHED))} under both updates, forced through sampling with "
        f"{SEEDS} seeds: 1,000 trajectories for w, and a million steps at q = {Q} for ν.\n\n"
        + table(["Estimate", "95% intervals", "Holding the exact value"], rows),
    )


def loop(net, pins):
    return [mb.basins(net.fix(each)) for each in pins]


def speed():
    rows = []
    for model, question in ("022", mb.conditions), ("047", mb.conditions), ("032", mb.screen):
        net = mb.load(model_path(model))
        labels = question(net, n_jobs=1).index
        if question is mb.screen:
            pins = [{name: value} for name, value in labels]
        else:
            pins = [dict(zip(net.inputs, values, strict=True)) for values in labels]
        ours, plain = (
            best_time(partial(question, net, n_jobs=1)),
            best_time(partial(loop, net, pins)),
        )
        figures = f"{ours:.3f} s", f"{plain:.3f} s", f"{plain / ours:.1f}"
        rows.append((f"`{question.__name__}`", model, len(net.nodes), len(pins), *figures))
    header = ["Call", "Model", "Nodes", "Rows", "One worker", "Loop over `fix`", "Ratio"]
    title = (
        "## Conditions and screens\n\n`python -m benchmarks.questions speed`. One call beside a "
        "loop of `basins` over `fix`, best of three."
    )
    publish("questions-speed", f"{title}\n\n{table(header, rows)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    for part in (coverage, speed):
        if part.__name__ in sys.argv or not {"coverage", "speed"} & {*sys.argv}:
            part()

"""Draws docs/images/nu-against-w.png from the outcomes of `benchmarks.survey_nu`."""

import math

import matplotlib.pyplot as plt
import numpy as np

import markovbn as mb
from benchmarks.harness import ROOT, model_path, models
from markovbn.plot.canvas import COLORS, GREY


def with_errors(rows, name, less=0):
    value, low, high = np.array([row[name] for row in rows]).reshape(-1, 3).T
    return value - less, [(value - low).clip(0), (high - value).clip(0)]


def is_exact(row):
    return all(row[name][1] == row[name][2] for name in ("w", "nu", "distance"))


def draw(outcomes, q, widest):
    """`outcomes` has the rows by model, of those whose half-widths are at most `widest`."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.2), layout="constrained")
    ranked = list(enumerate(sorted(outcomes, key=lambda model: outcomes[model]["distance"][0]), 1))
    for exact, color, label in ((True, COLORS[0], "exact"), (False, COLORS[1], "estimated")):
        mine = {rank: model for rank, model in ranked if is_exact(outcomes[model]) == exact}
        rows = [outcomes[model] for model in mine.values()]
        inputs = [len(mb.load(model_path(model)).inputs) for model in mine.values()]
        x, x_errors = with_errors(rows, "w", np.multiply(inputs, math.log(2)))
        y, y_errors = with_errors(rows, "nu", np.multiply(inputs, math.log(2)))
        style = {"fmt": "o", "color": color, "markersize": 3, "ecolor": (color, 0.4)}
        left.errorbar(x, y, y_errors, x_errors, label=f"{label} ({len(rows)})", **style)
        right.errorbar(list(mine), *with_errors(rows, "distance"), **style)
    left.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
    left.set(xlabel="h(w) - k ln 2, for k inputs", ylabel="h(ν) - k ln 2")
    right.set(xlabel="models, in order", ylabel="total variation between ν and w")
    left.legend(frameon=False, loc="upper left")
    figure.suptitle(
        f"Published models at q = {q:g}, with 95% intervals: the {len(outcomes)} of "
        f"{len(models())} that are known to within ± {widest}",
        fontsize=11,
    )
    figure.savefig(ROOT / "docs" / "images" / "nu-against-w.png", dpi=110)

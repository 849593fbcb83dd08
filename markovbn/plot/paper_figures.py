"""The paper's six figures, drawn from the tables of `markovbn.paper.reproduce`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import ScalarFormatter

from markovbn.paper.experiments import select
from markovbn.plot.canvas import COLORS, GREY


def paper_figure(number: int, data: pd.DataFrame) -> Figure:
    """Figure `number`. Bands are 95% intervals of the mean."""
    draw, size = {
        1: (_examples, (8.5, 3.3)),
        2: (_freezing, (8.5, 3.6)),
        3: (_entropy, (8.5, 3.6)),
        4: (_transients, (8.5, 3.6)),
        5: (_chaos, (5.5, 3.6)),
        6: (_deviations, (8.5, 6.4)),
    }[number]
    figure = Figure(size, layout="constrained")
    draw(figure, data)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False, fontsize="small")
        if ax.axison and ax.get_yscale() == "linear":
            ax.set_ylim(bottom=0)
    return figure


def _examples(figure: Figure, arrows: pd.DataFrame) -> None:
    """Figure 1: a loop, with the arrows that each excess adds to it."""
    n = arrows["target"].max()
    angles = np.pi / 2 - 2 * np.pi * np.arange(-1, n) / n
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    graphs = arrows.groupby("excess")
    for ax, (excess, graph) in zip(figure.subplots(1, len(graphs)), graphs, strict=True):
        ax.set(xlim=(-1.4, 1.4), ylim=(-1.4, 1.4), aspect="equal", title=f"e = {excess}")
        ax.set_axis_off()
        ax.scatter(*places[1:].T, s=90, color=COLORS[0], zorder=3)
        for _, source, target, added in graph.itertuples(index=False):
            style: dict[str, Any] = {"color": COLORS[5] if added else "#444444", "linewidth": 1.3}
            if source == target:
                ax.add_patch(Circle(1.17 * places[source], 0.15, fill=False, **style))
                continue
            style |= {"arrowstyle": "-|>", "mutation_scale": 11, "shrinkA": 5, "shrinkB": 5}
            # Added arrows bend inwards, the short ones most, to keep clear of the loop.
            steps = (target - source + n // 2) % n - n // 2
            style["connectionstyle"] = f"arc3,rad={0.6 / steps if added else 0}"
            ax.add_patch(FancyArrowPatch(places[source], places[target], **style))


def _curve(ax: Axes, rows: pd.DataFrame, x: str, color: str, label: str, **style: Any) -> None:
    """The mean against the column `x`, in a band for its interval."""
    ax.fill_between(rows[x], rows["low"], rows["high"], color=color, alpha=0.2, linewidth=0)
    ax.plot(rows[x], rows["mean"], color=color, label=label, **{"marker": ".", "ms": 4, **style})


def _against_excess(figure: Figure, data: pd.DataFrame, names: dict[str, str], ylabel: str) -> None:
    """Ten nodes on the left; on the right every size, for the first of the named measures."""
    left, right = figure.subplots(1, 2)
    for color, (measure, name) in zip(COLORS, names.items(), strict=False):
        for allowed, style in (True, "-"), (False, "--"):
            rows = select(data, measure, n=10, self_loops=allowed)
            label = f"{name}{'with' if allowed else 'without'} self-loops"
            shade = color if allowed or len(names) > 1 else COLORS[1]
            _curve(left, rows, "excess", shade, label, linestyle=style, marker="")
    left.set(title="n = 10", xlabel="excess e", ylabel=ylabel)
    measure, name = next(iter(names.items()))
    sizes = select(data[data["excess"] > 0], measure, self_loops=True).groupby("n")
    for color, (n, rows) in zip(COLORS, sizes, strict=False):
        _curve(right, rows, "excess", color, f"n = {n}")
    right.set(title=f"{name}with self-loops", xlabel="excess e", xscale="log")
    right.set_xticks([1, 2, 3, 5, 10, 20, 50, 100])
    right.xaxis.set_major_formatter(ScalarFormatter())


def _freezing(figure: Figure, data: pd.DataFrame) -> None:
    """Figure 2: how often a component has one fixed point, or one attractor."""
    names = {"frozen": "one fixed point, ", "one_attractor": "one attractor, "}
    _against_excess(figure, data, names, "probability")
    figure.axes[0].set_ylim(top=1)


def _entropy(figure: Figure, data: pd.DataFrame) -> None:
    """Figure 3: the basin entropy of the components that have several attractors."""
    _against_excess(figure, data, {"entropy_if_several": ""}, "⟨h⟩ given several attractors, nats")


def _transients(figure: Figure, data: pd.DataFrame) -> None:
    """Figure 4: the mean transient time of the components."""
    _against_excess(figure, data, {"mean_transient": ""}, "mean transient time ⟨χ⟩")


def _chaos(figure: Figure, data: pd.DataFrame) -> None:
    """Figure 5: the mean transient time of NK networks, from order to chaos."""
    ax = figure.subplots()
    ax.axvline(1, color=GREY, linestyle=":")
    for color, (n, rows) in zip(COLORS, data.groupby("n"), strict=False):
        _curve(ax, rows, "sensitivity", color, f"n = {n}")
    ax.set(xlabel="expected sensitivity s", ylabel="mean transient time ⟨χ⟩")
    ax.set_title(f"NK networks, K = {data['k'].iloc[0]}")


def _deviations(figure: Figure, data: pd.DataFrame) -> None:
    """Figure 6: the distance of ν from w, by the length of the series and by the nodes."""
    axes = figure.subplots(2, 2, sharex="col")
    measures = {"sigma": "σ", "total_variation": "total variation"}
    for (left, right), (measure, name) in zip(axes, measures.items(), strict=True):
        by_length = select(data, f"sampled_{measure}", panel="a").astype({"steps": float})
        by_size = select(data, f"sampled_{measure}", panel="b")
        exact = select(data, measure, panel="exact")
        limit = exact[exact["n"] == by_length["n"].iloc[0]].iloc[0]
        level = by_length.assign(**limit[["mean", "low", "high"]])
        _curve(left, by_length, "steps", COLORS[0], "ν from a series")
        _curve(left, level, "steps", COLORS[1], "exact ν", marker="")
        _curve(right, by_size, "n", COLORS[0], "ν from a series")
        _curve(right, exact, "n", COLORS[1], "exact ν")
        left.set(xscale="log", ylabel=f"mean {name} between ν and w")
    axes[0, 0].set_title("(a) n = 10, q = 0.01")
    axes[0, 1].set_title("(b) m = 10,000, q = 0.01")
    axes[1, 0].set_xlabel("length m of the series")
    axes[1, 1].set_xlabel("nodes n")

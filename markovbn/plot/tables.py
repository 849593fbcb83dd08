"""Plots of tables: those of `screen` and `conditions`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from markovbn._runtime.checks import check_choice, check_count
from markovbn.errors import InputError
from markovbn.plot import canvas
from markovbn.plot.canvas import DARK, GREY, PALE, PLAIN, short_label

_TITLES = {
    "n_attractors": "number of attractors",
    "weight_entropy": "h(w), nats",
    "entropy": "h(w), nats",
    "nu_entropy": "h(ν), nats",
    "total_variation": "total variation of ν from w",
}
_OTHER_NAME = {"weight_entropy": "entropy", "entropy": "weight_entropy"}
# A convention: the space for one line of small text.
_ROW_INCHES = 0.22


def screen(
    table: pd.DataFrame, measure: str | None = None, *, top: int = 30, ax: Axes | None = None
) -> Axes:
    """Draw how each pin changes a measure, the largest change first.

    A node's knockout and over-expression share a line. Estimates have their 95% intervals.

    Parameters
    ----------
    table : DataFrame
        The result of `markovbn.screen`, or some of its rows.
    measure : str, optional
        A column such as "nu_entropy", or a watched node. By default the first watched node, or
        else "weight_entropy".
    top : int
        The most lines to draw.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.screen(mb.screen(mb.datasets.cell_cycle()), top=2)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['Cdc20', 'CycD']
    """
    measure, title = _measure(table, "screen", measure, "_change")
    change, nodes = table[f"{measure}_change"], table.index.get_level_values(0)
    values = table.index.get_level_values(1).astype(str)
    single = values.isin(["0", "1"])
    lines = np.where(single, nodes, nodes + " = " + values)
    sizes = change.abs().round(12).groupby(lines, sort=False).max()
    shown = sizes.sort_values(ascending=False, kind="stable").index[: check_count("top", top, 1)]
    ax = canvas.axes_or_new(ax, (6.4, 1.4 + (_ROW_INCHES + 0.04) * len(shown)))
    places = shown.get_indexer(lines)
    kinds = [("pinned off", values == "0", -0.2, PALE), ("pinned on", values == "1", 0.2, DARK)]
    for label, mine, shift, color in [*kinds, (None, ~single, 0.0, GREY)]:
        if (chosen := mine & (places >= 0)).any():
            style = {"height": 0.4 if shift else 0.7, "color": color, "label": label}
            _bars(ax, places[chosen] + shift, table[chosen], f"{measure}_change", style)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(range(len(shown)), [short_label(x, 40) for x in shown], size="small", **PLAIN)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    base = table.attrs.get("untouched", {}).get(measure, np.nan)
    ax.set_xlabel(f"change in {title}" + f" (untouched: {base:.4g})" * bool(base == base), **PLAIN)
    _caption(ax, change, len(shown), len(sizes), "largest")
    if ax.get_legend_handles_labels()[0]:
        canvas.legend_above(ax, ncols=2, fontsize="small")
    return ax


def conditions(
    table: pd.DataFrame, measure: str | None = None, *, top: int = 32, ax: Axes | None = None
) -> Axes:
    """Draw a bar for each input condition, the highest first, above dots for its inputs.

    A multistable condition's bar is dark, and carries its number of attractors.

    Parameters
    ----------
    table : DataFrame
        The result of `markovbn.conditions`, or some of its rows.
    measure : str, optional
        A column such as "nu_entropy", or a watched node. By default the first watched node, or
        else "weight_entropy".
    top : int
        The most conditions to draw. Of more, half are the highest and half span the rest.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.conditions(mb.conditions(mb.datasets.segment_polarity()))
    >>> len(ax.patches)
    8
    """
    measure, title = _measure(table, "conditions", measure, "")
    ranked = table.loc[:, [measure, "n_attractors"]].round(12).to_numpy(float)
    order = np.lexsort((-ranked[:, -1], -ranked[:, 0]))
    count = min(check_count("top", top, 1), len(table))
    spread = np.linspace(count // 2, len(table) - 1, count - count // 2).round().astype(int)
    rows = table.iloc[order[np.r_[: count // 2, spread]]]
    inputs = [name for name in table.index.names if name is not None]
    names = [short_label(name) for name in inputs]
    width = max(4.8, 1.2 + 0.08 * max(map(len, names), default=0) + _ROW_INCHES * count)
    ax = canvas.axes_or_new(ax, (width, 3.2 + _ROW_INCHES * len(inputs)))
    places, several = np.arange(count), (rows["n_attractors"] > 1).to_numpy()
    bars = _bars(ax, places, rows, measure, {"color": np.where(several, DARK, PALE)}, ax.bar)
    numbers = [f"{n:,.0f}" if 1 < n < 1e4 else f"{n:.0e}" * (n > 1) for n in rows["n_attractors"]]
    turned = 90 * (max(map(len, numbers)) > 2)
    ax.bar_label(bars, numbers, fontsize="small", padding=2, rotation=turned)

    # The inputs lie below the bars, at negative heights.
    highest = np.nan_to_num(rows.filter([measure, f"{measure}_high"]).max(axis=None)) or 1.0
    levels = -highest * 1.15 / 11 * (1 + np.arange(len(inputs)))
    for level, name in zip(levels, inputs, strict=True):
        on = rows.index.get_level_values(name) == 1
        fills = np.where(on, DARK, "white")
        rims = np.where(on, DARK, PALE).tolist()
        ax.scatter(places, np.full(count, level), 36, fills, edgecolors=rims)
    scale = MaxNLocator(5, steps=[1, 2, 5, 10], integer=measure == "n_attractors")
    ticks = [tick for tick in scale.tick_values(0, highest) if 0 <= tick <= 1.15 * highest]
    ax.set_yticks([*ticks, *levels], [*(f"{x:g}" for x in ticks), *names], size="small", **PLAIN)
    ax.set(xticks=[], xlim=(-0.7, count - 0.3), ylim=(0, 1.15 * highest))
    if inputs:
        ax.set_ylim(bottom=levels[-1] + 0.7 * levels[0])
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_title(title, loc="left", fontsize="medium", **PLAIN)
    legend = ["filled dot: input on"] * bool(inputs) + ["number: attractors"] * bool(several.any())
    ax.set_xlabel("; ".join(legend), fontsize="small")
    _caption(ax, table[measure], count, len(table), f"(the {count // 2} highest first)")
    return ax


def _measure(table: Any, plot: str, measure: str | None, ending: str) -> tuple[str, str]:
    """The column to draw, and its title."""
    is_table = isinstance(table, pd.DataFrame) and "n_attractors" in table
    if not is_table or ("n_attractors_change" in table) != bool(ending):
        raise InputError(f"plot.{plot} takes the table that {plot} returns")
    if table.empty:
        raise InputError("this table has no row, so there is nothing to draw")
    watch = table.attrs.get("watch", {})
    titles = _TITLES | {column: f"activity of {short_label(x)}" for x, column in watch.items()}
    measure = next(iter(watch.values()), "entropy") if measure is None else measure
    # h(w) has two names, and a stored or a narrowed table may hold only one.
    if measure in _OTHER_NAME and measure + ending not in table:
        measure = _OTHER_NAME[measure]
    check_choice("measure", measure, [name for name in titles if name + ending in table])
    return measure, titles[measure]


def _bars(
    ax: Axes, places: Any, rows: pd.DataFrame, name: str, style: dict[str, Any], draw: Any = None
) -> Any:
    """Bars with their intervals, lying unless another way to `draw` them is given."""
    bars = (draw or ax.barh)(places, rows[name].fillna(0), **style)
    ends = [rows[column] for column in (f"{name}_low", f"{name}_high") if column in rows]
    if ends:
        (ax.vlines if draw else ax.hlines)(places, *ends, color="#D00000", linewidth=1)
    for place in places[rows[name].isna()]:
        ax.annotate(" ?", (place, 0) if draw else (0, place), va="center", size="small")
    return bars


def _caption(ax: Axes, values: pd.Series, shown: int, total: int, which: str) -> None:
    """Say how many rows are left out or unknown, and open the frame."""
    parts = [f"{shown:,} {which} of {total:,}"] * (shown < total)
    parts += [f"{values.isna().sum():,} unknown"] * values.hasnans
    ax.set_title("; ".join(parts), loc="right", fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)

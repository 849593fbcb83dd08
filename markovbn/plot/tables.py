"""Plots of tables: those of `screen`, `conditions` and `timeseries.compare_estimators`."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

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
_SCORES = {
    "error_nu": "mean |error| in h(ν), nats",
    "error_w": "mean |error| in h(w), nats",
    "error_stationary": "mean |error| in h(ν) of the learnt network, nats",
    "total_variation": "mean total variation from ν",
    "agreement": "mean share of right labels",
}
# The columns of a comparison that get lines of their own where they vary, and the styles of those.
_SETTINGS = ("q", "measurement_noise", "unobserved", "replicates", "start", "every", "missing")
_MARKERS = "osD^vP"
_STYLES = ("-", "--", ":", "-.")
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


def estimator_errors(
    table: pd.DataFrame, measure: str = "error_nu", *, ax: Axes | None = None
) -> Axes:
    """Draw each estimator's mean error against m, with the 95% interval of the mean.

    The mean is over networks and repeats. Settings that differ get lines of their own, and the
    legend counts the fits that have no score.

    Parameters
    ----------
    table : DataFrame
        The result of `markovbn.timeseries.compare_estimators`.
    measure : str
        A column of scores, such as "error_w", "total_variation" or "seconds".
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> table = mb.timeseries.compare_estimators(
    ...     mb.datasets.two_node(), [], steps=[100, 1000], repeats=3, seed=0, n_jobs=1
    ... )
    >>> mb.plot.estimator_errors(table).get_xlabel()
    'length of the series m'
    """
    from markovbn.ensembles.summary import summarize
    from markovbn.timeseries.trials import TRUE_LABELS

    if not isinstance(table, pd.DataFrame) or not {"estimator", "steps"} <= set(table.columns):
        raise InputError("plot.estimator_errors takes the table from compare_estimators")
    if table.empty:
        raise InputError("the table has no rows, so there is nothing to draw")
    varied = [name for name in _SETTINGS if name in table and table[name].nunique() > 1]
    means = summarize(table, ["estimator", *varied, "steps"], measure).sort_values("steps")
    names = list(table["estimator"].unique())
    settings = list(dict.fromkeys(map(tuple, table[varied].to_numpy(object))))
    ax = canvas.axes_or_new(ax, (7.6, 4.2))
    lines, labels = [], []
    for (name, *setting), rows in table.groupby(["estimator", *varied], sort=False):
        own = means[(means[["estimator", *varied]] == [name, *setting]).all(axis=1)]
        style: dict[str, Any] = {"color": "black", "markersize": 3, "linewidth": 1}
        if name != TRUE_LABELS:
            color = canvas.BASIN_COLORS[names.index(name) % len(canvas.BASIN_COLORS)]
            style = {"color": color, "markersize": 5, "linewidth": 1.8}
        number = settings.index(tuple(setting))
        form = _MARKERS[number % len(_MARKERS)] + _STYLES[number % len(_STYLES)]
        lines += ax.plot(own["steps"], own["mean"], form, **style)
        ax.vlines(own["steps"], own["low"].clip(lower=0), own["high"], style["color"], alpha=0.35)
        parts = [f"{key} {short_label(value)}" for key, value in zip(varied, setting, strict=True)]
        absent = int(rows[measure].isna().sum())
        unscored = f" ({absent} unscored)" if absent else ""
        labels.append(", ".join([short_label(name), *parts]) + unscored)
    ax.set_xscale("log")
    if len(lengths := means["steps"].unique()) <= 8:
        ax.set_xticks(lengths, [f"{length:,}" for length in lengths])
        ax.xaxis.set_minor_locator(NullLocator())
    drawn = means["mean"].dropna()
    if 0 < 10 * drawn.min() < drawn.max():
        ax.set_yscale("log")
        ax.set_ylim(bottom=drawn.min() / 2)
    ax.set_xlabel("length of the series m")
    ax.set_ylabel(_SCORES.get(measure, f"mean of {short_label(measure)}"), **PLAIN)
    # The labels are set afterwards, since matplotlib may skip one that starts with "_".
    legend = canvas.legend_beside(ax, handles=lines, labels=[""] * len(lines))
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, fontsize="small", **PLAIN)
    return ax

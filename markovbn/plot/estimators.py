"""The plot of `timeseries.compare_estimators`: mean scores against the length, or by design."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from markovbn.ensembles.summary import summarize
from markovbn.errors import InputError
from markovbn.plot import canvas
from markovbn.plot.canvas import GREY, PLAIN, short_label

_SCORES = {
    "error_nu": "mean |error| in h(ν), nats",
    "error_w": "mean |error| in h(w), nats",
    "error_stationary": "mean |error| in h(ν) of the learnt network, nats",
    "signed_error_nu": "bias in h(ν), nats",
    "signed_error_w": "bias in h(w), nats",
    "signed_error_stationary": "bias in h(ν) of the learnt network, nats",
    "total_variation": "mean total variation from ν",
    "agreement": "mean share of right labels",
}
# For a score of the counted h(ν), the same score of a learnt network.
_LEARNT = {
    "error_nu": "error_stationary",
    "signed_error_nu": "signed_error_stationary",
    "covered": "covered_stationary",
}
# The columns of a comparison that get lines of their own where they vary, and the styles of those.
_SETTINGS = ("q", "measurement_noise", "unobserved", "replicates", "start", "every", "missing")
_MARKERS = "osD^vP"
_STYLES = ("-", "--", ":", "-.")
# By design, errors above this many nats get a logarithmic axis. A convention.
_LINEAR_ERRORS = 0.01


class _Entry(NamedTuple):
    """A line of the legend."""

    line: Line2D
    label: str


def estimator_errors(
    table: pd.DataFrame, measure: str = "error_nu", *, ax: Axes | None = None
) -> Axes:
    """Draw each estimator's mean error against m or by design, with the 95% interval of the mean.

    The mean is over networks and repeats. Settings that differ get lines of their own, and the
    legend counts the fits that have no score. If the table has several designs, each gets a row,
    in which an open marker shows the error of the network that an estimator has learnt.

    Parameters
    ----------
    table : DataFrame
        The result of `markovbn.timeseries.compare_estimators`.
    measure : str
        A column of scores, such as "error_w", "signed_error_nu", "total_variation" or "seconds".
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
    if not isinstance(table, pd.DataFrame) or not {"estimator", "steps"} <= set(table.columns):
        raise InputError("plot.estimator_errors takes the table from compare_estimators")
    if table.empty:
        raise InputError("the table has no rows, so there is nothing to draw")
    has_designs = "design" in table and table["design"].nunique() > 1
    ax, entries = (_by_design if has_designs else _against_length)(table, measure, ax)
    set_title = ax.set_xlabel if has_designs else ax.set_ylabel
    set_title(_SCORES.get(measure, f"mean of {short_label(measure)}"), **PLAIN)
    # The labels are set afterwards, since matplotlib may skip one that starts with "_".
    lines = [entry.line for entry in entries]
    legend = canvas.legend_beside(ax, handles=lines, labels=[""] * len(lines))
    for text, entry in zip(legend.get_texts(), entries, strict=True):
        text.set(text=entry.label, fontsize="small", **PLAIN)
    return ax


def _against_length(
    table: pd.DataFrame, measure: str, ax: Axes | None
) -> tuple[Axes, list[_Entry]]:
    """A line for each estimator and setting."""
    varied = _varied(table, _SETTINGS)
    means = _means(table, ["estimator", *varied, "steps"], measure).sort_values("steps")
    settings = list(dict.fromkeys(map(tuple, table[varied].to_numpy(object))))
    ax, entries = canvas.axes_or_new(ax, (7.6, 4.2)), []
    for (name, *setting), rows in table.groupby(["estimator", *varied], sort=False):
        own = means[(means[["estimator", *varied]] == [name, *setting]).all(axis=1)]
        style, number = _style(table, name), settings.index(tuple(setting))
        form = _MARKERS[number % len(_MARKERS)] + _STYLES[number % len(_STYLES)]
        (line,) = ax.plot(own["steps"], own["mean"], form, **style)
        ax.vlines(own["steps"], own["low"], own["high"], style["color"], alpha=0.35)
        entries.append(_Entry(line, _label(name, rows, varied) + _unscored(rows[measure])))
    ax.set_xscale("log")
    if len(lengths := means["steps"].unique()) <= 8:
        ax.set_xticks(lengths, [f"{length:,}" for length in lengths])
        ax.xaxis.set_minor_locator(NullLocator())
    drawn = means["mean"].dropna()
    if 0 < 10 * drawn.min() < drawn.max():
        ax.set_yscale("log")
        ax.set_ylim(bottom=drawn.min() / 2)
    ax.set_xlabel("length of the series m")
    return ax, entries


def _by_design(table: pd.DataFrame, measure: str, ax: Axes | None) -> tuple[Axes, list[_Entry]]:
    """A row for each design, and for each setting that varies within it."""
    names: list[str] = []
    cases = []
    for design, rows in table.groupby("design", sort=False):
        varied = _varied(rows, ("steps", *_SETTINGS))
        for _, case in rows.groupby(["design", *varied], sort=False):
            cases.append(case.assign(place=len(names)))
            names.append(_label(design, case, varied))
    table, learnt, marks = pd.concat(cases), _LEARNT.get(measure, ""), []
    for name, rows in table.groupby("estimator", sort=False):
        marks.append((rows, measure, short_label(name), _style(table, name) | {"marker": "o"}))
        if learnt in rows and rows[learnt].notna().any():
            style = _style(table, name) | {"marker": "D", "markerfacecolor": "white"}
            marks.append((rows, learnt, f"{short_label(name)}, learnt network", style))

    height = 1.1 + len(names) * max(0.3, 0.11 * len(marks))
    ax, entries, largest = canvas.axes_or_new(ax, (8.4, max(height, 2.6))), [], 0.0
    shifts = np.linspace(-0.5, 0.5, len(marks) + 2)[1:-1]
    for (rows, column, label, style), shift in zip(marks, shifts, strict=True):
        means = _means(rows, ["place"], column)
        (line,) = ax.plot(means["mean"], means["place"] + shift, linestyle="", **style)
        ax.hlines(means["place"] + shift, means["low"], means["high"], style["color"], alpha=0.35)
        entries.append(_Entry(line, label + _unscored(rows[column])))
        largest = max(largest, means["mean"].abs().max())
    for place in range(1, len(names), 2):
        ax.axhspan(place - 0.5, place + 0.5, color="#F3F3F3", zorder=0)
    if "error" in measure:
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=1)
        if largest > 10 * _LINEAR_ERRORS:
            ax.set_xscale("symlog", linthresh=_LINEAR_ERRORS, linscale=0.5)
            ax.xaxis.set_major_formatter("{x:g}")
            ax.autoscale(axis="x")
    ax.set_yticks(range(len(names)), names, size="small", **PLAIN)
    ax.set_ylim(len(names) - 0.5, -0.5)
    return ax, entries


def _means(table: pd.DataFrame, by: list[str], measure: str) -> pd.DataFrame:
    """The means with their intervals, which stop at 0 if the score cannot be negative."""
    means = summarize(table, by, measure)
    return means if measure.startswith("signed") else means.assign(low=means["low"].clip(lower=0))


def _varied(table: pd.DataFrame, settings: tuple[str, ...]) -> list[str]:
    return [name for name in settings if name in table and table[name].nunique() > 1]


def _label(name: object, rows: pd.DataFrame, settings: list[str]) -> str:
    """A name, with some `settings` that all its `rows` share."""
    parts = (f"{setting} {short_label(rows[setting].iloc[0])}" for setting in settings)
    return ", ".join([short_label(name), *parts])


def _unscored(scores: pd.Series) -> str:
    return f" ({scores.isna().sum()} unscored)" if scores.hasnans else ""


def _style(table: pd.DataFrame, name: object) -> dict[str, Any]:
    """An estimator has its own colour. The true labels are a thin black reference."""
    from markovbn.timeseries.trials import TRUE_LABELS

    if name == TRUE_LABELS:
        return {"color": "black", "markersize": 3, "linewidth": 1}
    number = list(table["estimator"].unique()).index(name) % len(canvas.BASIN_COLORS)
    return {"color": canvas.BASIN_COLORS[number], "markersize": 5, "linewidth": 1.8}

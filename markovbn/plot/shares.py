"""The shares of the basins: w beside ν at one noise level, and ν against the level."""

from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch

from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.result import Basins
from markovbn.errors import InputError
from markovbn.longrun.result import Stationary, describe_q
from markovbn.longrun.sweep import NoiseSweep
from markovbn.plot import canvas
from markovbn.plot.canvas import DARK, GREY, Chosen

# w and perhaps ν, each with any intervals, by their labels in the legend.
_Series: TypeAlias = dict[str, tuple[Floats, Floats | None]]

# The sizes below are conventions of the layout.
_MOST_BARS, _MOST_CURVES, _MOST_THIN_CURVES = 30, 10, 60
# More points than this go into an SVG or a PDF as pixels, which keeps the file small.
_MOST_VECTOR_POINTS = 5000
# Curves that differ by less than this share of their height cannot be told apart.
_TIE = 1e-6
# If the middle curve lies this far below the highest, most would crowd on a linear axis.
_CROWDED = 10


def weights(
    result: Basins | Stationary, *, attractors: Chosen = None, ax: Axes | None = None
) -> Axes:
    """Draw each basin's weight w, and beside it ν if the result has noise.

    Up to 30 attractors get bars, with the 95% intervals of estimates. More are ranked by weight,
    all of them, on a logarithmic scale.

    Parameters
    ----------
    result : Basins or Stationary
    attractors : sequence of int, optional
        The numbers of the attractors to show.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.weights(mb.stationary(mb.datasets.two_node(), q=0.1))
    >>> [round(float(bar.get_height()), 3) for bar in ax.patches]
    [0.25, 0.75, 0.201, 0.799]
    """
    basins = canvas.basins_in(result, "weights")
    series = {"w" if basins.exact else "w, estimated": (basins.weights, basins.weight_intervals)}
    if isinstance(result, Stationary):
        level = describe_q(result.q) if type(result) is Stationary else "q → 0"
        series[f"ν, {level}{'' if result.exact else ', estimated'}"] = (
            result.nu,
            result.nu_intervals,
        )
    elif result is not basins:
        raise InputError(f"plot.weights takes one ν, not a {type(result).__name__}")
    shown = canvas.heaviest(basins.weights, len(basins.weights), attractors)
    ax = canvas.axes_or_new(ax)
    keys = (_bars if len(shown) <= _MOST_BARS else _ranks)(ax, series, np.array(shown))
    ax.set_ylabel("probability")
    title = canvas.coverage(len(shown), basins, attractors)
    ax.set_title(title, loc="right", fontsize="small")
    canvas.legend_above(ax, handles=keys, ncols=1 if title else 2)
    return ax


def _bars(ax: Axes, series: _Series, shown: Indices) -> list[Any]:
    """Draw a bar for each share of each attractor, and return the legend's keys."""
    width = 0.8 / len(series)
    places = np.arange(len(shown))
    colors, keys = [canvas.attractor_color(number) for number in shown.tolist()], []
    for i, (label, (values, intervals)) in enumerate(series.items()):
        centres = places - 0.4 + (i + 0.5) * width
        # The colour tells the attractor, so a pale fill tells w from ν.
        fills = to_rgba_array([*colors, DARK], 1 if i == len(series) - 1 else 0.25)
        ax.bar(centres, values[shown], width, color=fills[:-1], edgecolor=colors, linewidth=0.7)
        keys.append(Patch(facecolor=fills[-1], edgecolor=DARK, label=label))
        if intervals is not None:
            ax.vlines(centres, *intervals[shown].T, color="black", linewidth=1)
    crowded = len(shown) * len(str(shown.max())) > 44
    ax.set_xticks(places, map(str, shown), rotation=90 if crowded else 0)
    ax.set_xlabel("attractor")
    return keys


def _ranks(ax: Axes, series: _Series, shown: Indices) -> list[Any]:
    """Draw w as a line and ν as points, against the rank by w, and return the legend's keys."""
    # Equal weights are common, and ordering them by ν turns a cloud into curves.
    order = shown[np.lexsort([-values[shown] for values, _ in reversed(series.values())])]
    ranks = np.arange(1, len(order) + 1)
    raster = len(order) > _MOST_VECTOR_POINTS
    # A logarithmic axis has no 0, so the intervals that start there run to its lower edge.
    arrays = [each for pair in series.values() for each in pair if each is not None]
    drawn = np.concatenate([np.ravel(each[order]) for each in arrays])
    floor = drawn.min(initial=1, where=drawn > 0) / 2
    for i, (label, (values, intervals)) in enumerate(series.items()):
        if zeros := np.count_nonzero(values[order] == 0):
            label += f" ({zeros:,} at 0)"
        style: dict[str, Any] = {"color": (DARK, GREY)[i], "rasterized": raster}
        ax.plot(
            ranks,
            values[order],
            "." if i else "-",
            label=label,
            markersize=4,
            zorder=3 - i,
            **style,
        )
        if intervals is not None:
            low, high = np.maximum(intervals[order].T, floor)
            ax.fill_between(ranks, low, high, alpha=0.2, lw=0, **style)
    if drawn.any():
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(floor, 2 * drawn.max())
    canvas.count_along_x(ax, 6, f"{len(order):,} attractors, ranked by w")
    return list(ax.lines[-len(series) :])


def noise_sweep(sweep: NoiseSweep, *, attractors: Chosen = None, ax: Axes | None = None) -> Axes:
    """Draw ν against q, with each basin's w as a dotted line.

    Among more than ten basins, those with equal curves share one. The ten curves that rise
    highest are coloured, and the others are thin and grey.

    Parameters
    ----------
    sweep : NoiseSweep
        The result of `markovbn.noise_sweep`.
    attractors : sequence of int, optional
        The numbers of the attractors that get a coloured curve.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.noise_sweep(mb.noise_sweep(mb.datasets.two_node(), [1e-4, 1e-2, 0.5]))
    >>> ax.get_xscale()
    'log'
    """
    canvas.check_kind(sweep, NoiseSweep, "noise_sweep", "noise_sweep")
    order = np.argsort(sweep.q)
    q, nu = sweep.q[order], sweep.nu[order]
    peaks = nu.max(axis=0)
    drawn_as = np.arange(len(peaks))
    if attractors is None and len(peaks) > _MOST_CURVES:
        drawn_as = _first_alike(np.vstack([nu, sweep.weights]))
    distinct = np.unique(drawn_as)
    shown = distinct[canvas.heaviest(peaks[distinct], _MOST_CURVES, attractors)]
    if q[0] == 0 < q[-1]:
        # ν jumps at q = 0, so no line may join that point to the others.
        gap = np.searchsorted(q, 0, side="right")
        q, nu = np.insert(q, gap, 0), np.insert(nu, gap, np.nan, axis=0)

    ax = canvas.axes_or_new(ax, (7.6, 4.2))
    for i, basin in enumerate(shown.tolist()):
        color, label = canvas.attractor_color(basin), _numbers(np.flatnonzero(drawn_as == basin))
        # Later markers are smaller, and leave earlier ones in sight where curves meet.
        size = 3 + 3 * (len(shown) - 1 - i) / max(len(shown) - 1, 2)
        ax.plot(q, nu[:, basin], "o-", color=color, markersize=size, label=label)
        ax.axhline(sweep.weights[basin], color=color, linestyle=":", linewidth=1)
    if len(others := np.setdiff1d(distinct, shown)):
        count = np.isin(drawn_as, others).sum()
        label = f"{count:,} other{'s' * int(count > 1)}"
        if len(others) > _MOST_THIN_CURVES:
            ranks = np.linspace(0, len(others) - 1, _MOST_THIN_CURVES).round().astype(int)
            others = others[np.argsort(peaks[others], kind="stable")[ranks]]
            label = f"{_MOST_THIN_CURVES} of {label}"
        curves = [np.column_stack([q, nu[:, basin]]) for basin in others]
        ax.add_collection(LineCollection(curves, color=GREY, lw=0.6, label=label, zorder=1))
    ax.plot([], [], ":", color="black", linewidth=1, label="w")
    _scale_q(ax, q)
    top = max(peaks.max(), sweep.weights[shown].max())
    if attractors is None and len(distinct) > 4 and 0 < _CROWDED * np.median(peaks[distinct]) < top:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(max(sweep.nu[sweep.nu > 0].min(), 1e-3 * peaks[peaks > 0].min()) / 2, 2 * top)
    else:
        ax.set_ylim(0, 1.08 * top)
    ax.set(xlabel="flip probability q", ylabel="long-run share ν of one basin")
    canvas.legend_beside(ax, title="attractor", fontsize="small")
    return ax


def _first_alike(curves: Floats) -> Indices:
    """For each column, the first that looks the same."""
    # The offset keeps round values, which are common, away from the edges of the bins.
    bins = np.floor(np.log(np.maximum(curves, 1e-300)) / _TIE + 0.37)
    _, first, inverse = np.unique(bins, axis=1, return_index=True, return_inverse=True)
    return first[inverse.ravel()]


def _numbers(tied: Indices) -> str:
    """The label of a curve that these attractors share."""
    few = tied if len(tied) <= 4 else tied[:3]
    return ", ".join(map(str, few)) + f" and {len(tied) - 3:,} more" * (len(few) < len(tied))


def _scale_q(ax: Axes, q: Floats) -> None:
    """Make the axis of q logarithmic if q spans a factor of 30, with a linear piece for q = 0."""
    positive = q[q > 0]
    if len(positive) and positive[-1] >= 30 * positive[0]:
        if q[0] > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive[0])
            ax.set_xlim(left=-0.3 * positive[0])

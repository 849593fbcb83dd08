"""The shares of the basins: w beside ν, and ν against q."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from numpy.typing import NDArray

from markovbn.errors import InputError
from markovbn.longrun.result import Stationary, describe_q
from markovbn.longrun.sweep import NoiseSweep
from markovbn.plot.canvas import COLORS, GREY, axes_or_new
from markovbn.plot.selection import BASIN_COLORS, Chosen, basins_in, coverage, heaviest

if TYPE_CHECKING:
    from markovbn.attractors.result import Basins

_MOST_BARS = 30
_MOST_VECTOR_POINTS = 5000


class _Series(NamedTuple):
    label: str
    values: NDArray[np.float64]
    intervals: NDArray[np.float64] | None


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
    basins = basins_in(result, "weights")
    series = [
        _Series("w" if basins.exact else "w, estimated", basins.weights, basins.weight_intervals)
    ]
    if isinstance(result, Stationary):
        level = describe_q(result.q) if type(result) is Stationary else "q → 0"
        label = f"ν, {level}{'' if result.exact else ', estimated'}"
        series.append(_Series(label, result.nu, result.nu_intervals))
    elif result is not basins:
        raise InputError(f"plot.weights takes one ν, not a {type(result).__name__}")
    shown = heaviest(basins.weights, len(basins.weights), attractors)
    ax = axes_or_new(ax)
    (_bars if len(shown) <= _MOST_BARS else _ranks)(ax, series, np.array(shown))
    ax.set_ylabel("probability")
    title = coverage(len(shown), basins, attractors)
    ax.set_title(title, loc="right", fontsize="small")
    columns = 1 if title else 2
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderaxespad=0
    )
    return ax


def _bars(ax: Axes, series: list[_Series], shown: NDArray[np.int64]) -> None:
    width = 0.8 / len(series)
    places = np.arange(len(shown))
    for i, (label, values, intervals) in enumerate(series):
        centres = places - 0.4 + (i + 0.5) * width
        ax.bar(centres, values[shown], width, label=label, color=COLORS[i])
        if intervals is not None:
            ax.vlines(centres, *intervals[shown].T, color="black", linewidth=1)
    crowded = len(shown) * len(str(shown.max())) > 44
    ax.set_xticks(places, map(str, shown), rotation=90 if crowded else 0)
    ax.set_xlabel("attractor")


def _ranks(ax: Axes, series: list[_Series], shown: NDArray[np.int64]) -> None:
    # Equal weights are common, and ordering them by ν turns a cloud into curves.
    order = shown[np.lexsort([-values[shown] for _, values, _ in reversed(series)])]
    ranks = np.arange(1, len(order) + 1)
    raster = len(order) > _MOST_VECTOR_POINTS
    # A logarithmic axis has no 0, so the intervals that start there run to its lower edge.
    drawn = np.concatenate([np.ravel(a[order]) for s in series for a in s[1:] if a is not None])
    floor = drawn.min(initial=1, where=drawn > 0) / 2
    for i, (label, values, intervals) in enumerate(series):
        zeros = np.count_nonzero(values[order] == 0)
        ax.plot(
            ranks,
            values[order],
            "." if i else "-",
            color=COLORS[i],
            label=label + (f" ({zeros:,} at 0)" if zeros else ""),
            markersize=4,
            zorder=3 - i,
            rasterized=raster,
        )
        if intervals is not None:
            low, high = np.maximum(intervals[order].T, floor)
            ax.fill_between(ranks, low, high, color=COLORS[i], alpha=0.2, lw=0, rasterized=raster)
    if drawn.any():
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(floor, 2 * drawn.max())
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set_xlabel(f"{len(order):,} attractors, ranked by w")


def noise_sweep(sweep: NoiseSweep, *, attractors: Chosen = None, ax: Axes | None = None) -> Axes:
    """Draw ν against q, with each basin's w as a dotted line.

    The ten basins whose ν rises highest get a curve each, and a grey band holds all others.

    Parameters
    ----------
    sweep : NoiseSweep
        The result of `markovbn.noise_sweep`.
    attractors : sequence of int, optional
        The numbers of the attractors that get a curve.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.noise_sweep(mb.noise_sweep(mb.datasets.two_node(), [1e-4, 1e-2, 0.5]))
    >>> ax.get_xscale()
    'log'
    """
    if not isinstance(sweep, NoiseSweep):
        raise InputError(
            f"plot.noise_sweep takes the result of noise_sweep, not a {type(sweep).__name__}"
        )
    order = np.argsort(sweep.q)
    q, nu = sweep.q[order], sweep.nu[order]
    shown = heaviest(nu.max(axis=0), len(BASIN_COLORS), attractors)
    if q[0] == 0 < q[-1]:
        # ν jumps at q = 0, so no line may join that point to the others.
        gap = np.searchsorted(q, 0, side="right")
        q, nu = np.insert(q, gap, 0), np.insert(nu, gap, np.nan, axis=0)
    ax = axes_or_new(ax, (7.2, 4.2))
    for i, basin in enumerate(shown):
        color = BASIN_COLORS[i % len(BASIN_COLORS)]
        # Basins often tie exactly, so later markers are smaller and leave earlier ones in sight.
        size = 3 + 4 * (len(shown) - 1 - i) / max(len(shown) - 1, 2)
        ax.plot(q, nu[:, basin], "o-", color=color, markersize=size, label=f"attractor {basin}")
        ax.axhline(sweep.weights[basin], color=color, linestyle=":", linewidth=1)
    ax.plot([], [], ":", color="black", linewidth=1, label="w")
    others = np.delete(nu, shown, axis=1)
    if others.size:
        label = f"range of {others.shape[1]:,} other{'s' * (others.shape[1] > 1)}"
        ax.fill_between(
            q, others.min(axis=1), others.max(axis=1), color=GREY, alpha=0.3, label=label
        )
    positive = q[q > 0]
    if len(positive) and positive[-1] >= 30 * positive[0]:
        if q[0] > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive[0])
            ax.set_xlim(left=-0.3 * positive[0])
    ax.set_ylim(0, 1.08 * max(sweep.nu.max(), sweep.weights[shown].max()))
    ax.set(xlabel="flip probability q", ylabel="long-run share ν")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax

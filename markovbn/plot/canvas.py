"""What every plot shares: axes, legends, labels, colours and the choice of attractors.

An attractor has one colour in every plot. A plot that leaves attractors out shows the heaviest, and
says so. A user's names are drawn as they are, and never read as mathematics.
"""

import colorsys
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.legend import Legend
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from markovbn._runtime.types import Floats
from markovbn.attractors.result import Basins, count_text
from markovbn.errors import InputError
from markovbn.longrun.result import chosen_attractors

# What ``attractors=`` takes: the numbers of some attractors, or None for the plot's own choice.
Chosen: TypeAlias = int | Sequence[int] | NDArray[np.integer] | None

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
# Yellow and black are left out: dark labels must show on every colour, and lines on white.
BASIN_COLORS = (*COLORS[:6], "#8C6BB1", "#A6761D", "#882255", "#999933")
# No attractor has these colours.
DARK, GREY, PALE = "#333333", "#999999", "#CCCCCC"
# Keywords for any call that draws a user's text: neither mathtext nor TeX may read it.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """`ax`, or the axes of a new figure of `size` inches."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def legend_beside(ax: Axes, **settings: Any) -> Legend:
    """A legend to the right of the axes."""
    return ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, **settings)


def legend_above(ax: Axes, **settings: Any) -> Legend:
    """A legend over the axes, at the left."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    return ax.legend(frameon=False, **place, **settings)


def count_along_x(ax: Axes, ticks: int, label: str) -> None:
    """Give the horizontal axis about so many `ticks`, at whole numbers."""
    ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=True))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(label)


def name_rows(ax: Axes, names: Sequence[object], most: int, first: float = 0) -> None:
    """Name the rows at the heights `first`, `first` + 1, ..., or `most` evenly spaced ones."""
    every = math.ceil(len(names) / most)
    labels = map(short_label, names[::every])
    ax.set_yticks(first + np.arange(0, len(names), every), labels, fontsize="small", **PLAIN)


def short_label(text: object, most: int = 28) -> str:
    """`text` on one line, its middle left out if it is long. Draw it with `PLAIN`."""
    line = "".join(mark if mark.isprintable() else " " for mark in str(text))
    return line if len(line) <= most else f"{line[: most - 7]}…{line[-6:]}"


def attractor_color(number: int) -> str:
    """The colour of an attractor and its basin in every plot. It depends only on the number."""
    if number < len(BASIN_COLORS):
        return BASIN_COLORS[number]
    # Irrational steps never come back to a colour, and keep neighbouring numbers far apart.
    hue, light, saturation = (number * step % 1 for step in (0.6180339887, 0.4142135624, 0.7320508))
    return to_hex(colorsys.hls_to_rgb((hue + 0.3) % 1, 0.3 + 0.3 * light, 0.4 + 0.3 * saturation))


def check_kind(result: object, kinds: Any, plot: str, makers: str) -> None:
    """Refuse a `result` that is not of the `kinds` which the functions named in `makers` return."""
    if not isinstance(result, kinds):
        raise InputError(f"plot.{plot} takes the result of {makers}, not a {type(result).__name__}")


def basins_in(result: Any, plot: str) -> Basins:
    """`result`, or the `Basins` that it holds, if it lists an attractor."""
    basins = getattr(result, "basins", result)
    check_kind(basins, Basins, plot, "basins or stationary")
    if not len(basins.attractors):
        raise InputError("this result lists no attractor, so there is nothing to draw")
    return basins


def heaviest(shares: Floats, most: int, chosen: Chosen = None) -> list[int]:
    """The `chosen` attractors, or else the `most` with the largest shares, in their own order."""
    if chosen is None:
        return sorted(np.argsort(-shares, kind="stable")[:most].tolist())
    if not (numbers := chosen_attractors("attractors", chosen, len(shares))):
        raise InputError("attractors must hold at least one attractor's number")
    return list(dict.fromkeys(numbers))


def coverage(shown: int, basins: Basins, chosen: Chosen = None) -> str:
    """A line that says what a plot leaves out, and what the result does; empty if nothing."""
    count, listed = basins.n_attractors, len(basins.attractors)
    if shown == count and basins.complete:
        return ""
    which = f"the {shown:,} heaviest" if chosen is None and listed == count else f"{shown:,}"
    line = f"{which} of " * (shown < count) + count_text(basins, in_full=False)
    if not basins.complete and (weight := basins.weights.sum()) < 0.9995:
        line += f"\nthe {listed:,} listed have w {'=' if basins.exact else '≈'} {weight:.3g} in all"
    return line

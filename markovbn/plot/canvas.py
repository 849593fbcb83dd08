"""What every plot shares: the axes, the colours, and labels that stay text.

Which attractors a plot shows, and how it names them.
"""

import colorsys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from numpy.typing import NDArray

from markovbn.attractors.attractor import Attractor
from markovbn.attractors.result import Basins, count_text
from markovbn.errors import InputError
from markovbn.longrun.result import chosen_attractors

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
GREY = "#999999"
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


def short_label(text: object, most: int = 28) -> str:
    """`text` on one line, its middle left out if it is long. Draw it with `PLAIN`."""
    line = "".join(mark if mark.isprintable() else " " for mark in str(text))
    return line if len(line) <= most else f"{line[: most - 7]}…{line[-6:]}"


Chosen: TypeAlias = int | Sequence[int] | NDArray[np.integer] | None

# Yellow and black are left out: dark labels must show on every colour, and lines on white.
BASIN_COLORS = (*COLORS[:6], "#8C6BB1", "#A6761D", "#882255", "#999933")


def attractor_color(number: int) -> str:
    """The colour of an attractor and its basin in every plot. It depends only on the number."""
    if number < len(BASIN_COLORS):
        return BASIN_COLORS[number]
    # Irrational steps never come back to a colour, and keep neighbouring numbers far apart.
    hue, light, saturation = (number * step % 1 for step in (0.6180339887, 0.4142135624, 0.7320508))
    return to_hex(colorsys.hls_to_rgb((hue + 0.3) % 1, 0.3 + 0.3 * light, 0.4 + 0.3 * saturation))


def basins_in(result: Any, plot: str) -> Basins:
    """`result`, or the `Basins` that it holds, if it lists an attractor."""
    basins = getattr(result, "basins", result)
    if not isinstance(basins, Basins):
        raise InputError(
            f"plot.{plot} takes the result of basins or stationary, not a {type(result).__name__}"
        )
    if not len(basins.attractors):
        raise InputError("this result lists no attractor, so there is nothing to draw")
    return basins


def heaviest(shares: NDArray[np.float64], most: int, chosen: Chosen = None) -> list[int]:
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


def kind_of(attractor: Attractor) -> str:
    """What sort of attractor it is, in two or three words."""
    if attractor.length == 1:
        return "fixed point"
    return (
        f"cycle of {attractor.length:,}" if attractor.is_cycle else f"{attractor.length:,} states"
    )

"""What every plot shares: the axes, the colours, and labels that stay text."""

from typing import Any

from matplotlib.axes import Axes

from markovbn.errors import InputError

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

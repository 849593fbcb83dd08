"""Grids with a row for each node and time running to the right: attractors, and a time series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, to_rgba_array
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from markovbn._runtime.checks import check_count, unknown_node
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.attractor import Attractor
from markovbn.attractors.result import Basins
from markovbn.errors import InputError
from markovbn.longrun.result import Stationary
from markovbn.network.network import numbered_nodes
from markovbn.plot import canvas
from markovbn.plot.canvas import GREY, Chosen, short_label

if TYPE_CHECKING:
    from markovbn.timeseries import BasinEstimator

# The sizes below are conventions of the layout.
# The attractors that are shown unasked, and their columns together.
_MOST_ATTRACTORS, _MOST_COLUMNS = 12, 66
# The steps of a cycle among others and alone, and the states of an attractor without nodes.
_MOST_STEPS, _MOST_STEPS_ALONE, _MOST_STATES = 32, 1000, 8
# The rows that are named, among attractors and in a series.
_MOST_LABELS, _MOST_NAMES = 120, 60
_CELL_INCHES = 0.2
# In cells: the gap between grids, the width of a level label, and the most that is spread out.
_GAP, _LABEL_WIDTH, _MOST_SPREAD = 0.6, 5, 32
# The size of a series' picture, and the most lines between separate series.
_PIXEL_COLUMNS, _PIXEL_ROWS, _MOST_BORDERS = 2000, 400, 100
# So many steps each get a pixel on a screen. Of more, sharp edges would drop some altogether.
_MOST_SHARP_STEPS = 600
_OFF, _TINT_WHEN_OFF = "#EEEEEE", 0.18
# How bright red, green and blue look, which decides between a black and a white mark.
_LUMA = (0.3, 0.59, 0.11, 0)


def attractors(
    result: Basins | Stationary,
    *,
    attractors: Chosen = None,
    nodes: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw attractors side by side, with a row for each node, coloured where it is on.

    A cycle has a column for each step. Any other attractor has no time order, so it has one
    column, shaded by the share of time that the node is on, with ~ on the nodes that oscillate.
    The rows of a matrix without node names are the attractors' most visited states.

    Parameters
    ----------
    result : Basins or Stationary
    attractors : sequence of int, optional
        The numbers of the attractors to show; by default the heaviest that fit, at most 12. A
        cycle is cut after 32 steps, or after 1,000 if it is chosen alone.
    nodes : sequence of str, optional
        The rows to show, in order.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> ax = mb.plot.attractors(mb.basins(mb.datasets.cell_cycle()), nodes=["CycD", "CycB"])
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['CycD', 'CycB']
    """
    basins = canvas.basins_in(result, "attractors")
    shown = _shown(basins, attractors)
    found = [basins.attractors[number] for number in shown]
    steps = _MOST_STEPS_ALONE if attractors is not None and len(shown) == 1 else _MOST_STEPS
    rows, names = _rows(found, nodes, steps)
    grids = [_grid(attractor, rows, steps) for attractor in found]

    slots = widths = np.array([grid.shape[1] for grid in grids])
    # A few narrow grids stand apart, so that their labels need not be turned.
    if (spread := np.maximum(widths, _LABEL_WIDTH)).sum() <= _MOST_SPREAD:
        slots = spread
    ends = np.cumsum(slots + _GAP) - _GAP
    starts = ends - (slots + widths) / 2
    level = slots >= max(_LABEL_WIDTH, ends[-1] / 12)
    width = min(ends[-1], _MOST_COLUMNS) * _CELL_INCHES + 0.08 * max(map(len, names)) + 1
    height = min(len(rows), _MOST_LABELS) * _CELL_INCHES * 0.9 + (0.9 if level.all() else 2.6)
    ax = canvas.axes_or_new(ax, (max(width, 3.6), height))
    fine = len(rows) > _MOST_LABELS or ends[-1] > 2 * _MOST_COLUMNS
    style: dict[str, Any] = {"rasterized": True} if fine else {"edgecolors": "white", "lw": 0.5}
    for number, attractor, grid, start in zip(shown, found, grids, starts, strict=True):
        edges = start + np.arange(grid.shape[1] + 1), np.arange(len(rows) + 1)
        shades = LinearSegmentedColormap.from_list(
            "activity", [_OFF, canvas.attractor_color(number)]
        )
        ax.pcolormesh(*edges, grid, cmap=shades, vmin=0, vmax=1, **style)
        for place in _oscillating(attractor, rows):
            color = "white" if np.dot(shades(grid[place, 0]), _LUMA) < 0.5 else "black"
            ax.text(start + 0.5, place + 0.5, "~", ha="center", va="center", color=color)
    labels = [_label(basins, i, steps, fits) for i, fits in zip(shown, level, strict=True)]
    ax.set_xticks(ends - slots / 2, labels, fontsize="small")
    for label, angle in zip(ax.get_xticklabels(), np.where(level, 0, 90), strict=True):
        label.set_rotation(angle)
    canvas.name_rows(ax, names, _MOST_LABELS, 0.5)
    ax.set(xlim=(0, ends[-1]), ylim=(len(rows), 0), frame_on=False)
    ax.tick_params(length=0)
    ax.set_title(canvas.coverage(len(shown), basins, attractors), fontsize="small")
    return ax


def _shown(basins: Basins, chosen: Chosen) -> list[int]:
    """The `chosen` attractors, or else as many of the heaviest as fit side by side."""
    shown = canvas.heaviest(basins.weights, _MOST_ATTRACTORS, chosen)
    while chosen is None and sum(_width(basins.attractors[i]) for i in shown) > _MOST_COLUMNS:
        shown = canvas.heaviest(basins.weights, len(shown) - 1)
    return shown


def _width(attractor: Attractor) -> int:
    return min(attractor.length, _MOST_STEPS) if attractor.is_cycle else 1


def _oscillating(attractor: Attractor, rows: list[int]) -> Indices:
    """The places among `rows` that get a mark: a cycle shows by itself which nodes change."""
    if attractor.is_cycle or not attractor.nodes:
        return np.arange(0)
    return np.flatnonzero(np.array(list(attractor.pattern))[rows] == "*")


def _label(basins: Basins, number: int, steps: int, level: bool) -> str:
    """An attractor's number, kind and weight: on two lines if they are `level`, else on one."""
    attractor = basins.attractors[number]
    kind = "fixed point" if attractor.length == 1 else f"{attractor.length:,} states"
    if attractor.is_cycle and attractor.length > 1:
        kind = f"cycle of {attractor.length:,}" + f" (first {steps:,})" * (attractor.length > steps)
    weight = f"w {'=' if basins.exact else '≈'} {basins.weights[number]:.3g}"
    return ("\n" if level else ", ").join([f"{number}: {kind}", weight])


def _rows(found: list[Attractor], chosen: Any, steps: int) -> tuple[list[int], list[str]]:
    """The positions of the nodes to show, or the states of a chain without any, and their names."""
    nodes = found[0].nodes
    if not nodes:
        if chosen is not None:
            raise InputError("this chain has no nodes to choose from")
        states = []
        for attractor in found:
            visited = np.argsort(-attractor.distribution, kind="stable")
            places = visited[: steps if attractor.is_cycle else _MOST_STATES]
            states += attractor.states[np.sort(places)].tolist()
        return states, [f"state {state}" for state in states]
    names = nodes if chosen is None else list(chosen) if np.ndim(chosen) else [chosen]
    if not names:
        raise InputError("nodes must name at least one node")
    for name in names:
        if name not in nodes:
            raise unknown_node(name, nodes)
    return [nodes.index(name) for name in names], [short_label(name) for name in names]


def _grid(attractor: Attractor, rows: list[int], steps: int) -> Floats:
    """Values from 0 to 1, shape (rows, columns)."""
    states = attractor.states[:steps] if attractor.is_cycle else attractor.states
    values = (states[:, row] if attractor.nodes else states == row for row in rows)
    if attractor.is_cycle:
        return np.array(list(values), np.float64)
    return np.array([[attractor.distribution @ value] for value in values])


def series(
    data: Any,
    labels: BasinEstimator | ArrayLike,
    *,
    start: int = 0,
    stop: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the nodes against time, each step in the colour of its basin.

    A node is dark while on, pale while off, and white where it is missing. The most visited
    basins get a colour each. Beyond 2,000 steps, neighbouring steps are averaged.

    Parameters
    ----------
    data : DataFrame, array or a list of these
        The series, as the estimators take it. Lines divide separate series.
    labels : fitted estimator, or array_like of int
        The basin of each step, or -1 for none.
    start, stop : int, optional
        The steps to show, counted from 0.
    ax : matplotlib.axes.Axes, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> net = mb.datasets.cell_cycle()
    >>> X = mb.simulate(net, 300, q=0.01, seed=0)
    >>> mb.plot.series(X, mb.basins(net).basin_of(X)).get_xlabel()
    'step'
    """
    from markovbn.timeseries.data import MISSING, as_recording

    recording = as_recording(data)
    steps, n = recording.values.shape
    labels = np.asarray(labels.predict(data) if hasattr(labels, "predict") else labels)
    if labels.shape != (steps,) or labels.dtype.kind not in "biu":
        raise InputError(
            f"labels must be a fitted estimator, or a whole number for each of {steps:,} steps"
        )
    start = check_count("start", start, most=steps - 1)
    stop = steps if stop is None else min(steps, check_count("stop", stop, least=start + 1))
    # Colours follow the whole series, so that every stretch of it gets the same ones.
    basins, numbers, visits = np.unique(labels * 1, return_inverse=True, return_counts=True)
    shares = np.where(basins >= 0, visits / steps, 0.0)
    shown = [i for i in canvas.heaviest(shares, len(canvas.BASIN_COLORS)) if basins[i] >= 0]
    others = int((basins >= 0).sum()) - len(shown)
    kinds = np.where(basins >= 0, len(shown), len(shown) + 1)
    kinds[shown] = np.arange(len(shown))
    colors = [*map(canvas.attractor_color, basins[shown].tolist()), GREY, "black"]
    titles = [f"basin {basins[i]}" for i in shown] + [f"{others:,} other{'s' * (others > 1)}"]

    ax = canvas.axes_or_new(ax, (9, min(9, 1.4 + 0.22 * n)))
    kinds = kinds[numbers[start:stop]]
    picture = _averaged(recording.values[start:stop], MISSING, to_rgba_array(colors)[kinds, :3])
    # Tall rows keep the smoothing along time from blurring one node into the next.
    picture = picture.repeat(-(-_PIXEL_ROWS // n), axis=0)
    smoothing = "nearest" if stop - start <= _MOST_SHARP_STEPS else "antialiased"
    extent = start - 0.5, stop - 0.5, n - 0.5, -0.5
    ax.imshow(picture, aspect="auto", extent=extent, interpolation=smoothing)
    ax.hlines(np.arange(n - 1) + 0.5, start - 0.5, stop - 0.5, "white", lw=float(n <= _MOST_NAMES))
    borders = np.cumsum(recording.lengths)
    borders = borders[(start < borders) & (borders < stop)]
    if len(borders) <= _MOST_BORDERS:
        ax.vlines(borders - 0.5, -0.5, n - 0.5, "black", linewidth=1)
    canvas.name_rows(ax, recording.names or numbered_nodes(n), _MOST_NAMES)
    canvas.count_along_x(ax, 8, "step")
    patches = [Patch(color=colors[i], label=[*titles, "no basin"][i]) for i in np.unique(kinds)]
    canvas.legend_beside(ax, handles=patches, fontsize="small")
    return ax


def _averaged(values: Indices, missing: int, colors: Floats) -> Floats:
    """The picture of a series, shape (n, columns, 3), given the colour of each step.

    A cell gets all of that ink where the node is on, a tint where it is off, and none where it is
    missing. The steps that fall into one column have their inks averaged.
    """
    edges = np.linspace(0, len(values), min(len(values), _PIXEL_COLUMNS) + 1).astype(int)
    rows = []
    for column in values.T:
        strength = np.where(column == 1, 1, _TINT_WHEN_OFF * (column != missing))
        rows.append(np.add.reduceat((1 - colors) * strength[:, None], edges[:-1]))
    return np.clip(1 - np.array(rows) / np.diff(edges)[:, None], 0, 1)

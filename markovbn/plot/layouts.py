"""Where the states of a state graph go. A typical edge has length 1.

Directed edges between round markers.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch
from numpy.typing import NDArray

from markovbn._runtime.types import Floats

Edges = NDArray[np.integer]
_MARGIN = 1.2
_PUSHES = 100


def state_layout(
    size: int, edges: Edges, cycles: list[NDArray[np.int64]] | None, spaced: bool
) -> Floats:
    """The position of each state, shape (size, 2).

    `cycles` are those of a deterministic chain. If `spaced`, states keep room for their labels.
    """
    import igraph

    graph = igraph.Graph(size, edges.tolist(), directed=True)
    pieces = []
    if cycles is not None:
        parents = graph.get_adjlist("in")
        pieces = [_rings(cycle.tolist(), parents) for cycle in cycles]
    else:
        for members in graph.connected_components("weak"):
            # This layout draws no random numbers, so a picture is the same each time.
            part = graph.induced_subgraph(members).as_undirected()
            points = np.array(part.layout_kamada_kawai().coords)
            lengths = [np.linalg.norm(points[a] - points[b]) for a, b in part.get_edgelist()]
            pieces.append((members, points / (np.median(lengths) if lengths else 1)))
    if spaced:
        pieces = [(members, _pushed_apart(points)) for members, points in pieces]
    return _packed(size, pieces)


def _pushed_apart(points: Floats) -> Floats:
    """`points`, moved until any two are about 1 apart."""
    # The nudge gives a direction to points that coincide.
    turns = np.arange(len(points))
    points = points + 1e-3 * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(_PUSHES):
        gaps = points[:, None] - points
        distances = np.linalg.norm(gaps, axis=2, keepdims=True) + np.eye(len(points))[..., None]
        points = points + 0.3 * (gaps * np.maximum(1 / distances - 1, 0)).sum(axis=1)
    return points


def _rings(cycle: list[int], parents: list[list[int]]) -> tuple[list[int], Floats]:
    """A basin with its cycle in the middle, and a ring for each step away from it."""
    on_cycle = set(cycle)
    states, depth = list(cycle), dict.fromkeys(cycle, 0)
    feeders: dict[int, list[int]] = {}
    for state in states:
        feeders[state] = [parent for parent in parents[state] if parent not in on_cycle]
        depth.update(dict.fromkeys(feeders[state], depth[state] + 1))
        states += feeders[state]
    leaves: dict[int, float] = {}
    for state in reversed(states):
        leaves[state] = sum(leaves[parent] for parent in feeders[state]) or 1
    # Each state has a sector, which it shares out to its feeders by their numbers of leaves.
    # On the cycle, a third of the circle is shared equally, to keep its states apart.
    total = sum(leaves[state] for state in cycle)
    spans = {state: 2 * np.pi * (2 * leaves[state] / total + 1 / len(cycle)) / 3 for state in cycle}
    first = dict(zip(cycle, np.cumsum([0, *spans.values()]), strict=False))
    for state in states:
        angle = first[state]
        for parent in feeders[state]:
            first[parent], spans[parent] = angle, spans[state] * leaves[parent] / leaves[state]
            angle += spans[parent]
    inner = 0 if len(cycle) == 1 else max(0.5, len(cycle) / 6)
    radii = inner + np.array([depth[state] for state in states], np.float64)
    angles = np.array([first[state] + spans[state] / 2 for state in states])
    return states, radii[:, None] * np.column_stack([np.cos(angles), -np.sin(angles)])


def _packed(size: int, pieces: list[tuple[list[int], Floats]]) -> Floats:
    """The pieces in rows, the tallest first, filling a roughly oblong area."""
    boxes = [np.ptp(points, axis=0) + _MARGIN for _, points in pieces]
    room = 1.5 * np.sqrt(sum(width * height for width, height in boxes))
    positions = np.empty((size, 2))
    left = top = row_height = 0.0
    for i in sorted(range(len(pieces)), key=lambda i: -round(boxes[i][1], 6)):
        (members, points), (width, height) = pieces[i], boxes[i]
        if left and left + width > room:
            left, top, row_height = 0.0, top - row_height, 0.0
        row_height = max(row_height, height)
        centre = (points.min(axis=0) + points.max(axis=0)) / 2
        positions[members] = points - centre + (left + width / 2, top - row_height / 2)
        left += width
    return positions


# How far an edge bends when its reverse is drawn too, as a share of its length.
_BEND = 0.16
_MOST_PATCHES = 400
_COLOR = "#555555"
_THIN: dict[str, Any] = {"width": 0.005, "units": "inches", "headwidth": 7, "headlength": 10}


def draw_arrows(
    ax: Axes, points: Floats, diameters: Floats, edges: Edges, widths: Floats
) -> Floats:
    """Draw `edges`, shape (m, 2), between `points`, and return the middle of each.

    `diameters` and `widths` are in points.
    """
    tails, heads = points[edges[:, 0]], points[edges[:, 1]]
    spans = heads - tails
    if len(edges) > _MOST_PATCHES:
        # One artist for all, since thousands of patches take seconds to draw.
        shades = np.zeros((len(edges), 4))
        shades[:, 3] = 0.1 + 0.35 * widths / widths.max()
        ax.quiver(*tails.T, *spans.T, color=shades, angles="xy", scale_units="xy", scale=1, **_THIN)
        return tails + spans / 2
    pairs = set(map(tuple, edges.tolist()))
    bends = _BEND * np.array([(head, tail) in pairs for tail, head in edges.tolist()])
    for (tail, head), width, bend in zip(edges, widths, bends, strict=True):
        arrow = FancyArrowPatch(
            points[tail],
            points[head],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=6 + 3 * width,
            linewidth=width,
            color=_COLOR,
            shrinkA=diameters[tail] / 2,
            shrinkB=diameters[head] / 2,
            joinstyle="miter",
            zorder=1,
        )
        ax.add_patch(arrow)
    return tails + spans / 2 + bends[:, None] / 2 * spans[:, ::-1] * [1, -1]


def bare_frame(ax: Axes) -> None:
    """Equal scales, and neither ticks nor a frame."""
    ax.set(aspect="equal", xticks=[], yticks=[], frame_on=False)

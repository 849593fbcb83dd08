"""The attractors in the summary of `markovbn analyze`: those of multistable conditions first."""

import textwrap
from collections.abc import Sequence

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.attractors.describe import differences, signature
from markovbn.cli.analyze.inputs import Multistability, multistability
from markovbn.cli.analyze.report import Report
from markovbn.cli.text import LINES_A_LIST, aligned, counted, figure, name_list, wrapped


def attractor_lines(report: Report, top: int, width: int) -> list[str]:
    """A table of at most `top` attractors, and as many of those too large to list."""
    found, long_run = report.basins, report.long_run
    columns = {"w": (found.weights, found.weight_intervals)}
    if long_run is not None:
        columns["ν"] = (long_run.nu, long_run.nu_intervals)
    heaviness = np.fmax.reduce([shares for shares, _ in columns.values()])
    groups = _groups(report, heaviness, top)
    shown = [number for _, numbers in groups for number in numbers]
    others = found.n_attractors - len(shown)

    title = counted(found.n_attractors, "attractor") + found._count_qualifier()
    if others and shown:
        title += f"; {len(shown)} below" if groups[0][0] else f"; the {len(shown)} heaviest below"
    lines = textwrap.wrap(title + (" (--json and --csv give more)" if others else ""), width)
    if shown:
        lengths = found.attractors.lengths
        rows = [["#", "length", *columns]]
        for i in shown:
            cells = (
                figure(x[i], None if ends is None else ends[i]) for x, ends in columns.values()
            )
            rows.append([str(i), f"{lengths[i]:,}", *cells])
        if others and report.exact and found.complete:
            rest = (np.delete(shares, shown).sum() for shares, _ in columns.values())
            rows.append(["rest", "", *map(figure, rest)])
        header, *figures = aligned(rows)
        # Beside wide figures there is no room for names, so they go underneath.
        margin = len(header) + 2 if width - len(header) >= 32 else 6
        signatures = [signature(found.attractors[i]) for i in shown]
        common, described = _described(found.nodes, signatures, width, margin, "oscillating")
        lines += [*common, header]
        for heading, numbers in groups:
            lines += wrapped(heading, width)
            for _ in numbers:
                row, names = figures.pop(0), described.pop(0)
                lines.append(f"{row}  {names.pop(0)}" if margin > len(header) else row)
                lines += [" " * margin + line for line in names]
        lines += figures
    if spaces := sorted(found.trap_spaces, key=lambda space: -space[1])[:top]:
        common, described = _described(found.nodes, [s for s, _ in spaces], width, 6, "free")
        lines += ["Attractors too large to list, by a subspace that holds each:", *common]
        for (_, weight), names in zip(spaces, described, strict=True):
            sign = "=" if found.exact else "≈"
            lines += [f"  w {sign} {figure(weight)}", *(" " * 6 + line for line in names)]
    return lines


def _groups(report: Report, heaviness: Floats, top: int) -> list[tuple[str, list[int]]]:
    """The attractors to show, under their headings."""
    order = np.argsort(-heaviness, kind="stable")
    several = multistability(report) if report.net.inputs else None
    if several is None or top < 2 or (several.of < 0).all():
        return [("", sorted(order[:top].tolist()))]
    ranked, groups = several.of[order], []
    counts = np.bincount(ranked[ranked >= 0])
    room, each = top, top if counts.sum() <= top else max(2, top // len(counts))
    for condition in np.argsort(-counts, kind="stable")[: top // 2].tolist():
        if room >= 2 and counts[condition]:
            numbers = sorted(order[ranked == condition][: min(each, room)].tolist())
            groups.append((_heading(report, several, condition, len(numbers)), numbers))
            room -= len(numbers)
    if alone := sorted(order[ranked < 0][:room].tolist()):
        groups.append(("In conditions with one attractor" + " listed" * (not several.whole), alone))
    return groups


def _heading(report: Report, several: Multistability, condition: int, shown: int) -> str:
    on = np.compress(several.values[condition], report.net.inputs).tolist()
    if len(on) > 8:
        on = [*on[:6], f"and {len(on) - 6} more"]
    count = int(several.counts[condition])
    some = f"{shown} of " * (shown < count)
    which = "only " * (0 < sum(several.values[condition].tolist()) < len(report.net.inputs)) + (
        ", ".join(on) or "no input"
    )
    return f"With {which} on: {some}{counted(count, 'attractor')}"


def _described(
    nodes: Sequence[str], signatures: list[str], width: int, margin: int, moving: str
) -> tuple[list[str], list[list[str]]]:
    """Lines for what all attractors share, if their lists are long, and the lines of each."""
    marks = np.array([list(each[: len(nodes)]) for each in signatures])

    def lists(row: Sequence[str], columns: int, titles: tuple[str, str]) -> list[str]:
        lines = []
        for mark, title in zip("1*", titles, strict=True):
            names = [name for name, own in zip(nodes, row, strict=True) if own == mark]
            lines += name_list(title, names, columns)
        return lines

    described = [lists(row, width - margin, ("on", moving)) for row in marks]
    common: list[str] = []
    if len(marks) > 1 and max(map(len, described)) > LINES_A_LIST:
        shared, ending = (marks == marks[0]).all(axis=0), "in all of these, and not repeated"
        titles = f"On {ending}", f"{moving.title()} {ending}"
        common = lists(np.where(shared, marks[0], "0").tolist(), width, titles)
        described = [lists(x, width - margin, ("on", moving)) for x in np.where(shared, "0", marks)]
    extras = differences(nodes, signatures, ["\n".join(lines) for lines in described])
    empty = ["no others" if common else "all off"]
    return common, [
        (lines or empty) + wrapped(extra, width - margin)
        for lines, extra in zip(described, extras, strict=True)
    ]

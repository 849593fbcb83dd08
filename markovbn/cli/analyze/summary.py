"""The summary of `markovbn analyze`, for a terminal.

The attractors in the summary of `markovbn analyze`: those of multistable conditions first.
"""

import math
import textwrap
from collections.abc import Sequence

import numpy as np

from markovbn._runtime.types import Floats
from markovbn.attractors.attractor import differences, signature
from markovbn.attractors.result import count_text
from markovbn.cli import console as text
from markovbn.cli.analyze.inputs import Multistability, as_formula, input_entropy, multistability
from markovbn.cli.analyze.report import Report
from markovbn.cli.console import (
    LINES_A_LIST,
    VAGUE_ENTROPY,
    VAGUE_SHARE,
    aligned,
    counted,
    figure,
    name_list,
    wrapped,
)
from markovbn.network.network import Network
from markovbn.network.subnetwork import Subnetwork

_FEW_NODES = 12


def summary(report: Report, top: int) -> str:
    """The report, with at most `top` attractors."""
    width = text.terminal_width()
    return text.paragraphs(
        _verdict(report, width) + _setting(report, width),
        attractor_lines(report, top, width),
        _phenotypes(report),
        _activities(report, width),
        _figures(report),
        text.note_lines([*report.net.notes, *report.notes], width),
    )


def _verdict(report: Report, width: int) -> list[str]:
    found, long_run = report.basins, report.long_run
    method = "decision diagrams" if found.method == "symbolic" else found.method
    how = f"w by {method}"
    if not found.exact:
        how = f"w is estimated by sampling {found.samples:,} trajectories"
    elif not report.exact:
        how = f"w is exact, by {method}"
    if long_run is not None and long_run.exact:
        error = 10.0 ** math.ceil(math.log10(max(long_run.error, 1e-16)))
        how += f", ν by {long_run.method} (relative error below {error:.0e})"
    elif long_run is not None:
        how += "; ν is estimated by simulation"
    estimated = ["the transient times"] * bool(found.transient_interval)
    estimated += ["some activities"] * bool(report.activity_intervals)
    if report.exact and estimated:
        how += f"; {' and '.join(estimated)} are estimated"
    verdict = f"Exact: {how}." if report.exact else f"ESTIMATE, with 95% intervals: {how}."
    return textwrap.wrap(verdict, width)


def _setting(report: Report, width: int) -> list[str]:
    net, long_run = report.net, report.long_run
    model = "Standard input" if report.model == "-" else report.model
    setting = f"{model}: {counted(len(net.nodes), 'node')}, {report.basins.update} updating"
    if long_run is not None:
        from markovbn.longrun.result import describe_q

        levels = dict(zip(net.nodes, long_run.q.tolist(), strict=True))
        inputs = [levels.pop(name) for name in net.inputs]
        held, level = bool(inputs and levels) and not any(inputs), describe_q(long_run.q)
        if report.settings.limit:
            held, level = bool(inputs) and report.settings.scale != 1, "q → 0"
        elif held and len(others := set(levels.values())) == 1:
            level = f"q = {others.pop():g}"
        when = "after" if long_run.convention == "after" else "instead of"
        setting += f", {level} (flips {when} the update{'; inputs held' * held})"
    starts = [
        f"{key}={value:g}" if isinstance(key, str) else f"({', '.join(key)}) jointly"
        for key, value in report.start.to_mapping().items()
    ]
    return [
        *textwrap.wrap(setting, width),
        *name_list("Fixed", [f"{name}={value}" for name, value in net.fixed.items()], width),
        *name_list("Start", starts, width),
        *name_list("Inputs", net.inputs, width),
        *(_conditions(report, width) if net.inputs else ()),
    ]


def _conditions(report: Report, width: int) -> list[str]:
    inputs, several = report.net.inputs, multistability(report)
    k = len(set(inputs) - report.start.certain.keys())
    count, total = len(several.counts), f"{1 << k:,}" if k <= 30 else f"2^{k}"
    line = f"Multistable: {count:,} of {total} input condition{'s' * (k > 0)}"
    if report.drawn:
        bits, most = max(report.drawn.items(), key=lambda item: item[1])
        count = sum(attractors > 1 for attractors in report.drawn.values())
        line = f"Multistable: {count} of {len(report.drawn)} conditions drawn from all {total}"
        on = [name for name, bit in zip(inputs, bits, strict=True) if bit == "1"] or ["none"]
        example = name_list(f"One with {most:,} attractors has these inputs on", on, width)
        return text.wrapped(line, width) + example * (most > 1)
    if not several.seen:
        return []
    if not several.whole:
        seen = f"of the {several.seen:,} input conditions seen" + f" (of {total})" * (
            several.seen < 1 << k
        )
        line = f"Multistable: at least {count:,} {seen}"
        if not count:
            line = f"Multistable: none {seen}, but some attractors may be missing from the list"
    elif 0 < count < 1 << k:
        formula = as_formula(inputs, several.values)
        fits = formula is not None and len(formula) < 2 * width
        line += f", those with {formula}" if fits else "; `markovbn conditions` lists them"
    return text.wrapped(line, width)


def _phenotypes(report: Report) -> list[str]:
    if report.phenotypes is None:
        return []
    table, nodes = report.phenotypes.reset_index(), report.phenotypes.index.names
    shares = {name: title for name, title in (("weight", "w"), ("nu", "ν")) if name in table}
    rows = [[*map(str, nodes), *shares.values()]]
    for row in table.to_dict("records"):
        rows.append([*(row[node] for node in nodes), *(text.cell(row, name) for name in shares)])
    return ["Phenotypes", *text.aligned(rows, len(nodes))]


def _activities(report: Report, width: int) -> list[str]:
    """The watched nodes; or all of a small network's; or else those that no rule reads."""
    net, intervals = report.net, report.activity_intervals or {}
    if not report.activity:
        return []
    names, which = list(dict.fromkeys(report.settings.watch)), ""
    if not names and len(names := list(net.nodes)) > _FEW_NODES:
        targets = Subnetwork.of(net).targets
        outputs = [name for node, name in enumerate(net.nodes) if not targets[node]]
        names = outputs or [name for name in net.nodes if name not in net.inputs] or names
        kind, names = (
            counted(len(names), "output" if outputs else "regulated node"),
            names[:_FEW_NODES],
        )
        which = f" ({len(names)} of {kind}; --watch chooses)"
    rows = []
    for name in names:
        ends = intervals.get(name)
        rows.append(
            [name, figure(report.activity[name], ends if ends and len({*ends}) > 1 else None)]
        )
    cells = text.aligned(rows, 2)
    if not cells:
        return []
    across = max(1, (width + 4) // (len(cells[0]) + 4))
    lines = ["    ".join(cells[i : i + across]) for i in range(0, len(cells), across)]
    return [*textwrap.wrap(f"Probability of being on in the long run{which}", width), *lines]


def _figures(report: Report) -> list[str]:
    found, long_run, inputs = report.basins, report.long_run, report.net.inputs
    entropy, interval = found.entropy, found.entropy_interval
    rows = {"Basin entropy h(w)": f"{figure(entropy, interval, VAGUE_ENTROPY)} nats"}
    if inputs:
        known = input_entropy(report)
        within, *ends = (
            0.0 if h - known < 1e-12 else h - known for h in (entropy, *(interval or ()))
        )
        share = f" ({known / entropy:.1%})" if entropy > 0 and interval is None else ""
        rows["  from the inputs alone"] = figure(known) + share
        rows["  within a condition"] = figure(within, ends or None, VAGUE_ENTROPY)
    if long_run is not None:
        h = figure(long_run.entropy, long_run.entropy_interval, VAGUE_ENTROPY)
        rows["Entropy h(ν)"] = f"{h} nats"
        low, high = long_run.total_variation_interval or (0, 0)
        # σ has no scale of its own, and divides by the number of attractors, seen or not.
        vague = 0 if max(high - low, found.unseen) > VAGUE_SHARE else math.inf
        rows["σ"] = figure(long_run.sigma, long_run.sigma_interval, vague)
        rows["Total variation"] = figure(
            long_run.total_variation, long_run.total_variation_interval
        )
        if report.exact and long_run.total_variation <= long_run.error + found.error:
            rows["σ"] = rows["Total variation"] = "0, within the error"
    vague = max(found.mean_transient, 1)
    rows["Mean transient"] = figure(found.mean_transient, found.transient_interval, vague)
    longest = "Longest transient"
    if not found.exact or found.transient_interval is not None:
        longest += " seen"
    elif found.update != "synchronous" or not isinstance(report.net, Network):
        longest = "Longest expected transient"
    rows[longest] = figure(found.max_transient)
    if not found.exact:
        rows["Weight not yet seen"] = figure(found.unseen)
        rows["Share not settled"] = figure(found.unsettled)
    rows["Sensitivity"] = figure(report.sensitivity)
    if not math.isnan(report.sensitivity_by_bias):
        rows["Sensitivity"] += f" ({figure(report.sensitivity_by_bias)} by 2kp(1-p))"
    return text.aligned(list(rows.items()), 2)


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

    title = count_text(found)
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

"""The summary of `markovbn analyze`, for a terminal.

Its first line says whether the result is exact. Then come the setting, the attractors, the watched
nodes, the figures of the whole network, and the notes. It fits a screen or two at any size, since
it shows only some attractors: those of multistable input conditions first, and then the heaviest.
"""

import math
import textwrap
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.attractor import differences, signature
from markovbn.attractors.result import count_text
from markovbn.cli import output
from markovbn.cli.output import aligned, cell, counted, figure, name_list, wrapped
from markovbn.cli.report import Report
from markovbn.longrun.result import describe_q
from markovbn.network.network import Network
from markovbn.network.states import bits_to_index
from markovbn.network.subnetwork import Subnetwork
from markovbn.questions.conditions import Groups

_SHARES = {"weight": "w", "nu": "ν"}
# The sizes below are conventions of the layout.
# The most nodes whose activities are shown unasked.
_FEW_NODES = 12
# The most inputs of a formula for the multistable conditions. It is made from 2^14 rows.
_MOST_IN_FORMULA = 14
# Names stand beside an attractor's figures if so many columns are left, and else indented below.
_NAME_COLUMNS, _INDENT = 32, 6


def summary(report: Report) -> str:
    """The report, with as many attractors as --top allows."""
    width = output.terminal_width()
    return output.paragraphs(
        textwrap.wrap(_verdict(report), width) + _setting(report, width),
        _attractors(report, width) + _trap_spaces(report, width),
        _phenotypes(report),
        _activities(report, width),
        aligned([*_entropies(report).items(), *_other_figures(report).items()], 2),
        output.note_lines([*report.net.notes, *report.notes], width),
    )


def _verdict(report: Report) -> str:
    """Which numbers are exact, and how each was found."""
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
    return f"Exact: {how}." if report.exact else f"ESTIMATE, with 95% intervals: {how}."


def _setting(report: Report, width: int) -> list[str]:
    """What was analysed."""
    net, model = report.net, "Standard input" if report.given.model == "-" else report.given.model
    setting = f"{model}: {counted(len(net.nodes), 'node')}, {report.basins.update} updating"
    if report.long_run is not None:
        setting += f", {_noise(report, report.long_run.q)}"
    starts = [
        f"{key}={value:g}" if isinstance(key, str) else f"({', '.join(key)}) jointly"
        for key, value in report.start.to_mapping().items()
    ]
    return [
        *textwrap.wrap(setting, width),
        *name_list("Fixed", [f"{name}={value}" for name, value in net.fixed.items()], width),
        *name_list("Start", starts, width),
        *name_list("Inputs", net.inputs, width),
        *(_multistability(report, report.conditions, width) if report.conditions else ()),
    ]


def _noise(report: Report, q: Floats) -> str:
    """The noise in a few words. Where the inputs are held, the level is that of the other nodes."""
    is_input = np.isin(report.net.nodes, report.net.inputs)
    held = is_input.any() and not is_input.all() and not q[is_input].any()
    level = describe_q(q[~is_input] if held and not np.ptp(q[~is_input]) else q)
    if report.given.limit:
        held, level = is_input.any() and report.given.hold_inputs, "q → 0"
    when = "after" if report.given.convention == "after" else "instead of"
    return f"{level} (flips {when} the update{'; inputs held' if held else ''})"


def _multistability(report: Report, groups: Groups, width: int) -> list[str]:
    """How many input conditions have several attractors, and which if that can be said briefly."""
    inputs = report.net.inputs
    k = len(set(inputs) - report.start.certain.keys())
    total = f"{1 << k:,}" if k <= 30 else f"2^{k}"
    if report.drawn:
        bits, most = max(report.drawn.items(), key=lambda item: item[1])
        count = sum(attractors > 1 for attractors in report.drawn.values())
        line = f"Multistable: {count} of {len(report.drawn)} conditions drawn from all {total}"
        on = list(compress(inputs, map(int, bits))) or ["none"]
        example = name_list(f"One with {most:,} attractors has these inputs on", on, width)
        return wrapped(line, width) + example * (most > 1)
    count, seen = groups.multistable.sum(), np.count_nonzero(groups.weights)
    if not seen:
        return []
    if not _has_every_attractor(report, groups):
        among = f"of the {seen:,} input conditions seen" + f" (of {total})" * (int(seen) < 1 << k)
        if count:
            return wrapped(f"Multistable: at least {count:,} {among}", width)
        doubt = "but some attractors may be missing from the list"
        return wrapped(f"Multistable: none {among}, {doubt}", width)
    line = f"Multistable: {count:,} of {total} input condition{'s' * (k > 0)}"
    if 0 < count < 1 << k:
        line += _which_conditions(inputs, groups.values[groups.multistable], 2 * width)
    return wrapped(line, width)


def _has_every_attractor(report: Report, groups: Groups) -> bool:
    found = report.basins
    return found.n_attractors_interval is None and int(groups.counts.sum()) == found.n_attractors


def _which_conditions(inputs: tuple[str, ...], values: Indices, longest: int) -> str:
    """The rule that is true for just these conditions, or else where to find them."""
    if len(inputs) <= _MOST_IN_FORMULA:
        table = np.isin(np.arange(1 << len(inputs)), bits_to_index(values))
        name = "_" * (1 + max(map(len, inputs)))  # No input is called so.
        formula = Network.from_truth_tables({name: (inputs, table)}).rules[name]
        if len(formula) < longest:
            return f", those with {formula}"
    return "; `markovbn conditions` lists them"


def _attractors(report: Report, width: int) -> list[str]:
    """The number of attractors, and a table of the chosen ones with their nodes."""
    found, columns = report.basins, report.columns()
    shares = [name for name in _SHARES if name in columns]
    headings = _chosen(report, np.fmax.reduce([columns[name] for name in shares]))
    shown, title = list(headings), count_text(found)
    if len(shown) < found.n_attractors:
        if any(headings.values()):
            title += f"; {len(shown)} below"
        elif shown:
            title += f"; the {len(shown)} heaviest below"
        title += " (--json and --csv give more)"
    if not shown:
        return textwrap.wrap(title, width)
    cells = [["#", "length", *map(_SHARES.__getitem__, shares)]]
    for i in shown:
        row = {name: values[i] for name, values in columns.items()}
        cells.append([str(i), f"{row['length']:,}", *(cell(row, name) for name in shares)])
    if len(shown) < found.n_attractors and report.exact and found.complete:
        cells.append(["rest", "", *(figure(np.delete(columns[x], shown).sum()) for x in shares)])
    header, *rows = aligned(cells)
    margin = len(header) + 2 if width - len(header) >= _NAME_COLUMNS else _INDENT
    signatures = [signature(found.attractors[i]) for i in shown]
    common, described = _described(found.nodes, signatures, width, margin, "oscillating")
    lines = [*textwrap.wrap(title, width), *common, header]
    for heading, figures, names in zip(headings.values(), rows, described, strict=False):
        lines += wrapped(heading, width) + output.beside(figures, names, margin)
    return lines + rows[len(shown) :]


def _chosen(report: Report, heaviness: Floats) -> dict[int, str]:
    """The attractors to show, in order, each with the heading of the group that it begins, or "".

    The conditions with the most attractors share the places equally, at least two to each. Any
    places that are left go to the heaviest of the other attractors.
    """
    order = np.argsort(-heaviness, kind="stable")
    top, groups = report.given.top, report.conditions
    if groups is None or top < 2 or not groups.multistable[groups.of].any():
        return dict.fromkeys(sorted(order[:top].tolist()), "")
    of = groups.of[order]
    counts = np.bincount(of[groups.multistable[of]])
    each = top if counts.sum() <= top else max(2, top // np.count_nonzero(counts))
    chosen: dict[int, str] = {}
    for condition in np.argsort(-counts, kind="stable")[: top // 2]:
        if counts[condition] and top - len(chosen) >= 2:
            numbers = sorted(order[of == condition][: min(each, top - len(chosen))].tolist())
            chosen |= dict.fromkeys(numbers, "")
            chosen[numbers[0]] = _heading(report.net.inputs, groups, condition, len(numbers))
    if alone := sorted(order[~groups.multistable[of]][: top - len(chosen)].tolist()):
        doubt = "" if _has_every_attractor(report, groups) else " listed"
        chosen |= dict.fromkeys(alone, "") | {alone[0]: f"In conditions with one attractor{doubt}"}
    return chosen


def _heading(inputs: Sequence[str], groups: Groups, condition: int, shown: int) -> str:
    on, count = list(compress(inputs, groups.values[condition])), int(groups.counts[condition])
    only = "only " * (0 < len(on) < len(inputs))
    if len(on) > 8:
        on = [*on[:6], f"and {len(on) - 6} more"]
    some = f"{shown} of " * (shown < count)
    return f"With {only}{', '.join(on) or 'no input'} on: {some}{counted(count, 'attractor')}"


def _trap_spaces(report: Report, width: int) -> list[str]:
    """The heaviest of the attractors that are too large to list."""
    found = report.basins
    if not (spaces := sorted(found.trap_spaces, key=lambda space: -space[1])[: report.given.top]):
        return []
    common, described = _described(found.nodes, [s for s, _ in spaces], width, _INDENT, "free")
    sign = "=" if found.exact else "≈"
    lines = ["Attractors too large to list, by a subspace that holds each:", *common]
    for (_, weight), names in zip(spaces, described, strict=True):
        lines += output.beside(f"  w {sign} {figure(weight)}", names, _INDENT)
    return lines


def _described(
    nodes: Sequence[str], signatures: list[str], width: int, margin: int, moving: str
) -> tuple[list[str], list[list[str]]]:
    """Lines for what all attractors share, if their lists are long, and the lines of each.

    An attractor is told by the nodes that are on and those that are `moving`. Two that would then
    read alike also get the nodes that tell them apart.
    """
    marks = np.array([list(each[: len(nodes)]) for each in signatures])

    def lists(row: Any, columns: int, titles: tuple[str, str] = ("on", moving)) -> list[str]:
        on, varying = list(compress(nodes, row == "1")), list(compress(nodes, row == "*"))
        return name_list(titles[0], on, columns) + name_list(titles[1], varying, columns)

    described = [lists(row, width - margin) for row in marks]
    common: list[str] = []
    if len(marks) > 1 and max(map(len, described)) > output.LINES_A_LIST:
        shared, ending = (marks == marks[0]).all(axis=0), "in all of these, and not repeated"
        titles = f"On {ending}", f"{moving.title()} {ending}"
        common = lists(np.where(shared, marks[0], "0"), width, titles)
        described = [lists(row, width - margin) for row in np.where(shared, "0", marks)]
    extras = differences(nodes, signatures, ["\n".join(lines) for lines in described])
    empty = ["no others" if common else "all off"]
    return common, [
        (lines or empty) + wrapped(extra, width - margin)
        for lines, extra in zip(described, extras, strict=True)
    ]


def _phenotypes(report: Report) -> list[str]:
    if not (nodes := report.watched):
        return []
    shares = [name for name in _SHARES if name in report.phenotypes[0]]
    cells = [[*nodes, *map(_SHARES.__getitem__, shares)]]
    for row in report.phenotypes:
        cells.append([*(row[node] for node in nodes), *(cell(row, name) for name in shares)])
    return ["Phenotypes", *aligned(cells, len(nodes))]


def _activities(report: Report, width: int) -> list[str]:
    """The watched nodes; or all of a small network's; or else those that no rule reads."""
    if not report.activity:
        return []
    net, which = report.net, ""
    names = list(dict.fromkeys(report.given.watch or net.nodes))
    if not report.given.watch and len(names) > _FEW_NODES:
        targets = Subnetwork.of(net).targets
        outputs = [name for node, name in enumerate(net.nodes) if not targets[node]]
        among = outputs or [name for name in net.nodes if name not in net.inputs] or names
        names, kind = among[:_FEW_NODES], "output" if outputs else "regulated node"
        which = f" ({len(names)} of {counted(len(among), kind)}; --watch chooses)"
    rows = []
    for name in names:
        low, high = (report.activity_intervals or {}).get(name, (0, 0))
        rows.append([name, figure(report.activity[name], (low, high) if low < high else None)])
    cells = aligned(rows, 2)
    across = max(1, (width + 4) // (len(cells[0]) + 4))
    lines = ["    ".join(cells[i : i + across]) for i in range(0, len(cells), across)]
    return [*textwrap.wrap(f"Probability of being on in the long run{which}", width), *lines]


def _entropies(report: Report) -> dict[str, str]:
    """h(w), split into the inputs' part and the rest; h(ν); and the distances of ν from w."""
    found, long_run, figures = report.basins, report.long_run, report.figures()
    rows = {"Basin entropy h(w)": f"{cell(figures, 'weight_entropy')} nats"}
    if report.net.inputs:
        known = figures["input_entropy"]
        within = np.array([found.entropy, *(found.entropy_interval or ())]) - known
        value, *ends = np.where(within < 1e-12, 0, within)  # A smaller difference is rounding.
        share = f" ({known / found.entropy:.1%})" if found.entropy > 0 and not ends else ""
        rows["  from the inputs alone"] = figure(known) + share
        rows["  within a condition"] = figure(value, ends or None, output.VAGUE_ENTROPY)
    if long_run is not None:
        rows["Entropy h(ν)"] = f"{cell(figures, 'nu_entropy')} nats"
        # σ has no scale of its own, and divides by the number of attractors, seen or not.
        doubt = max(np.ptp(long_run.total_variation_interval or 0), found.unseen)
        rows["σ"] = cell(figures, "sigma", 0 if doubt > output.VAGUE_SHARE else math.inf)
        rows["Total variation"] = cell(figures, "total_variation")
        if report.exact and long_run.total_variation <= long_run.error + found.error:
            rows["σ"] = rows["Total variation"] = "0, within the error"
    return rows


def _other_figures(report: Report) -> dict[str, str]:
    """The transient times, what a sample has missed, and the sensitivity."""
    found = report.basins
    vague = max(found.mean_transient, 1)
    rows = {"Mean transient": figure(found.mean_transient, found.transient_interval, vague)}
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
    return rows

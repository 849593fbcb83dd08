"""`markovbn analyze`: attractors, basin weights, ν and basin entropy of one model.

The flags become the arguments of `basins`, and then of `stationary` or `stationary_limit`, which
are handed those basins. Whether an estimate stands in for either is up to the library. Each of w
and ν has a given time limit to itself. Without one, they share a minute with all other work.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import click
import numpy as np

import markovbn as mb
from markovbn._runtime import clock
from markovbn._runtime.limits import (
    DEFAULT_SECONDS,
    advising,
    if_in_reach,
    time_budget,
)
from markovbn.attractors.methods import METHODS
from markovbn.chain.noise import make_noise
from markovbn.cli import options
from markovbn.cli.advice import in_flags
from markovbn.cli.options import NATURAL, POSITIVE, Options, option
from markovbn.cli.output import write_csv, write_json
from markovbn.cli.report import Report, csv_lines, json_entries, json_head
from markovbn.cli.summary import summary
from markovbn.errors import OUT_OF_REACH, InputError, collecting_warnings
from markovbn.network.network import AnyNetwork
from markovbn.questions import checked_names
from markovbn.questions.conditions import count_in_drawn_conditions

_NU_METHODS = ("elimination", "iteration", "eigs")
# A round number: the most time for conditions drawn at random, which add two lines to the summary.
_DRAWING_SECONDS = 2.0
# Without a time limit: the seconds for the whole command, which leave some of its minute for
# starting and printing; the share of them for w, if ν follows; and the share that ν leaves over.
_SECONDS, _WEIGHTS_SHARE, _DETAILS_SHARE = DEFAULT_SECONDS - 5, 0.45, 0.15
# A step gets this long, even if those before it have overrun the minute.
_LEAST_SECONDS = 2.0
_OWN_OPTIONS = (
    option("--limit", None, "Find ν in the limit q → 0, in place of --q."),
    options.repeatable(
        "--method methods",
        (*METHODS, *_NU_METHODS),
        "For w: enumeration, igraph or symbolic. For ν: the last three. For both: auto or sample.",
        default=("auto",),
    ),
    option("--samples", "COUNT", "Trajectories for an estimate of w.", type=POSITIVE),
    option("--steps", "COUNT", "Steps for an estimate of ν.", type=POSITIVE),
    option("--top", "COUNT", "Attractors in the summary.", type=NATURAL, default=10),
)


@options.command(
    *options.ANALYSIS,
    *_OWN_OPTIONS,
    *options.OUTPUT,
    short_help="Attractors, w, ν and basin entropy of a model.",
)
def analyze(given: Options) -> None:
    """Attractors, basin weights w and basin entropy; with --q or --limit, also ν.

    MODEL is a file, "-" for standard input, or a bundled model's name, such as cell_cycle.
    Results are exact where the time and the memory allow. Otherwise they are estimated by
    sampling, and the first line says so.
    """
    net = options.open_model(given)
    _choose_methods(given)
    _check(net, given)
    with collecting_warnings() as warned:
        report = Report(net, given, *_solve(net, given))
        _add_details(report)
    report.notes = [in_flags(note) for note in dict.fromkeys(report.notes + warned)]
    if given.json:
        write_json(json_head(report), "attractors", json_entries(report))
    elif given.csv:
        write_csv(csv_lines(report))
        for note in report.notes:
            click.echo(f"Note: {note}", err=True)
    else:
        click.echo(summary(report))


def _choose_methods(given: Options) -> None:
    """Add the library's arguments for which --method, --exact and --limit stand."""
    given.method = ["auto", *(name for name in given.methods if name in METHODS)][-1]
    for_both = "sample" if given.method == "sample" else "auto"
    given.nu_method = [for_both, *(name for name in given.methods if name in _NU_METHODS)][-1]
    given.fallback = given.method == given.nu_method == "auto" and not (given.exact or given.limit)
    given.may_sample = given.fallback or given.method == "sample"
    is_sized = given.samples is not None or given.steps is not None
    in_a_minute = given.time_limit is None and given.may_sample and not is_sized
    given.until = clock.now() + _SECONDS if in_a_minute else math.inf
    if given.time_limit is None and not given.may_sample:
        given.time_limit = math.inf  # With nothing to fall back on, a default would only lose work.


def _share_of_the_rest(given: Options, share: float) -> float:
    """The seconds for a step, out of what is left of the minute. Infinite if there is no such."""
    return max(_LEAST_SECONDS, share * (given.until - clock.now()))


def _check(net: AnyNetwork, given: Options) -> None:
    """Refuse at once what would otherwise be refused only after the first long step."""
    if given.method == "sample" and (given.exact or given.nu_method != "sample"):
        other = "--exact" if given.exact else f"--method {given.nu_method}"
        raise InputError(f"{other} and --method sample contradict each other")
    noisy = given.steps is not None or given.nu_method in _NU_METHODS
    if given.limit:
        if noisy or given.q is not None or given.method == "sample":
            raise InputError("--limit takes neither --q, --steps nor a --method for ν")
    elif given.q is not None:
        make_noise(net.nodes, given.q, given.convention)
    elif noisy or given.convention != "after":
        raise InputError("--steps, --convention and methods for ν need noise, such as --q 0.01")
    checked_names("--watch", given.watch, (*net.nodes, *net.fixed))


def _solve(net: AnyNetwork, given: Options) -> tuple[mb.Basins, mb.Stationary | None]:
    """The basins, and the long run if there is noise."""
    shared = given.named("update", "rates", "start", "time_limit", "memory_limit")
    sampling = given.named("fallback", "seed")
    basins = partial(mb.basins, net, **shared, **sampling, **given.named("method", "samples"))
    if given.limit:
        with advising("The limit needs every attractor: raise the limits, or take a small --q."):
            shared["basins"] = basins()
        scale = dict.fromkeys(net.inputs, 0.0) if given.hold_inputs else 1.0
        limit = mb.stationary_limit(net, scale=scale, convention=given.convention, **shared)
        return limit.basins, limit
    if given.q is None:
        with time_budget(_share_of_the_rest(given, 1 - _DETAILS_SHARE)):
            return basins(), None
    # Without a limit w could take for ever, and `stationary` alone refuses a hopeless ν at once.
    if given.method != "auto" or given.may_sample or given.time_limit < math.inf:
        with time_budget(_share_of_the_rest(given, _WEIGHTS_SHARE)):
            shared["basins"] = basins()
    sampling |= {"method": given.nu_method, "steps": given.steps if given.may_sample else None}
    with time_budget(_share_of_the_rest(given, 1 - _DETAILS_SHARE)):
        long_run = mb.stationary(net, given.q, convention=given.convention, **shared, **sampling)
    return long_run.basins, long_run


def _add_details(report: Report) -> None:
    """Find now what results work out when it is read, so that no failure cuts the output short."""
    net, given, found = report.net, report.given, report.basins
    result, seconds = report.long_run or found, given.time_limit or DEFAULT_SECONDS

    @contextmanager
    def optional(what: str) -> Iterator[None]:
        try:
            with time_budget(min(seconds, _share_of_the_rest(given, 1))):
                yield
        except OUT_OF_REACH as error:
            report.notes.append(f"{what} not known, because {error.cause}.")

    if given.json or given.csv:
        unknown = np.broadcast_to(math.nan, found.attractors.offsets[-1])
        report.attractors = replace(found.attractors, time_shares=unknown)
        with optional("The distributions within the attractors are"):
            found.attractors.between(0, len(found.attractors))
            report.attractors = found.attractors
    if given.json or given.csv or given.watch or report.long_run is not None:
        with optional("The activities are"):
            report.activity, report.activity_intervals = result.activity, result.activity_intervals
    with optional("The sensitivity is"):
        report.sensitivity = mb.sensitivity(net)
        report.sensitivity_by_bias = mb.sensitivity(net, method="bias")
    if found.exact and found.n_attractors > len(found.attractors) + len(found.trap_spaces):
        scheme = given.named("update", "rates", "seed")
        draw = partial(count_in_drawn_conditions, net, report.start.certain, **scheme)
        report.drawn = (
            if_in_reach(draw, min(_DRAWING_SECONDS, seconds, given.until - clock.now())) or {}
        )
    if given.watch:
        share = min(seconds, DEFAULT_SECONDS, _share_of_the_rest(given, 1)) / 3
        table = mb.phenotypes(result, given.watch, time_limit=share, seed=given.seed)
        report.phenotypes = table.reset_index().to_dict("records")
        report.watched = list(table.index.names)
        report.notes += [f"Phenotypes: {note}" for note in table.attrs["notes"]]

"""What `markovbn analyze` computes, and when it falls back to an estimate."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from markovbn._runtime.checks import check_choice, check_count
from markovbn._runtime.limits import DEFAULT_SECONDS, time_budget
from markovbn.attractors.methods import METHODS, basins
from markovbn.attractors.result import Basins
from markovbn.chain.base import Update
from markovbn.chain.noise import Convention, make_noise
from markovbn.chain.schemes import rates_and_start
from markovbn.chain.start import Start, product_start
from markovbn.errors import (
    ConvergenceError,
    InputError,
    TooLargeError,
    collecting_warnings,
)
from markovbn.network.network import AnyNetwork
from markovbn.network.start import ProductStart
from markovbn.network.structure import sensitivity
from markovbn.questions.pinning import checked_names

if TYPE_CHECKING:
    import pandas as pd

    from markovbn.longrun.result import Stationary

_NU_METHODS = ("elimination", "iteration", "eigs")
_DRAWN_CONDITIONS, _DRAWING_SECONDS = 100, 5.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The command's options, as the library takes them."""

    q: float | dict[str, float] | None
    limit: bool
    scale: float | dict[str, float] = 1.0
    convention: Convention
    update: Update
    rates: Any
    start: Start
    watch: tuple[str, ...]
    methods: tuple[str, ...]
    exact: bool
    time_limit: float | None
    memory_limit: int | None
    samples: int | None
    steps: int | None
    seed: int

    @property
    def method(self) -> str:
        """How w is found."""
        return ["auto", *(name for name in self.methods if name in METHODS)][-1]

    @property
    def nu_method(self) -> str:
        """How ν is found."""
        default = "sample" if self.method == "sample" else "auto"
        return [default, *(name for name in self.methods if name in _NU_METHODS)][-1]

    @property
    def fallback(self) -> bool:
        """Whether an estimate may take the place of an exact result that is out of reach."""
        return self.method == self.nu_method == "auto" and not (self.exact or self.limit)

    @property
    def seconds(self) -> float | None:
        """The time for each of w and ν. Without a fallback, a default would only lose work."""
        if self.time_limit is not None or self.method == "sample":
            return self.time_limit
        return DEFAULT_SECONDS if self.fallback else math.inf


@dataclass
class Report:
    """Everything that the command prints. What is out of reach is NaN or empty, with a note.

    `rates` and `start` include the model file's. `notes` leaves out those of loading it.
    """

    model: str
    net: AnyNetwork
    settings: Settings
    rates: Any
    start: ProductStart
    basins: Basins
    long_run: Stationary | None
    notes: list[str]
    sensitivity: float = math.nan
    sensitivity_by_bias: float = math.nan
    activity: dict[str, float] = field(default_factory=dict)
    activity_intervals: dict[str, tuple[float, float]] | None = None
    phenotypes: pd.DataFrame | None = None
    # The number of attractors in conditions drawn at random, by their values of the inputs.
    drawn: dict[str, int] = field(default_factory=dict)

    @property
    def exact(self) -> bool:
        """Whether w and ν are exact. Transient times and activities may be estimated even so."""
        return self.basins.exact and (self.long_run is None or self.long_run.exact)


def analyze(model: str, net: AnyNetwork, settings: Settings, in_full: bool) -> Report:
    """Run the analysis; `in_full`, also what only JSON and CSV hold. Warnings become notes."""
    _check(net, settings)
    rates, start, _ = rates_and_start(net, settings.update, settings.rates, settings.start)
    product = product_start(net.nodes, start) or ProductStart()
    with collecting_warnings() as caught:
        found, long_run = _solve(net, settings)
        report = Report(model, net, settings, rates, product, found, long_run, [])
        _add_details(report, in_full)
    notes = [*found.notes, *(long_run.notes if long_run else ()), *report.notes]
    report.notes = list(dict.fromkeys(notes + caught))
    return report


def _check(net: AnyNetwork, settings: Settings) -> None:
    """Refuse at once what would otherwise be refused only after the first long step."""
    for name in settings.methods:
        check_choice("--method", name, (*METHODS, *_NU_METHODS))
    if settings.method == "sample" and (settings.exact or settings.nu_method != "sample"):
        other = "--exact" if settings.exact else f"--method {settings.nu_method}"
        raise InputError(f"{other} and --method sample contradict each other")
    noisy = settings.steps is not None or settings.nu_method in _NU_METHODS
    if settings.limit:
        if noisy or settings.q is not None or settings.method == "sample":
            raise InputError("--limit takes neither --q, --steps nor a --method for ν")
    elif settings.q is not None:
        make_noise(net.nodes, settings.q, settings.convention)
    elif noisy or settings.convention != "after":
        raise InputError("--steps, --convention and methods for ν need noise, such as --q 0.01")
    for name, count in (("--samples", settings.samples), ("--steps", settings.steps)):
        if count is not None:
            check_count(name, count, least=1)
    checked_names("--watch", settings.watch, (*net.nodes, *net.fixed))


def _solve(net: AnyNetwork, settings: Settings) -> tuple[Basins, Stationary | None]:
    shared: dict[str, Any] = {"time_limit": settings.seconds}
    shared |= {key: vars(settings)[key] for key in ("update", "rates", "start", "memory_limit")}
    chance: dict[str, Any] = {"fallback": settings.fallback, "seed": settings.seed}

    def find_basins() -> Basins:
        return basins(net, method=settings.method, samples=settings.samples, **chance, **shared)

    if settings.limit:
        from markovbn.longrun.limit import stationary_limit

        try:
            listed = find_basins()
        except TooLargeError as error:
            advice = "The limit needs every attractor: raise the limits, or take a small --q."
            raise TooLargeError(error.cause, advice=advice) from None
        limit = stationary_limit(
            net, basins=listed, scale=settings.scale, convention=settings.convention, **shared
        )
        return limit.basins, limit
    if settings.q is None:
        return find_basins(), None
    from markovbn.longrun.stationary import stationary

    may_sample = settings.fallback or settings.method == "sample"
    # Left to find the basins itself, `stationary` refuses a chain that is too large at once.
    found = find_basins() if may_sample or settings.method != "auto" else None
    long_run = stationary(
        net,
        settings.q,
        convention=settings.convention,
        method=settings.nu_method,
        steps=settings.steps if may_sample else None,
        basins=found,
        **chance,
        **shared,
    )
    return long_run.basins, long_run


def _add_details(report: Report, in_full: bool) -> None:
    """Find now what results work out when it is read, so that no failure cuts the output short."""
    settings, result = report.settings, report.long_run or report.basins

    @contextmanager
    def attempt(what: str) -> Iterator[None]:
        try:
            with time_budget(settings.seconds):
                yield
        except (ConvergenceError, TooLargeError) as error:
            report.notes.append(f"{what} not known, because {error.cause}.")

    with attempt("The sensitivity is"):
        report.sensitivity = sensitivity(report.net)
        report.sensitivity_by_bias = sensitivity(report.net, method="bias")
    if in_full:
        found, attractors = report.basins, report.basins.attractors
        unknown = np.broadcast_to(math.nan, attractors.offsets[-1])
        report.basins = replace(found, attractors=replace(attractors, time_shares=unknown))
        with attempt("The distributions within the attractors are"):
            attractors.between(0, len(attractors))
            report.basins = found
    if in_full or settings.watch or report.long_run is not None:
        with attempt("The activities are"):
            report.activity, report.activity_intervals = result.activity, result.activity_intervals
    found = report.basins
    if found.exact and found.n_attractors > len(found.attractors) + len(found.trap_spaces):
        report.drawn = _drawn_conditions(report)
    if settings.watch:
        from markovbn.questions.phenotypes import phenotypes

        seconds = min(settings.seconds or math.inf, DEFAULT_SECONDS) / 3
        report.phenotypes = phenotypes(
            result, settings.watch, time_limit=seconds, seed=settings.seed
        )
        report.notes += [f"Phenotypes: {note}" for note in report.phenotypes.attrs["notes"]]


def _drawn_conditions(report: Report) -> dict[str, int]:
    """Solve some conditions alone: a list of the heaviest attractors hides the multistable ones."""
    from markovbn.questions.conditions import conditions

    net, settings, counts = report.net, report.settings, {}
    given = {name: value for name, value in report.start.certain.items() if name in net.inputs}
    if len(given) == len(net.inputs):
        return {}
    rates = report.rates
    if isinstance(rates, dict):
        rates = {name: rate for name, rate in rates.items() if name not in given}
    options: dict[str, Any] = {"update": settings.update, "rates": rates, "seed": settings.seed}
    varied, rest = [name for name in net.inputs if name not in given], net.fix(given)
    with suppress(TooLargeError), time_budget(min(_DRAWING_SECONDS, settings.seconds or math.inf)):
        table = conditions(
            rest, inputs=varied, sample=_DRAWN_CONDITIONS, fallback=False, n_jobs=1, **options
        )
        counted = table.loc[table["exact"], "n_attractors"]
        for *values, count in counted.reset_index().to_numpy(int).tolist():
            values_of = given | dict(zip(varied, values, strict=True))
            counts["".join(str(values_of[name]) for name in net.inputs)] = count
    return counts

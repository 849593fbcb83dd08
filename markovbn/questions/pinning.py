"""One network under many sets of pins: the rows of `conditions` and `screen`.

Each row is solved on the nodes that decide it: those that feed a loop once the pins are filled in,
and those that a watched node depends on. Rows with the same such nodes and rules are solved once.
So the time is that of one `basins` and one `stationary` for each distinct row, and the memory is
that of one row for each worker.

Node names as arguments, and as the labels of a table.

A part of a network as a model of its own.
"""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

from markovbn._runtime.checks import Seed, check_flag, unknown_node
from markovbn._runtime.limits import Limits
from markovbn._runtime.parallel import root_seed, run_tasks, task_seed
from markovbn._runtime.progress import progress_bar
from markovbn.attractors.methods import basins
from markovbn.attractors.reporting import with_ends
from markovbn.attractors.result import Basins
from markovbn.chain.base import Scheme, Update
from markovbn.chain.noise import Convention, Noise, PerNode, make_noise
from markovbn.chain.schemes import make_scheme, rates_and_start
from markovbn.chain.start import Start, product_start
from markovbn.errors import InputError, MarkovBNError, collecting_warnings
from markovbn.longrun.result import Stationary
from markovbn.longrun.stationary import stationary
from markovbn.network.network import AnyNetwork, check_network
from markovbn.network.start import ProductStart
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    import pandas as pd

Pins: TypeAlias = Mapping[str, int]
Row: TypeAlias = dict[str, Any]

MEASURES = ("n_attractors", "entropy", "nu_entropy", "total_variation")
REMARKS = ("exact", "method", "note")
MOST_ROWS = 1 << 20
# A difference this small is rounding, and is shown as 0.
ROUNDING = 1e-14
# Worker processes take about this long to start, so less work than that is done without them.
_START_SECONDS = 3.0
_REACHED_ONLY = "Only the attractors that the start reaches could be counted."


@dataclass(frozen=True, eq=False)
class Experiment:
    """The checked settings that all rows share. `watch` gives each watched node's column."""

    net: AnyNetwork
    scheme: Scheme
    structure: Subnetwork
    start: ProductStart
    noise: Noise | None
    watch: dict[str, str]
    fallback: bool
    limits: dict[str, Any]
    seed: int
    notes: tuple[str, ...]

    @classmethod
    def of(
        cls,
        net: AnyNetwork,
        q: PerNode | None,
        *,
        watch: Names,
        index: Sequence[str],
        convention: Convention,
        update: Update,
        rates: Any,
        start: Start,
        fallback: bool,
        seed: Seed,
        **limits: float | None,
    ) -> Experiment:
        """Check the arguments of `conditions` or `screen`, whose `index` has these names."""
        rates, start, notes = rates_and_start(check_network(net), update, rates, start)
        scheme = make_scheme(net, update, rates)
        if (product := product_start(net.nodes, start)) is None:
            raise InputError("give the start by node name, since each row has other states")
        noise = make_noise(net.nodes, 0 if q is None else q, convention)
        watched = checked_names("watch", watch, (*net.nodes, *net.fixed))
        Limits.checked(**limits)
        check_flag("fallback", fallback)
        return cls(
            net=net,
            scheme=scheme,
            structure=scheme.structure(),
            start=product,
            noise=None if q is None else noise,
            watch=node_labels(watched, [*MEASURES, *REMARKS, *index]),
            fallback=fallback,
            limits=limits,
            seed=root_seed(seed),
            notes=notes,
        )

    @property
    def measures(self) -> list[str]:
        """The columns of numbers, without their intervals."""
        return [*MEASURES[: 2 if self.noise is None else 4], *self.watch.values()]

    def rows(self, pins: Sequence[Pins], n_jobs: int | None, label: str) -> list[Row]:
        """A row for each set of pins."""
        first: dict[Any, int] = {}
        with progress_bar("simplifying", len(pins), unasked=True) as advance:
            same_as = []
            for number, each in enumerate(pins):
                same_as.append(first.setdefault(self._part(each).key, number))
                advance(1)
        tasks = [pins[number] for number in first.values()]
        solved = dict(zip(first.values(), self._run(tasks, n_jobs, label), strict=True))
        # The first row's time may have gone into compiling, and in a screen all depend on it.
        if (
            len(solved) > 1
            and self._has_gaps(solved[0])
            and not all(map(self._has_gaps, solved.values()))
        ):
            solved[0] = self._row(pins[0])
        rows = []
        for each, number in zip(pins, same_as, strict=True):
            pinned = {**self.net.fixed, **each}
            known = {column: pinned[name] for name, column in self.watch.items() if name in pinned}
            rows.append(solved[number] | known)
        return rows

    def table(self, rows: Sequence[Row], index: pd.Index | None) -> pd.DataFrame:
        """`rows` as a table. A measure has interval columns if some row estimates it."""
        import pandas as pd

        columns: dict[str, Any] = {}
        for measure in self.measures:
            for name in (measure, f"{measure}_low", f"{measure}_high"):
                values = pd.Series([row.get(name, math.nan) for row in rows])
                if name == measure or values.notna().any():
                    whole = name == "n_attractors" and values.dtype.kind == "i"
                    columns[name] = values if whole else values.astype(float)
        table = pd.DataFrame(columns | {name: [row[name] for row in rows] for name in REMARKS})
        if self.noise is not None:
            table.loc[table["total_variation"] < ROUNDING, "total_variation"] = 0.0
        table.attrs = {"watch": self.watch, "notes": self.notes}
        return table if index is None else table.set_axis(index)

    def _has_gaps(self, row: Row) -> bool:
        return any(
            math.isnan(row.get(name, math.nan)) for name in self.measures if name in MEASURES[1:]
        )

    def _run(self, tasks: list[Pins], n_jobs: int | None, label: str) -> list[Row]:
        from joblib.parallel import get_active_backend

        done: list[Row] = []
        backend, configured = get_active_backend()
        if n_jobs is None and configured is None and type(backend).__name__ == "LokyBackend":
            until = time.monotonic() + _START_SECONDS
            for row in run_tasks(self._row, tasks, n_jobs=1, label=label):
                done.append(row)
                if time.monotonic() > until and len(tasks) > len(done) + 2:
                    break
        return [*done, *run_tasks(self._row, tasks[len(done) :], n_jobs=n_jobs, label=label)]

    def _part(self, pins: Pins) -> Subnetwork:
        nodes = self.net.nodes
        part = self.structure.given({nodes.index(name): value for name, value in pins.items()})
        if self.noise is not None and not noise_separates(self.scheme, self.noise.convention):
            return part
        watched = [node for node in part.positions if nodes[node] in self.watch]
        return part.upstream([*part.core().positions, *watched])

    # The row's note says what its warnings would, in a worker as in the calling thread.
    @collecting_warnings()
    def _row(self, pins: Pins) -> Row:
        """What can be found for one set of pins; the note says what could not."""
        part = self._part(pins)
        if not part:
            return dict(zip(MEASURES + REMARKS, (1, 0, 0, 0, True, "reduction", ""), strict=True))
        model, settings = as_model(self.scheme, part, self.start)
        seed = task_seed(self.seed, *(f"{name}={value}" for name, value in sorted(pins.items())))
        settings |= {"fallback": self.fallback, "seed": seed, **self.limits}
        row: Row = {"exact": True, "method": "none", "note": ""}
        try:
            result: Basins | Stationary
            result = found = basins(model, _transients=False, **settings)
            row |= with_ends("n_attractors", found.n_attractors, found.n_attractors_interval)
            _record(row, found, {"entropy": (found.entropy, found.entropy_interval)})
            if found.exact and found.n_attractors_interval:
                row |= {"exact": False, "note": _REACHED_ONLY}
            if self.noise is not None:
                q, convention = self.noise.q[part.positions], self.noise.convention
                result = stationary(model, q, convention=convention, basins=found, **settings)
                distance = result.total_variation, result.total_variation_interval
                entropy = result.entropy, result.entropy_interval
                _record(row, result, {"nu_entropy": entropy, "total_variation": distance})
            for name in self.watch.keys() & model.nodes:
                value, ends = result.activity[name], (result.activity_intervals or {}).get(name)
                if ends is not None and ends[0] == ends[1]:
                    ends = None
                row |= with_ends(self.watch[name], value, ends)
                if ends is not None and row["exact"]:
                    row |= {"exact": False, "note": "Some activities are estimates."}
        except InputError:
            raise
        except (MarkovBNError, MemoryError) as error:
            cause = error.cause if isinstance(error, MarkovBNError) else "out of memory"
            note = f"Out of reach: {cause}. {row['note']}"
            row |= {"exact": False, "note": note.strip()}
        return row


def _record(row: Row, result: Basins | Stationary, figures: dict[str, tuple[float, Any]]) -> None:
    """Enter a result's figures with their intervals, and how they were found."""
    for name, (value, interval) in figures.items():
        row |= with_ends(name, value, interval)
    row["method"] = f"{row['method']}, {result.method}".removeprefix("none, ")
    if not result.exact:
        row |= {"exact": False, "note": " ".join([row["note"], *result.notes]).strip()}


Names: TypeAlias = str | Iterable[str]

_ENDINGS = ("", "_low", "_high", "_change", "_change_low", "_change_high")


def checked_names(argument: str, given: Any, known: Sequence[str]) -> list[str]:
    """One name or several, each among `known`, without repeats."""
    if not isinstance(given, Iterable):
        raise InputError(f"{argument} must be a list of node names, not {given!r}")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise unknown_node(name, known)
    return list(dict.fromkeys(map(str, names)))


def node_labels(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Each node's label: its name, with " (node)" after it if that would clash with a column."""
    used = {label + ending for label in taken for ending in _ENDINGS}
    labels = {}
    for name in names:
        label = name
        while not used.isdisjoint(own := [label + ending for ending in _ENDINGS]):
            label += " (node)"
        used.update(own)
        labels[name] = label
    return labels


def as_model(
    scheme: Scheme, part: Subnetwork, start: ProductStart
) -> tuple[AnyNetwork, dict[str, Any]]:
    """The network of `part`, and its `update`, `rates` and `start` for `basins` or `stationary`."""
    own = scheme.pinned(part)
    return own.network, {
        "update": own.name,
        "rates": own.draw_odds if len(own.draw_odds) else None,
        "start": start.marginal(own.network.nodes).to_mapping() or None,
    }


def noise_separates(scheme: Scheme, convention: Convention) -> bool:
    """Whether some nodes, with all that they depend on, have the same noisy chain on their own.

    Otherwise the draws or the flips of the other nodes take steps away from them.
    """
    return scheme.in_step and convention == "after"

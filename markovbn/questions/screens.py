"""`screen`: one network under many sets of pins, with a row for each.

A row could be had from ``basins(net.fix(pins))``, but most of that work decides nothing. Once the
pins are filled into the rules, the basin depends only on the nodes that feed a loop, and a watched
node only on those upstream of it. A row is solved on just these nodes, and rows that are left with
the same nodes and rules are solved once. So the time is that of one `basins` and one `stationary`
for each distinct row, and the memory is that of one row for each worker.

`conditions` is a screen whose pins are the inputs, so it makes its rows with the same `Experiment`.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from markovbn._runtime import clock
from markovbn._runtime.checks import Seed, check_flag
from markovbn._runtime.limits import Limits
from markovbn._runtime.parallel import root_seed, run_tasks, task_seed
from markovbn._runtime.progress import progress_bar
from markovbn.attractors.methods import basins
from markovbn.attractors.reporting import with_any_ends
from markovbn.attractors.result import Basins
from markovbn.chain.base import Update
from markovbn.chain.noise import Convention, PerNode, make_noise
from markovbn.chain.schemes import make_scheme, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start, product_start
from markovbn.errors import OUT_OF_REACH, InputError, TooLargeError, collecting_warnings
from markovbn.longrun.result import Stationary
from markovbn.longrun.stationary import stationary
from markovbn.network.network import AnyNetwork, check_network, node_values
from markovbn.network.subnetwork import Subnetwork
from markovbn.questions import (
    ENDINGS,
    Names,
    as_model,
    checked_names,
    entries_of,
    node_labels,
    noise_separates,
)

if TYPE_CHECKING:
    import pandas as pd

Pins: TypeAlias = Mapping[str, int]
Row: TypeAlias = dict[str, Any]

# The numbers of a row, of which the last two need noise, and what it says of how they were found.
_MEASURES = ("n_attractors", "entropy", "nu_entropy", "total_variation")
_REMARKS = ("exact", "method", "note")
# The names that a node's column must avoid.
COLUMNS = (*_MEASURES, *_REMARKS, "weight_entropy")
# A round number, about the rows of a spreadsheet. A larger table is refused.
MOST_ROWS = 1 << 20
# A difference this small, about 50 times the spacing of floats near 1, is shown as 0.
_ROUNDING = 1e-14
# Worker processes take about this long to start, so less work than that is done without them.
_START_SECONDS = 3.0


def screen(
    net: AnyNetwork,
    q: PerNode | None = None,
    *,
    pins: Iterable[str | Pins | tuple[str, int]] | str | Pins | None = None,
    pairs: bool = False,
    watch: Names = (),
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    fallback: bool = True,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Pin each node off and on, and compare the result with the untouched network.

    A row describes ``net.fix(pin)``. Pinning an input also takes its own ln 2 from the entropy.

    Parameters
    ----------
    net : Network or ProbabilisticNetwork
    q : float, mapping or sequence, optional
        The flip probability, as for `stationary`. It adds h(ν) and the total variation.
    pins : sequence, optional
        By default every node. A name is pinned off and on, and a mapping such as ``{"A": 0}`` or
        ``{"A": 0, "B": 1}`` is one row.
    pairs : bool
        Whether to apply every two of these pins together, in place of each alone.
    watch : sequence of str
        Nodes that each add a column with their activity: under the noise if `q` is given.
    convention, update, rates, start, fallback, time_limit, memory_limit, seed, n_jobs
        As for `conditions`. The rows run on joblib's active backend, which may be Dask.

    Returns
    -------
    DataFrame
        Indexed by (node, value); several nodes at once appear as ("A, B", "0, 1"). The columns
        are those of `conditions`, and each measure x has its change from the untouched network
        in ``x_change``. That network's own row is ``attrs["untouched"]``.

    Examples
    --------
    >>> import markovbn as mb
    >>> table = mb.screen(mb.datasets.cell_cycle(), watch=["CycB"])
    >>> table.loc[("Cdc20", 0), "n_attractors_change"].item()
    6
    """
    import pandas as pd

    names, limits = ("node", "value"), Limits.checked(time_limit, memory_limit)
    experiment = Experiment(
        net, q, watch, names, convention, update, rates, start, fallback, limits, seed
    )
    if not isinstance(pairs, bool):
        raise InputError(f"pairs must be True or False, not {pairs!r}; list chosen pairs in pins")
    chosen = _checked_pins(net, net.nodes if pins is None else pins)
    chosen = _pairs(chosen) if pairs else chosen
    if not chosen:
        raise InputError("a screen needs at least one pin, and a screen of pairs two nodes")
    rows = experiment.rows([{}, *chosen], n_jobs, "pins")
    table = experiment.table(rows, with_changes=True)
    untouched = experiment.table(rows).iloc[0].to_dict()
    # With its levels in the order of the rows, pandas takes the index as sorted.
    labels = zip(*map(_label, chosen), strict=True)
    codes, levels = zip(*(pd.factorize(pd.Index(level)) for level in labels), strict=True)
    table = table.iloc[1:].set_axis(pd.MultiIndex(levels, codes, names=names))
    table.attrs["untouched"] = untouched
    return table


def _checked_pins(net: AnyNetwork, given: Any) -> list[Pins]:
    """The distinct sets of pins that the argument `pins` of `screen` stands for."""
    if isinstance(given, str) or hasattr(given, "items"):
        given = [given]
    if not isinstance(given, Iterable):
        raise InputError(f"pins must be a list of node names or mappings, not {given!r}")
    chosen: list[Pins] = []
    for entry in given:
        if isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str):
            entry = dict([entry])  # An item of a screen's own index.
        for pin in [{entry: 0}, {entry: 1}] if isinstance(entry, str) else [entry]:
            for name in net.fixed.keys() & getattr(pin, "keys", set)():
                raise InputError(f"{name} is already fixed at {net.fixed[name]}")
            values = node_values(net.nodes, pin)
            if not values:
                raise InputError("a pin must name at least one node")
            chosen.append({net.nodes[node]: value for node, value in values.items()})
    return _distinct(chosen)


def _pairs(pins: list[Pins]) -> list[Pins]:
    """Every two of `pins` that share no node, with the pairs on the same nodes side by side."""
    if math.comb(len(pins), 2) > MOST_ROWS:
        raise TooLargeError(
            f"{len(pins):,} pins make more than the {MOST_ROWS:,} pairs that a table may have",
            advice="Choose some with pins=.",
        )
    by_nodes: dict[tuple[str, ...], list[Pins]] = {}
    for a, b in itertools.combinations(pins, 2):
        if a.keys().isdisjoint(b):
            by_nodes.setdefault((*a, *b), []).append({**a, **b})
    return _distinct(itertools.chain(*by_nodes.values()))


def _distinct(pins: Iterable[Pins]) -> list[Pins]:
    return list({frozenset(pin.items()): pin for pin in pins}.values())


def _label(pin: Pins) -> tuple[str, Any]:
    if len(pin) == 1:
        return next(iter(pin.items()))
    return ", ".join(pin), ", ".join(map(str, pin.values()))


class Experiment:
    """The checked settings that all rows of a table share, and the making of those rows.

    The arguments are those of `screen`, and the names of the table's `index`.

    Attributes
    ----------
    watch : dict
        The column of each watched node.
    measures : list of str
        The columns of numbers, without their intervals.
    limits : dict
        The keywords that hold one call of `basins` or `stationary` to the limits.
    """

    def __init__(
        self,
        net: AnyNetwork,
        q: PerNode | None,
        watch: Names,
        index: Sequence[str],
        convention: Convention,
        update: Update,
        rates: Rates,
        start: Start,
        fallback: bool,
        limits: Limits,
        seed: Seed,
    ) -> None:
        rates, start, self.notes = rates_and_start(check_network(net), update, rates, start)
        if (product := product_start(net.nodes, start)) is None:
            raise InputError("give the start by node name, since each row has other states")
        noise = make_noise(net.nodes, 0 if q is None else q, convention)
        watched = checked_names("watch", watch, (*net.nodes, *net.fixed))
        check_flag("fallback", fallback)
        self.net = net
        self.scheme = make_scheme(net, update, rates)
        self.structure = self.scheme.structure()
        self.start = product
        self.noise = None if q is None else noise
        self.watch = node_labels(watched, [*COLUMNS, *index])
        self.measures = [*_MEASURES[: 2 if q is None else 4], *self.watch.values()]
        self.fallback = fallback
        self.limits = {"time_limit": limits.seconds, "memory_limit": limits.n_bytes}
        self.seed = root_seed(seed)

    def rows(self, pins: Sequence[Pins], n_jobs: int | None, label: str) -> list[Row]:
        """A row for each set of pins. `label` is the title of the progress bar."""
        first: dict[Any, int] = {}
        same_as = []
        with progress_bar("simplifying", len(pins), unasked=True) as advance:
            for number, each in enumerate(pins):
                same_as.append(first.setdefault(self._part(each).key, number))
                advance(1)
        tasks = [pins[number] for number in first.values()]
        solved = dict(zip(first.values(), self._solve_all(tasks, n_jobs, label), strict=True))
        # The first row's time may have gone into compiling, and in a screen all depend on it.
        if self._has_gaps(solved[0]) and not all(map(self._has_gaps, solved.values())):
            solved[0] = self._solve(pins[0])
        rows = []
        for each, number in zip(pins, same_as, strict=True):
            pinned = {**self.net.fixed, **each}
            known = {column: pinned[name] for name, column in self.watch.items() if name in pinned}
            rows.append(solved[number] | known)
        return rows

    def table(self, rows: Sequence[Row], with_changes: bool = False) -> pd.DataFrame:
        """`rows` as a table, perhaps `with_changes` from the first of them.

        A measure has interval columns if some row estimates it. The columns of h(w) are repeated
        at the end, under the name that it has on every result.
        """
        import pandas as pd

        columns: dict[str, Any] = {}
        for name in self.measures:
            values = pd.Series([row.get(name, math.nan) for row in rows])
            if name != "n_attractors" or values.dtype.kind != "i":
                values = values.astype(float)
            if name == "total_variation" and self.noise is not None:
                values = values.mask(values < _ROUNDING, 0)
            ends = None
            if any(f"{name}_low" in row for row in rows):
                low, high = ([row.get(name + end) for row in rows] for end in ("_low", "_high"))
                ends = pd.Series(low, dtype=float), pd.Series(high, dtype=float)
            columns |= with_any_ends(name, values, ends)
            if with_changes:
                columns |= with_any_ends(f"{name}_change", *_change(values, ends))
        columns |= {name: [row[name] for row in rows] for name in _REMARKS}
        entropies = [f"entropy{end}" for end in ENDINGS if f"entropy{end}" in columns]
        table = pd.DataFrame(columns | {f"weight_{name}": columns[name] for name in entropies})
        table.attrs = {"watch": self.watch, "notes": self.notes}
        return table

    def _has_gaps(self, row: Row) -> bool:
        return any(math.isnan(row.get(x, math.nan)) for x in _MEASURES[1:] if x in self.measures)

    def _solve_all(self, tasks: list[Pins], n_jobs: int | None, label: str) -> list[Row]:
        """Solve the rows. Unless the caller has chosen workers, they start only for long work."""
        from joblib.parallel import get_active_backend

        done: list[Row] = []
        backend, configured = get_active_backend()
        if n_jobs is None and configured is None and type(backend).__name__ == "LokyBackend":
            until = clock.now() + _START_SECONDS
            for row in run_tasks(self._solve, tasks, n_jobs=1, label=label):
                done.append(row)
                if clock.now() > until and len(tasks) > len(done) + 2:
                    break
        return [*done, *run_tasks(self._solve, tasks[len(done) :], n_jobs=n_jobs, label=label)]

    def _part(self, pins: Pins) -> Subnetwork:
        """The nodes that decide the row of these pins, with the pins filled into their rules."""
        nodes = self.net.nodes
        part = self.structure.given({nodes.index(name): value for name, value in pins.items()})
        if self.noise is not None and not noise_separates(self.scheme, self.noise.convention):
            return part
        watched = [node for node in part.positions if nodes[node] in self.watch]
        return part.upstream([*part.core().positions, *watched])

    # The row's note says what its warnings would, in a worker as in the calling thread.
    @collecting_warnings()
    def _solve(self, pins: Pins) -> Row:
        """What can be found for one set of pins: w, then ν, then the watched nodes' activities.

        If one of these is out of reach, the row keeps the earlier ones and its note says why. The
        seed depends on the pins alone, so an estimate does not depend on which worker makes it.
        """
        part = self._part(pins)
        if not part:
            return dict(zip(_MEASURES + _REMARKS, (1, 0, 0, 0, True, "reduction", ""), strict=True))
        model, settings = as_model(self.scheme, part, self.start)
        seed = task_seed(self.seed, *(f"{name}={value}" for name, value in sorted(pins.items())))
        settings |= {"fallback": self.fallback, "seed": seed, **self.limits}
        row: Row = {"exact": True, "method": "none", "note": ""}
        try:
            result: Basins | Stationary
            result = found = basins(model, _transients=False, **settings)
            row["method"] = found.method
            _enter(row, found, "n_attractors", "entropy")
            if found.exact and found.n_attractors_interval:
                note = "Only the attractors that the start reaches could be counted."
                row |= {"exact": False, "note": note}
            if self.noise is not None:
                q, convention = self.noise.q[part.positions], self.noise.convention
                result = stationary(model, q, convention=convention, basins=found, **settings)
                row["method"] += f", {result.method}"
                _enter(row, result, "nu_entropy", "total_variation")
            for name in self.watch.keys() & model.nodes:
                low, high = (result.activity_intervals or {}).get(name, (0, 0))
                ends = (low, high) if low < high else None
                row |= with_any_ends(self.watch[name], result.activity[name], ends)
                if ends and row["exact"]:
                    row |= {"exact": False, "note": "Some activities are estimates."}
        except (*OUT_OF_REACH, MemoryError) as error:
            cause = getattr(error, "cause", "out of memory")
            row |= {"exact": False, "note": f"Out of reach: {cause}. {row['note']}".strip()}
        return row


def _enter(row: Row, result: Basins | Stationary, *measures: str) -> None:
    """Enter some measures of `result` with their intervals, and its notes if it is an estimate."""
    row |= entries_of(result, *measures)
    if not result.exact:
        row |= {"exact": False, "note": " ".join([row["note"], *result.notes]).strip()}


def _change(values: pd.Series, ends: tuple[pd.Series, pd.Series] | None) -> tuple[pd.Series, Any]:
    """Each value's difference from the first, with its interval where either is an estimate.

    If a value lies in [a, b] and the first in [c, d], their difference lies in [a - d, b - c].
    """
    change = values - values.iloc[0]
    change = change.mask(change.abs() < _ROUNDING * values.clip(upper=1), 0)
    if ends is None:
        return change, None
    estimated = ends[0].notna() | ends[0].notna().iloc[0]
    low, high = (end.fillna(values) for end in ends)
    return change, ((low - high.iloc[0]).where(estimated), (high - low.iloc[0]).where(estimated))

"""`conditions`: the network under each combination of its inputs.

No trajectory changes an input, so each attractor belongs to one condition c, which can be read off
any of its states. From a uniform start, h(w) = k ln 2 + mean h(w | c) for k inputs.

There are two ways to the rows. If one analysis of the whole network lists every attractor, they
are grouped by condition, and w and ν are rescaled within each group. Otherwise each condition is
solved alone, as a row of a screen. `markovbn analyze` finds the multistable conditions in the same
two ways, by `by_condition` and `count_in_drawn_conditions`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from markovbn._runtime.checks import Seed, check_count
from markovbn._runtime.limits import DEFAULT_SECONDS, Limits, if_in_reach
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins, time_on
from markovbn.chain.base import Update
from markovbn.chain.noise import Convention, PerNode
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start
from markovbn.errors import InputError, TooLargeError
from markovbn.longrun.stationary import stationary
from markovbn.network.network import AnyNetwork, check_network
from markovbn.network.states import index_to_bits, keys_of
from markovbn.questions import Names, as_model, checked_names, node_labels
from markovbn.questions.screens import COLUMNS, MOST_ROWS, Experiment, Row

if TYPE_CHECKING:
    import pandas as pd

# With fewer inputs than this, solving each condition alone is as quick as the whole at once.
# With the 9 inputs of model 047, the whole is 9 times as quick (docs/benchmarks.md).
_MANY_INPUTS = 5
# A round number. So many draws miss a kind that makes up 3% of the conditions once in 20 times.
_DRAWN_CONDITIONS = 100


def conditions(
    net: AnyNetwork,
    q: PerNode | None = None,
    *,
    watch: Names = (),
    inputs: Names | None = None,
    sample: int | None = None,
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
    """The attractors and the basin entropy under each combination of the inputs.

    A row describes ``net.fix(condition)``, so the inputs neither flip nor are drawn for updates.

    Parameters
    ----------
    net : Network or ProbabilisticNetwork
    q : float, mapping or sequence, optional
        The flip probability, as for `stationary`. It adds h(ν) and the total variation.
    watch : sequence of str
        Nodes that each add a column with their activity: under the noise if `q` is given.
    inputs : sequence of str, optional
        The inputs to vary; by default all. The others stay free.
    sample : int, optional
        The number of conditions to draw at random, where all would be too many.
    convention, update, rates, start
        As for `stationary`. A start is given by node name.
    fallback : bool
        Whether to estimate a row that is out of exact reach.
    time_limit, memory_limit : float, optional
        For w and again for ν in each row, in seconds and in bytes.
    seed : int or numpy.random.Generator
        For estimates and for `sample`.
    n_jobs : int, optional
        As in joblib. By default every core is used once the work has taken a few seconds.

    Returns
    -------
    DataFrame
        Indexed by the inputs' values; a network without inputs has one row. The columns are
        ``n_attractors`` and ``weight_entropy``, which is h(w) and is also called ``entropy``; with
        `q`, ``nu_entropy`` and ``total_variation``; the watched nodes; ``exact``, ``method`` and
        ``note``. An estimate x has its 95% interval in ``x_low`` and ``x_high``. What is out of
        reach is NaN, and the note says why.

    Examples
    --------
    >>> import markovbn as mb
    >>> table = mb.conditions(mb.parse("A, S | A & !B\\nB, !A"), watch=["A"])
    >>> table["n_attractors"].tolist(), table["A"].tolist()
    ([2, 1], [0.25, 1.0])
    """
    import pandas as pd

    check_network(net)
    varied = list(net.inputs) if inputs is None else checked_names("inputs", inputs, net.nodes)
    for name in varied:
        if name not in net.inputs:
            raise InputError(f"{name} is not an input; screen pins any node")
    index = list(node_labels(varied, COLUMNS).values())
    limits = Limits.checked(time_limit, memory_limit)
    experiment = Experiment(
        net, q, watch, index, convention, update, rates, start, fallback, limits, seed
    )
    values = _combinations(len(varied), sample, experiment.seed)
    rows = None
    if len(varied) >= _MANY_INPUTS and len(values) == 1 << len(varied):
        rows = if_in_reach(lambda: _all_at_once(experiment, varied))
    if rows is None:
        pins = [dict(zip(varied, each, strict=True)) for each in values.tolist()]
        rows = experiment.rows(pins, n_jobs, "conditions")
    table = experiment.table(rows)
    if index:
        table.index = pd.DataFrame(values, columns=index).set_index(index).index
    return table


def _combinations(k: int, sample: int | None, seed: int) -> Indices:
    """All values of k inputs or a `sample` of distinct ones, in order; shape (conditions, k)."""
    count = None if sample is None else min(1 << k, check_count("sample", sample, 1, MOST_ROWS))
    if count is None and 1 << k > MOST_ROWS:
        raise TooLargeError(
            f"{k} inputs make 2^{k} conditions, and a table may have {MOST_ROWS:,} rows",
            advice="Fix some inputs, vary only some with inputs=, or draw some with sample=.",
        )
    rng = np.random.default_rng(seed)
    if k < 63:
        numbers = np.sort(rng.choice(1 << k, count, replace=False)) if count else np.arange(1 << k)
        return index_to_bits(numbers, k).astype(np.int64)
    # The conditions cannot be numbered in 64 bits, and two draws are all but never the same.
    return np.unique(rng.integers(0, 2, (count or 0, k)), axis=0)


def _all_at_once(experiment: Experiment, varied: Sequence[str]) -> list[Row] | None:
    """Every condition's row from one exact analysis of the whole network, if that can give it.

    The varied inputs start uniformly and do not flip, so each condition keeps its mass, and w and
    ν divided by that mass are those of the condition alone.
    """
    from scipy.special import entr

    net, noise = experiment.net, experiment.noise
    # Drawing an input for an update changes ν, and noisy activities are not kept by condition.
    if noise is not None and (experiment.watch or not experiment.scheme.in_step):
        return None
    free = experiment.start.marginal(set(net.nodes) - set(varied))
    model, settings = as_model(experiment.scheme, experiment.structure, free)
    settings |= experiment.limits
    if settings["time_limit"] is None:
        settings["time_limit"] = DEFAULT_SECONDS
    found = basins(model, _transients=False, **settings)
    if not found.complete:
        return None
    groups = by_condition(found, varied)

    def total(values: Floats) -> Any:
        return np.bincount(groups.of, values)

    w, method = found.weights / groups.weights[groups.of], found.method
    columns = {"n_attractors": groups.counts, "entropy": total(entr(w))}
    for name, column in experiment.watch.items():
        on = net.fixed[name] if name in net.fixed else time_on(found, name)
        columns[column] = total(w * on) / total(w)
    if noise is not None:
        q = np.where(np.isin(net.nodes, varied), 0, noise.q)
        noisy = stationary(model, q, convention=noise.convention, basins=found, **settings)
        nu, method = noisy.nu / total(noisy.nu)[groups.of], f"{method}, {noisy.method}"
        columns |= {"nu_entropy": total(entr(nu)), "total_variation": total(abs(nu - w)) / 2}
    remarks = {"exact": True, "method": method, "note": ""}
    numbers = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) | remarks for row in numbers]


class Groups(NamedTuple):
    """The conditions in which a result has attractors, in the order of their values.

    Attributes
    ----------
    values : ndarray of 0 and 1, shape (conditions, inputs)
    counts, weights : ndarray, shape (conditions,)
        The number of attractors in each, with those known only by a trap space, and their weight.
    multistable : ndarray of bool, shape (conditions,)
        Whether it has several attractors, and the start does not rule it out.
    of : ndarray, shape (attractors,)
        The number of each listed attractor's condition.
    """

    values: Indices
    counts: Indices
    weights: Any
    multistable: Mask
    of: Indices


def by_condition(found: Basins, inputs: Sequence[str]) -> Groups:
    """Group the attractors by the values of at least one input, in the time of sorting them."""
    positions = [found.nodes.index(name) for name in inputs]
    rows = [[space[i] == "1" for i in positions] for space, _ in found.trap_spaces]
    values = np.array(rows, np.uint8).reshape(len(rows), len(positions))
    if listed := len(found.attractors):
        values = np.vstack([found.attractors.marks()[:, positions] >> 1, values])
    _, first, of, counts = np.unique(keys_of(np.packbits(values, axis=1)), True, True, True)
    weights = np.bincount(of, np.append(found.weights, [w for _, w in found.trap_spaces]))
    return Groups(values[first], counts, weights, (weights > 0) & (counts > 1), of[:listed])


def count_in_drawn_conditions(
    net: AnyNetwork, certain: Mapping[str, int], update: Update, rates: Rates, seed: int
) -> dict[str, int]:
    """The number of attractors in some conditions drawn at random, by the inputs' values in order.

    A list of only the heaviest attractors hides the multistable conditions, since their weight is
    split. So these are solved alone, and left out unless that is exact. The inputs whose start is
    `certain` keep their values.
    """
    given = {name: certain[name] for name in net.inputs if name in certain}
    if not (varied := [name for name in net.inputs if name not in given]):
        return {}
    experiment = Experiment(net, None, (), (), "after", update, rates, {}, False, Limits(), seed)
    drawn = _combinations(len(varied), _DRAWN_CONDITIONS, seed).tolist()
    pins = [given | dict(zip(varied, values, strict=True)) for values in drawn]
    return {
        "".join(str(each[name]) for name in net.inputs): row["n_attractors"]
        for each, row in zip(pins, experiment.rows(pins, 1, "conditions"), strict=True)
        if row["exact"]
    }

"""`conditions`: the network under each combination of its inputs.

No trajectory changes an input, so each attractor belongs to one condition c, and from a uniform
start h(w) = k ln 2 + mean h(w | c) for k inputs. Many conditions are read off one analysis of the
whole network where that lists every attractor; else each is solved alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from markovbn._runtime.checks import Seed, check_count
from markovbn._runtime.limits import DEFAULT_SECONDS
from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.methods import basins
from markovbn.attractors.result import time_on
from markovbn.chain.base import Update
from markovbn.chain.noise import Convention, PerNode
from markovbn.chain.start import Start
from markovbn.errors import InputError, MarkovBNError, TooLargeError
from markovbn.longrun.stationary import stationary
from markovbn.network.network import AnyNetwork, check_network
from markovbn.network.states import bits_to_index, index_to_bits
from markovbn.questions.pinning import (
    MEASURES,
    MOST_ROWS,
    REMARKS,
    Experiment,
    Names,
    Row,
    as_model,
    checked_names,
    node_labels,
)

if TYPE_CHECKING:
    import pandas as pd

# With fewer inputs than this, solving each condition alone is as quick as the whole at once.
_MANY_INPUTS = 5


def conditions(
    net: AnyNetwork,
    q: PerNode | None = None,
    *,
    watch: Names = (),
    inputs: Names | None = None,
    sample: int | None = None,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Any = None,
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
        ``n_attractors`` and ``entropy``; with `q`, ``nu_entropy`` and ``total_variation``; the
        watched nodes; ``exact``, ``method`` and ``note``. An estimate x has its 95% interval in
        ``x_low`` and ``x_high``. What is out of reach is NaN, and the note says why.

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
    index = list(node_labels(varied, [*MEASURES, *REMARKS]).values())
    experiment = Experiment.of(
        net,
        q,
        watch=watch,
        index=index,
        convention=convention,
        update=update,
        rates=rates,
        start=start,
        fallback=fallback,
        time_limit=time_limit,
        memory_limit=memory_limit,
        seed=seed,
    )
    values = _combinations(len(varied), sample, np.random.default_rng(experiment.seed))
    rows = _all_at_once(experiment, varied) if len(values) == 1 << len(varied) else None
    if rows is None:
        pins = [dict(zip(varied, each, strict=True)) for each in values.tolist()]
        rows = experiment.rows(pins, n_jobs, "conditions")
    labels = pd.DataFrame(values, columns=index).set_index(index).index if index else None
    return experiment.table(rows, labels)


def _combinations(k: int, sample: int | None, rng: np.random.Generator) -> Indices:
    """All values of k inputs or a `sample` of distinct ones, in order; shape (conditions, k)."""
    count = min(1 << k, check_count("sample", sample, 1, MOST_ROWS)) if sample is not None else None
    if count is None and 1 << k > MOST_ROWS:
        raise TooLargeError(
            f"{k} inputs make 2^{k} conditions, and a table may have {MOST_ROWS:,} rows",
            advice="Fix some inputs, vary only some (inputs=, --input), or draw some "
            "conditions (sample=, --sample).",
        )
    if not k:
        return np.zeros((1, 0), np.int64)
    if k < 63:
        numbers = np.sort(rng.choice(1 << k, count, replace=False)) if count else np.arange(1 << k)
        return index_to_bits(numbers, k).astype(np.int64)
    return np.unique(rng.integers(0, 2, (count or 0, k)), axis=0)


def _all_at_once(experiment: Experiment, varied: Sequence[str]) -> list[Row] | None:
    """Every condition's row from one exact analysis of the whole network, if that can give it."""
    from scipy.special import entr

    net, noise, size = experiment.net, experiment.noise, 1 << len(varied)
    # Drawing an input for an update changes ν, and noisy activities are not kept by condition.
    noisy_apart = noise is not None and (experiment.watch or not experiment.scheme.in_step)
    if len(varied) < _MANY_INPUTS or noisy_apart:
        return None
    free = experiment.start.marginal(set(net.nodes) - set(varied))
    model, settings = as_model(experiment.scheme, experiment.structure, free)
    settings |= experiment.limits
    if settings["time_limit"] is None:
        settings["time_limit"] = DEFAULT_SECONDS
    positions = [net.nodes.index(name) for name in varied]
    try:
        found = basins(model, _transients=False, **settings)
        if not found.complete:
            return None
        of = bits_to_index(found.attractors.marks()[:, positions] // np.uint8(2))

        def total(values: Floats) -> Any:
            return np.bincount(of, values, size)

        w, method = found.weights / total(found.weights)[of], found.method
        columns = {"n_attractors": np.bincount(of), "entropy": total(entr(w))}
        for name, column in experiment.watch.items():
            pinned = net.fixed.get(name)
            on = time_on(found, name) if pinned is None else pinned
            columns[column] = total(w * on) / total(w)
        if noise is not None:
            q = np.where(np.isin(net.nodes, varied), 0, noise.q)
            noisy = stationary(model, q, convention=noise.convention, basins=found, **settings)
            nu, method = noisy.nu / total(noisy.nu)[of], f"{method}, {noisy.method}"
            columns |= {"nu_entropy": total(entr(nu)), "total_variation": total(abs(nu - w)) / 2}
    except MarkovBNError:
        return None
    remarks = dict(zip(REMARKS, (True, method, ""), strict=True))
    numbers = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) | remarks for row in numbers]

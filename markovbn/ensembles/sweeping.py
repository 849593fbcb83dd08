"""Measuring many random networks over a grid of parameters.

A sweep's rows: which network each one is, and its line of the table.
"""

from __future__ import annotations

import functools
import io
import os
from collections.abc import Callable, Generator
from contextlib import closing, nullcontext
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from markovbn._runtime.checks import Seed
from markovbn._runtime.limits import require_memory
from markovbn._runtime.parallel import root_seed, run_tasks
from markovbn.ensembles.fingerprint import fingerprint
from markovbn.ensembles.grid import Grid
from markovbn.ensembles.measures import Measures
from markovbn.ensembles.plan import ROW_COLUMNS, Cells, SweepPlan
from markovbn.ensembles.store import Store, open_table
from markovbn.ensembles.summary import as_numbers

if TYPE_CHECKING:
    import pandas as pd


def sweep(
    generator: Callable[..., Any],
    grid: Grid,
    repeats: int = 100,
    measures: Measures = ("attractors", "entropy", "mean_transient"),
    *,
    seed: Seed = None,
    output: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool | str = True,
) -> pd.DataFrame:
    """Draw `repeats` networks at every point of a grid, and measure each.

    Parameters
    ----------
    generator : callable
        Called as ``generator(**parameters, seed=seed)``, such as `nk_network`.
    grid : mapping, or list of mappings
        One value or a list of values for each parameter of the generator or of a measure. Every
        combination is a point. A list of grids gives the points of each in turn.
    repeats : int
    measures : list of str or callable, or a mapping of column names to these
        Built in are "attractors", "entropy", "entropy_if_several", "mean_transient",
        "max_transient", "mean_length", "max_length", "one_attractor", "frozen", "sensitivity",
        "wiring_excess", "frozen_nodes", "relevant_nodes" and "relevant_components"; with q in the
        grid, "nu_entropy", "sigma" and "total_variation"; with q and steps, "sampled_entropy",
        "sampled_sigma" and "sampled_total_variation". A function takes the network and returns a
        number, a bool or None; or a mapping of these, whose keys become columns. By naming them
        as parameters it can also have ``basins``, ``stationary``, ``structure``, ``visits``, a
        ``seed`` and any parameter of the grid.
    seed : int or Generator, optional
        The same seed gives the same table on any number of workers.
    output : path, optional
        A CSV file that receives the rows as they come. The same call resumes it after a kill;
        a file made with another grid, seed, generator or measures is refused.
    n_jobs : int, optional
        The number of workers: by default that of ``joblib.parallel_config``, or else all cores.
        Inside ``parallel_config(backend="dask")`` the work goes to the Dask cluster.
    progress : bool or str
        Whether to show a bar on a terminal or in a notebook; a string is its title.

    Returns
    -------
    DataFrame
        One row a network: the parameters, "repeat", the network's "seed" and the measures.
        `summarize` turns it into means and intervals. ``attrs["seed"]`` is the root seed.

    Examples
    --------
    >>> from markovbn.ensembles import nk_network
    >>> table = sweep(nk_network, {"n": 6, "k": [1, 2]}, 5, ["entropy"], seed=0, n_jobs=1)
    >>> list(table.columns), len(table)
    (['n', 'k', 'repeat', 'seed', 'entropy'], 10)
    """
    plan = SweepPlan(generator, grid, repeats, measures)
    seed = seed if seed is None else root_seed(seed)
    size = plan.size * (len(plan.names) + len(plan.battery.measures) + 4) * 40
    require_memory(size, f"a table of {plan.size:,} rows", "Use fewer repeats or points.")
    # Either way a network is drawn at each point, so an impossible one fails before any work.
    design = {} if output is None else plan.design(fingerprint)
    if output is None and plan.repeats > 1:
        for _ in plan.probes():
            pass
    label = progress if isinstance(progress, str) else "sweep" if progress else None
    # Without a path the same text goes to memory, so that both give the very same table.
    with nullcontext(io.BytesIO()) if output is None else open_table(output) as file:
        store = Store(file, str(output), plan, design, seed)
        work = functools.partial(plan.measure, store.root)
        _fill(store, plan, functools.partial(run_tasks, work, n_jobs=n_jobs, label=label))
        frame = _read_frame(file, plan, store.columns)
    frame.attrs["seed"] = store.root
    return frame


def _fill(
    store: Store, plan: SweepPlan, run: Callable[[range], Generator[tuple[str, Cells], None, None]]
) -> None:
    """Compute and store the missing rows. The first ones tell the keys of any mappings."""
    with closing(run(range(store.rows, plan.size))) as rows:
        if not store.rows:
            first = next(rows)
            seen = [first[1]]
            if varied := dict in map(type, first[1]) and len(plan.points) > 1:
                rows.close()
                seen += [cells for _, cells in run(range(plan.repeats, plan.size, plan.repeats))]
            store.begin(plan.measure_columns(seen))
            store.append(*first)
            if varied:
                store.rows = 1
                return _fill(store, plan, run)
        for row in rows:
            store.append(*row)


def _read_frame(file: BinaryIO, plan: SweepPlan, measures: list[str]) -> pd.DataFrame:
    """The finished table. The parameters come from the grid, so they keep their types."""
    import pandas as pd

    file.seek(0)
    file.readline()
    first = len(plan.names)
    positions = dict(enumerate([*ROW_COLUMNS, *measures], first))
    # Before pandas 3.1, the default parser may miss a float's last digit.
    old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if old else {}
    read = pd.read_csv(file, header=None, usecols=list(positions), low_memory=False, **exact)
    point = np.arange(plan.size) // plan.repeats
    columns = {
        name: pd.Series([values[name] for values in plan.points]).array.take(point)
        for name in plan.names
    }
    for position, name in positions.items():
        columns[name] = as_numbers(read[position])
    return pd.DataFrame(columns)

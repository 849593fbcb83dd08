"""Mean first passage times between attractors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.progress import checkpoints
from markovbn.longrun.operators.noisy import noisy_classes
from markovbn.longrun.result import Stationary, chosen_attractors, solution_of
from markovbn.longrun.solvers.methods import Solver

if TYPE_CHECKING:
    import pandas as pd


def passage_times(
    result: Stationary,
    sources: int | Iterable[int] | None = None,
    targets: int | Iterable[int] | None = None,
) -> pd.DataFrame:
    """The mean number of steps from each attractor until the chain first stands on another.

    The chain starts in the source's own distribution, which is uniform on a cycle. The times are
    those of P itself, to the relative tolerance of `result`. A small chain takes one elimination
    for each target, and a large one a solve for each pair.

    Parameters
    ----------
    result : Stationary
    sources, targets : int or iterable of int, optional
        The numbers of the attractors; all by default.

    Returns
    -------
    DataFrame
        A row for each source and a column for each target. The time is 0 from an attractor to
        itself, and inf where the chain may never arrive.

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.passage_times(mb.stationary(mb.Network.from_successors([0, 1]), q=0.01)).round(6)
    target      0      1
    source
    0         0.0  100.0
    1       100.0    0.0
    """
    import pandas as pd

    solution, count = solution_of(result, "passage_times"), len(result.nu)
    rows = pd.Index(chosen_attractors("sources", sources, count), name="source")
    columns = pd.Index(chosen_attractors("targets", targets, count), name="target")
    noisy = solution.noisy_chain()
    transition = noisy.transition
    transition.require(
        17 * len(rows) * len(columns) + 48 * transition.chain.size, "the table of passage times"
    )
    times = np.where(np.equal.outer(rows.to_numpy(), columns.to_numpy()), 0.0, np.inf)
    if not result.q.any():
        return pd.DataFrame(times, rows, columns)

    classes = noisy_classes(transition, noisy.noise)
    of_state, of_attractor = classes.of_all(len(result.q)), classes.of(transition.first_states())
    with checkpoints("passage times", times.size) as advance:
        for j, target in enumerate(columns):
            # The target cannot be reached from any closed class but its own.
            lost = (of_state >= 0) & (of_state != of_attractor[target])
            stop = lost.copy()
            stop[transition.attractor(target)] = True
            solver = Solver(noisy.stopped(stop), solution.tol, solution.method, solves=len(rows))
            for i, source in enumerate(rows):
                if source != target and of_attractor[source] in (-1, of_attractor[target]):
                    start = transition.at_rest(np.arange(count) == source)
                    visits = solver.visits(transition.embed(start))
                    if not visits[lost].any():
                        times[i, j] = visits[~stop].sum()
                advance(1)
    return pd.DataFrame(times, rows, columns)

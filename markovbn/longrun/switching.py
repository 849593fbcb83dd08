"""How the noisy chain moves between attractors: switches of basin, and times of first passage.

`basin_chain` gives the probability of a switch in one step, which takes only products with π.
`passage_times` gives the time until the chain stands on another attractor, which takes a solve on
the chain that stops there. A switch may be undone before the attractor is reached, so the two
differ.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats
from markovbn.attractors.reporting import Result
from markovbn.attractors.result import Basins
from markovbn.chain.base import Chain, Matrix, MatrixChain, graph_of, is_matrix
from markovbn.chain.noise import Noise, common_q
from markovbn.chain.schemes import as_chain
from markovbn.errors import ConvergenceError
from markovbn.linalg.sparse import absorbing_at
from markovbn.longrun.exact.chain import TOLERANCE
from markovbn.longrun.operators.noisy import ClosedClasses, NoisyChain, noisy_chain
from markovbn.longrun.relaxation import dense_decay_rate, time_of
from markovbn.longrun.result import Stationary, chosen_attractors, describe_q, solution_of
from markovbn.longrun.solvers.methods import Solver
from markovbn.longrun.stationary import solved
from markovbn.stats.measures import entropy

if TYPE_CHECKING:
    import pandas as pd

# A basin with less than this share of the image gets a decision diagram of its own. The share is a
# round number. With 2,363 basins of 23 nodes, it made `basin_chain` 4 times as fast.
_SMALL_PART = 1 / 16


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BasinChain(Result):
    """How the stationary chain switches between basins.

    Attributes
    ----------
    basins : Basins
    q : ndarray, shape (n,)
    nu : ndarray, shape (attractors,)
    switching : ndarray, shape (attractors, attractors)
        S[a, b], the probability that a step from basin a ends in basin b. Rows sum to 1, and
        ν S = ν. A basin with ν = 0 has a row of NaN.
    residence_times : ndarray, shape (attractors,)
        The mean length of a stay in each basin, 1 / (1 - S[a, a]), found without subtraction.
    error : float
        An estimate of the relative error of every entry.
    method : str
        The method that gave π.
    exact : bool
        Always True.
    """

    basins: Basins
    q: Floats
    nu: Floats
    switching: Floats
    residence_times: Floats
    error: float
    method: str = "iteration"
    exact: bool = True

    @property
    def weight_entropy(self) -> float:
        """h(w) in nats."""
        return self.basins.entropy

    @property
    def nu_entropy(self) -> float:
        """h(ν) in nats."""
        return entropy(self.nu)

    @cached_property
    def relaxation_time(self) -> float:
        """-1 / ln |λ₂| of `switching`, in steps; inf if some basins never exchange mass.

        `markovbn.relaxation_time` gives that of P itself.
        """
        live = np.flatnonzero(self.nu)
        return time_of(dense_decay_rate(self.switching[np.ix_(live, live)]))

    def to_frame(self) -> pd.DataFrame:
        """One row for each possible switch: source, target, probability, and flux = ν S."""
        import pandas as pd

        sources, targets = np.nonzero((self.switching > 0) & ~np.eye(len(self.nu), dtype=bool))
        odds = self.switching[sources, targets]
        columns = {"source": sources, "target": targets, "probability": odds}
        return pd.DataFrame({**columns, "flux": self.nu[sources] * odds})

    def _figures(self) -> dict[str, Any]:
        live = self.nu > 0
        times = self.residence_times[live]
        return {
            "n_nodes": len(self.basins.nodes),
            "n_attractors": len(self.nu),
            "switching_rate": float((self.nu[live] / times).sum()),
            "min_residence_time": float(times.min()),
            "max_residence_time": float(times.max()),
            "update": self.basins.update,
            "method": self.method,
            "exact": self.exact,
            "q": common_q(self.q),
            "error": self.error,
            "weight_entropy": self.weight_entropy,
            "nu_entropy": self.nu_entropy,
        }

    def __repr__(self) -> str:
        times = self.residence_times[self.nu > 0]
        return (
            f"<BasinChain: {len(self.nu):,} basin{'s' * (len(self.nu) != 1)} at "
            f"{describe_q(self.q)}; mean stays of {times.min():.6g} to {times.max():.6g} steps>"
        )


def basin_chain(result: Stationary | Matrix | Chain) -> BasinChain:
    """The switching probabilities and residence times of the basins, in the long run.

    S[a, b] = Σ π(x) P(x, y) / ν(a), summed over the states x of basin a and y of basin b. In a
    random chain, a state belongs to the basin that it would end in if no node flipped again, so
    only a flip can switch basins. It takes one product for each basin, on the nodes that decide the
    basin. So a matrix without noise never switches.

    Parameters
    ----------
    result : Stationary or stochastic matrix

    Examples
    --------
    >>> import markovbn as mb
    >>> chain = mb.basin_chain(mb.stationary(mb.Network.from_successors([0, 3, 3, 2]), q=0.1))
    >>> chain.switching.round(4), chain.residence_times.round(2)
    (array([[0.81  , 0.19  ],
           [0.0478, 0.9522]]), array([ 5.26, 20.92]))
    """
    result = solved(result)
    solution = solution_of(result, "basin_chain").deciding
    noisy, count, order = solution.noisy_chain(), len(result.nu), solution.order
    noisy.transition.require(9 * count**2, f"the switching between the {count:,} basins")
    switching, times = np.full((count, count), np.nan), np.full(count, np.nan)
    live, mass = np.flatnonzero(solution.nu[order]), solution.noisy_mass()
    # The flip of a node that was dropped moves no mass, but a random chain then draws a new future.
    dropped = ~np.isin(result.nodes, noisy.transition.chain.nodes)
    outside = Noise(result.q[dropped], result.convention)
    with checkpoints("basins", len(live)) as advance:
        for basin, own in zip(live, order[live], strict=True):
            inside = mass * noisy.expect(1.0 * (np.arange(len(solution.nu)) == own))
            inside /= solution.nu[own]
            flipped = _flipped(noisy, inside) + noisy.alpha * outside.rate * inside
            switching[basin] = noisy.split(flipped)[order]
            switching[basin, basin] += noisy.alpha * outside.alpha
            switching[basin] /= switching[basin].sum()
            times[basin] = time_of(np.delete(switching[basin], basin).sum())
            advance(1)
    return BasinChain(
        basins=result.basins,
        q=result.q,
        nu=result.nu,
        switching=switching,
        residence_times=times,
        error=2 * (max(result.error, solution.error) + noisy.transition.error),
        method=result.method,
    )


def _flipped(noisy: NoisyChain, mass: Floats) -> Floats:
    """``mass @ N``, for a mass that may be 0 on most states."""
    part = np.flatnonzero(mass)
    if noisy.diagram is None or not 0 < len(part) < _SMALL_PART * len(mass):
        return noisy.flips_left(mass)
    return noisy.diagram.starting_at(noisy.states[part]).flips(noisy.noise).left(mass[part])


def passage_times(
    result: Stationary | Matrix | Chain,
    sources: int | Iterable[int] | None = None,
    targets: int | Iterable[int] | None = None,
) -> pd.DataFrame:
    """The mean number of steps from each attractor until the chain first stands on another.

    The chain starts in the source's own distribution, which is uniform on a cycle. The times are
    those of P itself, to the relative tolerance of `result`. A small chain takes one elimination
    for each target, and a large one a solve for each pair.

    A matrix without noise never leaves an attractor. So if it is given itself, or has no nodes, the
    times are between its states. They take one solve for each target.

    Parameters
    ----------
    result : Stationary or stochastic matrix
    sources, targets : int or iterable of int, optional
        The numbers of the attractors, or of those states; all by default.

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
    >>> mb.passage_times([[0.5, 0.5, 0], [0.25, 0.5, 0.25], [0, 0.5, 0.5]], targets=2)[2].tolist()
    [8.0, 6.0, 0.0]
    """
    import pandas as pd

    if is_matrix(result):
        return _between_states(as_chain(cast(Matrix, result)), sources, targets, TOLERANCE)
    result = cast(Stationary, result)
    solution, count = solution_of(result, "passage_times"), len(result.nu)
    if not result.nodes:
        chain = cast(Chain, solution.deciding.source)
        return _between_states(chain, sources, targets, solution.tol)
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

    classes = ClosedClasses(transition, noisy.noise)
    recurrent = transition.states[transition.recurrent]
    of_state, of_attractor = classes.of_all(), classes.of(recurrent[transition.offsets[:-1]])
    with checkpoints("passage times", times.size) as advance:
        for j, target in enumerate(columns):
            # The target cannot be reached from any closed class but its own.
            lost = (of_state >= 0) & (of_state != of_attractor[target])
            stop = lost.copy()
            stop[recurrent[slice(*transition.offsets[target : target + 2])]] = True
            stopped = noisy_chain(transition, noisy.noise, stop)
            solver = Solver(stopped, solution.tol, solution.method, solves=len(rows))
            for i, source in enumerate(rows):
                if source != target and of_attractor[source] in (-1, of_attractor[target]):
                    own = slice(*transition.offsets[source : source + 2])
                    start = np.zeros(len(stop))
                    start[recurrent[own]] = transition.shares[own]
                    visits = solver.visits(start)
                    if not visits[lost].any():
                        times[i, j] = visits[~stop].sum()
                advance(1)
    return pd.DataFrame(times, rows, columns)


def _between_states(chain: Chain, sources: Any, targets: Any, tol: float) -> pd.DataFrame:
    """`passage_times` for a matrix: the times to absorption, once the target is made to absorb."""
    import pandas as pd
    from scipy.sparse import diags_array

    from markovbn.attractors.absorption.solver import Absorption

    rows = chosen_attractors("sources", sources, chain.size, "a state")
    columns = chosen_attractors("targets", targets, chain.size, "a state")
    task = f"a table of {len(rows):,} by {len(columns):,} passage times"
    require_memory(16 * len(rows) * len(columns), task, "Choose some sources or targets.")
    times = np.empty((len(rows), len(columns)))
    with checkpoints("passage times", len(columns)) as advance:
        for j, target in enumerate(columns):
            stop = np.arange(chain.size) == target
            stopped = absorbing_at(graph_of(chain), stop) + diags_array(1.0 * stop)
            classes = Absorption(MatrixChain(stopped))
            # The time is finite only from the states that can end nowhere else.
            sure = classes.owner == classes.closed[target]
            steps, error = classes.right(1.0 * (sure & ~stop))
            if not error <= tol:
                raise ConvergenceError(
                    f"the times to state {target} have an error of {error:.1e}, but the tolerance "
                    f"is {tol:.1e}",
                    advice="Pass stationary(matrix, tol=...) with a larger one.",
                )
            times[:, j] = np.where(sure, steps, np.inf)[rows]
            advance(1)
    return pd.DataFrame(times, pd.Index(rows, name="source"), pd.Index(columns, name="target"))

"""ν over a range of noise levels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from markovbn._runtime.checks import check_number
from markovbn._runtime.limits import Limits, advising
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats
from markovbn.attractors.reporting import Result
from markovbn.attractors.result import Basins, figures_of
from markovbn.chain.base import Model, Update
from markovbn.chain.noise import MAX_Q, Convention, PerNode, make_noise, per_node
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start
from markovbn.errors import InputError
from markovbn.longrun.exact.chain import TOLERANCE
from markovbn.longrun.exact.method import Problem, exact_long_run
from markovbn.longrun.exact.network import Settings
from markovbn.longrun.operators.transition import ADVICE

if TYPE_CHECKING:
    import pandas as pd

_SUMMARIES = ("entropy", "sigma", "total_variation", "error")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class NoiseSweep(Result):
    """ν at each of k noise levels. Its `summary` has the ranges over the levels.

    Attributes
    ----------
    basins : Basins
        The attractors and their weights without noise, from the same start as ν.
    q : ndarray, shape (k,)
    convention : str
    nu : ndarray, shape (k, attractors)
    entropy, sigma, total_variation, error : ndarray, shape (k,)
        As in `Stationary`.
    methods : tuple of str
        The method at each level.
    notes : tuple of str
    """

    basins: Basins
    q: Floats
    convention: Convention
    nu: Floats
    entropy: Floats
    sigma: Floats
    total_variation: Floats
    error: Floats
    methods: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def weight_entropy(self) -> float:
        """h(w) in nats."""
        return self.basins.entropy

    @property
    def nu_entropy(self) -> Floats:
        """h(ν) at each level in nats, shape (k,). `entropy` is the same."""
        return self.entropy

    @property
    def weights(self) -> Floats:
        """w, which does not depend on q."""
        return self.basins.weights

    @property
    def method(self) -> str:
        """The method of all levels; if they differ, their names with commas between."""
        return ", ".join(dict.fromkeys(self.methods))

    @property
    def exact(self) -> bool:
        """True: a sweep never estimates."""
        return True

    def _figures(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"n_levels": len(self.q)}
        ranges = {"q": self.q, "nu_entropy": self.entropy, "total_variation": self.total_variation}
        for name, values in ranges.items():
            columns[f"{name}_min"], columns[f"{name}_max"] = values.min(), values.max()
        columns.update(convention=self.convention, error=self.error.max(), method=self.method)
        return figures_of(self.basins, columns)

    def to_frame(self) -> pd.DataFrame:
        """One row a level, indexed by q: the summaries, nu_0, nu_1 and so on, h(w) and h(ν)."""
        import pandas as pd

        values = np.column_stack([*(getattr(self, name) for name in _SUMMARIES), self.nu])
        names = [*_SUMMARIES, *(f"nu_{i}" for i in range(self.nu.shape[1]))]
        frame = pd.DataFrame(values, pd.Index(self.q, name="q"), names)
        return frame.assign(weight_entropy=self.weight_entropy, nu_entropy=self.entropy)

    def __repr__(self) -> str:
        return (
            f"<NoiseSweep: ν of {self.nu.shape[1]:,} basins at {len(self.q)} levels of q from "
            f"{self.q.min():g} to {self.q.max():g}; error below {self.error.max():.0e}>"
        )


def noise_sweep(
    model: Model,
    q: ArrayLike,
    *,
    scale: PerNode = 1.0,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    tol: float = TOLERANCE,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    basins: Basins | None = None,
) -> NoiseSweep:
    """ν at several noise levels. The basins and the tables for T are made once.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or MatrixChain with named nodes
    q : array_like, shape (k,)
        The levels, each from 0 to 0.5.
    scale : mapping or sequence, optional
        A factor from 0 to 1 on each node's q. A node that a mapping leaves out has the factor 1,
        so ``dict.fromkeys(net.inputs, 0)`` leaves the inputs alone.
    convention, update, rates, start, tol, time_limit, memory_limit, basins
        As for `stationary`.

    Examples
    --------
    >>> import markovbn as mb
    >>> net = mb.Network.from_successors([0, 3, 3, 2])
    >>> mb.noise_sweep(net, [1e-9, 0.1, 0.5]).nu[:, 0].round(4)
    array([0.2  , 0.201, 0.25 ])
    """
    limits = Limits.checked(time_limit, memory_limit)
    problem = Problem.checked(model, update, rates, start, Settings("auto", tol, limits), basins)
    given = q.tolist() if isinstance(q, np.ndarray) else q
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping):
        raise InputError(f"q must be a list of noise levels, not {q!r}")
    levels = [check_number("a level of q", level, 0, MAX_Q) for level in given]
    if not levels:
        raise InputError("q must have at least one noise level")
    factors = per_node("scale", problem.chain.nodes, scale, most=1, default=1)
    noises = [make_noise(problem.chain.nodes, level * factors, convention) for level in levels]
    columns: dict[str, list[Any]] = {name: [] for name in (*_SUMMARIES, "nu", "method", "notes")}
    with limits.applied(), advising(ADVICE), checkpoints("levels", len(levels)) as advance:
        for result in exact_long_run(problem, noises):
            for name, column in columns.items():
                column.append(getattr(result, name))
            advance(1)
    return NoiseSweep(
        basins=result.basins,
        q=np.array(levels),
        convention=convention,
        methods=tuple(columns.pop("method")),
        notes=tuple(dict.fromkeys(note for notes in columns.pop("notes") for note in notes)),
        **{name: np.array(column) for name, column in columns.items()},
    )

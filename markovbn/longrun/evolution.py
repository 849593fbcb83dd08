"""The distribution after each of m steps, from a given start.

Nothing is solved: each step is one product with the noisy chain, on T's image where the convention
allows that. Products do not subtract, so the relative error grows only by a few roundings for each
node and step. Memory is a few full vectors, and one number for each step and basin.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from markovbn._runtime.checks import check_count
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats
from markovbn.attractors.methods import basins
from markovbn.attractors.reporting import Result
from markovbn.attractors.result import Basins, answering
from markovbn.chain.base import Model, Update
from markovbn.chain.noise import Convention, PerNode, common_q, noise_of
from markovbn.chain.schemes import as_chain, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start, is_uniform, start_distribution
from markovbn.linalg.gth import EPS
from markovbn.longrun.operators.noisy import noisy_chain
from markovbn.longrun.operators.transition import transition_operator
from markovbn.longrun.result import describe_q, start_note
from markovbn.stats.measures import entropy, total_variation

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Evolution(Result):
    """A noisy chain's first m steps. Its `summary` has ν after the last one.

    Attributes
    ----------
    basins : Basins
        The attractors, and their weights w from the same start.
    q : ndarray, shape (n,)
    convention : str
    pi : ndarray, shape (2^n,)
        π(m) = π(0) P^m, after the last step.
    nu : ndarray, shape (m + 1, attractors)
        Row t is ν_t, each basin's share of π(t). Row 0 is w.
    error : float
        An estimate of the relative rounding error of every entry.
    method : str
        Always "products": one with P for each step.
    exact : bool
        Always True.
    notes : tuple of str
    """

    basins: Basins
    q: Floats
    convention: Convention
    pi: Floats
    nu: Floats
    error: float
    method: str = "products"
    exact: bool = True
    notes: tuple[str, ...] = ()

    @property
    def entropy(self) -> Floats:
        """h(ν_t) in nats, shape (m + 1,)."""
        return np.array([entropy(row) for row in self.nu])

    @property
    def weight_entropy(self) -> float:
        """h(w) in nats."""
        return self.basins.entropy

    @property
    def nu_entropy(self) -> Floats:
        """h(ν_t) in nats, shape (m + 1,). `entropy` is the same."""
        return self.entropy

    def to_frame(self) -> pd.DataFrame:
        """One row a step: h(ν) as "entropy", nu_0, nu_1 and so on, and then both entropies."""
        import pandas as pd

        frame = pd.DataFrame(self.nu).add_prefix("nu_").rename_axis("step")
        frame.insert(0, "entropy", self.entropy)
        return frame.assign(weight_entropy=self.weight_entropy, nu_entropy=frame["entropy"])

    def _figures(self) -> dict[str, Any]:
        return {
            "n_nodes": len(self.basins.nodes),
            "n_attractors": self.nu.shape[1],
            "steps": len(self.nu) - 1,
            "entropy": entropy(self.nu[0]),
            "nu_entropy": entropy(self.nu[-1]),
            "total_variation": total_variation(self.nu[0], self.nu[-1]),
            "update": self.basins.update,
            "method": self.method,
            "exact": self.exact,
            "q": common_q(self.q),
            "convention": self.convention,
            "error": self.error,
            "weight_entropy": self.weight_entropy,
        }

    def __repr__(self) -> str:
        return (
            f"<Evolution: {len(self.nu) - 1:,} steps at {describe_q(self.q)}; "
            f"h(ν) from {entropy(self.nu[0]):.6g} to {entropy(self.nu[-1]):.6g}>"
        )


def evolve(
    model: Model,
    steps: int,
    q: PerNode | None = None,
    *,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
) -> Evolution:
    """π(m) = π(0) P^m, and each basin's share ν_t of π(t) for t = 0, ..., m.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix
    steps : int
        m. Each step takes one product with P.
    q, convention, update, rates
        As for `stationary`.
    start : mapping, str or array_like, optional
        π(0): a state, the values of some nodes, or a probability for each state. In a matrix
        without nodes, a state is its row's number. Uniform by default.

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.evolve(mb.Network.from_successors([0, 3, 3, 2]), 2, q=0.1, start="00").nu.round(4)
    array([[1.    , 0.    ],
           [0.81  , 0.19  ],
           [0.6588, 0.3412]])
    """
    rates, start, notes = rates_and_start(model, update, rates, start)
    chain = as_chain(model, update, rates)
    noise = noise_of(chain, q, convention)
    count = check_count("steps", steps)
    transition = transition_operator(chain)
    attractors = transition.n_attractors
    transition.require(8 * (count + 1) * attractors + 32 * chain.size, f"following {count:,} steps")
    noisy, pi = noisy_chain(transition, noise), start_distribution(chain, start)
    nu = np.empty((count + 1, attractors))
    mass = noisy.enter(pi)
    nu[0] = noisy.shares(mass)
    with checkpoints("steps", count) as advance:
        for step in range(1, count + 1):
            if step == count:
                pi = noisy.leave(mass)
            mass = noisy.step(mass)
            nu[step] = noisy.shares(mass)
            advance(1)
    error = 2 * EPS * max(1, (chain.size - 1).bit_length()) * (count + 1) + transition.error
    if is_uniform(start):
        found = answering(transition.basins, chain.scheme, None)
    else:
        found = basins(chain, start=start)
    return Evolution(
        basins=found,
        q=noise.q,
        convention=convention,
        pi=pi,
        nu=nu,
        error=error,
        notes=(*notes, *start_note(start)),
    )

"""P as a linear operator that is never stored."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from markovbn._runtime.memory import require_memory
from markovbn._runtime.strategies import threshold
from markovbn._runtime.threads import run_chunks
from markovbn._runtime.types import Floats
from markovbn.chain.base import Chain
from markovbn.chain.noise.butterfly import BLOCK_BITS, flip, flip_filled, flip_from, flip_some
from markovbn.chain.noise.flips import Noise, PerNode, make_noise
from markovbn.chain.schemes import as_chain
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.linalg.scatter import PLAIN_TERMS, BlockedScatter, spread_by, sum_by

_BYTES_PER_STATE = 40
# Sums over a larger image than this leave the cache.
_CACHED_IMAGE = 1 << 19


def perturbed_operator(
    model: Any,
    q: PerNode,
    *,
    convention: str = "after",
    update: str = "synchronous",
    rates: PerNode | None = None,
) -> LinearOperator:
    """The exact transition matrix P of the noisy chain, without its 4^n entries.

    A product takes n 2^n steps and memory for a few vectors. Nothing is subtracted, so every
    entry of the product with a non-negative vector keeps its relative accuracy.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix with named nodes
    q : float, mapping or sequence
        The flip probability, from 0 to 0.5, for all nodes or for each.
    convention : {"after", "instead"}
        P = T K, or P = α (T - I) + K; see `perturbed_matrix`.
    update, rates
        As for `transition_matrix`.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator, shape (2^n, 2^n)
        P is row-stochastic: ``pi @ P`` or ``P.rmatvec(pi)`` moves a distribution one step on,
        and ``P @ f`` is the expectation of f one step ahead.

    Examples
    --------
    >>> import markovbn as mb
    >>> P = mb.perturbed_operator(mb.Network.from_successors([0, 3, 3, 2]), 0.1)
    >>> P.rmatvec([1, 0, 0, 0]).round(12)
    array([0.81, 0.09, 0.09, 0.01])
    """
    chain = as_chain(model, update, rates)
    noise = make_noise(chain.nodes, q, convention)
    require_memory(
        _BYTES_PER_STATE * chain.size,
        f"a product with P for a network with {len(chain.nodes)} nodes",
        "Fix some nodes, or use simulate.",
    )
    if chain.scheme and chain.scheme.deterministic:
        return MapOperator(cast("SynchronousChain", chain), noise)
    return PerturbedOperator(chain, noise)


class PerturbedOperator(LinearOperator):
    """P for any chain."""

    def __init__(self, chain: Chain, noise: Noise) -> None:
        super().__init__(np.float64, (chain.size, chain.size))
        self._chain = chain
        self._noise = noise

    def _matvec(self, values: NDArray[Any]) -> NDArray[Any]:
        return _by_parts(self._pull, values)

    def _rmatvec(self, mass: NDArray[Any]) -> NDArray[Any]:
        return _by_parts(self._push, mass)

    def _pull(self, values: Floats) -> Floats:
        if self._noise.convention == "after":
            return self._chain.pull(flip(values, self._noise))
        return self._instead(self._chain.pull(values), values)

    def _push(self, mass: Floats) -> Floats:
        updated = self._chain.push(mass)
        if self._noise.convention == "after":
            return flip(updated, self._noise, out=updated)
        return self._instead(updated, mass)

    def _instead(self, updated: Floats, given: Floats) -> Floats:
        updated *= self._noise.alpha
        updated += flip_some(given, self._noise)
        return updated


class MapOperator(PerturbedOperator):
    """P for a deterministic T, which goes through T's image where that stays in the cache."""

    def __init__(self, chain: SynchronousChain, noise: Noise) -> None:
        super().__init__(chain, noise)
        self._ranks = chain.image.ranks(chain.successors)
        self._members = chain.image.members()

    @cached_property
    def _scatter(self) -> BlockedScatter | None:
        cached = threshold(_CACHED_IMAGE, "small blocks", 0)
        if len(self._members) <= cached or np.bincount(self._ranks).max() > PLAIN_TERMS:
            return None
        return BlockedScatter(self._members[self._ranks], BLOCK_BITS)

    def _pull(self, values: Floats) -> Floats:
        noise, on_image = self._noise, np.empty(len(self._members))
        if noise.convention == "after":
            flipped = flip(values, noise)
            return spread_by(self._ranks, spread_by(self._members, flipped, on_image), flipped)
        spread_by(self._members, values, on_image)
        on_image *= noise.alpha
        return spread_by(self._ranks, on_image, flip_some(values, noise), add=True)

    def _push(self, mass: Floats) -> Floats:
        noise, scatter = self._noise, self._scatter
        if noise.convention == "after":
            if scatter:
                return flip_filled(lambda out, start, _: scatter.add(mass, 1.0, out, start), noise)
            return flip_from(self._members, sum_by(self._ranks, mass, len(self._members)), noise)
        out, alpha = flip_some(mass, noise), noise.alpha
        if scatter:
            run_chunks(lambda at, *_: scatter.add(mass, alpha, out, at), len(out), 1 << BLOCK_BITS)
        else:
            out[self._members] += alpha * sum_by(self._ranks, mass, len(self._members))
        return out


def _by_parts(product: Callable[[Floats], Floats], vector: NDArray[Any]) -> NDArray[Any]:
    """A real product, applied to a vector of any layout and number type."""
    vector = np.asarray(vector).ravel()
    if np.iscomplexobj(vector):
        return _by_parts(product, vector.real) + 1j * _by_parts(product, vector.imag)
    return product(np.ascontiguousarray(vector, np.float64))

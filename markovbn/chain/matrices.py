"""A model's chain in the forms that users can take away: matrices, an operator and a graph.

T is the noise-free transition matrix, and P that of the chain with noise. Both are row-stochastic,
and their states are in index order, with the first node as the most significant bit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from markovbn._runtime.checks import check_count
from markovbn._runtime.limits import require_memory
from markovbn._runtime.parallel import run_chunks
from markovbn._runtime.strategies import threshold
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import Chain, Model, Update
from markovbn.chain.noise import (
    BLOCK_BITS,
    Convention,
    Noise,
    PerNode,
    flip,
    flip_filled,
    flip_from,
    flip_some,
    make_noise,
)
from markovbn.chain.schemes import as_chain
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.linalg.sparse import PLAIN_TERMS, BlockedScatter, spread_by, sum_by

if TYPE_CHECKING:
    import igraph

# Generous round figures for the memory checks: an entry of P takes 12 bytes in each of three
# matrices, a product with P holds five vectors, and igraph keeps Python objects for each item.
_BYTES_PER_ENTRY, _BYTES_PER_STATE, _BYTES_PER_ITEM = 36, 40, 200
# Sums over a larger image than this take more than 8 MB, and leave the cache.
_CACHED_IMAGE = 1 << 19


def transition_matrix(
    model: Model, *, update: Update = "synchronous", rates: Rates = None
) -> csr_array:
    """The noise-free, row-stochastic transition matrix T, shape (2^n, 2^n).

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix
    update : {"synchronous", "asynchronous"}
    rates : mapping or sequence, optional
        How often each node is drawn under asynchronous updating.

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.transition_matrix(mb.Network.from_successors([0, 3, 3, 2])).toarray()
    array([[1., 0., 0., 0.],
           [0., 0., 0., 1.],
           [0., 0., 0., 1.],
           [0., 0., 1., 0.]])
    """
    return as_chain(model, update, rates).matrix()


def perturbed_matrix(
    model: Model,
    q: PerNode,
    *,
    max_flips: int | None = None,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
) -> csr_array:
    """The transition matrix P of the noisy chain.

    With K the Kronecker product of the nodes' [[1 - q, q], [q, 1 - q]] and α the probability of
    no flip, P = T K under "after" and P = α (T - I) + K under "instead". The exact P has 4^n
    entries; `perturbed_operator` applies it without storing them.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix with named nodes
    q : float, mapping or sequence
        The flip probability, from 0 to 0.5, for all nodes or for each.
    max_flips : int, optional
        Leave out the steps in which more nodes than this flip. Rows are not renormalised.
    convention : {"after", "instead"}
    update, rates
        As for `transition_matrix`.

    Returns
    -------
    scipy.sparse.csr_array, shape (2^n, 2^n)
        Its attribute ``omitted_mass`` is the probability left out of each row, computed without
        cancellation; it is 0 for the exact matrix.

    Examples
    --------
    >>> import markovbn as mb
    >>> P = mb.perturbed_matrix(mb.Network.from_successors([0, 3, 3, 2]), 0.1, max_flips=1)
    >>> P.toarray()[0].round(12), round(P.omitted_mass, 12)
    (array([0.81, 0.09, 0.09, 0.  ]), 0.01)
    """
    chain = as_chain(model, update, rates)
    noise = make_noise(chain.nodes, q, convention)
    noisy = int(np.count_nonzero(noise.q))
    limit = noisy if max_flips is None else min(noisy, check_count("max_flips", max_flips))
    patterns = sum(math.comb(noisy, flips) for flips in range(limit + 1))

    def require(entries: int) -> None:
        task = f"the matrix P of a network with {len(chain.nodes)} nodes"
        advice = "Lower max_flips to truncate it, or use perturbed_operator, which is exact."
        require_memory(_BYTES_PER_ENTRY * entries, task, advice)

    require(chain.size * (patterns + 1))
    transitions = chain.matrix()
    masks, odds = _flip_patterns(noise.q, limit)
    if convention == "after":
        row_lengths = np.diff(transitions.indptr).astype(np.int64) * patterns
        require(int(np.minimum(row_lengths, chain.size).sum()))
        matrix = transitions @ _flip_matrix(chain.size, masks, odds)
    else:
        matrix = odds[0] * transitions + _flip_matrix(chain.size, masks[1:], odds[1:])
    matrix.sort_indices()
    matrix.omitted_mass = _mass_beyond(noise.q, limit)
    return matrix


def perturbed_operator(
    model: Model,
    q: PerNode,
    *,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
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
    task = f"a product with P for a network with {len(chain.nodes)} nodes"
    require_memory(_BYTES_PER_STATE * chain.size, task, "Fix some nodes, or use simulate.")
    if isinstance(chain, SynchronousChain):
        return MapOperator(chain, noise)
    return PerturbedOperator(chain, noise)


def state_graph(
    model: Model, *, update: Update = "synchronous", rates: Rates = None
) -> igraph.Graph:
    """The directed graph of T, with a vertex for each state in index order.

    A vertex's "name" is its node values, such as "01", and the graph's attribute "nodes" names
    those digits. An edge's "probability" is its entry of T.

    Parameters
    ----------
    model, update, rates
        As for `transition_matrix`.

    Examples
    --------
    >>> import markovbn as mb
    >>> graph = mb.state_graph(mb.Network.from_successors([0, 3, 3, 2]))
    >>> graph.vs["name"], graph.get_edgelist()
    (['00', '01', '10', '11'], [(0, 0), (1, 3), (2, 3), (3, 2)])
    """
    import igraph

    chain = as_chain(model, update, rates)
    task, advice = "the state graph", "Fix some nodes, or use transition_matrix."
    require_memory(2 * _BYTES_PER_ITEM * chain.size, task, advice)
    matrix = chain.matrix().tocoo()
    require_memory(_BYTES_PER_ITEM * (chain.size + matrix.nnz), task, advice)
    layout = f"0{len(chain.nodes)}b" if chain.nodes else "d"
    return igraph.Graph(
        chain.size,
        zip(matrix.row.tolist(), matrix.col.tolist(), strict=True),
        directed=True,
        graph_attrs={"nodes": ", ".join(chain.nodes)},
        vertex_attrs={"name": [format(state, layout) for state in range(chain.size)]},
        edge_attrs={"probability": matrix.data.tolist()},
    )


def _flip_patterns(q: Floats, limit: int) -> tuple[Indices, Floats]:
    """The sets of at most `limit` nodes that can flip, the empty one first, and their odds.

    A set is a mask of bits in a state's index, and its odds are the probability that just these
    nodes flip. The list grows node by node: each set that is not yet full is kept both with and
    without that node.
    """
    masks, odds = np.zeros(1, np.int64), np.ones(1)
    for bit, chance in enumerate(q[::-1]):
        if chance > 0:
            growing = np.bitwise_count(masks) < limit
            masks = np.concatenate([masks, masks[growing] | 1 << bit])
            odds = np.concatenate([odds * (1 - chance), odds[growing] * chance])
    return masks, odds


def _flip_matrix(size: int, masks: Indices, odds: Floats) -> csr_array:
    """The part of K in which the nodes that flip are exactly one of `masks`."""
    index_type = np.int32 if size * (len(masks) + 1) < 2**31 else np.int64
    columns = np.arange(size, dtype=index_type)[:, None] ^ masks.astype(index_type)
    row_starts = np.arange(size + 1, dtype=index_type) * len(masks)
    return csr_array((np.tile(odds, size), columns.ravel(), row_starts), shape=(size, size))


def _mass_beyond(q: Floats, limit: int) -> float:
    """The probability that more than `limit` nodes flip, summed from the law of their number."""
    by_count = np.ones(1)
    for chance in q:
        by_count = np.convolve(by_count, [1 - chance, chance])
    return float(by_count[limit + 1 :].sum())


class PerturbedOperator(LinearOperator):
    """P for any chain, from one product with its T and one with K.

    Under "instead", P = α (T - I) + K is applied as α T + (K - αI). Both parts have no negative
    entry, so nothing cancels.
    """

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
    """P for a deterministic T, whose products go through the image of T.

    A small image stays in the cache, and the sums into it are compensated, so that millions of tiny
    terms are not lost behind a large one. A large image is filled block by block instead, which
    was measured at 24 nodes to be about twice as quick as those sums. Its own sums are plain, so
    that is done only if none has many terms. In all, products with random and published networks
    of that size were 1.4 to 2 times as quick as the general operator's.
    """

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

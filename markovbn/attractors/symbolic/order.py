"""A variable order that keeps each node close to those it is read with.

The size of a diagram grows about exponentially with the number of arrows that cross a level, so
the order is a short linear arrangement of the wiring, found by simulated annealing.
"""

from collections.abc import Sequence

import numpy as np

from markovbn._runtime.limits import current_deadline
from markovbn.attractors.kernels import anneal
from markovbn.attractors.sampling.design import deciding_nodes
from markovbn.network.network import Network, regulators_of

# Any order will do for so few nodes.
_FEW = 16
_STAGES, _MOVES_PER_NODE, _MAX_VISITS, _HASTE = 40, 150, 1_000_000, 5
# The pull of an input, which is split on, and of a rule that matters only to the first steps.
_WEAK = 0.2


def variable_orders(net: Network, seeds: Sequence[int], hasty: bool = False) -> list[list[int]]:
    """For each seed, the nodes from the top level down. A `hasty` order gets less annealing."""
    from scipy.sparse import csr_array

    n = len(net.nodes)
    if n <= _FEW:
        return [list(range(n)) for _ in seeds]
    relevant = deciding_nodes(net)
    inputs = {node for node, read in enumerate(regulators_of(net)) if read == (node,)}
    entries = []
    for node, read in enumerate(regulators_of(net)):
        group = {node, *read}
        pull = (1 if node in relevant else _WEAK) / max(1, len(group - inputs) - 1)
        entries += [(node, i, pull**0.5 * (_WEAK if i in inputs else 1)) for i in group]
    rules, nodes, roots = zip(*entries, strict=True)
    incidence = csr_array((roots, (rules, nodes)), shape=(n, n))
    pulls = csr_array(incidence.T @ incidence)
    pulls.setdiag(0)
    arrays = pulls.indptr.astype(np.int64), pulls.indices.astype(np.int64), pulls.data

    moves = min(_MOVES_PER_NODE * n, _MAX_VISITS * n // max(1, pulls.nnz)) // (
        _HASTE if hasty else 1
    )
    orders = []
    for rng in map(np.random.default_rng, seeds):
        level = rng.permutation(n)
        for heat in pulls.sum() / n * np.geomspace(n / 16, 0.03, _STAGES):
            current_deadline().require()
            anneal(*arrays, level, rng.integers(0, n, (moves, 2)), rng.exponential(heat, moves))
        orders.append(np.argsort(level).tolist())
    return orders

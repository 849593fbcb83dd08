"""A variable order that keeps each node close to those it is read with.

The size of a diagram grows about exponentially with the number of arrows that cross a level. So a
node and its regulators pull at each other, and the order is a linear arrangement with a small sum
of pull times distance, found by simulated annealing. The order affects only time and memory.
"""

from collections.abc import Sequence

import numpy as np

from markovbn._runtime.limits import current_deadline
from markovbn._runtime.parallel import run_chunks
from markovbn.attractors.kernels import anneal
from markovbn.network.network import Network, regulators_of
from markovbn.network.subnetwork import Subnetwork

# All of these are round numbers; no result depends on them.
# Any order will do for so few nodes.
_FEW = 16
# The number of temperatures. At each, so many swaps are tried for each node, unless they would
# visit more pulls than this in all. An order that is made quickly gets so many times fewer.
_TEMPERATURES, _SWAPS_PER_NODE, _MAX_VISITS, _QUICK_DIVISOR = 40, 150, 1_000_000, 5
# The pull of an input, which is split on, and of a rule that matters only to the first steps.
_WEAK = 0.2


def variable_orders(net: Network, seeds: Sequence[int], quickly: bool = False) -> list[list[int]]:
    """For each seed, the nodes from the top level down. The time is linear in the number of nodes.

    A rule's pull is shared among its regulators, so that one wide rule does not outweigh the rest.
    """
    from scipy.sparse import csr_array

    n = len(net.nodes)
    if n <= _FEW:
        return [list(range(n)) for _ in seeds]
    relevant = Subnetwork.of(net).spread()[0].core().rules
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

    swaps = min(_SWAPS_PER_NODE * n, _MAX_VISITS * n // max(1, pulls.nnz))
    if quickly:
        swaps //= _QUICK_DIVISOR
    orders: list[list[int]] = [[] for _ in seeds]
    deadline = current_deadline()

    def find(number: int, *_: int) -> None:
        rng = np.random.default_rng(seeds[number])
        level = rng.permutation(n)
        # At first a node can move by a sixteenth of the order, and in the end hardly by one level.
        for heat in pulls.sum() / n * np.geomspace(n / 16, 0.03, _TEMPERATURES):
            deadline.require()
            anneal(*arrays, level, rng.integers(0, n, (swaps, 2)), rng.exponential(heat, swaps))
        orders[number] = np.argsort(level).tolist()

    run_chunks(find, len(seeds), 1)
    return orders

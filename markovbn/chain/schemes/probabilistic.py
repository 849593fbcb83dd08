"""What each node does next in each state, with its rules merged into one probability.

A node's *law* in a state is the pair (probability of 0, probability of 1). Each is a sum of rule
probabilities, so neither is rounded away as 1 minus the other.

The chain of a probabilistic Boolean network, stored by its product structure.

A row of T is a product of the nodes' laws, so a state with k undecided nodes has 2^k successors.
They are not listed. The state leads to a junction that draws one of these nodes and has two
successors, each again a junction until all k are drawn. A junction is known by the values
decided so far and the draws still to make, and all states that come to the same one share it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import GraphChain, Scheme, require_graph
from markovbn.chain.kernels import pull_through, push_through
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.linalg.sparse import narrowed
from markovbn.network.network import AnyNetwork, Choice, Network, choices_of
from markovbn.network.rule import Rule, unpack_table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Every list of laws starts with the certain ones, so that their numbers are their values.
CERTAIN = 2


def random_nodes(net: AnyNetwork) -> list[int]:
    """The positions of the nodes that have several rules."""
    return [node for node, choices in enumerate(choices_of(net)) if len(choices) > 1]


def certain_successors(net: AnyNetwork) -> NDArray[np.uint32]:
    """Each state's synchronous successor, with 0 for the nodes that have several rules."""
    off = Rule.from_table(0, 0), ()
    pairs = [choices[0][:2] if len(choices) == 1 else off for choices in choices_of(net)]
    rules, regulators = zip(*pairs, strict=True)
    return SynchronousChain(Network(net.nodes, rules, regulators)).successors


def _read_by(choices: Sequence[Choice]) -> list[int]:
    """The nodes that any of these rules reads, in order."""
    return sorted({node for choice in choices for node in choice.regulators})


def node_laws(n: int, choices: Sequence[Choice]) -> tuple[NDArray[np.float64], NDArray[np.int32]]:
    """A node's distinct laws, shape (laws, 2), and the number of its law in each of 2^n states."""
    read = _read_by(choices)
    # One complex number holds both probabilities, which lets `unique` compare them as a pair.
    pairs = np.zeros(1 << len(read), np.complex128)
    for rule, regulators, probability in choices:
        places = [read.index(node) for node in regulators]
        values = _spread(unpack_table(rule.table, rule.arity), places, len(read))
        pairs += np.where(values, 1j * probability, probability)
    unsure = (pairs.real > 0) & (pairs.imag > 0)
    numbers = (pairs.imag > 0).astype(np.int32)
    distinct, which = np.unique(pairs[unsure], return_inverse=True)
    numbers[unsure] = CERTAIN + which
    laws = np.concatenate([[1, 1j], distinct]).view(np.float64).reshape(-1, 2)
    return laws, _spread(numbers, read, n)


def _spread(table: NDArray, places: Sequence[int], n: int) -> NDArray:
    """A table over the variables at `places`, as a table over all n."""

    def rows(variables: range) -> NDArray[np.int32]:
        found = np.zeros(1, np.int32)
        for variable in variables:
            step = 1 << len(places) - 1 - places.index(variable) if variable in places else 0
            found = np.add.outer(found, np.array([0, step], np.int32)).ravel()
        return found

    return table[np.add.outer(rows(range(n // 2)), rows(range(n // 2, n))).ravel()]


class _Draw(NamedTuple):
    """The lists of draws that begin with one node. They are numbered from `first` on."""

    bit: int
    first: int
    law: Floats
    rest: Indices


class ProbabilisticChain(GraphChain):
    """T when all nodes update at once, each drawing one of its rules independently."""

    update = "probabilistic"

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.network = scheme.network
        self.nodes = scheme.network.nodes
        self.size = 1 << len(self.nodes)

    def push(self, mass: Floats) -> Floats:
        graph = self.graph
        out = np.zeros(graph.shape[0])
        push = push_through.for_steps(graph.nnz)
        push(graph.indptr, graph.indices, graph.data, np.ascontiguousarray(mass, float), out)
        return out[: self.size].copy()

    def pull(self, values: Floats) -> Floats:
        graph = self.graph
        work, out = np.empty(graph.shape[0]), np.empty(self.size)
        work[: self.size] = values
        pull_through.for_steps(graph.nnz)(graph.indptr, graph.indices, graph.data, work, out)
        return out

    def matrix(self) -> csr_array:
        from scipy.sparse import eye_array, vstack

        graph, size = self.graph, self.size
        work, lengths = np.ones(graph.shape[0]), np.empty(size)
        count = pull_through.for_steps(graph.nnz)
        count(graph.indptr, graph.indices, np.ones(graph.nnz), work, lengths)
        entries = int(lengths.sum())
        require_graph(self, 28 * entries + 24 * graph.nnz, entries, "the matrix T")
        onward = vstack([eye_array(size, graph.shape[0], format="csr"), graph[size:]], "csr")
        rows = graph[:size]
        while rows.indices.max() >= size:
            rows = rows @ onward
        rows.resize(size, size)
        rows.sort_indices()
        return narrowed(rows)

    def _build(self) -> csr_array:
        from scipy.sparse import csr_array

        n, size = len(self.nodes), self.size
        require_graph(self, 80 * size, size, "the graph")
        # An edge is open until its target has a number. Its key is the number of the list of
        # draws to make, followed by the n bits decided so far; a state is its own key.
        keys, draws = self._first_keys()
        edges = np.arange(size, dtype=np.int32)
        closed, odds, vertices = [], [np.ones(size)], size
        with checkpoints("transitions", len(draws)) as advance:
            for bit, first, law, rest in reversed(draws):
                require_graph(self, 64 * len(keys), 2 * (vertices + len(keys)), "the graph")
                here = keys >= first << n
                junctions, which = np.unique(keys[here], return_inverse=True)
                closed.append((edges[here], (vertices + which).astype(np.int32)))
                lists = (junctions >> n) - first
                off = rest[lists] << n | junctions & size - 1
                odds.append(law[lists].ravel())
                new = 2 * vertices - size + np.arange(2 * len(off), dtype=np.int32)
                keys = np.concatenate([keys[~here], np.stack([off, off | bit], axis=1).ravel()])
                edges = np.concatenate([edges[~here], new])
                vertices += len(junctions)
                advance(1)
        require_graph(self, 32 * vertices, 2 * vertices, "the graph")
        indices = np.empty(2 * vertices - size, np.int32)
        indices[edges] = keys
        for places, targets in closed:
            indices[places] = targets
        indptr = np.arange(vertices + 1, dtype=np.int32)
        indptr[size:] = 2 * indptr[size:] - size
        return csr_array((np.concatenate(odds), indices, indptr), shape=(vertices, vertices))

    def _first_keys(self) -> tuple[Indices, list[_Draw]]:
        """The key of each state's one edge, and the lists of draws, the last draw first."""
        n = len(self.nodes)
        decided = certain_successors(self.network).astype(np.int64)
        lists, count, draws = np.zeros(self.size, np.int64), 1, []
        for node in self._last_to_first():
            laws, numbers = node_laws(n, choices_of(self.network)[node])
            bit = 1 << n - 1 - node
            decided[numbers == 1] |= bit
            unsure = numbers >= CERTAIN
            longer, which = np.unique(
                lists[unsure] * len(laws) + numbers[unsure], return_inverse=True
            )
            lists[unsure] = count + which
            draws.append(_Draw(bit, count, laws[longer % len(laws)], longer // len(laws)))
            count += len(longer)
            require_graph(self, 0, count, "the graph")
        return lists << n | decided, draws

    def _last_to_first(self) -> list[int]:
        """The order of the draws, backwards.

        Junctions merge when their remaining draws agree, so the last draws should together
        depend on as few nodes as possible.
        """
        choices = choices_of(self.network)
        unread = {node: set(_read_by(choices[node])) for node in random_nodes(self.network)}
        order = []
        while unread:
            order.append(min(unread, key=lambda node: len(unread[node])))
            read = unread.pop(order[-1])
            for others in unread.values():
                others -= read
        return order

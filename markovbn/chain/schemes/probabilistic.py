"""The synchronous chain of a probabilistic Boolean network, stored by its product structure.

A node's *law* in a state is the pair (probability of 0, probability of 1) for its next value. Each
is a sum of rule probabilities, so neither is rounded away as 1 minus the other. Working with laws
means that combinations of rules are never listed.

A row of T is a product of the nodes' laws, so a state with k undecided nodes has 2^k successors.
These are not listed either. The state leads to a *junction* that draws one of these nodes and has
two successors, each again a junction until all k are drawn. A junction is known by the values
decided so far and the draws still to make, and all states that come to the same one share it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices
from markovbn.chain.base import GraphChain, Scheme, require_graph
from markovbn.chain.kernels import States, pull_through, push_through
from markovbn.chain.program import compile_rules
from markovbn.linalg.sparse import narrowed
from markovbn.network.network import AnyNetwork, Choice, choices_of
from markovbn.network.rule import Rule, unpack_table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Every list of laws starts with the certain ones, so that their numbers are their values.
CERTAIN = 2


class _Draw(NamedTuple):
    """The lists of draws that begin with one node. They are numbered from `first` on.

    `bit` is that node's bit in a state's index. List ``first + i`` draws the node by ``law[i]``,
    and goes on with the list ``rest[i]``. List 0 is the empty one.
    """

    bit: int
    first: int
    law: Floats
    rest: Indices


class ProbabilisticChain(GraphChain):
    """T when all nodes update at once, each drawing one of its rules independently.

    The graph has one edge from each state and two from each junction, and a product with T is one
    pass over them. Only `matrix` lists every successor.
    """

    update = "probabilistic"
    scheme: Scheme

    def push(self, mass: Floats) -> Floats:
        graph = self.graph
        out = np.zeros(graph.shape[0])
        push = push_through.for_steps(graph.nnz)
        push((graph.indptr, graph.indices, graph.data), np.ascontiguousarray(mass, float), out)
        return out[: self.size].copy()

    def pull(self, values: Floats) -> Floats:
        return self._pull(values, self.graph.data)

    def _pull(self, values: Floats, weights: Floats) -> Floats:
        """`pull`, with these `weights` on the edges of the graph."""
        graph = self.graph
        work, out = np.empty(graph.shape[0]), np.empty(self.size)
        work[: self.size] = values
        pull_through.for_steps(graph.nnz)((graph.indptr, graph.indices, weights), work, out)
        return out

    def matrix(self) -> csr_array:
        """T, from following the edges out of each state until they have passed every junction."""
        from scipy.sparse import eye_array, vstack

        graph, size = self.graph, self.size
        # With all weights 1, a product counts the paths, and each path is an entry of T.
        entries = int(self._pull(np.ones(size), np.ones(graph.nnz)).sum())
        require_graph(self, 28 * entries + 24 * graph.nnz, entries, "the matrix T")
        onward = vstack([eye_array(size, graph.shape[0], format="csr"), graph[size:]], "csr")
        rows = graph[:size]
        while rows.indices.max() >= size:
            rows = rows @ onward
        rows.resize(size, size)
        rows.sort_indices()
        return narrowed(rows)

    def _build(self) -> csr_array:
        """The graph, in one round for each node that has several rules.

        A round takes the open edges whose next draw is that node, gives those with equal keys one
        junction, and opens that junction's two edges. It costs one sort of those edges. Junctions
        are numbered as they are made, so each leads only to later ones and to states.
        """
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
        """The key of each state's one edge, and the lists of draws, the last draw first.

        Each state has a list of its undecided nodes with their laws. The lists are built from the
        last draw backwards, and equal ones get one number. So two states whose lists end alike
        share the numbers of those ends, and with them the junctions.
        """
        n = len(self.nodes)
        decided = certain_successors(self.scheme.network).astype(np.int64)
        lists, count, draws = np.zeros(self.size, np.int64), 1, []
        for node in self._last_to_first():
            laws, numbers = node_laws(n, choices_of(self.scheme.network)[node])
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
        depend on as few nodes as possible. Each is chosen greedily, as the one that reads the
        fewest nodes that no later draw reads. The order affects only the size of the graph,
        which was measured to be up to 1.6 times as large in the order of the nodes.
        """
        choices = choices_of(self.scheme.network)
        unread = {node: set(_read_by(choices[node])) for node in random_nodes(self.scheme.network)}
        order = []
        while unread:
            order.append(min(unread, key=lambda node: len(unread[node])))
            read = unread.pop(order[-1])
            for others in unread.values():
                others -= read
        return order


def random_nodes(net: AnyNetwork) -> list[int]:
    """The positions of the nodes that have several rules."""
    return [node for node, choices in enumerate(choices_of(net)) if len(choices) > 1]


def certain_successors(net: AnyNetwork) -> States:
    """Each state's synchronous successor, with 0 for the nodes that have several rules."""
    off = Rule.from_table(0, 0), ()
    pairs = [choices[0][:2] if len(choices) == 1 else off for choices in choices_of(net)]
    return compile_rules(len(pairs), pairs).successor_table()


def _read_by(choices: Sequence[Choice]) -> list[int]:
    """The nodes that any of these rules reads, in order."""
    return sorted({node for choice in choices for node in choice.regulators})


def node_laws(n: int, choices: Sequence[Choice]) -> tuple[Floats, Indices]:
    """A node's distinct laws, shape (laws, 2), and the number of its law in each of 2^n states.

    The laws are found on the table of the nodes that the rules read, and then spread over all
    states. Law 0 is certain to give 0, and law 1 to give 1.
    """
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


def _spread(table: Indices, places: Sequence[int], n: int) -> Indices:
    """A table over the variables at `places`, as a table over all n."""
    cube = table.reshape((2,) * len(places)).transpose(np.argsort(places))
    cube = cube.reshape([2 if variable in places else 1 for variable in range(n)])
    return np.broadcast_to(cube, (2,) * n).ravel()

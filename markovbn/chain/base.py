"""What every analysis needs to know of a model: its `Scheme`, and its `Chain`.

A `Scheme` is a network under one way of updating. It is small at any size, so the methods that
reduce a network or follow trajectories work on it. A `Chain` is the noise-free transition matrix T
on all states, for the methods that solve it. A matrix that the user gives is a chain without a
scheme. `markovbn.chain.schemes` has the schemes, and the way from a model to its chain.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.errors import TooLargeError
from markovbn.linalg.sparse import narrowed
from markovbn.network.network import AnyNetwork
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ADVICE = "Fix some nodes, or follow single trajectories with simulate."

Update: TypeAlias = Literal["synchronous", "asynchronous"]
# Steps from a table of states: the row that each leaves, its target, and its probability.
Steps: TypeAlias = tuple[Indices, Rows, Floats]


class Shaped(Protocol):
    """An array, a sparse matrix, a Series or a DataFrame, without importing their libraries."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class Scheme(ABC):
    """A network under an update scheme. It is small, whatever the size of the network.

    Attributes
    ----------
    name : str
        The value of ``update=`` that selects it.
    network : Network or ProbabilisticNetwork
        The rules that an update applies.
    deterministic : bool
        Whether each state has one successor.
    in_step : bool
        Whether unconnected parts move in step, so that the phases of their cycles pair up.
    update_odds : ndarray, shape (n,)
        The probability that each node updates in a step.
    draw_odds : ndarray, shape (n,) or (0,)
        For the trajectory kernels: the odds with which a step draws its one node. Empty if a step
        updates all nodes.
    """

    name: ClassVar[str]
    in_step: ClassVar[bool]
    network: AnyNetwork
    deterministic: bool
    update_odds: Floats
    draw_odds: Floats

    @abstractmethod
    def chain(self) -> Chain:
        """The chain on all 2^n states."""

    @abstractmethod
    def structure(self) -> Subnetwork:
        """The rules that say which moves can happen, for the reductions to work on.

        They may differ from the network's: a node that never updates is an input here.
        """

    @abstractmethod
    def on(self, part: Subnetwork) -> Scheme:
        """This scheme on a reduced `structure`, without the steps that update only other nodes."""

    def same_odds(self, other: Scheme) -> bool:
        """Whether `other` applies the same rules with the same probabilities.

        The odds may differ by rounding, as they do when all rates are multiplied by one number.
        """
        own, theirs = self.network, other.network
        same_rules = own is theirs or Subnetwork.of(own).key == Subnetwork.of(theirs).key
        return same_rules and np.allclose(self.update_odds, other.update_odds, 1e-14, 0)

    def pinned(self, part: Subnetwork) -> Scheme:
        """Like `on`, but with the steps of the network that `fix` gives.

        There a node is drawn at the largest rate that it can still have. That changes how much
        noise falls between two moves, so a piece of the whole chain must use `on` instead.
        """
        return self.on(part)

    @abstractmethod
    def transitions(self, states: Rows, keep: Floats, change: Floats, most: int) -> Steps | None:
        """Every step from `states`: the row it leaves, its target and its probability.

        These are rows of T for a network of any size, where `chain` needs all 2^n states.
        `keep` and `change`, shape (states, n), are the probabilities that a node's update keeps
        and changes its value. A scheme may give None in place of more than `most` steps.
        """


class Chain(ABC):
    """The noise-free transition matrix T of a model, however it is stored.

    Making a chain is cheap: nothing of the size of the state space exists until it is used.

    Attributes
    ----------
    nodes : tuple of str
        The bits of a state's index, most significant first. Empty for a bare matrix.
    size : int
        The number of states.
    update : str
        How the chain came about, as results report it.
    scheme : Scheme or None
        The network and its update scheme. None for a matrix.
    """

    update: str
    scheme: Scheme | None = None

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.nodes = scheme, scheme.network.nodes
        self.size = 1 << len(self.nodes)

    @abstractmethod
    def matrix(self) -> csr_array:
        """T, row-stochastic, with no stored zeros."""

    @abstractmethod
    def push(self, mass: Floats) -> Floats:
        """The row vector ``mass @ T``, as a new array."""

    @abstractmethod
    def pull(self, values: Floats) -> Floats:
        """The column vector ``T @ values``, as a new array."""


class GraphChain(Chain):
    """A chain whose graph is made when first used, kept, and left out of pickles.

    The graph's first `size` vertices are the states. Any further ones are *junctions*, which the
    chain passes through within a step, taking no time. They let states share the parts that their
    rows have in common; see `markovbn.chain.schemes.probabilistic`. The products here are for a
    graph without junctions, which is T itself.
    """

    _graph: csr_array | None = None

    @abstractmethod
    def _build(self) -> csr_array:
        """A new copy of the graph: row-stochastic, with no stored zeros."""

    @property
    def graph(self) -> csr_array:
        """The graph, which must not be changed."""
        if self._graph is None:
            self._graph = self._build()
        return self._graph

    def matrix(self) -> csr_array:
        return self._build()

    def push(self, mass: Floats) -> Floats:
        return mass @ self.graph

    def pull(self, values: Floats) -> Floats:
        return self.graph @ values

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_graph": None}


def require_graph(chain: Chain, n_bytes: float, items: int, task: str) -> None:
    """Refuse `task` if it needs too much memory, or more `items` than 32 bits can number."""
    extent = f"{len(chain.nodes)} nodes" if chain.nodes else f"{chain.size:,} states"
    task = f"{task} of this {chain.update} chain of {extent}"
    require_memory(n_bytes, task, ADVICE)
    if items >= 2**31:
        raise TooLargeError(f"{task} is beyond the limit of 2^31 transitions", advice=ADVICE)


def graph_of(chain: Chain) -> csr_array:
    """The graph of any chain, with 32-bit indices. It must not be changed."""
    graph = chain.graph if isinstance(chain, GraphChain) else chain.matrix()
    require_graph(chain, 0, graph.nnz, "the graph")
    return narrowed(graph)


# What the analyses take: a network, or a stochastic matrix in any form. The rows of a list are not
# typed, since a type checker sees one row of ints and one of floats as two objects.
Matrix: TypeAlias = Shaped | list[Any] | tuple[Any, ...]
Model: TypeAlias = AnyNetwork | Chain | Matrix

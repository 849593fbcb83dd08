"""What every analysis needs to know of a model: its `Scheme`, and its `Chain`.

A `Scheme` is a network under one way of updating. It is small at any size, so the methods that
reduce a network or follow trajectories work on it. A `Chain` is the noise-free transition matrix T
on all states, for the methods that solve it. `markovbn.chain.schemes` has the schemes, and the way
from a model to its chain.

A stochastic matrix that the user gives is a chain without a scheme, a `MatrixChain`. Every method
relies on rows that sum to 1, so the matrix is checked once, here, and copied. One that fails is
refused with the row at fault and the likely cause; it is never rescaled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, TypeAlias

import numpy as np

from markovbn._runtime.limits import require_memory
from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.errors import InputError, TooLargeError
from markovbn.linalg.sparse import narrowed
from markovbn.network.network import AnyNetwork, check_names, describe
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ADVICE = "Fix some nodes, or follow single trajectories with simulate."
# A convention: it allows for the rounding of sums in double precision, but not in single.
ROW_TOLERANCE = 1e-12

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

    @property
    def direction_odds(self) -> Floats:
        """The probability that a step applies a node's `structure` while it is off, and on."""
        return np.column_stack([self.update_odds, self.update_odds])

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

    @property
    def extent(self) -> str:
        """Its size, for a message."""
        return f"{len(self.nodes)} nodes" if self.nodes else f"{self.size:,} states"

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
    task = f"{task} of this {chain.update} chain of {chain.extent}"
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


class MatrixChain(GraphChain):
    """A checked copy of a stochastic matrix, with names for the bits of its states.

    Functions that take a model also take a bare matrix. Naming the nodes lets noise flip them,
    and lets results show states by name.

    Parameters
    ----------
    matrix : sparse or dense matrix, shape (N, N)
        Entry (i, j) is the probability of a step from state i to state j. Each row must sum to 1
        within 1e-12.
    nodes : sequence of str, optional
        The n names, where N = 2^n. The first is the most significant bit of a state's index.

    Examples
    --------
    >>> MatrixChain([[1, 0], [0.25, 0.75]], nodes=["A"])
    <MatrixChain of 1 node: A>
    >>> MatrixChain([[1, 0], [0.25, 0.5]])
    Traceback (most recent call last):
    markovbn.errors.InputError: row 1 of the matrix sums to 0.75, not 1
    """

    update = "matrix"

    def __init__(self, matrix: Matrix, nodes: Sequence[str] | None = None) -> None:
        self._graph = _stochastic(matrix)
        self.size = self._graph.shape[0]
        self.nodes = () if nodes is None else _names(nodes, self.size)

    def _build(self) -> csr_array:
        return self.graph.copy()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def __repr__(self) -> str:
        if self.nodes:
            return describe("MatrixChain", self.nodes, (), {})
        return f"<MatrixChain of {self.size:,} state{'s' * (self.size != 1)}>"


def is_matrix(given: object) -> bool:
    """Whether `given` has the form of a matrix. `MatrixChain` checks its entries."""
    return isinstance(given, MatrixChain | list | tuple) or hasattr(given, "shape")


def _names(nodes: Any, size: int) -> tuple[str, ...]:
    """`nodes`, if they are distinct names in a definite order for the bits of `size` states."""
    if isinstance(nodes, str | set | frozenset) or not hasattr(nodes, "__iter__"):
        raise InputError(f"nodes must be a list of names, not {nodes!r}")
    names = check_names(nodes)
    if size != 1 << len(names):
        raise InputError(
            f"with {len(names)} node names the matrix needs 2^{len(names)} rows, but has {size:,}"
        )
    return names


def _stochastic(given: Any) -> csr_array:
    """A copy of `given` without stored zeros, if it is a square matrix of rows that sum to 1."""
    from scipy.sparse import coo_array, issparse

    if np.ma.is_masked(given):
        raise InputError("the matrix has masked entries")
    if hasattr(given, "columns") and _is_reordering(list(given.columns), list(given.index)):
        raise InputError("the table's rows and columns name the same states in different orders")
    try:
        array = given if issparse(given) else np.asarray(given)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError("the matrix must have rows of equal length that hold numbers") from None
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.shape[0]:
        raise InputError(f"the matrix must be square and not empty, but has shape {array.shape}")
    if array.dtype.kind not in "biuf":
        raise InputError(f"the matrix must hold real numbers, not {array.dtype}")
    matrix = coo_array(array.astype(np.float64)).tocsr()
    for entry in np.flatnonzero(~((matrix.data >= 0) & np.isfinite(matrix.data)))[:1]:
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise InputError(
            f"row {row} of the matrix holds {matrix.data[entry]:g} in column "
            f"{matrix.indices[entry]}, which is not a probability"
        )
    matrix.eliminate_zeros()
    with np.errstate(over="ignore"):
        sums = matrix.sum(axis=1)
    for row in np.flatnonzero(abs(sums - 1) > ROW_TOLERANCE)[:1]:
        hint = ""
        if (abs(matrix.sum(axis=0) - 1) <= ROW_TOLERANCE).all():
            hint = "; its columns sum to 1, so it may need transposing"
        elif abs(sums[row] - 1) < 1e-2:
            hint = "; if that is rounding, convert it to float64 and divide each row by its sum"
        raise InputError(f"row {row} of the matrix sums to {sums[row]:.15g}, not 1{hint}")
    return matrix


def _is_reordering(first: list[Any], second: list[Any]) -> bool:
    return first != second and set(first) == set(second)

"""A chain that the user gives as a stochastic matrix.

Every method relies on rows that sum to 1, so the matrix is checked once, here, and copied. One
that fails is refused with the row at fault and the likely cause; it is never rescaled.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from markovbn.chain.base import GraphChain, Matrix
from markovbn.errors import InputError
from markovbn.network.network import check_names, describe

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A convention: it allows for the rounding of sums in double precision, but not in single.
ROW_TOLERANCE = 1e-12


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

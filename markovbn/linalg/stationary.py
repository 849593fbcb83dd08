"""The stationary distributions of closed classes, all in one solve.

Each is the expected time in every state between two visits to one of them, so it costs one solve
of `BlockSolver`.
"""

import numpy as np
from scipy.sparse import csr_array

from markovbn._runtime.types import Floats, Indices
from markovbn.linalg.blockwise.blocks import BlockSolver
from markovbn.linalg.blockwise.censoring import without_diagonal
from markovbn.linalg.gth import PROBING_LEAK, UNSEEN_MASS, OutOfRangeError, rule_out_hidden_mass
from markovbn.linalg.sparse import narrowed

_LEAST_SAFE_FLOW = 1e-290


def class_masses(
    rates: csr_array, offsets: Indices, negligible: float = UNSEEN_MASS
) -> tuple[Floats, float]:
    """Stationary vectors with largest entry 1, and their largest relative error.

    Class i is the vertices ``offsets[i]:offsets[i + 1]`` of `rates`, which is overwritten. A
    vertex's mass is the time spent in it between two visits to the class's *anchor*. For
    `negligible`, see `rule_out_hidden_mass`.
    """
    rates = without_diagonal(rates)
    starts, lengths = offsets[:-1], np.diff(offsets)
    try:
        masses, error = _between_visits(rates, starts, negligible)
    except OutOfRangeError:
        # An anchor is so light that masses or times overflow: take the heaviest vertices instead.
        probe, _ = BlockSolver(rates).solve(np.ones(offsets[-1]), True, PROBING_LEAK)
        by_mass = np.lexsort((-probe, np.repeat(starts, lengths)))
        masses, error = _between_visits(rates, by_mass[starts], negligible)
    return masses / np.repeat(np.maximum.reduceat(masses, starts), lengths), 2 * error


def _between_visits(rates: csr_array, anchors: Indices, negligible: float) -> tuple[Floats, float]:
    is_anchor = np.zeros(rates.shape[0], bool)
    is_anchor[anchors] = True
    absorbing = rates.copy()
    absorbing.data[np.repeat(is_anchor, np.diff(rates.indptr))] = 0
    absorbing.eliminate_zeros()
    solver = BlockSolver(narrowed(absorbing))
    masses, error = solver.solve(is_anchor @ rates, True)
    masses[anchors] = 1
    if masses.min() / masses.max() * rates.data.min(initial=1) < _LEAST_SAFE_FLOW:
        stays = solver.solve(1.0 - is_anchor, True)[0]
        rule_out_hidden_mass(masses / masses.max(), stays, negligible=negligible)
    return masses, error

"""The exact frozen core: the nodes with one and the same value on every attractor.

Only the structurally relevant nodes are searched for attractors. Every other node follows them,
so its values on all attractor states are found by applying its rule once to its regulators'.
"""

import operator

import numpy as np

from markovbn._runtime.memory import require_memory
from markovbn.attractors.attractor import Attractors
from markovbn.attractors.methods import basins
from markovbn.errors import TooLargeError
from markovbn.network.network import Network
from markovbn.network.reduction import Reduction, relevant_part
from markovbn.network.tables import pack_table

_ADVICE = 'Use method="structural", which may count some frozen nodes as relevant.'


def exact_frozen(net: Network, reduction: Reduction) -> dict[int, int]:
    """The value of every frozen node by position, given the structural reduction."""
    if not reduction.relevant:
        return reduction.frozen
    attractors = _attractors(relevant_part(net, reduction))
    total = int(attractors.lengths.sum())
    size = total * (len(reduction.free) // 8 + len(reduction.relevant) + 16)
    require_memory(size, "following every node round the attractors", _ADVICE)
    # A node's history is an int with one bit for each attractor state.
    always = (1 << total) - 1
    states = attractors._bits()
    history = {node: pack_table(states[:, i]) for i, node in enumerate(reduction.relevant)}
    last_states = _last_states(attractors)
    inner_states = always ^ sum(last_states.values())
    for node in reduction.irrelevant:
        rule, regulators = reduction.free[node]
        read = [history[source] for source in regulators]
        decided = rule.circuit.fold(read, 0, always.__xor__, operator.and_, operator.xor)
        # What a state decides shows in the next state of its cycle.
        history[node] = (decided & inner_states) << 1
        for length, last in last_states.items():
            history[node] |= (decided & last) >> (length - 1)
    steady = {node: bits & 1 for node, bits in history.items() if bits in (0, always)}
    return reduction.frozen | steady


def _attractors(core: Network) -> Attractors:
    task = f"the exact classification needs all attractors of {len(core.nodes):,} relevant nodes"
    try:
        found = basins(core)
    except TooLargeError as error:
        raise TooLargeError(f"{task}, which is out of reach. {_ADVICE}") from error
    if not found.complete:
        raise TooLargeError(f"{task}, which are too many to list. {_ADVICE}")
    return found.attractors


def _last_states(attractors: Attractors) -> dict[int, int]:
    """For each length, the bits of the states that end a cycle of that length."""
    lengths, ends = attractors.lengths, attractors._offsets[1:] - 1
    masks = {}
    for length in np.unique(lengths).tolist():
        marks = np.zeros(ends[-1] + 1, bool)
        marks[ends[lengths == length]] = True
        masks[length] = pack_table(marks)
    return masks

"""Solving with I - D T for a map T, where the diagonal D keeps 1 - leak of each state's mass.

A cycle's geometric series is divided by the share that is lost in one round. That share is
built up from the leaks, since 1 - α^length would cancel.
"""

from markovbn._runtime.jit import kernel
from markovbn.longrun.flow import Floats, Indices


@kernel
def sweep_left(
    successor: Indices, order: Indices, cycles: Indices, offsets: Indices, leaks: Floats, x: Floats
) -> Floats:
    """Overwrite x with x (I - D T)⁻¹. In `order`, transient states precede their successors."""
    for state in order:
        x[successor[state]] += (1 - leaks[state]) * x[state]
    for cycle in range(len(offsets) - 1):
        members = cycles[offsets[cycle] : offsets[cycle + 1]]
        carried = lost = 0.0
        for state in members:
            carried = (1 - leaks[state]) * (carried + x[state])
            lost += (1 - lost) * leaks[state]
        carried /= lost
        for state in members:
            x[state] += carried
            carried = (1 - leaks[state]) * x[state]
    return x


@kernel
def sweep_right(
    successor: Indices, order: Indices, cycles: Indices, offsets: Indices, leaks: Floats, v: Floats
) -> Floats:
    """Overwrite v with (I - D T)⁻¹ v."""
    for cycle in range(len(offsets) - 1):
        members = cycles[offsets[cycle] : offsets[cycle + 1]][::-1]
        ahead = lost = 0.0
        for state in members:
            ahead = v[state] + (1 - leaks[state]) * ahead
            lost += (1 - lost) * leaks[state]
        ahead /= lost
        for state in members:
            ahead = v[state] = v[state] + (1 - leaks[state]) * ahead
    for state in order[::-1]:
        v[state] += (1 - leaks[state]) * v[successor[state]]
    return v

"""The compiled loops of `markovbn.linalg`, in the order: sums, dense, blocks, multilevel.

Kernels take arrays and numbers, and the modules that call them allocate and explain. Positions are
cast to unsigned integers in the hottest loops, which spares numba's test for negative ones.
"""

import numpy as np

from markovbn._runtime.jit import kernel, subkernel
from markovbn._runtime.types import Floats, Indices, Mask

# A CSR matrix's indptr, indices and data; the fields of `Blocks`; and three arrays of numbers.
Graph = tuple[Indices, Indices, Floats]
Layout = tuple[Indices, Indices, Indices, Indices, Mask]
Work = tuple[Floats, Floats, Floats]

# Blocks up to this size are eliminated inside the sweep. Their matrix of 32 kB fits the fastest
# cache.
SMALL = 64
# The relative error that is counted for each state of such a block: two machine epsilons.
_ROUNDING = 2.0**-51


@subkernel
def two_sum(first: float, second: float) -> tuple[float, float]:
    """The rounded sum, and exactly what the rounding lost (Knuth)."""
    total = first + second
    share = total - first
    return total, (first - (total - share)) + (second - share)


@kernel
def add_at(labels: Indices, values: Floats, sums: Floats) -> None:
    """Add each value to ``sums[label, 0]``, and what is lost to ``sums[label, 1]``."""
    for i in range(len(labels)):
        label = np.uint64(labels[i])
        sums[label, 0], lost = two_sum(sums[label, 0], values[i])
        sums[label, 1] += lost


@kernel
def add_product(graph: Graph, mass: Floats, sums: Floats) -> None:
    """Add `mass` times a sparse matrix to `sums`, as in `add_at`.

    Rows beyond those of `mass` pass on, in turn, what has arrived at them.
    """
    indptr, indices, data = graph
    for row in range(len(indptr) - 1):
        amount = mass[row] if row < len(mass) else sums[row, 0] + sums[row, 1]
        for edge in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            target = np.uint64(indices[edge])
            sums[target, 0], lost = two_sum(sums[target, 0], amount * data[edge])
            sums[target, 1] += lost


@kernel
def take_from(labels: Indices, values: Floats, out: Floats, add: bool) -> None:
    """Write each label's value to `out`, or `add` it."""
    for i in range(len(labels)):
        out[i] = values[np.uint64(labels[i])] + (out[i] if add else 0.0)


@kernel
def move_to(sources: Indices, targets: Indices, values: Floats, scale: float, out: Floats) -> None:
    """Add `scale` times the value at each source to `out` at its target. Both are unsigned."""
    for i in range(np.uint64(len(sources))):
        out[targets[i]] += scale * values[sources[i]]


@subkernel
def eliminate(rates: Floats, exits: Floats, size: int) -> None:
    """Overwrite the leading rates with A's LU factors, and destroy `exits`.

    This is the one GTH elimination, which every dense solve and every small block goes through.
    The diagonal of `rates` is ignored. It receives the pivots, and the other entries receive
    the absolute values of the unit lower and of the upper factor.
    """
    for k in range(size):
        pivot = exits[k]
        for j in range(k + 1, size):
            pivot += rates[k, j]
        rates[k, k] = pivot
        for i in range(k + 1, size):
            if rates[i, k] != 0:
                share = rates[i, k] / pivot
                rates[i, k] = share
                exits[i] += share * exits[k]
                for j in range(k + 1, size):
                    rates[i, j] += share * rates[k, j]


@subkernel
def substitute(factors: Floats, x: Floats, size: int, left: bool) -> None:
    """Overwrite x with x A⁻¹ or A⁻¹ x, from the result of `eliminate`.

    These are the usual two triangular solves. The factors' entries off the diagonal are stored
    without their minus signs, so every step adds.
    """
    for k in range(size):
        total = x[k]
        for j in range(k):
            total += x[j] * (factors[j, k] if left else factors[k, j])
        x[k] = total / factors[k, k] if left else total
    for k in range(size - 1, -1, -1):
        total = x[k]
        for j in range(k + 1, size):
            total += x[j] * (factors[j, k] if left else factors[k, j])
        x[k] = total if left else total / factors[k, k]


@kernel
def invert_panel(rates: Floats, exits: Floats, inverse: Floats) -> None:
    """Overwrite the identity `inverse` with A⁻¹, and destroy the rest."""
    eliminate(rates, exits, len(exits))
    for row in inverse:
        substitute(rates, row, len(exits), True)


@kernel
def balance_blocks(rates: Floats, offsets: Indices, masses: Floats, exits: Floats) -> None:
    """Fill `masses` as `block_stationary` says, and destroy `rates`. `exits` is a row of zeros.

    The masses are scaled to the sum 1 after each state, so that none of them overflows.
    """
    for block in range(len(offsets) - 1):
        first, size = offsets[block], offsets[block + 1] - offsets[block]
        factors, x = rates[first:], masses[first:]
        eliminate(factors, exits, size)
        x[size - 1] = 1.0
        for k in range(size - 2, -1, -1):
            x[k] = 0.0
            for j in range(k + 1, size):
                x[k] += x[j] * factors[j, k]
            # A pivot of 0 must not pass for a state without mass.
            total = 1 + x[k] + 0 / factors[k, k]
            for j in range(k, size):
                x[j] /= total


@kernel
def arrange(graph: Graph, labels: Indices, layout: Layout) -> None:
    """Fill in `layout` from the strong components' `labels`; see `Blocks`.

    In the reverse of the order in which a depth-first search finishes vertices, components first
    appear in topological order, and few edges inside a component point backwards. So it
    searches once, numbers the components as they appear, and sorts the vertices by counting. The
    search keeps its own stack, for which it borrows two of the arrays that it fills later.
    """
    indptr, indices, _ = graph
    order, starts, block, position, closed = layout
    size = len(labels)
    finished, stack, cursor = np.empty(size, np.int32), order, position
    cursor[:] = -1
    unfinished = size
    for root in range(size):
        if cursor[root] >= 0:
            continue
        top, stack[0], cursor[root] = 0, root, indptr[root]
        while top >= 0:
            vertex = stack[top]
            edge, end = cursor[vertex], indptr[vertex + 1]
            while edge < end and cursor[indices[edge]] >= 0:
                edge += 1
            cursor[vertex] = edge
            if edge < end:
                top += 1
                stack[top], cursor[indices[edge]] = indices[edge], indptr[indices[edge]]
            else:
                top -= 1
                unfinished -= 1
                finished[unfinished] = vertex
    number, count = np.full(len(closed), -1, np.int32), 0
    starts[:] = 0
    for vertex in finished:
        if number[labels[vertex]] < 0:
            number[labels[vertex]] = count
            count += 1
        block[vertex] = number[labels[vertex]]
        starts[block[vertex] + 1] += 1
    for k in range(count):
        number[k], closed[k] = starts[k], True
        starts[k + 1] += starts[k]
    for vertex in finished:
        k = block[vertex]
        order[number[k]], position[vertex] = vertex, number[k] - starts[k]
        number[k] += 1
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            if block[indices[edge]] != k:
                closed[k] = False
                break


@kernel
def sweep(
    graph: Graph, layout: Layout, leaks: Floats, left: bool, work: Work, step: int, stop: int
) -> int:
    """Solve the blocks `step` to `stop`, and return `stop` or the first that is too large.

    `work` has the right-hand side x, which becomes the solution; what rounding has dropped from x,
    since a vertex can receive millions of terms; and each block's relative error. A left solve
    counts the blocks with the edges, and a right solve against them. The right-hand side of a
    block that is too large is complete on return. The caller solves it and, in a left solve, calls
    `exchange` for it.
    """
    order, starts, _, _, boundary = layout
    x, lost, errors = work
    scratch = np.empty((SMALL, SMALL)), np.empty(SMALL), np.empty(SMALL)
    for at in range(step, stop):
        k = at if left else len(boundary) - 1 - at
        if boundary[k]:
            continue
        if not left:
            exchange(graph, layout, k, left, work)
        total = 0.0
        for place in range(starts[k], starts[k + 1]):
            vertex = order[place]
            x[vertex] += lost[vertex]
            lost[vertex] = 0.0
            total += x[vertex]
        if total == 0:
            continue
        if starts[k + 1] - starts[k] > SMALL:
            return at
        _solve_small(graph, layout, k, leaks, left, x, scratch)
        errors[k] += _ROUNDING * (starts[k + 1] - starts[k])
        if left:
            exchange(graph, layout, k, left, work)
    return stop


@subkernel
def exchange(graph: Graph, layout: Layout, k: int, left: bool, work: Work) -> None:
    """Send mass along the edges that leave block k, or fetch values along them.

    A sum of non-negative terms has at most the largest relative error of its terms.
    """
    indptr, indices, data = graph
    order, starts, block, _, _ = layout
    x, lost, errors = work
    for place in range(starts[k], starts[k + 1]):
        vertex = order[place]
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            target = indices[edge]
            other = block[target]
            if other != k:
                giver, taker = (vertex, target) if left else (target, vertex)
                x[taker], dropped = two_sum(x[taker], x[giver] * data[edge])
                lost[taker] += dropped
                errors[other if left else k] = max(errors[other], errors[k])


# The same loop, for a caller that is not itself a kernel.
run_exchange = kernel(exchange)


@subkernel
def _solve_small(
    graph: Graph, layout: Layout, k: int, leaks: Floats, left: bool, x: Floats, scratch: Work
) -> None:
    """Copy block k into a dense matrix, and solve it there by elimination."""
    indptr, indices, data = graph
    order, starts, block, position, _ = layout
    rates, exits, local = scratch
    first, size = starts[k], starts[k + 1] - starts[k]
    for i in range(size):
        vertex = order[first + i]
        for j in range(size):
            rates[i, j] = 0.0
        leaving = leaks[vertex]
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            if block[indices[edge]] == k:
                rates[i, position[indices[edge]]] = data[edge]
            else:
                leaving += data[edge]
        exits[i], local[i] = leaving, x[vertex]
    eliminate(rates, exits, size)
    substitute(rates, local, size, left)
    for i in range(size):
        x[order[first + i]] = local[i]


@kernel
def extract(graph: Graph, layout: Layout, k: int, inner: Graph, exits: Floats) -> int:
    """Copy and count the edges inside block k, but no self-loops; add the others to `exits`."""
    indptr, indices, data = graph
    order, starts, block, position, _ = layout
    inner_indptr, inner_indices, inner_data = inner
    count = inner_indptr[0] = 0
    for i in range(len(exits)):
        vertex = order[starts[k] + i]
        for edge in range(indptr[vertex], indptr[vertex + 1]):
            target = indices[edge]
            if block[target] != k:
                exits[i] += data[edge]
            elif target != vertex:
                inner_indices[count], inner_data[count] = position[target], data[edge]
                count += 1
        inner_indptr[i + 1] = count
    return count


@kernel
def next_term(rows: Graph, totals: Floats, forward: bool, work: Work) -> tuple[float, float, float]:
    """One Gauss-Seidel sweep of `sum_series`. `work` has the source, the term and their sum x.

    It replaces the term by the next one, uses up the source, and adds the term to x. It returns
    the least and the largest ratio of the new term to the old, and the term's largest share of x.
    """
    indptr, indices, data = rows
    source, term, x = work
    size = len(x)
    least, most, share = np.inf, 0.0, 0.0
    for step in range(size):
        i = step if forward else size - 1 - step
        new, old = source[i], term[i]
        for edge in range(indptr[i], indptr[i + 1]):
            new += data[edge] * term[indices[edge]]
        new /= totals[i]
        source[i], term[i] = 0.0, new
        x[i] += new
        if new > 0 or old > 0:
            least, most = min(least, new / old), max(most, new / old)
            share = max(share, new / x[i])
    return least, most, share


@kernel
def choose_independent(indptr: Indices, indices: Indices, offered: Indices, chosen: Mask) -> None:
    """Mark each of the `offered` states in turn, unless an edge joins it to one already marked."""
    blocked = np.zeros(len(chosen), np.bool_)
    for state in offered:
        for edge in range(indptr[state], indptr[state + 1]):
            blocked[state] |= chosen[indices[edge]]
        if not blocked[state]:
            chosen[state] = True
            for edge in range(indptr[state], indptr[state + 1]):
                blocked[indices[edge]] = True


@kernel
def smooth(incoming: Graph, totals: Floats, x: Floats, kept: float) -> None:
    """One Gauss-Seidel sweep on the balance equations, keeping a share of the old values.

    Here and below, row i of `incoming` lists the rates *into* state i.
    """
    indptr, sources, rates = incoming
    for i in range(len(x)):
        inflow = 0.0
        for edge in range(indptr[i], indptr[i + 1]):
            inflow += rates[edge] * x[sources[edge]]
        x[i] = kept * x[i] + (1 - kept) * inflow / totals[i]


@kernel
def add_flows(incoming: Graph, slots: Indices, x: Floats, sums: Floats) -> None:
    """Add each edge's flow, its rate times its source's mass, to its slot, as in `add_at`."""
    _, sources, rates = incoming
    for edge in range(len(slots)):
        slot = slots[edge]
        sums[slot, 0], lost = two_sum(sums[slot, 0], x[sources[edge]] * rates[edge])
        sums[slot, 1] += lost


@kernel
def link_groups(
    incoming: Graph, group: Indices, members: Indices, slots: Indices, ends: Indices, links: Indices
) -> int:
    """List and count the edges between groups, as the indptr `ends` and the indices `links`.

    `members` holds the states sorted by group. An edge between two groups gets as its slot the
    number of their link, counted from 1. An edge inside a group keeps its slot.
    """
    indptr, sources, _ = incoming
    latest = np.full(len(ends) - 1, -1, np.int64)
    count = 0
    for i in members:
        own = group[i]
        for edge in range(indptr[i], indptr[i + 1]):
            other = group[sources[edge]]
            if other != own:
                if latest[other] < ends[own]:
                    latest[other], links[count] = count, other
                    count += 1
                slots[edge] = latest[other] + 1
        ends[own + 1] = count
    return count

"""`simulate`: one noisy trajectory, step by step, for any scheme and for networks of any size.

Every step of the series is wanted, so nothing can be skipped, and the time is that of one
evaluation of the rules a step. Each step takes the same number of uniform draws from NumPy's
generator, in a fixed order: one for each node's flip, then one for each node's rule if any node has
several, then one for the node or the transition if that is random. Users publish their seeds, so
this order must not change.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from markovbn._runtime.checks import Seed, check_count, make_rng
from markovbn._runtime.jit import kernel, subkernel
from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn._runtime.types import Floats, Indices, Words
from markovbn.chain.base import Chain, Model, Update
from markovbn.chain.kernels import ONE, run_span
from markovbn.chain.noise import Convention, Noise, PerNode, make_noise
from markovbn.chain.schemes import as_chain, make_scheme, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start, product_start
from markovbn.chain.walking.events import Rules
from markovbn.chain.walking.walker import Walker
from markovbn.errors import InputError
from markovbn.network.network import AnyNetwork
from markovbn.network.states import bits_to_index, index_to_bits

if TYPE_CHECKING:
    import pandas as pd

# Draws and instructions in one call of a kernel, which bounds the wait after Ctrl-C.
_CHUNK_WORK = 1 << 20


def simulate(
    model: Model,
    steps: int,
    q: PerNode = 0.0,
    *,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    seed: Seed = None,
) -> pd.DataFrame:
    """One noisy trajectory.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix
    steps : int
        The number of rows. Row 0 is the start.
    q : float, mapping or sequence
        The flip probability, from 0 to 0.5, for all nodes or for each.
    convention : {"after", "instead"}
        Whether flips follow the update or replace it.
    update : {"synchronous", "asynchronous"}
    rates : mapping or sequence, optional
        Each node's rate under asynchronous updating: one number, or a pair (up, down).
    start : mapping, str or sequence, optional
        The first state, or the values or probabilities of some nodes, as in `basins`. The others
        are drawn uniformly.
    seed : int or numpy.random.Generator, optional
        With the same int, a longer series begins with the shorter one.

    Returns
    -------
    DataFrame of 0 and 1, shape (steps, n)
        One int64 column a node, so that sums and products do not overflow. A matrix without node
        names gives the single column "state".

    Examples
    --------
    >>> import markovbn as mb
    >>> net = mb.Network.from_successors([0, 3, 3, 2])
    >>> mb.simulate(net, 4, start="01").to_numpy().tolist()
    [[0, 1], [1, 1], [1, 0], [1, 1]]
    """
    import pandas as pd

    steps = check_count("steps", steps, least=1)
    if not isinstance(model, AnyNetwork):
        model, update, rates = as_chain(model, update, rates), "synchronous", None
    pieces = trajectory(
        model, steps, q, convention=convention, update=update, rates=rates, start=start, seed=seed
    )
    columns = list(model.nodes) or ["state"]
    require_memory(8 * steps * len(columns), f"a series of {steps:,} steps", "Use fewer steps.")
    series, done = np.empty((steps, len(columns)), np.int64), 0
    for piece in pieces:
        series[done : done + len(piece)] = piece
        done += len(piece)
    return pd.DataFrame(series, pd.RangeIndex(steps, name="step"), columns, copy=False)


def trajectory(
    model: AnyNetwork | Chain,
    steps: int,
    q: PerNode = 0.0,
    *,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    seed: Seed = None,
) -> Iterator[Indices]:
    """The rows of `simulate` in pieces of uint8, so that a long run needs little memory."""
    rng, nodes = make_rng(seed), model.nodes
    bare = not nodes and np.isscalar(q) and q == 0
    noise = Noise(np.zeros(0), convention) if bare else make_noise(nodes, q, convention)
    if isinstance(model, Chain):
        return _matrix_trajectory(model, noise, start, steps, rng)
    walker, n = Walker(make_scheme(model, update, rates)), len(nodes)
    first = _first_state(nodes, rates_and_start(model, update, rates, start).start, rng)
    rules, rows = walker.rules, walker.program.workspace(1)
    width = n * (1 + (len(rules.rule_odds) > n)) + bool(len(rules.draw_odds))

    def extend(draws: Floats, series: Indices) -> None:
        run = _extend_network.for_steps(steps * (len(rules.code) + width))
        run(rules, rows, noise.q, convention == "instead", draws, series)

    return _pieces(extend, first, steps, width, len(rules.code) // 8, rng)


def _matrix_trajectory(
    chain: Chain, noise: Noise, start: Start, steps: int, rng: np.random.Generator
) -> Iterator[Indices]:
    """A trajectory of a stored matrix: rows of bits, or one column of indices without nodes."""
    n = len(chain.nodes)
    if start is None:
        first = int(rng.integers(chain.size))
    elif n:
        first = int(bits_to_index(_first_state(chain.nodes, start, rng)))
    else:
        first = check_count("start", start, most=chain.size - 1)
    matrix = chain.matrix()
    arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
    extend = partial(_extend_matrix, arrays, noise.q, noise.convention == "instead")
    pieces = _pieces(extend, np.array(first, np.int64), steps, n + 1, 0, rng)
    return (index_to_bits(piece, n) if n else piece[:, None] for piece in pieces)


def _first_state(nodes: tuple[str, ...], start: Start, rng: np.random.Generator) -> Indices:
    """The bits of row 0. A start that is certain takes no random numbers."""
    if (product := product_start(nodes, start)) is None:
        raise InputError(f"start must be one state of {len(nodes)} values, or a mapping by name")
    if len(certain := product.certain) == len(nodes):
        return np.array([certain[name] for name in nodes], np.uint8)
    return product.sample(nodes, 1, rng)[0]


def _pieces(
    extend: Callable[[Floats, Indices], None],
    state: Indices,
    steps: int,
    width: int,
    work: int,
    rng: np.random.Generator,
) -> Iterator[Indices]:
    """Run `extend` piece by piece, with `width` draws and `work` other operations a step."""
    chunk = max(1, _CHUNK_WORK // (width + work))
    with checkpoints("simulating", steps) as advance:
        for done in range(0, steps, chunk):
            length = min(chunk, steps - done)
            series = np.empty((length + 1, *state.shape), state.dtype)
            series[0] = state
            extend(rng.random((length, width)), series)
            state = series[length]
            advance(length)
            yield series[:length]


@kernel
def _extend_network(
    rules: Rules, rows: Words, q: Floats, instead: bool, draws: Floats, series: Indices
) -> None:
    """Fill the bits ``series[1:]`` from ``series[0]``, with one row of `draws` a step.

    Only the rules that a step uses are evaluated, in one span if no node has a choice.
    """
    code, tables, starts, first_rule, rule_odds, draw_odds = rules
    n = series.shape[1]
    for step in range(len(draws)):
        flips = False
        for node in range(n):
            rows[1 + node, 0] = series[step + 1, node] = series[step, node]
            flips |= draws[step, node] < q[node]
        if not (instead and flips):
            low, high = 0, n
            if len(draw_odds):
                low = _pick(draw_odds, 0, n, draws[step, -1])
                high = low + 1
            deterministic = first_rule[high] - first_rule[low] == high - low
            if deterministic:
                begin, end = int(first_rule[low]), int(first_rule[high])
                run_span(code, tables, rows, starts[begin], starts[end])
            for node in range(low, high):
                rule = int(first_rule[node])
                if not deterministic:
                    rule = _pick(rule_odds, rule, first_rule[node + 1], draws[step, n + node])
                    run_span(code, tables, rows, starts[rule], starts[rule + 1])
                series[step + 1, node] = rows[1 + n + rule, 0] & ONE
        for node in range(n if flips else 0):
            if draws[step, node] < q[node]:
                series[step + 1, node] ^= 1


@kernel
def _extend_matrix(
    matrix: tuple[Indices, ...], q: Floats, instead: bool, draws: Floats, series: Indices
) -> None:
    """Fill the indices ``series[1:]`` from ``series[0]``, by the arrays of a CSR `matrix`."""
    row_starts, columns, odds = matrix
    for step in range(len(draws)):
        state, flips = series[step], 0
        for node in range(len(q)):
            flips = 2 * flips + int(draws[step, node] < q[node])
        if not (instead and flips):
            state = columns[_pick(odds, row_starts[state], row_starts[state + 1], draws[step, -1])]
        series[step + 1] = state ^ flips


@subkernel
def _pick(odds: Floats, start: int, stop: int, draw: float) -> int:
    """The entry of ``odds[start:stop]`` that a uniform draw lands in; never one of odds 0."""
    picked = start
    for entry in range(start, stop):
        if odds[entry] > 0:
            picked = entry
            draw -= odds[entry]
            if draw < 0:
                break
    return picked

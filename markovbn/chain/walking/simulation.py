"""Noisy trajectories, for every update scheme and for networks of any size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import Seed, check_count, make_rng
from markovbn._runtime.limits import require_memory
from markovbn._runtime.progress import checkpoints
from markovbn.chain.base import Chain, Model, Update
from markovbn.chain.noise import Convention, Noise, PerNode, make_noise
from markovbn.chain.program import compile_rules
from markovbn.chain.schemes import as_chain, make_scheme, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start, product_start
from markovbn.chain.walking.kernels import run_matrix, run_network
from markovbn.errors import InputError
from markovbn.network.network import AnyNetwork, choices_of
from markovbn.network.states import bits_to_index, index_to_bits

if TYPE_CHECKING:
    import pandas as pd

# Draws and instructions in one call of a kernel, which bounds the wait after Ctrl-C.
_CHUNK_WORK = 1 << 20

Extend = Callable[[NDArray[np.float64], NDArray[Any]], None]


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
    series = np.empty((steps, len(columns)), np.int64)
    done = 0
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
) -> Iterator[NDArray[Any]]:
    """The rows of `simulate` in pieces of uint8, so that a long run needs little memory."""
    rng = make_rng(seed)
    nodes = model.nodes
    bare = not nodes and np.isscalar(q) and q == 0
    noise = Noise(np.zeros(0), convention) if bare else make_noise(nodes, q, convention)
    if isinstance(model, Chain):
        return _matrix_trajectory(model, noise, start, steps, rng)
    scheme = make_scheme(model, update, rates)
    first = _first_state(nodes, rates_and_start(model, update, rates, start).start, rng)
    model = scheme.network
    choices = [choice for node in choices_of(model) for choice in node]
    first_rule = np.cumsum([0, *map(len, choices_of(model))], dtype=np.int64)
    program = compile_rules(len(nodes), (choice[:2] for choice in choices))
    rule_odds = np.array([choice.probability for choice in choices])
    rules = (*program[:3], program.workspace(1), first_rule, rule_odds, scheme.draw_odds)
    width = len(nodes) * (1 + (len(choices) > len(nodes))) + bool(len(scheme.draw_odds))

    def extend(draws: NDArray[np.float64], series: NDArray[np.uint8]) -> None:
        run = run_network.for_steps(steps * (len(program.code) + width))
        run(*rules, noise.q, convention == "instead", draws, series)

    return _pieces(extend, first, steps, width, len(program.code) // 8, rng)


def _matrix_trajectory(
    chain: Chain, noise: Noise, start: Start, steps: int, rng: np.random.Generator
) -> Iterator[NDArray[Any]]:
    n = len(chain.nodes)
    if start is None:
        first = int(rng.integers(chain.size))
    elif n:
        first = int(bits_to_index(_first_state(chain.nodes, start, rng)))
    else:
        first = check_count("start", start, most=chain.size - 1)
    matrix = chain.matrix()
    arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data

    def extend(draws: NDArray[np.float64], series: NDArray[np.int64]) -> None:
        run_matrix(*arrays, noise.q, noise.convention == "instead", draws, series)

    pieces = _pieces(extend, np.array(first, np.int64), steps, n + 1, 0, rng)
    return (index_to_bits(piece, n) if n else piece[:, None] for piece in pieces)


def _first_state(
    nodes: tuple[str, ...], start: Start, rng: np.random.Generator
) -> NDArray[np.uint8]:
    if (product := product_start(nodes, start)) is None:
        raise InputError(f"start must be one state of {len(nodes)} values, or a mapping by name")
    if len(certain := product.certain) == len(nodes):
        return np.array([certain[name] for name in nodes], np.uint8)
    return product.sample(nodes, 1, rng)[0]


def _pieces(
    extend: Extend, state: NDArray[Any], steps: int, width: int, work: int, rng: np.random.Generator
) -> Iterator[NDArray[Any]]:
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

"""Kauffman's NK networks."""

import functools

import numpy as np

from markovbn._runtime.checks import Seed, check_count, make_rng
from markovbn._runtime.memory import require_memory
from markovbn.ensembles.rules import MOST_INPUTS, bias_for, draw_tables
from markovbn.errors import InputError
from markovbn.network.network import Network, numbered_nodes
from markovbn.network.rule import Rule

# Up to this many nodes, shuffling all of them for each rule is the quickest way to pick k.
_SHUFFLED_NODES = 64

# Networks of one size share their names.
node_names = functools.lru_cache(maxsize=8)(numbered_nodes)


def nk_network(
    n: int,
    k: int = 2,
    bias: float | None = None,
    *,
    sensitivity: float | None = None,
    rules: str = "biased",
    self_loops: bool = True,
    seed: Seed = None,
) -> Network:
    """Draw a network of n nodes, each with k distinct random regulators and a random rule.

    With biased rules the expected sensitivity is s = 2kp(1 - p), and s = 1 is critical. A rule
    may happen to ignore some of its regulators.

    Parameters
    ----------
    n, k : int
    bias : float, optional
        p, the probability of a 1 in a truth table; ½ by default.
    sensitivity : float, optional
        The expected sensitivity, from 0 to k/2, in place of `bias`. It sets the root p ≤ ½.
    rules : {"biased", "canalising", "nested"}
        The kind of rule; see `random_rule`.
    self_loops : bool
        Whether a node may regulate itself.
    seed : int or Generator, optional

    Examples
    --------
    >>> nk_network(n=4, k=2, bias=0.5, seed=0)
    <Network of 4 nodes: x1, x2, x3, x4>
    >>> nk_network(n=10, k=2, sensitivity=1.5)
    Traceback (most recent call last):
    markovbn.errors.InputError: sensitivity must be a number from 0 to 1, not 1.5: ...
    """
    n = check_count("n", n, 1)
    k = check_count("k", k, 0, min(n if self_loops else n - 1, MOST_INPUTS))
    if sensitivity is not None:
        if bias is not None:
            raise InputError("give either bias or sensitivity, not both")
        if rules != "biased":
            raise InputError(f"sensitivity sets the bias of 'biased' rules only, not of {rules!r}")
        bias = bias_for(k, sensitivity)
    require_memory(n * (250 + 64 * k), "drawing this network", "Use fewer nodes.")
    rng = make_rng(seed)
    tables = draw_tables(rng, n, k, 0.5 if bias is None else bias, rules)
    return Network(
        node_names(n),
        Rule.from_tables(k, tables),
        _draw_regulators(rng, n, k, self_loops),
    )


def _draw_regulators(
    rng: np.random.Generator, n: int, k: int, self_loops: bool
) -> tuple[tuple[int, ...], ...]:
    choices = n if self_loops else n - 1
    if n <= _SHUFFLED_NODES:
        picks = rng.random((n, choices)).argsort()[:, :k]
    else:
        picks = rng.integers(choices, size=(n, k))
        for column in range(1, k):
            rows = np.arange(n)
            while len(rows := rows[(picks[rows, :column] == picks[rows, column, None]).any(1)]):
                picks[rows, column] = rng.integers(choices, size=len(rows))
    if not self_loops:
        picks += picks >= np.arange(n)[:, None]
    return tuple(map(tuple, picks.tolist()))

"""The paper's random complex components."""

import functools

import numpy as np

from markovbn._runtime.checks import Seed, check_count, make_rng
from markovbn._runtime.limits import require_memory
from markovbn.ensembles.nk import MOST_INPUTS, bias_for, biased_tables, node_names
from markovbn.errors import InputError, TooLargeError
from markovbn.network.network import Network
from markovbn.network.rule import Rule, all_rows, cofactors

_SHUFFLED_ARROWS = 400


def random_component(n: int, excess: int, *, self_loops: bool = True, seed: Seed = None) -> Network:
    """Draw a strongly connected, near-critical network with n + `excess` arrows.

    A loop of n copy or negation nodes gains `excess` distinct random arrows. Each node with
    k > 1 regulators draws a truth table with a bias p that solves 2kp(1 - p) = 1, either root
    being equally likely, and draws again until every regulator matters.

    Parameters
    ----------
    n : int
    excess : int
        From 0, a simple loop, to the complete graph: n(n - 1), or n(n - 2) without self-loops.
    self_loops : bool
        Whether an added arrow may lead from a node to itself.
    seed : int or Generator, optional

    Examples
    --------
    >>> import markovbn as mb
    >>> mb.excess(random_component(n=10, excess=3, seed=0))
    3
    """
    n = check_count("n", n, 1 if self_loops else 2)
    free = n - 1 if self_loops else n - 2
    try:
        excess = check_count("excess", excess, 0, n * free)
    except InputError as error:
        graph = f"the complete graph on {n} nodes {'with' if self_loops else 'without'} self-loops"
        raise InputError(f"{error}: {graph} has {n * (free + 1)} arrows") from None
    _require_tabulable(1 + -(-excess // n))
    require_memory(300 * (n + excess), "drawing this component", "Use fewer nodes.")
    rng = make_rng(seed)

    # Node i reads node i - 1. Its other possible sources run on from there: from i, or i + 1.
    sources = [[(i - 1) % n] for i in range(n)]
    if n * free <= _SHUFFLED_ARROWS:
        arrows = rng.permutation(n * free)[:excess]
    else:
        arrows = rng.choice(n * free, excess, replace=False, shuffle=False)
    for arrow in arrows.tolist():
        target, step = divmod(arrow, free)
        sources[target].append((target + step + (not self_loops)) % n)

    nodes_by_arity: dict[int, list[int]] = {}
    for node, read in enumerate(sources):
        nodes_by_arity.setdefault(len(read), []).append(node)
    _require_tabulable(max(nodes_by_arity))
    size = sum(len(nodes) << k for k, nodes in nodes_by_arity.items()) // 8
    require_memory(size + (8 << max(nodes_by_arity)), "drawing these rules", "Use fewer arrows.")
    # Negating a table swaps the two roots, and turns a copy into a negation.
    negated = (rng.random(n) < 0.5).tolist()
    rules = {}
    for k, nodes in nodes_by_arity.items():
        for node, table in zip(nodes, _critical_tables(rng, len(nodes), k), strict=True):
            rules[node] = Rule.from_table(k, table ^ all_rows(k) if negated[node] else table)
    return Network(
        node_names(n),
        tuple([rules[node] for node in range(n)]),
        tuple([tuple(sorted(read)) for read in sources]),
    )


def _require_tabulable(k: int) -> None:
    if k > MOST_INPUTS:
        raise TooLargeError(
            f"this excess gives a node {k} regulators, but a random truth table can "
            f"have from 1 to {MOST_INPUTS}",
            advice="Use fewer arrows.",
        )


def _critical_tables(rng: np.random.Generator, count: int, k: int) -> list[int]:
    """Tables of the smaller critical bias in which every input matters."""
    if k == 1:
        return [0b10] * count
    tables: list[int] = []
    while (missing := count - len(tables)) > 0:
        # Small tables are cheap and often rejected, so spare ones save a second call.
        drawn = biased_tables(rng, 2 * missing + 2 if k <= 4 else missing, k, _critical_bias(k))
        tables += [table for table in drawn if _all_inputs_matter(table, k)]
    return tables[:count]


@functools.cache
def _critical_bias(k: int) -> float:
    return bias_for(k, 1)


def _all_inputs_matter(table: int, k: int) -> bool:
    # An ignored input pairs up the rows, so it makes the number of ones even.
    if table.bit_count() % 2:
        return True
    for position in range(k):
        low, high = cofactors(table, k, position)
        if low == high:
            return False
    return True

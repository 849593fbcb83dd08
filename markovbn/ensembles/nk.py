"""Kauffman's NK networks.

Random rules: biased, canalising and nested canalising.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import Seed, check_choice, check_count, check_number, make_rng
from markovbn._runtime.limits import require_memory
from markovbn.errors import InputError
from markovbn.network.network import Network, numbered_nodes
from markovbn.network.rule import Rule, all_rows, argument_table, pack_table, unpack_table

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


KINDS = ("biased", "canalising", "nested")
MOST_INPUTS = 30
_DRAWS_AT_ONCE = 1 << 20


def random_rule(
    k: int, bias: float = 0.5, *, kind: str = "biased", seed: Seed = None
) -> NDArray[np.uint8]:
    """Draw the truth table of a rule with k inputs.

    Parameters
    ----------
    k : int
    bias : float
        The probability of each freely drawn output being 1.
    kind : {"biased", "canalising", "nested"}
        "biased" draws every row on its own. "canalising" picks an input and a value of it that
        force one drawn output, and draws the other rows, given that the rule is not constant.
        "nested" puts the inputs in a random order, each with a value that forces a drawn output;
        where none applies, the output is the opposite of the last one.
    seed : int or Generator, optional

    Returns
    -------
    ndarray of 0 and 1, shape (2^k,)
        The rows 00, 01, 10, 11, as `Network.from_truth_tables` takes them.

    Examples
    --------
    >>> int(random_rule(3, kind="nested", seed=0).sum()) % 2  # odd in every nested rule
    1
    """
    k = check_count("k", k, 0, MOST_INPUTS)
    return unpack_table(draw_tables(make_rng(seed), 1, k, bias, kind)[0], k)


def bias_for(k: int, sensitivity: float) -> float:
    """The bias p ≤ ½ with 2kp(1 - p) = `sensitivity`."""
    try:
        sensitivity = check_number("sensitivity", sensitivity, 0, k / 2)
    except InputError as error:
        raise InputError(f"{error}: no bias p gives more than 2kp(1 - p) with k = {k}") from None
    product = sensitivity / (2 * k) if k else 0.25
    return 2 * product / (1 + math.sqrt(1 - 4 * product))


def draw_tables(rng: np.random.Generator, count: int, k: int, bias: float, kind: str) -> list[int]:
    """Check the arguments, and draw `count` truth tables of one kind."""
    bias = check_number("bias", bias, 0, 1)
    check_choice("the kind of rule", kind, KINDS)
    require_memory(count * (2**k / 8 + 64), "drawing these truth tables", "Use fewer inputs.")
    if kind == "biased":
        return biased_tables(rng, count, k, bias)
    if k == 0:
        raise InputError(f"a canalising rule needs k from 1 to {MOST_INPUTS}, not 0")
    if kind == "nested":
        return [_nested_table(rng, k, bias) for _ in range(count)]
    if bias in (0, 1):
        raise InputError(f"a canalising rule needs a bias strictly between 0 and 1, not {bias:g}")
    return [_canalising_table(rng, k, bias) for _ in range(count)]


def biased_tables(rng: np.random.Generator, count: int, k: int, bias: float) -> list[int]:
    """Tables whose rows are each 1 with probability `bias`."""
    if k <= 3:
        packed = np.packbits(rng.random((count, 1 << k)) < bias, axis=1, bitorder="little")
        return packed.ravel().tolist()
    total, size = count << k, 1 << (k - 3)
    pieces = [
        np.packbits(rng.random(min(_DRAWS_AT_ONCE, total - start)) < bias, bitorder="little")
        for start in range(0, total, _DRAWS_AT_ONCE)
    ]
    data = b"".join([piece.tobytes() for piece in pieces])
    return [int.from_bytes(data[i : i + size], "little") for i in range(0, len(data), size)]


def _rows_where(k: int, position: int, value: int) -> int:
    return argument_table(k, position) ^ (0 if value else all_rows(k))


def _nested_table(rng: np.random.Generator, k: int, bias: float) -> int:
    order, values, outputs = rng.random((3, k))
    table, undecided = 0, all_rows(k)
    for position in order.argsort().tolist():
        forced = undecided & _rows_where(k, position, values[position] < 0.5)
        undecided ^= forced
        output = outputs[position] < bias
        table |= forced if output else 0
    return table if output else table | undecided


def _canalising_table(rng: np.random.Generator, k: int, bias: float) -> int:
    # Redrawing constants would never end at an extreme bias, so the condition is built in: the
    # forced output is weighted by the chance that some free row differs from it, and the first
    # such row has a truncated geometric distribution.
    free = 1 << (k - 1)
    log_same = (math.log1p(-bias), math.log(bias))
    differs = [-math.expm1(free * log) for log in log_same]
    weights = ((1 - bias) * differs[0], bias * differs[1])
    output = int(rng.random() * sum(weights) < weights[1])
    first = min(free - 1, int(math.log1p(-rng.random() * differs[output]) / log_same[output]))
    rest = unpack_table(biased_tables(rng, 1, k - 1, bias)[0], k - 1)
    rest[:first], rest[first] = output, 1 - output
    position, value = divmod(int(rng.integers(2 * k)), 2)
    cube = np.full((1 << position, 2, free >> position), output, np.uint8)
    cube[:, 1 - value] = rest.reshape(1 << position, -1)
    return pack_table(cube.ravel())

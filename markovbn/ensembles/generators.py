"""Random networks: Kauffman's NK networks, the paper's complex components, and their rules.

A truth table is drawn as an integer whose bit r is the value in row r. Stored sweeps record only
the seed of each network, so the order in which these functions use their random numbers must never
change.
"""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime.checks import Seed, check_choice, check_count, check_number, make_rng
from markovbn._runtime.limits import require_memory
from markovbn.errors import InputError, TooLargeError
from markovbn.network.annotations import pins_of
from markovbn.network.network import (
    AnyNetwork,
    Network,
    check_names,
    numbered_nodes,
    regulators_of,
    rules_of,
)
from markovbn.network.rule import (
    Rule,
    all_rows,
    argument_table,
    cofactors,
    pack_table,
    unpack_table,
)

RuleKind = Literal["biased", "canalising", "nested"]

# The widest truth table that a `Rule` holds. It takes 128 MiB.
_MOST_INPUTS = 30
# Up to so many nodes, or possible arrows, a few are picked by shuffling all. These are round
# numbers that decide only the speed and which network a seed gives, so they must not change.
_SHUFFLED_NODES = 64
_SHUFFLED_ARROWS = 400
# Random numbers are drawn 8 MiB at a time. No result depends on it.
_DRAWS_AT_ONCE = 1 << 20

# Networks of one size share their names.
_node_names = functools.lru_cache(maxsize=8)(numbered_nodes)


def nk_network(
    n: int,
    k: int = 2,
    bias: float | None = None,
    *,
    sensitivity: float | None = None,
    rules: RuleKind = "biased",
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
    k = check_count("k", k, 0, min(n if self_loops else n - 1, _MOST_INPUTS))
    if sensitivity is not None:
        if bias is not None:
            raise InputError("give either bias or sensitivity, not both")
        if rules != "biased":
            raise InputError(f"sensitivity sets the bias of 'biased' rules only, not of {rules!r}")
        bias = _bias_for(k, sensitivity)
    require_memory(n * (250 + 64 * k), "drawing this network", "Use fewer nodes.")
    rng = make_rng(seed)
    tables = _draw_tables(rng, n, k, 0.5 if bias is None else bias, rules)
    regulators = _draw_regulators(rng, n, k, self_loops)
    return Network(_node_names(n), Rule.from_tables(k, tables), regulators)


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
    _require_tabulable(1 + math.ceil(excess / n))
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
    regulators = tuple([tuple(sorted(read)) for read in sources])
    return Network(_node_names(n), tuple([rules[node] for node in range(n)]), regulators)


def random_rule(
    k: int, bias: float = 0.5, *, kind: RuleKind = "biased", seed: Seed = None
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
    k = check_count("k", k, 0, _MOST_INPUTS)
    return unpack_table(_draw_tables(make_rng(seed), 1, k, bias, kind)[0], k)


def join_modules(modules: Iterable[AnyNetwork] | Mapping[str, AnyNetwork]) -> Network:
    """Put networks side by side in one network, with no arrow between them.

    The nodes keep their order. Their names gain the module's name and an underscore in front:
    the keys of a mapping, or else m1, m2 and so on.

    Basin entropies add when the modules' cycle lengths are coprime. Otherwise the whole has more
    entropy than its parts, since cycles of lengths a and b combine in gcd(a, b) phases.

    Examples
    --------
    >>> from markovbn.ensembles import loop
    >>> join_modules([loop(2), loop(3)])
    <Network of 5 nodes: m1_x1, m1_x2, m2_x1, m2_x2, m2_x3>
    """
    if not isinstance(modules, Iterable):
        raise InputError(f"modules must be a list or a mapping of networks, not {modules!r}")
    if not isinstance(modules, Mapping):
        modules = {f"m{number}": module for number, module in enumerate(modules, 1)}
    nodes: list[str] = []
    rules: list[Rule] = []
    regulators: list[tuple[int, ...]] = []
    fixed: list[tuple[str, int]] = []
    for name, module in modules.items():
        if not isinstance(module, Network):
            raise InputError(f"the module {name} must be a Network, not {module!r}")
        rules += rules_of(module)
        regulators += [tuple(len(nodes) + i for i in read) for read in regulators_of(module)]
        nodes += [f"{name}_{node}" for node in module.nodes]
        fixed += [(f"{name}_{node}", value) for node, value in pins_of(module)]
    check_names([*nodes, *(node for node, _ in fixed)])
    return Network(tuple(nodes), tuple(rules), tuple(regulators), tuple(fixed))


def _draw_regulators(
    rng: np.random.Generator, n: int, k: int, self_loops: bool
) -> tuple[tuple[int, ...], ...]:
    """For each node, k distinct regulators, every ordered choice being equally likely.

    A small network takes the first k of a random order of all nodes. That costs n² in all, so a
    large one draws each regulator on its own, and again while it repeats an earlier one. Without
    self-loops the draw is among n - 1 numbers, and those from the node's own upwards are raised by
    one.
    """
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


def _bias_for(k: int, sensitivity: float) -> float:
    """The bias p ≤ ½ with 2kp(1 - p) = `sensitivity`.

    This is the smaller root of the quadratic, in the form that loses no digits when p is near 0.
    """
    try:
        sensitivity = check_number("sensitivity", sensitivity, 0, k / 2)
    except InputError as error:
        raise InputError(f"{error}: no bias p gives more than 2kp(1 - p) with k = {k}") from None
    product = sensitivity / (2 * k) if k else 0.25
    return 2 * product / (1 + math.sqrt(1 - 4 * product))


def _draw_tables(rng: np.random.Generator, count: int, k: int, bias: float, kind: str) -> list[int]:
    """Check the arguments, and draw `count` truth tables of one kind."""
    bias = check_number("bias", bias, 0, 1)
    check_choice("the kind of rule", kind, get_args(RuleKind))
    require_memory(count * (2**k / 8 + 64), "drawing these truth tables", "Use fewer inputs.")
    if kind == "biased":
        return _biased_tables(rng, count, k, bias)
    if k == 0:
        raise InputError(f"a canalising rule needs k from 1 to {_MOST_INPUTS}, not 0")
    if kind == "nested":
        return [_nested_table(rng, k, bias) for _ in range(count)]
    if bias in (0, 1):
        raise InputError(f"a canalising rule needs a bias strictly between 0 and 1, not {bias:g}")
    return [_canalising_table(rng, k, bias) for _ in range(count)]


def _biased_tables(rng: np.random.Generator, count: int, k: int, bias: float) -> list[int]:
    """Tables whose rows are each 1 with probability `bias`.

    A table of up to three inputs fits in one byte. Larger ones are cut from one long string of
    random bits.
    """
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


def _critical_tables(rng: np.random.Generator, count: int, k: int) -> list[int]:
    """Tables of the smaller critical bias in which every input matters.

    A table that ignores an input is drawn again, so that every arrow of the component is a real
    one.
    """
    if k == 1:
        return [0b10] * count
    tables: list[int] = []
    while (missing := count - len(tables)) > 0:
        # Small tables are cheap and often rejected, so spare ones save a second call.
        drawn = _biased_tables(rng, 2 * missing + 2 if k <= 4 else missing, k, _critical_bias(k))
        tables += [table for table in drawn if _all_inputs_matter(table, k)]
    return tables[:count]


@functools.cache
def _critical_bias(k: int) -> float:
    return _bias_for(k, 1)


def _all_inputs_matter(table: int, k: int) -> bool:
    """Whether the rule depends on each input. Small components spend much of their time here."""
    # An ignored input pairs up the rows, so it makes the number of ones even.
    if table.bit_count() % 2:
        return True
    for position in range(k):
        low, high = cofactors(table, k, position)
        if low == high:
            return False
    return True


def _require_tabulable(k: int) -> None:
    if k > _MOST_INPUTS:
        raise TooLargeError(
            f"this excess gives a node {k} regulators, but a random truth table can "
            f"have from 1 to {_MOST_INPUTS}",
            advice="Use fewer arrows.",
        )


def _nested_table(rng: np.random.Generator, k: int, bias: float) -> int:
    """A nested canalising table: each input in turn decides half of the rows that are left."""
    order, values, outputs = rng.random((3, k))
    table, undecided = 0, all_rows(k)
    for position in order.argsort().tolist():
        ones = argument_table(k, position)
        forced = undecided & (ones if values[position] < 0.5 else ~ones)
        undecided ^= forced
        output = outputs[position] < bias
        table |= forced if output else 0
    return table if output else table | undecided


def _canalising_table(rng: np.random.Generator, k: int, bias: float) -> int:
    """A table in which one value of one input forces the output, and which is not constant.

    Redrawing constant tables would never end at an extreme bias, so the condition is built in. The
    forced output is weighted by the chance that some free row differs from it. The first such row
    then has a truncated geometric distribution, and the rows after it are drawn freely.
    """
    free = 1 << (k - 1)
    log_same = (math.log1p(-bias), math.log(bias))
    differs = [-math.expm1(free * log) for log in log_same]
    weights = ((1 - bias) * differs[0], bias * differs[1])
    output = int(rng.random() * sum(weights) < weights[1])
    first = min(free - 1, int(math.log1p(-rng.random() * differs[output]) / log_same[output]))
    rest = unpack_table(_biased_tables(rng, 1, k - 1, bias)[0], k - 1)
    rest[:first] = output
    rest[first] = 1 - output
    position, value = divmod(int(rng.integers(2 * k)), 2)
    cube = np.full((1 << position, 2, free >> position), output, np.uint8)
    cube[:, 1 - value] = rest.reshape(1 << position, -1)
    return pack_table(cube.ravel())

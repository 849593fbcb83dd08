"""What the transitions say about one node's rule, and what a candidate rule is.

The search for a node's regulators, with the truth table summed out of the likelihood.

It is the best-fit problem of Lähdesmäki, Shmulevich and Yli-Harja (2003), with a prior in place of
a fixed number of regulators, and a beam in place of all sets. Adding each of n nodes to one set
takes time and memory of order u n, for u distinct states.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from markovbn._runtime.checks import check_count, unknown_node
from markovbn._runtime.types import Floats, Indices, Mask
from markovbn.errors import InputError
from markovbn.timeseries.kernels import grown_costs


class Limits(NamedTuple):
    """The nodes that may regulate one node, those among them that do, and the most that may.

    With a `thrift` above 1, the votes count so many times less, which keeps the rule simple.
    """

    allowed: tuple[int, ...]
    known: tuple[int, ...]
    most: int
    thrift: float = 1.0


def regulator_limits(
    nodes: tuple[str, ...], known: Any, candidates: Any, most: int
) -> list[Limits]:
    """Each node's limits, from the user's mappings of known and of candidate regulators."""
    known = _by_position("known_regulators", known, nodes)
    candidates = _by_position("candidate_regulators", candidates, nodes)
    limits = []
    for node, name in enumerate(nodes):
        sure = known.get(node, set())
        if len(sure) > most:
            raise InputError(f"{name!r} has {len(sure)} known regulators; max_regulators is {most}")
        allowed = sure.union(candidates.get(node, range(len(nodes))))
        limits.append(Limits(tuple(sorted(allowed)), tuple(sorted(sure)), most))
    return limits


def _by_position(what: str, given: Any, nodes: tuple[str, ...]) -> dict[int, set[int]]:
    def position(node: Any) -> int:
        if not isinstance(node, str):
            return check_count(f"a column number in {what}", node, most=len(nodes) - 1)
        if node not in nodes:
            raise unknown_node(node, nodes)
        return nodes.index(node)

    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{what} must map each node to a list of nodes, not be {given!r}")
    return {
        position(node): set(map(position, [read] if np.isscalar(read) or read is None else read))
        for node, read in ({} if given is None else given).items()
    }


@dataclass(frozen=True, eq=False)
class Evidence:
    """The distinct `states`, shape (u, n), and how often the node was then `on` and `off`.

    With `in_nats`, the votes are not counts but log-likelihood ratios.
    """

    states: Mask
    on: Floats
    off: Floats
    limits: Limits
    in_nats: bool = False

    @cached_property
    def total(self) -> float:
        return float(self.on.sum() + self.off.sum())

    @property
    def columns(self) -> Mask:
        """The states of the allowed regulators. Both searches number them from 0."""
        return np.ascontiguousarray(self.states[:, list(self.limits.allowed)])

    @cached_property
    def known(self) -> tuple[int, ...]:
        """The known regulators, by their place in `columns`."""
        return tuple(map(self.limits.allowed.index, self.limits.known))

    def nodes(self, places: tuple[int, ...]) -> tuple[int, ...]:
        """The nodes at these places of `columns`."""
        return tuple(self.limits.allowed[place] for place in places)

    def cost(self, errors: Any) -> Any:
        """-ln likelihood of a rule with that many errors, at the q that suits it."""
        if self.in_nats:
            return errors
        q = flip_rate(errors, self.total)
        return -errors * np.log(q) - (self.total - errors) * np.log1p(-q)

    def worth(self, rule: Candidate) -> float:
        """The nats that one vote is worth, at the q that suits `rule`."""
        errors = np.where(rule.values(self.states), self.off, self.on).sum()
        nats = 1.0 if self.in_nats else float(np.log(1 / flip_rate(errors, self.total) - 1))
        return nats / self.limits.thrift

    def margins(self, regulators: tuple[int, ...]) -> Floats:
        """The votes for 1 less the votes for 0, in each row of a truth table."""
        rows = table_rows(self.states, regulators)
        return np.bincount(rows, self.on - self.off, 1 << len(regulators)).astype(float)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rule, and the nats needed to state it and then the data: -ln prior - ln likelihood."""

    regulators: tuple[int, ...]
    table: Mask
    cost: float = np.inf

    def values(self, states: Mask) -> Mask:
        """The rule's value in each state."""
        return self.table[table_rows(states, self.regulators)]

    def essential(self) -> Candidate:
        """The same rule without the regulators that it ignores."""
        cube = self.table.reshape((2,) * len(self.regulators))
        used = [bool(np.diff(cube, axis=axis).any()) for axis in range(cube.ndim)]
        kept = tuple(node for node, read in zip(self.regulators, used, strict=True) if read)
        return Candidate(kept, cube[tuple(slice(None) if read else 0 for read in used)].ravel())


def table_rows(states: Mask, regulators: tuple[int, ...]) -> Indices:
    """Each state's row in a truth table of the `regulators`."""
    return states[:, list(regulators)] @ (1 << np.arange(len(regulators))[::-1])


def flip_rate(errors: Any, total: Any) -> Floats:
    """The node's q, if `errors` of `total` transitions are flips; never 0, never above ½."""
    return np.minimum((np.asarray(errors) + 0.5) / (total + 1), 0.5)


# Sets up to this size are all tried, as far as the work allows, since no part of a parity rule
# hints at the whole. Larger sets grow from the best smaller ones.
_THOROUGH_SIZE = 3
_THOROUGH_WORK = 5e7
_BEAM = 4
_PATIENCE = 2
_REMEMBERED = 32


class TableSearch:
    """Finds `best`: the most probable regulators, with the majority's value in each row.

    Beforehand, k regulators beyond the known ones have the odds e^-k, and their sets are equally
    likely.
    """

    def __init__(self, evidence: Evidence, thorough: bool = True) -> None:
        self.evidence = evidence
        columns, known = evidence.columns, evidence.known
        # A last column of zeros is a regulator that changes nothing, and scores a set as it is.
        self.states = np.pad(columns, ((0, 0), (0, 1))).astype(np.float32)
        self.costs: dict[tuple[int, ...], float] = {}
        best, level = known, [known]
        wide = max(_BEAM, int(thorough * _THOROUGH_WORK / self.states.size))
        for size in range(len(known) + 1, min(evidence.limits.most, columns.shape[1]) + 1):
            added = size - len(known)
            level = self._grow(level, wide if added < _THOROUGH_SIZE else _BEAM)
            best = self._prune(min(best, level[0], key=self._cost))
            if added >= _THOROUGH_SIZE and size >= len(best) + _PATIENCE:
                break
        regulators = evidence.nodes(best)
        table = _fill(evidence.margins(regulators), len(best))
        self.best = Candidate(regulators, table, self._cost(best))

    def draw(self, count: int, rng: np.random.Generator) -> list[Candidate]:
        """Rules from the posterior, among the sets that the search met."""
        sets, odds = list(self.costs), softmax(-np.array(list(self.costs.values())))
        worth, drawn = self.evidence.worth(self.best), []
        for number in rng.choice(len(sets), count, p=odds):
            regulators = self.evidence.nodes(sets[number])
            chances = expit(worth * self.evidence.margins(regulators))
            drawn.append(Candidate(regulators, rng.random(len(chances)) < chances))
        return drawn

    def _score(self, sets: list[tuple[int, ...]]) -> Floats:
        votes, table = self.evidence, np.array(sets, np.int64).reshape(len(sets), len(sets[0]))
        thrift = votes.limits.thrift
        margins = ((votes.on - votes.off) / thrift).astype(np.float32)
        costs = grown_costs(self.states, margins, table, votes.total / thrift, votes.in_nats)
        costs[np.arange(len(sets))[:, None], table] = np.inf
        return costs

    def _prior(self, size: int) -> float:
        known = len(self.evidence.known)
        return math.log(math.comb(self.states.shape[1] - 1 - known, size - known)) + size - known

    def _cost(self, places: tuple[int, ...]) -> float:
        if places not in self.costs:
            self.costs[places] = float(self._score([places])[0, -1]) + self._prior(len(places))
        return self.costs[places]

    def _grow(self, level: list[tuple[int, ...]], keep: int) -> list[tuple[int, ...]]:
        """The best `keep` sets with one more regulator than one of `level`."""
        size = len(level[0]) + 1
        costs = self._score(level)[:, :-1] + self._prior(size)
        order = np.argsort(costs, axis=None, kind="stable")[: max(size * keep, _REMEMBERED)]
        order = order[np.isfinite(costs.flat[order])]
        grown = {
            tuple(sorted((*level[at // costs.shape[1]], at % costs.shape[1]))): cost
            for at, cost in zip(order.tolist(), costs.flat[order].tolist(), strict=True)
        }
        self.costs |= grown
        return list(grown)[:keep]

    def _prune(self, places: tuple[int, ...]) -> tuple[int, ...]:
        """Drop regulators that later ones have made needless."""
        optional = [place for place in places if place not in self.evidence.known]
        smaller = [tuple(other for other in places if other != place) for place in optional]
        best = min([places, *smaller], key=self._cost)
        return best if best == places else self._prune(best)


def _fill(margins: Floats, size: int) -> Mask:
    """The majority in each row; a row without one follows the decided rows nearest to it."""
    decided = np.sign(margins).reshape((2,) * size)
    pull = decided
    for axis in range(size):
        pull = pull + 0.1 * np.flip(pull, axis)
    return np.ravel(np.where(decided == 0, pull, decided) > 0)

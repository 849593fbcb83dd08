"""The plan of a reduction: a tree that says which small chains stand for a large network.

Every reduction takes the same three steps in turn. It drops the nodes that its question does not
need, and takes the rest as a `Product` of independent parts. It sets an input of a part to 0 and to
1, which gives a `Split` into two smaller networks. A part that has no such input is a *leaf*, and
is solved as one chain.

What may be dropped, and which parts are independent, depends on the question; docs/reduction.md has
the proofs. So a question subclasses `Planner` with its rules for pruning. It then combines the
answers of the leaves with `fold`, for the network as a whole, or with `route`, for single states.

Equal subnetworks get one and the same branch. So k inputs cost as much as the distinct networks
that they leave, which in published models are far fewer than 2^k.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import numpy as np

from markovbn._runtime import clock
from markovbn._runtime.limits import TRIAL_SECONDS, current_deadline, estimate_will_do, seconds_left
from markovbn._runtime.types import Indices, Rows
from markovbn.chain.start import Start, product_start
from markovbn.errors import TooLargeError
from markovbn.network.subnetwork import Subnetwork

Leaf = TypeVar("Leaf", bound="Plan[Any]")
Known = TypeVar("Known")
Value = TypeVar("Value")


class Plan(Generic[Leaf]):
    """A `Split`, a `Product`, or a leaf. Each question derives its own kind of leaf from this."""


@dataclass(frozen=True, eq=False)
class Split(Plan[Leaf]):
    """The rest of a part with the input `node` off, and with it on."""

    node: int
    branches: tuple[Plan[Leaf], ...]


@dataclass(frozen=True, eq=False)
class Product(Plan[Leaf]):
    """Parts whose answers combine as those of independent ones do. There may be none."""

    factors: tuple[Plan[Leaf], ...] = ()


def lone_input(node: int) -> Split[Any]:
    """The plan of an input that nothing reads."""
    return Split(node, (Product(), Product()))


class Planner(ABC, Generic[Leaf, Known]):
    """Makes the plans of one question, and remembers them by subnetwork.

    What the question knows of a subnetwork, such as its attractors, is handed down the tree as
    `known`. It must follow from the subnetwork alone, since equal ones share their plan.
    """

    def __init__(self) -> None:
        self._products: dict[Hashable, Product[Leaf]] = {}
        self._parts: dict[Hashable, Plan[Leaf]] = {}
        # The share of all settings of the inputs that is done before and after the present branch.
        self._began, self._span = clock.now(), (0.0, 1.0)

    def plan(self, net: Subnetwork, known: Known) -> Product[Leaf]:
        """The plan of `net`: the product of its `factors`."""
        if net.key not in self._products:
            self._check_pace()
            self._products[net.key] = Product(tuple(self.factors(net, known)))
        return self._products[net.key]

    def split(self, part: Subnetwork, known: Known) -> Plan[Leaf]:
        """`part` split on that one of its `inputs` which most rules read, or else as a leaf."""
        if part.key in self._parts:
            return self._parts[part.key]
        if not (inputs := self.inputs(part)):
            return self._parts.setdefault(part.key, self.leaf(part, known))
        node = max(inputs, key=lambda each: len(part.targets[each]))
        before, after = self._span
        try:
            self._span = before, (before + after) / 2
            off = self.branch(part, node, 0, known)
            self._span = (before + after) / 2, after
            on = self.branch(part, node, 1, known)
        except RecursionError:  # Python's stack holds some 200 splits, one within another.
            raise TooLargeError("a part of the network has too many inputs") from None
        self._span = before, after
        return self._parts.setdefault(part.key, Split(node, (off, on)))

    def branch(self, part: Subnetwork, node: int, value: int, known: Known) -> Plan[Leaf]:
        """The plan of `part` with an input set. A question may narrow what is `known`."""
        return self.plan(part.given({node: value}), known)

    def _check_pace(self) -> None:
        """Stop at the deadline; and on trial, once the pace so far is too slow."""
        current_deadline().require(task="reducing the network")
        spent = clock.now() - self._began
        # A pace can be foreseen, so it may lead to twice the time of a trial.
        allowed = min(2 * TRIAL_SECONDS, spent + seconds_left())
        is_slow = spent > max(TRIAL_SECONDS / 2, self._span[1] * allowed)
        if is_slow and estimate_will_do():
            raise TooLargeError(f"reducing the network was far from done after {spent:.2g} s")

    @abstractmethod
    def factors(self, net: Subnetwork, known: Known) -> list[Plan[Leaf]]:
        """Drop what the question does not need, and `split` each independent part of the rest."""

    @abstractmethod
    def inputs(self, part: Subnetwork) -> list[int]:
        """The inputs on which `part` may be split."""

    @abstractmethod
    def leaf(self, part: Subnetwork, known: Known) -> Leaf:
        """`part` as one chain."""


def fold(
    plan: Plan[Leaf],
    leaf: Callable[[Leaf], Value],
    split: Callable[[int, list[Value]], Value],
    product: Callable[[list[Any]], Any],
    done: dict[Any, Value] | None = None,
) -> Value:
    """Combine the values of the leaves into that of the whole plan, visiting each branch once.

    `split` gets the input and the values with it off and on, and `product` those of the factors.
    `done` keeps the values from one call to the next.
    """
    done = {} if done is None else done
    if plan not in done:
        if isinstance(plan, Split):
            both = [fold(each, leaf, split, product, done) for each in plan.branches]
            done[plan] = split(plan.node, both)
        elif isinstance(plan, Product):
            done[plan] = product([fold(each, leaf, split, product, done) for each in plan.factors])
        else:
            done[plan] = leaf(cast(Leaf, plan))
    return done[plan]


def leaves(plan: Plan[Leaf]) -> list[Leaf]:
    """The distinct leaves."""
    found: list[Leaf] = []
    fold(plan, found.append, lambda node, both: None, lambda factors: None)
    return found


def reached(plan: Plan[Leaf], share_on: Callable[[int], float]) -> Plan[Leaf]:
    """`plan` without the branches of probability 0, if inputs are on with these probabilities."""

    def split(node: int, both: list[Plan[Leaf]]) -> Plan[Leaf]:
        on = share_on(node)
        return Split(node, (both[0] if on < 1 else Product(), both[1] if on > 0 else Product()))

    return fold(plan, lambda leaf: leaf, split, lambda factors: Product(tuple(factors)))


def route(plan: Plan[Leaf], states: Rows) -> Iterator[tuple[Leaf | Split[Leaf], Indices]]:
    """Send states down the plan: every split and leaf, with the rows of the states that meet it."""
    pending = [(plan, np.arange(len(states)))]
    while pending:
        step, rows = pending.pop()
        if isinstance(step, Product):
            pending += [(factor, rows) for factor in step.factors]
        elif len(rows):
            yield cast("Leaf | Split[Leaf]", step), rows
            if isinstance(step, Split):
                on = values_of(states, step.node, rows) == 1
                pending += zip(step.branches, (rows.compress(~on), rows.compress(on)), strict=True)


def values_of(states: Rows, node: int, rows: Indices | slice = slice(None)) -> Indices:
    """The value of one node in some rows of packed states."""
    return states[:, node >> 3][rows] >> (7 - (node & 7)) & 1


def start_on(part: Subnetwork, start: Start) -> Start:
    """The distribution of the nodes of `part` under the start of the whole network."""
    if (product := product_start(part.names, start)) is not None:
        return product.marginal(part.names[node] for node in part.rules).to_mapping() or None
    n = len(part.names)
    others = tuple(set(range(n)).difference(part.rules))
    return np.asarray(start, float).reshape((2,) * n).sum(axis=others).ravel()

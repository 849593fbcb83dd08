"""What a file says of a network beside its rules: rates, a start, and notes on how it was read.

A MaBoSS model gives each node a rate at which it rises and one at which it falls, and gives the
distribution of the first state. Together these are its `Kinetics`, which asynchronous analyses use.
A rate may depend on the state. It is then kept as a few `RateCase`s, one for each value that it
takes, so that no list of states is needed.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from markovbn.network.influence import bias, drop_ignored
from markovbn.network.rule import Rule, RuleBuilder
from markovbn.network.start import ProductStart


class RateCase(NamedTuple):
    """One positive rate of a node, and the states of the other nodes in which it holds.

    Attributes
    ----------
    rises : bool
        Whether this is a rate from 0 to 1.
    rate : float
    condition : Rule
    regulators : tuple of str
        The nodes that the condition reads.
    """

    rises: bool
    rate: float
    condition: Rule
    regulators: tuple[str, ...]

    def given(self, values: Mapping[str, int]) -> RateCase:
        """This case with `values` filled in. It reads only the nodes that matter, sorted."""
        builder = RuleBuilder()
        free = sorted(name for name in self.regulators if name not in values)
        literals = {**values, **{name: builder.argument(name) for name in free}}
        holds = builder.embed(self.condition.circuit, [literals[name] for name in self.regulators])
        rule, matter = drop_ignored(builder.rule(holds)[0])
        return self._replace(condition=rule, regulators=tuple(free[i] for i in matter))


class Kinetics(NamedTuple):
    """How a network moves under asynchronous updating, and from where.

    Attributes
    ----------
    rates : tuple of (str, float, float)
        The up and down rate of each node for which they are not both 1. Those of a node in
        `varying` are means, which are shown to users but enter no analysis.
    start : ProductStart
    varying : tuple of (str, tuple of RateCase)
        The nodes with several up rates or several down rates. The cases of a node exclude each
        other, and one of them holds wherever its rule would change it.
    """

    rates: tuple[tuple[str, float, float], ...] = ()
    start: ProductStart = ProductStart()
    varying: tuple[tuple[str, tuple[RateCase, ...]], ...] = ()

    def given(self, nodes: Sequence[str], values: Mapping[str, int]) -> Kinetics:
        """What concerns these nodes, once the others are pinned at `values`.

        A pin may rule out cases of a rate, and so make it constant. The start is the marginal one
        of the free nodes: a pin overrides a node, and says nothing about the others.
        """
        if self == NO_KINETICS:
            return self
        pairs = {name: (up, down) for name, up, down in self.rates}
        varying = []
        for name, cases in self.varying:
            if name not in values:
                left = restricted(name, cases, values)
                pairs[name] = mean_rates(left)
                if depends_on_state(left):
                    varying.append((name, left))
        rates = tuple((name, *pairs[name]) for name in nodes if pairs.get(name, (1, 1)) != (1, 1))
        return Kinetics(rates, self.start.marginal(set(nodes)), tuple(varying))


def restricted(
    name: str, cases: Iterable[RateCase], values: Mapping[str, int]
) -> tuple[RateCase, ...]:
    """The cases of the node `name` that can still occur once `values` are filled in.

    A node rises only from 0 and falls only from 1, so its own value is filled in too.
    """
    filled = (case.given({**values, name: int(not case.rises)}) for case in cases)
    return tuple(case for case in filled if case.regulators or case.condition.table)


def depends_on_state(cases: Sequence[RateCase]) -> bool:
    """Whether a node with these cases has several rates in one direction."""
    return len(cases) > len({case.rises for case in cases})


def mean_rates(cases: Sequence[RateCase]) -> tuple[float, float]:
    """The up and the down rate, each as its mean over the states in which it is positive.

    A move that the node never makes takes the rate of the other one, or else 1.
    """
    rises = [case for case in cases if case.rises]
    falls = [case for case in cases if not case.rises]
    return _mean(rises or falls), _mean(falls or rises)


def _mean(cases: Sequence[RateCase]) -> float:
    """The mean rate of cases that exclude each other, each weighted by its share of the states."""
    if len(cases) < 2:
        return cases[0].rate if cases else 1.0
    shares = [bias(case.condition) for case in cases]
    total = math.fsum(shares)
    return math.fsum(case.rate * (share / total) for case, share in zip(cases, shares, strict=True))


NO_KINETICS = Kinetics()


class Annotated:
    """The base of both kinds of network. One that no file annotates stores nothing for this."""

    nodes: tuple[str, ...]
    _fixed: tuple[tuple[str, int], ...]
    _notes: tuple[str, ...] = ()
    _kinetics: Kinetics = NO_KINETICS

    @property
    def fixed(self) -> dict[str, int]:
        """The nodes that `fix` has removed, with their values."""
        return dict(self._fixed)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that reading the network gave. They play no part in comparisons."""
        return self._notes

    @property
    def rates(self) -> dict[str, tuple[float, float]]:
        """The file's (up, down) rates for asynchronous updating, where they are not both 1.

        A rate that depends on the state is shown as its mean over the states in which it is
        positive. Analyses use the rate of each state, unless ``rates=`` names that node.
        """
        return {name: (up, down) for name, up, down in self._kinetics.rates}

    @property
    def start(self) -> dict[Any, Any]:
        """The file's start for asynchronous updating, as ``start=`` takes it. Empty if uniform."""
        return self._kinetics.start.to_mapping()


AnnotatedNetwork = TypeVar("AnnotatedNetwork", bound=Annotated)


def annotated(net: AnnotatedNetwork, notes: Iterable[str], kinetics: Kinetics) -> AnnotatedNetwork:
    """A copy of `net` with these notes, and these kinetics."""
    notes = tuple(notes)
    if notes == net._notes and kinetics == net._kinetics == NO_KINETICS:
        return net
    net = copy.copy(net)
    vars(net).update(_notes=notes, _kinetics=kinetics)
    return net


def kinetics_of(model: object) -> Kinetics:
    """The rates and the start that a model's file gave. A matrix has none."""
    return model._kinetics if isinstance(model, Annotated) else NO_KINETICS


def pins_of(net: Annotated) -> tuple[tuple[str, int], ...]:
    """The pinned nodes with their values, as the constructors of the networks take them."""
    return net._fixed

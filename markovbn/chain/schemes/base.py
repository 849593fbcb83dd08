"""What every analysis needs to know of an update scheme."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

from markovbn._runtime.types import Floats, Indices, Rows
from markovbn.network.probabilistic import AnyNetwork
from markovbn.network.subnetwork import Subnetwork

if TYPE_CHECKING:
    from markovbn.chain.base import Chain


class Scheme(ABC):
    """A network under an update scheme. It is small, whatever the size of the network.

    Attributes
    ----------
    name : str
        The value of ``update=`` that selects it.
    network : Network or ProbabilisticNetwork
        The rules that an update applies.
    deterministic : bool
        Whether each state has one successor.
    in_step : bool
        Whether unconnected parts move in step, so that the phases of their cycles pair up.
    update_odds : ndarray, shape (n,)
        The probability that each node updates in a step.
    draw_odds : ndarray, shape (n,) or (0,)
        For the trajectory kernels: the odds with which a step draws its one node. Empty if a step
        updates all nodes.
    """

    name: ClassVar[str]
    in_step: ClassVar[bool]
    network: AnyNetwork
    deterministic: bool
    update_odds: Floats
    draw_odds: Floats

    @abstractmethod
    def chain(self) -> Chain:
        """The chain on all 2^n states."""

    @abstractmethod
    def structure(self) -> Subnetwork:
        """The rules to reduce: a node that never updates is an input here."""

    @abstractmethod
    def on(self, part: Subnetwork) -> Scheme:
        """This scheme on a reduced `structure`, without the steps that update only other nodes."""

    def pinned(self, part: Subnetwork) -> Scheme:
        """Like `on`, but with the steps of the network that `fix` gives.

        There a node is drawn at the largest rate that it can still have. That changes how much
        noise falls between two moves, so a piece of the whole chain must use `on` instead.
        """
        return self.on(part)

    @abstractmethod
    def transitions(
        self, states: Rows, keep: Floats, change: Floats, most: int
    ) -> tuple[Indices, Rows, Floats] | None:
        """Every step from `states`: the row it leaves, its target and its probability.

        `keep` and `change`, shape (states, n), are the probabilities that a node's update keeps
        and changes its value. A scheme may give None in place of more than `most` steps.
        """

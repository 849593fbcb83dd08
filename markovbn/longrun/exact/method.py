"""The exact method of `stationary` and `noise_sweep`: reduce, solve, and report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from markovbn._runtime.checks import check_number
from markovbn._runtime.limits import DEFAULT_SECONDS, memory_budget, time_budget
from markovbn._runtime.strategies import is_forced, threshold
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins, answering
from markovbn.attractors.unreached import with_all_attractors
from markovbn.chain.base import Chain
from markovbn.chain.noise import Noise
from markovbn.chain.start import Start, is_uniform
from markovbn.errors import TooLargeError
from markovbn.longrun.exact.chain import Equilibrium, ExactChain
from markovbn.longrun.exact.network import ExactSettings, NoisyNetwork
from markovbn.longrun.exact.reduction import (
    ReducedEquilibrium,
    is_worth_reducing,
    reduced_equilibria,
    refuse_if_hopeless,
)
from markovbn.longrun.operators.transition import ADVICE
from markovbn.longrun.result import Stationary, comparison, start_note
from markovbn.longrun.solvers.methods import EliminationTooLargeError

# With so few nodes, the whole chain is solved sooner than it is reduced.
_FEW_NODES = 12
# The share of a time limit that the basins of a reduced network may take.
_BASINS_SHARE = 0.6


@dataclass
class ExactMethod:
    """A chain with its settings.

    Attributes
    ----------
    notes : tuple of str
        For every result.
    basins : Basins or None
        Kept once found, even if a solve then fails.
    """

    chain: Chain
    start: Start
    settings: ExactSettings
    notes: tuple[str, ...]
    basins: Basins | None = None

    def __post_init__(self) -> None:
        check_number("tol", self.settings.tol, 1e-15, 1e-3)
        self.start = None if is_uniform(self.start) else self.start

    def results(
        self, noises: Sequence[Noise], seconds: float | None, fallback: bool = False
    ) -> Iterator[Stationary]:
        """The long run under each of `noises`. Read them `within_limits` of `seconds`.

        With `fallback`, basins that are out of reach are estimated, for the sampling that follows.
        """
        if networks := self._to_reduce(noises):
            if self.basins is None and not fallback:
                refuse_if_hopeless(networks[-1])
            found = self._find_basins(networks[-1], seconds, fallback)
            solved = {
                each.noise: each for net in networks for each in reduced_equilibria(net, found)
            }
            for each in map(solved.__getitem__, noises):
                yield self._report(found, each, each.notes, **each.measures)
            return
        exact = ExactChain(self.chain, self.start, self.settings.method, self.settings.tol)
        for noise in noises:
            equilibrium = exact.equilibrium(noise)
            if self.basins is None or not self.basins.complete:
                self.basins = self._all_basins(exact)
            yield self._report(self.basins, equilibrium)

    def _all_basins(self, exact: ExactChain) -> Basins:
        """The basins of a chain that was solved whole, in the order of its ν."""
        if self.start is None:
            return answering(exact.transition.basins, self.chain.scheme, None)
        found = basins(self.chain, start=self.start)
        if not found.complete:
            raise TooLargeError("the attractors are too many or too large to list")
        return found

    def _to_reduce(self, noises: Sequence[Noise]) -> list[NoisyNetwork]:
        """The network for each set of flipping nodes, the most last; none to solve it whole."""
        scheme = self.chain.scheme
        if scheme is None or len(self.chain.nodes) <= threshold(_FEW_NODES, "reduction", 0):
            return []
        groups: dict[bytes, list[Noise]] = {}
        for noise in noises:
            groups.setdefault((noise.q > 0).tobytes(), []).append(noise)
        networks = [
            NoisyNetwork(scheme, groups[k], self.start, self.settings) for k in sorted(groups)
        ]
        return networks if is_forced("reduction") or is_worth_reducing(networks[-1]) else []

    def _find_basins(self, network: NoisyNetwork, seconds: float | None, fallback: bool) -> Basins:
        if self.basins is None:
            share = None if seconds is None else _BASINS_SHARE * seconds
            # With random steps, transient times take the whole chain that the reduction avoids.
            timed = network.scheme.deterministic or network.fits_whole
            find = partial(
                basins, self.chain, start=self.start, seed=self.settings.seed, _transients=timed
            )
            with time_budget(share):
                if fallback:
                    self.basins = find(time_limit=share, fallback=True)
                else:
                    self.basins = _before_transients(find, share)
        if not self.basins.exact:
            raise TooLargeError("the basins are themselves estimated")
        if len(network.quiet) < len(network.whole):
            self.basins = with_all_attractors(self.basins)
        return self.basins

    def _report(
        self,
        found: Basins,
        solved: Equilibrium | ReducedEquilibrium,
        more_notes: tuple[str, ...] = (),
        **measures: Any,
    ) -> Stationary:
        notes = self.notes
        if solved.classes is not None and solved.classes > 1:
            origin = "a uniform" if self.start is None else "the given"
            notes += (
                f"Nodes that never flip leave {solved.classes:,} closed classes, so the long run "
                f"depends on the start. This is the one from {origin} start.",
            )
        return Stationary(
            basins=found,
            q=solved.noise.q,
            convention=solved.noise.convention,
            nu=solved.nu,
            method=solved.solved_by,
            error=solved.error,
            classes=solved.classes,
            products=solved.products,
            notes=(*notes, *start_note(self.start), *more_notes),
            _solution=solved,
            **(measures or comparison(found.weights, solved.nu)),
        )


def _before_transients(find: Callable[..., Basins], seconds: float | None) -> Basins:
    """The basins in their default time, or else without transient times, which would take all."""
    try:
        return find()
    except TooLargeError:
        if seconds is None or seconds <= DEFAULT_SECONDS:
            raise
    return find(time_limit=seconds, _transients=False)


@contextmanager
def within_limits(seconds: float | None, n_bytes: float | None) -> Iterator[None]:
    """Hold the work to the limits, and give any stage's refusal the advice that helps with ν."""
    try:
        with time_budget(seconds), memory_budget(n_bytes):
            yield
    except EliminationTooLargeError:
        raise
    except TooLargeError as error:
        raise TooLargeError(error.cause, advice=ADVICE) from None

"""`basins`, which checks its arguments and runs a method.

Which method runs, for how long, and what happens when it fails.
"""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from markovbn._runtime.checks import (
    Seed,
    check_choice,
    check_count,
    check_flag,
    make_rng,
)
from markovbn._runtime.limits import (
    DEFAULT_SECONDS,
    EXACT_SHARE,
    Limits,
    current_deadline,
    memory_budget,
    seconds_left,
    time_budget,
)
from markovbn._runtime.parallel import thread_count
from markovbn.attractors.enumeration import (
    CheckedStart,
    basins_from_start,
    enumerate_basins,
    read_start,
    support_size,
)
from markovbn.attractors.result import Basins, answering
from markovbn.chain.base import Chain, Model, Update
from markovbn.chain.schemes import as_chain, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.schemes.synchronous import MAX_NODES, SynchronousChain
from markovbn.chain.start import Start
from markovbn.errors import ConvergenceError, InputError, TooLargeError, WorkerError
from markovbn.network.start import ProductStart

METHODS = ("auto", "enumeration", "igraph", "symbolic", "sample")

# So few states are enumerated sooner than any choice can be made.
_TINY = 1 << 16
_LEAST_SAMPLES = 4


def basins(
    model: Model,
    *,
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    method: str = "auto",
    time_limit: float | None = None,
    memory_limit: float | None = None,
    fallback: bool = False,
    samples: int | None = None,
    seed: Seed = None,
    _transients: bool = True,
) -> Basins:
    """The attractors, the weights w of their basins, and the basin entropy h = -Σ w ln w.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or stochastic matrix
    update : {"synchronous", "asynchronous"}
    rates : mapping or sequence, optional
        Each node's rate under asynchronous updating: one number, or a pair (up, down). By
        default those of the model's file, or 1.
    start : mapping, str or array_like, optional
        A state; the values of some nodes, or their probabilities of being on; or a probability
        for each state, which needs a small network. Uniform by default, unless the model's file
        has a start for asynchronous updating.
    method : {"auto", "enumeration", "igraph", "symbolic", "sample"}
        "auto" takes the cheapest exact method. "enumeration" visits every state of a synchronous
        network of up to 32 nodes. "igraph" finds the strong components of any chain. "symbolic"
        counts the basins of a synchronous network by decision diagrams.
        "sample" estimates them from random starts, for a network of any size.
    time_limit : float, optional
        In seconds. By default there is none, except that "auto" gives decision diagrams a
        minute, and that transient times may not take much longer than the symbolic weights did.
        ``math.inf`` lifts both. A random network of more than about 25 nodes is reduced, which
        loses its transient times, unless a time limit leaves room for its whole chain.
    memory_limit : float, optional
        In bytes; by default, the memory that is free.
    fallback : bool
        Whether to sample if the exact result is out of reach. The result's `exact` is then False,
        and its first note gives the cause. The default time limit becomes a minute.
    samples : int, optional
        The number of trajectories of an estimate. By default, a few seconds' worth.
    seed : int or numpy.random.Generator, optional
        The seed of an estimate.

    Returns
    -------
    Basins

    Raises
    ------
    TooLargeError
        If the work does not fit in the limits.
    MissingExtraError
        If `method` is "symbolic" on a platform that needs the extra of that name.

    Examples
    --------
    >>> import markovbn as mb
    >>> found = mb.basins(mb.Network.from_successors([0, 3, 3, 2]))
    >>> found.weights, round(found.entropy, 4), found.exact
    (array([0.25, 0.75]), 0.5623, True)
    """
    check_choice("method", method, METHODS)
    limited = time_limit is not None or memory_limit is not None
    if limited or fallback is not False or samples is not None or seed is not None:
        Limits.checked(time_limit, memory_limit)
        check_flag("fallback", fallback)
        if samples is not None:
            samples = check_count("samples", samples, _LEAST_SAMPLES)
        make_rng(seed)
    rates, start, notes = rates_and_start(model, update, rates, start)
    chain = as_chain(model, update, rates)
    plain = isinstance(chain, SynchronousChain) and start is None and not limited
    if plain and chain.size <= _TINY and method in ("auto", "enumeration"):
        return answering(enumerate_basins(chain), chain.scheme, None, notes)  # type: ignore[arg-type]

    request = Request(
        chain, start, method, time_limit, memory_limit, fallback, samples, seed, _transients
    )
    return answering(request.run(), chain.scheme, start, notes)


# Enumeration takes about this long for each setting of the nodes that rules read, on one core,
# and this long for each state of a start.
_SECONDS_A_STATE, _SECONDS_A_START = 5e-9, 2e-8
# Decision diagrams take about this long to start, so a shorter enumeration is never beaten.
_QUICK_SECONDS = 1.0
_ESTIMATE = 'estimate the basins with method="sample" or fallback=True'


@dataclasses.dataclass(frozen=True)
class Request:
    """The checked arguments of `basins`."""

    chain: Chain
    start: Start
    method: str
    time_limit: float | None
    memory_limit: float | None
    fallback: bool
    samples: int | None
    seed: Seed
    transients: bool = True

    def run(self) -> Basins:
        """The result, by the method that was asked for or else by the fallback."""
        falls_back = self.fallback and self.chain.scheme is not None and self.method != "sample"
        seconds = DEFAULT_SECONDS if falls_back and self.time_limit is None else self.time_limit
        with memory_budget(self.memory_limit):
            with time_budget(seconds):
                if self.method == "sample":
                    return self._sample()
                allowed, end = seconds_left(), current_deadline().end
            try:
                with time_budget(EXACT_SHARE * allowed if falls_back else seconds):
                    found = self._exact()
            except TooLargeError as error:
                cause = error.cause
                if not falls_back:
                    raise TooLargeError(cause, advice=self._advice()) from None
            except (ConvergenceError, WorkerError) as error:
                cause = error.cause
                if not falls_back:
                    raise
            else:
                unknown = falls_back and self.transients and math.isnan(found.mean_transient)
                with time_budget(end - time.monotonic() if unknown else None):
                    return self._with_sampled_transients(found) if unknown else found
            # Sampling has its share of the time even if the exact attempt could not be stopped.
            with time_budget(max(end - time.monotonic(), (1 - EXACT_SHARE) * allowed)):
                found = self._sample()
        note = f"This is an estimate from samples, because {cause}. {self._missing_extra()}"
        return dataclasses.replace(found, notes=(note.strip(), *found.notes))

    @property
    def _is_map(self) -> bool:
        """Whether this is a network in which each state has one successor."""
        return self.chain.scheme is not None and self.chain.scheme.deterministic

    def _exact(self) -> Basins:
        if self.method == "igraph":
            from markovbn.attractors.components import igraph_basins

            return igraph_basins(self.chain, self.start)
        if self._is_map:
            chain = cast(SynchronousChain, self.chain)
            run = {"enumeration": _enumerate, "symbolic": self._symbolic, "auto": self._cheapest}
            found = run[self.method](chain, read_start(chain, self.start))
            if self.transients or not math.isnan(found.mean_transient):
                return found
            note = "The transient times were not sought, since this analysis does not need them."
            return dataclasses.replace(found, notes=(*found.notes, note))
        if self.method != "auto":
            raise InputError(
                f'method="{self.method}" needs a deterministic, synchronous network; '
                f'use method="auto" for this {self.chain.update} chain'
            )
        from markovbn.attractors.absorption.method import absorbing_basins

        return absorbing_basins(self.chain, self.start, self.transients, self.seed)

    def _cheapest(self, chain: SynchronousChain, start: CheckedStart | None) -> Basins:
        """Enumeration has a known cost, and diagrams get half as long to beat it."""
        n = len(chain.nodes)
        if n > MAX_NODES:
            if self._missing_extra():
                raise TooLargeError(f"{n} nodes are beyond enumeration's limit of {MAX_NODES}")
            return self._symbolic(chain, start)
        expected = _SECONDS_A_STATE * chain.scan.size / thread_count()
        if isinstance(start, ProductStart):
            expected += _SECONDS_A_START * support_size(chain.nodes, start)
        if expected > _QUICK_SECONDS and not self._missing_extra():
            if expected > seconds_left():
                return self._symbolic(chain, start)
            trial = min(_QUICK_SECONDS + expected / 2, seconds_left() - expected)
            found = _attempt(lambda: self._symbolic(chain, start), trial)
            # Only a result that lacks something has notes.
            if found is not None and not found.notes:
                return found
        try:
            return _enumerate(chain, start)
        except TooLargeError:
            if self._missing_extra() or seconds_left() <= 0:
                raise
        return self._symbolic(chain, start)

    def _symbolic(self, chain: SynchronousChain, start: CheckedStart | None) -> Basins:
        from markovbn.attractors.symbolic.method import symbolic_basins

        unlimited = self.time_limit is None and self.method == "auto"
        with time_budget(DEFAULT_SECONDS if unlimited else None):
            return symbolic_basins(
                chain.network,
                start,
                self.transients,
                extras_get_all_time=self.time_limit is not None and not self.fallback,
                give_up_early=self.fallback or unlimited,
            )

    def _sample(self) -> Basins:
        from markovbn.attractors.sampling.method import sampled_basins

        if self.chain.scheme is None:
            raise InputError('method="sample" needs a network; use method="auto" for a matrix')
        return sampled_basins(self.chain.scheme, self.start, self.samples, make_rng(self.seed))

    def _with_sampled_transients(self, found: Basins) -> Basins:
        """Exact weights, with estimates of the transient times that were out of reach."""
        sampled = _attempt(self._sample, None)
        if sampled is None or sampled.unsettled:
            return found
        note = (
            f"The mean transient is estimated from {sampled.samples:,} trajectories, and the "
            "longest is the longest seen."
        )
        return dataclasses.replace(
            found,
            mean_transient=sampled.mean_transient,
            max_transient=sampled.max_transient,
            transient_interval=sampled.transient_interval,
            samples=sampled.samples,
            notes=(*found.notes, note, *sampled.notes[-1:]),
        )

    def _missing_extra(self) -> str:
        """What to install, if decision diagrams apply here and are not at hand."""
        if not self._is_map:
            return ""
        from markovbn.attractors.symbolic.process import INSTALL, is_installed

        return "" if is_installed() else f"Decision diagrams may give the exact result. {INSTALL}"

    def _advice(self) -> str:
        if self.chain.scheme is None:
            return "Raise the limits."
        other = self._is_map and self.method in ("enumeration", "igraph")
        symbolic = 'use method="symbolic", ' * other
        advice = f"Raise time_limit or memory_limit, fix some nodes, {symbolic}or {_ESTIMATE}."
        return f"{advice} {self._missing_extra()}".strip()


def _enumerate(chain: SynchronousChain, start: CheckedStart | None) -> Basins:
    return enumerate_basins(chain) if start is None else basins_from_start(chain, start)


def _attempt(run: Callable[[], Basins], seconds: float | None) -> Basins | None:
    with suppress(TooLargeError, WorkerError), time_budget(seconds):
        return run()
    return None

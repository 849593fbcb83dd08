"""`basins`: which method runs, for how long, and what happens when it fails.

A deterministic network is enumerated, or counted by decision diagrams, whichever is quicker. Any
other chain is solved for its absorption probabilities. With ``fallback=True``, a network for which
that is out of reach is sampled. Each method's modules load only when it is tried.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias, get_args

from markovbn._runtime import clock
from markovbn._runtime.checks import (
    Seed,
    check_choice,
    check_count,
    check_flag,
    make_rng,
)
from markovbn._runtime.limits import (
    DEFAULT_SECONDS,
    Attempt,
    Limits,
    advising,
    exact_or_estimate,
    first_success,
    if_in_reach,
    seconds_left,
    time_budget,
)
from markovbn._runtime.parallel import thread_count
from markovbn.attractors.enumeration import basins_from_start, enumerate_basins
from markovbn.attractors.result import Basins, answering, workings_of
from markovbn.chain.base import Chain, Model, Update
from markovbn.chain.schemes import as_chain, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.schemes.synchronous import MAX_NODES, SynchronousChain
from markovbn.chain.start import CheckedStart, Start, read_start, support_size
from markovbn.errors import InputError, TooLargeError
from markovbn.network.start import ProductStart

Method: TypeAlias = Literal["auto", "enumeration", "igraph", "symbolic", "sample"]
METHODS = get_args(Method)

# So few states are enumerated in under a millisecond, sooner than any choice can be made.
_TINY = 1 << 16
# Two settings of the inputs with two trajectories each are the least that shows a spread.
_LEAST_SAMPLES = 4
# Enumeration takes about this long on one core for each setting of the nodes that rules read, in
# the slower published models of docs/benchmarks.md; and this long for each state of a start.
_SECONDS_A_STATE, _SECONDS_A_START = 5e-9, 2e-8
# Decision diagrams take about this long to start, so a shorter enumeration is never beaten.
_QUICK_SECONDS = 1.0


def basins(
    model: Model,
    *,
    update: Update = "synchronous",
    rates: Rates = None,
    start: Start = None,
    method: Method = "auto",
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
        loses its transient times, unless a time limit allows for its whole chain.
    memory_limit : float, optional
        In bytes; by default, the memory that is free.
    fallback : bool
        Whether to sample if the exact result is out of reach. The result's `exact` is then False,
        and its first note gives the cause. The default time limit becomes a minute, and exact work
        that is unlikely to succeed within it gives way after some seconds.
    samples : int, optional
        The number of trajectories of an estimate. By default, as many as give the entropy to
        within 0.01.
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
    check_flag("fallback", fallback)
    limits = Limits.checked(time_limit, memory_limit)
    if samples is not None:
        samples = check_count("samples", samples, _LEAST_SAMPLES)
    if seed is not None:
        make_rng(seed)
    rates, start, notes = rates_and_start(model, update, rates, start)
    chain = as_chain(model, update, rates)

    plain = start is None and limits == (None, None) and method in ("auto", "enumeration")
    if plain and isinstance(chain, SynchronousChain) and chain.size <= _TINY:
        found = enumerate_basins(chain)
    else:
        found = _Request(chain, start, method, limits, fallback, samples, seed, _transients).run()
    return answering(found, chain.scheme, start, notes)


@dataclass(frozen=True)
class _Request:
    """The checked arguments of `basins`, and the methods that they allow."""

    chain: Chain
    start: Start
    method: Method
    limits: Limits
    fallback: bool
    samples: int | None
    seed: Seed
    transients: bool

    def run(self) -> Basins:
        """The result, by the method that was asked for or else by the fallback."""
        if self.method == "sample":
            with self.limits.applied():
                return self._sample()
        if not self.fallback or self.chain.scheme is None:
            with self.limits.applied(), advising(self._advice):
                return self._exact()

        began = clock.now()
        found, cause = exact_or_estimate(self._exact, self._sample, self.limits, self._samples_well)
        if not found.exact:
            note = f"This is an estimate from samples, because {cause}. {self._missing_extra()}"
            return replace(found, notes=(note.strip(), *found.notes))
        if self.transients and math.isnan(found.mean_transient):
            seconds = DEFAULT_SECONDS if self.limits.seconds is None else self.limits.seconds
            with Limits(seconds - (clock.now() - began), self.limits.n_bytes).applied():
                return if_in_reach(partial(self._with_sampled_transients, found)) or found
        return found

    def _exact(self) -> Basins:
        chain = self.chain
        if self.method == "igraph":
            from markovbn.attractors.components import igraph_basins

            return igraph_basins(chain, self.start)
        if isinstance(chain, SynchronousChain):
            found = first_success(self._ways_for_a_map(chain))[0]
            if self.transients or not math.isnan(found.mean_transient):
                return found
            note = "The transient times were not sought, since this analysis does not need them."
            return replace(found, notes=(*found.notes, note))
        if self.method != "auto":
            raise InputError(
                f'method="{self.method}" needs a deterministic, synchronous network; '
                f'use method="auto" for this {chain.update} chain'
            )
        from markovbn.attractors.absorption.method import absorbing_basins

        return absorbing_basins(chain, self.start, self.transients, self.seed)

    def _ways_for_a_map(self, chain: SynchronousChain) -> Iterator[Attempt[Basins]]:
        """Enumeration has a known cost, and decision diagrams get half as long to beat it."""
        start = read_start(chain, self.start)
        enumeration = Attempt(partial(_enumerate, chain, start))
        diagrams = Attempt(partial(self._symbolic, chain, start))
        if self.method != "auto":
            yield diagrams if self.method == "symbolic" else enumeration
            return
        if len(chain.nodes) > MAX_NODES:
            if self._missing_extra():
                n = len(chain.nodes)
                raise TooLargeError(f"{n} nodes are beyond enumeration's limit of {MAX_NODES}")
            yield diagrams
            return
        expected = _SECONDS_A_STATE * chain.scan.size / thread_count()
        if isinstance(start, ProductStart):
            expected += _SECONDS_A_START * support_size(chain.nodes, start)
        if expected > _QUICK_SECONDS and not self._missing_extra():
            if expected > seconds_left():
                yield diagrams
                return
            trial = min(_QUICK_SECONDS + expected / 2, seconds_left() - expected)
            yield Attempt(lambda: _lacking_nothing(diagrams.run()), Limits(trial))
        yield enumeration
        # What enumeration lacked, if there is time left, was memory.
        if seconds_left() > 0 and not self._missing_extra():
            yield diagrams

    def _symbolic(self, chain: SynchronousChain, start: CheckedStart | None) -> Basins:
        from markovbn.attractors.symbolic.method import symbolic_basins

        limited = self.limits.seconds is not None
        by_default = self.method == "auto" and not limited
        with time_budget(DEFAULT_SECONDS if by_default else None):
            return symbolic_basins(
                chain.network,
                start,
                self.transients,
                extras_get_all_time=limited and not self.fallback,
                give_up_early=self.fallback or by_default,
            )

    def _sample(self, seconds: float | None = None) -> Basins:
        from markovbn.attractors.sampling.method import sampled_basins

        if self.chain.scheme is None:
            raise InputError('method="sample" needs a network; use method="auto" for a matrix')
        with time_budget(seconds):
            return sampled_basins(self.chain.scheme, self.start, self.samples, make_rng(self.seed))

    def _samples_well(self) -> bool:
        """Whether a short sample promises that the whole one will be narrow."""
        from markovbn.attractors.sampling.method import is_promising

        assert self.chain.scheme is not None
        return is_promising(self.chain.scheme, self.start)

    def _with_sampled_transients(self, found: Basins) -> Basins:
        """Exact weights, with estimates of the transient times that were out of reach."""
        from markovbn.attractors.sampling.method import transients_of
        from markovbn.attractors.sampling.sample import Sample

        assert self.chain.scheme is not None
        sample = Sample(self.chain.scheme, self.start, self.samples, make_rng(self.seed))
        if sample.tally.unsettled:
            return found
        transients = transients_of(sample)
        note = (
            f"The mean transient is estimated from {sample.count:,} trajectories, and the "
            "longest is the longest seen."
        )
        return replace(
            found,
            mean_transient=transients.mean,
            max_transient=transients.longest,
            transient_interval=transients.interval,
            samples=sample.count,
            notes=(*found.notes, note, *transients.notes),
        )

    def _missing_extra(self) -> str:
        """What to install, if decision diagrams apply here and are not at hand."""
        if not isinstance(self.chain, SynchronousChain):
            return ""
        from markovbn.attractors.symbolic.process import INSTALL, is_installed

        return "" if is_installed() else f"Decision diagrams may give the exact result. {INSTALL}"

    def _advice(self) -> str:
        if self.chain.scheme is None:
            return "Raise the limits."
        remedies = "Raise time_limit or memory_limit, fix some nodes, "
        if isinstance(self.chain, SynchronousChain) and self.method in ("enumeration", "igraph"):
            remedies += 'use method="symbolic", '
        remedies += 'or estimate the basins with method="sample" or fallback=True.'
        return f"{remedies} {self._missing_extra()}".strip()


def _enumerate(chain: SynchronousChain, start: CheckedStart | None) -> Basins:
    return enumerate_basins(chain) if start is None else basins_from_start(chain, start)


def _lacking_nothing(found: Basins) -> Basins:
    """`found`, unless enumeration would tell more."""
    if not found.complete or workings_of(found).transients_missed:
        raise TooLargeError("the decision diagrams gave only a part of the result")
    return found

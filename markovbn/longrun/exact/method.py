"""The exact long run, in four steps: reduce, solve, check and report.

1. **Reduce.** A network of more than a dozen nodes is cut into the small chains that decide its
   basins (`reduction`). That needs the list of attractors, so the basins are found first. A small
   network, one that is a single loop, and a matrix are each one chain.
2. **Solve.** Each chain is solved for its stationary distribution (`chain`), and the shares of the
   basins are combined (`reduced`).
3. **Check.** The solvers' errors are added up, and ν must sum to 1 within them (`checked_error`).
4. **Report.** The result is a `Stationary`, which keeps the solution for later questions.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from markovbn._runtime.checks import check_number
from markovbn._runtime.limits import (
    DEFAULT_SECONDS,
    Attempt,
    first_success,
    seconds_left,
    time_budget,
)
from markovbn._runtime.strategies import is_forced, threshold
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins, answering, check_basins
from markovbn.attractors.unreached import with_all_attractors
from markovbn.chain.base import Chain, Model, Update
from markovbn.chain.noise import Noise
from markovbn.chain.schemes import as_chain, rates_and_start
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.chain.start import Start, is_uniform
from markovbn.errors import TooLargeError
from markovbn.longrun.exact.chain import Equilibrium, ExactChain
from markovbn.longrun.exact.network import NoisyNetwork, Settings
from markovbn.longrun.exact.reduced import (
    ReducedEquilibrium,
    is_worth_reducing,
    reduced_equilibria,
    refuse_if_hopeless,
)
from markovbn.longrun.result import Stationary, comparison, start_note

# With so few nodes the whole chain takes milliseconds, and is solved sooner than it is reduced.
_FEW_NODES = 12
# The share of a time limit that the basins of a reduced network may take. It is a convention.
_BASINS_SHARE = 0.6


@dataclass
class Problem:
    """The checked arguments that `stationary`, `noise_sweep` and `stationary_limit` share.

    Attributes
    ----------
    chain : Chain
    start : Start
        The caller's, or else the model file's. None if it is uniform.
    settings : Settings
    notes : tuple of str
        What became of the rates and the start of the model's file, for every result.
    basins : Basins or None
        Those given. They are kept here once found, so that a fallback need not seek them again.
    """

    chain: Chain
    start: Start
    settings: Settings
    notes: tuple[str, ...]
    basins: Basins | None

    @classmethod
    def checked(
        cls,
        model: Model,
        update: Update,
        rates: Rates,
        start: Start,
        settings: Settings,
        basins: Basins | None = None,
    ) -> Problem:
        """Check the arguments, and fill in the rates and the start of the model's file."""
        check_number("tol", settings.tol, 1e-15, 1e-3)
        rates, start, notes = rates_and_start(model, update, rates, start)
        chain, start = as_chain(model, update, rates), None if is_uniform(start) else start
        return cls(chain, start, settings, notes, check_basins(basins, chain, start))


def exact_long_run(
    problem: Problem, noises: Sequence[Noise], fallback: bool = False
) -> Iterator[Stationary]:
    """The long run under each of `noises`, which share the basins and the tables for T.

    With `fallback`, basins that are out of reach are estimated, for the sampling that follows.
    """
    if networks := _to_reduce(problem, noises):
        found = _basins_first(problem, networks[-1], fallback)
        solved = {each.noise: each for net in networks for each in reduced_equilibria(net, found)}
        for noise in noises:
            yield _report(problem, found, solved[noise])
    else:
        settings = problem.settings
        exact = ExactChain(problem.chain, problem.start, settings.method, settings.tol)
        for noise in noises:
            equilibrium = exact.equilibrium(noise)
            yield _report(problem, _basins_of_whole(problem, exact), equilibrium)


def _to_reduce(problem: Problem, noises: Sequence[Noise]) -> list[NoisyNetwork]:
    """The network for each set of flipping nodes, the most last; none to solve it whole."""
    scheme = problem.chain.scheme
    if scheme is None or len(problem.chain.nodes) <= threshold(_FEW_NODES, "reduction", 0):
        return []
    groups: dict[bytes, list[Noise]] = {}
    for noise in noises:
        groups.setdefault((noise.q > 0).tobytes(), []).append(noise)
    networks = [
        NoisyNetwork(scheme, groups[key], problem.start, problem.settings) for key in sorted(groups)
    ]
    return networks if is_forced("reduction") or is_worth_reducing(networks[-1]) else []


def _basins_first(problem: Problem, network: NoisyNetwork, fallback: bool) -> Basins:
    """The exact basins that a reduction starts from, with every attractor that noise can reach."""
    if problem.basins is None:
        if not fallback:
            refuse_if_hopeless(network)
        with time_budget(_BASINS_SHARE * seconds_left()):
            problem.basins = first_success(_ways_to_basins(problem, network, fallback))[0]
    if not problem.basins.exact:
        raise TooLargeError("the basins are themselves estimated")
    if len(network.quiet) < len(network.whole):
        problem.basins = with_all_attractors(problem.basins)
    return problem.basins


def _ways_to_basins(
    problem: Problem, network: NoisyNetwork, fallback: bool
) -> list[Attempt[Basins]]:
    # With random steps, transient times take the whole chain that the reduction avoids.
    timed = network.scheme.deterministic or network.fits_whole
    find = partial(basins, problem.chain, start=problem.start, seed=problem.settings.seed)
    seconds = max(0.0, seconds_left())
    if fallback:
        given = None if problem.settings.limits.seconds is None else seconds
        return [Attempt(partial(find, time_limit=given, fallback=True, _transients=timed))]
    ways = [Attempt(partial(find, _transients=timed))]
    if problem.settings.limits.seconds is not None and seconds > DEFAULT_SECONDS:
        # The default time may be too short, and transient times would take all of a longer one.
        ways.append(Attempt(partial(find, time_limit=seconds, _transients=False)))
    return ways


def _basins_of_whole(problem: Problem, exact: ExactChain) -> Basins:
    """The basins of a chain that was solved whole, in the order of its ν."""
    if problem.basins is None or not problem.basins.complete:
        if problem.start is None:
            problem.basins = answering(exact.transition.basins, problem.chain.scheme, None)
        elif (found := basins(problem.chain, start=problem.start)).complete:
            problem.basins = found
        else:
            raise TooLargeError("the attractors are too many or too large to list")
    return problem.basins


def _report(
    problem: Problem, found: Basins, solved: Equilibrium | ReducedEquilibrium
) -> Stationary:
    notes, measures = list(problem.notes), None
    if solved.classes is not None and solved.classes > 1:
        origin = "a uniform" if problem.start is None else "the given"
        cause = "Nodes that never flip leave" if found.nodes else "The matrix has"
        notes.append(
            f"{cause} {solved.classes:,} closed classes, so the long run depends on the start. "
            f"This is the one from {origin} start."
        )
    notes += start_note(problem.start)
    if not found.complete:
        notes.append(
            "ν is given for the listed attractors. Its entropy and its distances from w cover "
            "every attractor."
        )
    if isinstance(solved, ReducedEquilibrium):
        measures = solved.measures
        if solved.plan is not None and not solved.network.fits_whole:
            notes.append(
                "ν is exact for the whole network, from its reduction. A node's activity is "
                "estimated if too many nodes feed it, and then has an interval."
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
        notes=tuple(notes),
        _solution=solved,
        **(measures or comparison(found.weights, solved.nu)),
    )

"""Scoring estimators against the exact values, over networks and settings.

This module checks the request, solves each network once for each q, and spreads the trials over
workers. `trials` runs and scores one of them.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from markovbn._runtime.checks import Seed, check_choice, check_count, check_number, unknown_node
from markovbn._runtime.parallel import root_seed, run_tasks, task_seed
from markovbn.chain.base import Model, Update
from markovbn.chain.noise import MAX_Q, Convention
from markovbn.chain.schemes.asynchronous import Rates
from markovbn.errors import InputError, MarkovBNError, warn, warns_caller
from markovbn.longrun.stationary import stationary
from markovbn.timeseries.hmm import HMMBasins
from markovbn.timeseries.kmeans import KMeansBasins
from markovbn.timeseries.rules import RuleBasins
from markovbn.timeseries.trials import TRUE_LABELS, Design, Truth, count_unobserved, run_trial

_COLUMNS = """estimator network q steps measurement_noise unobserved repeat seed attractors h_w h_nu
    n_basins entropy entropy_low entropy_high error_nu error_w covered total_variation agreement
    seconds warning failure design replicates start every missing h_recorded reliable reliable_miss
    stationary_entropy stationary_entropy_low stationary_entropy_high weight_entropy_low
    weight_entropy_high error_stationary covered_stationary covered_w network_reliable
    weight_entropy signed_error_nu signed_error_w signed_error_stationary"""
_FLAGS = "covered reliable reliable_miss covered_stationary covered_w network_reliable"


@warns_caller
def compare_estimators(
    networks: Model | Iterable[Model] | Mapping[Any, Model],
    estimators: Any = None,
    *,
    q: float | Iterable[float] = 0.01,
    steps: int | Iterable[int] = 10_000,
    measurement_noise: float | Iterable[float] = 0.0,
    unobserved: float | Iterable[float | Iterable[str]] = 0,
    replicates: int | Iterable[int] = 1,
    start: Literal["random", "common"] | Iterable[Literal["random", "common"]] = "random",
    every: int | Iterable[int] = 1,
    missing: float | Iterable[float] = 0.0,
    designs: Mapping[Any, Mapping[str, Any]] | None = None,
    repeats: int = 1,
    network_intervals: bool = True,
    convention: Convention = "after",
    update: Update = "synchronous",
    rates: Rates = None,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate series, fit every estimator to each, and score it against the exact values.

    The settings from `q` to `missing` take one value or a list, and every combination is tried.
    Within one network and repeat, all of them share their random numbers.

    Parameters
    ----------
    networks : network, list of networks, or mapping of names to networks
        Deterministic or probabilistic.
    estimators : estimator, list of estimators, or mapping of names to estimators
        By default the package's three. An estimator is a function from a DataFrame of 0 and 1 to
        the basin of each step (-1 for none) or to an entropy in nats. Or it is an object whose
        ``fit`` sets ``labels_``, prepares ``predict``, or sets ``entropy_`` or ``weight_entropy_``.
        Its ``probabilities_``, ``entropy_interval_``, ``reliable_`` and ``stationary_`` are used
        if it has them. It is cloned for each series, and a ``random_state`` of None is set from
        `seed`. Replicates come in one frame with the index (replicate, step), and gaps are NaN.
    q : float or list of float
    steps : int or list of int
        m, the recorded steps of each series.
    measurement_noise : float or list of float
        The probability that a recorded bit is wrong. It does not disturb the dynamics.
    unobserved : int, float, list of str, or a list of these
        The nodes left out of the recording: a number or a share of random ones, or their names.
    replicates : int or list of int
        The separate series of one experiment.
    start : {"random", "common"} or a list of these
        Whether each replicate starts from a random state of its own, or all from the same one.
    every : int or list of int
        Only every so many steps is one recorded.
    missing : float or list of float
        The probability that a value is missing.
    designs : mapping of names to mappings, optional
        Named experiments, each with the settings in which it differs from those above.
    repeats : int
        The number of experiments for each network and setting.
    network_intervals : bool
        Whether to score the intervals of learnt networks, which take 39 solves each.
    convention, update, rates
        As in `markovbn.simulate`.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same table on any number of workers, apart from the times.
    n_jobs : int, optional
        The number of workers: by default that of ``joblib.parallel_config``, or else all cores.
    progress : bool
        Whether to show a bar on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        One row for each series and estimator, and one named "true labels" that counts the steps
        in the true basins. After "estimator", "network", the settings, "repeat" and the series'
        "seed" come the truth ("attractors", "h_w", "h_nu"), the estimate ("n_basins", "entropy",
        "entropy_low", "entropy_high") and its scores: the absolute errors "error_nu" and
        "error_w", whether the interval "covered" h(ν), the "total_variation" from ν and the
        "agreement" of the labels once basins are matched, and "seconds". "warning" holds what
        the fit warned of. A fit that raised an exception has its message in "failure", and no
        scores. The mean of "reliable_miss" is the share of the "reliable" fits whose interval
        missed. "weight_entropy" is the estimator's own h(w), if it has one. "error_stationary",
        "covered_stationary" and "covered_w" score a learnt network. Each error also has a column
        such as "signed_error_nu": the estimate less the truth. "h_recorded" is h(ν) as far as the
        recorded nodes can show it.

    Examples
    --------
    >>> import markovbn as mb
    >>> table = compare_estimators(mb.datasets.cell_cycle(), RuleBasins(), seed=0, n_jobs=1)
    >>> table[["estimator", "attractors", "n_basins", "agreement"]]
         estimator  attractors  n_basins  agreement
    0   RuleBasins           2         2        1.0
    1  true labels           2         2        1.0
    """
    models, fitters = _named_networks(networks), _named_estimators(estimators)
    given = q, steps, measurement_noise, unobserved, replicates, start, every, missing
    grid = _design_grid(dict(zip(Design._fields, given, strict=True)), designs, models)
    repeats = check_count("repeats", repeats, least=1)
    root = root_seed(seed)
    dynamics = {"convention": convention, "update": update, "rates": rates}

    def run(work: Callable[[Any], Any], tasks: list[Any], label: str) -> list[Any]:
        return list(run_tasks(work, tasks, n_jobs=n_jobs, label=label if progress else None))

    cases = list(itertools.product(models.items(), dict.fromkeys(design.q for _, design in grid)))
    trials = [
        (truth, label, design, repeat, task_seed(root, str(truth.name), repeat))
        for truth in run(functools.partial(_truth, dynamics), cases, "exact values")
        for label, design in grid
        if design.q == truth.q
        for repeat in range(repeats)
    ]
    work = functools.partial(run_trial, fitters, dynamics, bool(network_intervals))
    rows = itertools.chain.from_iterable(run(work, trials, "estimators"))
    table = pd.DataFrame(rows, columns=_COLUMNS.split())
    table = table.astype({"n_basins": "Int64"} | dict.fromkeys(_FLAGS.split(), "boolean"))
    table.attrs["seed"] = root
    failed = table[table.failure != ""]
    if len(failed):
        warn(
            f"{len(failed):,} of {len(trials) * len(fitters):,} fits failed and have no scores, "
            f"the first that of {failed.estimator.iloc[0]}: {failed.failure.iloc[0]}"
        )
    return table


def _truth(dynamics: Mapping[str, Any], case: tuple[tuple[Any, Model], float]) -> Truth:
    """The exact answers for one named network at one q."""
    (name, model), q = case
    try:
        exact = stationary(model, q, **dynamics)
    except MarkovBNError as error:
        error.add_note(f"It came from the network {name!r}, at q = {q:g}")
        raise
    if not exact.exact or not exact.basins.complete:
        raise InputError(f"the network {name!r} is too large for an exact ν to compare with")
    return Truth(name, model, q, exact.basins, exact.nu)


def _design_grid(
    usual: dict[str, Any], designs: Any, models: Mapping[Any, Any]
) -> list[tuple[Any, Design]]:
    """Each design's name with every combination of its settings, which default to the `usual`."""
    designs = {"": {}} if designs is None else designs
    entries = designs.values() if isinstance(designs, Mapping) else ()
    if not entries or not all(isinstance(changes, Mapping) for changes in entries):
        raise InputError('designs must map names to settings, such as {"gaps": {"missing": 0.2}}')
    checks: dict[str, Callable[[Any], Any]] = {
        "q": lambda value: check_number("q", value, 0, MAX_Q),
        "steps": lambda value: check_count("steps", value, least=2),
        "measurement_noise": lambda value: check_number("measurement_noise", value, 0, 0.5),
        "unobserved": lambda value: _checked_unobserved(value, models),
        "replicates": lambda value: check_count("replicates", value, least=1),
        "start": lambda value: check_choice("start", value, ("random", "common")),
        "every": lambda value: check_count("every", value, least=1),
        "missing": lambda value: check_number("missing", value, 0, 0.99),
    }
    grid = []
    for label, changes in designs.items():
        axes = []
        for name, given in {**usual, **changes}.items():
            check = checks[check_choice("a setting of a design", name, checks)]
            axes.append(dict.fromkeys(map(check, _values_of(name, given))))
        grid += [(label, Design(*values)) for values in itertools.product(*axes)]
    return grid


def _values_of(name: str, given: Any) -> list[Any]:
    """The values to try for a setting. A list of names is one value of `unobserved`."""
    values = list(given) if np.iterable(given) and not isinstance(given, str | Mapping) else [given]
    if name == "unobserved" and all(isinstance(value, str) for value in values):
        return [values]
    if not values:
        raise InputError(f"{name} needs at least one value")
    return values


def _checked_unobserved(given: Any, models: Mapping[Any, Any]) -> float | tuple[str, ...]:
    """The names, the share or the number of the nodes to leave out, if every network keeps one."""
    given = [given] if isinstance(given, str) else given
    names = tuple(dict.fromkeys(given)) if np.iterable(given) else ()
    if isinstance(given, float) and 0 < given < 1:
        amount = float(given)
    else:
        amount = len(names) if np.iterable(given) else check_count("unobserved", given)
    for network, model in models.items():
        for name in names:
            if name not in model.nodes:
                raise unknown_node(name, model.nodes)
        if count_unobserved(amount, len(model.nodes)) >= len(model.nodes):
            raise InputError(f"unobserved={given!r} leaves no node of the network {network!r}")
    return names or amount


def _named_networks(networks: Any) -> dict[Any, Any]:
    """The networks by their names in a mapping, or else by their places."""
    if hasattr(networks, "nodes") or isinstance(networks, str) or not np.iterable(networks):
        networks = [networks]
    models = dict(networks if isinstance(networks, Mapping) else enumerate(networks))
    if not models:
        raise InputError("networks needs at least one network")
    for name, model in models.items():
        if not getattr(model, "nodes", None):
            raise InputError(
                f"the network {name!r} is a {type(model).__name__}, not a model with named nodes; "
                "read a file with markovbn.load"
            )
    return models


def _named_estimators(estimators: Any) -> dict[str, Any]:
    """The estimators by name: the given one, that of the class, or the repr if two share that."""
    if estimators is None:
        estimators = [KMeansBasins(), HMMBasins(), RuleBasins()]
    if hasattr(estimators, "fit") or isinstance(estimators, str) or not np.iterable(estimators):
        estimators = [estimators]
    if isinstance(estimators, Mapping):
        pairs = list(estimators.items())
    else:
        pairs = [(getattr(one, "__name__", type(one).__name__), one) for one in estimators]
        names = [name for name, _ in pairs]
        pairs = [(name if names.count(name) == 1 else repr(one), one) for name, one in pairs]
    named: dict[str, Any] = {}
    for name, one in pairs:
        if name in named or name == TRUE_LABELS:
            raise InputError(f"two estimators are called {name!r}; name them in a dict")
        if not hasattr(one, "fit") and not callable(one):
            raise InputError(f"{one!r} is no estimator: it has no fit method and is no function")
        named[name] = one() if isinstance(one, type) else one
    return named

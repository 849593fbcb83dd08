"""The sweeps behind the paper's figures and sampled numbers."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from markovbn._runtime.checks import check_choice, make_rng
from markovbn.ensembles import join_modules, nk_network, random_component, summarize, sweep
from markovbn.ensembles.grid import Grid
from markovbn.network.network import Network


class PaperExperiment(NamedTuple):
    """A sweep, with its networks a point in a quick run and in a full one."""

    title: str
    generator: Callable[..., Network]
    grid: Grid
    measures: tuple[str, ...]
    quick: int
    full: int


def two_components(n: int, excess: int, seed: int) -> Network:
    """Two independent components, each of n nodes."""
    rng = make_rng(seed)
    return join_modules([random_component(n, excess, seed=rng) for _ in range(2)])


_DYNAMICS = ("entropy_if_several", "mean_transient", "one_attractor", "frozen")
_SAMPLED = ("sampled_sigma", "sampled_total_variation")
_COARSE_EXCESS = [*range(11), *range(15, 101, 5)]
_NOISY_SIZES = [4, 6, 8, 10, 12]

# The full sizes of "components", "larger" and the three noisy sweeps are the paper's. It gives
# none for the others.
EXPERIMENTS = {
    "components": PaperExperiment(
        "components of 10 nodes, e = 0 to 90",
        random_component,
        {"n": 10, "excess": range(91)},
        _DYNAMICS,
        1500,
        26_000,
    ),
    "no_self_loops": PaperExperiment(
        "the same without self-loops, e = 0 to 10 and 15 to 80 in fives",
        random_component,
        {"n": 10, "excess": [e for e in _COARSE_EXCESS if e <= 80], "self_loops": False},
        _DYNAMICS,
        500,
        2500,
    ),
    "larger": PaperExperiment(
        "components of 12, 14, 16 and 18 nodes, e = 0 to 10 and 15 to 100 in fives",
        random_component,
        {"n": [12, 14, 16, 18], "excess": _COARSE_EXCESS},
        _DYNAMICS,
        150,
        2000,
    ),
    "sensitivity": PaperExperiment(
        "sensitivity of components of 10 nodes",
        random_component,
        {"n": 10, "excess": [0, 1, 2, 3, 5, 10, 24, 50, 90]},
        ("sensitivity",),
        200,
        2000,
    ),
    "merged": PaperExperiment(
        "components of 20 nodes, e = 20",
        random_component,
        {"n": 20, "excess": 20},
        _DYNAMICS,
        400,
        2000,
    ),
    "modular": PaperExperiment(
        "pairs of components of 10 nodes, e = 10",
        two_components,
        {"n": 10, "excess": 10},
        ("mean_transient",),
        400,
        2000,
    ),
    "chaotic": PaperExperiment(
        "NK networks of 10 to 16 nodes, K = 6, s = 0.25 to 3",
        nk_network,
        {"n": [10, 12, 14, 16], "k": 6, "sensitivity": [step / 4 for step in range(1, 13)]},
        ("mean_transient",),
        200,
        1000,
    ),
    "series_length": PaperExperiment(
        "noisy NK networks of 10 nodes, m = 100 to 30,000",
        nk_network,
        {"n": 10, "k": 2, "q": 0.01, "steps": [100, 300, 1000, 3000, 10_000, 30_000]},
        _SAMPLED,
        400,
        10_000,
    ),
    "series_size": PaperExperiment(
        "noisy NK networks of 4 to 12 nodes, m = 10,000",
        nk_network,
        {"n": _NOISY_SIZES, "k": 2, "q": 0.01, "steps": 10_000},
        _SAMPLED,
        400,
        10_000,
    ),
    "exact_nu": PaperExperiment(
        "exact ν of the same networks",
        nk_network,
        {"n": _NOISY_SIZES, "k": 2, "q": 0.01},
        ("sigma", "total_variation", "attractors"),
        400,
        10_000,
    ),
    "scaling": PaperExperiment(
        "relevant nodes of critical networks of 1,000 to 100,000 nodes",
        nk_network,
        {"n": [1000, 3000, 10_000, 30_000, 100_000], "k": 2},
        ("relevant_nodes",),
        30,
        150,
    ),
}


def sample_sizes(full: bool, most: int | None, chosen: Mapping[str, int]) -> dict[str, int]:
    """Each experiment's networks a point: as `chosen`, or else its own number up to `most`."""
    for name in chosen:
        check_choice("an experiment", name, EXPERIMENTS)
    sizes = {name: each.full if full else each.quick for name, each in EXPERIMENTS.items()}
    return {name: chosen.get(name, min(size, most or size)) for name, size in sizes.items()}


def run_experiment(
    name: str, repeats: int, folder: Path, seed: int, n_jobs: int | None = None
) -> pd.DataFrame:
    """Run or resume one sweep in `folder`, and return its means and 95% intervals."""
    experiment = EXPERIMENTS[name]
    table = sweep(
        experiment.generator,
        experiment.grid,
        repeats,
        experiment.measures,
        seed=seed,
        output=folder / f"{name}_{repeats}_seed{seed}.csv",
        n_jobs=n_jobs,
        progress=name,
    )
    return summarize(table)


def select(summary: pd.DataFrame, measure: str, **point: Any) -> pd.DataFrame:
    """The rows of a summary for one measure, at the given values of its parameters."""
    chosen = summary["measure"] == measure
    for name, value in point.items():
        chosen &= summary[name] == value
    return summary[chosen]

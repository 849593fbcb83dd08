"""The sweeps behind the paper's figures and sampled numbers.

`EXPERIMENTS` says what each sweep draws and measures, and `SAMPLES` how many networks it takes. The
letters are the paper's: n nodes, excess e, K regulators a node, sensitivity s, and a noisy series
of m steps.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from markovbn._runtime.checks import check_choice, make_rng
from markovbn.ensembles import join_modules, nk_network, random_component, summarize, sweep
from markovbn.ensembles.measures import Measures
from markovbn.ensembles.plan import Grid
from markovbn.network.network import Network


class Experiment(NamedTuple):
    """The arguments of a sweep."""

    generator: Callable[..., Network]
    grid: Grid
    measures: Measures


class Sample(NamedTuple):
    """An experiment's networks a point, in a quick run and in a full one, and what they are."""

    quick: int
    full: int
    title: str


def two_components(n: int, excess: int, seed: int) -> Network:
    """Two independent components, each of n nodes."""
    rng = make_rng(seed)
    return join_modules([random_component(n, excess, seed=rng) for _ in range(2)])


_DYNAMICS = ("entropy_if_several", "mean_transient", "one_attractor", "frozen")
_SAMPLED = ("sampled_sigma", "sampled_total_variation")
_EXCESS = [*range(11), *range(15, 101, 5)]
_NO_SELF_LOOPS = {"n": 10, "excess": [e for e in _EXCESS if e <= 80], "self_loops": False}
_CHAOTIC = {"n": [10, 12, 14, 16], "k": 6, "sensitivity": [step / 4 for step in range(1, 13)]}
_NOISY = {"n": [4, 6, 8, 10, 12], "k": 2, "q": 0.01}
_LENGTHS = [100, 300, 1000, 3000, 10_000, 30_000]
_LARGE = [1000, 3000, 10_000, 30_000, 100_000]

# Stored samples hold digests of these arguments, and would be refused after any change to them.
EXPERIMENTS = {
    "components": Experiment(random_component, {"n": 10, "excess": range(91)}, _DYNAMICS),
    "no_self_loops": Experiment(random_component, _NO_SELF_LOOPS, _DYNAMICS),
    "larger": Experiment(random_component, {"n": [12, 14, 16, 18], "excess": _EXCESS}, _DYNAMICS),
    "sensitivity": Experiment(
        random_component, {"n": 10, "excess": [0, 1, 2, 3, 5, 10, 24, 50, 90]}, "sensitivity"
    ),
    "merged": Experiment(random_component, {"n": 20, "excess": 20}, _DYNAMICS),
    "modular": Experiment(two_components, {"n": 10, "excess": 10}, "mean_transient"),
    "chaotic": Experiment(nk_network, _CHAOTIC, "mean_transient"),
    "series_length": Experiment(nk_network, _NOISY | {"n": 10, "steps": _LENGTHS}, _SAMPLED),
    "series_size": Experiment(nk_network, _NOISY | {"steps": 10_000}, _SAMPLED),
    "exact_nu": Experiment(nk_network, _NOISY, ("sigma", "total_variation", "attractors")),
    "scaling": Experiment(nk_network, {"n": _LARGE, "k": 2}, "relevant_nodes"),
}

# The full sizes of "components", "larger" and the three noisy sweeps are the paper's. It gives
# none for the others, which are round numbers, as are the quick sizes.
SAMPLES = {
    "components": Sample(1500, 26_000, "components of 10 nodes, e = 0 to 90"),
    "no_self_loops": Sample(
        500, 2500, "the same without self-loops, e = 0 to 10 and 15 to 80 in fives"
    ),
    "larger": Sample(
        150, 2000, "components of 12, 14, 16 and 18 nodes, e = 0 to 10 and 15 to 100 in fives"
    ),
    "sensitivity": Sample(200, 2000, "sensitivity of components of 10 nodes"),
    "merged": Sample(400, 2000, "components of 20 nodes, e = 20"),
    "modular": Sample(400, 2000, "pairs of components of 10 nodes, e = 10"),
    "chaotic": Sample(200, 1000, "NK networks of 10 to 16 nodes, K = 6, s = 0.25 to 3"),
    "series_length": Sample(400, 10_000, "noisy NK networks of 10 nodes, m = 100 to 30,000"),
    "series_size": Sample(400, 10_000, "noisy NK networks of 4 to 12 nodes, m = 10,000"),
    "exact_nu": Sample(400, 10_000, "exact ν of the same networks"),
    "scaling": Sample(30, 150, "relevant nodes of critical networks of 1,000 to 100,000 nodes"),
}


def sample_sizes(full: bool, most: int | None, chosen: Mapping[str, int]) -> dict[str, int]:
    """Each experiment's networks a point: as `chosen`, or else its own number up to `most`."""
    for name in chosen:
        check_choice("an experiment", name, EXPERIMENTS)
    sizes = {name: each.full if full else each.quick for name, each in SAMPLES.items()}
    return {name: chosen.get(name, min(size, most or size)) for name, size in sizes.items()}


def run_experiment(
    name: str, repeats: int, folder: Path, seed: int, n_jobs: int | None
) -> pd.DataFrame:
    """Run or resume one sweep in `folder`, and return its means and 95% intervals."""
    generator, grid, measures = EXPERIMENTS[name]
    output = folder / f"{name}_{repeats}_seed{seed}.csv"
    table = sweep(
        generator, grid, repeats, measures, seed=seed, output=output, n_jobs=n_jobs, progress=name
    )
    return summarize(table)


def select(summary: pd.DataFrame, measure: str, **point: Any) -> pd.DataFrame:
    """The rows of a summary for one measure, at the given values of its parameters."""
    chosen = summary["measure"] == measure
    for name, value in point.items():
        chosen &= summary[name] == value
    return summary[chosen]

"""The whole reproduction, as tables."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from markovbn._runtime.parallel import task_seed
from markovbn.ensembles import random_component
from markovbn.network.network import regulators_of
from markovbn.paper import claims as averages
from markovbn.paper import claims as examples
from markovbn.paper.claims import Summaries, claim_table
from markovbn.paper.experiments import EXPERIMENTS, run_experiment, select


class Reproduction(NamedTuple):
    """The data of each figure by its number, the comparison, and the tables behind it by name."""

    figures: dict[int, pd.DataFrame]
    comparison: pd.DataFrame
    tables: dict[str, pd.DataFrame]


def reproduce(
    folder: Path,
    networks: Mapping[str, int],
    *,
    seed: int,
    n_jobs: int | None,
    announce: Callable[[str], object],
) -> Reproduction:
    """Run every experiment, with its number of `networks` a point, keeping the rows in `folder`."""
    summaries, sizes = {}, []
    for number, (name, experiment) in enumerate(EXPERIMENTS.items(), 1):
        repeats = networks[name]
        announce(f"{number}/{len(EXPERIMENTS)}: {experiment.title}; {repeats:,} networks a point")
        summaries[name] = run_experiment(name, repeats, folder, seed, n_jobs)
        sizes.append((name, experiment.title, repeats, seed))
    announce("Single networks, and the clustering of the cell cycle")
    clusters = examples.cluster_cell_cycle(seed)
    sections = {
        "Relevant nodes": averages.scaling_claims(summaries),
        "Loops": examples.loop_claims(),
        "Random components": averages.component_claims(summaries),
        "Cell cycle, with Fauré's rules": examples.cell_cycle_claims(),
        "Cell cycle, with the rules as printed": examples.cell_cycle_claims(as_printed=True),
        "Segment polarity": examples.segment_polarity_claims(),
        "Two-node example": examples.two_node_claims(),
        "ν against w": averages.deviation_claims(summaries),
        "Clustering the cell cycle": examples.clustering_claims(clusters, seed),
        "Footnote on modules": averages.module_claims(summaries),
    }
    tables = {
        "sample_sizes": pd.DataFrame(sizes, columns=["experiment", "title", "networks", "seed"]),
        "clusters": clusters,
        "relevant_nodes": summaries["scaling"],
    }
    return Reproduction(_figure_data(summaries, seed), claim_table(sections), tables)


def _figure_data(summaries: Summaries, seed: int) -> dict[int, pd.DataFrame]:
    parts = [summaries[name] for name in ("no_self_loops", "components", "larger")]
    components = pd.concat([part.assign(self_loops=i > 0) for i, part in enumerate(parts)])
    panels = {"a": "series_length", "b": "series_size", "exact": "exact_nu"}
    deviations = pd.concat({panel: summaries[name] for panel, name in panels.items()})
    return {
        1: _example_arrows(seed),
        2: pd.concat([select(components, "frozen"), select(components, "one_attractor")]),
        3: select(components, "entropy_if_several"),
        4: select(components, "mean_transient"),
        5: summaries["chaotic"],
        6: deviations.astype({"steps": "Int64"}).rename_axis(["panel", None]).reset_index("panel"),
    }


def _example_arrows(seed: int, n: int = 10) -> pd.DataFrame:
    """The arrows of three components, between nodes numbered from 1."""
    rows = []
    for excess in (0, 1, 6):
        net = random_component(n, excess, seed=task_seed(seed, "example", excess))
        for target, sources in enumerate(regulators_of(net)):
            rows += [(excess, s + 1, target + 1, (s + 1) % n != target) for s in sources]
    return pd.DataFrame(rows, columns=["excess", "source", "target", "added"])

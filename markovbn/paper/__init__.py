"""The computations behind ``markovbn reproduce``: Krawitz and Shmulevich's figures and numbers.

`reproduce` runs the sweeps of `experiments`, and gathers the data of the six figures and the
comparison of `claims`. The command line writes these tables, and `markovbn.plot.paper_figures`
draws them.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from markovbn._runtime.parallel import task_seed
from markovbn.ensembles import random_component
from markovbn.network.network import regulators_of
from markovbn.paper import claims
from markovbn.paper.experiments import SAMPLES, run_experiment, select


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
    for number, (name, sample) in enumerate(SAMPLES.items(), 1):
        repeats = networks[name]
        announce(f"{number}/{len(SAMPLES)}: {sample.title}; {repeats:,} networks a point")
        summaries[name] = run_experiment(name, repeats, folder, seed, n_jobs)
        sizes.append((name, sample.title, repeats, seed))
    announce("Single networks, and the clustering of the cell cycle")
    clusters = claims.cluster_cell_cycle(seed)
    sections = {
        "Relevant nodes": claims.scaling_claims(summaries),
        "Loops": claims.loop_claims(),
        "Random components": claims.component_claims(summaries),
        "Cell cycle, with Fauré's rules": claims.cell_cycle_claims(),
        "Cell cycle, with the rules as printed": claims.cell_cycle_claims(as_printed=True),
        "Segment polarity": claims.segment_polarity_claims(),
        "Two-node example": claims.two_node_claims(),
        "ν against w": claims.deviation_claims(summaries),
        "Clustering the cell cycle": claims.clustering_claims(clusters, seed),
        "Footnote on modules": claims.module_claims(summaries),
    }
    tables = {
        "sample_sizes": pd.DataFrame(sizes, columns=["experiment", "title", "networks", "seed"]),
        "clusters": clusters,
        "relevant_nodes": summaries["scaling"],
    }
    return Reproduction(_figure_data(summaries, seed), claims.claim_table(sections), tables)


def _figure_data(summaries: claims.Summaries, seed: int) -> dict[int, pd.DataFrame]:
    """The rows of the summaries that each figure shows, by the figure's number."""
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


def _example_arrows(seed: int) -> pd.DataFrame:
    """The arrows of three components of ten nodes, which are numbered from 1."""
    rows = []
    for excess in (0, 1, 6):
        net = random_component(10, excess, seed=task_seed(seed, "example", excess))
        for target, sources in enumerate(regulators_of(net)):
            rows += [(excess, s + 1, target + 1, (s + 1) % 10 != target) for s in sources]
    return pd.DataFrame(rows, columns=["excess", "source", "target", "added"])

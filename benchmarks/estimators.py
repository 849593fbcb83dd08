"""The accuracy of the time-series estimators. It takes about half an hour of CPU.

With ``--keep FOLDER``, each finished table is stored there, and a later run reuses it.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import markovbn as mb
from benchmarks.harness import model_path, models, publish, table
from markovbn.timeseries import HMMBasins, KMeansBasins, RuleBasins, compare_estimators

SEED = 700_000
NETWORKS = 200
SLOW_NETWORKS = 40
TAUS = range(4, 11)


def random_networks(k, count=NETWORKS):
    return [mb.ensembles.nk_network(10, k, seed=SEED + 1000 * k + i) for i in range(count)]


def probabilistic(first, second):
    """A network whose first two nodes follow the rules of `second` in 3 steps of 10."""
    lines = []
    for i, node in enumerate(first.nodes):
        own, other = first.rules[node], second.rules[node]
        lines += (
            [f"{node}, {own}, 0.7", f"{node}, {other}, 0.3"] if i < 2 else [f"{node}, {own}, 1"]
        )
    return mb.parse("\n".join(lines))


def compare(name, networks, estimators=None, **settings):
    kept = None
    if "--keep" in sys.argv:
        kept = Path(sys.argv[sys.argv.index("--keep") + 1]) / f"{name}.csv"
        if kept.is_file():
            return pd.read_csv(kept, dtype={"covered": "boolean"}).fillna({"warning": ""})
    found = compare_estimators(networks, estimators, seed=SEED, **settings)
    if kept:
        found.to_csv(kept, index=False)
    return found


def summary(found):
    rows = []
    for name, own in found.groupby("estimator", sort=False):
        assert own.error_nu.notna().all(), f"{name} failed on some series"
        rows.append(
            [
                name,
                f"{own.error_nu.mean():.3f}",
                f"{own.error_w.mean():.3f}",
                f"{own.total_variation.mean():.3f}",
                f"{(own.n_basins == own.attractors).mean():.0%}",
                f"{own.agreement.mean():.1%}",
                f"{coverage(own):.1%}",
                f"{(own.warning != '').mean():.0%}",
            ]
        )
    header = ["Estimator", "Error, h(ν)", "Error, h(w)", "Total variation", "Right count"]
    return table([*header, "Right labels", "Coverage", "Warned"], rows)


def coverage(rows):
    return rows.covered[rows.attractors > 1].mean()


def cell_cycle():
    """In how many of 10 series each estimator finds two basins and h within 0.04 of ln 2."""
    estimators = {f"τ = {tau}": KMeansBasins(tau) for tau in TAUS}
    estimators |= {"default τ": KMeansBasins(), "HMM": HMMBasins(), "rules": RuleBasins()}
    found = compare("cell_cycle", mb.datasets.cell_cycle(), estimators, repeats=10)
    right = (found.n_basins == 2) & ((found.entropy - np.log(2)).abs() <= 0.04)
    return right.groupby(found.estimator).sum()[list(estimators)]


def coin_flips():
    """In how many of 10 series of coin flips each estimator finds one basin."""
    # At q = ½ every bit is a coin flip, whatever the rules are.
    silent = mb.parse("\n".join(f"x{i}, 0" for i in range(10)))
    found = compare("coin_flips", silent, q=0.5, repeats=10)
    found = found[found.estimator != "true labels"]
    return (found.n_basins == 1).groupby(found.estimator, sort=False).sum()


def targets(clean, noisy, cycle, coins):
    def error(found, name, column="error_nu"):
        return f"{found[column][found.estimator == name].mean():.4f}"

    hmm = clean[clean.estimator == "HMMBasins"]
    several = int((hmm.attractors > 1).sum())
    windows = [f"τ = {tau}" for tau in TAUS]
    return table(
        ["Quantity", "Measured", "Target"],
        [
            ["`KMeansBasins`, error against h(ν)", error(clean, "KMeansBasins"), "≤ 0.12"],
            ["`HMMBasins`, error against h(ν)", error(clean, "HMMBasins"), "≤ 0.04"],
            ["`RuleBasins`, error against h(w)", error(clean, "RuleBasins", "error_w"), "≤ 0.01"],
            ["`HMMBasins`, 2% of the bits flipped", error(noisy, "HMMBasins"), "≤ 0.07"],
            ["`HMMBasins`, coverage", f"{coverage(hmm):.1%} of {several}", "≥ 88%"],
            [
                "Cell cycle: two basins and h within 0.04 of ln 2, of 10 series, by k-means "
                "with τ = 4 to 10",
                ", ".join(map(str, cycle[windows])),
                "≥ 9",
            ],
            [
                "The same by k-means with its own τ, by the HMM and by rules",
                ", ".join(map(str, cycle.drop(windows))),
                "≥ 9",
            ],
            [
                "Coin flips: one basin, of 10 series, by k-means, the HMM and rules",
                ", ".join(map(str, coins)),
                "10",
            ],
        ],
    )


def main():
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    two, three = random_networks(2), random_networks(3)
    clean = compare("k2", two)
    noisy = compare("k2_noisy", two, measurement_noise=0.02)
    published = {model: mb.load(model_path(model)) for model in models(most=16)}
    few = two[:SLOW_NETWORKS]
    mixed = list(map(probabilistic, few, two[SLOW_NETWORKS:]))
    parts = {
        "K = 2": clean,
        "K = 2, with 2% of the recorded bits flipped": noisy,
        "K = 3": compare("k3", three),
        f"The {len(published)} published models of up to 16 nodes": compare("models", published),
    }
    checks = targets(clean, noisy, cell_cycle(), coin_flips())
    parts |= {
        f"K = 2, with 2 nodes unobserved ({len(few)} networks)": compare(
            "hidden", few, unobserved=2
        ),
        f"K = 2, with 2 nodes that have a second rule of probability 0.3 ({len(few)} networks)": (
            compare("probabilistic", mixed)
        ),
        f"K = 2, asynchronous updating ({len(few)} networks)": compare(
            "asynchronous", few, update="asynchronous"
        ),
    }
    tables = "\n\n".join(f"### {title}\n\n{summary(found)}" for title, found in parts.items())
    publish(
        "estimators",
        f"""## Accuracy of the time-series estimators

`python -m benchmarks.estimators` fits each estimator, with default settings, to one series of
m = 10,000 steps at q = 0.01 from each of {NETWORKS} random networks (n = 10, bias ½) that played no
part in choosing those settings. Errors are mean absolute errors in nats. Coverage is the share of
the networks with several attractors whose 95% interval holds the true h(ν). "True labels" counts
the steps in the true basins, and so shows the error of sampling alone.

{checks}

{tables}""",
    )


if __name__ == "__main__":
    main()

"""The time and memory of the time-series estimators, against the length of the series."""

import functools
import tracemalloc
import warnings

import markovbn as mb
from benchmarks.harness import best_time, publish, table
from markovbn.timeseries import HMMBasins, KMeansBasins, RuleBasins

LENGTHS = (10_000, 100_000)


def measure(kind, series):
    fit = functools.partial(kind(random_state=0).fit, series)
    seconds = best_time(fit, 2)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def main():
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    networks = {"cell cycle": mb.datasets.cell_cycle()}
    networks["random, K = 3"] = mb.ensembles.nk_network(10, 3, seed=0)
    rows = []
    for name, net in networks.items():
        series = [mb.simulate(net, steps, q=0.01, seed=0) for steps in LENGTHS]
        for kind in KMeansBasins, HMMBasins, RuleBasins:
            (short, small), (long, large) = (measure(kind, one) for one in series)
            times = f"{short:.2f}", f"{long:.2f}", f"{long / short:.1f}"
            sizes = f"{small:.0f}", f"{large:.0f}", f"{large / small:.1f}"
            rows.append([name, f"`{kind.__name__}`", *times, *sizes])
    header = ["Network", "Estimator", "s, m = 10⁴", "s, m = 10⁵", "Ratio"]
    publish(
        "estimator_scaling",
        f"""## Cost of the time-series estimators

`python -m benchmarks.estimator_scaling` fits each estimator to 10 nodes at q = 0.01. Times are the
best of two fits, and memory is the peak of a fit's allocations. The targets are a few seconds at
m = 10,000, and ratios of at most about 10.

{table([*header, "MB, m = 10⁴", "MB, m = 10⁵", "Ratio"], rows)}""",
    )


if __name__ == "__main__":
    main()

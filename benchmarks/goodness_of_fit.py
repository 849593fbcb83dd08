"""How often `RuleBasins` says that its network does not fit, rightly and wrongly.

``--tuning`` takes the other seeds, on which the test was developed.
"""

import sys

import numpy as np

import markovbn as mb
from benchmarks.harness import model_path, models, publish, table
from markovbn._runtime.parallel import task_seed
from markovbn.errors import collecting_warnings
from markovbn.timeseries import RuleBasins
from tests.timeseries.misfits import MISFITS

SEED = "tuning" if "--tuning" in sys.argv else "test"
ASYNCHRONOUS = {"update": "asynchronous"}
DESIGNS = {
    "3,000 steps at q = 0.01": {},
    "300 steps": {"steps": 300},
    "30,000 steps": {"steps": 30_000},
    "q = 0.001": {"q": 0.001},
    "q = 0.1": {"q": 0.1},
    "Each node's q from 0.002 to 0.05": {"q": None},
    "200 × 10 steps, random starts": {"steps": 10, "replicates": 200},
    "20% missing": {"missing": 0.2},
    "0.3% misread": {"misread": 0.003},
    "3% misread": {"misread": 0.03},
    "Asynchronous": ASYNCHRONOUS,
    "Asynchronous, rates from 1 to 5": ASYNCHRONOUS | {"fastest": 5},
    "Asynchronous, 200 × 10 steps": ASYNCHRONOUS | {"steps": 10, "replicates": 200},
    "Asynchronous, 10% missing": ASYNCHRONOUS | {"missing": 0.1},
    "Asynchronous, 1% misread": ASYNCHRONOUS | {"misread": 0.01},
    'Asynchronous, "instead"': ASYNCHRONOUS | {"convention": "instead"},
}
NETWORKS, REPEATS = 20, 10


def network(number, rng):
    """In turn: a published model, random ones with 2 and with 3 regulators, and only inputs."""
    n = int(rng.integers(4, 11))
    if number % 4 == 0:
        return mb.load(model_path(rng.choice(list(models(5, 12)))))
    if number % 4 == 3:
        return mb.Network.from_rules({f"x{i}": f"x{i}" for i in range(n)})
    return mb.ensembles.nk_network(n, 1 + number % 4, seed=rng)


def record(net, rng, steps=3000, q=0.01, replicates=1, missing=0, misread=0, fastest=1, **dynamics):
    if fastest > 1:
        dynamics["rates"] = rng.uniform(1, fastest, len(net.nodes))
    q = q or np.exp(rng.uniform(np.log(0.002), np.log(0.05), len(net.nodes)))
    runs = np.array([mb.simulate(net, steps, q, seed=rng, **dynamics) for _ in range(replicates)])
    runs ^= rng.random(runs.shape) < misread
    return np.where(rng.random(runs.shape) < missing, np.nan, runs)


def is_flagged(series):
    with collecting_warnings() as doubts:
        RuleBasins(random_state=0).fit(series)
    return any("does not fit" in doubt for doubt in doubts)


def false_alarms():
    for name, design in DESIGNS.items():
        rngs = (np.random.default_rng(task_seed(0, SEED, name, i)) for i in range(NETWORKS))
        series = (record(network(i, rng), rng, **design) for i, rng in enumerate(rngs))
        yield name, sum(map(is_flagged, series))


def power():
    for misfit in MISFITS:
        seeds = (task_seed(0, SEED, misfit.__name__, i) for i in range(REPEATS))
        series = (misfit(3000, np.random.default_rng(seed)) for seed in seeds)
        yield misfit.__doc__.rstrip("."), sum(map(is_flagged, series))


def main():
    rows = list(false_alarms())
    alarms, total = sum(count for _, count in rows), NETWORKS * len(DESIGNS)
    publish(
        "goodness_of_fit",
        f"""## Whether a learnt network fits

`python -m benchmarks.goodness_of_fit` counts the fits of `RuleBasins` that warn of a misfit. Each
design has {NETWORKS} networks of 4 to 12 nodes: published ones, random ones with 2 or 3 regulators,
and ones of inputs alone. Unless the row says otherwise, a series has 3,000 synchronous steps at
q = 0.01. Of these {total} series, which do come from noisy Boolean networks, {alarms} were flagged
({alarms / total:.1%}). That includes those whose rules were learnt wrongly.

{table(["Design", f"Flagged, of {NETWORKS}"], rows)}

These series of 7 nodes and 3,000 steps break the model, and should be flagged:

{table(["Misfit", f"Flagged, of {REPEATS}"], power())}""",
    )


if __name__ == "__main__":
    main()

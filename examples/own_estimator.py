"""A method paper's comparison: your own estimator beside the package's, on random networks."""

import numpy as np

from markovbn.ensembles import nk_network, summarize
from markovbn.timeseries import HMMBasins, KMeansBasins, compare_estimators


def likeliest_successor(series):
    """Label each step by the cycle that its most frequent observed successors lead to."""
    _, states = np.unique(series.to_numpy(), axis=0, return_inverse=True)
    counts = np.zeros((states.max() + 1,) * 2)
    np.add.at(counts, (states[:-1], states[1:]), 1)
    successor = counts.argmax(axis=1)
    # After as many steps as there are states, each is on a cycle; its least state names the cycle.
    least = np.arange(len(successor))
    for _ in range(len(successor).bit_length()):
        least, successor = np.minimum(least, least[successor]), successor[successor]
    return least[successor][states]


table = compare_estimators(
    [nk_network(n=8, k=2, seed=seed) for seed in range(10)],
    {"ours": likeliest_successor, "k-means": KMeansBasins(), "HMM": HMMBasins()},
    q=0.01,
    steps=5_000,
    measurement_noise=[0, 0.05],
    seed=0,
)
errors = summarize(table, by=["measurement_noise", "estimator"], measures="error_nu")
print("Mean absolute error against h(ν), in nats:")
print(errors.drop(columns="measure").round(3).to_string(index=False))

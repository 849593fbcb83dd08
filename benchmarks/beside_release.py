"""The speed of this package beside an earlier commit, through public calls that both have.

    python -m benchmarks.beside_release [COMMIT] [GROUP ...]

Each version gets one process for a group of cases. The two take turns at each case, so that a
change in the machine's speed meets both, and the best wall times are compared. A ratio above 1
means that this version is slower. The results are compared too; those of samplers may differ.
This only prints, since the page of benchmarks describes one version.
"""

import json
import math
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np

import markovbn as mb
from benchmarks.harness import model_path, models, random_pbn, start_in, table
from markovbn.ensembles import loop, nk_network, sweep

LAST_RELEASE = "a6fd04b"
# A case is repeated until both versions together have taken so many seconds, within these bounds
# on the turns. The first turn may load kernels, and does not count towards the seconds.
SECONDS_A_CASE, LEAST_TURNS, MOST_TURNS = 1.5, 4, 40
LARGE = ("014", "017", "025", "046", "059", "070", "077", "092", "145", "188")


def published(names):
    return {name: mb.load(model_path(name)) for name in names}


def h_w(net, **options):
    return mb.basins(net, **options).entropy


def h_nu(net, q=0.01, **options):
    return mb.stationary(net, q, **options).entropy


def each(function, nets, **options):
    return {name: partial(function, net, **options) for name, net in nets.items()}


def chaotic():
    nets = {f"K = {k}, n = {n}": nk_network(n, k, seed=0) for k, n in ((3, 24), (4, 24), (5, 22))}
    nets |= {"K = 5, n = 26": nk_network(26, 5, seed=0), "loop, n = 22": loop(22)}
    return each(h_w, nets, method="enumeration")


def products():
    nets = published(["164"]) | {f"K = {k}": nk_network(24, k, seed=0) for k in (2, 5)}
    mass = np.full(1 << 24, 2.0**-24)
    return {
        f"{name}, {convention}": partial(lambda P: float(P.rmatvec(mass)[0]), P)
        for name, net in nets.items()
        for convention in ("after", "instead")
        for P in [mb.perturbed_operator(net, 0.01, convention=convention)]
    }


def small_networks():
    def by_hand():
        return sum(h_w(nk_network(10, 2, seed=seed)) for seed in range(3000))

    def swept():
        grid = {"n": [10, 12], "k": [2]}
        return float(sweep(nk_network, grid, repeats=3000, seed=0, n_jobs=1)["entropy"].sum())

    return {"3,000 calls": by_hand, "a sweep of 6,000": swept}


def questions():
    def total(question, net):
        return float(question(net, n_jobs=1)["entropy"].sum())

    by_condition = each(partial(total, mb.conditions), published(["022", "047"]))
    return by_condition | each(partial(total, mb.screen), published(["032"]))


def estimators():
    from markovbn.timeseries import HMMBasins, KMeansBasins, RuleBasins

    series = mb.simulate(mb.datasets.cell_cycle(), 30_000, q=0.01, seed=0)
    return {
        kind.__name__: partial(lambda kind: kind(random_state=0).fit(series).entropy_, kind)
        for kind in (KMeansBasins, HMMBasins, RuleBasins)
    }


def commands():
    def analyze(*arguments):
        command = [sys.executable, "-m", "markovbn", "analyze", *map(str, arguments), "--json"]
        return json.loads(subprocess.check_output(command))["entropy"]

    cases = {name: partial(analyze, model_path(name)) for name in ("023", "022", "071")}
    return cases | {"023 --q 0.01": partial(analyze, model_path("023"), "--q", 0.01)}


SAMPLED = ("010", "064", "095", "043", "205", "071")
GROUPS = {
    "weights": lambda: each(h_w, published(models(20, 23)), method="enumeration"),
    "chaotic": chaotic,
    "symbolic": lambda: each(h_w, published(models(33, 45)), method="symbolic", time_limit=20),
    "symbolic-hard": lambda: each(h_w, published(LARGE), _transients=False),
    "asynchronous": lambda: each(h_w, published(models(14, 16)), update="asynchronous"),
    "probabilistic": lambda: each(h_nu, {n: mb.parse(random_pbn(n, n, 0)) for n in (12, 14, 16)}),
    "nu": lambda: each(h_nu, published(models(18, 24))),
    "nu-whole": lambda: each(h_nu, published(models(18, 24)), method="iteration"),
    "nu-asynchronous": lambda: each(
        h_nu, published(["026", "086"]), q=1e-9, update="asynchronous", method="iteration"
    ),
    "limit": lambda: each(lambda net: mb.stationary_limit(net).entropy, published(models(18, 24))),
    "products": products,
    "sampled-w": lambda: each(h_w, published(SAMPLED), method="sample", samples=1 << 16, seed=0),
    "sampled-nu": lambda: each(h_nu, published(SAMPLED), method="sample", steps=1 << 24, seed=0),
    "small": small_networks,
    "questions": questions,
    "estimators": estimators,
    "reading": lambda: {"all models": lambda: len(published(models()))},
    "commands": commands,
}


def serve(group):
    """Name the cases, and then run each that is asked for. A refusal takes for ever."""
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    cases = GROUPS[group]()
    print(json.dumps(list(cases)), flush=True)
    for line in sys.stdin:
        began = time.perf_counter()
        try:
            result = cases[line.strip()]()
            print(json.dumps([time.perf_counter() - began, result]), flush=True)
        except mb.TooLargeError:
            print(json.dumps([math.inf, math.nan]), flush=True)


def reply(process):
    return json.loads(next(line for line in process.stdout if line.strip()))


def best_of(name, processes):
    """For each version, the best time of a case and its result."""

    def turn(process):
        print(name, file=process.stdin, flush=True)
        return reply(process)

    turns = [list(map(turn, processes)) for _ in range(LEAST_TURNS)]
    while len(turns) < MOST_TURNS and np.array(turns)[1:, :, 0].sum() < SECONDS_A_CASE:
        turns.append(list(map(turn, processes)))
    return [min(own) for own in zip(*turns, strict=True)]


def compare(commit, group):
    """A row of the table. Each case gets a line as it is done."""
    processes = [start_in(version, serve, group) for version in (None, commit)]
    ratios, differences = [], []
    names, _ = map(reply, processes)
    for name in names:
        (now, result), (then, old_result) = best_of(name, processes)
        print(f"{group} {name}: {now:.4g} s and {then:.4g} s, {now / then:.2f}", file=sys.stderr)
        ratios.append(now / then)
        differences.append(abs(result - old_result))
    for process in processes:
        process.communicate()
    spread = (f"{of(ratios):.2f}" for of in (np.nanmin, np.nanmedian, np.nanmax))
    return [group, len(ratios), *spread, f"{np.nanmax(differences):.0e}"]


def main():
    arguments = [argument for argument in sys.argv[1:] if argument != "--write"]
    commit = arguments.pop(0) if arguments and arguments[0] not in GROUPS else LAST_RELEASE
    header = ["Group", "Cases", "Least ratio", "Median", "Most", "Largest difference of a result"]
    print(table(header, [compare(commit, group) for group in arguments or GROUPS]))


if __name__ == "__main__":
    main()

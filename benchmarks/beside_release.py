"""The speed of this package beside an earlier commit, through public calls that both have.

    python -m benchmarks.beside_release [COMMIT] [GROUP ...]

Each group of cases runs in a fresh process, in turn for the two versions, and each case counts
with its best wall time. A ratio above 1 means that this version is slower. The results of exact
cases are compared too. This only prints, since the page of benchmarks describes one version.
"""

import json
import statistics
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np

import markovbn as mb
from benchmarks.harness import model_path, models, random_pbn, run_in, table
from markovbn.ensembles import loop, nk_network, sweep

LAST_RELEASE = "a6fd04b"
ROUNDS = 3
# A case is repeated until it has taken so long. Its first call may load kernels, so that does not
# count towards this, unless it is as long as the second number.
SECONDS_A_CASE, LONG = 0.4, 5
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


def measure(group):
    """Each case's best time and its result; None if it is refused."""
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    found = {}
    for name, case in GROUPS[group]().items():
        times = []
        try:
            while sum(times[1:]) < SECONDS_A_CASE and sum(times[:1]) < LONG:
                began = time.perf_counter()
                result = case()
                times.append(time.perf_counter() - began)
            found[name] = min(times), result
        except mb.TooLargeError:
            found[name] = None
    return found


def compare(commit, group):
    """A row of the table, and a line for each case."""
    runs = [[run_in(version, measure, group) for version in (None, commit)] for _ in range(ROUNDS)]
    ratios, difference = [], 0.0
    for name in runs[0][0]:
        ours, theirs = ([run[side][name] for run in runs if run[side][name]] for side in (0, 1))
        if not (ours and theirs):
            print(f"{group} {name}: solved {len(ours)} and {len(theirs)} times", file=sys.stderr)
            continue
        (now, result), (then, old_result) = min(ours), min(theirs)
        ratios.append(now / then)
        difference = max(difference, abs(result - old_result))
        print(f"{group} {name}: {now:.4g} s and {then:.4g} s, {now / then:.2f}", file=sys.stderr)
    spread = (f"{of(ratios):.2f}" for of in (min, statistics.median, max))
    return [group, len(ratios), *spread, f"{difference:.0e}"]


def main():
    arguments = [argument for argument in sys.argv[1:] if argument != "--write"]
    commit = arguments.pop(0) if arguments and arguments[0] not in GROUPS else LAST_RELEASE
    header = ["Group", "Cases", "Least ratio", "Median", "Most", "Largest difference of a result"]
    print(table(header, [compare(commit, group) for group in arguments or GROUPS]))


if __name__ == "__main__":
    main()

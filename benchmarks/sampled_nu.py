"""How often the 95% intervals of a sampled ν hold the exact values.

This takes about half an hour. With ``--keep FILE``, each run's outcome is appended to that file
as it comes, and a later run takes up where the last one stopped.
"""

import itertools
import math
import statistics
import warnings
from functools import partial

import numpy as np

import markovbn as mb
from benchmarks.harness import models, publish, table
from benchmarks.resuming import kept_rows, processor_clock
from benchmarks.sampling import known, load
from markovbn._runtime.limits import if_in_reach
from markovbn._runtime.strategies import forcing
from markovbn.ensembles import loop, nk_network

SECONDS = 1.0
# Each group repeats its cases with new seeds until it has this many runs.
RUNS = 250
# The answers are exact to about this.
SLACK = 1e-8
# The exact result of each case, which is kept with it.
SOLVED = {}
MEASURES = ("entropy", "total_variation", "sigma")
VOTES = " | ".join(f"v{i} & v{j} & v{k}" for i, j, k in itertools.combinations(range(5), 3))


def published(name, levels=None, least_inputs=0):
    """Cases as (model, options, exact values or None to solve for them)."""
    for row in known(name):
        net, q = load(row), float(row.get("q", 1e-9))
        if (levels is None or q in levels) and len(net.inputs) >= least_inputs:
            if row.get("flips") == "not inputs":
                q = {node: q for node in net.nodes if node not in net.inputs}
            yield net, {"q": q, "convention": row.get("convention", "after")}, row


def small(levels, least_inputs=0):
    for net, options, row in published("noise", [0.01], least_inputs):
        if int(row["nodes"]) <= 16:
            yield from ((net, {**options, "q": q}, None) for q in levels)


def asynchronous(least_inputs=0):
    """Published models of 11 to 16 nodes that have several attractors in some condition."""
    for model in models(11, 16):
        net = load({"model": model})
        found = mb.basins(net, update="asynchronous")
        if found.n_attractors > 2 ** len(net.inputs) >= 2**least_inputs:
            for q, convention in ((0.01, "after"), (0.01, "instead"), (1e-5, "after")):
                yield net, {"q": q, "convention": convention, "update": "asynchronous"}, None


def large_asynchronous():
    """Published models of 17 to 130 nodes whose reduction gives a ν that differs from w."""
    for model in models(17, 130):
        net, options = load({"model": model}), {"q": 0.01, "update": "asynchronous"}
        basins = if_in_reach(partial(mb.basins, net, update="asynchronous", _transients=False), 2)
        exact = basins and if_in_reach(partial(mb.stationary, net, basins=basins, **options), 4)
        if exact and exact.total_variation > 1e-6:
            yield net, options, {name: getattr(exact, name) for name in MEASURES[:2]}


def random_cases(count):
    rng = np.random.default_rng(0)
    for seed in range(count):
        net = several_attractors(rng, probabilistic=seed % 2)
        q = [0.01, 1e-5][seed // 2 % 2]
        options = {"convention": ["after", "instead"][seed // 4 % 2]}
        if seed % 4 == 0 or seed // 8 % 2:
            options |= {"update": "asynchronous", "rates": rng.uniform(0.2, 2, 8).tolist()}
        if seed % 3 == 0:
            options["start"] = {net.nodes[0]: 1, net.nodes[1]: 0.3}
        yield net, {**options, "q": q * rng.uniform(0.3, 3, 8) if seed % 5 < 2 else q}, None


def several_attractors(rng, probabilistic):
    while True:
        net = nk_network(8, 2, seed=rng)
        net = with_second_rules(net, rng) if probabilistic else net
        if mb.basins(net, update="asynchronous").n_attractors > 1:
            return net


def with_second_rules(net, rng):
    """Two nodes sometimes copy another node instead."""
    lines = []
    for name, rule in net.rules.items():
        if name in net.nodes[:2]:
            lines += [f"{name}, {rule}, 0.8", f"{name}, {rng.choice(net.nodes)}, 0.2"]
        else:
            lines.append(f"{name}, {rule}, 1")
    return mb.parse("\n".join(lines))


def degenerate():
    nets = [
        loop(2, "even"),
        loop(6, "even"),
        mb.parse("\n".join(f"a{i}, a{i} & u{i} | a{i} & !u{i}" for i in range(3))),
        mb.parse("\n".join(f"a{i}, b{i}\nb{i}, a{i} & u | !a{i} & !u" for i in range(2))),
        mb.parse("A, !B\nB, A & C\nC, !A | B"),
    ]
    for net, q in itertools.product(nets, (0.01, 1e-5)):
        yield net, {"q": q}, None


def stuck():
    for others, q in itertools.product(("", "x, x & u | y\ny, x & v"), (1e-3, 1e-5, 1e-9)):
        lines = [f"v{i}, {VOTES}" for i in range(1, 5)] + ["v0, v1 & v2 & v3 & v4", others]
        yield mb.parse("\n".join(lines)), {"q": q}, None


def slow_nodes():
    """Networks in which no fixed number of steps lets every node forget its start."""
    latch, asynchronous = "A, A & U\nR, 1\nS, A & R\nT, !S", {"update": "asynchronous"}
    for rates, convention in itertools.product(((0.01, 1), (1, 0.001)), ("after", "instead")):
        options = {"rates": {"R": rates, "S": rates}, "convention": convention}
        yield mb.parse(latch), {"q": 1e-4, **options, **asynchronous}, None
    yield mb.parse(latch), {"q": {"A": 0.5, "S": 0.5, "U": 0.1}, "convention": "instead"}, None
    for count, q in ((2, 1e-9), (4, 1e-7)):
        coins = [f"k{i}, {value}, 0.5" for i in range(count) for value in (0, 1)]
        every = " & ".join(f"k{i}" for i in range(count))
        net = mb.parse("\n".join([*coins, f"L, L & !({every}), 1\nS, S | L & P, 1\nP, 0, 1"]))
        yield net, {"q": {"L": q, "S": q, "P": q}}, None
        yield net, {"q": {"S": 0.01, "P": 0.01}, "start": {"L": 1}}, None


def narrow_starts():
    for net, options, _ in small([0.01]):
        if len(net.nodes) <= 11 and options["convention"] == "after":
            start = "0" * len(net.nodes)
            yield net, {**options, "start": start, "update": "asynchronous"}, None


def outcome(case, seed, sampled_w=False, strategy=None, steps=None):
    """Whether each interval holds (for ν and the activities, the share that do), and widths."""
    net, options, row = case
    if row is None and id(case) not in SOLVED:
        SOLVED[id(case)] = case, mb.stationary(net, **options)
    exact = SOLVED[id(case)][1] if row is None else None
    noiseless = {key: options[key] for key in ("update", "rates", "start") if key in options}
    how = {"method": "sample", "samples": 1024, "seed": seed} if sampled_w else {}
    limits = {"steps": steps} if steps else {"time_limit": SECONDS}
    with forcing(*[strategy] * bool(strategy), required=False):
        basins = mb.basins(net, **noiseless, **how)
        with (
            warnings.catch_warnings(record=True, action="always") as said,
            processor_clock(),
        ):
            found = mb.stationary(
                net, **options, method="sample", basins=basins, seed=seed, **limits
            )
    result = {"warned": bool(said)}
    for name in MEASURES:
        if exact or name in row:
            truth, ends = getattr(exact, name) if exact else float(row[name]), f"{name}_interval"
            result[name] = share_held([truth], [getattr(found, ends)])
            result[f"{name}_width"] = float(np.ptp(getattr(found, ends))) / 2
    if exact:
        places = [exact.basins.basin_of(each.states[0]) for each in found.attractors]
        result["nu"] = share_held(exact.nu[places], found.nu_intervals)
        result["activity"] = share_held(
            [*exact.activity.values()], [*found.activity_intervals.values()]
        )
    return result


def share_held(truths, intervals):
    """Of the intervals that are more than a point; any point must be right."""
    low, high = np.transpose(intervals)
    held = (low - SLACK <= truths) & (truths <= high + SLACK)
    counted = (high - low > SLACK) | ~held
    return float(held[counted].mean()) if counted.any() else None


GROUPS = {
    "Up to 16 nodes, q = 0.01": (lambda: small([0.01]), {}),
    "Up to 16 nodes, q = 1e-5": (lambda: small([1e-5]), {}),
    "The same, both q, w sampled too": (lambda: small([0.01, 1e-5]), {"sampled_w": True}),
    "The same, conditions sampled": (
        lambda: small([0.01, 1e-5], 2),
        {"strategy": "drawn conditions"},
    ),
    "The same, w and conditions sampled": (
        lambda: small([0.01, 1e-5], 2),
        {"strategy": "drawn conditions", "sampled_w": True},
    ),
    "Up to 16 nodes, q = 0.01, `steps=100_000`": (lambda: small([0.01]), {"steps": 100_000}),
    "30 to 70 nodes, q = 0.01 and 1e-6": (lambda: published("large-noise"), {"sampled_w": True}),
    "29 to 101 nodes, q = 1e-9, against the limit": (
        lambda: published("limit"),
        {"sampled_w": True},
    ),
    "Asynchronous or probabilistic, 8 nodes": (lambda: random_cases(48), {}),
    "Asynchronous, 11 to 16 nodes": (asynchronous, {}),
    "The same, w and conditions sampled, asynchronous": (
        lambda: asynchronous(1),
        {"strategy": "drawn conditions", "sampled_w": True},
    ),
    "Asynchronous, 17 nodes or more, w sampled too": (large_asynchronous, {"sampled_w": True}),
    "ν = w, uniform shares or one attractor": (degenerate, {"sampled_w": True}),
    "Slow rates, slow latches, nodes that never flip": (slow_nodes, {}),
    "Asynchronous, from a start that reaches few attractors": (
        narrow_starts,
        {"strategy": "start only"},
    ),
    "A switch that takes two or three flips at once": (stuck, {}),
}


def line(title, results):
    def held(name):
        values = [result[name] for result in results if result.get(name) is not None]
        return f"{statistics.mean(values):.1%}" if values else ""

    def width(name):
        return f"{statistics.median(result[f'{name}_width'] for result in results):.4f}"

    warned = sum(result["warned"] for result in results)
    shares = map(held, (*MEASURES, "nu", "activity"))
    return [title, len(results), warned, *shares, *map(width, MEASURES[:2])]


def main():
    done, keep = kept_rows()
    groups = {title: [] for title in GROUPS}
    for number, (title, (cases, options)) in enumerate(GROUPS.items()):
        cases = list(cases())
        # Runs that never mix take all their time, and have nothing to average.
        runs = 30 if title.startswith("A switch") else RUNS
        for index, case in enumerate(cases * math.ceil(runs / len(cases))):
            if (key := f"{title} {index}") not in done:
                keep(key, outcome(case, 1000 * number + index, **options))
            groups[title].append(done[key])
    everything = [*itertools.chain(*groups.values())]
    rows = [*itertools.starmap(line, groups.items()), line("**All**", everything)]
    header = ["Models", "Runs", "Warned", "h(ν)", "Total variation", "σ", "Each ν", "Each activity"]
    publish(
        "sampled-nu",
        f"""## Sampled ν

`python -m benchmarks.sampled_nu`. How often the 95% intervals hold the exact value, with a new seed
for each run and at most {SECONDS} s of one core. The models are published ones, but for the rows
that describe a construction. Values that the sampler knows exactly, and gives correctly, are left
out. A run that warns has intervals that rule nothing out. The last two columns are median
half-widths. A true coverage of 95% shows as 92% to 98% in {RUNS} runs.

{table([*header, "± h(ν)", "± total variation"], rows)}
""",
    )


if __name__ == "__main__":
    main()

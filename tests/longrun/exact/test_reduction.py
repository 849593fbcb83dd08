"""The reduced result against the dense chain of the whole network."""

import pickle

import numpy as np
import pytest

import markovbn as mb
from tests.longrun import truth
from tests.longrun.truth import relative_error
from tests.reference import bits_of
from tests.starts import mass_of
from tests.strategies import forcing

PBN = "targets, factors, probabilities"
UNEVEN = [0.02, 0.3, 1e-6, 0.1, 0.5, 0.01, 1e-3, 0.2]
WAYS = [
    {"convention": convention, "update": update}
    for update in ("synchronous", "asynchronous")
    for convention in ("after", "instead")
]
# Each has the rules, the nodes that never flip, and a start.
TRAPS = {
    "dropped nodes skip updates": ("a, a & b; b, a | b; c, a; d, !c; e, c & d", "", None),
    "phases pair up": ("a, b; b, a; c, !d; d, c; e, !e & (e | !e)", "", None),
    "uneven phases": ("a, !a & b; b, b | a; c, !c & d; d, c | d; e, a & c", "", None),
    "one part falls into step later": (
        "a, !a & !b; b, a; c, !c & !d | e; d, c; e, e & !d & c",
        "",
        None,
    ),
    "a dropped loop doubles the period": ("a, !a; b, !b; c, a & !c | !a & c; d, d & d", "", None),
    "quiet oscillators keep their phase": ("a, !a; b, !b; c, c & d; d, c", "ab", {"a": 1, "b": 0}),
    "a constant sets a latch first": ("k, 1; l, l | !k; a, a & l | b; b, a & b", "kl", None),
    "a constant that flips": ("k, 0; a, a & !k; b, b | k & a; c, b", "", None),
    "a quiet constant": ("k, 0; m, !k; a, a & m; b, b | k & a; c, b", "km", None),
    "conditions shrink": ("a, s & a | b & t; b, !s & b | a & b; c, a; s, s; t, t", "st", None),
    "a chosen condition": ("a, s & a | b & t; b, b & !a; s, s; t, t", "st", {"s": 1, "t": 0.3}),
    "a condition makes an input": ("a, a | s & b; b, b & a | !a & !b; s, s", "as", None),
    "inputs start together": (
        "a, a & s | t & !a; b, b & t; s, s; t, t",
        "st",
        {("s", "t"): {"00": 0.25, "11": 0.75}},
    ),
    "a flipping input forgets its start": ("a, a & b; b, a; c, s; s, s", "", {"s": 1, "a": 0}),
    "one attractor for each condition": ("a, s & !b; b, a; c, c & a | t; s, s; t, t", "", None),
    "no loop": ("a, 1; b, a; c, !b & a", "", None),
    "only dropped nodes flip": ("a, !b; b, a; c, a & b; s, s", "abs", {"a": 1}),
    "no noise": ("a, a & b; b, a | b; c, a", "abc", {"b": 1}),
    "random phases pair up": (
        f"{PBN}; a, !a, 1; b, a, 0.5; b, b, 0.5; c, !c & e, 1; e, e | c, 0.25; e, e, 0.75",
        "",
        None,
    ),
    "random parts": (
        f"{PBN}; a, a & b, 0.5; a, a, 0.5; b, a, 1; c, c | d, 0.25; c, d, 0.75; d, c, 1; e, a, 1",
        "",
        None,
    ),
}


def trap(name):
    rules, quiet, start = TRAPS[name]
    net = mb.parse(rules.replace("; ", "\n"))
    return net, [q * (node not in quiet) for node, q in zip(net.nodes, UNEVEN, strict=False)], start


@forcing("reduction")
def check(net, q, start=None, convention="after", **scheme):
    n = len(net.nodes)
    given, noisy = truth.matrices(net, q, convention, **scheme)
    mass = mass_of(net.nodes, start)
    pi, ends = truth.long_run(noisy, mass), truth.absorption(given)
    s = mb.stationary(net, q, convention=convention, start=start, **scheme)
    assert relative_error(s.nu, pi @ ends) <= s.error <= 1e-10
    assert relative_error(s.weights, mass @ ends) <= 1e-10
    assert s.classes == len(truth.closed_classes(noisy))
    s = pickle.loads(pickle.dumps(s))
    assert relative_error(list(s.activity.values()), pi @ bits_of(range(2**n), n)) <= 1e-10
    assert s.activity_intervals is None
    assert relative_error(s.pi, pi) <= 1e-10


@pytest.mark.parametrize("name", TRAPS)
def test_each_trap(name):
    for way in WAYS:
        check(*trap(name), **way)


def random_case(seed):
    """Small modules that read earlier ones or none, under any scheme, noise and start."""
    rng = np.random.default_rng(seed)
    n, rules, random = rng.integers(3, 7), [], rng.random() < 0.25

    def rule(names):
        picked = rng.choice(names, rng.integers(1, 4)) if names else [rng.choice(["0", "1"])]
        words = [rng.choice(["", "!"], p=[0.7, 0.3]) + name for name in picked]
        return "".join(word + rng.choice([" & ", " | "]) for word in words)[:-3]

    nodes = []
    while len(nodes) < n:
        earlier = [name for name in nodes if rng.random() < 0.5]
        module = [f"x{len(nodes) + i}" for i in range(min(rng.integers(1, 3), n - len(nodes)))]
        kind = rng.choice(["input", "loop", "loop", "loop", "reader"])
        for name in module:
            read = {"input": [], "loop": 2 * module + earlier, "reader": earlier}[kind]
            shares = [0.25, 0.75] if random and kind != "input" and rng.random() < 0.5 else [1]
            rules += [f"{name}, {name if kind == 'input' else rule(read)}, {p}" for p in shares]
        nodes += module
    net = mb.parse("\n".join([PBN, *rng.permutation(rules)]))
    q = rng.choice(UNEVEN, n) * (rng.random(n) < rng.choice([0.6, 1]))
    if rng.random() < 0.4:
        q[[net.nodes.index(name) for name in net.inputs]] = 0
    starts = [None, {name: rng.choice([0, 0.25, 1]) for name in nodes if rng.random() < 0.5}]
    start = [*starts, rng.dirichlet(np.ones(2**n))][rng.choice(3, p=[0.45, 0.45, 0.1])]
    way = dict(WAYS[rng.choice(4, p=[0.45, 0.15, 0.25, 0.15])])
    if way["update"] == "asynchronous" and rng.random() < 0.6:
        rates = [1, 1, 0.01, 0, (1, 3), (0, 1), (2, 0)]
        way["rates"] = {name: rates[rng.integers(len(rates))] for name in nodes[1:]}
    return net, q, start, way


@pytest.mark.parametrize("seed", range(50))
def test_random_modules(seed):
    net, q, start, way = random_case(seed)
    check(net, q, start, **way)


@pytest.mark.parametrize("name", ["uneven phases", "a chosen condition", "random parts"])
def test_a_sweep_is_its_levels(name):
    net, q, start = trap(name)
    levels, scale = [0.1, 0, 1e-7, 0.1], 2 * np.array(q)
    with forcing("reduction"):
        sweep = mb.noise_sweep(net, levels, scale=scale, start=start)
    for level, nu, distance in zip(levels, sweep.nu, sweep.total_variation, strict=True):
        s = mb.stationary(net, level * scale, start=start)
        np.testing.assert_allclose(nu, s.nu, rtol=1e-12)
        assert distance == pytest.approx(s.total_variation)


@pytest.mark.parametrize("way", WAYS, ids=lambda way: " ".join(way.values()))
@pytest.mark.parametrize(
    "name", ["dropped nodes skip updates", "one attractor for each condition", "no loop"]
)
def test_the_questions_speak_of_the_whole_network(name, way):
    net, q, _ = trap(name)
    with forcing("reduction"):
        reduced = mb.stationary(net, q, **way)
    whole = mb.stationary(net, q, **way)
    for question in (
        lambda s: mb.basin_chain(s).switching,
        lambda s: mb.counting_variance(s).variance,
        mb.passage_times,
        # Rounding moves an eigenvalue 0, so only times of a step or more mean anything.
        lambda s: max(mb.relaxation_time(s), 1),
    ):
        np.testing.assert_allclose(question(reduced), question(whole), rtol=1e-6)

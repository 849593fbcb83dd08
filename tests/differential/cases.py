"""A case is one call of the package: a network and a crossing of the options, drawn from a seed."""

from dataclasses import dataclass

import numpy as np

import markovbn as mb
from tests.differential.networks import (
    Network,
    core_of_motifs,
    core_of_oscillators,
    core_with_relay,
    core_with_slow_latch,
    core_without_loops,
    padded,
    pick,
    pick_some,
)

RING = 30
UP_AND_DOWN = [1, (0.01, 1), (1, 0.01), (3, 0.5), (0.2, 1)]
AT_ONCE = [1, 1, (1e12, 0)]
METHODS = {
    "basins": ["auto", "auto", "enumeration", "igraph", "symbolic"],
    "stationary": ["auto", "auto", "auto", "elimination", "iteration", "eigs"],
}

# What a case is drawn from. A value that is listed twice is twice as likely.
CHOICES = {
    "function": ["basins"] * 3 + ["stationary"] * 5 + ["stationary_limit", "conditions", "screen"],
    "update": ["synchronous", "asynchronous"],
    "probabilistic": [False, False, True],
    "core": [core_of_motifs] * 10 + [core_with_slow_latch, core_with_relay],
    # Size 0 is no padding. The others lie past the sizes that are solved whole, and past a word.
    "size": [0] * 9 + [10, 13, 14, 36, 48, 66, 70, 130, 134],
    "ring": [0] * 9 + [RING],
    "q": ["none"] + ["same"] * 4 + ["not inputs", "some", "spread"],
    "level": [1e-9, 1e-7, 1e-4, 1e-3, 0.01, 0.01, 0.1, 0.3],
    "rates": [
        None,
        None,
        [0.5, 1, 3],
        UP_AND_DOWN,
        [1e-4, 0.01, 1, 100, (1e-3, 10)],
        [0, 1, 2, (0, 1), (1, 0)],
        AT_ONCE,
    ],
    "start": ["uniform"] * 3 + ["all off", "state", "values", "probabilities", "signal"],
}

# Crossings that are hard for a sampler, and that independent draws would seldom make.
ASYNCHRONOUS = {"update": ["asynchronous"]}
HARD_CROSSINGS = [
    # The start reaches few attractors, and the whole state space is out of reach.
    ASYNCHRONOUS
    | {"function": ["stationary", "conditions", "screen"], "ring": [RING], "size": [0]}
    | {"start": ["all off", "state"]},
    # A node forgets its start far more slowly in one direction.
    ASYNCHRONOUS
    | {"function": ["stationary"], "size": [0], "ring": [0], "rates": [UP_AND_DOWN]}
    | {"q": ["same"], "level": [1e-4, 1e-6], "core": [core_without_loops, core_of_motifs]},
    # News takes long to pass down a chain, with or without noise.
    ASYNCHRONOUS
    | {"function": ["basins", "stationary"], "size": [36, 130], "ring": [0], "rates": [None]}
    | {"q": ["none", "none", "same"], "core": [core_of_oscillators]},
    # Flips are rare, and their effect outlasts everything else.
    {"function": ["stationary"], "core": [core_with_slow_latch], "size": [0], "ring": [0]}
    | {"probabilistic": [True], "q": ["same"], "level": [1e-7, 1e-9]},
    # The runs that a time limit cuts short are not a fair sample of all.
    ASYNCHRONOUS
    | {"function": ["basins"], "core": [core_with_relay], "size": [0], "ring": [0]}
    | {"rates": [[1, (1e12, 0)]], "start": ["signal"]},
]


@dataclass(frozen=True)
class Case:
    """The call ``function(network, **options)``, and the nodes that its tables are asked about."""

    seed: int
    function: str
    network: Network
    options: dict
    watched: tuple
    # Whether to leave out the activities of a long chain that are sampled when they are read,
    # which can take a minute.
    quick: bool

    @property
    def may_sample(self):
        return self.options.get("method") == "sample" or self.options.get("fallback", False)

    @property
    def scheme(self):
        return self.options["update"] + " probabilistic" * self.network.probabilistic

    def call(self):
        return getattr(mb, self.function)(mb.parse(self.network.text()), **self.options)

    def __str__(self):
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"mb.{self.function}(mb.parse({self.network.text()!r}), {options})"


def draw_case(seed):
    """The case of this seed. Every third seed may sample, and the others are exact."""
    rng = np.random.default_rng(seed)
    sampled = seed % 3 == 2
    is_hard = rng.random() < (0.5 if sampled else 0.1)
    choices = CHOICES | (pick(rng, HARD_CROSSINGS) if is_hard else {})
    chosen = {name: pick(rng, values) for name, values in choices.items()}
    function, update = chosen["function"], chosen["update"]
    if sampled and function == "stationary_limit":
        function = "stationary"
    is_table = function in ("conditions", "screen")
    ring = chosen["ring"] if sampled and update == "asynchronous" else 0
    network = padded(rng, chosen["core"](rng, chosen["probabilistic"]), chosen["size"], ring)
    watched = {*pick_some(rng, network.core, 2), pick(rng, network.nodes), network.nodes[-1]}
    quick = seed % 25 != 24
    if quick and is_table and (update == "asynchronous" or network.probabilistic):
        watched -= set(network.followers[3:])
    watched = tuple(pick_some(rng, sorted(watched), 3))

    options = {"update": update, "start": draw_start(rng, network, chosen["start"])}
    if update == "asynchronous":
        options["rates"] = draw_rates(rng, network, chosen["rates"])
    if function == "stationary_limit":
        scale = per_node(rng, network, [0, 1, 1, 0.1, 0.5])
        options["scale"] = pick(rng, [1.0, scale if any(scale.values()) else 1.0])
    elif function == "stationary" or (is_table and rng.random() < 0.7):
        options["q"] = draw_q(rng, network, chosen["q"], chosen["level"])
    if function != "basins":
        options["convention"] = pick(rng, ["after", "instead"])
    if is_table:
        options |= draw_rows(rng, function, network) | {"watch": watched, "n_jobs": 1}
        options |= {"fallback": sampled, "time_limit": 1.0 if sampled else None}
    elif sampled:
        options |= draw_sampling(rng, function, network, options.get("q"))
    elif function in METHODS:
        options["method"] = pick(rng, METHODS[function])
    if "q" in options and len(network.nodes) > 28 and not sampled:
        # Otherwise the activities along a chain are solved for as long as they take.
        options["time_limit"] = 1.0
    if function != "stationary_limit":
        options["seed"] = seed
    options = {name: value for name, value in options.items() if value is not None}
    return Case(seed, function, network, options, watched, quick)


def per_node(rng, network, values):
    """A value for each node. The padding has one for all, or one each."""
    common, core = pick(rng, values), network.core
    alike = rng.random() < 0.6
    return {
        node: common if alike and node not in core else pick(rng, values) for node in network.nodes
    }


def draw_q(rng, network, kind, level):
    """No noise, the same for all nodes, or a level for each with some that never flip."""
    return {
        "none": 0,
        "same": level,
        "not inputs": {node: level for node in network.nodes if node not in network.inputs},
        "some": per_node(rng, network, [0, level, level]),
        "spread": per_node(rng, network, [0, 1e-6, 0.01, 0.2, 0.5]),
    }[kind]


def draw_rates(rng, network, values):
    """One of these numbers or (up, down) pairs for each node of the core.

    A follower's rate is one positive number, and a ring's is 1, as their closed forms require.
    """
    if values is None:
        return None
    rates = {node: pick(rng, values) for node in network.core}
    if not any(np.any(rate) for rate in rates.values()):
        rates[network.core[0]] = 1
    others = pick_some(rng, network.followers, pick(rng, [0, 3]))
    return rates | {node: pick(rng, [0.05, 0.5, 4]) for node in others}


def draw_start(rng, network, kind):
    """Uniform; one state; or values or probabilities for some nodes, those of the padding too."""
    nodes, inputs = network.nodes, network.inputs
    some = pick(rng, [pick_some(rng, network.core, 2), inputs, pick_some(rng, nodes, 50)])
    return {
        "uniform": None,
        "all off": dict.fromkeys(nodes, 0),
        "state": {node: pick(rng, [0, 1]) for node in nodes},
        "values": {node: pick(rng, [0, 1]) for node in some},
        "probabilities": {node: pick(rng, [0, 1, 0.6, 0.6]) for node in some},
        "signal": dict.fromkeys(nodes, 0) | dict.fromkeys(inputs, 0.6),
    }[kind] or None


def draw_rows(rng, function, network):
    """The inputs that `conditions` varies, or the pins of `screen`."""
    if function == "conditions":
        most = 1 if network.has_long_ring else pick(rng, [2, 2, 5])
        return {"inputs": pick_some(rng, network.inputs, most)}
    pins = [{node: pick(rng, [0, 1])} for node in pick_some(rng, network.core, 2)]
    together = {node: value for pin in pins for node, value in pin.items()}
    return {"pins": pins[:1] if network.has_long_ring else [*pins, together][: 2 * len(pins) - 1]}


def draw_sampling(rng, function, network, q):
    """Sampling that is asked for, or is the fallback of a method that may be out of reach."""
    options = {"method": "sample"}
    if rng.random() < (0.7 if network.has_long_ring else 0.15):
        options = {"method": pick(rng, METHODS[function]), "fallback": True}
    if function == "basins":
        return options | {"samples": pick(rng, [500, 4000]), "time_limit": pick(rng, [0.5, 2.0])}
    levels = [level for level in (q.values() if isinstance(q, dict) else [q]) if level]
    steps = round(3000 / min(levels)) if levels and rng.random() < 0.5 else None
    return options | {"steps": steps, "time_limit": 2.0}

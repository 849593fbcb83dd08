"""Random networks with the structure of published ones, in a form that owes nothing to the package.

An expression is 0, 1, a node's name, ``("!", x)``, ``("&", x, y, ...)`` or ``("|", x, y, ...)``.
A node has one or more expressions, each with the probability that it is the one applied.

A network is a *core* of a few nodes, which the reference solves over all its states, and *padding*
that the core does not read and whose effect the reference knows in closed form.
"""

from dataclasses import dataclass

MOST_CORE_NODES = 8


@dataclass(frozen=True)
class Network:
    """The rules in node order, and which nodes are padding.

    A *follower* is a constant, or copies or negates a core node or an earlier follower. A *ring* is
    a loop of copies. An unread input is a ring of one node. A longer ring is used only under
    asynchronous updating, where it ends all off or all on, and so acts as an input does, although
    no reduction can remove its nodes.
    """

    rules: dict
    followers: tuple = ()
    rings: tuple = ()

    @property
    def nodes(self):
        return list(self.rules)

    @property
    def core(self):
        padding = set(self.followers).union(*self.rings)
        return [node for node in self.rules if node not in padding]

    @property
    def inputs(self):
        return [node for node, rule in self.rules.items() if rule == always(node)]

    @property
    def probabilistic(self):
        return any(len(rule) > 1 for rule in self.rules.values())

    @property
    def has_long_ring(self):
        return any(len(ring) > 1 for ring in self.rings)

    def text(self):
        """The network as `markovbn.parse` reads it."""
        return "\n".join(
            f"{node}, {written(expression)}" + (f", {chance}" if self.probabilistic else "")
            for node, rule in self.rules.items()
            for expression, chance in rule
        )


def always(expression):
    """The rule that has just this expression."""
    return ((expression, 1),)


def written(expression):
    if not isinstance(expression, tuple):
        return str(expression)
    operator, *operands = expression
    if operator == "!":
        return "!" + written(operands[0])
    return "(" + f" {operator} ".join(map(written, operands)) + ")"


def pick(rng, options):
    """One of the options, as the Python object that it is."""
    return options[rng.integers(len(options))]


def pick_some(rng, options, count):
    return [options[i] for i in rng.permutation(len(options))[:count]]


def literal(rng, node):
    return node if rng.random() < 0.6 else ("!", node)


def random_expression(rng, nodes):
    """A formula of up to three of the nodes, with AND, OR or exclusive OR between them."""
    first, *others = (literal(rng, node) for node in pick_some(rng, nodes, rng.integers(1, 4)))
    for other in others:
        exclusive = ("|", ("&", first, ("!", other)), ("&", ("!", first), other))
        first = pick(rng, [("&", first, other), ("|", first, other)] * 3 + [exclusive])
    return first


# Each motif gives expressions to some of the `new` names, and may read the `old` nodes.


def an_input(rng, new, old):
    return {new[0]: new[0]}


def a_constant(rng, new, old):
    return {new[0]: pick(rng, [0, 1])}


def a_chain(rng, new, old):
    first = random_expression(rng, old) if old else pick(rng, [0, 1])
    return dict(zip(new[: rng.integers(1, 4)], [first, *new], strict=False))


def a_cycle(rng, new, old):
    """A separate loop, which oscillates if it has an odd number of negations."""
    loop = new[: rng.integers(1, 5)]
    return {node: literal(rng, loop[i - 1]) for i, node in enumerate(loop)}


def an_oscillator(rng, new, old):
    """A node that negates itself, perhaps only while another allows it."""
    gates = [literal(rng, node) for node in pick_some(rng, old, rng.integers(2))]
    return {new[0]: ("&", ("!", new[0]), *gates)}


def a_switch(rng, new, old):
    """Two nodes that inhibit each other, or nodes that take several flips at once to turn on."""
    members = new[: rng.integers(2, 4)]
    if len(members) == 2 and rng.random() < 0.6:
        rules = {members[0]: ("!", members[1]), members[1]: ("!", members[0])}
    else:
        rules = dict.fromkeys(members, ("&", *members))
    if old and rng.random() < 0.5:
        rules[new[0]] = (pick(rng, "&|"), rules[new[0]], literal(rng, pick(rng, old)))
    return rules


def a_latch(rng, new, old):
    """A node that keeps its value until some others show one combination."""
    if not old:
        return an_input(rng, new, old)
    trigger = ("&", *(literal(rng, node) for node in pick_some(rng, old, rng.integers(1, 6))))
    return {new[0]: pick(rng, [("|", new[0], trigger), ("&", new[0], ("!", trigger))])}


def a_tangle(rng, new, old):
    members = new[: rng.integers(2, 6)]
    return {node: random_expression(rng, members + old) for node in members}


MOTIFS = [an_input, a_constant, a_chain, a_cycle, an_oscillator, a_switch, a_latch, a_tangle]


def core_of_motifs(rng, probabilistic):
    size = pick(rng, [1, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, MOST_CORE_NODES])
    names, rules = list("ABCDEFGH"[:size]), {}
    while len(rules) < size:
        motif = pick(rng, MOTIFS)(rng, names[len(rules) :], list(rules))
        rules |= {node: always(expression) for node, expression in motif.items()}
    for node in pick_some(rng, names, rng.integers(1, 4) if probabilistic else 0):
        usual, rare = pick(rng, [(0.5, 0.5), (0.7, 0.3), (0.99, 0.01)])
        other = pick(rng, [0, 1, node, random_expression(rng, names)])
        rules[node] = ((rules[node][0][0], usual), (other, rare))
    return rules


def core_with_slow_latch(rng, probabilistic):
    """L stays on until all coins are on at once, and meanwhile lets a pulse P set the memory S.

    So a flip of L has an effect for thousands of steps, while the coins forget theirs at once.
    """
    coins = [f"C{i}" for i in range(rng.integers(2, 5))]
    off, on = pick(rng, [(0.5, 0.5), (0.9, 0.1), (0.9, 0.1), (0.99, 0.01)])
    rules = {coin: ((0, off), (1, on)) if probabilistic else always(("!", coin)) for coin in coins}
    return rules | {
        "L": always(("&", "L", ("!", ("&", *coins)))),
        "S": always(("|", "S", ("&", "L", "P"))),
        "P": always(0),
    }


def core_without_loops(rng, probabilistic):
    """A constant and nodes that follow it, so that only their rates set how soon they forget."""
    rules = {"A": ((1, 0.7), (0, 0.3)) if probabilistic else always(pick(rng, [0, 1]))}
    for node in "BCD"[: rng.integers(4)]:
        rules[node] = always(random_expression(rng, list(rules)))
    return rules


def core_of_oscillators(rng, probabilistic):
    """Two nodes that never rest, and one that reads them, so that no chain below them settles."""
    rules = {node: always(("!", node)) for node in "AB"}
    reader = (pick(rng, "&|"), "A", "B")
    return rules | {"C": ((reader, 0.7), (1, 0.3)) if probabilistic else always(reader)}


def core_with_relay(rng, probabilistic):
    """A signal that is handed on, so that a run's length depends on where it will end."""
    names = "SABC"[: rng.integers(3, 5)]
    rules = {node: always(source) for node, source in zip(names, "S" + names, strict=False)}
    return rules | ({"A": (("S", 0.7), ("A", 0.3))} if probabilistic else {})


def padded(rng, core, size, ring):
    """The core among `size` nodes in all, with a ring of `ring` nodes if that is not 0."""
    loop = tuple(f"r{i}" for i in range(ring))
    rules = core | {node: always(loop[i - 1]) for i, node in enumerate(loop)}
    room = max(size - len(rules), 0)
    n_inputs = min(pick(rng, [0, 0, 1, 3, 40, room]), room)
    inputs = [f"u{i}" for i in range(n_inputs)]
    n_constants = min(pick(rng, [0, 0, 2, room]), room - n_inputs)
    followers = {f"k{i}": pick(rng, [0, 1]) for i in range(n_constants)}
    chance_of_new_chain, source = pick(rng, [0, 0, 0.05, 1]), pick(rng, list(core))
    for i in range(room - n_inputs - n_constants):
        if rng.random() < chance_of_new_chain:
            source = pick(rng, list(core))
        followers[f"c{i}"] = source if rng.random() < 0.9 else ("!", source)
        source = f"c{i}"
    rules |= {node: always(node) for node in inputs}
    rules |= {node: always(expression) for node, expression in followers.items()}
    rings = [(node,) for node in inputs] + [loop] * bool(ring)
    order = node_order(rng, list(core), [node for node in rules if node not in core])
    return Network({node: rules[node] for node in order}, tuple(followers), tuple(rings))


def node_order(rng, core, padding):
    """The core scattered among the padding, or across the end of a 64-bit word from either side."""
    core = pick_some(rng, core, len(core))
    if rng.random() < 0.4:
        return pick_some(rng, core + padding, len(core + padding))
    before = max(pick(rng, [64, 128] if len(padding) > 120 else [64]) - len(core) // 2, 0)
    order = padding[:before] + core + padding[before:]
    return order if rng.random() < 0.6 else order[::-1]

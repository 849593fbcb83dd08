"""MaBoSS's .bnd files, which give each node a rate of rising and a rate of falling.

In MaBoSS the rates define the dynamics, and ``logic`` is only a convenience for writing them. A
node at 0 rises at ``rate_up`` and one at 1 falls at ``rate_down``. So a node flips wherever its
rate is positive, and we take that as its rule. The rates themselves become the network's
`Kinetics`, with which its asynchronous chain ends in each attractor as often as MaBoSS does.

A file that we write holds its rates as numbers, so its .cfg file has only the start.
"""

import graphlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from markovbn.errors import ParseError
from markovbn.formats.maboss_config import Config
from markovbn.formats.maboss_expressions import Cases, Evaluator, Scanner, Token, indicator, nonzero
from markovbn.formats.saving import IDENTIFIER, Draft, Written, fits
from markovbn.network.annotations import (
    Kinetics,
    RateCase,
    annotated,
    depends_on_state,
    kinetics_of,
    mean_rates,
    restricted,
)
from markovbn.network.circuit import FALSE, TRUE
from markovbn.network.influence import satisfiable
from markovbn.network.network import Choice, Network, assemble
from markovbn.network.printer import WITH_XOR
from markovbn.network.rule import NamedRule, RuleBuilder
from markovbn.network.tokens import Document, listed, shown

# A node's variables, each with its postfix expression.
Block: TypeAlias = dict[str, list[Token]]

# MaBoSS's mutants have rates near 1e308, meaning "at once". Floats cannot hold their odds.
# So a rate above the first number is cut to the second times the largest other rate. A slower move
# then wins a race once in 1e15, which is about the precision of a float.
_INSTANT, _MUCH_FASTER = 1e100, 1e15
_DYNAMICS = ("logic", "rate_up", "rate_down")
_PLAIN = fits(IDENTIFIER)
# MaBoSS's words beside the operators, true and false, which no format takes as names.
_KEYWORDS = ("node", "single_expression", "custom_pop_output")


class _Node(NamedTuple):
    """A node's rule, and the states in which it has each rate, as literals of `builder`."""

    rule: NamedRule
    builder: RuleBuilder
    rises: Cases
    falls: Cases
    follows_logic: bool


def read(document: Document) -> Network:
    """Read a network with the configurations that are attached to its document."""
    blocks = _blocks(Scanner(document))
    config = Config(document, blocks)
    nodes = {name: _node(document, name, blocks, config.parameters) for name in blocks}
    if others := [name for name, node in nodes.items() if not node.follows_logic]:
        document.note(
            f"the rules of {listed(others)} differ from their logic: a node flips wherever its "
            "rate is positive"
        )
    net = assemble({name: node.rule for name, node in nodes.items()})
    return annotated(net, (), _kinetics(document, nodes)._replace(start=config.start))


def _kinetics(document: Document, nodes: Mapping[str, _Node]) -> Kinetics:
    """The rates of all nodes, with those that mean "at once" cut down."""
    every = {name: [*node.rises, *node.falls] or [1.0] for name, node in nodes.items()}
    ordinary = (rate for rates in every.values() for rate in rates if rate < _INSTANT)
    most = _MUCH_FASTER * max(ordinary, default=1)
    if instant := [name for name, rates in every.items() if max(rates) > most]:
        document.note(f"the rates of {listed(instant)} mean 'at once', and are cut to {most:g}")
    cases = {name: _cases(name, node, most) for name, node in nodes.items()}
    rates = ((name, *mean_rates(own)) for name, own in cases.items())
    varying = tuple((name, own) for name, own in cases.items() if depends_on_state(own))
    return Kinetics(tuple(entry for entry in rates if entry[1:] != (1, 1)), varying=varying)


def _cases(name: str, node: _Node, most: float) -> tuple[RateCase, ...]:
    """A node's rates in order, none of them above `most`."""
    conditions: dict[tuple[bool, float], int] = {}
    for rises, rates in ((True, node.rises), (False, node.falls)):
        for rate, where in rates.items():
            key = rises, min(rate, most)
            conditions[key] = node.builder.or_(conditions.get(key, FALSE), where)
    cases = [
        RateCase(rises, rate, *_trimmed(node.builder, where))
        for (rises, rate), where in sorted(conditions.items())
    ]
    return restricted(name, cases, {}) if depends_on_state(cases) else tuple(cases)


def _blocks(scanner: Scanner) -> dict[str, Block]:
    """Each node's block. ``A : rule`` and ``A, rule`` are short for one with only a logic."""
    blocks: dict[str, Block] = {}
    while scanner.token.kind != "end":
        name = scanner.name("a block such as 'node A { logic = B; }'")
        if name.text.lower() in ("division", "death") and scanner.token.text == "{":
            reason = "this is a PopMaBoSS model of a population, which is not read"
            raise scanner.document.error(name.offset, reason)
        if scanner.accept(":") or scanner.accept(","):
            block = {"logic": scanner.expression()}
        elif name.text.lower() == "node":
            name, block = scanner.name("a node's name"), _block(scanner)
        else:
            raise scanner.document.error(name.offset, f"expected 'node', not {shown(name.text)}")
        scanner.accept(";")
        words = [name.text, *(token.text for token in block.get("logic", [])[:2])]
        if words != ["targets", "factors"] and blocks.setdefault(name.text, block) is not block:
            raise scanner.document.error(name.offset, f"the node {name.text} is defined twice")
    if not blocks:
        raise ParseError("found no nodes", scanner.document.source)
    return blocks


def _block(scanner: Scanner) -> Block:
    """The variables between a node's braces. Descriptions in quotes are skipped."""
    block = {}
    scanner.expect("{")
    while not scanner.accept("}"):
        _, variable, offset, _ = scanner.name("a line such as 'logic = B;', or '}'")
        if variable not in _DYNAMICS and (meant := variable.lower()) in _DYNAMICS:
            scanner.document.note(f"as in MaBoSS, {variable} is only a local, not {meant}", offset)
        scanner.expect("=")
        if scanner.token.kind == "string" and variable not in _DYNAMICS:
            scanner.take()
        else:
            block[variable] = scanner.expression()
        if scanner.token.text != "}":
            scanner.expect(";")
    return block


def _node(
    document: Document, name: str, blocks: Mapping[str, Block], parameters: Mapping[str, float]
) -> _Node:
    """Evaluate a node's block. A missing rate is 1 towards its logic, or 0 if it has none."""
    evaluator, block = Evaluator(document), blocks[name]
    builder = evaluator.builder
    values: dict[str, Cases] = {}

    def look_up(token: Token) -> Cases:
        if token.kind == "name" and token.text in blocks:
            return indicator(builder.argument(token.text))
        if token.kind == "local" and _local(token) in values:
            return values[_local(token)]
        if token.kind == "parameter" and token.text in parameters:
            return {parameters[token.text]: TRUE}
        advice = "; put the .cfg file beside this one, or name it with config= (--config)"
        unset = "is not set" + (" in the .cfg file" if document.companions else advice)
        problem = {"name": "is not a node", "local": f"is not defined in the block of {name}"}
        raise document.error(token.offset, f"{shown(token.text)} {problem.get(token.kind, unset)}")

    for variable in _in_order(document, name, block):
        values[variable] = evaluator.evaluate(block[variable], look_up)
    logic = nonzero(values["logic"]) if "logic" in values else None
    up = values.get("rate_up", indicator(FALSE if logic is None else logic))
    down = values.get("rate_down", indicator(FALSE if logic is None else logic ^ 1))
    own = builder.argument(name)
    rule = builder.choose(own, nonzero(down) ^ 1, nonzero(up))
    rises, falls = _rates(builder, up, own ^ 1), _rates(builder, down, own)
    for variable, rates in (("rate_up", rises), ("rate_down", falls)):
        for rate in (rate for rate in rates if not rate > 0):
            raise document.error(block[variable][0].offset, f"{variable} of {name} is {rate:g}")
    follows_logic = logic is None or not satisfiable(builder, builder.xor(rule, logic))
    return _Node(_trimmed(builder, rule), builder, rises, falls, follows_logic)


def _local(token: Token) -> str:
    """The name of the variable in ``@name``."""
    return token.text[1:].lstrip()


def _in_order(document: Document, name: str, block: Block) -> list[str]:
    """A block's variables, each after those that it reads."""
    reads = {
        variable: [_local(t) for t in tokens if t.kind == "local" and _local(t) in block]
        for variable, tokens in block.items()
    }
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        variable = error.args[1][0]
        reason = f"@{variable} of {name} is defined by itself"
        raise document.error(block[variable][0].offset, reason) from None


def _rates(builder: RuleBuilder, value: Cases, where: int) -> Cases:
    """The cases other than 0 that occur `where` the node could make this move.

    A single positive rate, which is the usual case, is kept without the test that it occurs.
    """
    cases = {rate: builder.and_(where, case) for rate, case in value.items() if rate != 0}
    if len(cases) == 1 and next(iter(cases)) > 0:
        return cases
    return {rate: case for rate, case in cases.items() if satisfiable(builder, case)}


def _trimmed(builder: RuleBuilder, literal: int) -> NamedRule:
    """The rule of `literal`, without the nodes that only other literals of `builder` read."""
    rule, names = builder.rule(literal)
    used = rule.circuit.last_uses()
    unused = {i: 0 for i in range(len(names)) if i + 1 not in used}
    return rule.restrict(unused), tuple(name for i, name in enumerate(names) if i not in unused)


def write(net: Network) -> Written:
    """The network with its rates, and a .cfg file with its start."""
    draft = Draft(net, lambda name: _PLAIN(name) and name.lower() not in _KEYWORDS)
    draft.add_pins("//")
    rates, varying = net.rates, dict(kinetics_of(net).varying)
    for node, (choice,) in enumerate(draft.choices):
        up, down = rates.get(net.nodes[node], (1, 1))
        cases = varying.get(net.nodes[node], ())
        rises = _rate(draft, node, [case for case in cases if case.rises], up)
        falls = _rate(draft, node, [case for case in cases if not case.rises], down)
        draft.add(f"node {draft.names[node]} {{")
        draft.add(f"  logic = {draft.formula(node, choice, WITH_XOR)};")
        draft.add(f"  rate_up = @logic ? {rises} : 0;", f"  rate_down = @logic ? 0 : {falls};", "}")
    return draft.finish()._replace(config="\n".join([*_config(draft), ""]))


def _rate(draft: Draft, node: int, cases: Sequence[RateCase], otherwise: float) -> str:
    """The rate of one direction. One of the cases holds, so the last needs no condition."""
    text = repr(cases[-1].rate if cases else otherwise)
    for _, rate, condition, names in reversed(cases[:-1]):
        choice = Choice(condition, tuple(map(draft.net.nodes.index, names)), 1.0)
        text = f"(({draft.formula(node, choice, WITH_XOR)}) ? {rate!r} : {text})"
    return text


def _config(draft: Draft) -> Iterator[str]:
    """MaBoSS needs at least one setting, so the one that our rates assume is stated."""
    names = dict(zip(draft.net.nodes, draft.names, strict=True))
    yield "discrete_time = 0;"
    for nodes, states, probabilities in kinetics_of(draft.net).start.factors:
        if len(states) == 1:
            yield f"{names[nodes[0]]}.istate = {states[0][0]};"
        else:
            cases = (f"{p!r} {list(state)}" for state, p in zip(states, probabilities, strict=True))
            yield f"[{', '.join(map(names.__getitem__, nodes))}].istate = {', '.join(cases)};"

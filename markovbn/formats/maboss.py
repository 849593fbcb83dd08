"""Reading a .bnd file: a node flips wherever its rate is positive, and that is its rule.

Writing a .bnd file, which holds the rates itself, and a .cfg file with the start.
"""

import graphlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from markovbn.errors import ParseError
from markovbn.formats.maboss_config import Config
from markovbn.formats.maboss_expressions import Cases, Evaluator, Scanner, Token, indicator, nonzero
from markovbn.formats.writing import IDENTIFIER, Draft, Written, fits
from markovbn.network.annotations import (
    Kinetics,
    RateCase,
    annotated,
    depends_on_state,
    kinetics_of,
    mean_rates,
    restricted,
)
from markovbn.network.circuit import FALSE, TRUE, CircuitBuilder
from markovbn.network.influence import satisfiable
from markovbn.network.network import Choice, Network, assemble
from markovbn.network.printer import infix
from markovbn.network.rule import Rule
from markovbn.network.tokens import Document, listed, shown

# A node's variables, each with its postfix expression.
Block: TypeAlias = dict[str, list[Token]]

# MaBoSS's mutants have rates near 1e308, meaning "at once". Floats cannot hold their odds.
_INSTANT, _MUCH_FASTER = 1e100, 1e15
_DYNAMICS = ("logic", "rate_up", "rate_down")


class _Node(NamedTuple):
    """A node's rule, and the states in which it has each rate, as literals of `builder`."""

    rule: tuple[Rule, tuple[str, ...]]
    builder: CircuitBuilder[str]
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
    """The rates of all nodes."""
    every = {name: [*node.rises, *node.falls] or [1.0] for name, node in nodes.items()}
    ordinary = (rate for rates in every.values() for rate in rates if rate < _INSTANT)
    most = _MUCH_FASTER * max(ordinary, default=1)
    if instant := [name for name, rates in every.items() if max(rates) > most]:
        document.note(f"the rates of {listed(instant)} mean 'at once', and are cut to {most:g}")
    cases = {name: _cases(name, node, most) for name, node in nodes.items()}
    rates = ((name, *mean_rates(own)) for name, own in cases.items())
    return Kinetics(
        rates=tuple(entry for entry in rates if entry[1:] != (1, 1)),
        varying=tuple((name, own) for name, own in cases.items() if depends_on_state(own)),
    )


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
        problem = {"name": "is not a node", "local": f"is not defined in the block of {name}"}
        unset = "is not set" + " in the .cfg file" * bool(document.companions)
        if not document.companions:
            unset += "; put the .cfg file beside this one, or name it with config= (--config)"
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


def _rates(builder: CircuitBuilder[str], value: Cases, where: int) -> Cases:
    """The cases other than 0 that occur `where` the node could make this move."""
    cases = {rate: builder.and_(where, case) for rate, case in value.items() if rate != 0}
    if len(cases) == 1 and next(iter(cases)) > 0:
        return cases
    return {rate: case for rate, case in cases.items() if satisfiable(builder, case)}


def _trimmed(builder: CircuitBuilder[str], literal: int) -> tuple[Rule, tuple[str, ...]]:
    """The rule of `literal`, without the nodes that only other literals of `builder` read."""
    circuit, names = builder.finish(literal)
    used = circuit.last_uses()
    unused = {i: 0 for i in range(len(names)) if i + 1 not in used}
    kept = tuple(name for i, name in enumerate(names) if i not in unused)
    return Rule.from_circuit(circuit).restrict(unused), kept


_NOTATION = infix("0", "1", "!", "&", "|", "^")
_PLAIN = fits(IDENTIFIER)
# MaBoSS's words beside the operators, true and false, which no format takes as names.
_KEYWORDS = ("node", "single_expression", "custom_pop_output")


def write(net: Network) -> Written:
    """The network, with its configuration as the companion."""
    draft = Draft(net, lambda name: _PLAIN(name) and name.lower() not in _KEYWORDS)
    return draft.finish(_network(draft))._replace(companion="\n".join([*_config(draft), ""]))


def _network(draft: Draft) -> Iterator[str]:
    yield from draft.comment("//")
    rates, varying = draft.net.rates, dict(kinetics_of(draft.net).varying)
    for node, (choice,) in enumerate(draft.choices):
        up, down = rates.get(draft.net.nodes[node], (1, 1))
        cases = varying.get(draft.net.nodes[node], ())
        rises = _rate(draft, node, [case for case in cases if case.rises], up)
        falls = _rate(draft, node, [case for case in cases if not case.rises], down)
        yield f"node {draft.names[node]} {{"
        yield f"  logic = {draft.formula(node, choice, _NOTATION)};"
        yield f"  rate_up = @logic ? {rises} : 0;"
        yield f"  rate_down = @logic ? 0 : {falls};"
        yield "}"


def _rate(draft: Draft, node: int, cases: Sequence[RateCase], otherwise: float) -> str:
    """The rate of one direction. One of the cases holds, so the last needs no condition."""
    text = repr(cases[-1].rate if cases else otherwise)
    for _, rate, condition, names in reversed(cases[:-1]):
        choice = Choice(condition, tuple(map(draft.net.nodes.index, names)), 1.0)
        text = f"(({draft.formula(node, choice, _NOTATION)}) ? {rate!r} : {text})"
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

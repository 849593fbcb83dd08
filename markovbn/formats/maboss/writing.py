"""Writing a .bnd file, which holds the rates itself, and a .cfg file with the start."""

from collections.abc import Iterator, Sequence

from markovbn.formats.writing.draft import Draft, Written
from markovbn.formats.writing.names import IDENTIFIER, fits
from markovbn.network.annotations import RateCase
from markovbn.network.expression.printer import infix
from markovbn.network.network import Network
from markovbn.network.probabilistic import Choice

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
    rates, varying = draft.net.rates, dict(draft.net._kinetics.varying)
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
    for nodes, states, probabilities in draft.net._kinetics.start.factors:
        if len(states) == 1:
            yield f"{names[nodes[0]]}.istate = {states[0][0]};"
        else:
            cases = (f"{p!r} {list(state)}" for state, p in zip(states, probabilities, strict=True))
            yield f"[{', '.join(map(names.__getitem__, nodes))}].istate = {', '.join(cases)};"

"""The rates and the start that an analysis uses: the caller's, or else the model file's."""

from typing import Any, NamedTuple

from markovbn.chain.schemes.asynchronous import Asynchronous
from markovbn.chain.schemes.rates import covered_nodes, over_own_rates
from markovbn.chain.start import is_uniform
from markovbn.network.annotations import NO_KINETICS
from markovbn.network.expression.tokens import listed


class RatesAndStart(NamedTuple):
    """Values for ``rates=`` and ``start=``, and the notes that say where they came from."""

    rates: Any
    start: Any
    notes: tuple[str, ...]


def rates_and_start(model: Any, update: str, rates: Any = None, start: Any = None) -> RatesAndStart:
    """Fill in what the model's file says of asynchronous updating.

    `rates` replaces the file's rates for the nodes that it covers, and `start` replaces the whole
    of the file's start. A uniform start comes back as None, unless it overrides the file's: then
    it is ``{}``, so that the result can be handed to another analysis of the same model.
    """
    kinetics = getattr(model, "_kinetics", NO_KINETICS)
    plain = None if is_uniform(start) else start
    if kinetics is NO_KINETICS or kinetics == NO_KINETICS:
        return RatesAndStart(rates, plain, ())
    if update != Asynchronous.name:
        unused = "The model's own rates and start (istate) are for asynchronous updating only."
        return RatesAndStart(rates, plain, (unused,))
    notes = []
    given = covered_nodes(model, rates)
    own = {entry[0] for entry in (*kinetics.rates, *kinetics.varying)}
    if own.difference(given):
        but = f", except for {listed([str(name) for name in given])}" if given else ""
        notes.append(f"The model's own up and down rates are used{but}.")
    elif own:
        notes.append("The given rates replace the model's own.")
    if varying := [name for name, _ in kinetics.varying if name not in given]:
        notes.append(
            f"The rates of {listed(varying)} depend on the state, and each state's own are used."
        )
    if kinetics.start.factors and start is None:
        plain = model.start
        notes.append("The model's own start (istate) is used; start='uniform' overrides it.")
    elif kinetics.start.factors:
        plain = {} if plain is None else plain
        notes.append("The given start replaces the model's own (istate).")
    return RatesAndStart(over_own_rates(model, rates), plain, tuple(notes))

"""The way from what users hand in to a `Scheme` or a `Chain`.

Each update scheme is one class in `SCHEMES`. `as_chain` is the one place where a model becomes a
chain, and `rates_and_start` the one where the rates and the start of a model's file meet those of
the caller.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from markovbn._runtime.checks import check_choice
from markovbn.chain.base import Chain, MatrixChain, Model, Scheme, Update, is_matrix
from markovbn.chain.noise import by_name
from markovbn.chain.schemes.asynchronous import Asynchronous, Rates, over_own_rates
from markovbn.chain.schemes.synchronous import Synchronous
from markovbn.chain.start import Start, is_uniform
from markovbn.errors import InputError
from markovbn.network.annotations import NO_KINETICS, kinetics_of
from markovbn.network.network import AnyNetwork
from markovbn.network.tokens import listed

SCHEMES: dict[str, Callable[[AnyNetwork, Rates], Scheme]] = {
    scheme.name: scheme for scheme in (Synchronous, Asynchronous)
}


def make_scheme(net: AnyNetwork, update: Update = "synchronous", rates: Rates = None) -> Scheme:
    """`net` under the scheme that `update` names."""
    return SCHEMES[check_choice("update", update, tuple(SCHEMES))](net, rates)


def as_chain(model: Model, update: Update = "synchronous", rates: Rates = None) -> Chain:
    """The chain of a network under an update scheme, or that of a stochastic matrix.

    This checks the arguments but builds nothing large, so it is quick for a network of any size.
    A model that is already a chain is returned as it is.
    """
    if isinstance(model, AnyNetwork):
        return make_scheme(model, update, rates).chain()
    if not isinstance(model, Chain) and not is_matrix(model):
        raise InputError(
            f"expected a network or a stochastic matrix, not {type(model).__name__}; "
            "read a file with markovbn.load or rule text with markovbn.parse"
        )
    chain = model if isinstance(model, Chain) else MatrixChain(model)
    if update not in ("synchronous", chain.update) or rates is not None:
        raise InputError("update and rates apply to networks; a matrix already says how it moves")
    return chain


class RatesAndStart(NamedTuple):
    """Values for ``rates=`` and ``start=``, and the notes that say where they came from."""

    rates: Any
    start: Start
    notes: tuple[str, ...]


def rates_and_start(
    model: Model, update: Update, rates: Rates = None, start: Start = None
) -> RatesAndStart:
    """Fill in what the model's file says of asynchronous updating.

    `rates` replaces the file's rates for the nodes that it covers, and `start` replaces the whole
    of the file's start. A uniform start comes back as None, unless it overrides the file's: then
    it is ``{}``, so that the result can be handed to another analysis of the same model.
    """
    kinetics = kinetics_of(model)
    plain = None if is_uniform(start) else start
    if kinetics is NO_KINETICS or kinetics == NO_KINETICS or not isinstance(model, AnyNetwork):
        return RatesAndStart(rates, plain, ())
    if update != Asynchronous.name:
        unused = "The model's own rates and start (istate) are for asynchronous updating only."
        return RatesAndStart(rates, plain, (unused,))
    notes = _notes_on_rates(model, rates)
    if kinetics.start.factors and start is None:
        plain = model.start
        notes.append("The model's own start (istate) is used; start='uniform' overrides it.")
    elif kinetics.start.factors:
        plain = {} if plain is None else plain
        notes.append("The given start replaces the model's own (istate).")
    return RatesAndStart(over_own_rates(model, rates), plain, tuple(notes))


def _notes_on_rates(net: AnyNetwork, rates: Rates) -> list[str]:
    """The sentences that say which of the model's own rates the caller's `rates` leave in force."""
    kinetics, notes = kinetics_of(net), []
    given = {} if rates is None else by_name("rate", net.nodes, rates)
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
    return notes

"""Published models that come with the package, written from their published rules.

They need no files, so the tutorial and the paper's experiments run anywhere. The command line takes
a model's name in place of a path. docs/datasets.md describes them.
"""

from typing import cast

from markovbn._runtime.checks import check_choice
from markovbn.formats import parse
from markovbn.network.network import Network

__all__ = ["cell_cycle", "load", "names", "segment_polarity", "two_node"]


def two_node() -> Network:
    """The two-node example in which w and ν differ: x1 ← x1 OR x2, x2 ← x1 XOR x2.

    References
    ----------
    P. Krawitz and I. Shmulevich, "Entropy of complex relevant components of Boolean networks",
    Physical Review E 76, 036115 (2007).

    Examples
    --------
    >>> two_node()
    <Network of 2 nodes: x1, x2>
    """
    return _network("""
        x1, x1 | x2
        x2, x1 ^ x2
    """)


def cell_cycle() -> Network:
    """The mammalian cell cycle of Fauré and others: 10 nodes, of which CycD is an input.

    Without CycD the network rests in a fixed point; with it, it runs through a cycle of 7 states.
    The nodes are in the order of Krawitz and Shmulevich's table. That table misprints the rules of
    CycA and UbcH10; these are Fauré's.

    References
    ----------
    A. Fauré, A. Naldi, C. Chaouiya and D. Thieffry, "Dynamical analysis of a generic Boolean model
    for the control of the mammalian cell cycle", Bioinformatics 22, e124 (2006).

    Examples
    --------
    >>> cell_cycle().nodes
    ('CycD', 'Rb', 'E2F', 'CycE', 'CycA', 'p27', 'Cdc20', 'Cdh1', 'UbcH10', 'CycB')
    """
    return _network("""
        CycD,   CycD
        Rb,     (!CycE & !CycA | p27) & !CycD & !CycB
        E2F,    (!CycA | p27) & !Rb & !CycB
        CycE,   E2F & !Rb
        CycA,   (E2F | CycA) & !(Cdh1 & UbcH10) & !Rb & !Cdc20
        p27,    (!CycE & !CycA | p27 & !(CycE & CycA)) & !CycD & !CycB
        Cdc20,  CycB
        Cdh1,   !CycA & !CycB | Cdc20 | p27 & !CycB
        UbcH10, !Cdh1 | UbcH10 & (Cdc20 | CycA | CycB)
        CycB,   !Cdc20 & !Cdh1
    """)


def segment_polarity() -> Network:
    """One cell of Albert and Othmer's segment polarity network of the fruit fly: 17 nodes.

    Names in lower case are mRNAs and those in capitals proteins. The three inputs are SLP and
    the neighbouring cells' signals, WG_external and hh_external. As in the single-cell form of
    Marques-Pita and Rocha, every node, PH and SMO included, takes one step to respond.

    References
    ----------
    R. Albert and H. G. Othmer, "The topology of the regulatory interactions predicts the expression
    pattern of the segment polarity genes in Drosophila melanogaster", Journal of Theoretical
    Biology 223, 1 (2003).

    M. Marques-Pita and L. M. Rocha, "Canalization and control in automata networks: body
    segmentation in Drosophila melanogaster", PLoS ONE 8, e55946 (2013).

    Examples
    --------
    >>> segment_polarity().inputs
    ('SLP', 'WG_external', 'hh_external')
    """
    return _network("""
        SLP, SLP
        wg,  (CIA & SLP | wg & (CIA | SLP)) & !CIR
        WG,  wg
        en,  WG_external & !SLP
        EN,  en
        hh,  EN & !CIR
        HH,  hh
        ptc, CIA & !EN & !CIR
        PTC, ptc | PTC & !hh_external
        PH,  PTC & hh_external
        SMO, !PTC | hh_external
        ci,  !EN
        CI,  ci
        CIA, CI & (!PTC | hh_external)
        CIR, CI & PTC & !hh_external
        WG_external, WG_external
        hh_external, hh_external
    """)


# The functions above, by name.
_MODELS = {model.__name__: model for model in (two_node, cell_cycle, segment_polarity)}


def names() -> tuple[str, ...]:
    """The names of the bundled models.

    Examples
    --------
    >>> names()
    ('two_node', 'cell_cycle', 'segment_polarity')
    """
    return tuple(_MODELS)


def load(name: str) -> Network:
    """The bundled model called `name`, in which a hyphen may stand for the underscore.

    Examples
    --------
    >>> load("two-node")
    <Network of 2 nodes: x1, x2>
    """
    key = name.replace("-", "_") if isinstance(name, str) else name
    return _MODELS[check_choice("the bundled model", key, _MODELS)]()


def _network(rules: str) -> Network:
    return cast(Network, parse(rules, format="bnet"))

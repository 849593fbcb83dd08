"""Random networks, their structure, and sweeps over them.

`generators` and `loops` make networks, and `relevance` sorts their nodes. A sweep is laid out by
`plan`, takes its `measures`, and is run and stored by `sweeping`, with the digests of
`fingerprint`. `summary` turns its table into means and intervals.
"""

from markovbn.ensembles.generators import join_modules, nk_network, random_component, random_rule
from markovbn.ensembles.loops import LoopAttractors, loop, loop_attractors
from markovbn.ensembles.relevance import Component, Structure, relevant_network, structure
from markovbn.ensembles.summary import summarize
from markovbn.ensembles.sweeping import sweep
from markovbn.network.structure import Canalisation, canalisation

__all__ = [
    "Canalisation",
    "Component",
    "LoopAttractors",
    "Structure",
    "canalisation",
    "join_modules",
    "loop",
    "loop_attractors",
    "nk_network",
    "random_component",
    "random_rule",
    "relevant_network",
    "structure",
    "summarize",
    "sweep",
]

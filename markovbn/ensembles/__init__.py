"""Random networks, their structure, and sweeps over them."""

from markovbn.ensembles.components import random_component
from markovbn.ensembles.loops import LoopAttractors, join_modules, loop, loop_attractors
from markovbn.ensembles.nk import nk_network, random_rule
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

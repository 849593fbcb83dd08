"""Random networks, their structure, and sweeps over them."""

from markovbn.ensembles.nk import nk_network
from markovbn.ensembles.rules import random_rule

__all__ = ["nk_network", "random_rule"]

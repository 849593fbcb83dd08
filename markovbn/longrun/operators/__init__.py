"""The noisy chain in the forms that the solvers multiply by.

The noise-free matrix T as an operator, for deterministic and for stochastic chains.
"""

from typing import cast

from markovbn.chain.base import Chain
from markovbn.chain.schemes.synchronous import SynchronousChain
from markovbn.longrun.operators.transition import TransitionOperator


def transition_operator(chain: Chain) -> TransitionOperator:
    """The operator that suits `chain`."""
    if chain.scheme and chain.scheme.deterministic:
        from markovbn.longrun.operators.deterministic import DeterministicTransition

        return DeterministicTransition(cast("SynchronousChain", chain))
    from markovbn.longrun.operators.stochastic import StochasticTransition

    return StochasticTransition(chain)

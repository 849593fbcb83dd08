import numpy as np
import pytest

import markovbn as mb
from markovbn.chain.image import counted_image
from markovbn.ensembles import nk_network


def check(net, successors, compiled):
    image, counts = np.unique(successors, return_counts=True)
    keys, found = counted_image(net, len(successors), compiled)
    order = np.argsort(keys) if compiled else slice(None)
    assert keys[order].tolist() == image.tolist()
    assert (found[order] * (len(successors) // found.sum())).tolist() == counts.tolist()
    return len(image)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("k", [2, 3, 4])
def test_more_partial_states_than_allowed_are_declined(k, compiled):
    net = nk_network(16, k, seed=k)
    size = check(net, mb.transition_matrix(net).indices, compiled)
    # The limit holds at the beginning of each round, and the last round at most doubles the list.
    assert counted_image(net, (size - 1) // 2, compiled) is None


@pytest.mark.parametrize("compiled", [False, True])
def test_keys_that_outgrow_a_word_are_declined(compiled):
    assert counted_image(nk_network(20, 14, seed=0), 1 << 20, compiled) is None

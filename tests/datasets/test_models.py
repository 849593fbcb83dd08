import numpy as np
import pytest

import markovbn as mb
from tests.corpus import model_path, needs_corpus
from tests.formats.dynamics import dynamics
from tests.reference import walk_basins


def successors(net):
    return mb.transition_matrix(net).indices.tolist()


def test_two_node_has_the_papers_transitions():
    assert successors(mb.datasets.two_node()) == [0, 3, 3, 2]


def test_cell_cycle_has_the_papers_attractor_table():
    rows = (
        "01111111 10000000 00000111 00001011 00111001 10000000 01010000 11000111 01110100 00110000"
    )
    states = [int("".join(column), 2) for column in zip(*rows.split(), strict=True)]
    (rest, cycle), labels, _ = walk_basins(successors(mb.datasets.cell_cycle()))
    assert (list(rest), sorted(cycle)) == (states[:1], sorted(states[1:]))
    assert np.bincount(labels).tolist() == [512, 512]


def test_segment_polarity_has_ten_fixed_points():
    assert [
        len(attractor) for attractor in mb.basins(mb.datasets.segment_polarity()).attractors
    ] == [1] * 10


@needs_corpus
@pytest.mark.parametrize(("name", "model"), [("cell_cycle", "023"), ("segment_polarity", "021")])
def test_agrees_with_an_independent_copy(name, model):
    theirs = dynamics(mb.load(model_path(model)), lambda node: node[2:].removesuffix("_protein"))
    assert dynamics(mb.datasets.load(name)) == theirs


def test_by_name():
    for name in mb.datasets.names():
        assert mb.datasets.load(name.replace("_", "-")) == getattr(mb.datasets, name)()
    with pytest.raises(mb.InputError, match="cell_cycle"):
        mb.datasets.load("yeast")

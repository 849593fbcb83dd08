"""Every result has the same names for h(w) and h(ν), and the analyses take basins at hand."""

import math
from functools import partial

import numpy as np
import pytest

import markovbn as mb
from tests.strategies import forcing

NET = mb.Network.from_successors([0, 3, 3, 2])
SWITCH = mb.parse("A, !B | S\nB, !A\nC, A & !C")
ANALYSES = {
    "stationary": partial(mb.stationary, q=0.05),
    "sample": partial(mb.stationary, q=0.05, method="sample", steps=20_000, seed=0),
    "sweep": partial(mb.noise_sweep, q=[0.01, 0.1]),
    "limit": mb.stationary_limit,
}


def h(p):
    return -p * math.log(p) - (1 - p) * math.log(1 - p)


def test_both_entropies_of_every_result():
    s = mb.stationary(NET, 0.1)
    results = [s, mb.basin_chain(s), mb.counting_variance(s), mb.evolve(NET, 200, 0.1)]
    for result in results:
        row = result.summary().iloc[0]
        assert result.weight_entropy == row.weight_entropy == pytest.approx(h(0.25))
        assert np.ravel(result.nu_entropy)[-1] == row.nu_entropy == pytest.approx(h(s.nu[0]))
    assert mb.stationary_limit(NET).nu_entropy == pytest.approx(h(0.2))
    table = mb.noise_sweep(NET, [0.1, 0.5]).to_frame()
    assert table.weight_entropy.tolist() == pytest.approx([h(0.25)] * 2)
    assert table.nu_entropy.tolist() == pytest.approx([s.nu_entropy, h(0.25)])
    found = mb.basins(NET)
    assert found.weight_entropy == found.summary().weight_entropy[0] == pytest.approx(h(0.25))
    assert math.isnan(found.nu_entropy)


def test_estimates_have_their_intervals_under_the_same_names():
    found = mb.basins(SWITCH, method="sample", samples=64, seed=0)
    s = ANALYSES["sample"](SWITCH, basins=found)
    row = s.summary().iloc[0]
    assert s.weight_entropy_interval == found.entropy_interval
    assert s.weight_entropy_interval == (row.weight_entropy_low, row.weight_entropy_high)
    assert s.nu_entropy_interval == (row.nu_entropy_low, row.nu_entropy_high)


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("strategies", [(), ("reduction",)])
@pytest.mark.parametrize(
    "options", [{}, {"start": {"S": 0.2}}, {"update": "asynchronous", "rates": {"A": (1, 3)}}]
)
def test_basins_at_hand_change_nothing(name, strategies, options):
    with forcing(*strategies, required=False):
        found = mb.basins(SWITCH, **options)
        given, own = (ANALYSES[name](SWITCH, basins=b, **options) for b in (found, None))
    assert given.basins is found
    assert given.nu == pytest.approx(own.nu, abs=0.05 if name == "sample" else 1e-12)


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize(
    ("model", "theirs", "ours"),
    [
        (mb.parse("A, !B & S\nB, !A\nC, A & !C"), {}, {}),
        (SWITCH, {"update": "asynchronous"}, {}),
        (SWITCH, {"start": {"S": 0.2}}, {}),
        (SWITCH, {}, {"start": {"S": 0.2}}),
        (SWITCH, {"start": np.arange(16) / 120}, {"start": np.arange(16)[::-1] / 120}),
        (SWITCH, {"update": "asynchronous", "rates": {"A": 2}}, {"update": "asynchronous"}),
        (SWITCH, {"update": "asynchronous", "rates": {"A": (1, 0.5)}}, {"update": "asynchronous"}),
    ],
)
def test_basins_of_anything_else_are_refused(name, model, theirs, ours):
    with pytest.raises(mb.InputError, match="basins must be"):
        ANALYSES[name](SWITCH, basins=mb.basins(model, **theirs), **ours)


def test_the_basins_of_another_matrix_give_no_wrong_weights():
    ours = mb.MatrixChain(mb.transition_matrix(NET), NET.nodes)
    other = mb.basins(mb.MatrixChain(np.eye(4)[[0, 0, 3, 2]], NET.nodes))
    assert mb.stationary(ours, 0.1, basins=other).weights.tolist() == [0.25, 0.75]

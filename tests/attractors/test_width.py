"""The entropy of w is sampled to a width, however many inputs there are."""

import math

import numpy as np
import pytest

import markovbn as mb
from tests.corpus import CORPUS, needs_corpus

LN2 = math.log(2)


def latches(count, gate=1):
    """Each latch keeps its start if its `gate` inputs are all on. Returns the rules and h(w)."""
    opened = (" & ".join(f"u{i}_{j}" for j in range(gate)) for i in range(count))
    lines = [f"a{i}, a{i} & {inputs}" for i, inputs in enumerate(opened)]
    return lines, count * (gate + 2.0**-gate) * LN2


def sample(lines, **options):
    return mb.basins(mb.parse("\n".join(lines)), method="sample", **options)


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize(("count", "gate"), [(3, 1), (6, 2), (8, 3)])
def test_the_default_is_within_a_hundredth(count, gate, update):
    lines, truth = latches(count, gate)
    found = sample(lines, update=update, seed=count)
    low, high = found.entropy_interval
    assert max(found.entropy - low, high - found.entropy) <= 0.01
    assert abs(found.entropy - truth) <= high - low


def test_few_settings_get_a_larger_sample():
    lines = [f"a{i}, a{i} & b{i}\nb{i}, a{i}" for i in range(9)]
    found, exact = sample(lines, seed=0), mb.basins(mb.parse("\n".join(lines)))
    low, high = found.entropy_interval
    assert (
        found.samples > 1 << 18 and high - low <= 0.02 and abs(found.entropy - exact.entropy) < 0.02
    )


def test_sixteen_times_the_samples_quarter_the_width():
    lines, widths = latches(8, 3)[0], []
    for samples in (20_001, 320_001):
        found = sample(lines, samples=samples, seed=0)
        assert found.samples == samples and "serve the entropy alone" in " ".join(found.notes)
        widths.append(np.ptp(found.entropy_interval))
    assert widths[1] < widths[0] / 3.3


def gated(inputs, count):
    """Latches that all open where so many inputs are on."""
    gate = " & ".join(f"u{i}" for i in range(inputs))
    lines = [f"a{i}, a{i} & {gate}" for i in range(count)] + [f"v{i}, v{i}" for i in range(12)]
    return lines, (inputs + 12 + count * 2.0**-inputs) * LN2


@pytest.mark.parametrize(
    "case",
    [latches(6, 2), latches(8, 3), gated(10, 3), gated(6, 10), gated(8, 30), gated(20, 1)],
    ids=["in turn", "at random", "rare", "rare and many", "rare and countless", "never seen"],
)
def test_the_levels_hold_the_truth(case):
    lines, truth = case
    ends = [sample(lines, samples=1 << 17, seed=seed).entropy_interval for seed in range(20)]
    assert np.mean([low <= truth <= high for low, high in ends]) >= 0.85


def test_the_levels_allow_for_unsettled_trajectories():
    """Where `on` starts with `too`, a counter runs through a cycle that is too long to find."""
    carries = [" & ".join(f"c{j}" for j in range(i)) or "1" for i in range(19)]
    lines = [f"c{i}, on & (c{i} ^ ({carry}))" for i, carry in enumerate(carries)]
    lines += ["on, on & too", "too, on & too", *(f"v{i}, v{i}" for i in range(20))]
    found = sample(lines, start={"too": 0.01}, samples=1 << 14, seed=0, time_limit=2)
    truth = 20 * LN2 - 0.005 * math.log(0.005) - 0.995 * math.log(0.995)
    assert found.unsettled and found.entropy_interval[0] < truth < found.entropy_interval[1]


def test_the_weights_of_phenotypes_rest_on_the_first_sample_alone():
    lines = ["A, A & B", "B, A & B", *(f"u{i}, u{i}" for i in range(11))]
    found = sample(lines, samples=1 << 18, seed=0)
    ends = mb.phenotypes(found, ["A"], seed=0)[["weight_low", "weight_high"]].to_numpy()
    assert "rest on 65,536 of the trajectories" in " ".join(found.notes)
    assert np.ptp(ends, axis=1).min() > 3.9 * math.sqrt(0.25 * 0.75 / 65_536)


def test_a_knockout_as_pymaboss_writes_it():
    text = "node A{logic=!B;} node B{logic=!A;} node C{logic=A; rate_up=0; rate_down=1E308;}"
    with pytest.warns(mb.MarkovBNWarning):
        net = mb.parse(text)
    found = mb.basins(net, update="asynchronous", start={"A": 0, "B": 0}, method="sample", seed=0)
    assert found.weights == pytest.approx([0.5, 0.5], abs=0.01) and not found.unsettled


@pytest.mark.parametrize("spread", [1e3, 1e30])
def test_widely_spread_rates_give_the_exact_weights(spread):
    for seed in range(8):
        net, rng = mb.ensembles.nk_network(9, 1 + seed % 2, seed=seed), np.random.default_rng(seed)
        options = {"update": "asynchronous", "rates": (spread ** rng.random((9, 2))).tolist()}
        exact = mb.basins(net, **options)
        found = mb.basins(net, method="sample", samples=500, seed=seed, **options)
        true = exact.weights[[exact.basin_of(a.states[0]) for a in found.attractors]]
        assert (found.weights - 0.11 < true).all()
        assert (true < found.weights + found.unsettled + 0.11).all()


@needs_corpus
@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
@pytest.mark.parametrize("name", ["CellFateModel_uppmaboss", "LNCAP_mutRNA_EGF"])
def test_every_trajectory_of_a_maboss_model_settles(name):
    net = mb.load(CORPUS / "foreign" / f"{name}.bnd")
    found = mb.basins(net, update="asynchronous", method="sample", samples=2000, seed=0)
    assert found.unsettled == 0 and math.isfinite(found.entropy)

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import markovbn as mb
from markovbn.ensembles import nk_network
from tests.random_chains import mixture
from tests.reference import table_strategy, table_successors, walk_basins
from tests.strategies import forcing

LN2 = math.log(2)


def sample(net, **options):
    return mb.basins(net, method="sample", **{"seed": 0, "samples": 4096, **options})


def counter(bits, name="c"):
    """The rules of a binary counter: one cycle through all of its states."""
    carries = [" & ".join(f"{name}{j}" for j in range(i)) or "1" for i in range(bits)]
    return [f"{name}{i}, {name}{i} & !({c}) | !{name}{i} & ({c})" for i, c in enumerate(carries)]


def assert_estimates(found, exact):
    """Every attractor seen is a true one, with about its true weight."""
    true = {
        a.states.tobytes(): (a, w) for a, w in zip(exact.attractors, exact.weights, strict=True)
    }
    for attractor, weight in zip(found.attractors, found.weights, strict=True):
        known, share = true[attractor.states.tobytes()]
        assert attractor.is_cycle == known.is_cycle
        assert attractor.distribution == pytest.approx(known.distribution)
        assert weight == pytest.approx(share, abs=5 * math.sqrt(share / found.samples))
    assert found.unsettled == 0 and found.weights.sum() == pytest.approx(1)


@given(table_strategy(8, 4))
def test_every_state_ends_where_a_plain_walk_does(tables):
    n, (cycles, labels, times) = len(tables), walk_basins(table_successors(tables))
    found = sample(mb.Network.from_truth_tables(tables), samples=1 << 14)
    places = 1 << np.arange(n)[::-1]
    assert [tuple((a.states @ places).tolist()) for a in found.attractors] == cycles
    assert found.basin_of(np.arange(2**n)[:, None] // places % 2).tolist() == labels
    assert found.max_transient == max(times)


def test_long_cycles_and_transients_across_kernel_calls():
    net = mb.Network.from_successors(np.append(np.arange(1, 1024), 324))
    for state in (0, 323, 324, 1023):
        with forcing("small blocks"):
            found = sample(net, start=f"{state:010b}", samples=4)
        assert found.attractors.lengths.tolist() == [700]
        assert found.mean_transient == max(0, 324 - state)


@settings(max_examples=25)
@given(table_strategy(6, 3), st.booleans())
def test_asynchronous_estimates(tables, uneven):
    net = mb.Network.from_truth_tables(tables)
    options = {"update": "asynchronous", "rates": [0, 1, 3, 1, 2, 1][: len(tables)]}
    options = options if uneven and len(tables) > 1 else {"update": "asynchronous"}
    found, exact = sample(net, samples=1024, **options), mb.basins(net, **options)
    assert_estimates(found, exact)
    if found.transient_interval:
        low, high = found.transient_interval
        assert abs(found.mean_transient - exact.mean_transient) <= high - low


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
@pytest.mark.parametrize("seed", range(4))
def test_probabilistic_estimates(update, seed):
    net = mixture(4, [0.6, 0.4], seed, max_k=2)[0]
    assert_estimates(sample(net, update=update), mb.basins(net, update=update))


def test_intervals_hold_the_truth():
    held = []
    for seed in range(120):
        net = nk_network(10, 1 + seed % 3, seed=seed)
        found, exact = sample(net, samples=300, seed=seed), mb.basins(net)
        true = exact.weights[[exact.basin_of(a.states[0]) for a in found.attractors]]
        low, high = found.weight_intervals.T
        held.append(
            [
                found.entropy_interval[0] <= exact.entropy <= found.entropy_interval[1],
                found.transient_interval[0] <= exact.mean_transient <= found.transient_interval[1],
                ((low <= true) & (true <= high)).mean(),
            ]
        )
    assert (np.mean(held, axis=0) >= 0.9).all()


def test_a_long_tail_is_corrected_for_and_its_weight_estimated():
    shares = 1 / np.arange(1, 1 << 14) ** 1.1
    targets = np.random.default_rng(0).choice(len(shares), 1 << 16, p=shares / shares.sum())
    targets[targets] = targets.copy()
    net = mb.Network.from_successors(targets)
    found, exact = sample(net, samples=4000), mb.basins(net)
    counted = -(found.weights * np.log(found.weights)).sum()
    assert found.entropy_interval[0] < exact.entropy < found.entropy_interval[1]
    assert abs(found.entropy - exact.entropy) < abs(counted - exact.entropy) / 2
    seen = exact.basin_of(np.array([attractor.states[0] for attractor in found.attractors]))
    assert found.unseen == pytest.approx(1 - exact.weights[seen].sum(), abs=0.03)


def test_far_more_attractors_than_samples():
    k = 330
    # Each input opens a latch, which then keeps its start: k ln 2, and ln 2 for half of ten.
    lines = [f"a{i}, a{i} & u{i}" for i in range(10)] + [f"b{i}, u{i}" for i in range(k)]
    found = sample(mb.parse("\n".join(lines + [f"d{i}, b{i}" for i in range(k)])), samples=2**16)
    low, high = found.entropy_interval
    assert len(found.nodes) == 1000 and low < (k + 5) * LN2 < high < low + 1
    assert found.unseen == 1 and found.weights.max() <= 2.0**-k
    assert f"{k} ln 2" in found.notes[0]


def test_settings_with_many_attractors_get_more_samples_each():
    swaps = [f"a{i}, b{i}\nb{i}, a{i}" for i in range(5)] + [f"u{i}, u{i}" for i in range(9)]
    net = mb.parse("\n".join(swaps))
    found = sample(net, samples=2**14)
    assert found.notes[0].startswith("32 of the 2^9") and "too rare" in found.notes[1]
    assert found.entropy == pytest.approx(mb.basins(net).entropy, abs=0.1)
    assert found.entropy_interval[0] < mb.basins(net).entropy < found.entropy_interval[1]


def test_inputs_alone_give_the_exact_entropy():
    found = sample(mb.parse("A, B & C\nB, B & C | B & !C"))
    assert found.entropy_interval == pytest.approx([2 * LN2] * 2) and found.unseen == 0


def test_unsettled_trajectories_are_reported():
    lines = [line.replace(", ", ", on & (") + ")" for line in counter(20)]
    found = sample(mb.parse("\n".join([*lines, "on, on & too", "too, on & too"])), samples=256)
    assert found.unsettled == pytest.approx(0.25, abs=0.1)
    assert found.weights.tolist() == [1 - found.unsettled] and found.weight_intervals[0, 1] == 1
    assert found.entropy_interval[0] < 0.5623 < found.entropy_interval[1]
    assert math.isnan(found.mean_transient) and "not shown" in found.notes[0]


def test_a_slow_transient_is_not_taken_for_an_attractor():
    net = mb.parse("A, !A, 1\nB, B, 0.9999999\nB, 1, 0.0000001")
    found = sample(net, samples=64)
    assert [a.pattern for a in found.attractors] == ["*1"]
    assert found.unsettled > 0.2


def test_large_attractors_are_proved_or_left_unsettled():
    lines = [f"x{i}, !x{i} & on" for i in range(20)] + ["on, on", "y, x0 & x1", "z, y & !y"]
    net = mb.parse("\n".join(lines))
    found = sample(net, update="asynchronous", samples=256)
    assert found.trap_spaces == (("*" * 20 + "1*0", 0.5),)
    assert (found.n_attractors, found.unsettled, found.entropy) == (2, 0, LN2)
    low, high = pickle.loads(pickle.dumps(found)).activity_intervals["y"]
    assert low < 0.125 < high < low + 0.1
    uneven = sample(net, update="asynchronous", rates={"y": (1, 2)}, samples=256)
    assert uneven.trap_spaces == found.trap_spaces
    # Nothing proves a large attractor of steps that update all nodes.
    drawn = mb.parse("\n".join(f"x{i}, 0, 0.5\nx{i}, u, 0.5" for i in range(20)))
    assert sample(drawn, samples=256).unsettled == 0.5


def test_two_large_attractors_are_told_apart():
    lines = [f"x{i}, !x{i}" for i in range(13)] + ["A, !B", "B, !A"]
    found = sample(mb.parse("\n".join(lines)), update="asynchronous", samples=256)
    assert sorted(space[-2:] for space, _ in found.trap_spaces) == ["01", "10"]


def test_starts_seeds_and_pickles():
    net = nk_network(10, 2, seed=3)
    start = {net.nodes[0]: 1, net.nodes[4]: 0}
    assert_estimates(sample(net, start=start), mb.basins(net, start=start))
    assert sample(net, start="0110100101").weights.tolist() == [1]
    found = pickle.loads(pickle.dumps(sample(net, samples=1001)))
    assert found.samples == 1001 and not found.exact and not found.complete
    assert repr(found) == repr(sample(net, samples=1001)) != repr(sample(net, seed=1))
    assert [found.basin_of(a.states[-1]) for a in found.attractors] == [*range(len(found.weights))]
    with pytest.raises(mb.InputError, match="one state or"):
        sample(net, start=np.full(1024, 1 / 1024))


def test_no_time_gives_an_honest_answer():
    found = sample(nk_network(200, 5, seed=0), time_limit=0.3, samples=None)
    assert found.unsettled == 1 and math.isnan(found.entropy) and not len(found.attractors)
    assert found.entropy_interval[0] == 0 and "unknown" in repr(found)
    assert found.to_frame().empty


def test_a_rare_slow_start_widens_the_transient_interval():
    """With all of 16 inputs on, a counter has to run through: 1 start in 65,536."""
    gate = " & ".join(f"u{i}" for i in range(16))
    lines = [line.replace(", ", f", {gate} & !done & (") + ")" for line in counter(12)]
    full = " & ".join(f"c{i}" for i in range(12))
    found = sample(mb.parse("\n".join([*lines, f"done, done | {full}"])), samples=1024)
    assert found.max_transient < 10 and found.transient_interval[1] > found.mean_transient + 1
    assert "rare, very slow starts" in found.notes[-1]


def test_a_slow_rule_widens_the_transient_interval():
    gate = " & ".join(f"u{i}" for i in range(10))
    net = mb.parse(f"A, A & {gate}, 0.9999999\nA, 0, 0.0000001")
    found = sample(net, samples=64)
    truth = 0.5 * (1 - 2**-10 + 2**-10 * 1e7)
    assert found.mean_transient < 1 < truth < found.transient_interval[1]


@pytest.mark.parametrize("strategies", [[], ["partial list"]], ids=["listed", "unlisted"])
@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_activities_cover_all_attractors(update, strategies):
    held = []
    for seed in range(6):
        net = nk_network(7, 1 + seed % 2, seed=seed)
        with forcing(*strategies):
            found = sample(net, update=update, samples=512)
        exact = mb.basins(net, update=update)
        for name, (low, high) in found.activity_intervals.items():
            held.append(low <= exact.activity[name] <= high)
            assert low <= found.activity[name] <= high < low + 0.11
    assert np.mean(held) >= 0.9


def test_a_start_with_probabilities():
    net = mb.parse("A, A | U & V\nU, U\nV, V\nW, W")
    start = {"A": 0.2, ("U", "V"): {"00": 0.3, "11": 0.7}}
    found, exact = sample(net, start=start), mb.basins(net, start=start)
    assert_estimates(found, exact)
    assert found.entropy_interval[0] < exact.entropy < found.entropy_interval[1]


def test_few_settings_of_many_inputs_allow_for_the_others():
    """The transient, the entropy and A's activity differ from one setting to the next."""
    gate = " & ".join(f"u{i}" for i in range(3))
    net = mb.parse("\n".join([f"A, A & {gate}", *(f"v{i}, v{i}" for i in range(14))]))
    exact, held = mb.basins(net), []
    for seed in range(40):
        found = sample(net, samples=256, seed=seed)
        ends = found.entropy_interval, found.transient_interval, found.activity_intervals["A"]
        truths = exact.entropy, exact.mean_transient, exact.activity["A"]
        held.append([low <= x <= high for (low, high), x in zip(ends, truths, strict=True)])
    assert (np.mean(held, axis=0) >= 0.9).all()


def test_the_unsettled_share_has_a_sampling_error_too():
    """Where S is on, A and B race, but F flips 10^12 times for each of their updates."""
    net, held = mb.parse("S, S\nA, S & !B\nB, S & !A\nF, !F & S\nC, A | B"), []
    options = {"update": "asynchronous", "rates": {"F": 1e12}, "start": {"S": 0.6, "A": 0, "B": 0}}
    for seed in range(30):
        found = sample(net, samples=64, seed=seed, time_limit=0.04, **options)
        assert found.unsettled > 0.3 and found.activity_intervals["S"] == (0.6, 0.6)
        held.append(found.activity_intervals["C"][1] >= 0.6)
    assert np.mean(held) >= 0.9


def copies(source, count):
    return [f"c0, {source}", *(f"c{i + 1}, c{i}" for i in range(count))]


def test_a_long_chain_in_a_large_attractor_has_its_activity_and_keeps_its_interval():
    net = mb.parse("\n".join(["A, !A", "B, !B", *copies("A | B", 70)]))
    found = mb.stationary(net, 0, update="asynchronous")
    low, high = found.activity_intervals["c70"]
    assert found.exact and low - 0.01 < 0.75 < high + 0.01 < low + 0.05
    assert found.activity_intervals == found.basins.activity_intervals


def test_a_slow_node_in_a_large_attractor_is_unknown_and_the_others_are_not():
    lines = [f"x{i}, !x{i}" for i in range(13)] + ["slow, x0 | x1", "after, slow", "fast, x0 & x1"]
    net = mb.parse("\n".join(lines))
    with forcing("small blocks"):
        found = sample(net, update="asynchronous", rates={"slow": 1e-9}, samples=64)
        intervals = found.activity_intervals
    assert intervals["slow"] == intervals["after"] == (0, 1) and math.isnan(found.activity["slow"])
    assert intervals["fast"][0] < 0.25 < intervals["fast"][1] < 0.5


@pytest.mark.parametrize("update", ["synchronous", "asynchronous"])
def test_an_estimate_names_its_update_as_the_exact_result_does(update):
    net = mixture(3, [0.6, 0.4], seed=0)[0]
    assert sample(net, update=update, samples=64).update == mb.basins(net, update=update).update

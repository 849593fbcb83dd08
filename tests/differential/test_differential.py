"""The short run of the differential test, and checks of its reference and its judging."""

import itertools
import math

import numpy as np
import pytest

from tests.differential import reference
from tests.differential.cases import CHOICES, draw_case, draw_q, draw_rates, draw_start
from tests.differential.comparisons import SMALL, check
from tests.differential.networks import Network, core_of_motifs, padded, pick
from tests.differential.verdicts import Coverage, Verdict


def kind_of(case):
    """The short run's group of a case, or None for the slow kinds that the long run is left with.

    Those are whole chains of thousands of states, and exact tables of a large network.
    """
    size, is_table = len(case.network.nodes), case.function in ("conditions", "screen")
    if 10 < size <= SMALL:
        return None
    if case.may_sample:
        return "sampled"
    if size <= 10:
        return "exact and small"
    return None if is_table else "exact and large"


@pytest.mark.parametrize(
    ("kind", "count"), [("exact and small", 150), ("exact and large", 18), ("sampled", 22)]
)
def test_results_agree_with_the_reference(kind, count):
    cases = map(draw_case, itertools.count())
    cases = (case for case in cases if case.quick and kind_of(case) == kind)
    coverage, faults = Coverage(), []
    for case in itertools.islice(cases, count):
        verdict = check(case)
        coverage.add(case, verdict)
        if verdict.faults:
            faults.append(f"seed {case.seed}: {verdict.faults}\n{case}")
    if faults := faults + coverage.faults():
        pytest.fail("\n\n".join(faults), pytrace=False)


@pytest.mark.parametrize("seed", range(40))
def test_closed_forms_of_the_padding_agree_with_its_dense_chain(seed):
    rng = np.random.default_rng(seed)
    update, convention = pick(rng, ["synchronous", "asynchronous"]), pick(rng, ["after", "instead"])
    core = core_of_motifs(rng, probabilistic=seed % 4 == 0)
    while len(core) > 3:
        core = core_of_motifs(rng, probabilistic=seed % 4 == 0)
    network = padded(rng, core, 6, ring=pick(rng, [0, 3]) * (update == "asynchronous"))
    chosen = {name: pick(rng, values) for name, values in CHOICES.items()}
    rates = draw_rates(rng, network, chosen["rates"])
    start = draw_start(rng, network, chosen["start"])
    q = draw_q(rng, network, chosen["q"], chosen["level"])

    def numbers(network):
        free = reference.NoiseFree(network, update, rates, start)
        noisy = reference.Noisy(free, q, convention)
        plain = [free.n_attractors, noisy.classes, free.weights.entropy, noisy.nu.entropy]
        plain += [noisy.total_variation, noisy.sigma]
        plain += [each.activity[node] for each in (free, noisy) for node in network.nodes]
        return np.array(plain, float), free.transients, noisy.second_eigenvalue()

    plain, transients, eigenvalue = numbers(network)
    dense_plain, dense_transients, dense_eigenvalue = numbers(Network(network.rules))
    assert plain == pytest.approx(dense_plain, abs=1e-12)
    assert transients is None or transients == pytest.approx(dense_transients)
    if eigenvalue is not None:
        assert eigenvalue[0] == pytest.approx(dense_eigenvalue[0], abs=dense_eigenvalue[1] + 1e-9)


@pytest.mark.parametrize(
    ("value", "interval", "fails"),
    [
        (0.5, None, False),
        (0.500001, None, True),
        (math.nan, None, True),
        (0.500001, (0.500001, 0.500001), True),
        (0.52, (0.51, 0.53), False),
        (0.58, (0.57, 0.59), True),
        (0.6, (0.49, 0.51), True),
    ],
)
def test_a_number_fails_if_it_is_wrong_beyond_chance(value, interval, fails):
    verdict = Verdict()
    verdict.number("share", value, interval, truth=0.5)
    assert bool(verdict.faults) == fails


@pytest.mark.parametrize(("misses", "fails"), [(10, False), (40, True)])
def test_intervals_fail_if_they_miss_too_often(misses, fails):
    coverage, case = Coverage(), draw_case(0)
    for trial in range(200):
        verdict = Verdict()
        verdict.number("share", 0.52, (0.51, 0.53), truth=0.5 if trial < misses else 0.52)
        coverage.add(case, verdict)
    assert bool(coverage.faults()) == fails

import math

import pandas as pd
import pytest

from markovbn.paper.claims import as_markdown, claim_table, printed, scaling_claims
from markovbn.paper.experiments import sample_sizes


@pytest.mark.parametrize(
    ("paper", "found", "agrees"),
    [
        ("0.69", [math.log(2)], True),
        ("0.690", [math.log(2)], False),
        ("10", [9.6], True),
        ("5.5", [5.7, 5.54, 5.86], True),
        ("5.5", [5.7, 5.6, 5.8], False),
        ("1", [math.nan], False),
    ],
)
def test_a_printed_number_agrees_to_its_own_digits(paper, found, agrees):
    assert printed("x", paper, *found).agrees == agrees


def test_a_sampled_value_is_shown_to_the_digits_of_its_interval():
    text = as_markdown(claim_table({"Part": [printed("χ", "5.5", 5.71234, 5.68, 5.74468)]}))
    assert "5.712 ± 0.032 | NO" in text


@pytest.mark.parametrize(("power", "agrees"), [(1 / 3, True), (2 / 3, False)])
def test_the_exponent_of_a_power_law(power, agrees):
    n = pd.Series([10, 100, 10_000])
    rows = {"n": n, "measure": "relevant_nodes", "mean": 2 * n**power, "std": n**power, "count": 99}
    (claim,) = scaling_claims({"scaling": pd.DataFrame(rows)})
    assert claim.low < claim.value == pytest.approx(power)
    assert claim.agrees == agrees


def test_a_full_run_has_the_papers_sample_sizes():
    sizes = sample_sizes(True, None, {})
    assert (sizes["components"], sizes["larger"], sizes["series_size"]) == (26_000, 2000, 10_000)
    sizes = sample_sizes(True, 1000, {"merged": 5000})
    assert (sizes["components"], sizes["scaling"], sizes["merged"]) == (1000, 150, 5000)

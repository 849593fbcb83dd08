import math
import sys

import pytest

import markovbn as mb
from markovbn.attractors import methods as planning
from markovbn.ensembles import nk_network

RELAY = mb.parse("\n".join(["x0, x0", *(f"x{i + 1}, x{i}" for i in range(39))]))
RUIN = [[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]


@pytest.fixture
def no_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "oxidd", None)


def test_auto_takes_the_cheapest_exact_method():
    pytest.importorskip("oxidd")
    assert mb.basins(nk_network(18, 2, seed=0), time_limit=60).method == "enumeration"
    assert mb.basins(RUIN, fallback=True).method == "absorption"
    found = mb.basins(RELAY, fallback=True)
    assert (found.method, found.exact, found.max_transient) == ("symbolic", True, 39)


def test_enumeration_follows_diagrams_that_gave_up(monkeypatch):
    """The diagrams get the first try, and this is less memory than they need to start."""
    monkeypatch.setattr(planning, "_QUICK_SECONDS", 0)
    assert mb.basins(nk_network(18, 2, seed=0), memory_limit=2e7).method == "enumeration"


@pytest.mark.parametrize(
    "options",
    [
        {"method": "enumeration"},
        {"method": "igraph"},
        {"memory_limit": 2e7},
    ],
)
def test_an_estimate_comes_only_when_asked_for(options):
    with pytest.raises(mb.TooLargeError, match="fallback=True"):
        mb.basins(RELAY, **options)
    found = mb.basins(RELAY, fallback=True, samples=256, seed=0, **options)
    assert (found.method, found.exact, found.entropy) == ("sample", False, math.log(2))
    assert found.notes[0].startswith("This is an estimate from samples, because ")


def test_a_hopeless_network_falls_back_within_its_limit():
    found = mb.basins(nk_network(150, 3, seed=0), fallback=True, time_limit=3, samples=64, seed=0)
    assert not found.exact and found.samples == 64


def test_the_time_limit_holds_for_every_exact_method():
    net = nk_network(24, 4, seed=0)
    for options in ({"method": "enumeration"}, {"update": "asynchronous"}, {}):
        with pytest.raises(mb.TooLargeError, match="time_limit"):
            mb.basins(net, time_limit=0, **options)


@pytest.mark.usefixtures("no_extra")
def test_without_the_extra():
    assert mb.basins(nk_network(18, 2, seed=0)).exact
    with pytest.raises(mb.MissingExtraError, match=r"\[symbolic\]"):
        mb.basins(RELAY, method="symbolic")
    with pytest.raises(mb.TooLargeError, match=r"\[symbolic\]"):
        mb.basins(RELAY)
    assert "[symbolic]" in mb.basins(RELAY, fallback=True, samples=64).notes[0]


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (RELAY, {"method": "guess"}, "method must be"),
        (RELAY, {"time_limit": -1}, "time_limit"),
        (RELAY, {"time_limit": math.nan}, "time_limit"),
        (RELAY, {"memory_limit": "8GB"}, "memory_limit"),
        (RELAY, {"fallback": "no"}, "fallback"),
        (RELAY, {"method": "sample", "samples": 2.5}, "samples"),
        (RELAY, {"method": "sample", "seed": -1}, "seed"),
        (RELAY, {"method": "symbolic", "update": "asynchronous"}, "synchronous"),
        (RELAY, {"start": {"y": 1}, "fallback": True}, "unknown node"),
        (RUIN, {"method": "symbolic"}, "synchronous"),
        (RUIN, {"method": "sample"}, "needs a network"),
    ],
)
def test_refusals(model, options, cause):
    with pytest.raises(mb.InputError, match=cause):
        mb.basins(model, **options)

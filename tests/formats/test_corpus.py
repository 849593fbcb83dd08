"""Published models, in every format and as their authors saved them."""

import importlib.util
import io

import pytest

import markovbn as mb
from tests.corpus import CORPUS, cases, model_path
from tests.formats.dynamics import dynamics, letters, quietly, same

SBML = ["sbml"] if importlib.util.find_spec("libsbml") else []
# These hold another version of their model than the repaired copy does.
OTHER_VERSIONS = ("062.biomodels", "098.rules", "244.raw")
# In these the repaired copy has other names, so the nodes are compared by their sensitivities.
RENAMED = ("067", "088", "173", "230.raw")


def files(pattern):
    found = sorted(CORPUS.glob(pattern))
    return cases([p for p in found if SBML or p.suffix != ".sbml"], lambda path: path.name)


@pytest.mark.parametrize("path", files("models/*.bnet"))
def test_all_formats_and_round_trips_agree(path):
    net = quietly(mb.load, path)
    for suffix in ("aeon", "booleannet.txt", *SBML):
        if (other := model_path(path.stem, suffix)).exists():
            assert dynamics(quietly(mb.load, other)) == dynamics(net)
    # The largest models take seconds as SBML; benchmarks/reading.py takes them through it.
    small = path.stat().st_size < 100_000
    for format in ("bnet", "booleannet", "aeon", *SBML * small):
        file = io.StringIO()
        assert mb.save(net, file, format=format) == {}
        assert same(quietly(mb.parse, file.getvalue()), net)


@pytest.mark.parametrize("path", files("as-typed/*"))
def test_files_as_typed(path):
    if "multivalued" in path.name:
        with pytest.raises(mb.ParseError, match=r"line \d+: the model is multi-valued: \w+ has"):
            mb.load(path)
        return
    net, repaired = quietly(mb.load, path), quietly(mb.load, model_path(path.name[:3]))
    if path.name.startswith(OTHER_VERSIONS):
        assert dynamics(net, letters) != dynamics(repaired, letters)
    elif path.name.startswith(RENAMED):
        assert len(net.nodes) == len(repaired.nodes)
        assert sorted(mb.node_sensitivity(net)) == sorted(mb.node_sensitivity(repaired))
    else:
        assert dynamics(net, letters) == dynamics(repaired, letters)

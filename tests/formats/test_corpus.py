"""Published models, in every format and as their authors saved them."""

import io
import re

import pytest

import markovbn as mb
from markovbn.network.tokens import quote
from tests.corpus import CORPUS, answers, cases, model_path
from tests.formats.dynamics import dynamics, letters, quietly, same

# These hold another version of their model than the repaired copy does.
OTHER_VERSIONS = ("062.biomodels", "098.rules", "244.raw")
# In these the repaired copy has other names, so the nodes are compared by their sensitivities.
RENAMED = ("067", "088", "173", "230.raw")


def files(pattern):
    return cases(sorted(CORPUS.glob(pattern)), lambda path: path.name)


@pytest.mark.parametrize("path", files("models/*.bnet"))
def test_all_formats_and_round_trips_agree(path):
    net = quietly(mb.load, path)
    for suffix in ("aeon", "booleannet.txt", "sbml"):
        if (other := model_path(path.stem, suffix)).exists():
            assert dynamics(quietly(mb.load, other)) == dynamics(net)
    # Each model takes two of the formats here; benchmarks/reading.py takes all through all.
    others = ("booleannet", "aeon", "sbml", "ginml", "maboss", "cnet")
    small = path.stat().st_size < 100_000
    for format in ("bnet", *[others[int(path.stem) % len(others)]] * small):
        file = io.StringIO()
        assert mb.save(net, file, format=format) == {}
        assert same(quietly(mb.parse, file.getvalue()), net)


@pytest.mark.parametrize("path", files("as-typed/*"))
def test_files_as_typed(path):
    if path.name.startswith(("172.multi", "182.multi")):
        assert any("no level above 1" in note for note in quietly(mb.load, path).notes)
        return
    if "multivalued" in path.name:
        with pytest.raises(mb.ParseError, match=r"line \d+.*: the model is multi-valued: \w+ has"):
            mb.load(path)
        return
    net, repaired = quietly(mb.load, path), quietly(mb.load, model_path(path.name[:3]))
    # The repaired copies made inputs of SBML's constants.
    constants = re.findall(r"([^\s,]+)=([01])", "".join(net.notes))
    if any("only a default level" in note for note in net.notes):
        inputs = set(map(letters, repaired.inputs))
        rules = net.rules
        held = [name for name in net.nodes if rules[name] in "01" and letters(name) in inputs]
        assert all(rules[name] == value for name, value in constants)
        net = mb.Network.from_rules(rules | {name: quote(name) for name in held})
    if path.name.startswith(OTHER_VERSIONS):
        assert dynamics(net, letters) != dynamics(repaired, letters)
    elif path.name.startswith(RENAMED):
        assert len(net.nodes) == len(repaired.nodes)
        assert sorted(mb.node_sensitivity(net)) == sorted(mb.node_sensitivity(repaired))
    else:
        assert dynamics(net, letters) == dynamics(repaired, letters)


@pytest.mark.parametrize("row", cases(answers("foreign"), lambda row: row["file"]))
def test_other_tools_files(row, tmp_path):
    path = CORPUS / "foreign" / row["file"]
    if row["outcome"] != "read":
        with pytest.raises(mb.ParseError, match=row["outcome"]):
            mb.load(path)
        return
    net = quietly(mb.load, path)
    assert (len(net.nodes), len(net.inputs)) == (int(row["nodes"]), int(row["inputs"]))
    if row["entropy"]:
        found = mb.basins(net)
        assert len(found.attractors) == int(row["attractors"])
        assert found.entropy == pytest.approx(float(row["entropy"]), abs=1e-12)
    for ending in (".zginml", ".cnet", ".bnd"):
        renamed = quietly(mb.save, net, tmp_path / f"copy{ending}")
        back = quietly(mb.load, tmp_path / f"copy{ending}")
        assert dynamics(back) == dynamics(net, lambda name, new=renamed: new.get(name, name))
    assert (back.rates, back.start) == (net.rates, net.start)


@pytest.mark.parametrize(("graph", "export"), [("fission", "095"), ("wing", "097")])
def test_ginsim_agrees_with_its_own_export(graph, export):
    folder = model_path(export).parents[1]
    paths = folder / "foreign" / f"{graph}.zginml", folder / "as-typed" / f"{export}.sbml"
    first, second = (dynamics(quietly(mb.load, path), letters) for path in paths)
    assert first == second


@pytest.mark.parametrize("path", files("multivalued/*ginml"))
def test_only_unused_levels_are_boolean(path):
    if path.name.startswith("Traynard_Boolean"):
        assert any("no level above 1" in note for note in quietly(mb.load, path).notes)
    else:
        with pytest.raises(mb.ParseError, match="multi-valued"):
            mb.load(path)

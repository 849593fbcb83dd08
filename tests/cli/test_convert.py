import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main
from tests.formats.dynamics import same


def convert(*arguments, stdin=None):
    return CliRunner().invoke(main, ["convert", *map(str, arguments)], input=stdin)


def test_a_file_can_be_converted_in_place(tmp_path):
    path = tmp_path / "m.aeon"
    assert convert("cell_cycle", path, "--to", "booleannet").exit_code == 0
    assert convert(path, path, "--fix", "CycD=1").exit_code == 0
    assert "$Rb: false" in path.read_text()
    assert same(mb.load(path), mb.datasets.cell_cycle().fix({"CycD": 1}))


def test_a_pipe_gets_the_model_and_standard_error_the_new_names():
    result = convert("-", "--encoding", "cp1253", stdin="NFκB = NOT A".encode("cp1253"))
    assert result.stdout == "targets, factors\nNFkappaB, !A\nA, A\n"
    assert result.stderr == "Renamed 'NFκB' to NFkappaB\n"


def test_graphs():
    assert '0 ["label"="x1"]' in convert("two_node", "--to", "dot").stdout
    states = convert("two_node", "--to", "dot", "--graph", "states", "--update", "asynchronous")
    assert '1 -> 3 ["probability"="0.5"' in states.stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["two_node", "m.txt"], "--to"),
        (["two_node", "--graph", "states"], "graphml or dot"),
        (["two_node", "--update", "asynchronous"], "only to --graph states"),
        (["-"], "<stdin>, line 1, column 4"),
    ],
)
def test_errors_are_one_message(arguments, cause):
    result = convert(*arguments, stdin="A, (B")
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr


def test_one_fix_may_list_several_pins(tmp_path):
    path = tmp_path / "m.bnet"
    path.write_text("A, B & C | `x,y`")
    assert "left out: B=1, C=0" in convert(path, "--fix", "B=1, C=0").stdout
    assert "left out: x,y=1" in convert(path, "--fix", "x,y=1").stdout
    assert "both 1 and 0" in convert(path, "--fix", "B=1,B=0").stderr
    assert "takes NODE=0 or NODE=1, not 'B'" in convert(path, "--fix", "B,C=1").stderr

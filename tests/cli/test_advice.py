"""Real refusals and notes give their advice in the flags that the running command has."""

import json
import re

import click
import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main
from markovbn.cli.advice import in_flags, keep_as_written

RING = "".join(f"x{i}, x{(i + 1) % 45} | !x{(i + 7) % 45}\n" for i in range(45))
INPUTS = "".join(f"s{i}, s{i}\n" for i in range(800))


def command_of(words):
    command = main.get_command(None, words[0])
    return command.get_command(None, words[1]) if words[0] == "plot" else command


@pytest.mark.parametrize(
    ("line", "stdin", "advice"),
    [
        ("analyze - --method enumeration", RING, "Raise --time-limit or --memory-limit"),
        ("analyze - --method enumeration", RING, "--method symbolic, or estimate"),
        (
            "analyze cell_cycle --q 0.1 --exact --memory-limit 1kB",
            None,
            "sample in place of --exact",
        ),
        ("analyze - --limit --method enumeration", RING, "a small --q"),
        ("conditions -", INPUTS, "only some with --input, or draw some with --sample."),
        ("screen - --pairs", INPUTS, "Choose some with --pin."),
        ("convert - --to dot --graph states", RING, ". Fix some nodes.\n"),
        ("plot conditions - -o x.png", INPUTS, "with --input"),
        ("plot weights - --q 0.1 -o x.png", RING, ". Fix some nodes.\n"),
        ("plot states - -o x.png", RING, "Fix some nodes, or draw the attractors."),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals(line, stdin, advice, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, line.split(), input=stdin)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    assert advice in result.stderr
    assert not re.search(r"\w[_=(]", result.stderr)
    flags = {flag for option in command_of(line.split()).params for flag in option.opts}
    assert set(re.findall("--[a-z-]+", result.stderr)) <= flags


def test_python_gets_its_own_spellings():
    for ask, spelling in (mb.conditions, "sample="), (lambda x: mb.screen(x, pairs=True), "pins="):
        with pytest.raises(mb.TooLargeError) as caught:
            ask(mb.parse(INPUTS))
        assert spelling in caught.value.advice and "--" not in str(caught.value)


@pytest.mark.parametrize("command", ["analyze", "conditions", "screen"])
def test_a_note_gives_its_advice_in_flags(command, tmp_path):
    (tmp_path / "m.bnd").write_text("node A { logic = A; }")
    (tmp_path / "m.cfg").write_text("A.istate = 1;")
    line = [command, str(tmp_path / "m.bnd"), "--update", "asynchronous", "--json"]
    notes = json.loads(CliRunner().invoke(main, line).stdout)["notes"]
    assert any("--start uniform overrides it" in note for note in notes)


def test_a_name_that_reads_like_an_argument_stays_as_it_is():
    line = "analyze - --q 0.1 --start time_limit=1 --start tol=0 --json"
    result = CliRunner().invoke(main, line.split(), input="time_limit, !tol\ntol, tol")
    assert any("time_limit=1.0, tol=0.0" in note for note in json.loads(result.stdout)["notes"])


def test_a_warning_from_loading_stays_as_it_is():
    result = CliRunner().invoke(main, ["convert", "-"], input="A, B\nB, time_limit\nTime_limit, A")
    assert "time_limit" in result.stderr and "--" not in result.stderr


@pytest.mark.parametrize(
    ("words", "python", "shell"),
    [
        ("analyze", "Raise tol.", ""),
        ("analyze", "Use a larger q, or stationary_limit.", "Use a larger q, or --limit."),
        ("screen", "Use a larger q, or stationary_limit.", "Use a larger q."),
        ("analyze", 'Use method="sample" or fallback=True.', "Use --method sample."),
        ("estimate", 'Fix some nodes, or use method="sample".', "Fix some nodes."),
        ("simulate", "Raise time_limit or memory_limit, or fix some nodes.", "Fix some nodes."),
        ("estimate", "too few; raise max_states, or use RuleBasins", "too few; use --method rules"),
        ("estimate", "too few; raise max_states", "too few"),
        ("analyze", "Tolerate my_time_limit.", "Tolerate my_time_limit."),
    ],
)
def test_remedies_that_a_command_lacks_are_left_out(words, python, shell):
    with click.Context(command_of([words])):
        keep_as_written(["time", "q"])
        assert in_flags(python) == shell

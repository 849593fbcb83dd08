import io
import json

import pandas as pd
import pytest
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main

RULES = "A, S | A & !B\nB, !A"


def run(line, stdin=RULES):
    return CliRunner().invoke(main, line.split(), input=stdin)


@pytest.mark.parametrize("command", ["conditions", "screen"])
def test_csv_and_json_hold_the_librarys_table(command):
    line = f"{command} - --q 0.05 --watch B --update asynchronous --rate A=2,1 --start A=0"
    settings = {"update": "asynchronous", "rates": {"A": (2, 1)}, "start": {"A": 0}}
    table = getattr(mb, command)(mb.parse(RULES), 0.05, watch="B", **settings).reset_index()
    data = json.loads(run(f"{line} --json").stdout, parse_constant=pytest.fail)
    assert (data["format_version"], data["exact"], data["q"]) == (1, True, 0.05)
    assert data["rows"] == table.to_dict("records")
    assert ("untouched" in data) == (command == "screen")
    written = pd.read_csv(io.StringIO(run(f"{line} --csv").stdout), keep_default_na=False)
    pd.testing.assert_frame_equal(written, table, check_dtype=False)


def test_the_summaries_put_what_matters_first():
    lines = [" ".join(line.split()) for line in run("conditions - --top 1").stdout.splitlines()]
    assert lines[:2] == ["Exact.", "Standard input: 2 conditions of 1 input, 1 multistable"]
    assert lines[4:] == ["2 0.562335 none", "... and 1 more in --csv and --json"]
    summary = run("screen - --watch B --pin S --pin A=0,S=1").stdout
    rows = [line.split() for line in summary.splitlines()[4:]]
    assert [row[0] for row in rows] == ["(untouched)", "A=0,", "S=0", "S=1"]
    assert rows[1][-2:] == ["1", "0.625"]


def test_a_row_out_of_reach_does_not_fail_the_command():
    ring = "".join(f"x{i}, G & (x{(i + 1) % 45} | !x{(i + 7) % 45})\n" for i in range(45))
    line = "conditions - --update asynchronous --exact --time-limit 0.5"
    result = run(line, ring)
    assert result.exit_code == 0 and result.stdout.startswith("NOT EXACT: 1 of 2 rows")
    assert "1 row: Out of reach" in result.stdout
    assert json.loads(run(f"{line} --json", ring).stdout)["rows"][1]["entropy"] is None


def test_names_are_not_formulas():
    rules = "`=1+1`, `@in`"
    assert run("conditions - --csv", rules).stdout.startswith("'@in,")
    header, first = run("screen - --csv --watch =1+1", rules).stdout.splitlines()[:2]
    assert ",'=1+1," in header and first.startswith("'=1+1,0,")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("screen - --pin A=2", "--pin takes"),
        ("screen - --pin A=0,A=1", "--pin gives A both 0 and 1"),
        ("screen - --pin C", "unknown node"),
        ("screen - --csv --json", "not both"),
        ("conditions - --input A", "not an input"),
        ("conditions - --q 2", "from 0 to 0.5"),
    ],
)
def test_errors_are_one_message(line, cause):
    result = run(line)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert cause in result.stderr

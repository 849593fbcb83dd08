import functools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import markovbn as mb
from markovbn.ensembles import nk_network, summarize, sweep
from markovbn.ensembles.fingerprint import fingerprint

CALL = {
    "generator": nk_network,
    "grid": {"n": [3, 4], "k": 2},
    "repeats": 2,
    "measures": ["entropy_if_several", "frozen"],
    "seed": 5,
}


def run(path, **changes):
    return sweep(**{**CALL, **changes}, output=path, n_jobs=1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new" / "table.csv"


def test_a_file_cut_at_any_byte_resumes_to_the_same_file_and_table(path):
    expected = run(None)
    run(path)
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        assert run(path).equals(expected)
        assert path.read_bytes() == whole


@pytest.mark.parametrize("mark", [b"", b"\xef\xbb\xbf"])
@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
@pytest.mark.parametrize("kept", [1, 3, 5])
def test_a_file_that_went_through_an_editor_resumes_in_its_style(path, mark, newline, kept):
    expected = run(path)
    lines = (mark + path.read_bytes().replace(b"\n", newline)).splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:kept]) + newline + b" " + newline)
    assert_frame_equal(run(path), expected)
    assert path.read_bytes() == b"".join(lines)


def test_only_missing_rows_are_computed_and_the_stored_seed_is_adopted(path):
    calls = []

    def counted(net):
        calls.append(net)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return mb.sensitivity(net)

    with pytest.raises(KeyboardInterrupt):
        run(path, measures=counted, seed=None)
    assert len(pd.read_csv(path)) == 2
    table = run(path, measures=counted, seed=None)
    assert len(calls) == 5
    assert_frame_equal(table, run(None, measures=counted, seed=table.attrs["seed"]))


SCRIPT = """
import os, signal, sys
from markovbn.ensembles import nk_network, sweep

calls = []
def rule_length(net):
    calls.append(1)
    if len(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return len(net.rules["x1"]) if net.nodes[0] in {"x1", "x2", "x3"} else None

sweep(nk_network, {"n": [3, 4]}, 20, rule_length, seed=5, output=sys.argv[1], n_jobs=1)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_process_is_resumed_by_another(path):
    def script(output, dies_at):
        command = [sys.executable, "-c", SCRIPT, output, str(dies_at)]
        environment = {**os.environ, "PYTHONHASHSEED": str(dies_at)}
        return subprocess.run(command, cwd=Path(__file__).parents[2], env=environment).returncode

    assert script(path, 26) == -signal.SIGKILL
    assert len(pd.read_csv(path)) == 25
    assert script(path, 16) == 0
    expected = run(
        None, grid={"n": [3, 4]}, repeats=20, measures={"t": lambda n: len(n.rules["x1"])}
    )
    assert pd.read_csv(path).rule_length.tolist() == expected.t.tolist()


def with_bias(bias):
    return lambda n, k, seed: nk_network(n, k, bias, seed=seed)


def times(factor):
    return {"m": lambda net: factor * mb.sensitivity(net)}


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"seed": 6}, r"seed \(5, not 6\)"),
        ({}, {"repeats": 3}, r"repeats \(2, not 3\)"),
        ({}, {"grid": {"n": [3, 5], "k": 2}}, "grid"),
        ({}, {"grid": {"n": [3, 4]}}, "its columns are n,k,repeat"),
        ({}, {"measures": ["entropy", "frozen"]}, "other parameters or measures"),
        ({}, {"generator": functools.partial(nk_network, bias=0.5000001)}, "generator"),
        ({"generator": with_bias(0.5)}, {"generator": with_bias(0.5000001)}, "generator"),
        ({"measures": times(2)}, {"measures": times(3)}, "measures"),
        ({"measures": {"m": "entropy"}}, {"measures": {"m": "frozen"}}, "measures"),
        ({"measures": {"m": lambda net: 1}}, {"measures": {"m": lambda net: 2}}, "measures"),
        ({"measures": {"m": mb.excess}}, {"measures": {"m": mb.sensitivity}}, "measures"),
    ],
)
def test_a_mismatch_is_refused_and_the_file_is_untouched(path, first, second, message):
    run(path, **first)
    path.write_bytes(torn := path.read_bytes()[:-7])
    with pytest.raises(mb.InputError, match=message):
        run(path, **second)
    assert path.read_bytes() == torn


def test_a_generator_that_draws_other_networks_is_refused(path):
    settings = {"bias": 0.5}

    def generator(n, k, seed):
        return nk_network(n, k, **settings, seed=seed)

    run(path, generator=generator)
    settings["bias"] = 0.1
    with pytest.raises(mb.InputError, match="another generator"):
        run(path, generator=generator)


def test_digests_follow_globals_helpers_and_objects():
    def digest(source):
        scope = {"__name__": "script"}
        exec(source, scope)  # noqa: S102
        return fingerprint(scope["f"])

    sources = [
        "K = {}\ndef g(x): return K * g(x)\ndef f(x): return [g(y) for y in x]",
        "def f(x, k={}): return k",
        "class C:\n  def __call__(self, x): return self.k\nf = C()\nf.k = {}",
        "class C:\n  def m(self, x): return {}\nf = C().m",
        "import functools\n@functools.cache\ndef g(x): return {}\ndef f(x): return g(x)",
        "import functools\n@functools.singledispatch\ndef g(x): return {}\nf = lambda x: g(x)",
        "import numba\n@numba.njit\ndef g(x): return {}\ndef f(x): return g(x)",
        "import numba\n@numba.vectorize\ndef g(x): return {}\ndef f(x): return g(x)",
        "import numpy as np\ng = np.vectorize(lambda x: {})\ndef f(x): return g(x)",
        "import numpy as np\ng = np.frompyfunc(lambda x: {}, 1, 1)\ndef f(x): return g(x)",
        "import numpy as np\ng = [0, np.sin, np.cos][{}]\ndef f(x): return g(x)",
        "import math\ng = [0, math.sin, math.cos][{}]\ndef f(x): return g(x)",
        "import joblib\ng = joblib.Memory().cache(lambda x: {})\ndef f(x): return g(x)",
        "class C:\n  @staticmethod\n  def m(x): return {}\ndef f(x): return C.m(x)",
        "class C:\n  @property\n  def m(self): return {}\nc = C()\ndef f(x): return c.m",
        "T = dict(a=lambda x: {})\ndef f(x): return T['a'](x)",
        "import types\nm = types.ModuleType('mine')\nm.g = lambda: {}\ndef f(x): return m.g()",
        "import numpy as np\nW = np.ones({})\nf = lambda x: W",
    ]
    for source in sources:
        assert (
            digest(source.format(1)) == digest("\n" + source.format(1)) != digest(source.format(2))
        )


def test_a_helper_has_the_same_digest_once_it_has_run():
    import numba

    for wrap in (functools.cache, numba.njit, numba.vectorize, np.vectorize):
        helper = wrap(lambda x: x + 1)
        before = fingerprint(lambda: helper(1))  # noqa: B023
        helper(1)
        assert fingerprint(lambda: helper(1)) == before  # noqa: B023


def test_a_network_counts_by_its_values_and_not_by_its_form():
    # Stored tables hold this digest, so it must never change.
    tabulated = mb.Network.from_truth_tables({"A": (["B", "A"], [0, 0, 1, 0]), "B": ("A", [0, 1])})
    assert fingerprint(tabulated) == fingerprint(mb.parse("A, !(A | !B)\nB, A")) == "305d45"
    assert fingerprint(tabulated) != fingerprint(mb.parse("A, A & !B\nB, A"))
    names = [f"x{i}" for i in range(40)]
    wide = [f"y, {' & '.join(names)}", f"y, !(!{' | !'.join(names)})", f"y, !{' & '.join(names)}"]
    same, alike, other = (fingerprint(mb.parse(text)) for text in wide)
    assert same == alike != other
    random = "targets, factors, probabilities\nA, A, {}\nA, !A, {}"
    assert len({fingerprint(mb.parse(random.format(p, 1 - p))) for p in (0.25, 0.5)}) == 2


def test_each_row_records_the_version_that_made_it(path):
    expected = run(path)
    lines = path.read_bytes().replace(f",{mb.__version__},".encode(), b",0.1.9,").splitlines(True)
    path.write_bytes(b"".join(lines[:3]))
    assert_frame_equal(run(path), expected)
    assert pd.read_csv(path).markovbn_version.tolist() == 2 * ["0.1.9"] + 2 * [mb.__version__]


def test_a_mapping_gives_a_column_for_each_key_and_resumes_from_any_cut(path):
    measures = {
        "on": lambda net, basins: basins.activity,
        "more": lambda net: {"x1": 7, "=n": len(net.nodes), "seed": None},
        "h": "entropy",
    }
    table = run(path, measures=measures)
    assert list(table)[4:] == ["on_x1", "x2", "x3", "x4", "more_x1", "=n", "more_seed", "h"]
    assert table.x4.isna().tolist() == [True, True, False, False]
    assert table.x2[3] == mb.basins(nk_network(4, 2, seed=table.seed[3])).activity["x2"]
    whole = path.read_bytes()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        assert_frame_equal(run(path, measures=measures), table)
        assert path.read_bytes() == whole
    with pytest.raises(mb.InputError, match="same keys"):
        run(None, measures={"odd": lambda net, seed: {f"k{seed}": 1}})


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda lines: [b"my,notes"], "not the table of a sweep"),
        (lambda lines: [b"\xff\xfe\n"], "not the table of a sweep"),
        (lambda lines: [lines[0], lines[1][:-2] + b"3\n"], "format 3"),
        (lambda lines: [line.replace(b",", b";") for line in lines], "saved by another program"),
        (lambda lines: [b"".join(lines).decode().encode("utf-16")], "saved by another program"),
        (lambda lines: [b"".join(lines).replace(b"\n", b"\r")], "saved by another program"),
        (lambda lines: [*lines[:2], b"\n", *lines[2:]], "line 3"),
        (lambda lines: [lines[0], b"junk\n"], "line 2"),
        (lambda lines: [*lines[:2], *lines[3:]], "line 3"),
        (lambda lines: [*lines[:3], *lines[2:]], "line 4"),
        (lambda lines: [*lines, lines[-1]], "line 6"),
        (lambda lines: [lines[0], lines[1].replace(b"E,", b"\0,")], "line 2"),
    ],
)
def test_foreign_and_damaged_files_are_refused_untouched(path, edit, message):
    run(path)
    path.write_bytes(edited := b"".join(edit(path.read_bytes().splitlines(keepends=True))))
    with pytest.raises(mb.InputError, match=message):
        run(path)
    assert path.read_bytes() == edited


def test_two_sweeps_cannot_share_a_file(path):
    with pytest.raises(mb.InputError, match="another sweep is writing"):
        run(path, measures={"inner": lambda net: len(run(path))})


def test_paths_that_cannot_hold_a_table(tmp_path):
    for output, message in [(tmp_path, "ordinary file"), (tmp_path / "t.csv.gz", "plain CSV")]:
        with pytest.raises(mb.InputError, match=message):
            run(output)


def awkward(path):
    grid = {"n": 3, "note": ['=1+1, "ν"', "NA"], "flag": [True], "shift": [-1.5, None]}
    measures = {"@x": lambda net, note, flag, shift: shift and shift * float("inf"), "h": "entropy"}
    return run(path, grid=grid, measures=measures)


def test_plain_pandas_reads_the_file_and_text_stays_text(path):
    table = awkward(path)
    assert_frame_equal(awkward(path), table)
    assert list(table.note.unique()) == ['=1+1, "ν"', "NA"]
    stored = pd.read_csv(path)
    assert (stored.note[0], set(stored.format), set(stored.root_seed)) == ('\'=1+1, "ν"', {2}, {5})
    same = ["flag", "shift", "repeat", "seed", "h"]
    assert_frame_equal(stored[same], table[same])
    assert stored["'@x"].equals(table["@x"])


def test_a_summary_of_the_file_leaves_out_a_torn_row(path):
    table = run(path, repeats=5)
    assert_frame_equal(summarize(pd.read_csv(path)), summarize(table))
    path.write_bytes(path.read_bytes()[:-30])
    assert summarize(pd.read_csv(path), measures="frozen")["count"].tolist() == [5, 4]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_reads_the_file(path):
    table = awkward(path)
    code = """t <- read.csv(commandArgs(TRUE)[1])
    cat(nrow(t), class(t$flag), t[1, 7], sum(is.na(t$shift)), sprintf("%.0f", t$seed[1]))"""
    said = subprocess.run(["Rscript", "-e", code, path], capture_output=True, text=True).stdout
    assert said.split() == ["8", "logical", "-Inf", "4", str(table.seed[0])]

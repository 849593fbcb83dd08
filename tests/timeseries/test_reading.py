import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markovbn import InputError, MarkovBNWarning
from markovbn.timeseries import SeriesBinarizer, binarize, read_series
from markovbn.timeseries.data import as_recording
from tests.corpus import CORPUS, needs_corpus

ROWS = [[0, 1], [1, 1], [1, 0], [0, 0]]


def read(text, **options):
    return read_series(io.StringIO(text.replace("/", "\n")), **options)


def lengths(frame):
    return as_recording(frame).lengths.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "A,B/0,1/1,1/1,0/0,0",
        "A;B;/0;1;/1;1;/1;0;/0;0;/;;/",
        "A\tB/-1\t1/1\t+1/1\t−1/-1\t-1",
        "  A    B/ off  ON/ on   on/ On  off/ off  off",
        "A, B/FALSE, TRUE/true, true/True, False/false, false",
        "A|B/0|1/1|1/1|0/0|0",
        'sep=;/"A";"B"/"0";"1"/"1";"1"/"1";"0"/"0";"0"',
        "My data/time,A,B/0,0,1/1,1,1/2,1,0/3,0,0",
        "My data,,/,,/Time (min),A,B/0,0,1/10,1,1/,,/20,1,0/30,0,0",
        "Experiment 3//t A B/0 0 1/1 1 1/2 1 0/3 0 0",
        "Two words/A B/0 1/1 1/1 0/0 0",
        "Run 2 of 3/A B/0 1/1 1/1 0/0 0",
        "Made in 2020, by us/time,A,B/0,0,1/1,1,1/2,1,0/3,0,0",
        "time,A,B/min,bit,bit/0,0,1/1,1,1/2,1,0/3,0,0",
        "# made today/# t A B/0.0e+00 0 1/5.0e-01 1 1/# half/1.0e+00 1 0/1.5e+00 0 0",
        "Zeit;A;B/0,0;0,0;1,0/0,5;1,0;1,0/1,0;1,0;0,0/1,5;0,0;0,0",
        "Zeit A B/0,0 0,0 1,0/0,5 1,0 1,0/1,0 1,0 0,0/1,5 0,0 0,0",
        "A,B,hours/0,1,0/1,1,1/1,0,2/0,0,3",
        "elapsed,A,B/0,0,1/2,1,1/4,1,0/6,0,0",
        ",A,B/0,0,1/1,1,1/2,1,0/3,0,0",
        ",step,A,B/7,0,0,1/5,1,1,1/9,2,1,0/2,3,0,0",
        '"A" "B"/"1" 0 1/"2" 1 1/"3" 1 0/"4" 0 0',
        "time,A,B/3,0,0/2,1,0/1,1,1/0,0,1",
        "date,A,B/2024-01-02,1,1/2024-01-01,0,1/2024-01-03,1,0/2024-01-04,0,0",
        "sample,A,B/t1,0,1/t2,1,1/t3,1,0/t4,0,0",
        "A,B//0,1//1,1//1,0//0,0",
        "```csv/A,B/-,-/0,1/1,1/1,0/0,0/```",
        "A,0,1,1,0/B,1,1,0,0",
        "Title/A 0 1 1 0/B 1 1 0 0",
        "gene,t0,t1,t2,t3/A,0,1,1,0/B,1,1,0,0",
        "gene,0,10,20,30/A,0,1,1,0/B,1,1,0,0",
        "time,0,10,20,30/A,0,1,1,0/B,1,1,0,0",
        ",0,1,2,3/A,0,1,1,0/B,1,1,0,0",
        "V1 V2 V3 V4/A 0 1 1 0/B 1 1 0 0",
        "0 10 20 30/A 0 1 1 0/B 1 1 0 0",
        "A,0,1,1,0/B,1,1,0,0/time,0,1,2,3",
    ],
)
def test_layouts(text):
    frame = read(text)
    assert (list(frame), frame.to_numpy().tolist(), lengths(frame)) == (["A", "B"], ROWS, [4])
    assert (frame.dtypes == np.int64).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_encodings_and_line_ends(tmp_path, encoding):
    (tmp_path / "x.csv").write_bytes("NFκB,B\r0,1\r\n1,1\r".encode(encoding))
    assert read_series(tmp_path / "x.csv").to_dict("list") == {"NFκB": [0, 1], "B": [1, 1]}


@given(st.integers(0, 2**32), st.sampled_from(",;\t "), st.booleans(), st.booleans(), st.booleans())
def test_what_pandas_writes_comes_back(seed, separator, turned, header, index):
    rng = np.random.default_rng(seed)
    bits = rng.integers(0, 2, (rng.integers(20, 40), rng.integers(2, 6)))
    frame = pd.DataFrame(bits, columns=["p53", "T", "Run", "NO", "x1"][: bits.shape[1]])
    if separator == " " and header and index:
        frame = frame.rename_axis(index="step", columns="gene")
    text = (frame.T if turned else frame).to_csv(sep=separator, header=header, index=index)
    assert np.array_equal(read(text), bits)


@pytest.mark.parametrize(
    "text",
    [
        "replicate,time,A,B/1,0,0,1/1,1,1,1/2,0,1,0/2,1,0,0",
        "time,Run,A,B/0,0,0,1/0,1,1,0/1,0,1,1/1,1,0,0",
        "subject,A,B/ann,0,1/,1,1/bob,1,0/,0,0",
        "mouse,A,B/ann,0,1/ann,1,1/bob,1,0/bob,0,0",
        "dish,time,A,B/0,5,0,1/0,6,1,1/1,5,1,0/1,6,0,0",
        ",time,A,B/0,5,0,1/0,6,1,1/1,5,1,0/1,6,0,0",
        "mouse,time,A,B/1,t0,0,1/1,t1,1,1/2,t0,1,0/2,t1,0,0",
        "time,A,B/5,0,1/6,1,1/5,1,0/6,0,0",
        "run,a,a,b,b/time,0h,1h,0h,1h/A,0,1,1,0/B,1,1,0,0",
        "subject,trial,A,B/1,1,0,1/1,1,1,1/1,2,1,0/1,2,0,0",
        "replicate,1,1,2,2/time,5,6,5,6/A,0,1,1,0/B,1,1,0,0",
    ],
)
def test_replicates(text):
    frame = read(text)
    assert (list(frame), frame.to_numpy().tolist(), lengths(frame)) == (["A", "B"], ROWS, [2, 2])


@pytest.mark.parametrize("divider", ["", "A,B"])
def test_blocks_are_separate_series(divider):
    with pytest.warns(MarkovBNWarning, match="into 2 series"):
        assert lengths(read(f"A,B/0,1/1,1/{divider}/1,0/0,0")) == [2, 2]


def test_files_are_separate_series_matched_by_name():
    frame = read_series([io.StringIO("A,B\n0,1\n1,1"), io.StringIO("B,A\n0,1\n0,0")])
    assert (frame.to_numpy().tolist(), lengths(frame)) == (ROWS, [2, 2])
    with pytest.raises(InputError, match="has the node 'B'"):
        read_series([io.StringIO("A,B\n0,1"), io.StringIO("A,C\n0,1")])


def test_a_missing_value_is_a_gap():
    frame = read_series(io.StringIO("A,B\n0,\nNA,1\n,\n#N/A,?\n-9.0,0"), missing=-9)
    assert frame.fillna(7).to_numpy().tolist() == [[0, 7], [7, 1], [7, 7], [7, 7], [7, 0]]
    assert read("A,0,,1,/B,1,,0,").fillna(7).to_numpy().tolist() == [[0, 1], [7, 7], [1, 0]]


@pytest.mark.parametrize("times", [[0, 1, 2, 5, 6], [0, 0.72, 1.45, 3.6, 4.32]])
def test_a_missing_row_cuts_the_series(times):
    with pytest.warns(MarkovBNWarning, match="unevenly"):
        assert lengths(read("time,A" + "".join(f"/{t},1" for t in times))) == [3, 2]


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        ("0,1/1,1/1,0/0,0", "time_along=", {"time_along": "rows"}),
        ("A,B/0,1/1,2.5", "line 3: '2.5' in field 2 .* binarize=", {"binarize": "mean"}),
        ("A,B/0,1/1,-1", "line 3: '-1' .* missing=", {"missing": -1}),
        ("A,B/0,1/1,x/1,1", "line 3: 'x' in field 2 .* missing=", {"missing": "x"}),
        ("A,B/0,1/1,inf/1,1", "line 3: 'inf'", {"missing": "inf"}),
        ("A,B,note/0,1,fine/1,1,odd", "line 2: 'fine' .* nodes=", {"nodes": ["B", "A"]}),
        ("A;B/1,234;1/2,500;0", "line 2: .* decimal=", {"decimal": ",", "binarize": 2}),
        ("A/0,5/1,5/2,5", "separator=", {"separator": ";", "binarize": 2}),
        ("a,b/A,B/0,1/1,1", "lines 1 and 2 .* skip=", {"skip": 1}),
        ("time,A,B/0,0,1/0,1,1", "line 3: .*", {"nodes": "A", "time": False}),
        ("t,m,A/2,7,1/2,8,1/3,7,0/3,8,0", "line 3: .* replicate=", {"replicate": "m"}),
    ],
)
def test_doubt_names_the_option_that_settles_it(text, message, options):
    with pytest.raises(InputError, match=message):
        read(text)
    assert len(read(text, **options)) >= 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A,B,C/0,1,1/1,0/1,1,1/0,0,0", "line 3: this row has 2 cells"),
        ("A,B,C/0,1/1,0,1/1,1,1/0,0,0", "line 2: this row has 2 cells"),
        ("A,B/0,1/1,0,1/1,1/0,0", "line 3: this row has 3 cells"),
        ("A,B,C/0,x,x/1,0,1/1,1,1/0,0,0", "line 2: 'x'"),
        ('gene,0h,1h/"A/B",0,1/C,1,1', "line 2: a quoted cell goes on"),
        ("gene,time,value/A,0,inf/A,1,0/A,2,1/A,3,1", "line 2: 'inf'"),
        ("A,A/0,1", "line 1: 'A' in field 2 names a second node"),
        ("A,,B/0,1,1", "field 2 is no name"),
        ("A,0,1,1/B,1,1,0/Total,1,2,1", "line 3: 'Total' .* summary"),
        ("A,B", "no row of values"),
        ("# nothing", "no table"),
        ("time/1/2/3", "no node"),
        ("time,A/1,0/,1/3,1", "line 3: '' in field 1 is not a time"),
        ("A;B/0,5;1/0.5;0/1,5;1", "line 3: '0.5' .* another decimal mark"),
    ],
)
def test_errors_name_the_place(text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@given(st.text('01,;\t \n\n-."#At2', max_size=40))
@pytest.mark.filterwarnings("ignore::markovbn.MarkovBNWarning")
def test_any_text_gives_bits_or_a_clear_error(text):
    try:
        frame = read(text)
    except InputError:
        return
    assert np.isin(frame.fillna(0), (0, 1)).all()


def test_continuous_nodes_are_not_taken_for_labels():
    frame = read("T,Run/0.3,1.5/0.1,1.5/0.9,0.2/0.4,0.2", binarize=False)
    assert frame.to_dict("list") == {"T": [0.3, 0.1, 0.9, 0.4], "Run": [1.5, 1.5, 0.2, 0.2]}


@given(st.lists(st.integers(-20, 20), min_size=2, max_size=12).filter(lambda x: len(set(x)) > 1))
def test_kmeans_finds_the_best_split(values):
    values = np.array(values)

    def cost(high):
        return sum(len(part) * part.var() for part in (values[high], values[~high]))

    found = binarize(values, "kmeans")[0].to_numpy(bool)
    assert cost(found) == pytest.approx(min(cost(values > t) for t in np.unique(values)[:-1]))


@pytest.mark.parametrize("how", ["kmeans", "median", "mean", 0.5, {"A": 0, "B": 0, "C": 0}])
def test_binarising_keeps_bits_and_gaps(how):
    bits = pd.DataFrame({"A": [1, 1, 1, 0.0], "B": [0, np.nan, 0, 1], "C": [1.0] * 4})
    pd.testing.assert_frame_equal(binarize(bits, how), bits)


@pytest.mark.parametrize("how", ["otsu", None, True, np.nan, {"A": 1}, {"A": 1, "B": 1, "Z": 1}])
def test_bad_binarisations(how):
    with pytest.raises(InputError):
        binarize(pd.DataFrame({"A": [1, 2], "B": [3, 4]}), how)


@pytest.mark.parametrize("values", [[1j, 2], np.ones((2, 2), complex), [], np.ones((0, 2)), 3])
def test_what_cannot_be_binarised(values):
    with pytest.raises(InputError):
        binarize(values, "mean")
    with pytest.raises(InputError):
        SeriesBinarizer().fit(values)


def test_a_list_stays_a_list_under_pandas_output():
    parts = [np.array([[0.0, 5], [4, 1]]), np.array([[4.0, 5]])]
    step = SeriesBinarizer("mean").set_output(transform="pandas")
    expected = [{"x0": [0, 1], "x1": [1, 0]}, {"x0": [1], "x1": [1]}]
    assert [bits.to_dict("list") for bits in step.fit_transform(parts)] == expected
    assert step.transform(parts[0]).to_dict("list") == expected[0]


@needs_corpus
def test_real_files():
    for name in ("fmri_1.dat", "fmri_2.dat"):
        path = CORPUS / "series" / name
        assert np.array_equal(read_series(path), np.loadtxt(path).T > 0)
    path = CORPUS / "series" / "yeast.csv"
    raw = pd.read_csv(path, index_col=0).T
    assert np.array_equal(read_series(path, binarize="median")[raw.columns], raw > raw.median())
    with pytest.raises(InputError, match=r"binarize=.*14 steps are too short"):
        read_series(path)

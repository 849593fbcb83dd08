"""No node, step or series is dropped or invented in silence, whichever way a table is turned."""

import io
import itertools

import pytest

from markovbn import InputError, MarkovBNWarning
from markovbn.timeseries import read_series

both_ways = pytest.mark.parametrize("turned", [False, True])


def read(text, turned=False, **options):
    rows = [line.split(",") for line in text.split("/")]
    lines = map(",".join, zip(*rows, strict=True) if turned else rows)
    return read_series(io.StringIO("\n".join(lines)), **options)


def series(frame):
    """Each series as a text with one word a step, such as "01 11"."""
    parts = [part for _, part in frame.groupby(level=0, sort=False)]
    return [
        " ".join("".join(map(str, row)) for row in part.to_numpy())
        for part in (parts if frame.index.nlevels > 1 else [frame])
    ]


@both_ways
@pytest.mark.parametrize("corner", ["gene", "", "ID", "sample"])
@pytest.mark.parametrize(
    "label",
    ["{t}h", "{t}h_rep{r}", "rep{r}_{t}h", "T{t}_R{r}", "WT_{t} min_{r}", "{t}h.{r}", "{t}_rep{r}"],
)
def test_replicates_side_by_side_are_separate_series(label, corner, turned):
    labels = ",".join(label.format(t=t, r=r) for t in (0, 6, 12) for r in (1, 2))
    found = read(f"{corner},{labels}/A,0,0,1,1,0,0/B,1,1,0,0,0,1", turned)
    assert (list(found), series(found)) == (["A", "B"], ["01 10 00", "01 10 01"])
    assert list(found.index.get_level_values(1)) == [0, 6, 12] * 2


@pytest.mark.parametrize(
    "header",
    [
        "gene,0,0,6,6,12,12",
        "gene,t0,t0,t1,t1,t2,t2",
        "gene,0h,0h.1,6h,6h.1,12h,12h.1",
        "gene,2024-01-01,2024-01-01,2024-01-02,2024-01-02,2024-01-03,2024-01-03",
        "gene,GSM1_0h,GSM2_0h,GSM3_6h,GSM4_6h,GSM5_12h,GSM6_12h",
        "gene,s1,s2,s3,s4,s5,s6/time,0h,0h,6h,6h,12h,12h",
        "time,0,0,6,6,12,12/gene,s1,s2,s3,s4,s5,s6",
        "time,0h,0h,6h,6h,12h,12h/replicate,a,b,a,b,a,b",
        "replicate,1,2,1,2,1,2/time,0h,0h,6h,6h,12h,12h",
        "replicate,1,2,1,2,1,2/gene,t0,t0,t1,t1,t2,t2",
    ],
)
def test_other_headers_of_replicates(header):
    assert series(read(header + "/A,0,0,1,1,0,0/B,1,1,0,0,0,1")) == ["01 10 00", "01 10 01"]


def test_labels_in_any_order_and_in_several_units():
    assert series(read("gene,6h_b,0h_a,0h_b,6h_a/A,1,0,0,0/B,1,1,0,0")) == ["00 11", "01 00"]
    assert series(read("time,A/2,1/0,0/1,0/2,0/0,1/1,1")) == ["0 0 1", "1 1 0"]
    with pytest.warns(MarkovBNWarning, match="consecutive"):
        assert series(read("gene,30min,30min,1h,1h/A,0,1,1,1/B,0,0,0,1")) == ["00 10", "10 11"]


@both_ways
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_a_node_that_is_constant_in_each_series_is_kept(order, turned):
    rows = ["S,A,time", "0,0,0", "0,1,1", "0,0,2", "1,1,0", "1,1,1", "1,0,2"]
    found = read("/".join(",".join(row.split(",")[i] for i in order) for row in rows), turned)
    assert series(found[["S", "A"]]) == ["00 01 00", "11 11 10"]


@both_ways
@pytest.mark.parametrize("place", [1, 4])
@pytest.mark.parametrize("extra", ["mean,0.5,2", "entrez,7157,4193", "Total,2,1", "length,9,8"])
@pytest.mark.parametrize(
    "times", ["0h 1h 2h", "t0 t1 t2", "0 5 10", "2024-01-01 2024-01-02 2024-01-03"]
)
def test_summaries_and_annotations_are_no_steps(times, extra, place, turned):
    rows = [f"{t},{row}" for t, row in zip(times.split(), ["0,1", "1,1", "1,0"], strict=True)]
    rows.insert(0, "gene,A,B" if turned else "time,A,B")
    rows.insert(place, extra)
    with pytest.warns(MarkovBNWarning, match=f"'{extra.split(',')[0]}' left out"):
        found = read("/".join(rows), turned)
    assert (list(found), series(found)) == (["A", "B"], ["01 11 10"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("gene,about,0h,1h,max/A,a kinase,0,1,1/B,unknown,1,1,1", ["01 11"]),
        ("gene,0h_1,0h_2,0h_mean,6h_1,6h_2,6h_mean/A,0,1,0.5,1,1,1", ["0 1", "1 1"]),
        ("entrez,gene,0h,1h/7157,A,0,1/4193,B,1,1", ["01 11"]),
        ("run,A/a,0/a,1/a,1/b,1/b,1/b,0/Total,4", ["0 1 1", "1 1 0"]),
        ("gene,time,value/A,0,0/A,1,1/A,mean,0.5", ["0 1"]),
        ("gene,time,value,sd/A,0,0,0.1/A,1,1,0.2", ["0 1"]),
    ],
)
def test_more_that_is_left_out_with_a_note(text, expected):
    with pytest.warns(MarkovBNWarning, match="left out"):
        assert series(read(text)) == expected


@pytest.mark.parametrize("labels", ["baseline,1h,2h,3h", "G1,S,G2,M", "30min,1h,night,2d"])
def test_steps_may_have_names(labels):
    with pytest.warns(MarkovBNWarning, match="consecutive"):
        assert series(read(f"gene,{labels}/A,0,1,1,0")) == ["0 1 1 0"]


@pytest.mark.parametrize(
    "text",
    [
        "date,A,Remarks/2024-01-01,0,fine/2024-01-02,1,odd/2024-01-03,1,fine",
        "date,A,Remarks/2024-01-01,0,fine/2024-01-02,1,/2024-01-03,1,",
        "Remarks,date,A/fine,2024-01-01,0/fine,2024-01-02,1/fine,2024-01-03,1",
        "who,date,A,Remarks,more/ann,2024-01-01,off,a,b/bob,2024-01-02,on,c,d/cy,2024-01-03,on,e,f",
    ],
)
def test_columns_of_words_do_not_hide_the_values(text):
    found = read(text, nodes=["A"])
    assert (series(found), found.index.nlevels) == (["0 1 1"], 1)


@pytest.mark.parametrize("gap", ["NA", ""])
def test_a_first_row_of_gaps_is_kept(gap):
    text = f"date,A,Remarks/2024-01-01,{gap},lost/2024-01-02,1,a/2024-01-03,,b/2024-01-04,0,c"
    assert read(text, nodes=["A"])["A"].fillna(7).tolist() == [7, 1, 7, 0]
    assert list(read(f"gene,0h,1h/A,{gap},{gap}/B,0,1/C,1,1")) == ["A", "B", "C"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("entrez,0h,1h,2h/7157,0,1,1/4193,1,1,0", ["7157", "4193"]),
        ("gene,t0,t1,t2/7157,0,1,1/4193,1,1,0", ["7157", "4193"]),
        ("GeneA,0.3,0.1,0.2/GeneB,0.5,0.7,0.1", ["GeneA", "GeneB"]),
        ("ORF,0,5,10/A,0.3,0.1,0.2/B,0.5,0.7,0.1", ["A", "B"]),
        ("A,0,1,1/time,0h,1h,2h/B,1,1,0", ["A", "B"]),
        ("0h,1h,2h,gene/0,1,1,A/1,1,0,B", ["A", "B"]),
        ("0,5,gene,10/0,1,A,1/1,1,B,0", ["A", "B"]),
        (",A/0h,0/1h,1/2h,1", ["A"]),
        ("time,T,A/0,9.1,0.5/1,4.2,0.1/2,3.9,0.7", ["T", "A"]),
        ("time,18S,28S/0,0,1/1,1,1/2,1,0", ["18S", "28S"]),
    ],
)
def test_the_nodes_are_found(text, names):
    found = read(text, binarize=False)
    assert (list(found), len(found)) == (names, 3)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Id,A/0,1/0,0/1,1/1,1", {"replicate": False}),
        ("TP,A/0,1/1,0/0,1/1,1", {"time": False}),
        ("B,A/1,7/2,3/3,9/4,2", {"nodes": ["B", "A"]}),
        ("B,1,2,3,4/A,7,3,9,2", {"header": False, "time": False}),
    ],
)
def test_a_label_that_may_be_a_node_is_noted(text, options):
    with pytest.warns(MarkovBNWarning, match="=False"):
        assert list(read(text, binarize=False)) == ["A"]
    assert read(text, binarize=False, **options).shape == (4, 2)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("gene,1,1,2,2/A,0,1,1,1", "time= .* replicate= .* to 1", {"time": 1}, ["0 1", "1 1"]),
        (
            "gene,WT,WT,KO,KO/A,0,0,1,0",
            "time= .* replicate= .* to 1",
            {"replicate": 1},
            ["0 0", "1 0"],
        ),
        ("gene,0_1,0_2,6_1,6_2/A,0,1,1,1", "either order", {"time": False}, ["0 1 1 1"]),
        ("gene,a_0_1,a_0_2,a_6_1/A,0,1,1", "either order", {"time": False}, ["0 1 1"]),
        ("gene,0h,0h,6h/A,0,1,1", "replicate=", {"time": False}, ["0 1 1"]),
        ("sample,A/0,0/1,1/0,1/1,1", "to 'sample'", {"time": "sample"}, ["0 1", "1 1"]),
        ("who,A/x,0/y,1/x,0/y,0", "replicate=", {"replicate": "who"}, ["0 0", "1 0"]),
        (
            "0,0,1/0,1,0/0,2,0/0,3,1/0,4,1/1,0,1/1,1,1/1,2,0/1,3,0/1,4,0",
            "replicate=",
            {"replicate": 1},
            ["1 0 0 1 1", "1 1 0 0 0"],
        ),
        ("time,mean,A/0,0.5,1/1,0.7,0", "summary", {"nodes": ["A"]}, ["1 0"]),
        (
            "TR:EGF,DA:A,DV:A/0,0,0/1,0,0/0,10,0/1,10,1",
            "MIDAS",
            {"time": "DA:A", "replicate": "TR:EGF", "nodes": ["DV:A"]},
            ["0 0", "0 1"],
        ),
    ],
)
def test_two_readings_are_refused_until_an_option_chooses(text, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(text, binarize=0.5)
    assert series(read(text, **options)) == expected


@pytest.mark.parametrize("about", ["start,end", "chr,start", "chr,start,end,length"])
def test_the_positions_of_genes_are_no_steps(about):
    numbers = ",".join(["100"] * len(about.split(",")))
    with pytest.warns(MarkovBNWarning, match="'start'.* left out"):
        found = read(f"gene,{about},0h,1h,2h/A,{numbers},0,1,1/B,{numbers},1,0,1")
    assert series(found) == ["01 10 11"]


def test_a_numeric_column_that_is_taken_for_the_series_is_named():
    with pytest.warns(MarkovBNWarning, match="'dose' gives the replicate"):
        found = read("time,dose,A/0,5,1/1,5,0/2,5,1/0,10,0/1,10,0/2,10,1")
    assert series(found) == ["1 0 1", "0 0 1"]


@pytest.mark.parametrize("labels", ["12", "01"])
def test_numbered_mice_are_series_and_no_node(labels):
    rows = "/".join(f"{step % 2},{mouse},1" for mouse in labels for step in range(4))
    found = read(f"A,mouse,B/{rows}")
    assert (list(found), series(found)) == (["A", "B"], ["01 11 01 11"] * 2)


def test_a_gene_called_t_that_rises_is_no_clock_beside_labelled_times():
    found = read("sample,t0,t1,t2/p53,0.5,0.7,0.2/T,0.1,0.3,0.9", binarize=False)
    assert list(found) == ["p53", "T"]


def test_numbered_genes_are_nodes_whatever_the_steps_are_called():
    with pytest.warns(MarkovBNWarning, match="neither numbers"):
        assert list(read("time,Gene1,Gene2/aa,0,1/bb,1,1/cc,1,0")) == ["Gene1", "Gene2"]

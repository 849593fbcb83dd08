"""Long tables, events, pseudotime, and series in other files than text."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import zipfile
import zlib
from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from pandas.testing import assert_frame_equal
from scipy.io import savemat

from markovbn import InputError, MarkovBNWarning, TooLargeError
from markovbn._runtime.limits import memory_budget
from markovbn.timeseries import binarize, read_series
from markovbn.timeseries.data import as_recording

BITS = np.random.default_rng(0).integers(0, 2, (12, 3))
WIDE = pd.DataFrame(BITS, pd.Index(np.arange(12) * 5, name="time"), ["A", "B", "T"])


def read(text, **options):
    return read_series(io.StringIO(text.replace("/", "\n")), **options)


def saved(write, *args, **options):
    file = io.BytesIO()
    write(file, *args, **options)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize(
    "titles",
    [("gene", "value"), ("Gene ID", "log2 ratio"), ("what", "Expression"), ("variable", "value")],
)
@pytest.mark.parametrize("seed", range(4))
def test_a_long_table_in_any_order_is_the_wide_one(titles, seed):
    long = WIDE.reset_index().melt("time", var_name=titles[0], value_name=titles[1])
    long = long.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    assert_frame_equal(read(long.to_csv(index=seed == 3))[["A", "B", "T"]], WIDE)


def test_long_tables_with_replicates_gaps_and_numbered_nodes():
    found = read("rep,gene,time,value/a,7,0,1/a,9,0.0,0/a,7,1,0/b,9,0,1/b,7,0,1")
    assert (list(found), list(found.index)) == (["7", "9"], [("a", 0), ("a", 1), ("b", 0)])
    np.testing.assert_array_equal(found, [[1, 0], [0, np.nan], [1, 1]])
    text = "gene,time,mean,sd/A,0,1,0/A,1,0,0/B,0,1,1/B,1,1,0"
    assert read(text, values_from="mean").to_dict("list") == {"A": [1, 0], "B": [1, 1]}


def test_a_long_table_with_remarks_and_a_slip():
    text = "gene,time,value,remark/" + "/".join(f"Abc,{t},1,fine" for t in range(5))
    assert read(text).to_dict("list") == {"Abc": [1] * 5}
    with pytest.warns(MarkovBNWarning, match="misspelt: ABC"):
        read(text + "/ABC,5,0,fine")


def test_one_node_in_replicates_is_no_long_table():
    body = "/a,0,1/a,1,0/b,0,1/b,1,1"
    assert list(read("replicate,time,value" + body)) == ["value"]
    assert list(read("gene,time,value" + body, names_from=False)) == ["value"]
    with pytest.warns(MarkovBNWarning, match="names_from"):
        assert list(read("strain,time,A" + body)) == ["A"]
    assert list(read("strain,time,A" + body, names_from="strain")) == ["a", "b"]


@pytest.mark.parametrize("header", ["neuron,spike_time", "unit,time", "cell,Spike times (s)"])
def test_events_are_binned_at_the_given_width(header):
    text = header + "/1,0.05/2,0.1/1,0.3/1,0.31/2,0.29"
    with pytest.raises(InputError, match="bin_width"):
        read(text)
    found = read(text, bin_width=0.1)
    assert found.to_dict("list") == {"1": [1, 0, 0, 1], "2": [0, 1, 1, 0]}
    assert list(found.index) == [0, 0.1, 0.2, 0.3]


def test_numbered_nodes_beside_a_pseudotime():
    with pytest.warns(MarkovBNWarning, match="order of"):
        assert read("7,9,dpt/1,0,0.7/0,0,0.2").to_dict("list") == {"7": [0, 1], "9": [0, 0]}


def test_nodes_may_have_the_names_of_such_columns():
    assert list(read("time,Protein/0,0/1,1/2,1")) == ["Protein"]
    assert list(read("time,protein/0,5/1,9/2,3", binarize=4)) == ["protein"]
    assert list(read("run,time,Target,State/1,0,0,1/1,1,1,1/2,0,1,0/2,1,0,0")) == [
        "Target",
        "State",
    ]
    assert list(read("name,time,A/x,0,0/y,1,1/z,2,1")) == ["A"]
    assert list(read("onset,dpt/0,1/1,0/1,1")) == ["onset", "dpt"]


def test_events_by_trial_and_by_column():
    found = read("trial,neuron,spike_time/1,a,0.5/2,b,1.5/2,a,0.2", bin_width=1)
    assert found.to_dict("list") == {"a": [1, 0, 1, 0], "b": [0, 0, 0, 1]}
    assert list(found.index) == [(1, 0), (1, 1), (2, 0), (2, 1)]
    assert read("a,b/0.5,2.5/1.2,", bin_width=1).to_dict("list") == {"a": [1, 1, 0], "b": [0, 0, 1]}
    times = saved(np.save, [0.5, 2.5, 2.7])
    assert read_series(times, bin_width=1).to_dict("list") == {"x1": [1, 0, 1]}


@pytest.mark.parametrize(
    "text",
    [
        "cell,dpt_pseudotime,A,B/AAC,0.9,0,0/AAG,0.1,0,1/ACT,NA,1,1/AGG,0.1,1,1/ATT,0.15,1,0",
        "day,A,B,Pseudotime/2,0,0,9.5/2,0,1,0/4,1,1,0.2/4,1,0,0.3",
        "gene,AAC,AAG,AGG,ATT/pseudotime,3,0.5,1,2/A,0,0,1,1/B,0,1,1,0",
    ],
)
def test_pseudotime_orders_the_rows_as_consecutive_steps(text):
    with pytest.warns(MarkovBNWarning, match="order of"):
        found = read(text)
    assert found.to_dict("list") == {"A": [0, 1, 1, 0], "B": [1, 1, 0, 0]}
    assert list(found.index) == [0, 1, 2, 3] and len(found.attrs["doubts"]) == 1


@pytest.mark.parametrize(
    "text",
    [
        "ID_REF,GSM105,GSM100,GSM101/7,0,1,1/9,1,1,0",
        "gene,SRR5,SRR100,SRR101/7,0,1,1/9,1,1,0",
        "sample,A,B/S9,0,1/S2,1,1/S3,1,0",
    ],
)
def test_sample_ids_are_not_times(text):
    with pytest.warns(MarkovBNWarning, match="order of the file"):
        found = read(text)
    assert found.to_numpy().tolist() == [[0, 1], [1, 1], [1, 0]]
    assert list(found.index) == [0, 1, 2]


GEO = """!Series_title\t"A, time course"
!Series_summary\t"It has 1,234 probes"

!Sample_title\t"late"\t"early"\t"middle"
!Sample_characteristics_ch1\t"age: 20 min"\t"age: 0 min"\t"age: 10 min"
!series_matrix_table_begin
"ID_REF"\t"GSM100"\t"GSM101"\t"GSM105"
1007\t1.250\t0.5\tnull
"53_at"\t0.25\t2\t3
!series_matrix_table_end
"""


def test_a_geo_series_matrix():
    with pytest.warns(MarkovBNWarning, match="sample ids"):
        found = read_series(io.BytesIO(gzip.compress(GEO.encode())), binarize=False)
    assert list(found) == ["1007", "53_at"]
    np.testing.assert_array_equal(found, [[1.25, 0.25], [0.5, 2], [np.nan, 3]])
    by_age = read(GEO, binarize=False, time="age", nodes=["53_at"])
    assert by_age["53_at"].to_dict() == {0: 2, 10: 3, 20: 0.25}
    with pytest.warns(MarkovBNWarning, match="characteristic 'time'"):
        assert list(read(GEO.replace("age:", "time:"), binarize=1).index) == [0, 10, 20]


def geo(**characteristics):
    """Six samples whose value is their position; a name may end in its channel."""
    lines = [
        f"!Sample_characteristics_ch{name[-1] if name[-1] == '2' else 1}"
        + "".join(f'\t"{name.removesuffix("2")}: {value}"' for value in values.split(","))
        for name, values in characteristics.items()
    ]
    header = "ID_REF" + "".join(f"\tGSM{i}" for i in range(6))
    table = ["!series_matrix_table_begin", header, "p\t0\t1\t2\t3\t4\t5"]
    return io.StringIO("\n".join([*lines, *table, "!series_matrix_table_end"]))


@pytest.mark.parametrize(
    ("said", "series"),
    [
        ({"time": "0h,0h,6h,6h,12h,12h", "replicate": "1,2,2,1,1,2"}, [[0, 3, 4], [1, 2, 5]]),
        ({"time": "6,0,12,0,6,12", "treatment": "a,a,a,b,b,b"}, [[1, 0, 2], [3, 4, 5]]),
        ({"time": "0 h,0 h,6 h,6 h,12 h,12 h", "tissue": "x,x,x,x,x,x"}, [[0, 2, 4], [1, 3, 5]]),
        (
            {"time": "0,0,0,1,1,1", "replicate": "1,2,1,1,1,2", "strain": "a,a,b,b,a,a"},
            [[0, 4], [1, 5], [2, 3]],
        ),
        ({"time": "5,4,3,2,1,0", "time2": "0,1,2,3,4,5"}, [[5, 4, 3, 2, 1, 0]]),
        ({"time2": "0,0,0,0,0,0", "time": "5,4,3,2,1,0"}, [[5, 4, 3, 2, 1, 0]]),
        ({"time": "5,4,3,2,1,0", "story": "x" * 200_000 + ",,,,,"}, [[5, 4, 3, 2, 1, 0]]),
    ],
)
def test_geo_samples_are_sorted_into_series(said, series):
    with pytest.warns(MarkovBNWarning, match="characteristic 'time'|told apart"):
        found = read_series(geo(**said), binarize=False)
    assert found["p"].tolist() == np.ravel(series).tolist()
    assert as_recording(binarize(found, 1)).lengths.tolist() == list(map(len, series))


def test_geo_times_can_be_chosen_and_are_not_guessed():
    file = geo(time="5,4,3,2,1,0", time2="1,0,2,3,4,5")
    assert read_series(file, time="time_ch2", binarize=False)["p"].tolist() == [1, 0, 2, 3, 4, 5]
    with pytest.raises(InputError, match="replicate="):
        read_series(geo(time="0,0,0,6,6,12"), binarize=False)


@pytest.mark.parametrize(
    "compress",
    [
        gzip.compress,
        lzma.compress,
        partial(lzma.compress, format=lzma.FORMAT_ALONE),
        *(partial(bz2.compress, compresslevel=level) for level in (1, 5, 9)),
    ],
)
def test_compressed_files(compress):
    for data in (WIDE.to_csv().encode(), saved(np.savez, time=WIDE.index, **WIDE).read()):
        assert_frame_equal(read_series(io.BytesIO(compress(data))), WIDE)


def test_arrays():
    names, times = np.array(list(WIDE)), WIDE.index.to_numpy()
    for file in [
        saved(np.savez, data=BITS.T, genes=names, time=times, rate=2.0),
        saved(np.savez_compressed, time=times, **WIDE),
        saved(np.save, WIDE.to_records(index_dtypes=int)),
        saved(
            savemat,
            {"s": {"X": BITS * 1.0, "t": times}, "g": names.astype(object)},
            do_compression=True,
        ),
    ]:
        assert_frame_equal(read_series(file), WIDE)
    for file in [saved(np.save, BITS.T > 0), saved(savemat, {"X": 2 * BITS - 1})]:
        assert read_series(file).to_numpy().tolist() == BITS.tolist()
    cells = np.empty(2, object)
    cells[:] = BITS, 1 - BITS
    stacks = saved(np.save, [BITS, 1 - BITS]), saved(savemat, {"X": np.dstack([BITS, 1 - BITS])})
    for file in (*stacks, saved(savemat, {"X": cells})):
        assert read_series(file).loc[1].to_numpy().tolist() == (1 - BITS).tolist()
    assert (
        read_series(saved(np.savez, a=BITS, b=1 - BITS), variable="b").sum().sum()
        == (1 - BITS).sum()
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: io.StringIO("gene,time,value\nA,0,1\nB,0,1\nA,0,0"), "line 4.*replicate="),
        (lambda: io.StringIO("gene,time,r1,r2\nA,0,1,1\nA,1,1,0\nB,0,0,1"), "values_from="),
        (lambda: io.StringIO("time,TR:EGF,DA:ALL,DV:A,DV:B\n0,0,0,1,1"), "MIDAS"),
        (lambda: io.StringIO(GEO[:-30]), "cut short"),
        (lambda: io.StringIO(GEO.replace("0.25", "oops")), "line 9"),
        (lambda: saved(np.savez, a=BITS, b=BITS), "variable="),
        (lambda: saved(np.save, np.array([print], object)), "allow_pickle"),
        (lambda: saved(np.savez, a=np.array([print], object)), "allow_pickle"),
        (lambda: io.BytesIO(b"\x28\xb5\x2f\xfd" + bytes(9)), "zstd"),
        (lambda: io.StringIO("^SERIES = GSE1\n0\n1"), "SOFT"),
        (lambda: saved(np.savez, a=BITS, b=BITS * 1j), "a, b could each"),
        (lambda: saved(np.savez, A=BITS[:, 0], B=BITS[:, 1], W=np.eye(2)), "variable="),
        (lambda: saved(np.savez, X=BITS[:3], genes=list("ABC")), "square.*time_along="),
        (lambda: saved(np.save, BITS * 1j), "real numbers"),
        (lambda: io.BytesIO(pickle.dumps([0, 1])), "pickle"),
        (lambda: io.BytesIO(saved(np.save, BITS).read()[:-9]), "npy"),
        (lambda: io.BytesIO(gzip.compress(b"0 1\n" * 99)[:-9]), "compressed"),
        (lambda: io.BytesIO(b"MATLAB 7.3".ljust(126) + b"IM"), "-v7"),
    ],
)
def test_refusals_name_their_cause(make, message):
    with pytest.raises(InputError, match=message):
        read_series(make())


def with_workspace(variables):
    """MATLAB ends a file that has a function or an object in it with bytes that have no name."""
    extra = saved(savemat, {"w": np.ones((1, 400), np.uint8)}).read()[128:]
    name = struct.pack("<HH4s", 1, 1, b"w")
    assert name in extra
    nameless = extra.replace(name, struct.pack("<II", 1, 0))
    return io.BytesIO(saved(savemat, variables).read() + nameless)


@pytest.mark.parametrize("variables", [{"X": BITS}, dict(zip("ABC", BITS.T, strict=True))])
def test_matlabs_own_variable_is_passed_over(variables):
    assert read_series(with_workspace(variables)).to_numpy().tolist() == BITS.tolist()


def test_a_struct_array_is_several_series():
    trials = np.array([(BITS, 1), (1 - BITS, 2)], [("X", object), ("id", object)])
    other = {"trials": trials, "W": np.eye(3)}
    with pytest.raises(InputError, match=r"trials.X, W could each .* variable="):
        read_series(saved(savemat, other))
    found = read_series(saved(savemat, other), variable="trials.X")
    assert found.loc[1].to_numpy().tolist() == (1 - BITS).tolist()
    with pytest.warns(MarkovBNWarning, match="trials.X is read, and not trials.id"):
        assert_frame_equal(read_series(saved(savemat, {"trials": trials})), found)


def test_the_direction_of_a_labelled_matrix_can_be_given():
    for steps in (3, 12):
        file = saved(np.savez, X=BITS[:steps].T, genes=list("ABT"), t=WIDE.index[:steps])
        assert_frame_equal(read_series(file, time_along="columns"), WIDE[:steps])


def npz(method, declared=None):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        archive.writestr("a.npy", saved(np.save, BITS).read())
        archive.infolist()[0].file_size = declared or archive.infolist()[0].file_size
    return file.getvalue()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: gzip.compress(bytes(1 << 20)) * 257, TooLargeError, "unpacks to more"),
        (lambda: npz(zipfile.ZIP_DEFLATED, 1 << 29), TooLargeError, "unpacks to more"),
        (lambda: npz(zipfile.ZIP_DEFLATED, 10), InputError, "cannot be read"),
        (lambda: npz(zipfile.ZIP_BZIP2), InputError, "not packed as"),
        (lambda: npz(zipfile.ZIP_LZMA), InputError, "not packed as"),
        (lambda: npz(zipfile.ZIP_STORED) + b"PK\1\2" * 10_000, InputError, "10,000 members"),
    ],
)
def test_archives_have_the_guard_that_models_have(make, error, message):
    with pytest.raises(error, match=message):
        read_series(io.BytesIO(make()))


def test_a_mat_file_does_not_unpack_past_the_limit():
    packed = zlib.compress(bytes(1 << 20))
    element = struct.pack("<II", 15, len(packed)) + packed
    with pytest.raises(TooLargeError, match="unpacks to more"):
        read_series(io.BytesIO(saved(savemat, {}).read() + element * 257))


@pytest.mark.parametrize(
    "make",
    [
        lambda: io.BytesIO(gzip.compress(b"A,B\n" + b"0,1\n" * 100_000)),
        lambda: saved(np.savez_compressed, X=np.zeros((100_000, 2), bool)),
        lambda: saved(savemat, {"X": scipy.sparse.eye(1000)}),
        lambda: io.StringIO(
            "gene,t,value\nA,0,1\n" + "\n".join(f"{i}x,{i},1" for i in range(900)) + "\nA,1,1"
        ),
    ],
)
def test_a_series_beyond_the_memory_is_refused_before_it_is_read(make):
    with memory_budget(2e6), pytest.raises(TooLargeError, match="of memory"):
        read_series(make())

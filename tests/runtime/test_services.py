import os
import pickle
import threading

import numpy as np
import pytest

import markovbn as mb
from markovbn._runtime.files import replacing
from markovbn._runtime.limits import format_bytes, memory_budget, require_memory
from markovbn._runtime.parallel import run_chunks

NET = mb.parse("A, !B\nB, A")


def test_chunks_cover_the_range_once(monkeypatch):
    monkeypatch.setenv("MARKOVBN_THREADS", "4")
    visits = np.zeros(1003, int)
    run_chunks(lambda start, stop, _: np.add.at(visits, slice(start, stop), 1), 1003, 10)
    assert (visits == 1).all()


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_failure_stops_all_threads(error, monkeypatch):
    monkeypatch.setenv("MARKOVBN_THREADS", "3")

    def work(start, stop, thread):
        if start == 50:
            raise error

    before = threading.active_count()
    with pytest.raises(error):
        run_chunks(work, 10**15, 1)
    assert threading.active_count() == before


def test_a_bad_thread_count(monkeypatch):
    monkeypatch.setenv("MARKOVBN_THREADS", "many")
    with pytest.raises(mb.InputError, match="MARKOVBN_THREADS"):
        mb.basins(mb.ensembles.nk_network(20, 3, seed=0))


def test_a_budget_holds_inside_its_block_only():
    message = "sorting needs about 2 MB of memory, but 1 kB is available. Sort less."
    with memory_budget(1000), memory_budget(1e9), pytest.raises(MemoryError, match=message):
        require_memory(2e6, "sorting", "Sort less.")
    require_memory(2e6, "sorting", "Sort less.")
    assert format_bytes(2**5000) == "10^1505 bytes"


def test_a_failed_write_leaves_the_file_whole(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(path) as draft:
        draft.write_text("half")
        raise ZeroDivisionError
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["kept.txt"])


def test_writing_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "real.bnet", tmp_path / "link.bnet"
    path.touch(0o600)
    link.symlink_to(path)
    mb.save(NET, link)
    assert link.is_symlink()
    assert (mb.load(path), path.stat().st_mode & 0o777) == (NET, 0o600)


@pytest.mark.parametrize("name", ["absent/file", "."])
def test_an_unwritable_path_is_named(name, tmp_path):
    with pytest.raises(mb.InputError, match="cannot write"):
        mb.save(NET, tmp_path / name, format="bnet")


def test_parse_errors_survive_the_way_back_from_a_worker():
    error = pickle.loads(pickle.dumps(mb.ParseError("odd", "a.bnet", 2, 7)))
    assert (str(error), error.column) == ("a.bnet, line 2, column 7: odd", 7)

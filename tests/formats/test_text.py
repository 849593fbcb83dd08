import io
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

import markovbn as mb
from markovbn.formats.text import read_source, to_document
from markovbn.network.tokens import Document

TEXT = "NFκB, é\né, NFκB\n"


def read_text(source, **limit):
    return to_document(*read_source(source, **limit), **limit)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n", "\u2028"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("codec", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_in_every_form(codec, mark, ending):
    data = (mark + TEXT.replace("\n", ending)).encode(codec)
    assert read_text(io.BytesIO(data)).text == TEXT


def test_a_code_page_is_never_guessed_silently():
    data = "A, B\nB, NFκB".encode("cp1253")
    with pytest.warns(mb.MarkovBNWarning, match="line 2.*Windows-1252.*'NFêB'.*encoding="):
        mb.load(io.BytesIO(data))
    assert mb.load(io.BytesIO(data), encoding="cp1253").nodes == ("A", "B", "NFκB")
    with pytest.raises(mb.ParseError, match="line 2: not valid utf-8"):
        mb.load(io.BytesIO(data), encoding="utf-8")
    for unknown in ("klingon", "base64"):
        with pytest.raises(mb.ParseError, match="unknown encoding"):
            mb.load(io.BytesIO(data), encoding=unknown)


def test_a_guessed_code_page_is_named_only_where_it_matters():
    assert mb.load(io.BytesIO("A, B # café".encode("cp1252"))).notes == ()
    with pytest.raises(mb.ParseError, match=r"not UTF-8.*encoding="):
        mb.load(io.BytesIO("A, 窟".encode("gbk")))


def test_accents_may_stand_apart():
    assert mb.parse("e\u0301, é & `e\u0301x`").nodes == ("é", "e\u0301x")


def test_an_xml_declaration_names_the_code_page():
    text = '<?xml version="1.0" encoding="ISO-8859-7"?><a>κ</a>'
    assert read_text(io.BytesIO(text.encode("iso-8859-7"))).text == text


def test_paths_open_files_and_standard_input(tmp_path, monkeypatch):
    path = tmp_path / "m.bnet"
    path.write_text(TEXT, encoding="utf-8-sig")
    assert read_text(path) == read_text(str(path)) == Document(TEXT, str(path))
    with open(path, encoding="utf-8") as text, open(path, "rb") as binary:
        assert read_text(text) == read_text(binary) == Document(TEXT, str(path))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TEXT.encode("utf-16"))))
    assert read_text("-") == Document(TEXT, "<stdin>")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (b"PK\x03\x04...", "zip archive"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"A, B\nB, \x01A", "line 2, column 4: found the control character"),
        (b"\xff\xfeA\x00,", "not valid utf-16"),
    ],
)
def test_what_is_not_text(data, cause):
    with pytest.raises(mb.ParseError, match=cause):
        read_text(io.BytesIO(data))


def test_sources_that_cannot_be_read(tmp_path):
    closed = io.StringIO("A, B")
    closed.close()
    wrong_codec = io.TextIOWrapper(io.BytesIO(b"\xe9"), encoding="utf-8")
    for source in (tmp_path / "absent", tmp_path, "a\0b", closed, wrong_codec, 3, None):
        with pytest.raises(mb.InputError):
            mb.load(source)


def test_the_size_limit(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(2**26 + 1)
    with pytest.raises(mb.TooLargeError, match="limit of 64 MiB"):
        mb.load(tmp_path / "huge")
    stream = io.BytesIO(b"x" * 1000)
    with pytest.raises(mb.TooLargeError):
        read_text(stream, max_bytes=10)
    assert stream.tell() == 11


@given(st.binary(max_size=60))
def test_any_bytes_give_text_or_our_error(data):
    try:
        assert "\r" not in read_text(io.BytesIO(data)).text
    except mb.ParseError as error:
        assert error.source == "<file>"


def test_reading_rules_imports_nothing_heavy():
    script = "import sys, markovbn as mb; mb.datasets.cell_cycle(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numba", "scipy", "pandas", "igraph", "libsbml", "pyexpat"} & set(loaded)

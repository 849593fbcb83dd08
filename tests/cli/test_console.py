import io
from contextlib import redirect_stderr, redirect_stdout

import click
import pytest

from markovbn.cli import main


def commands(command=main, path=()):
    yield path
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from commands(command.get_command(None, name), (*path, name))


def run(encoding, *arguments):
    """The exit status and the bytes written, on a console that refuses what it cannot encode."""
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding) for _ in range(2))
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    out.flush(), err.flush()
    return stop.value.code, out.buffer.getvalue(), err.buffer.getvalue()


@pytest.fixture
def greek(tmp_path):
    path = tmp_path / "greek.bnet"
    path.write_text("IFNγ, !細胞\n細胞, !IFNγ\n", "utf-8")
    return path


@pytest.mark.parametrize("encoding", ["cp1252", "cp437"])
def test_every_help_page_prints(encoding):
    for path in commands():
        status, out, _ = run(encoding, *path, "--help")
        assert status == 0 and out.startswith(b"Usage") and b"\\u" not in out


def test_text_and_errors_spell_out_what_the_console_lacks(greek):
    status, out, _ = run("cp1252", "analyze", greek, "--q", 0.1)
    assert status == 0
    assert all(word in out for word in (b"h(nu)", b"sigma", b"IFNgamma", rb"\u7d30\u80de"))
    status, _, err = run("cp1252", "analyze", greek, "--fix", "Λ=1")
    assert status == 2 and b"'Lambda'" in err


@pytest.mark.parametrize("line", ["analyze --csv", "screen --csv", "simulate --steps 3"])
def test_data_keeps_its_names(greek, line):
    status, out, _ = run("cp1252", *line.split(), greek)
    assert status == 0 and "細胞" in out.decode("utf-8")

import pytest
from click.testing import CliRunner

from markovbn.cli import main

SIGNATURES = {"png": b"\x89PNG", "svg": b"<?xml", "pdf": b"%PDF"}


def plot(line, output):
    return CliRunner().invoke(main, ["plot", *line.split(), "-o", str(output)])


@pytest.mark.parametrize(
    ("line", "kind"),
    [
        ("weights cell_cycle --fix Rb=0", "svg"),
        ("weights two_node --q 0.1 --convention instead --attractor 1", "png"),
        ("noise two_node --q-range 1e-3 0.5 --levels 3 --scale x1=0.5", "png"),
        ("attractors cell_cycle --node CycD --node Rb", "pdf"),
        ("basins two_node --q 0.1", "png"),
        ("screen two_node --watch x1", "svg"),
        ("conditions cell_cycle --q 0.1 --measure nu_entropy", "svg"),
        ("conditions cell_cycle --measure weight_entropy", "svg"),
        ("noise cell_cycle --levels 2 --hold-inputs", "svg"),
        ("states two_node --update asynchronous --rate x1=2", "png"),
    ],
)
def test_each_picture_is_saved(line, kind, tmp_path):
    path = tmp_path / f"picture.{kind.upper()}"
    result = plot(line, path)
    assert (result.exit_code, result.output) == (0, "")
    assert path.read_bytes().startswith(SIGNATURES[kind])


@pytest.mark.parametrize(
    ("line", "name", "message"),
    [
        ("weights two_node", "kept.txt", ".png, .svg or .pdf"),
        ("weights two_node", "absent/new.png", "cannot write"),
        ("weights two_node --attractor 5", "kept.png", "from 0 to 1"),
        ("basins two_node", "kept.png", "--q 0.01"),
        ("noise two_node --q-range 0 0.1", "kept.png", "--q-range"),
        ("states segment_polarity", "kept.png", "11 nodes"),
    ],
)
def test_an_error_is_one_message_and_loses_nothing(line, name, message, tmp_path):
    (tmp_path / "kept.png").write_text("earlier")
    result = plot(line, tmp_path / name)
    assert result.exit_code == 2
    assert message in result.output
    assert len(result.output.splitlines()) == 1
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]

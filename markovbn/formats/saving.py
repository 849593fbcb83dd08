"""Writing a network or a graph in any format."""

from __future__ import annotations

import io
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from markovbn.errors import InputError, warn, warns_caller
from markovbn.formats.table import FORMATS, WRITTEN, by_ending, check_format, member
from markovbn.network.annotations import NO_KINETICS, kinetics_of
from markovbn.network.network import AnyNetwork, check_network, choices_of
from markovbn.network.tokens import listed

if TYPE_CHECKING:
    import igraph

_OWN_COMPANION = "// Written by markovbn\n"


@warns_caller
def save(
    model: AnyNetwork | igraph.Graph,
    target: str | os.PathLike[str] | IO[str] | IO[bytes],
    *,
    format: str | None = None,
) -> dict[str, str]:
    """Write a network, or a graph, in UTF-8. A failure leaves an existing file as it was.

    Reading the file back gives the same node order and dynamics. Only "maboss" holds a network's
    rates and start; the start goes into a .cfg file beside the .bnd file.

    Parameters
    ----------
    model : Network, ProbabilisticNetwork or igraph.Graph
        Only "bnet" holds a probabilistic network. The graph formats take a graph, such as that
        of `state_graph`, or a network, whose wiring they write with the sign of each arrow.
    target : path, open file or "-"
        "-" is standard output.
    format : str, optional
        "bnet", "booleannet", "aeon", "sbml", "ginml", "zginml", "cnet", "maboss", "graphml" or
        "dot". By default the one that the file's extension names, and "bnet" if there is no
        file name.

    Returns
    -------
    dict of str to str
        The new name of each node whose name the format cannot hold. A warning reports them too.

    Examples
    --------
    >>> import markovbn as mb
    >>> save(mb.datasets.two_node(), "-", format="booleannet")
    x1* = x1 or x2
    x2* = (x1 and not x2) or (not x1 and x2)
    {}
    """
    renamed = write(model, target, format)
    if renamed:
        pairs = [f"{old!r} as {new}" for old, new in renamed.items()]
        message = f"the format cannot hold some names; wrote {listed(pairs, 20)}"
        warn(message)
    return renamed


def write(model: Any, target: Any, format: str | None) -> dict[str, str]:
    """`save`, leaving it to the caller to report the new names."""
    format = output_format(target, format)
    entry = FORMATS[format]
    if "graph" not in entry.holds:
        rules = zip(check_network(model).nodes, choices_of(model), strict=True)
        random = [name for name, choices in rules if len(choices) > 1]
        if random and "probabilities" not in entry.holds:
            raise InputError(
                f"the {format} format holds one rule a node, but there are several for "
                f"{listed(random)}; write a probabilistic network as .bnet"
            )
    content, renamed, notes, companion = member(entry.writer)(model)
    notes, kinetics = list(notes), kinetics_of(model)
    if kinetics != NO_KINETICS and not {"graph", "kinetics"} & {*entry.holds}:
        notes.append(f"the {format} format holds no rates or start, so these are left out")
    if isinstance(target, str | os.PathLike) and target != "-" and not _is_device(Path(target)):
        files = {Path(target): content}
        if entry.companion:
            files[_companion(Path(target), entry.companion, notes)] = _OWN_COMPANION + companion
        _write_files(files)
    else:
        _write_stream(target, content)
        if entry.companion and kinetics.start.factors:
            notes.append(f"the start is left out: its {entry.companion} file needs a file name")
    for note in notes:
        warn(note)
    return renamed


def output_format(target: Any, format: str | None) -> str:
    """`format` if given, else the one that the target's name asks for."""
    is_path = isinstance(target, str | os.PathLike)
    if not is_path and not hasattr(target, "write"):
        raise InputError(f"expected a path, an open file or '-', not {type(target).__name__}")
    if format is not None:
        return check_format(format, WRITTEN)
    name = os.fsdecode(target) if is_path else str(getattr(target, "name", ""))
    if named := by_ending(name, WRITTEN):
        return named
    if not is_path or target == "-":
        return "bnet"
    raise InputError(
        f"cannot tell the format from the name {name!r}; end it with one of "
        f"{', '.join(FORMATS[name].endings[0] for name in WRITTEN)}, or give format= (--to)"
    )


def _is_device(path: Path) -> bool:
    return os.path.exists(path) and not path.is_file() and not path.is_dir()


def _companion(path: Path, ending: str, notes: list[str]) -> Path:
    """The place of the second file. One that is there is replaced, or it would change the model."""
    if not path.name or path.suffix.lower() == ending:
        raise InputError(f"cannot write the model to {path}: its {ending} file goes beside it")
    place = path.with_suffix(ending)
    if os.path.isfile(place):
        with open(place, "rb") as file:
            if file.readline(100) != _OWN_COMPANION.encode():
                notes.append(f"{place} is replaced too, since it is read with {path.name}")
    return place


def _write_files(files: dict[Path, str | bytes]) -> None:
    """No file is replaced until all are complete."""
    from markovbn._runtime.files import replacing

    with ExitStack() as stack:
        for path, content in files.items():
            stack.enter_context(replacing(path)).write_bytes(_encoded(content))


def _encoded(content: str | bytes) -> bytes:
    return content.encode() if isinstance(content, str) else content


def _write_stream(file: Any, content: str | bytes) -> None:
    if isinstance(file, str | os.PathLike):
        if file != "-":
            return _write_files({Path(file): content})
        sys.stdout.flush()
        file = getattr(sys.stdout, "buffer", sys.stdout)
    binary = isinstance(file, io.BufferedIOBase | io.RawIOBase) or "b" in str(
        getattr(file, "mode", "")
    )
    if isinstance(content, bytes) and (not binary or getattr(file, "isatty", bool)()):
        raise InputError("this format is a zip archive: write it to a path or a binary file")
    try:
        file.write(_encoded(content) if binary else content)
        if hasattr(file, "flush"):
            file.flush()
    except BrokenPipeError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {getattr(file, 'name', 'the file')}: {error}") from error

"""Writing a network or a graph in any format, and the parts that all writers share.

A writer turns a network into text, through a `Draft`, which gives the nodes names that the format
can hold and keeps the file within what our readers accept. Inputs get a rule too, so that the node
order survives. `save` then checks what the format leaves out, and puts the text in its place.
"""

from __future__ import annotations

import io
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

from markovbn.errors import InputError, TooLargeError, warn, warns_caller
from markovbn.formats.table import FORMATS, WRITTEN, WrittenFormat, by_ending, check_format, resolve
from markovbn.network.annotations import NO_KINETICS, kinetics_of
from markovbn.network.influence import drop_ignored, signs
from markovbn.network.network import AnyNetwork, Choice, check_network, choices_of
from markovbn.network.printer import Notation, formula
from markovbn.network.tokens import FUNCTIONS, KEYWORDS, MAX_TEXT, TEMPORAL, listed

if TYPE_CHECKING:
    import igraph

IDENTIFIER = re.compile(r"[A-Za-z_][A-Za-z0-9_]*+")
_RESERVED = KEYWORDS | FUNCTIONS | TEMPORAL | {"targets"}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
# The first line of a .cfg file that may be replaced without a warning.
_OWN_CONFIG = "// Written by markovbn\n"


@warns_caller
def save(
    model: AnyNetwork | igraph.Graph,
    target: str | os.PathLike[str] | IO[str] | IO[bytes],
    *,
    format: WrittenFormat | None = None,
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
        warn(f"the format cannot hold some names; wrote {listed(pairs, 20)}")
    return renamed


def write(model: Any, target: Any, format: str | None) -> dict[str, str]:
    """`save`, leaving it to the caller to report the new names.

    A format that cannot hold the dynamics is refused. One that only lacks the rates or the start
    is written, with a warning. The whole text is made before the target is touched.
    """
    format = output_format(target, format)
    holds = FORMATS[format].holds
    if "graph" not in holds:
        rules = zip(check_network(model).nodes, choices_of(model), strict=True)
        random = [name for name, choices in rules if len(choices) > 1]
        if random and "probabilities" not in holds:
            raise InputError(
                f"the {format} format holds one rule a node, but there are several for "
                f"{listed(random)}; write a probabilistic network as .bnet"
            )
    content, renamed, notes, config = resolve(FORMATS[format].writer)(model)
    if kinetics_of(model) != NO_KINETICS and not {"graph", "kinetics"} & {*holds}:
        notes.append(f"the {format} format holds no rates or start, so these are left out")
    is_path = isinstance(target, str | os.PathLike) and target != "-"
    files = {Path(target): content} if is_path else {}
    if config and is_path and not _is_device(Path(target)):
        files[_config_path(Path(target), notes)] = _OWN_CONFIG + config
    elif config and kinetics_of(model).start.factors:
        notes.append("the start is left out: its .cfg file needs a file name")
    if is_path:
        _write_files(files)
    else:
        _write_stream(target, content)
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
    """Whether a path is a pipe or a device, such as /dev/stdout, beside which no file belongs."""
    return os.path.exists(path) and not path.is_file() and not path.is_dir()


def _config_path(path: Path, notes: list[str]) -> Path:
    """The place of the .cfg file. One that is there is replaced, or it would change the model."""
    if not path.name or path.suffix.lower() == ".cfg":
        raise InputError(f"cannot write the model to {path}: its .cfg file goes beside it")
    place = path.with_suffix(".cfg")
    if os.path.isfile(place):
        with open(place, "rb") as file:
            if file.readline(100) != _OWN_CONFIG.encode():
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
    """Write to an open file of either mode, or to standard output for "-"."""
    if file == "-":
        sys.stdout.flush()
        file = getattr(sys.stdout, "buffer", sys.stdout)
    mode = str(getattr(file, "mode", ""))
    binary = isinstance(file, io.BufferedIOBase | io.RawIOBase) or "b" in mode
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


class Written(NamedTuple):
    """What a writer gives.

    Attributes
    ----------
    content : str or bytes
    renamed : dict
        The new name of each node that needed one.
    notes : list of str
        What the user should be warned of.
    config : str
        The text of the .cfg file, if the format has one.
    """

    content: str | bytes
    renamed: dict[str, str]
    notes: list[str]
    config: str = ""


class Draft:
    """A file being written, in a format that `holds` only some names.

    Attributes
    ----------
    names : list of str
        Each node's name in the file.
    choices : tuple
        Each node's rules.
    """

    def __init__(self, net: AnyNetwork, holds: Callable[[str], object]) -> None:
        self.net = net
        self.names = fit_names(net.nodes, holds)
        self.choices = choices_of(net)
        self._lines: list[str] = []
        self._size = 0

    def add(self, *lines: str) -> None:
        """Append lines, as long as the file stays within what the readers accept."""
        self._lines += lines
        self._size += len("".join(lines).encode()) + len(lines)
        if self._size > MAX_TEXT:
            raise TooLargeError(f"the file would pass the limit of {MAX_TEXT >> 20} MiB")

    def add_pins(self, comment_sign: str) -> None:
        """Append a comment on the nodes that `fix` has removed, if there are any."""
        if pins := [f"{ascii(name)[1:-1]}={value}" for name, value in self.net.fixed.items()]:
            self.add(f"{comment_sign} Fixed and left out: {', '.join(pins)}")

    def formula(
        self, node: int, choice: Choice, notation: Notation, names: Sequence[str] = ()
    ) -> str:
        """The text of a rule of `node`. Other `names` may stand for the nodes."""
        atoms = [(names or self.names)[position] for position in choice.regulators]
        return formula(self.net.nodes[node], choice.rule, atoms, notation)

    def signed(self, node: int) -> tuple[Choice, list[str]]:
        """A node's rule without the regulators that it ignores, and the sign of each other one.

        A rule that is too intricate to analyse keeps all of them.
        """
        ((rule, read, _),) = self.choices[node]
        with suppress(TooLargeError):
            rule, matter = drop_ignored(rule)
            read = tuple(read[i] for i in matter)
        return Choice(rule, read, 1.0), signs(rule)

    def finish(self, *notes: str) -> Written:
        """The file, with what to warn of."""
        pairs = zip(self.net.nodes, self.names, strict=True)
        renamed = {old: new for old, new in pairs if old != new}
        return Written("\n".join([*self._lines, ""]), renamed, [*notes])


def fits(pattern: str | re.Pattern[str]) -> Callable[[str], bool]:
    """The test for a name that matches `pattern` and is no word of a rule language."""
    matches = re.compile(pattern).fullmatch
    return lambda name: bool(matches(name)) and name.lower() not in _RESERVED


def identifier(name: str) -> str:
    """The nearest name that every format holds: NFκB gives NFkappaB, and Ca2+ gives Ca2_plus."""
    letters = "".join(map(_latin, unicodedata.normalize("NFKD", name)))
    letters = re.sub(r"[-−]\Z", "_minus", letters).replace("+", " plus ")
    plain = "_".join(re.findall(r"[A-Za-z0-9_]+", letters)) or "node"
    return f"v_{plain}" if plain[0].isdigit() or plain.lower() in _RESERVED else plain


def fit_names(nodes: Sequence[str], holds: Callable[[str], object]) -> list[str]:
    """A name for each node. One that the format `holds` is kept.

    Any other gets its `identifier`, and a number if that is taken. A new name is unique even
    ignoring case, since some tools ignore it.
    """
    taken = {name.lower() for name in nodes if holds(name)}
    numbers: dict[str, int] = {}
    names = []
    for name in nodes:
        if not holds(name):
            nearest = identifier(name)
            name = stem = nearest if holds(nearest) else f"v_{nearest}"
            while name.lower() in taken:
                numbers[stem.lower()] = number = numbers.get(stem.lower(), 1) + 1
                name = f"{stem}_{number}"
            taken.add(name.lower())
        names.append(name)
    return names


def _latin(character: str) -> str:
    """A Greek letter spelt out, nothing for an accent, and any other character as it is."""
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        word = greek[2].replace("LAMDA", "LAMBDA")
        return word.lower() if greek[1] == "SMALL" else word.title()
    return "" if unicodedata.combining(character) else character

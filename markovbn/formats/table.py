"""The one table of formats. A new format is a module with a reader or a writer, and an entry."""

import functools
import pkgutil
from typing import Any, NamedTuple

from markovbn._runtime.checks import check_choice


class Format(NamedTuple):
    """A file format. Its functions are given by name, so that they are imported on first use.

    Attributes
    ----------
    reader : str
        A function from a `Document` to a network.
    writer : str
        A function from a network to a `Written`.
    endings : tuple of str
        The endings of the file names that ask for it.
    signature : str
        A regular expression that only this format's text holds, near its start.
    line : str
        For a format of one rule a line, in place of a signature: the pattern of a line's start.
    holds : tuple of str
        What it holds beside one rule a node: "probabilities", "kinetics"; or any "graph" instead.
    resembles : tuple of str
        The formats whose text may be this one's too. Only then does the file's name decide.
    companion : str
        The ending of the configuration file that goes with a file of this format.
    """

    reader: str = ""
    writer: str = ""
    endings: tuple[str, ...] = ()
    signature: str = ""
    line: str = ""
    holds: tuple[str, ...] = ()
    resembles: tuple[str, ...] = ()
    companion: str = ""


# Text is in the first format whose signature it holds. Else each of its first lines votes for the
# first format whose line it matches.
FORMATS = {
    "booleannet": Format(
        "rules.equations:read",
        "rules.equations:write",
        (".booleannet", ".booleannet.txt"),
        line="rules.equations:HEAD",
    ),
    "equations": Format("rules.equations:read", line="rules.equations:HEAD"),
    "aeon": Format("rules.aeon:read", "rules.aeon:write", (".aeon",), line="rules.aeon:HEAD"),
    "biolqm": Format("rules.biolqm:read", line="rules.biolqm:HEAD"),
    "bnet": Format(
        "rules.bnet:read",
        "rules.bnet:write",
        (".bnet", ".bn", ".boolnet"),
        line="rules.bnet:HEAD",
        holds=("probabilities",),
    ),
    "ginml": Format("ginsim:read", "ginsim:write", (".ginml",), r"\A\s*+<(?s:.*?)(?<=<)gxl[\s>]"),
    "zginml": Format("ginsim:read", "ginsim:write_zipped", (".zginml",)),
    "sbml": Format("sbml:read", "sbml:write", (".sbml", ".xml"), r"\A\s*+<"),
    "cnet": Format("cnet:read", "cnet:write", (".cnet",), r"(?m)^[ \t]*+\.[vn][ \t]++[0-9]"),
    "maboss": Format(
        "maboss:read",
        "maboss:write",
        (".bnd",),
        r"(?im)^[^#/%\n]*?\bnode\s++\w++(?:\s|//.*+)*+\{",
        holds=("kinetics",),
        resembles=("bnet", "biolqm"),
        companion=".cfg",
    ),
    "boolsim": Format(
        "rules.boolsim:read",
        endings=(".net", ".boolsim"),
        # An arrow with ^ or & before it, and outside comments no sign of another format's rule.
        signature=r"\A(?=(?:[^#/$=,<←⟵⇐≔]|[#/].*+)*+\Z)(?s:.*?)(?m:^)[^#:\n^&]*+[\^&][^#:\n]*?-[>|]",
        resembles=("aeon",),
    ),
    "graphml": Format("", "graphs:write_graphml", (".graphml",), holds=("graph",)),
    "dot": Format("", "graphs:write_dot", (".dot", ".gv"), holds=("graph",)),
}
READ = tuple(sorted(name for name, entry in FORMATS.items() if entry.reader))
WRITTEN = tuple(sorted(name for name, entry in FORMATS.items() if entry.writer))


@functools.cache
def member(name: str) -> Any:
    """The function or pattern that an entry names."""
    return pkgutil.resolve_name(f"markovbn.formats.{name}")


def by_ending(path: str, choices: tuple[str, ...]) -> str | None:
    """The format among `choices` that a file's name asks for."""
    return next((name for name in choices if path.lower().endswith(FORMATS[name].endings)), None)


def check_format(format: str, choices: tuple[str, ...]) -> str:
    """`format` if it is one of `choices`, or the one for which it is an ending, such as "bnd"."""
    return check_choice("format", by_ending(f".{format}", choices) or format, choices)

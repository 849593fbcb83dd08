"""How a command is declared, the options that several share, and their meaning for the library.

A command is a function of its `Options`, under `command` with a list of `option`s. click checks
each value by itself. What depends on the model's nodes is read by `open_model`.
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import click

import markovbn as mb
from markovbn.cli.advice import in_flags, keep_as_written
from markovbn.errors import InputError
from markovbn.network.network import AnyNetwork

_UNITS = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
NATURAL, POSITIVE = click.IntRange(0), click.IntRange(1)


class Options(SimpleNamespace):
    """The values of a command's options, most of them under the library's names for them."""

    def named(self, *names: str) -> dict[str, Any]:
        """Those of `names` that this command has, as keywords for a call."""
        return {name: value for name, value in vars(self).items() if name in names}


def command(*params: click.Parameter, **settings: Any) -> Callable[[Any], click.Command]:
    """Make a command of a function of `Options`. Its errors then give their advice in flags."""

    def decorate(run: Callable[[Options], None]) -> click.Command:
        def callback(**values: Any) -> None:
            try:
                run(Options(**values))
            except mb.MarkovBNError as error:
                error.advice = in_flags(error.advice)
                raise
            sys.stdout.flush()

        return click.Command(run.__name__, None, callback, list(params), run.__doc__, **settings)

    return decorate


def option(names: str, takes: str | Sequence[str] | None, help: str, **more: Any) -> click.Option:
    """An option that `takes` a value so described, one of some choices, or nothing.

    `names` are its flags, and its name in `Options` if that differs. The help page adds its default
    and its range.
    """
    if takes is None:
        more["is_flag"] = True
    elif isinstance(takes, str):
        more["metavar"] = takes
    else:
        more["type"] = click.Choice(takes)
    return click.Option(names.split(), help=help, show_default=True, **more)


def repeatable(names: str, takes: str | Sequence[str], help: str, **more: Any) -> click.Option:
    """An `option` that may be given several times."""
    return option(names, takes, f"{help} Repeatable.", multiple=True, **more)


def _bytes(context: click.Context, parameter: click.Parameter, size: str | None) -> int | None:
    if size is None:
        return None
    if not (match := re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])b?", size.strip().lower())):
        raise InputError(f"--memory-limit takes a size such as 500MB or 8GB, not {size!r}")
    return int(float(match[1]) * _UNITS[match[2]])


ENCODING = option("--encoding", "NAME", "The file's encoding, such as cp1252.")
MODEL = (
    click.Argument(["model"]),
    repeatable("--fix", "NODE=0|1", "Pin a node, or several as in A=0,B=1."),
    option("--format", "NAME", "The model's format, if not as recognised."),
    ENCODING,
    repeatable("--config", "FILE", "MaBoSS's .cfg, if not of the model's name; later ones win."),
    option(
        "--update",
        ["synchronous", "asynchronous"],
        "Update all nodes at each step, or one drawn at random.",
        default="synchronous",
    ),
    repeatable("--rate rates", "NODE=RATE", "An asynchronous rate, or NODE=UP,DOWN; by default 1."),
)
HOLD = option("--hold-inputs", None, "Let no input flip.")
CONVENTION = option(
    "--convention", ["after", "instead"], "Flips follow the update or replace it.", default="after"
)
NOISE = (
    repeatable("--q", "[NODE=]Q", "The flip probability, 0 to 0.5, of all nodes or of one."),
    HOLD,
    CONVENTION,
)
START = repeatable(
    "--start",
    "NODE=0|1|P",
    "A node's first value, or its probability of 1; others are random. "
    'Also a whole state, such as 0110, or "uniform" in place of the file\'s start.',
)
SEED = option("--seed", "SEED", "The seed of what is random.", type=NATURAL, default=0)
# What `analyze`, `conditions` and `screen` have in common.
ANALYSIS = (
    *MODEL,
    *NOISE,
    START,
    repeatable("--watch", "NODE", "Report what this node does."),
    option("--exact", None, "Never fall back to sampling."),
    option(
        "--time-limit",
        "SECONDS",
        "The time for w, and again for ν. By default a minute, which in analyze is for both.",
        type=click.FloatRange(0.001),
    ),
    option("--memory-limit", "SIZE", "Such as 8GB. By default, what is free.", callback=_bytes),
    SEED,
)
JOBS = option("--jobs n_jobs", "COUNT", "Worker processes; by default one a core.", type=POSITIVE)
JSON = option("--json", None, "Write everything as JSON.")
OUTPUT = (JSON, option("--csv", None, "Write every row as CSV."))


def open_model(given: Options) -> AnyNetwork:
    """The pinned network. The options that name its nodes become the library's arguments."""
    if given.named("json", "csv") == {"json": True, "csv": True}:
        raise InputError("give --json or --csv, not both")
    net = _load(given)
    keep_as_written([given.model, *given.config, *net.nodes, *net.fixed])
    if given.fix:
        net = net.fix(node_pins("--fix", given.fix, net.nodes))
    given.rates = node_numbers("--rate", given.rates, net.nodes)
    if hasattr(given, "start"):
        given.start = _start(given.start, net.nodes)
    if hasattr(given, "q"):
        given.q = node_numbers("--q", given.q, net.nodes)
        if given.q is None and given.hold_inputs and not getattr(given, "limit", False):
            raise InputError("--hold-inputs needs a noise level, such as --q 0.01")
        if given.q is not None and given.hold_inputs and net.inputs:
            levels = given.q if isinstance(given.q, dict) else dict.fromkeys(net.nodes, given.q)
            given.q = levels | dict.fromkeys(net.inputs, 0.0)
    return net


def _load(given: Options) -> AnyNetwork:
    """The network in a file, on standard input ("-"), or bundled under that name."""
    model, bundled = given.model, mb.datasets.names()
    if model.replace("-", "_") in bundled and not os.path.isfile(model):
        if given.config:
            raise InputError(f"--config is for MaBoSS models, but {model} is a bundled one")
        return mb.datasets.load(model.replace("-", "_"))
    if model != "-" and not os.path.exists(model):
        raise InputError(f"{model}: no such file, and no bundled model ({', '.join(bundled)})")
    return mb.load(model, config=given.config or None, **given.named("format", "encoding"))


def node_pins(flag: str, texts: Sequence[str], nodes: Sequence[str]) -> dict[str, int]:
    """The values of a repeatable "NODE=0|1" option."""
    pins = _assignments(flag, texts, nodes)
    for node, value in pins.items():
        if node is None or value not in ("0", "1"):
            text = value if node is None else f"{node}={value}"
            raise InputError(f"{flag} takes NODE=0 or NODE=1, not {text!r}")
    return {str(node): int(value) for node, value in pins.items()}


def node_numbers(flag: str, texts: Sequence[str], nodes: Sequence[str]) -> Any:
    """The values of a repeatable "[NODE=]NUMBER" option, as the library takes them.

    A bare number holds for every node that is not named. None means that the option is absent.
    A rate may be a pair, up and down.
    """
    numbers: dict[str | None, Any] = {}
    for node, text in _assignments(flag, texts, nodes).items():
        try:
            pair = flag == "--rate" and text.count(",") == 1
            numbers[node] = tuple(map(float, text.split(","))) if pair else float(text)
        except ValueError:
            raise InputError(f"{flag} takes a number or NODE=NUMBER, not {text!r}") from None
    common = numbers.pop(None, None)
    if not numbers and not isinstance(common, tuple):
        return common
    named = {str(node): number for node, number in numbers.items()}
    return named if common is None else dict.fromkeys(nodes, common) | named


def _start(texts: Sequence[str], nodes: Sequence[str]) -> Any:
    """The values of --start: a whole state, "uniform", or probabilities by name."""
    whole = [text for text in texts if "=" not in text]
    if whole and (len(texts) > 1 or not re.fullmatch("[01]+|uniform", whole[0])):
        forms = 'NODE=0, NODE=1 or NODE=P, or else one state or "uniform"'
        raise InputError(f"--start takes {forms}, not {whole[0]!r}")
    return whole[0] if whole else node_numbers("--start", texts, nodes)


def _assignments(flag: str, texts: Sequence[str], nodes: Sequence[str]) -> dict[str | None, str]:
    """The values by node. A text may list several, as in A=0,B=1, unless the comma is a name's."""
    pieces: list[str] = []
    for text in texts:
        is_one = text.rpartition("=")[0].strip() in nodes
        pieces += [text] if is_one else re.split(r",(?=[^,=]*=)", text)
    values: dict[str | None, str] = {}
    for text in pieces:
        name, equals, value = (part.strip() for part in text.rpartition("="))
        node = name if equals else None
        if values.setdefault(node, value) != value:
            raise InputError(f"{flag} gives {node or 'all nodes'} both {values[node]} and {value}")
    return values

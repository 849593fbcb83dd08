"""Arguments and options that several commands share."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from markovbn.errors import InputError

if TYPE_CHECKING:
    from markovbn.network.network import AnyNetwork

Command = TypeVar("Command", bound=Callable[..., Any])


def stacked(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator that applies click's `decorators` in the order listed."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


# Gives `model`, `fix`, `file_format`, `encoding` and `config`, for `open_model`.
model_options: Callable[[Any], Any] = stacked(
    click.argument("model"),
    click.option(
        "--fix",
        multiple=True,
        metavar="NODE=0|1",
        help="Pin a node, or several as in A=0,B=1. Repeatable.",
    ),
    click.option(
        "--format", "file_format", metavar="NAME", help="The model's format, if not as recognised."
    ),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252."),
    click.option(
        "--config",
        multiple=True,
        metavar="FILE",
        help="MaBoSS's .cfg, if not the one of the model's name. Repeatable; later ones override.",
    ),
)

# Gives `update`, and `rate` for `node_numbers`.
update_options: Callable[[Any], Any] = stacked(
    click.option(
        "--update",
        type=click.Choice(["synchronous", "asynchronous"]),
        default="synchronous",
        help="Update all nodes at each step (the default), or one drawn at random.",
    ),
    click.option(
        "--rate",
        multiple=True,
        metavar="NODE=RATE",
        help="A node's asynchronous rate, or NODE=UP,DOWN; others have 1. Repeatable.",
    ),
)

hold_option = click.option("--hold-inputs", is_flag=True, help="Let no input flip.")

# Gives `q`, `hold_inputs` and `convention`.
noise_options: Callable[[Any], Any] = stacked(
    click.option(
        "--q",
        multiple=True,
        metavar="[NODE=]Q",
        help="The flip probability, 0 to 0.5, of all nodes or of one. Repeatable.",
    ),
    hold_option,
    click.option(
        "--convention",
        type=click.Choice(["after", "instead"]),
        default="after",
        help="Flips follow the update (the default) or replace it.",
    ),
)

start_option = click.option(
    "--start",
    multiple=True,
    metavar="NODE=0|1|P",
    help="A node's first value, or its probability of 1; others are random. Repeatable. "
    'Also a whole state, such as 0110, or "uniform" in place of the file\'s start.',
)

watch_option = click.option(
    "--watch", multiple=True, metavar="NODE", help="Report what this node does. Repeatable."
)

# Gives `exact`, `time_limit`, `memory_limit` and `seed`.
effort_options: Callable[[Any], Any] = stacked(
    click.option("--exact", is_flag=True, help="Never fall back to sampling."),
    click.option(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="The time for w, and again for ν. By default 60 where sampling may stand in.",
    ),
    click.option("--memory-limit", metavar="SIZE", help="Such as 8GB. By default, what is free."),
    click.option("--seed", type=int, default=0, help="The seed of estimates; 0 by default."),
)

# Gives `as_json` and `as_csv`.
output_options: Callable[[Any], Any] = stacked(
    click.option("--json", "as_json", is_flag=True, help="Write everything as JSON."),
    click.option("--csv", "as_csv", is_flag=True, help="Write every row as CSV."),
)

_UNITS = {"k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}


def translate(options: dict[str, Any]) -> AnyNetwork:
    """Open the model, and turn the shared options among `options` into the library's arguments."""
    from markovbn._runtime.checks import check_count, check_number

    if options.get("as_json") and options.get("as_csv"):
        raise InputError("give --json or --csv, not both")
    if options.get("time_limit") is not None:
        check_number("--time-limit", options["time_limit"], 0.001, float("inf"))
    check_count("--seed", options.get("seed") or 0)
    if (size := options.get("memory_limit")) is not None:
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])b?", size.strip().lower())
        if not match:
            raise InputError(f"--memory-limit takes a size such as 500MB or 8GB, not {size!r}")
        options["memory_limit"] = int(float(match[1]) * _UNITS[match[2]])
    net = open_model(*map(options.pop, ("model", "fix", "file_format", "encoding", "config")))
    options["rates"] = node_numbers("--rate", options.pop("rate"), net.nodes)
    if "start" in options:
        options["start"] = _start(options["start"], net.nodes)
    if "q" in options:
        q, held = node_numbers("--q", options["q"], net.nodes), options.pop("hold_inputs")
        if options.get("limit"):
            options["scale"] = dict.fromkeys(net.inputs, 0.0) if held else 1.0
        elif held and q is None:
            raise InputError("--hold-inputs needs a noise level, such as --q 0.01")
        elif held and net.inputs:
            q = q if isinstance(q, dict) else dict.fromkeys(net.nodes, q)
            q |= dict.fromkeys(net.inputs, 0.0)
        options["q"] = q
    return net


def open_model(
    model: str,
    fix: Sequence[str] = (),
    file_format: str | None = None,
    encoding: str | None = None,
    config: Sequence[str] = (),
) -> AnyNetwork:
    """The network in a file, on standard input ("-") or bundled under that name, with pins."""
    from markovbn import datasets, formats

    name = model.replace("-", "_")
    if name in datasets.names() and not os.path.isfile(model):
        if config:
            raise InputError(f"--config is for MaBoSS models, but {model} is a bundled one")
        net: AnyNetwork = datasets.load(name)
    elif model != "-" and not os.path.exists(model):
        bundled = ", ".join(datasets.names())
        raise InputError(f"{model}: no such file, and no bundled model ({bundled})")
    else:
        net = formats.load(model, format=file_format, encoding=encoding, config=config or None)
    pins = _assignments("--fix", fix, net.nodes)
    for node, value in pins.items():
        if node is None or value not in ("0", "1"):
            given = value if node is None else f"{node}={value}"
            raise InputError(f"--fix takes NODE=0 or NODE=1, not {given!r}")
    return net.fix({str(node): int(value) for node, value in pins.items()}) if pins else net


def node_numbers(option: str, texts: Sequence[str], nodes: Sequence[str]) -> Any:
    """The values of a repeatable "[NODE=]NUMBER" option, as the library takes them.

    A bare number holds for every node that is not named. None means that the option is absent.
    A rate may be a pair, up and down.
    """
    numbers: dict[str | None, Any] = {}
    for node, text in _assignments(option, texts, nodes).items():
        try:
            pair = option == "--rate" and text.count(",") == 1
            numbers[node] = tuple(map(float, text.split(","))) if pair else float(text)
        except ValueError:
            raise InputError(f"{option} takes a number or NODE=NUMBER, not {text!r}") from None
    common = numbers.pop(None, None)
    if not numbers and not isinstance(common, tuple):
        return common
    named = {str(node): number for node, number in numbers.items()}
    return named if common is None else dict.fromkeys(nodes, common) | named


def _start(texts: Sequence[str], nodes: Sequence[str]) -> Any:
    """The values of --start: a whole state, "uniform", or probabilities by name."""
    whole = [text for text in texts if "=" not in text]
    if whole and (len(texts) > 1 or not re.fullmatch("[01]+|uniform", whole[0])):
        raise InputError(
            f'--start takes NODE=0, NODE=1 or NODE=P, or else one state or "uniform", '
            f"not {whole[0]!r}"
        )
    return whole[0] if whole else node_numbers("--start", texts, nodes)


def _assignments(option: str, texts: Sequence[str], nodes: Sequence[str]) -> dict[str | None, str]:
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
            raise InputError(
                f"{option} gives {node or 'all nodes'} both {values[node]} and {value}"
            )
    return values

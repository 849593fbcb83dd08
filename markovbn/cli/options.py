"""Arguments and options that several commands share."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from markovbn.errors import InputError

if TYPE_CHECKING:
    from markovbn.network.probabilistic import AnyNetwork

Command = TypeVar("Command", bound=Callable[..., Any])


def stacked(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """One decorator that applies click's `decorators` in the order listed."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


# Gives `model`, `fix`, `file_format` and `encoding`, for `open_model`.
model_options: Callable[[Any], Any] = stacked(
    click.argument("model"),
    click.option("--fix", multiple=True, metavar="NODE=0|1", help="Pin a node. Repeatable."),
    click.option(
        "--format", "file_format", metavar="NAME", help="The model's format, if not as recognised."
    ),
    click.option("--encoding", metavar="NAME", help="The file's encoding, such as cp1252."),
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
        help="A node's asynchronous rate; others have 1. Repeatable.",
    ),
)

# Gives `q` for `node_numbers`, and `convention`.
noise_options: Callable[[Any], Any] = stacked(
    click.option(
        "--q",
        multiple=True,
        metavar="[NODE=]Q",
        help="The flip probability, 0 to 0.5, of all nodes or of one. Repeatable.",
    ),
    click.option(
        "--convention",
        type=click.Choice(["after", "instead"]),
        default="after",
        help="Flips follow the update (the default) or replace it.",
    ),
)


def open_model(
    model: str, fix: Sequence[str] = (), file_format: str | None = None, encoding: str | None = None
) -> AnyNetwork:
    """The network in a file, on standard input ("-") or bundled under that name, with pins."""
    from markovbn import datasets, formats

    name = model.replace("-", "_")
    if name in datasets.names() and not os.path.isfile(model):
        net: AnyNetwork = datasets.load(name)
    elif model != "-" and not os.path.exists(model):
        bundled = ", ".join(datasets.names())
        raise InputError(f"{model}: no such file, and no bundled model ({bundled})")
    else:
        net = formats.load(model, format=file_format, encoding=encoding)
    pins = _assignments("--fix", fix)
    for node, value in pins.items():
        if node is None or value not in ("0", "1"):
            given = value if node is None else f"{node}={value}"
            raise InputError(f"--fix takes NODE=0 or NODE=1, not {given!r}")
    return net.fix({str(node): int(value) for node, value in pins.items()}) if pins else net


def node_numbers(
    option: str, texts: Sequence[str], nodes: Sequence[str]
) -> float | dict[str, float] | None:
    """The values of a repeatable "[NODE=]NUMBER" option, as the library takes them.

    A bare number holds for every node that is not named. None means that the option is absent.
    """
    numbers = {}
    for node, text in _assignments(option, texts).items():
        try:
            numbers[node] = float(text)
        except ValueError:
            raise InputError(f"{option} takes a number or NODE=NUMBER, not {text!r}") from None
    common = numbers.pop(None, None)
    if not numbers:
        return common
    named = {str(node): number for node, number in numbers.items()}
    return named if common is None else dict.fromkeys(nodes, common) | named


def _assignments(option: str, texts: Sequence[str]) -> dict[str | None, str]:
    values: dict[str | None, str] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.rpartition("="))
        node = name if equals else None
        if values.setdefault(node, value) != value:
            raise InputError(
                f"{option} gives {node or 'all nodes'} both {values[node]} and {value}"
            )
    return values

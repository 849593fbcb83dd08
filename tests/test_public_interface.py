"""Released names, arguments and flags stay. Run this file to record new ones."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import click

from markovbn.chain.base import Chain
from markovbn.cli.entry import main

RECORD = Path(__file__).with_name("public_interface.txt")
MODULES = [f"markovbn{part}" for part in ("", ".datasets", ".ensembles", ".timeseries", ".plot")]


def arguments(name, function):
    """A line for each argument, with its position if it can be given by position."""
    parameters = inspect.signature(function).parameters.values()
    for position, parameter in enumerate(p for p in parameters if p.name != "self"):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
        yield f"{name} takes {parameter.name} ({place})"


def members(name, kind):
    names = {key for base in kind.__mro__ if "markovbn" in base.__module__ for key in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    elif not issubclass(kind, Exception):
        yield from arguments(name, kind)
    # A MatrixChain is only ever handed to the analyses; its methods are theirs.
    for key in () if issubclass(kind, Chain) else names:
        if not key.startswith("_"):
            yield f"{name}.{key}"
            value = getattr(kind, key, None)
            if inspect.isfunction(value) or inspect.ismethod(value):
                yield from arguments(f"{name}.{key}", value)


def flags(name, command):
    yield name
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            yield from (f"{name} {flag}" for flag in parameter.opts)
    if isinstance(command, click.Group):
        for key in command.list_commands(None):
            yield from flags(f"{name} {key}", command.get_command(None, key))


def interface():
    lines = set(flags("$ markovbn", main))
    for module in map(importlib.import_module, MODULES):
        for key in module.__all__:
            name, value = f"{module.__name__}.{key}", getattr(module, key)
            lines.add(name)
            if inspect.isclass(value):
                lines.update(members(name, value))
            elif callable(value):
                lines.update(arguments(name, value))
    return lines


def recorded():
    return set(RECORD.read_text("utf-8").splitlines())


def test_nothing_released_is_gone():
    assert recorded() - interface() == set()


def test_nothing_is_exported_by_accident():
    assert interface() - recorded() == set()


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | interface())), "utf-8")

"""What the package offers, as lines of text. Run this file to record the new ones."""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import click
import pandas as pd
from click.testing import CliRunner

import markovbn as mb
from markovbn.cli import main

RECORD = Path(__file__).with_name("public_interface.txt")
MODULES = [f"markovbn{part}" for part in ("", ".datasets", ".ensembles", ".timeseries", ".plot")]
MODEL = "Aa, !Bb | Ss\nBb, !Aa\nCc, Aa & !Cc\nSs, Ss"
SAMPLED = "--method sample --steps 20000 --samples 256"
RUNS = [
    *(
        f"{command} {output}"
        for output in ("--json", "--csv")
        for command in (
            "analyze m.bnet",
            "analyze m.bnet --q 0.05",
            f"analyze m.bnet --q 0.05 {SAMPLED}",
            "analyze m.bnet --update asynchronous",
            "analyze m.bnet --limit",
            "conditions m.bnet --q 0.05",
            "screen m.bnet --q 0.05",
        )
    ),
    *(f"estimate s.csv --method {method} --json" for method in ("kmeans", "hmm", "rules")),
]
TABLES = {
    "basins": lambda net: mb.basins(net).to_frame(),
    "basins summary": lambda net: mb.basins(net).summary(),
    "sampled basins": lambda net: mb.basins(net, method="sample", samples=64, seed=0).to_frame(),
    "stationary": lambda net: mb.stationary(net, 0.05).to_frame(),
    "stationary summary": lambda net: mb.stationary(net, 0.05).summary(),
    "stationary_limit": lambda net: mb.stationary_limit(net).to_frame(),
    "noise_sweep": lambda net: mb.noise_sweep(net, [0.01, 0.1]).to_frame(),
    "phenotypes": lambda net: mb.phenotypes(mb.stationary(net, 0.05), ["Aa"]),
    "conditions": lambda net: mb.conditions(net, 0.05),
    "screen": lambda net: mb.screen(net, 0.05, n_jobs=1),
    "flip_routes": lambda net: mb.flip_routes(net),
}


def is_plain(value):
    if isinstance(value, tuple):
        return all(map(is_plain, value))
    return value is None or isinstance(value, bool | int | float | str)


def arguments(name, function):
    """Each argument, with its position if it can be given by position, and its default."""
    parameters = inspect.signature(function).parameters.values()
    for position, parameter in enumerate(p for p in parameters if p.name != "self"):
        if not parameter.name.startswith("_"):
            place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else position
            yield f"{name} takes {parameter.name} ({place})"
            if is_plain(parameter.default):
                yield f"{name} defaults {parameter.name} to {parameter.default!r}"


def members(name, kind):
    names = {key for base in kind.__mro__ if "markovbn" in base.__module__ for key in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    elif not issubclass(kind, Exception):
        yield from arguments(name, kind)
    # A MatrixChain is only ever handed to the analyses; its methods are theirs.
    for key in () if kind is mb.MatrixChain else names:
        # Which set_*_request methods exist is up to scikit-learn.
        if not key.startswith("_") and not key.endswith("_request"):
            yield f"{name}.{key}"
            value = getattr(kind, key, None)
            if inspect.isfunction(value) or inspect.ismethod(value):
                yield from arguments(f"{name}.{key}", value)


def flags(name, command):
    yield name
    for option in (p for p in command.params if isinstance(p, click.Option)):
        for flag in option.opts:
            yield f"{name} {flag}"
            yield from (f"{name} {flag} accepts {c}" for c in getattr(option.type, "choices", ()))
            given = option.default
            for default in given if option.multiple and isinstance(given, tuple) else [given]:
                if default is not None and is_plain(default) and not option.is_flag:
                    yield f"{name} {flag} defaults to {default!r}"
    if isinstance(command, click.Group):
        for key in command.list_commands(None):
            yield from flags(f"{name} {key}", command.get_command(None, key))


def json_keys(value, nodes, path=""):
    """The path of every key, with NODE for a node's name."""
    if isinstance(value, list):
        for item in value:
            yield from json_keys(item, nodes, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield (inner := f"{path}.{'NODE' if key in nodes else key}")
            yield from json_keys(item, nodes, inner)


def outputs(net, series):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("m.bnet").write_text(MODEL)
        series.to_csv("s.csv", index=False)
        for run in RUNS:
            done = CliRunner().invoke(main, run.split())
            if done.exit_code == 0 and run.endswith("--json"):
                keys = json_keys(json.loads(done.stdout), net.nodes)
                yield from (f"$ markovbn {run} gives {key}" for key in keys)
            elif done.exit_code == 0:
                columns = pd.read_csv(io.StringIO(done.stdout)).columns
                yield from (f"$ markovbn {run} gives {column}" for column in columns)
    for name, make in TABLES.items():
        with contextlib.suppress(AttributeError):  # What is missing shows as missing lines.
            table = make(net)
            named = [column for column in (*table.index.names, *table) if isinstance(column, str)]
            yield from (f"the table of {name} has {column}" for column in named)


def interface():
    net = mb.parse(MODEL)
    series = mb.simulate(net, 400, 0.05, seed=0)
    lines = set(flags("$ markovbn", main))
    with warnings.catch_warnings(action="ignore", category=mb.MarkovBNWarning):
        lines.update(outputs(net, series))
        for module in map(importlib.import_module, MODULES):
            for key in module.__all__:
                name, value = f"{module.__name__}.{key}", getattr(module, key)
                lines.add(name)
                if inspect.isclass(value):
                    lines.update(members(name, value))
                    if hasattr(value, "fit") and key != "BasinEstimator":
                        fitted = vars(value().fit(series))
                        lines.update(f"{name}.{k}" for k in fitted if k[0] != "_" and k[-1] == "_")
                elif callable(value):
                    lines.update(arguments(name, value))
    return lines


def recorded():
    return set(RECORD.read_text("utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | interface())), "utf-8")

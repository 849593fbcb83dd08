"""The `markovbn` program: it finds the command, and turns errors into one message and a status.

A command turns its flags into the arguments of the library's public calls, and renders what they
give. Its module is imported only when it runs, and reaches the library through the lazy names of
`markovbn`, so a quick command does not wait for pandas, SciPy or numba.
"""

import importlib
import warnings
from typing import Any

import click

import markovbn as mb
from markovbn._runtime.progress import always_announce_compiling
from markovbn.cli.advice import in_flags
from markovbn.cli.output import prepare_console

# The module of each command, in the order of the help page.
_MODULES = {
    "analyze": "analyze",
    "conditions": "questions",
    "screen": "questions",
    "simulate": "files",
    "estimate": "estimate",
    "convert": "files",
    "plot": "files",
    "reproduce": "files",
}


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        return getattr(importlib.import_module(f"markovbn.cli.{_MODULES[cmd_name]}"), cmd_name)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        prepare_console()
        always_announce_compiling()
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with mb.showing_progress(), warnings.catch_warnings():
                warnings.simplefilter("always", mb.MarkovBNWarning)
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)
        except (BrokenPipeError, click.MissingParameter):
            raise  # click ends quietly when a reader such as `head` has left, or shows the usage.
        except click.BadParameter as error:
            message = error.format_message()
        except (mb.MarkovBNError, MemoryError, OSError) as error:
            message = str(error) or "out of memory"
        click.echo(f"Error: {message}", err=True)
        ctx.exit(2)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    click.echo(f"Warning: {in_flags(str(message))}", err=True)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(mb.__version__, prog_name="markovbn")
def main() -> None:
    """Markov analysis of Boolean networks: attractors, basin entropy and noise."""

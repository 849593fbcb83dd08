"""The command line. Presentation only: each command has a module with a click `command`.

The `markovbn` program: finds the command, and turns errors into one message and a status.
"""

import importlib
import warnings
from typing import Any

import click

from markovbn import __version__
from markovbn._runtime.progress import showing_progress
from markovbn.cli.console import prepare_console
from markovbn.errors import MarkovBNError, MarkovBNWarning

__all__ = ["main"]


_QUESTIONS = ("conditions", "screen")
_COMMANDS = ("analyze", *_QUESTIONS, "simulate", "estimate", "convert", "plot", "reproduce")


class _Program(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        if cmd_name in _QUESTIONS:
            return getattr(importlib.import_module("markovbn.cli.questions"), cmd_name)
        return importlib.import_module(f"markovbn.cli.{cmd_name}").command

    def main(self, *args: Any, **kwargs: Any) -> Any:
        prepare_console()
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with showing_progress(), warnings.catch_warnings():
                warnings.simplefilter("always", MarkovBNWarning)
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)
        except BrokenPipeError:
            raise  # click ends quietly when the reader, such as `head`, has left.
        except (MarkovBNError, MemoryError, OSError) as error:
            click.echo(f"Error: {str(error) or 'out of memory'}", err=True)
            ctx.exit(2)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(cls=_Program, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="markovbn")
def main() -> None:
    """Markov analysis of Boolean networks: attractors, basin entropy and noise."""

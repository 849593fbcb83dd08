"""The command line. Presentation only: each command has a module with a click `command`."""

from markovbn.cli.entry import main

__all__ = ["main"]

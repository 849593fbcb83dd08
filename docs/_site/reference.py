"""An MkDocs hook: ``<!-- reference MODULE -->`` becomes an entry for each public name."""

import importlib
import inspect
import re
from typing import Any


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"<!-- reference (\S+) -->", lambda match: _entries(match[1]), markdown)


def _entries(name: str) -> str:
    """Functions first, then classes, then errors."""
    module = importlib.import_module(name)
    members = [getattr(module, member) for member in sorted(module.__all__)]
    members = [member for member in members if not inspect.ismodule(member)]
    members.sort(key=lambda m: inspect.isclass(m) and 1 + issubclass(m, Exception))
    return "\n\n".join(f"::: {member.__module__}.{member.__name__}" for member in members)

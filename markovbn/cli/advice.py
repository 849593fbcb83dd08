"""The library's advice, in the flags of the command that is running.

Advice is written for callers in Python, as a list of remedies: "Raise time_limit, fix some nodes,
or use method="sample"." One table gives the shell's words for each Python spelling. A remedy is
left out if it has none, or if this command lacks the flag. So `analyze` says "Raise --time-limit,
fix some nodes, or use --method sample.", and `plot weights` says "Fix some nodes."
"""

import re
from collections.abc import Iterable

import click

# A spelling that starts another one comes after it. "" stands for a remedy that needs Python.
_SHELL_WORDS = {
    'stationary(..., method="sample")': "--method sample",
    'basins(..., method="sample")': "--method sample",
    'method="sample" with basins': "--method sample",
    **{f'method="{x}"': f"--method {x}" for x in ("auto", "symbolic", "iteration", "sample")},
    "stationary at a small q": "a small --q",
    "stationary_limit": "--limit",
    "time_limit": "--time-limit",
    "memory_limit": "--memory-limit",
    "start='uniform'": "--start uniform",
    "inputs=": "--input",
    "sample=": "--sample",
    "pins=": "--pin",
    "with simulate": "with `markovbn simulate`",
    "use simulate": "use `markovbn simulate`",
    "the stationary_ of RuleBasins": "--method rules",
    "RuleBasins": "--method rules",
    'criterion="persistence"': "--criterion persistence",
    "candidate_regulators": "--candidate-regulators",
    "trap_spaces describes": "trap_spaces in --json describes",
    **dict.fromkeys(["fallback=True", "Raise tol", "transition_matrix", "lengths to fit"], ""),
    **dict.fromkeys(["max_states", "max_clusters"], ""),
}
_PYTHON = re.compile(rf"(?<![\w-])({'|'.join(map(re.escape, _SHELL_WORDS))})(?!\w)")
# Marks the place of a spelling that this command has no words for.
_LACKING = "\0"


def keep_as_written(texts: Iterable[str]) -> None:
    """Declare the user's own names and paths, in case one reads like a Python spelling."""
    click.get_current_context().meta[__name__] = list(filter(_PYTHON.search, texts))


def in_flags(text: str) -> str:
    """An error's advice or a note, for the shell.

    One that may quote the user stays as it is. That holds for every message of a reader, since the
    names are not known until the file is read. Those messages name their flags themselves.
    """
    context = click.get_current_context()
    own = context.meta.get(__name__)
    if own is None or any(name in text for name in own) or not _PYTHON.search(text):
        return text
    respelt = _PYTHON.sub(lambda match: _offered(context, _SHELL_WORDS[match[0]]), text)
    sentences = map(_without_lacking, re.split("(?<=[.;]) ", respelt))
    return " ".join(filter(None, sentences)).rstrip(";")


def _offered(context: click.Context, words: str) -> str:
    """`words`, if the command has each flag in them, and any choice that follows the flag."""
    kinds = {flag: option.type for option in context.command.params for flag in option.opts}
    for flag, value in re.findall(r"(--[a-z-]+) ?(\w*)", words):
        if flag not in kinds or value not in getattr(kinds[flag], "choices", [value]):
            return _LACKING
    if words == "--method sample" and context.params.get("exact"):
        return f"{words} in place of --exact"
    return words or _LACKING


def _without_lacking(sentence: str) -> str:
    """A list of remedies, without those that need something lacking. Empty if none is left."""
    if _LACKING not in sentence:
        return sentence
    body = sentence.rstrip(".;")
    remedies = re.split(", (?:or )?", re.sub(f"(?<!,) or {_LACKING}", "", body))
    if not (kept := [remedy for remedy in remedies if _LACKING not in remedy]):
        return ""
    text = kept[0] if len(kept) == 1 else f"{', '.join(kept[:-1])}, or {kept[-1]}"
    return (text[0].upper() if body[0].isupper() else text[0]) + text[1:] + sentence[len(body) :]

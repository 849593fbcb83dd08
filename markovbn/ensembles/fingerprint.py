"""Digests that tell whether a stored sweep was made by the same functions.

A digest must be the same in the next process, so it never rests on addresses or on ``hash``.
"""

import dis
import functools
import hashlib
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from markovbn.network.network import Network
from markovbn.network.rule import Rule

_DIGEST_BYTES = 3


def fingerprint(value: Any) -> str:
    """A short digest of data, networks and functions.

    A user's function counts with its code, its defaults, and the constants and functions that it
    reads from outside. Lists, dicts and objects that it reads from outside do not count, since
    they are often caches and logs. A function of markovbn counts by its name.
    """
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for token in _tokens(value, set()):
        digest.update(token if isinstance(token, bytes) else ascii(token).encode())
        digest.update(b"\0")
    return digest.hexdigest()


def _tokens(value: Any, open_ids: set[int]) -> Iterator[Any]:
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        yield hex(value) if isinstance(value, int) else value
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield from (value.dtype.str, value.shape, value.tobytes())
    elif isinstance(value, Network):
        rules = [(r.arity, hex(r.table) if r.tabulated else r.circuit) for r in value._rules]
        yield value.nodes, rules, value._regulators, value._fixed
    elif isinstance(value, Rule):
        yield hex(value.table) if value.tabulated else value.circuit
    elif isinstance(value, set | frozenset):
        yield sorted(map(fingerprint, value))
    elif id(value) not in open_ids:
        open_ids.add(id(value))
        yield getattr(value, "__qualname__", type(value).__qualname__)
        for part in _parts(value):
            yield from _tokens(part, open_ids)
        yield "end"
        open_ids.remove(id(value))


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, FunctionType):
        if _is_library(value):
            return []
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _read_from_outside(value)]
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return []
    settings = [item for item in sorted(vars(value).items()) if _is_constant(item[1])]
    return [type(value).__call__ if callable(value) else None, settings]


def _is_library(function: FunctionType) -> bool:
    """Whether the function belongs to markovbn or to what it builds on, and is not followed."""
    package = (function.__globals__.get("__name__") or "").partition(".")[0]
    ours = ("markovbn", "numpy", "scipy", "pandas", "sklearn", "statsmodels", "igraph", "joblib")
    return package in ours or package in sys.stdlib_module_names


def _read_from_outside(function: FunctionType) -> list[Any]:
    outside = {}
    for name, holder in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            outside[name] = holder.cell_contents
    written = set()
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
                outside.setdefault(step.argval, function.__globals__[step.argval])
            elif step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
                written.add(step.argval)
    return [item for item in outside.items() if item[0] not in written and _is_constant(item[1])]


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return all(map(_is_constant, value))
    plain = (int, float, complex, str, bytes, range, np.ndarray, np.generic)
    return value is None or isinstance(value, (*plain, Network, FunctionType, functools.partial))

"""Digests that tell whether a stored sweep was made by the same functions.

A digest must be the same in the next process and in the next release. So it never rests on
addresses, on ``hash``, or on how markovbn represents a thing: a rule counts by its values.
"""

import dis
import functools
import gc
import hashlib
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from markovbn.network.annotations import kinetics_of
from markovbn.network.network import AnyNetwork, choices_of
from markovbn.network.rule import Rule, all_rows, argument_table

_DIGEST_BYTES = 3
_LIBRARIES = ("markovbn", "numpy", "scipy", "pandas", "sklearn", "statsmodels", "igraph", "joblib")
# Where caches, compilers and vectorisers keep the function that they wrap.
_WRAPPED = ("__wrapped__", "py_func", "pyfunc", "_pyfunc", "func")
# A rule with more inputs counts by its values in this many bytes' worth of rows, at each bias.
_TABULATED, _PROBE_BYTES = 16, 128


def fingerprint(value: Any) -> str:
    """A short digest of data, networks and functions.

    A user's function counts with its code, its defaults, and the constants and code that it reads
    from outside. The data in outside lists, dicts and objects do not count, since these are often
    caches and logs. A library's function counts by its name.
    """
    return digest_of(_tokens(value, {}))


def digest_of(tokens: Iterable[Any]) -> str:
    """The digest of a sequence of bytes and of Python's own plain values."""
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for token in tokens:
        digest.update(token if isinstance(token, bytes) else ascii(token).encode())
        digest.update(b"\0")
    return digest.hexdigest()


def is_library(module: str | None) -> bool:
    """Whether a module belongs to markovbn or to what it builds on, and is not followed."""
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def read_from_outside(function: FunctionType) -> list[tuple[str, Any]]:
    """The enclosing and global variables that a function reads and does not assign."""
    outside, written = {}, set()
    for name, holder in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            outside[name] = holder.cell_contents
    for step in _instructions(function):
        if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
            outside.setdefault(step.argval, function.__globals__[step.argval])
        elif step.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            written.add(step.argval)
    return [item for item in outside.items() if item[0] not in written]


def _instructions(function: FunctionType) -> Iterator[dis.Instruction]:
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        yield from dis.get_instructions(code)


def _tokens(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[Any]:
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield from (value.dtype.str, value.shape, value.tobytes())
    elif value is None or isinstance(value, int | float | complex | str | bytes | range):
        yield hex(value) if isinstance(value, int) else value
    elif isinstance(value, AnyNetwork):
        yield value.nodes, sorted(value.fixed.items()), sorted(value.rates.items())
        yield sorted(map(ascii, value.start.items()))
        for name, cases in kinetics_of(value).varying:
            for rises, rate, rule, read in cases:
                yield name, rises, rate, read, _values(rule, tuple(range(len(read))))
        for choices in choices_of(value):
            yield [(sorted(read), _values(rule, _ranks(read)), p) for rule, read, p in choices]
    elif isinstance(value, set | frozenset):
        yield sorted(map(fingerprint, value))
    elif id(value) in seen:
        yield "again", seen[id(value)][0]
    else:
        # Equal tuples may or may not be one object, so only what can hold itself is remembered.
        if not isinstance(value, tuple | CodeType):
            seen[id(value)] = len(seen), value
        names = (getattr(value, name, None) for name in ("__qualname__", "__name__"))
        yield next((name for name in names if isinstance(name, str)), type(value).__qualname__)
        for part in _parts(value):
            yield from _tokens(part, seen)
        yield "end"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, sorted(value.keywords.items())]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, np.ufunc):
        return [inner for inner in gc.get_referents(value) if callable(inner)]
    if isinstance(value, type):
        bases = [base for base in value.__mro__ if _is_own(base.__module__)]
        members = [item for base in bases for item in vars(base).items()]
        return [
            item
            for item in members
            if not item[0].endswith("__") or callable(item[1])
            if _counts(item[1])
        ]
    if isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__")):
        names = {step.argval for step in _instructions(value) if step.opcode in dis.hasname}
        outside = [(name, _counted(read, names)) for name, read in read_from_outside(value)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, outside]
    wrapped = [inner for name in _WRAPPED if callable(inner := getattr(value, name, None))][:1]
    if isinstance(value, FunctionType) or (wrapped and not _is_own(type(value).__module__)):
        return [] if is_library(getattr(wrapped and wrapped[0], "__module__", "")) else wrapped
    settings = [item for item in sorted(getattr(value, "__dict__", {}).items()) if _counts(item[1])]
    return [type(value), type(value).__call__ if callable(value) else None, settings]


def _counted(value: Any, names: set[str]) -> Any:
    """What counts of a value that a function reads from outside, using the attributes `names`."""
    if _counts(value):
        return value
    if isinstance(value, ModuleType):
        used = [(name, vars(value)[name]) for name in sorted(names & vars(value).keys())]
        own = _is_own(value.__name__)
        return [(name, _counted(read, names - {name})) for name, read in used if own]
    if isinstance(value, list | tuple | dict):
        return list(filter(callable, value.values() if isinstance(value, dict) else value))
    return type(value) if _is_own(type(value).__module__) else None


def _counts(value: Any) -> bool:
    """Whether a value is code or cannot change."""
    if isinstance(value, tuple | frozenset):
        return all(map(_counts, value))
    plain = (int, float, complex, str, bytes, range, np.ndarray, np.generic, property, classmethod)
    return value is None or callable(value) or isinstance(value, (*plain, AnyNetwork))


def _is_own(module: str) -> bool:
    """Whether a module is the user's own work: no library, and not installed as a package."""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return not is_library(module) and "site-packages" not in path and "dist-packages" not in path


def _ranks(read: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(sorted(read).index, read))


@functools.lru_cache(maxsize=1 << 12)
def _values(rule: Rule, ranks: tuple[int, ...]) -> str:
    """A rule's values with its arguments in the order of the nodes."""
    column: Callable[[int], int] = functools.partial(argument_table, rule.arity)
    ones = all_rows(rule.arity) if rule.arity <= _TABULATED else (1 << 9 * 8 * _PROBE_BYTES) - 1
    if rule.arity > _TABULATED:
        column = _probe
    return hex(
        rule.circuit.fold(list(map(column, ranks)), 0, ones.__xor__, int.__and__, int.__xor__)
    )


def _probe(rank: int) -> int:
    """Fixed random values of one argument, in nine blocks from nearly all 0 to nearly all 1."""
    raw = hashlib.shake_128(str(rank).encode()).digest(9 * 8 * _PROBE_BYTES)
    levels = np.repeat([2, 8, 24, 64, 128, 192, 232, 248, 254], 8 * _PROBE_BYTES)
    return int.from_bytes(np.packbits(np.frombuffer(raw, np.uint8) < levels).tobytes())

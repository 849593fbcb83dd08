"""Digests that tell whether a stored sweep was made by the same functions.

Resuming a table with an edited measure would mix two quantities in one column. So each row holds
digests of the grid, the generator and the measures, and a table whose digests differ is refused. A
value is taken apart into a sequence of plain tokens, and those are hashed.

A digest must be the same in the next process and in the next release. So it never rests on
addresses or on ``hash``, and in format 2 not on how markovbn represents a thing: a rule counts by
its values. Released tables hold the digests of both formats, so nothing here may ever give other
tokens. A better digest needs a new format.
"""

import dis
import functools
import gc
import hashlib
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from markovbn.network.annotations import kinetics_of, pins_of
from markovbn.network.network import (
    AnyNetwork,
    Network,
    ProbabilisticNetwork,
    choices_of,
    regulators_of,
    rules_of,
)
from markovbn.network.rule import Rule, all_rows, argument_table

# Every stored row repeats the digests, so they are short. A change goes unseen once in 2^24.
_DIGEST_BYTES = 3
# The packages whose functions count by their names, besides the standard library.
_LIBRARIES = ("markovbn", "numpy", "scipy", "pandas", "sklearn", "statsmodels", "igraph", "joblib")
# Where caches, compilers and vectorisers keep the function that they wrap.
_WRAPPED = ("__wrapped__", "py_func", "pyfunc", "_pyfunc", "func")
# A rule with more inputs than this counts by its values in so many random rows at each of these
# biases, in 256ths. The numbers are a convention of the format.
_TABULATED = 16
_PROBE_ROWS = 1024
_PROBE_BIASES = (2, 8, 24, 64, 128, 192, 232, 248, 254)
# What counts by its own value, and what cannot change in place or is taken not to.
_SCALAR = int | float | complex | str | bytes | range | None
_CONSTANT = _SCALAR | np.ndarray | np.generic


def fingerprint(value: Any) -> str:
    """A short digest of data, networks and functions.

    A user's function counts with its code, its defaults, and the constants and code that it reads
    from outside. The data in outside lists, dicts and objects do not count, since these are often
    caches and logs. A library's function counts by its name.
    """
    return _digest_of(_tokens(value, {}))


def format1_fingerprint(value: Any) -> str:
    """The digest that tables in format 1 hold.

    It takes a rule by its form and not by its values, and it sees no cached or compiled helper.
    """
    return _digest_of(_format1_tokens(value, set()))


def _digest_of(tokens: Iterable[Any]) -> str:
    """The digest of a sequence of bytes and of Python's own plain values."""
    digest = hashlib.blake2b(digest_size=_DIGEST_BYTES)
    for token in tokens:
        digest.update(token if isinstance(token, bytes) else ascii(token).encode())
        digest.update(b"\0")
    return digest.hexdigest()


def _tokens(value: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[Any]:
    """A value as a sequence of plain ones: itself, or else its name, its parts and an end mark.

    `seen` numbers the objects met so far, so that a recursive function refers to itself by number.
    It also keeps them alive, so that no other object takes their address.
    """
    if plain := _plain_tokens(value):
        yield from plain
    elif isinstance(value, AnyNetwork):
        yield from _network_tokens(value)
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
        contents = _contents(value)
        for part in _parts(value) if contents is None else contents:
            yield from _tokens(part, seen)
        yield "end"


def _plain_tokens(value: Any) -> list[Any]:
    """The tokens of an array or a scalar; none for anything else."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return [value.dtype.str, value.shape, value.tobytes()]
    if isinstance(value, _SCALAR):
        return [hex(value) if isinstance(value, int) else value]
    return []


def _network_tokens(net: AnyNetwork) -> Iterator[Any]:
    """The names, pins, rates and start of a network, and the values of its rules."""
    yield net.nodes, sorted(net.fixed.items()), sorted(net.rates.items())
    yield sorted(map(ascii, net.start.items()))
    for name, cases in kinetics_of(net).varying:
        for rises, rate, rule, read in cases:
            yield name, rises, rate, read, _values(rule, tuple(range(len(read))))
    for choices in choices_of(net):
        yield [(sorted(read), _values(rule, _ranks(read)), p) for rule, read, p in choices]


def _contents(value: Any) -> list[Any] | None:
    """What one of Python's own containers holds, in both formats; None for anything else."""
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
    return None


def _parts(value: Any) -> list[Any]:
    """What decides the behaviour of a function, a class or another object."""
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, np.ufunc):
        return list(filter(callable, gc.get_referents(value)))
    if isinstance(value, type):
        return _members(value)
    if isinstance(value, FunctionType) and not _is_library(value.__globals__.get("__name__")):
        names = {step.argval for step in _instructions(value) if step.opcode in dis.hasname}
        outside = [(name, _counted(read, names)) for name, read in _read_from_outside(value)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, outside]
    return _object_parts(value)


def _members(kind: type) -> list[tuple[str, Any]]:
    """The methods and constants that the user gave a class and its bases."""
    bases = [base for base in kind.__mro__ if _is_own(base.__module__)]
    members = [item for base in bases for item in vars(base).items() if _counts(item[1])]
    return [(name, own) for name, own in members if not name.endswith("__") or callable(own)]


def _object_parts(value: Any) -> list[Any]:
    """The user's function inside a library's wrapper, or else an object's class and settings."""
    wrapped = [inner for name in _WRAPPED if callable(inner := getattr(value, name, None))][:1]
    if isinstance(value, FunctionType) or (wrapped and not _is_own(type(value).__module__)):
        return [] if _is_library(getattr(wrapped and wrapped[0], "__module__", "")) else wrapped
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
    return callable(value) or isinstance(value, _CONSTANT | property | classmethod | AnyNetwork)


def _read_from_outside(function: FunctionType) -> list[tuple[str, Any]]:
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
    """The bytecode of a function and of the functions and comprehensions inside it."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
        yield from dis.get_instructions(code)


def _is_library(module: str | None) -> bool:
    """Whether a module belongs to markovbn or to what it builds on, and is not followed."""
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def _is_own(module: str) -> bool:
    """Whether a module is the user's own work: no library, and not installed as a package."""
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return not _is_library(module) and "site-packages" not in path and "dist-packages" not in path


def _ranks(read: tuple[int, ...]) -> tuple[int, ...]:
    """The place of each regulator once they are sorted."""
    return tuple(map(sorted(read).index, read))


@functools.lru_cache(maxsize=1 << 12)
def _values(rule: Rule, ranks: tuple[int, ...]) -> str:
    """A rule's values with its arguments in the order of the nodes.

    A rule too wide to tabulate is evaluated on fixed random rows. Their biases range widely, so
    that a long conjunction or disjunction takes both values.
    """
    if rule.arity <= _TABULATED:
        columns = [argument_table(rule.arity, rank) for rank in ranks]
        ones = all_rows(rule.arity)
    else:
        columns = list(map(_probe, ranks))
        ones = (1 << len(_PROBE_BIASES) * _PROBE_ROWS) - 1
    return hex(rule.circuit.fold(columns, 0, ones.__xor__, int.__and__, int.__xor__))


def _probe(rank: int) -> int:
    """Fixed random values of one argument, in nine blocks from nearly all 0 to nearly all 1."""
    raw = hashlib.shake_128(str(rank).encode()).digest(len(_PROBE_BIASES) * _PROBE_ROWS)
    levels = np.repeat(_PROBE_BIASES, _PROBE_ROWS)
    return int.from_bytes(np.packbits(np.frombuffer(raw, np.uint8) < levels).tobytes())


def _format1_tokens(value: Any, open_ids: set[int]) -> Iterator[Any]:
    """As `_tokens`. An object is passed over inside itself, and repeated in full elsewhere."""
    # NumPy's doubles and strings are scalars here, and arrays in format 2.
    if isinstance(value, np.generic) and isinstance(value, _SCALAR):
        yield value
    elif plain := _plain_tokens(value):
        yield from plain
    elif isinstance(value, Network):
        rules = ", ".join(map(_format1_rule, rules_of(value)))
        yield f"({value.nodes!a}, [{rules}], {regulators_of(value)}, {pins_of(value)!a})".encode()
    elif isinstance(value, set | frozenset):
        yield sorted(map(format1_fingerprint, value))
    elif id(value) not in open_ids:
        open_ids.add(id(value))
        yield getattr(value, "__qualname__", type(value).__qualname__)
        contents = _contents(value)
        for part in _format1_parts(value) if contents is None else contents:
            yield from _format1_tokens(part, open_ids)
        yield "end"
        open_ids.remove(id(value))


def _format1_parts(value: Any) -> list[Any]:
    """As `_parts`, but of what a function reads from outside only the constants count."""
    if isinstance(value, FunctionType):
        if _is_library(value.__globals__.get("__name__")):
            return []
        outside = [item for item in _read_from_outside(value) if _format1_counts(item[1])]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, outside]
    if isinstance(value, ProbabilisticNetwork):
        return [None, [("_fixed", pins_of(value)), ("nodes", value.nodes)]]
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return []
    settings = [item for item in sorted(vars(value).items()) if _format1_counts(item[1])]
    return [type(value).__call__ if callable(value) else None, settings]


def _format1_counts(value: Any) -> bool:
    """Whether a value cannot change, or is a plain function."""
    if isinstance(value, tuple | frozenset):
        return all(map(_format1_counts, value))
    return isinstance(value, _CONSTANT | Network | FunctionType | functools.partial)


def _format1_rule(rule: Rule) -> str:
    """A rule's table or circuit as text."""
    if rule.tabulated:
        return f"({rule.arity}, '{hex(rule.table)}')"
    gates, output = rule.circuit.gates, rule.circuit.output
    return f"({rule.arity}, Circuit(arity={rule.arity}, gates={gates}, output={output}))"

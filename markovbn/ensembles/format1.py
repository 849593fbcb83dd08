"""The digests of sweep tables in format 1. They must never change, or those tables are refused."""

import functools
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from markovbn.ensembles.fingerprint import digest_of, is_library, read_from_outside
from markovbn.network.annotations import pins_of
from markovbn.network.network import Network, ProbabilisticNetwork, regulators_of, rules_of
from markovbn.network.rule import Rule


def fingerprint(value: Any) -> str:
    """The digest of data, networks and functions. It sees no cached or compiled helper."""
    return digest_of(_tokens(value, set()))


def _rule_text(rule: Rule) -> str:
    if rule.tabulated:
        return f"({rule.arity}, '{hex(rule.table)}')"
    gates, output = rule.circuit.gates, rule.circuit.output
    return f"({rule.arity}, Circuit(arity={rule.arity}, gates={gates}, output={output}))"


def _tokens(value: Any, open_ids: set[int]) -> Iterator[Any]:
    if value is None or isinstance(value, int | float | complex | str | bytes | range):
        yield hex(value) if isinstance(value, int) else value
    elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        yield from (value.dtype.str, value.shape, value.tobytes())
    elif isinstance(value, Network):
        rules = ", ".join(map(_rule_text, rules_of(value)))
        yield f"({value.nodes!a}, [{rules}], {regulators_of(value)}, {pins_of(value)!a})".encode()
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
        if is_library(value.__globals__.get("__name__")):
            return []
        outside = [item for item in read_from_outside(value) if _is_constant(item[1])]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, outside]
    if isinstance(value, ProbabilisticNetwork):
        return [None, [("_fixed", pins_of(value)), ("nodes", value.nodes)]]
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return []
    settings = [item for item in sorted(vars(value).items()) if _is_constant(item[1])]
    return [type(value).__call__ if callable(value) else None, settings]


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return all(map(_is_constant, value))
    plain = (int, float, complex, str, bytes, range, np.ndarray, np.generic)
    return value is None or isinstance(value, (*plain, Network, FunctionType, functools.partial))

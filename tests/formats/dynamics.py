"""Comparing the dynamics of networks of any size, by evaluating their rules on many states."""

import functools
import operator
import random
import re
import warnings

import markovbn as mb
from markovbn.network.network import choices_of
from markovbn.network.rule import all_rows, argument_table

_EXHAUSTIVE = 14


@functools.cache
def _column(name):
    return random.Random(name).getrandbits(2**_EXHAUSTIVE)


def dynamics(net, rename=str):
    """Each node's (next values, probability) pairs: in all states, or in 16,384 random ones."""
    names = [rename(name) for name in net.nodes]
    if len(names) <= _EXHAUSTIVE:
        columns = [argument_table(_EXHAUSTIVE, sorted(names).index(name)) for name in names]
    else:
        columns = [_column(name) for name in names]
    algebra = 0, all_rows(_EXHAUSTIVE).__xor__, operator.and_, operator.xor
    return {
        name: [(rule.circuit.fold([columns[i] for i in read], *algebra), p) for rule, read, p in c]
        for name, c in zip(names, choices_of(net), strict=True)
    }


def letters(name):
    """What is left of a name however a tool has adapted it."""
    return re.sub("[^A-Za-z0-9]", "", name.removeprefix("v_"))


def same(first, second):
    return first.nodes == second.nodes and dynamics(first) == dynamics(second)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mb.MarkovBNWarning)
        return function(*args, **kwargs)

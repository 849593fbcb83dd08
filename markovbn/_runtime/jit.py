"""Kernels: plain functions on arrays that numba compiles when they are first needed.

Loading numba takes longer than a small analysis does. So nothing here imports it until a kernel
runs compiled, and a small job can avoid it in two ways: it runs its kernel in the interpreter
(`Kernel.for_steps`), or does the same work with NumPy (`spares_numba`, `Kernel.or_twin`). Each has
an allowance for the whole process, so that a loop over many small jobs soon runs compiled.

Kernels are serial and release the GIL; `parallel.run_chunks` spreads them over cores. numba's own
``parallel=True`` is not used, since its thread layers either kill forked children or abort when two
threads enter them.

Kernels may call `popcount` and `atomic_or`, which `intrinsics` compiles to one instruction each.
"""

from __future__ import annotations

import functools
import hashlib
import importlib
import inspect
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from markovbn._runtime import clock
from markovbn._runtime.progress import announce_compiling
from markovbn._runtime.strategies import is_forced

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

# Loop steps that a kernel may spend in the interpreter, per process, before it is compiled.
# They take about as long as loading numba and a cached kernel.
INTERPRETED_STEPS = 200_000
# Charged for each call, so that a loop over many tiny jobs soon runs compiled; a round number.
_STEPS_PER_CALL = 2_000

# The seconds that twins in NumPy may take in a process, before a kernel is compiled or else loaded.
# Compiling the kernels of one analysis takes about twice the first.
_TWIN_SECONDS, _TWIN_SECONDS_IF_CACHED = 5.0, 0.05

# numba is loaded for kernels if and only if this module is.
_INTRINSICS = "markovbn._runtime.intrinsics"

_lock = threading.RLock()
# The share of the allowance of `spares_numba` that is used up.
_spared = 0.0
_twin_seconds = 0.0
# The subkernels that numba has not been told of yet, and whether each must be inlined.
_unregistered: list[tuple[Callable[..., Any], bool]] = []


def spares_numba(share: float) -> bool:
    """Whether to take a way that needs no kernel, since numba is not loaded.

    Each such job uses up a `share` of the process's allowance, so a loop soon runs compiled.
    """
    global _spared
    if is_forced("no kernels"):
        return True
    if is_forced("compiled kernels"):
        return False
    has_allowance = _spared < 1
    _spared += share
    return has_allowance and _INTRINSICS not in sys.modules


def subkernel(function: F) -> F:
    """Mark a function that kernels call. Called from Python, it stays a plain function."""
    with _lock:
        _unregistered.append((function, False))
    return function


def inlined(function: F) -> F:
    """A `subkernel` that is always compiled into its callers.

    A call passes seven words for each array in a tuple, which can take longer than the work.
    """
    with _lock:
        _unregistered.append((function, True))
    return function


class Kernel(Generic[P, R]):
    """A function that is compiled, or loaded from the disk cache, at its first call."""

    def __init__(self, function: Callable[P, R], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.interpreted = function
        self._options = options
        self._compiled: Callable[P, R] | None = None
        self._steps_interpreted = 0

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        return (self._compiled or self._compile())(*args, **kwargs)

    def for_steps(self, steps: int) -> Callable[P, R]:
        """The quickest way to run about `steps` loop steps: tiny jobs skip compilation.

        Use it only on kernels whose integer arithmetic is the same in NumPy and in numba.
        """
        if self._compiled:
            return self._compiled
        if _INTRINSICS in sys.modules:  # numba is loaded, which is most of a cached kernel's cost.
            return self._compile()
        self._steps_interpreted += steps + _STEPS_PER_CALL
        return self.interpreted if self._steps_interpreted <= INTERPRETED_STEPS else self._compile()

    def or_twin(self, twin: Callable[P, R], seconds: float) -> Callable[P, R]:
        """This kernel, or a `twin` in NumPy that gives the same result in about so many `seconds`.

        Twins serve for about as long as the wait that they spare: for loading numba, or on a new
        machine for compiling.
        """
        if is_forced("no kernels"):
            return twin
        if is_forced("compiled kernels") or self._compiled:
            return self
        allowed = _TWIN_SECONDS_IF_CACHED if self._is_cached else _TWIN_SECONDS
        return _in_place_of_compiling(twin) if _twin_seconds + seconds <= allowed else self

    @functools.cached_property
    def _is_cached(self) -> bool:
        """Whether numba's cache has it, in the places that can be known without loading numba."""
        function: Any = self.interpreted
        source = Path(inspect.getfile(function))
        name = f"{source.stem}.{function.__name__}_{_source_digest(function)}-*.nbi"
        if folder := os.environ.get("NUMBA_CACHE_DIR"):
            return any(Path(folder).glob(f"*/{name}"))
        own, users = source.parent / "__pycache__", Path(os.path.expanduser("~/.cache/numba"))
        return any(own.glob(name)) or any(users.glob(f"*/{name}"))

    def _compile(self) -> Callable[P, R]:
        with _lock:
            if self._compiled is None:
                self._compiled = _dispatcher(self.interpreted, self._options)
            return self._compiled


def _in_place_of_compiling(twin: Callable[P, R]) -> Callable[P, R]:
    """The `twin`, with its time taken from the allowance and not from the caller's limit."""

    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        global _twin_seconds
        with clock.stopped():
            began = time.monotonic()
            result = twin(*args, **kwargs)
            _twin_seconds += time.monotonic() - began
        return result

    return run


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """Make a kernel of `function`, which takes arrays and numbers only."""
    return Kernel(function, {})


def kernel_with(**options: Any) -> Callable[[Callable[P, R]], Kernel[P, R]]:
    """Like `kernel`, with further options for ``numba.njit``, such as ``fastmath``."""
    return lambda function: Kernel(function, options)


def _dispatcher(function: Any, options: dict[str, Any]) -> Any:
    """numba's form of `function`, which compiles itself for the argument types that it meets."""
    import numba.extending

    importlib.import_module(_INTRINSICS)
    while _unregistered:
        callee, always = _unregistered.pop()
        numba.extending.register_jitable(error_model="numpy", forceinline=always)(callee)
    # numba's cache misses edits to callees in other files, so their digest goes into its key.
    function.__qualname__ = f"{function.__name__}_{_source_digest(function)}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        dispatcher: Any = numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # No cache folder is writable.
        dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "compile"):  # It has none if numba is switched off.
        dispatcher.compile = clock.stopped()(dispatcher.compile)
    cache: Any = getattr(dispatcher, "_cache", None)
    if hasattr(cache, "load_overload") and hasattr(cache, "save_overload"):
        cache.load_overload = _announcing_misses(_never_failing(cache.load_overload))
        cache.save_overload = _never_failing(cache.save_overload)
    return dispatcher


def _announcing_misses(load: Callable[..., Any]) -> Callable[..., Any]:
    """What is not in the cache will be compiled."""

    def attempt(*args: Any) -> Any:
        if (loaded := load(*args)) is None:
            announce_compiling()
        return loaded

    return attempt


def _never_failing(access: Callable[..., Any]) -> Callable[..., Any]:
    """A cache that is full, damaged or someone else's costs a compilation, and nothing more."""

    def attempt(*args: Any) -> Any:
        with suppress(Exception):
            return access(*args)

    return attempt


def _source_digest(function: FunctionType) -> str:
    """A digest of the files that hold `function` and all that it calls, directly or not."""
    seen = {function}
    pending = [function]
    while pending:
        caller = pending.pop()
        for name in caller.__code__.co_names:
            callee = caller.__globals__.get(name)
            if isinstance(callee, FunctionType) and callee not in seen:
                seen.add(callee)
                pending.append(callee)
    paths = sorted({Path(inspect.getfile(member)) for member in seen})
    sources = b"".join(path.read_bytes() for path in paths if path.is_file())
    return hashlib.sha256(sources).hexdigest()[:8]


# Makes an integer of any type one that mixes with others in a kernel.
signed: Any = np.int64


def popcount(word: np.uint64) -> int:
    """The number of set bits."""
    return int(word).bit_count()


def atomic_or(words: NDArray[np.uint64], index: int, bits: np.uint64) -> None:
    """``words[index] |= bits``; in a kernel, safe against other threads."""
    words[index] |= bits

"""Limits on time and memory, and trying one method after another within them.

A limit holds for all the work inside its block, in the calling thread. Work that cannot fit is
refused before it starts: large allocations call `require_memory` first, long loops check the
deadline at their `checkpoints`, and `run_chunks` checks it between chunks.
"""

from __future__ import annotations

import functools
import math
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from pathlib import Path, PurePosixPath
from typing import Generic, NamedTuple, ParamSpec, TypeVar

from markovbn._runtime import clock
from markovbn._runtime.checks import check_number
from markovbn.errors import OUT_OF_REACH, TooLargeError

P = ParamSpec("P")
T = TypeVar("T")
# The time limit of a call that may fall back to an estimate, unless the user gives one.
DEFAULT_SECONDS = 60.0
# The share of that time which the exact methods get. The estimate has the rest.
EXACT_SHARE = 0.7
# Without a given limit, exact work whose cost cannot be foreseen is on trial for so long. Of the
# published models that decision diagrams solve in a minute, few take longer (docs/benchmarks.md).
TRIAL_SECONDS = 4.0
MEMBERSHIP, MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For versions 2 and 1: the files of the limit and of the usage, and the names of the file cache.
_V2 = "memory.max", "memory.current", ("active_file", "inactive_file")
_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
# So little is taken to be there, since asking the system costs more than a small analysis does.
_ALWAYS_AVAILABLE = 1 << 26


class Deadline(NamedTuple):
    """When the time runs out, and how many seconds it was."""

    end: float
    allowed: float

    def require(self, seconds: float = 0.0, task: str = "the work") -> None:
        """Raise `TooLargeError` unless `seconds` are left. Any thread may call this."""
        if clock.now() + seconds > self.end:
            raise TooLargeError(f"{task} takes longer than the time limit of {self.allowed:.3g} s")


_NEVER = Deadline(math.inf, math.inf)
_deadline = ContextVar("markovbn_deadline", default=_NEVER)


@contextmanager
def time_budget(seconds: float | None) -> Iterator[None]:
    """Inside this block, the deadline is no more than `seconds` from now."""
    own = _NEVER if seconds is None else Deadline(clock.now() + seconds, seconds)
    token = _deadline.set(min(own, _deadline.get()))
    try:
        yield
    finally:
        _deadline.reset(token)


def outside_deadline(work: Callable[P, T]) -> Callable[P, T]:
    """`work` with all settings of the present context but its deadline. Any thread may call it."""
    context = copy_context()
    context.run(_deadline.set, _NEVER)
    return lambda *args, **kwargs: context.copy().run(work, *args, **kwargs)


def current_deadline() -> Deadline:
    """The earliest deadline of the enclosing `time_budget` blocks."""
    return _deadline.get()


def seconds_left() -> float:
    """The time until that deadline: infinite without one, and negative once it has passed."""
    return current_deadline().end - clock.now()


_estimate_will_do: ContextVar[Callable[[], bool] | None] = ContextVar(
    "markovbn_trial", default=None
)


@contextmanager
def on_trial(estimate_will_do: Callable[[], bool] | None) -> Iterator[None]:
    """Inside this block, exact work that is unlikely to succeed gives way to an estimate.

    The function says whether that estimate would be narrow. It is called at most once, and only
    when exact work has begun to look hopeless. None ends the trial of an enclosing block.
    """
    token = _estimate_will_do.set(estimate_will_do and functools.cache(estimate_will_do))
    try:
        yield
    finally:
        _estimate_will_do.reset(token)


def is_on_trial() -> bool:
    """Whether an estimate is waiting, and the user has set no time limit."""
    return _estimate_will_do.get() is not None


def estimate_will_do() -> bool:
    """Whether work is `on_trial`, and the estimate that is waiting would be narrow."""
    ask = _estimate_will_do.get()
    with on_trial(None):
        return ask is not None and ask()


def require_time(least: float, usual: float, task: str) -> None:
    """Raise `TooLargeError` unless the `least` seconds are left, or on trial the `usual` ones."""
    current_deadline().require(usual if is_on_trial() else least, task)


def _left_in_cgroups(own: int) -> list[int]:
    """The bytes left under each limit on this process, which itself holds `own` bytes.

    These are the limits of Linux control groups, as containers, systemd and Slurm set them. One may
    be on the process's own group or on any group above it, and is shared by all their processes.
    File cache counts as used, but the kernel gives it up before it kills.
    """
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups.update({name: path for name in controllers.split(",") if name in groups})
    left = []
    for controller, path in groups.items():
        limit, usage, cache = _V1 if controller else _V2
        group = PurePosixPath(path.lstrip("/"))
        for folder in (MOUNT / controller / level for level in (group, *group.parents)):
            with suppress(OSError, ValueError):  # No such group, or the limit is "max".
                left.append(int((folder / limit).read_text()) - _used(folder, usage, cache, own))
    return left


def _used(folder: Path, usage: str, cache: tuple[str, ...], own: int) -> int:
    with suppress(OSError, ValueError, KeyError):
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return int((folder / usage).read_text()) - sum(int(stats[name]) for name in cache)
    return own


_budget: ContextVar[float] = ContextVar("markovbn_memory", default=math.inf)


@contextmanager
def memory_budget(n_bytes: float | None) -> Iterator[None]:
    """Inside this block, count no more than `n_bytes` as available."""
    token = _budget.set(_budget.get() if n_bytes is None else min(n_bytes, _budget.get()))
    try:
        yield
    finally:
        _budget.reset(token)


def available_memory() -> int:
    """Bytes that can still be used: the least of free memory, process limits and the budget."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available, _budget.get()]
    limits += _left_in_cgroups(used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - used.vms)
    return max(0, int(min(limits)))


def fits_in_memory(n_bytes: float) -> bool:
    """Whether so many bytes are available."""
    return n_bytes <= min(_ALWAYS_AVAILABLE, _budget.get()) or n_bytes <= available_memory()


def require_memory(n_bytes: float, task: str, advice: str = "") -> None:
    """Raise `TooLargeError` unless `n_bytes` are available.

    The message reads "<task> needs about <size>, but <size> is available. <advice>".
    """
    if not fits_in_memory(n_bytes):
        raise TooLargeError(
            f"{task} needs about {format_bytes(n_bytes)} of memory, but "
            f"{format_bytes(available_memory())} is available",
            advice=advice,
        )


def format_bytes(n_bytes: float) -> str:
    """A size in decimal units, or as a power of ten beyond them."""
    for power, unit in enumerate(("bytes", "kB", "MB", "GB", "TB", "PB")):
        if n_bytes < 999.5 * 1000**power:
            return f"{n_bytes / 1000**power:.3g} {unit}"
    return f"10^{math.log10(n_bytes):.0f} bytes"


def running_until(share: float) -> float:
    """The `clock.now` at which a `share` of the time left will have passed."""
    now = clock.now()
    return now + share * (current_deadline().end - now)


class Limits(NamedTuple):
    """The most seconds and bytes that some work may take. None sets no limit of its own."""

    seconds: float | None = None
    n_bytes: float | None = None

    @classmethod
    def checked(cls, time_limit: float | None, memory_limit: float | None = None) -> Limits:
        """The limits that a user gave, if each is None or a number of at least 0."""
        for name, limit in (("time_limit", time_limit), ("memory_limit", memory_limit)):
            if limit is not None:
                check_number(name, limit, 0, math.inf)
        return cls(time_limit, memory_limit)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Hold the work in this block to these limits, and to those of the enclosing blocks."""
        with time_budget(self.seconds), memory_budget(self.n_bytes):
            yield


@contextmanager
def advising(advice: str | Callable[[], str]) -> Iterator[None]:
    """Give every `TooLargeError` of this block the `advice`, or what that function returns.

    A stage knows what it cannot do, but only the public function knows what its caller can change.
    """
    try:
        yield
    except TooLargeError as error:
        error.advice = advice() if callable(advice) else advice
        raise


class Attempt(NamedTuple, Generic[T]):
    """One way to an answer, and the limits within which it is tried."""

    run: Callable[[], T]
    limits: Limits = Limits()


def first_success(attempts: Iterable[Attempt[T]]) -> tuple[T, str]:
    """The answer of the first attempt that is not out of reach, and why the one before it was.

    The cause is empty if the first attempt succeeds. If none does, the last one's error is raised.
    `attempts` may be a generator, which then sees the time that the earlier ones have left.
    """
    failure = None
    for run, limits in attempts:
        try:
            with limits.applied():
                return run(), failure.cause if failure else ""
        except OUT_OF_REACH as error:
            # The traceback's frames hold the arrays of the failed attempt.
            traceback.clear_frames(error.__traceback__)
            failure = error
    assert failure is not None
    raise failure


def exact_or_estimate(
    exact: Callable[[], T],
    estimate: Callable[[float], T],
    limits: Limits,
    estimate_will_do: Callable[[], bool] = lambda: True,
) -> tuple[T, str]:
    """The exact answer if it is within reach; or else an estimate, and why it had to be one.

    This is what ``fallback=True`` means everywhere. Unless the `limits` give a time, the exact
    attempt is `on_trial`. The `estimate` is told its seconds. It gets its share of the time even if
    the exact attempt could not be stopped at its own limit.
    """
    began = clock.now()
    allowed = DEFAULT_SECONDS if limits.seconds is None else limits.seconds
    allowed = max(0.0, min(allowed, seconds_left()))

    def exact_in_its_share() -> T:
        with on_trial(estimate_will_do if limits.seconds is None else None):
            return exact()

    def estimate_in_the_rest() -> T:
        return estimate(allowed - min(clock.now() - began, EXACT_SHARE * allowed))

    return first_success(
        [
            Attempt(exact_in_its_share, Limits(EXACT_SHARE * allowed, limits.n_bytes)),
            Attempt(estimate_in_the_rest, Limits(None, limits.n_bytes)),
        ]
    )


def if_in_reach(run: Callable[[], T], seconds: float | None = None) -> T | None:
    """The answer of `run`, or None if that is out of reach in so many `seconds`."""
    with suppress(*OUT_OF_REACH), time_budget(seconds):
        return run()
    return None

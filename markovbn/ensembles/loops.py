"""Simple loops, and their attractors in closed form.

Independent networks joined into one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from markovbn._runtime.checks import check_choice, check_count
from markovbn._runtime.limits import require_memory
from markovbn.ensembles.nk import node_names
from markovbn.errors import InputError
from markovbn.network.annotations import pins_of
from markovbn.network.network import Network, check_names, regulators_of, rules_of
from markovbn.network.rule import COPY, NEGATION

if TYPE_CHECKING:
    import pandas as pd

_PARITIES = ("even", "odd")
# Beyond this size the shorter cycles hold under 2^-100 of the states, which no double notices.
_LONGEST_CYCLES_ONLY = 256


def loop(n: int, parity: str = "even") -> Network:
    """A ring of n nodes, each copying the one before; in an odd loop, x1 negates xn.

    Every loop with an even or an odd number of negations has the dynamics of one of these.

    Examples
    --------
    >>> loop(3, "odd")
    <Network of 3 nodes: x1, x2, x3>
    """
    n = check_count("n", n, 1)
    first = NEGATION if check_choice("parity", parity, _PARITIES) == "odd" else COPY
    require_memory(200 * n, "this loop", "loop_attractors needs no network.")
    return Network(
        node_names(n), (first, *[COPY] * (n - 1)), tuple(((i - 1) % n,) for i in range(n))
    )


@dataclass(frozen=True, repr=False)
class LoopAttractors:
    """The attractors of a loop, counted and not listed. Every state lies on one of them.

    Attributes
    ----------
    n : int
    parity : {"even", "odd"}
    """

    n: int
    parity: str

    @property
    def counts(self) -> dict[int, int]:
        """The exact number of attractors of each length."""
        n, odd = self.n, self.parity == "odd"
        require_memory(n, "counting these attractors", "The entropy needs no memory.")
        small = [d for d in range(1, math.isqrt(n) + 1) if n % d == 0]
        # 2^d states return after d steps in an even loop; in an odd one after 2d, if n/d is odd.
        periods = sorted(d for d in {*small, *(n // d for d in small)} if not odd or n // d % 2)
        states: dict[int, int] = {}
        for d in periods:
            states[d] = (1 << d) - sum(count for e, count in states.items() if d % e == 0)
        return {d << odd: count // (d << odd) for d, count in states.items()}

    @property
    def count(self) -> int:
        """The exact number of attractors."""
        return sum(self.counts.values())

    @property
    def entropy(self) -> float:
        """The basin entropy in nats; an attractor of length l weighs l / 2^n."""
        if self.n > _LONGEST_CYCLES_ONLY:
            return self.n * math.log(2) - math.log(self.n << (self.parity == "odd"))
        total = 1 << self.n
        return math.fsum(
            count * length / total * math.log(total / length)
            for length, count in self.counts.items()
        )

    def to_frame(self) -> pd.DataFrame:
        """One row a length: the number of attractors, and their share of all states."""
        import pandas as pd

        counts = self.counts
        fits = max(counts.values()) < 1 << 63
        columns = {
            "length": list(counts),
            "attractors": pd.Series(list(counts.values()), dtype="int64" if fits else object),
            "share": [count * length / (1 << self.n) for length, count in counts.items()],
        }
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        count = f"{self.count:,}" if self.n <= 64 else f"about 10^{self.entropy / math.log(10):.1f}"
        return (
            f"<LoopAttractors: {self.parity} loop of {self.n:,} nodes, "
            f"{count} attractors, entropy {self.entropy:.6g}>"
        )


def loop_attractors(n: int, parity: str = "even") -> LoopAttractors:
    """The attractor counts and the basin entropy of a loop of any size, in closed form.

    An even loop has (1/n) Σ φ(d) 2^(n/d) attractors, summed over the divisors d of n, and an odd
    loop (1/2n) Σ φ(d) 2^(n/d), summed over the odd divisors.

    Examples
    --------
    >>> loop_attractors(10, "odd")
    <LoopAttractors: odd loop of 10 nodes, 52 attractors, entropy 3.94203>
    >>> loop_attractors(6).counts
    {1: 2, 2: 1, 3: 2, 6: 9}
    """
    return LoopAttractors(check_count("n", n, 1), check_choice("parity", parity, _PARITIES))


def join_modules(modules: Iterable[Network] | Mapping[str, Network]) -> Network:
    """Put networks side by side in one network, with no arrow between them.

    The nodes keep their order. Their names gain the module's name and an underscore in front:
    the keys of a mapping, or else m1, m2 and so on.

    Basin entropies add when the modules' cycle lengths are coprime. Otherwise the whole has more
    entropy than its parts, since cycles of lengths a and b combine in gcd(a, b) phases.

    Examples
    --------
    >>> from markovbn.ensembles import loop
    >>> join_modules([loop(2), loop(3)])
    <Network of 5 nodes: m1_x1, m1_x2, m2_x1, m2_x2, m2_x3>
    """
    if not isinstance(modules, Iterable):
        raise InputError(f"modules must be a list or a mapping of networks, not {modules!r}")
    if not isinstance(modules, Mapping):
        modules = {f"m{number}": module for number, module in enumerate(modules, 1)}
    nodes: list[str] = []
    regulators: list[tuple[int, ...]] = []
    fixed: list[tuple[str, int]] = []
    for name, module in modules.items():
        if not isinstance(module, Network):
            raise InputError(f"the module {name} must be a Network, not {module!r}")
        regulators += [tuple(len(nodes) + i for i in read) for read in regulators_of(module)]
        nodes += [f"{name}_{node}" for node in module.nodes]
        fixed += [(f"{name}_{node}", value) for node, value in pins_of(module)]
    check_names([*nodes, *(node for node, _ in fixed)])
    rules = tuple(rule for module in modules.values() for rule in rules_of(module))
    return Network(tuple(nodes), rules, tuple(regulators), tuple(fixed))

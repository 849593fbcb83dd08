"""Simple loops, and their attractors in closed form.

In a loop each node copies or negates the one before. A step rotates the state, so no two states
have the same successor and every state lies on a cycle. Counting the cycles is counting necklaces.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, get_args

from markovbn._runtime.checks import check_choice, check_count
from markovbn._runtime.limits import require_memory
from markovbn.network.network import Network, numbered_nodes
from markovbn.network.rule import COPY, NEGATION

if TYPE_CHECKING:
    import pandas as pd

Parity = Literal["even", "odd"]

# Beyond this size the shorter cycles hold under 2^-100 of the states, which no double notices.
_LONGEST_CYCLES_ONLY = 256


def loop(n: int, parity: Parity = "even") -> Network:
    """A ring of n nodes, each copying the one before; in an odd loop, x1 negates xn.

    Every loop with an even or an odd number of negations has the dynamics of one of these.

    Examples
    --------
    >>> loop(3, "odd")
    <Network of 3 nodes: x1, x2, x3>
    """
    n = check_count("n", n, 1)
    first = NEGATION if check_choice("parity", parity, get_args(Parity)) == "odd" else COPY
    require_memory(200 * n, "this loop", "loop_attractors needs no network.")
    regulators = tuple(((i - 1) % n,) for i in range(n))
    return Network(numbered_nodes(n), (first, *[COPY] * (n - 1)), regulators)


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
        """The exact number of attractors of each length.

        For each divisor d of n, 2^d states of an even loop return after d steps. In an odd loop as
        many return after 2d steps, if n/d is odd. Taking away those that return sooner leaves the
        states on cycles of exactly that length. Finding the divisors takes √n steps, and the counts
        have up to n bits.
        """
        n, odd = self.n, self.parity == "odd"
        require_memory(n, "counting these attractors", "The entropy needs no memory.")
        small = [d for d in range(1, math.isqrt(n) + 1) if n % d == 0]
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

    @property
    def weight_entropy(self) -> float:
        """h(w): the same as `entropy`, under the name that every result has."""
        return self.entropy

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


def loop_attractors(n: int, parity: Parity = "even") -> LoopAttractors:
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
    n = check_count("n", n, 1)
    return LoopAttractors(n, check_choice("parity", parity, get_args(Parity)))

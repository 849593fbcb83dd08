"""Random networks whose attractors are too large to list, while those of their core are not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from markovbn._runtime.types import Floats, Indices
from markovbn.attractors.attractor import spell
from markovbn.attractors.methods import basins
from markovbn.attractors.result import Basins
from markovbn.attractors.sampling.method import sampled_basins
from markovbn.attractors.unreached import with_all_attractors
from markovbn.chain.schemes.base import Scheme
from markovbn.chain.start import product_start
from markovbn.errors import TooLargeError
from markovbn.longrun.limit.dynamics.recurrent import Recurrent


@dataclass(frozen=True, eq=False)
class CoreAttractors:
    """Every attractor by its core, and the number here of each that the whole network lists."""

    scheme: Scheme
    positions: list[int]
    recurrent: Recurrent
    weights: Floats
    listed: Indices

    @classmethod
    def of(cls, scheme: Scheme | None, found: Basins, start: Any) -> CoreAttractors:
        """Those of a model whose basins are not complete."""
        refusal = TooLargeError("the limit needs all attractors, and they cannot be listed")
        if scheme is None or scheme.deterministic or not found.exact:
            raise refusal
        core, n = scheme.structure().core(), len(found.nodes)
        if not core:
            alone = Recurrent(np.zeros((1, -(-n // 8)), np.uint8), np.ones(1, np.int64))
            return cls(scheme, [], alone, np.ones(1), np.zeros(len(found.attractors), np.int64))
        product = product_start(found.nodes, start)
        if len(core) == n or product is None:
            raise refusal
        chain = scheme.on(core).chain()
        own = basins(chain, start=product.marginal(chain.nodes).to_mapping(), _transients=False)
        if not (own := with_all_attractors(own)).complete:
            raise refusal
        firsts = np.unpackbits(Recurrent.of(found.attractors, scheme).states, axis=1)
        listed = own._locate(firsts[:, core.positions]) if len(firsts) else np.zeros(0, np.int64)
        recurrent = Recurrent.of(own.attractors, scheme).among(core.positions, n)
        return cls(scheme, core.positions, recurrent, own.weights, listed)

    def sampled(self, nu: Floats) -> Basins:
        """Trajectories without noise that end in each attractor with the probability `nu`."""
        names, start = self.scheme.network.nodes, None
        if self.positions:
            states = spell(np.unpackbits(self.recurrent.states, axis=1)[:, self.positions], b"01")
            core = tuple(names[node] for node in self.positions)
            start = {core: {s: p for s, p in zip(states, nu.tolist(), strict=True) if p}}
        return sampled_basins(self.scheme, start, None, np.random.default_rng(0))

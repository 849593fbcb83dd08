"""Knock out each node in turn, and rank the knockouts by the change in basin entropy."""

import pandas as pd

import markovbn as mb

net = mb.datasets.segment_polarity()
wild_type = mb.basins(net)

rows = []
for node in net.nodes:
    mutant = mb.basins(net.fix({node: 0}))
    rows.append(
        {
            "knockout": node,
            # Pinning an input removes its ln 2 as well, whatever it regulates.
            "input": node in net.inputs,
            "attractors": mutant.n_attractors,
            "entropy": mutant.entropy,
            "change": mutant.entropy - wild_type.entropy,
        }
    )

print(f"Wild type: {wild_type.n_attractors} attractors, entropy {wild_type.entropy:.4f}")
screen = pd.DataFrame(rows).sort_values("change", key=abs, ascending=False)
print(screen.round(4).to_string(index=False))

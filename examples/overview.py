"""Draw overview.png: the cell cycle's basins and attractors, and how noise moves ν away from w."""

import matplotlib.pyplot as plt
import numpy as np

import markovbn as mb

cell_cycle = mb.datasets.cell_cycle()
sweep = mb.noise_sweep(mb.datasets.segment_polarity(), np.geomspace(1e-4, 0.5, 12))
moved = np.flatnonzero(abs(sweep.nu[0] - sweep.weights) > 1e-3)

figure, (states, grids, noise) = plt.subplots(
    1, 3, figsize=(13.5, 3.8), width_ratios=[1.9, 0.85, 1], layout="constrained"
)
mb.plot.state_graph(cell_cycle, ax=states).set_title("Cell cycle: 1,024 states in two basins")
mb.plot.attractors(mb.basins(cell_cycle), ax=grids).set_title("Its attractors")
mb.plot.noise_sweep(sweep, attractors=moved, ax=noise).set_title("Segment polarity: ν is not w")
states.set_anchor("N")
figure.get_layout_engine().set(wspace=0.04)
figure.savefig("overview.png", dpi=130)

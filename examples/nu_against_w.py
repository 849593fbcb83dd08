"""How far is the time spent in each basin, ν, from the basin's weight, w?"""

import numpy as np

import markovbn as mb

net = mb.datasets.segment_polarity()
sweep = mb.noise_sweep(net, np.geomspace(1e-6, 0.5, 7))
print(f"h(w) = {sweep.weight_entropy:.4f}")
print(sweep.to_frame()[["nu_entropy", "total_variation", "sigma"]], end="\n\n")

# The gap does not close as the noise vanishes.
print(mb.stationary_limit(net).to_frame()[["weight", "nu", "order"]].round(4))

mb.plot.noise_sweep(sweep).figure.savefig("nu_against_w.png", dpi=150)

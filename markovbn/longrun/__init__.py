"""The noisy chain in the long run: π, ν, passage times and the chain between basins."""

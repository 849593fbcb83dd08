"""Networks to T, P and trajectories, for each update scheme."""

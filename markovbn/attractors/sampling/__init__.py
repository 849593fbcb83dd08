"""Basins estimated from bit-parallel trajectories, for networks of any size."""

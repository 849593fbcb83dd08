"""Trajectories of a network, 64 to a machine word, with and without noise."""

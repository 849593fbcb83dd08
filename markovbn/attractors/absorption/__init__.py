"""Basins of random chains, as absorption probabilities."""

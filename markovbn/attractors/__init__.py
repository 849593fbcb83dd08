"""Closed classes, basins and weights, with one file or folder for each method."""

"""Solvers for the noisy chain, and their error estimates.

Read `methods` first: it chooses between elimination and iteration. An iteration takes a jump chain
from `splitting`, groups the states in `iterative`, and converges in `newton`.
"""

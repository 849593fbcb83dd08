"""Solvers for the noisy chain, and their error estimates.

Read `methods` first: it chooses between elimination and iteration. `iterative` makes a jump chain
and groups its states, and `newton` converges on it.
"""

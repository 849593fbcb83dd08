"""The chain in the forms that the solvers multiply by.

`transition` holds the noise-free matrix T, and `noisy` adds the flips to it. `diagram` is a quicker
product for large deterministic networks, which a first reading can skip.
"""

"""The noisy chain in the long run: π, ν, passage times and the chain between basins."""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

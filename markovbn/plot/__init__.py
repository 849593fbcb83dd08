"""Plots. Each takes a result, draws on `ax` or on a new figure, and returns the axes.

The public names are listed in ``__init__.pyi``. matplotlib loads when the first is used.
"""

import lazy_loader as _lazy

__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)

"""Published models that come with the package."""

from markovbn.datasets.models import cell_cycle, load, names, segment_polarity, two_node

__all__ = ["cell_cycle", "load", "names", "segment_polarity", "two_node"]

"""Text and SBML to and from networks."""

from markovbn.formats.reading import load, parse

__all__ = ["load", "parse"]

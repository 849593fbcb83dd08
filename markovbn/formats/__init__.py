"""Text and SBML to and from networks."""

from markovbn.formats.reading import load, parse
from markovbn.formats.saving import save

__all__ = ["load", "parse", "save"]

"""Names for the kinds of array that every stage passes around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
# Positions or labels, in whichever integer type suits their range.
Indices: TypeAlias = NDArray[Any]
# A table of states, one a row, packed eight nodes to a byte with the first node highest.
Rows: TypeAlias = NDArray[np.uint8]
# Bits packed 64 to a word, as kernels work on them.
Words: TypeAlias = NDArray[np.uint64]

"""Operations on 64-bit words. In kernels, `intrinsics` makes each one machine instruction."""

import numpy as np
from numpy.typing import NDArray


def popcount(word: np.uint64) -> int:
    """The number of set bits."""
    return int(word).bit_count()


def atomic_or(words: NDArray[np.uint64], index: int, bits: np.uint64) -> None:
    """``words[index] |= bits``; in a kernel, safe against other threads."""
    words[index] |= bits

"""The layout of arrays whose rows are read in ``packs`` of four doubles.

LLVM vectorises only long loops, and ours run over a handful of states. So matrix rows
are padded to a multiple of four and handled four entries at a time. Padding columns
take part in the arithmetic but never feed a real column.
"""

import math

import numpy as np

from skjmls._core.types import Floats

from .jit import inline

LANES = 4


@inline
def padded(size: int) -> int:
    """Round up to a whole number of packs."""
    return (size + LANES - 1) // LANES * LANES


def aligned(*shape: int, zeros: bool = True) -> Floats:
    """Allocate an array that starts on a cache line, so that no pack straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + 8) if zeros else np.empty(size + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size].reshape(shape)

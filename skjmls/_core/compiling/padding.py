"""The layout of arrays whose rows are read in ``packs`` of four doubles.

LLVM vectorises only long loops, and ours run over a handful of states. So matrix rows
are padded to a multiple of four and handled four entries at a time. Padding columns
take part in the arithmetic but never feed a real column.
"""

import ctypes
import math

import numpy as np

from skjmls._core.types import Floats

from .jit import inline

LANES = 4
# Doubles in a cache line.
_LINE = 8


@inline
def padded(size: int) -> int:
    """Round up to a whole number of packs."""
    return (size + LANES - 1) // LANES * LANES


def aligned(*shape: int, zeros: bool = True) -> Floats:
    """Allocate an array that starts on a cache line, so that no pack straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + _LINE) if zeros else np.empty(size + _LINE)
    start = _first_on_a_line(memory)
    return memory[start : start + size].reshape(shape)


def aligned_together(*shapes: tuple[int, ...]) -> list[Floats]:
    """Allocate zeros for several ``aligned`` arrays in one piece, which is quicker."""
    sizes = list(map(math.prod, shapes))
    memory = np.zeros(sum(sizes) + _LINE * (len(sizes) + 1))
    arrays, start = [], _first_on_a_line(memory)
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(np.ndarray(shape, np.float64, memory, 8 * start))
        start += size + -size % _LINE
    return arrays


def _first_on_a_line(memory: Floats) -> int:
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory.data))  # memory.ctypes is slow
    return -address // 8 % _LINE

"""The array types that kernels take."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# Always float64, int64 and bool. NumPy's stubs cannot follow that through arithmetic.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]


def as_ints(array: Ints) -> Ints:
    """Return integers as kernels take them; NumPy 1 on Windows makes int32 by default."""
    return np.ascontiguousarray(array, np.int64)

"""The functions of one number that kernels use.

Compiled, ``math.log(0)`` is ``-inf``, and kernels rely on that. In plain Python it raises,
and so does an overflow or a later division of its result by zero. NumPy's versions do not.
"""

import math
from collections.abc import Callable

import numpy as np

from .jit import INTERPRETED

exp: Callable[[float], float] = np.exp if INTERPRETED else math.exp
log: Callable[[float], float] = np.log if INTERPRETED else math.log
sqrt: Callable[[float], float] = np.sqrt if INTERPRETED else math.sqrt

"""The pivots of many small covariances, which LAPACK would take one call each to find."""

import numpy as np

from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.packs import load, splat, store
from skjmls._core.compiling.padding import LANES, padded
from skjmls._core.types import Floats


def pivots(matrices: Floats, added: Floats, n_given: int) -> Floats:
    """Return each variable's variance given those before it, under ``matrices + added``.

    Only the first ``n_given`` variables are ever conditioned on.
    """
    n = len(added)
    out, stack = np.empty(matrices.shape[:-1]), np.ascontiguousarray(matrices).reshape(-1, n, n)
    if not _eliminate(out.reshape(-1, n), stack, added, n_given, np.zeros((2, n, padded(n)))):
        raise np.linalg.LinAlgError("A matrix is not positive definite.")
    return out


@kernel
def _eliminate(out: Floats, stack: Floats, added: Floats, n_given: int, work: Floats) -> bool:
    n, upper, multiples, is_definite = len(added), work[0], work[1], True
    for number in range(len(stack)):
        for i in range(n):
            for j in range(i // LANES * LANES, n):
                upper[i, j] = stack[number, i, j] + added[i, j]
        for i in range(n):
            for c in range(i // LANES * LANES, n, LANES):
                row = load(upper, i, c)
                for k in range(min(i, n_given)):
                    row += splat(multiples[k, i]) * load(upper, k, c)
                store(upper, i, c, row)
            out[number, i] = upper[i, i]
            is_definite &= upper[i, i] > 0.0
            for c in range(i // LANES * LANES, n, LANES):
                store(multiples, i, c, load(upper, i, c) * splat(-1.0 / upper[i, i]))
    return is_definite

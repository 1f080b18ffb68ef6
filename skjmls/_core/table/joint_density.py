"""The density of states and observations together, as one quadratic for each row and mode.

Once the states are given, the modes form a hidden Markov chain with this as its emission. It is
the factor in (12) of Doucet and Andrieu, *Iterative Algorithms for State Estimation of Jump Markov
Linear Systems*, whose proof of Proposition 2 writes it with the matrices of mode ``i`` as::

    p(y_t, x_t | r_t = i, x_{t-1}) = N(y_t - C x_t - G u_t, D D') N(x_t - A x_{t-1} - F u_t, B B')

We factor it the other way round, as ``p(y_t | x_{t-1}) p(x_t | x_{t-1}, y_t)``, because ``rows``
holds those two. In that table's symbols, with ``white' white`` the inverse of its ``G G'``::

    matrix = [ H           0     ]        offset = [ -z       ]
             [ -white F    white ]                 [ -white f ]

The paper needs ``B B' > 0``. Where the noise is singular, we take the density within its range and
do not check that the states lie there. That compares modes fairly only if they share the range,
which callers must establish first.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.types import Floats, Ints

from .rows import LOG_2PI, Rows, dimensions


class Complete(NamedTuple):
    """``log p(x[t], y[t] | x[t-1], k) = const - |matrix (x[t-1], x[t]) + offset|^2 / 2``."""

    entry: Ints  # (T, K) index into matrix
    matrix: Floats  # (entries, p + n, 2 n)
    offset: Floats  # (T, K, p + n)
    const: Floats  # (T, K)


def complete_rows(rows: Rows, ranks: Ints) -> Complete:
    """Whiten each row's move within the range of its noise, whose rank is given by entry."""
    n_rows, n_modes, n = dimensions(rows)
    w, p = rows.noise.shape[2], rows.backward.shape[1] - n
    white, log_det = psd.whitener(rows.noise[:, :, :n], ranks)
    F, H = rows.backward[:, :n, :n], rows.backward[:, n:, :n]
    matrix = np.block([[H, np.zeros_like(H)], [-white @ F, white]])
    entry, offset = rows.entry[rows.slot], np.empty((n_rows, n_modes, p + n))
    offset[:, :, :p] = rows.shift[:, :, w : w + p]
    for i in range(n):
        offset[:, :, p + i] = -np.einsum("tkj,tkj->tk", white[entry, i], rows.shift[:, :, :n])
    const = rows.const - 0.5 * (log_det + ranks * LOG_2PI)[entry]
    return Complete(entry, np.ascontiguousarray(matrix), offset, const)


def log_density(complete: Complete, states: Floats) -> Floats:
    """Return the log density of each row under each mode, ``(T, K)``."""
    out = np.empty_like(complete.const)
    _log_density(out, complete, states)
    return out


@inline
def residual(complete: Complete, states: Floats, t: int, k: int, i: int) -> float:
    """Return one whitened residual of row ``t`` under mode ``k``."""
    matrix, n = complete.matrix[complete.entry[t, k]], states.shape[1]
    value = complete.offset[t, k, i]
    for j in range(n):
        value += matrix[i, j] * states[max(t - 1, 0), j] + matrix[i, n + j] * states[t, j]
    return value


@inline
def row_log_density(complete: Complete, states: Floats, t: int, k: int) -> float:
    """Return the log density of row ``t`` under mode ``k``."""
    size = 0.0
    for i in range(complete.offset.shape[2]):
        size += residual(complete, states, t, k, i) ** 2
    return complete.const[t, k] - 0.5 * size


@kernel
def _log_density(out: Floats, complete: Complete, states: Floats) -> None:
    for t in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[t, k] = row_log_density(complete, states, t, k)

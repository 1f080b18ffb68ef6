"""Linearise a row's discrete outputs: replace their log density by a quadratic in the state.

The quadratic is the log density's regression on the state, under the normal law that results from
it. So that law is the variational posterior, and Newton's method finds it. However many outputs
there are, the quadratic is that of ``n`` readings of zero with unit noise, which the Kalman step
then takes. The cubic term that it leaves out adds half its variance to the row's log density.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.scalars import log, sqrt
from skjmls._core.table.families import expected
from skjmls._core.table.rows import LOG_2PI
from skjmls._core.types import Floats, Ints

# A signal's variance counts as at most this, beyond which the iteration would not settle.
WIDEST = 4.0
# It ends once no signal's mean or variance moves by the first number.
_SETTLED, _MOST_STEPS = 1e-3, 300
# A lower curvature would make the readings huge, and their squares would cancel.
_FLATTEST = 1e-7
# A start with this many times a cell's own curvature would swamp the prior in rounding. It is
# moved, in at most so many sweeps over the cells.
_STEEPEST, _MOST_SWEEPS = 1e6, 50


class Discrete(NamedTuple):
    """Some rows' discrete outputs, and work space. Arrays by row have ``T`` rows or one."""

    codes: Ints  # (m,)
    y: Floats  # (T, m)
    C: Floats  # (rows, K, m, n)
    level: Floats  # (rows, K, m) the rest of the signal
    log_base: Floats  # (T,)
    from_lags: Floats  # (rows, K, Gaussian outputs) their lags' part, or NaN if it is not known
    df: float  # of those outputs
    log_weight: Floats  # (T, K) the result: what the readings' log density lacks
    root: Floats  # (n, n) of the prior's covariance, in whose whitened state the search runs
    factor: Floats  # (n, n) of a precision
    loading: Floats  # (m, n) on the whitened state
    spread: Floats  # (m, n) the same for the posterior
    signal: Floats  # (m,) its mean
    variance: Floats
    slope: Floats  # (m,) the log density's first three derivatives, the last two negated
    curvature: Floats
    skew: Floats
    white: Floats  # (n,)
    step: Floats


def allocate(
    codes: Ints, y: Floats, C: Floats, level: Floats, log_base: Floats, from_lags: Floats, df: float
) -> Discrete:
    """Add the result and the work space."""
    _, n_modes, m, n = C.shape
    shapes = (len(y), n_modes), (n, n), (n, n), (m, n), (m, n), *[m] * 5, n, n
    return Discrete(codes, y, C, level, log_base, from_lags, float(df), *map(np.zeros, shapes))


NONE = allocate(
    codes=np.empty(0, np.int64),
    y=np.empty((0, 0)),
    C=np.empty((0, 0, 0, 0)),
    level=np.empty((0, 0, 0)),
    log_base=np.empty(0),
    from_lags=np.empty((0, 0, 0)),
    df=math.inf,
)


@inline
def _factor(matrix: Floats) -> None:
    """Overwrite a semidefinite matrix's lower triangle with Cholesky's factor."""
    for j in range(len(matrix)):
        least = 1e-12 * matrix[j, j]
        for i in range(j, len(matrix)):
            for c in range(j):
                matrix[i, j] -= matrix[i, c] * matrix[j, c]
        scale = 1 / sqrt(matrix[j, j]) if matrix[j, j] > max(least, 0.0) else 0.0
        for i in range(j, len(matrix)):
            matrix[i, j] *= scale


@inline
def _solve(lower: Floats, vector: Floats) -> None:
    for i in range(len(vector)):
        for c in range(i):
            vector[i] -= lower[i, c] * vector[c]
        vector[i] = vector[i] / lower[i, i] if lower[i, i] > 0 else 0.0


@inline
def _derivatives(own: Discrete, y: Floats) -> float:
    """Regress each cell's log density on its signal; return the sum of their values at the mean."""
    total = 0.0
    for j in range(len(y)):
        own.slope[j] = own.curvature[j] = own.skew[j] = 0.0
        if not math.isnan(y[j]):
            cumulant, mean, variance, skew = expected(own.codes[j], own.signal[j], own.variance[j])
            own.slope[j], own.curvature[j], own.skew[j] = y[j] - mean, variance + _FLATTEST, skew
            total += y[j] * own.signal[j] - cumulant + own.curvature[j] * own.variance[j] / 2
    return total


@inline
def _leave_steep_start(own: Discrete, y: Floats) -> bool:
    """Bring each rate that is absurdly high down to its count; say whether there was one.

    A glitch in a Gaussian cell can put the prediction there.
    """
    has_moved = False
    for j in range(len(y)):
        if not own.curvature[j] > _STEEPEST * (1 + y[j]):
            continue
        size, change = 0.0, log(1 + y[j]) - own.signal[j]
        for a in range(len(own.white)):
            size += own.loading[j, a] ** 2
        for a in range(len(own.white) if size > 0 and change < 0 else 0):
            has_moved, step = True, change * own.loading[j, a] / size
            own.white[a] += step
            for i in range(len(y)):
                own.signal[i] += step * own.loading[i, a]
    return has_moved


@inline
def _normal_equations(own: Discrete, loading: Floats, prior: float) -> None:
    """Write the precision's factor, and the gradient divided by it."""
    for a in range(len(own.step)):
        total = -prior * own.white[a]
        for j in range(len(loading)):
            total += own.slope[j] * loading[j, a]
        own.step[a] = total
        for b in range(a + 1):
            total = prior if a == b else 0.0
            for j in range(len(loading)):
                total += own.curvature[j] * loading[j, a] * loading[j, b]
            own.factor[a, b] = total
    _factor(own.factor)
    _solve(own.factor, own.step)


@inline
def _newton_step(own: Discrete, y: Floats) -> float:
    """Move the signals' moments; return how far. A long step is cut to its logarithm."""
    n, longest, moved = len(own.step), 0.0, 0.0
    _normal_equations(own, own.loading, 1.0)
    for j in range(len(y)):
        for a in range(n):
            own.spread[j, a] = own.loading[j, a]
        _solve(own.factor, own.spread[j])
        change = variance = 0.0
        for a in range(n):
            change += own.spread[j, a] * own.step[a]
            variance += own.spread[j, a] ** 2
        if not math.isnan(y[j]):
            longest = max(longest, abs(change))
            moved = max(moved, abs(min(variance, WIDEST) - own.variance[j]))
        own.variance[j] = min(variance, WIDEST)
        for a in range(n if variance > WIDEST else 0):
            own.spread[j, a] *= sqrt(WIDEST / variance)
    share = 1.0 if longest <= 1 else (1 + log(longest)) / longest
    for a in range(n - 1, -1, -1):
        for c in range(a + 1, n):
            own.step[a] -= own.factor[c, a] * own.step[c]
        own.step[a] /= own.factor[a, a]
        own.white[a] += share * own.step[a]
        for j in range(len(y)):
            own.signal[j] += share * own.step[a] * own.loading[j, a]
    return max(longest, moved)


@inline
def _cubic_term(own: Discrete) -> float:
    """Return half the variance of the cubic term, held below a nat."""
    total, spread = 0.0, own.spread
    for a in range(len(own.step)):
        for b in range(a + 1):
            for c in range(b + 1):
                entry = 0.0
                for j in range(len(spread)):
                    entry += own.skew[j] * spread[j, a] * spread[j, b] * spread[j, c]
                total += entry**2 * (1 if a == c else 6 if a > b > c else 3) / 12
    return total / (1 + total)


@helper
def linearize_outputs(
    own: Discrete, t: int, k: int, mean: Floats, cov: Floats, slope: Floats, offset: Floats
) -> None:
    """Given mode ``k``'s prediction, write the last ``n`` rows of a sensor's slope and offset."""
    y, n, first = own.y[t], len(mean), len(offset) - len(mean)
    C, level = own.C[t if len(own.C) > 1 else 0, k], own.level[t if len(own.level) > 1 else 0, k]
    for a in range(n):
        own.white[a] = 0.0
        for b in range(a + 1):
            own.root[a, b] = cov[a, b]
    _factor(own.root)
    is_seen = False
    for j in range(len(y)):
        own.signal[j], own.variance[j] = level[j], 0.0
        is_seen |= not math.isnan(y[j])
        for a in range(n):
            own.signal[j] += C[j, a] * mean[a]
            own.loading[j, a] = 0.0
            for b in range(a, n):
                own.loading[j, a] += C[j, b] * own.root[b, a]
    for _ in range(_MOST_SWEEPS):
        total = _derivatives(own, y)
        if not _leave_steep_start(own, y):
            break
    for _ in range(_MOST_STEPS):
        moved = _newton_step(own, y)
        total = _derivatives(own, y)
        if not moved > _SETTLED:
            break
    total += _cubic_term(own) + own.log_base[t]
    _normal_equations(own, C, 0.0)
    for a in range(n):
        total += (own.step[a] ** 2 + LOG_2PI) / 2
        offset[first + a] = -own.step[a]
        for b in range(n):
            slope[first + a, b] = own.factor[b, a] if b >= a else 0.0
            state = mean[b]
            for c in range(b + 1):
                state += own.root[b, c] * own.white[c]
            offset[first + a] -= slope[first + a, b] * state
    own.log_weight[t, k] = total if is_seen else 0.0

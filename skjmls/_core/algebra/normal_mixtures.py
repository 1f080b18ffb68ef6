"""Quantiles of mixtures of scalar normals, by Newton's method on the logarithm of the tail."""

import math

import numpy as np
from scipy.special import ndtri

from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.scalars import exp, log
from skjmls._core.types import Floats

# Newton's step from a tail that is this near, in logarithms, leaves about the square of it.
_NEAR = 1e-6
_MOST_STEPS = 300
# Beyond this many deviations a part lies wholly on one side, for any tail that a level can ask for.
_FAR = 12.0
_LEAST_DEVIATION = 1e-150


def central_intervals(weights: Floats, means: Floats, variances: Floats, tails: Floats) -> Floats:
    """Return the lower and upper ends that leave out each of ``tails``, ``(2, tails, ..., m)``.

    ``weights`` is ``(..., parts)``, and the moments are ``(..., parts, m)``.
    """
    *leading, n_parts, m = means.shape
    deviations = np.maximum(np.sqrt(np.maximum(variances, 0.0)), _LEAST_DEVIATION)
    means, deviations = (
        np.array(each.reshape(-1, n_parts, m).swapaxes(1, 2), order="C")
        for each in (means, deviations)
    )
    weights = np.array(weights.reshape(-1, n_parts), order="C")
    ends = np.empty((2, len(tails), len(weights), m))
    for end, sign in zip(ends, (1.0, -1.0), strict=True):  # 1 - tail would lose digits
        _quantiles(end, weights, sign * means, deviations, tails, ndtri(tails))
        end *= sign
    return ends.reshape(2, len(tails), *leading, m)


@inline
def _below(weights: Floats, means: Floats, deviations: Floats, x: float) -> tuple[float, float]:
    """Return the mass below ``x``, and the density there."""
    mass = density = 0.0
    for i in range(len(weights)):
        z = (x - means[i]) / deviations[i]
        if z > _FAR:
            mass += weights[i]
        elif z > -_FAR:
            mass += weights[i] * 0.5 * math.erfc(-z * math.sqrt(0.5))
            density += weights[i] * exp(-0.5 * z * z) / deviations[i]
    return mass, density / math.sqrt(2 * math.pi)


@helper
def _quantile(
    weights: Floats, means: Floats, deviations: Floats, tail: float, score: float
) -> float:
    """Search between the parts' own quantiles, and bisect wherever Newton's steps are slow."""
    low, high, x = math.inf, -math.inf, 0.0
    for i in range(len(weights)):
        if weights[i] > 0.0:
            own = means[i] + score * deviations[i]
            low, high, x = min(low, own), max(high, own), x + weights[i] * own
    x, last_miss = min(max(x, low), high), math.inf
    for _ in range(_MOST_STEPS):
        mass, density = _below(weights, means, deviations, x)
        if mass < tail:
            low = x
        else:
            high = x
        miss, stepped = math.inf, math.nan
        if mass > 0.0 and density > 0.0:
            miss = log(mass / tail)
            stepped = x - miss * mass / density
        if abs(miss) < _NEAR and low <= stepped <= high:
            return stepped
        x = stepped if low < stepped < high and abs(miss) < 0.7 * last_miss else (low + high) / 2
        last_miss = abs(miss)
        if not low < x < high:
            break
    return x


@kernel
def _quantiles(
    out: Floats, weights: Floats, means: Floats, deviations: Floats, tails: Floats, scores: Floats
) -> None:
    for row in range(len(weights)):
        for j in range(means.shape[1]):
            for i in range(len(tails)):
                out[i, row, j] = _quantile(
                    weights[row], means[row, j], deviations[row, j], tails[i], scores[i]
                )

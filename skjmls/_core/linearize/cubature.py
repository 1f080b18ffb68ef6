"""Statistical linear regression of a function on the cubature points of a Gaussian.

For ``x ~ N(m, L L')`` in ``n`` dimensions the points are ``m +- sqrt(n) L[:, i]``, with equal
weights. The least-squares line through the function's values there, and its residuals, give::

    f(x) = slope x + offset + e,        Cov(e) = residual

With the residual added to the noise, a linear Kalman step on these is the cubature filter's step.
See García-Fernández, Svensson and Särkkä, *Iterated posterior linearization smoother*.

The mean itself comes first among the points. It has no weight, but angles are measured from its.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.compiling.scalars import sqrt
from skjmls._core.types import Floats

# The points lie at least this far apart, in shares of a state's variance and of its squared size.
# Without that, a state that is known exactly would have no slope.
_OF_VARIANCE, _OF_SIZE = 1e-12, 1e-18


class Line(NamedTuple):
    """A function's regressions about ``N`` Gaussians, for ``d`` outputs."""

    slope: Floats  # (N, d, n)
    offset: Floats  # (N, d)
    residual: Floats  # (N, d, d)
    mean: Floats  # (N, d) of the function
    bend: Floats  # (N, d) the mean square of what the line misses, at the centre too


class Points(NamedTuple):
    """Work space for as many."""

    at: Floats  # (N, 2 n + 1, n)
    root: Floats  # (N, n, n) lower triangular
    inverse: Floats  # (N, n) one over its diagonal
    values: Floats  # (N, 2 n + 1, d)
    floor: Floats  # (n,) added to each variance
    periods: Floats  # (d,) after which an output wraps, or 0


def allocate(size: int, floor: Floats, periods: Floats) -> tuple[Points, Line]:
    """Allocate for ``size`` Gaussians."""
    n, d = len(floor), len(periods)
    work = (np.zeros((size, *shape)) for shape in ((2 * n + 1, n), (n, n), (2 * n + 1, d)))
    at, root, values = work
    line = Line(*(np.zeros((size, *shape)) for shape in ((d, n), (d,), (d, d), (d,), (d,))))
    return Points(at, root, np.zeros((size, n)), values, floor.copy(), periods.copy()), line


@inline
def place(points: Points, i: int, mean: Floats, cov: Floats) -> None:
    """Write the points of Gaussian ``i``."""
    at, root, n = points.at[i], points.root[i], len(mean)
    for j in range(n):
        least = points.floor[j] + _OF_VARIANCE * cov[j, j] + _OF_SIZE * mean[j] ** 2
        inverse = 0.0
        for row in range(j, n):
            total = cov[row, j]
            for k in range(j):
                total -= root[row, k] * root[j, k]
            root[row, j] = sqrt(max(total, 0.0) + least) if row == j else total * inverse
            inverse = 1.0 / root[j, j] if row == j else inverse
        points.inverse[i, j] = inverse
    reach = sqrt(n)
    for row in range(n):
        at[0, row] = mean[row]
        for j in range(n):
            step = reach * root[row, j] if j <= row else 0.0
            at[1 + j, row], at[1 + n + j, row] = mean[row] + step, mean[row] - step


@inline
def whole_turns(gap: float, period: float) -> float:
    """Return the multiple of the period that is nearest to a gap."""
    return period * math.floor(gap / period + 0.5) if abs(gap) > 0.5 * period > 0.0 else 0.0


@inline
def regress(line: Line, points: Points, i: int) -> None:
    """Fit line ``i`` to the values at its points. The values are overwritten."""
    values = points.values[i]
    root = points.root[i]
    slope = line.slope[i]
    residual = line.residual[i]
    (d, n), centre = slope.shape, points.at[i, 0]
    scale, weight = 0.5 / sqrt(n), 1.0 / n
    for out in range(d):
        middle, period, shift = values[0, out], points.periods[out], 0.0
        for j in range(n):
            ahead, behind = values[1 + j, out] - middle, values[1 + n + j, out] - middle
            ahead, behind = ahead - whole_turns(ahead, period), behind - whole_turns(behind, period)
            slope[out, j], values[1 + j, out] = scale * (ahead - behind), 0.5 * (ahead + behind)
            shift += weight * values[1 + j, out]
        line.mean[i, out] = offset = middle + shift
        for j in range(n - 1, -1, -1):  # from the slope along the root's columns to that along x
            total = slope[out, j]
            for k in range(j + 1, n):
                total -= slope[out, k] * root[k, j]
            slope[out, j] = total * points.inverse[i, j]
            offset -= slope[out, j] * centre[j]
            values[1 + j, out] -= shift
        line.offset[i, out] = offset
        for other in range(out + 1):
            total = 0.0
            for j in range(n):
                total += values[1 + j, out] * values[1 + j, other]
            residual[out, other] = residual[other, out] = weight * total
        line.bend[i, out] = residual[out, out] + shift * shift


@kernel
def place_all(points: Points, mean: Floats, cov: Floats) -> None:
    """Write every Gaussian's points."""
    for i in range(len(mean)):
        place(points, i, mean[i], cov[i])


@kernel
def regress_all(line: Line, points: Points) -> None:
    """Fit every line."""
    for i in range(len(line.slope)):
        regress(line, points, i)

"""Long moves of one bounded coordinate, for where its slope misleads.

With a noise far too small the filter keeps losing track, and the likelihood has ripples whose
slopes say little of the hill beneath. Very near a bound, the slope vanishes whichever way the
peak lies.
"""

import math
from itertools import product

import numpy as np

from skjmls._core.types import Floats

from .likelihood import Likelihood, Visit
from .survey import Survey

# Before a climb, a scale is changed only for a gain of this much per row.
_LARGE = 0.02
# A coordinate with less information than this may be on the flat beside a bound.
_FAINT = 0.01


def rescaled(likelihood: Likelihood, point: Floats) -> Floats:
    """Multiply or divide one scale at a time by e, for as long as that gains much."""
    axes, value = np.eye(len(point))[likelihood.coordinates.is_scale], likelihood.value(point)
    least_gain = _LARGE * len(likelihood.data.series)
    for _ in range(50):
        before = value
        for axis in axes:
            for trial in (point + axis, point - axis):
                if (found := likelihood.value(trial)) > value + least_gain:
                    point, value = trial, found
                    break
        if value == before:
            break
    return point


def _along(likelihood: Likelihood, here: Visit, axis: Floats, least_gain: float) -> Floats | None:
    """Follow an axis until the value clearly rises, falls, or levels off."""
    rounding, last_gain, last_change = 1e-12 * abs(here.value), 0.0, 0.0
    for distance in range(1, 40, 3):
        gain = likelihood.value(here.point + distance * axis) - here.value
        if gain > 10 * least_gain:
            return here.point + distance * axis
        change = abs(gain - last_gain)
        if gain < -least_gain or not math.isfinite(gain) or change + rounding < last_change:
            break
        last_gain, last_change = gain, change
    return None


def escape(likelihood: Likelihood, here: Visit, found: Survey, least_gain: float) -> Floats | None:
    """Return a higher point than one where the slopes vanish, if a long move finds any."""
    coordinates, faint = likelihood.coordinates, np.diag(found.information) < _FAINT
    axes = np.eye(coordinates.size)[coordinates.is_scale | (coordinates.bounded & faint)]
    tries = (
        _along(likelihood, here, side * axis, least_gain) for axis, side in product(axes, (1, -1))
    )
    return next((point for point in tries if point is not None), None)

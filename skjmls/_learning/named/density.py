"""The log density of named parameters, with long steps for where a derivative misleads.

With a noise far too small the filter keeps losing track, and the likelihood has ripples whose
derivatives say little of the trend beneath. Very near a bound, the derivative vanishes whichever
way the optimum lies.
"""

import math
from itertools import product

import numpy as np

from skjmls._core.types import Floats
from skjmls._learning.objectives.adjoint.density import AdjointDensity
from skjmls._learning.objectives.adjoint.likelihood import Pass
from skjmls._learning.objectives.log_density import Evaluation

from .likelihood import NamedLikelihood

# Before an optimisation, a scale is changed only for a gain of this many nats a row.
_LARGE = 0.02
# A coordinate with less information than this may be on the plateau beside a bound.
_FAINT = 0.01
# The furthest that a logarithm is followed; a factor of e**40 exhausts floating point.
_FURTHEST = 40
# Along a plateau each trial multiplies a value by about 20. It has left the plateau when it gains
# more than the optimiser's last several steps could.
_STRIDE, _CLEAR_GAINS = 3, 10


def rescaled(likelihood: NamedLikelihood, point: Floats) -> Floats:
    """Multiply or divide one scale at a time by e, for as long as that gains much."""
    axes, value = np.eye(len(point))[likelihood.coordinates.is_scale], likelihood.value(point)
    least_gain = _LARGE * len(likelihood.data.series)
    for _ in range(_FURTHEST):
        before = value
        for axis in axes:
            for trial in (point + axis, point - axis):
                if (found := likelihood.value(trial)) > value + least_gain:
                    point, value = trial, found
                    break
        if value == before:
            break
    return point


class NamedDensity(AdjointDensity):
    """The diffuse prior is held from one centre to the next, unless it has become far off."""

    likelihood: NamedLikelihood

    def recentred(self, at: Evaluation) -> "NamedDensity":
        """Return the density around another point."""
        return NamedDensity(self.likelihood.held_at(at.kept.point), at.kept.point)

    def _along(self, here: Pass, axis: Floats, least_gain: float) -> Floats | None:
        """Follow an axis until the value clearly rises, falls, or levels off."""
        rounding, last_gain, last_change = 1e-12 * abs(here.log_likelihood), 0.0, 0.0
        for distance in range(1, _FURTHEST, _STRIDE):
            gain = self.likelihood.value(here.point + distance * axis) - here.log_likelihood
            if gain > _CLEAR_GAINS * least_gain:
                return here.point + distance * axis
            change = abs(gain - last_gain)
            if gain < -least_gain or not math.isfinite(gain) or change + rounding < last_change:
                break
            last_gain, last_change = gain, change
        return None

    def escape(self, at: Evaluation, least_gain: float) -> "NamedDensity | None":
        """Follow each scale, and each entry that may be beside a bound, both ways."""
        if self.likelihood.held_at(at.kept.point) is not self.likelihood:
            return self.recentred(at)
        coordinates = self.likelihood.coordinates
        faint = np.diag(self.measured.information) < _FAINT
        axes = np.eye(coordinates.size)[coordinates.is_scale | (coordinates.bounded & faint)]
        for axis, side in product(axes, (1, -1)):
            if (point := self._along(at.kept, side * axis, least_gain)) is not None:
                return NamedDensity(self.likelihood, point)
        return None

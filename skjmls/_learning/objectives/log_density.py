"""The one interface through which the optimiser and the standard errors see a fit.

A density has a centre, which is the point zero, and coordinates in which a unit is about one
standard error. They suit only the centre's neighbourhood, and so does whatever else is held there,
such as a prior that depends on the fit. So a long optimisation moves the centre now and then.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._model.parametric import Refused


class Evaluation(NamedTuple):
    """A density at one point. ``value`` is the log-likelihood plus the log prior."""

    point: Floats
    log_likelihood: float
    value: float
    kept: Any  # what the density needs for the gradient there


class LogDensity(ABC):
    """A log posterior density, up to a constant, around its ``centre``."""

    centre: Evaluation
    n_rows: int
    # The curvature in these coordinates is seldom below this, so a slope says how much is left.
    least_curvature = 1.0

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.centre.point)

    @property
    def trusted_gain(self) -> float:
        """An optimum counts only if it is within this many nats of the centre."""
        return 0.0

    def at(self, point: Floats) -> Evaluation | None:
        """Evaluate the density, or return None at an infeasible point."""
        try:
            found = self._evaluate(point)
        except (Refused, np.linalg.LinAlgError):
            return None
        return found if math.isfinite(found.value) else None

    @abstractmethod
    def _evaluate(self, point: Floats) -> Evaluation: ...

    @abstractmethod
    def gradient(self, at: Evaluation) -> Floats:
        """Return the gradient of the value."""

    @abstractmethod
    def system(self, point: Floats) -> System:
        """Return the parameters at a point, without a pass over the data."""

    @abstractmethod
    def recentred(self, at: Evaluation) -> "LogDensity":
        """Return the density around another point."""

    @abstractmethod
    def escape(self, at: Evaluation, least_gain: float) -> "LogDensity | None":
        """Return the density around a better point, if a long step from a stationary one finds any.

        A variance moves by factors, so near zero it has no gradient even if it should grow.
        """

    def quick_gradient(self, at: Evaluation) -> Floats:
        """Return a gradient that is good enough to steer by."""
        return self.gradient(at)

    def safe_share(self, at: Evaluation, step: Floats) -> float:
        """Return how much of a step can be taken without leaping over the nearest optimum."""
        return 1.0

"""Student's t sensor noise: ``N(0, scale R)``, where ``1 / scale`` is ``Gamma(df / 2, df / 2)``.

A row that depends on nothing hidden but its mode has Student's own density, which is here.
Otherwise the filters integrate the scale out row by row, in ``recursions.student``, and the
methods that follow whole paths give it the values of a ``scale_mixture``.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaln, gammaln

from skjmls._core.types import Floats, Ints


def has_tails(model: Any) -> bool:
    """Say whether a model or a ``System`` has Student's t noise."""
    return getattr(model, "df", None) not in (None, math.inf)


def either_side(df: float) -> tuple[float, float, float]:
    """Return values just above and below ``df``, and their distance in ``log(df - 1)``."""
    step = 1e-4
    return 1 + (df - 1) * math.exp(step), 1 + (df - 1) * math.exp(-step), 2 * step


class Residuals(NamedTuple):
    """How each row fits each mode of a model with no state."""

    distance: Floats  # (T, K) squared Mahalanobis distance of the observed cells under R
    log_peak: Floats  # (T, K) the Gaussian log density at no distance
    n_seen: Ints  # (T, 1) observed cells

    def log_density(self, df: float) -> Floats:
        """Return Student's log density."""
        half = np.arange(1, self.n_seen.max(initial=0) + 1) / 2
        by_count = np.append(0.0, gammaln(half) - betaln(df / 2, half) - half * math.log(df / 2))
        decay = (df + self.n_seen) / 2 * np.log1p(self.distance / df)
        return self.log_peak + by_count[self.n_seen] - decay

    def precision(self, df: float) -> Floats:
        """Return the expected ``1 / scale``, given the row and its mode."""
        return (df + self.n_seen) / (df + self.distance)

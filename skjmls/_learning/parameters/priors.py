"""The priors, and the variance floors that keep a fit finite."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import ByEquation
from skjmls._core.types import Floats, Ints
from skjmls._segmentation.columns import RESOLVED
from skjmls._segmentation.stays import Stays

# With fewer rows than this, a mode's noise is too uncertain to guide the others'.
_WELL_USED = 20
# A logarithm is followed no further than this, so that products of its exponential stay finite.
_FURTHEST_LOG = 50.0
# Information that every logarithm is granted, so that a step along one that the data cannot see is
# about 3 long and not infinite.
LEAST_INFORMATION = 0.1
# The pseudo-rows of the prior on the stays, for each row of the data.
STAY_WEIGHT = 5.0
# The weak prior is Student's, with these degrees of freedom, and this scale in standard units.
_PRIOR_DF, _PRIOR_SCALE = 3.0, 2.5
# The median of ``df - 1`` and the deviation of its logarithm put 95% of ``df`` from 1.5 to 170.
_DF_MEDIAN, _DF_SPREAD = 9.0, 1.5


class Priors(NamedTuple):
    """Pseudo-observations, and the smallest variance of each state and output."""

    noise: float
    transition: float
    stickiness: float
    floors: ByEquation[Floats]
    stays: Stays = Stays()
    shrinkage: float = 0.0

    @property
    def are_strong(self) -> bool:
        """Whether they can pull a fit well away from the likelihood's maximum."""
        return bool(self.stays.rows or self.shrinkage)

    def noise_rows(self, modes: Ints, n_modes: int) -> float:
        """Return the pseudo-rows of a covariance that these modes share; none if all do."""
        return self.noise if modes.shape[-1] < n_modes else 0.0

    def moves(self, n_modes: int) -> Floats:
        """Return the pseudo-count of each move."""
        return self.transition + self.stickiness * np.eye(n_modes)


def pooled_noise(noise: Floats, counts: Floats) -> Floats:
    """Return the covariance toward which the prior pulls each mode's.

    It is the harmonic mean over the well-used modes. So a mode cannot collapse onto a few
    rows, yet a quiet mode is not swamped by a loud one, or by an unused one that has drifted.
    """
    if (noise == noise[0]).all():
        return noise[0]
    weights = np.maximum(counts, 1e-12) * (counts >= min(_WELL_USED, counts.max()))
    return psd.inverse(np.einsum("k,kij->ij", weights / weights.sum(), psd.inverse(noise)))


def bounded_exp(logs: Floats) -> Floats:
    """Exponentiate, without letting a wild trial step overflow."""
    return np.exp(np.minimum(np.maximum(logs, -_FURTHEST_LOG), _FURTHEST_LOG))


def floor_for(cov: Floats, floor: Floats) -> Floats:
    """Return the floor on each variance, which also keeps correlations short of 1."""
    return floor + RESOLVED * abs(cov.diagonal(axis1=-2, axis2=-1))


def above_floor(cov: Floats, floor: Floats) -> Floats:
    """Raise covariances, where they fall short, to ``diag(floor)``."""
    if cov.shape[-1] == 1:
        return np.maximum(cov, floor[..., None])
    root = np.sqrt(floor_for(cov, floor))
    scale = root[..., :, None] * root[..., None, :]
    values, vectors = np.linalg.eigh(cov / scale)
    if values.min() >= 1:
        return cov
    lacking = vectors * np.maximum(1 - values, 0.0)[..., None, :] @ psd.transpose(vectors)
    return psd.symmetric(cov + lacking * scale)


def log_weak_prior(values: Floats) -> Floats:
    """Return the log density of each row of values, up to a constant."""
    return -(_PRIOR_DF + 1) / 2 * np.log1p((values / _PRIOR_SCALE) ** 2 / _PRIOR_DF).sum(axis=1)


def log_df_prior(logs: Floats) -> Floats:
    """Do the same for ``log(df - 1)``, which is normal."""
    return -(((logs - np.log(_DF_MEDIAN)) / _DF_SPREAD) ** 2).sum(axis=1) / 2

"""The result of ``one_step``."""

from dataclasses import dataclass
from typing import Any

from skjmls._core.types import Floats

from .labelled import Result


@dataclass(frozen=True, repr=False, eq=False)
class OneStep(Result):
    """Each row as the earlier rows of its sequence predict it, in the order of the rows.

    Attributes
    ----------
    obs_mean : ndarray of shape (n_samples, n_obs)
        The predictions, for missing cells too.
    obs_cov : ndarray of shape (n_samples, n_obs, n_obs)
        Their covariances, sensor noise included. With ``df`` of 2 or less that noise has
        infinite variances and no covariances, which are NaN.
    residuals : ndarray of shape (n_samples, n_obs)
        The observations less ``obs_mean``; NaN in a missing cell.
    normal_scores : ndarray of shape (n_samples, n_obs)
        Each cell's predictive CDF, mapped to N(0, 1); NaN in a missing cell. Under the right model
        a column is independent standard normal noise. Cells of one row may be correlated. A Poisson
        or Bernoulli cell's CDF has a step, within which its score is drawn from the estimator's
        seed.
    exact : bool
        False if the filter's belief about the earlier rows is an approximation.
    """

    obs_mean: Floats
    obs_cov: Floats
    residuals: Floats
    normal_scores: Floats
    exact: bool

    def to_frame(self) -> Any:
        """Return a pandas frame with the index of ``X``.

        Returns
        -------
        pandas.DataFrame
            With ``<column>_mean``, ``<column>_std``, ``<column>_residual`` and ``<column>_score``,
            after ``sequence`` if there are several.
        """
        return self._frame(vars(self), self.labels.index)

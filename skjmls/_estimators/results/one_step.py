"""The result of ``one_step``."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._inference.forecasting.intervals import Marginals
from skjmls._model.checks import as_level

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
    _laws: tuple[tuple[Ints, Marginals], ...] = ()
    _df: float | None = None
    _family: tuple[int, ...] = ()

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return each cell's central interval given the earlier rows, as for a backtest.

        They are the quantiles of the row's own mixture, so they can be skewed. A Poisson or
        Bernoulli output gets whole numbers, which hold at least ``level``.

        Parameters
        ----------
        level : float, default=0.95
            The probability inside, between 0 and 1.

        Returns
        -------
        lower, upper : ndarray of shape (n_samples, n_obs)
            For missing cells too.
        """
        if not self._laws:
            raise ValueError(
                "This result is from a release that kept no intervals. Call one_step again."
            )
        ends, tails = np.empty((2, *self.obs_mean.shape)), np.array([(1 - as_level(level)) / 2])
        for rows, law in self._laws:
            ends[:, rows] = law.intervals(self._df, np.array(self._family, np.int64), tails)[:, 0]
        lower, upper = np.where(np.isnan(self.obs_mean), np.nan, ends)
        return lower, upper

    def to_frame(self) -> Any:
        """Return a pandas frame with the index of ``X``.

        Returns
        -------
        pandas.DataFrame
            With ``<column>_mean``, ``<column>_std``, ``<column>_residual`` and ``<column>_score``,
            after ``sequence`` if there are several.
        """
        return self._frame(vars(self), self.labels.index)

"""The result of ``forecast``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skjmls._core.types import Floats
from skjmls._inference.forecasting.forecast import ByMode
from skjmls._inference.forecasting.intervals import intervals
from skjmls._inference.forecasting.path_mixture import Outlook
from skjmls._model.checks import as_level

from .labelled import Result


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    """The rows after the data. With ``sequence_column``, arrays gain a leading sequence axis.

    Attributes
    ----------
    obs_mean : ndarray of shape (horizon, n_obs)
        The observations' means.
    obs_cov : ndarray of shape (horizon, n_obs, n_obs)
        Their covariances, sensor noise included. With ``df`` of 2 or less that noise has
        infinite variances and no covariances, which are NaN.
    state_mean : ndarray of shape (horizon, n_states)
        The states' means.
    state_cov : ndarray of shape (horizon, n_states, n_states)
        Their covariances.
    mode_proba : ndarray of shape (horizon, n_modes)
        The mode probabilities.
    sequences : ndarray of shape (n_sequences,) or None
        The ids along the leading axis, in order of first appearance in ``X``.
    exact : bool
        False if the filter's last belief is an approximation, if the moments were simulated, or if
        the model was linearised.
    """

    obs_mean: Floats
    obs_cov: Floats
    state_mean: Floats
    state_cov: Floats
    mode_proba: Floats
    sequences: Any
    _by_mode: ByMode
    _df: float | None = None
    _outlook: Outlook | None = None
    exact: bool | None = None  # None only in a result pickled before there was this
    _family: tuple[int, ...] = ()

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return central intervals for the observations.

        They are the model's quantiles, given the filter's belief at the last row, so they can be
        skewed. They are exact at the first step, with no state and no lags, with one mode unless
        it has both lags and ``df``, and for as long as the paths of modes are few enough to list.
        Later steps mix the normal laws of up to 16,384 paths, drawn from the estimator's seed
        when this is called, so they carry a small Monte Carlo error.

        A Poisson or Bernoulli output gets whole numbers, which hold at least ``level``. With a
        state, they take its log rate or log odds as normal within each mode.

        Under ``switch_obs`` the later steps are quantiles of 10,000 simulated rows, and ``level``
        is at most 0.999. A forecast pickled by a release that kept no paths gives the quantiles
        of one normal for each mode, which are approximate.

        Parameters
        ----------
        level : float, default=0.95
            The probability inside, between 0 and 1.

        Returns
        -------
        lower, upper : ndarray
            Each with the shape of ``obs_mean``.
        """
        if self.sequences is None:
            lower, upper = self._intervals([level], 0)[:, 0]
        else:
            each = [self._intervals([level], s)[:, 0] for s in range(len(self.sequences))]
            lower, upper = np.stack(each, axis=1)
        return lower, upper

    def _intervals(self, levels: Sequence[float], sequence: int) -> Floats:
        """Return one sequence's lower and upper ends, ``(2, levels, horizon, n_obs)``."""
        by_mode, tails = self._by_mode, (1 - np.array([*map(as_level, levels)])) / 2
        if self.sequences is not None:
            by_mode = ByMode(*(field[sequence] if field.size else field for field in by_mode))
        return intervals(
            by_mode, self._df, np.array(self._family, np.int64), self._outlook, sequence, tails
        )

    def to_frame(self) -> Any:
        """Return a pandas frame with one row for each step.

        Returns
        -------
        pandas.DataFrame
            Its index continues that of ``X`` where that is regular, and otherwise counts the
            steps from 1. With several sequences it is (sequence, step).
        """
        import pandas as pd

        steps = pd.RangeIndex(1, self.mode_proba.shape[-2] + 1, name="step")
        if self.sequences is None:
            return self._frame(
                vars(self), steps if self.labels.index is None else self.labels.index
            )
        index = pd.MultiIndex.from_product([self.sequences, steps], names=["sequence", "step"])
        return self._frame(vars(self), index)

"""The result of ``forecast``."""

from dataclasses import dataclass
from typing import Any

from skjmls._core.types import Floats
from skjmls._inference.forecast import ByMode, obs_quantile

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
    """

    obs_mean: Floats
    obs_cov: Floats
    state_mean: Floats
    state_cov: Floats
    mode_proba: Floats
    sequences: Any
    _by_mode: ByMode
    _df: float | None = None

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return central intervals for the observations.

        They are quantiles of a mixture with one normal for each mode, so they can be skewed.
        Under ``df`` the sensor noise is Student's. With lags too, the rows to come are taken to
        share one scale, which is an approximation from the second step on. Under ``switch_obs``
        they are quantiles of the simulated paths, and ``level`` is at most 0.999.

        Parameters
        ----------
        level : float, default=0.95
            The probability inside, between 0 and 1.

        Returns
        -------
        lower, upper : ndarray
            Each with the shape of ``obs_mean``.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
        shares = (1 - level) / 2, (1 + level) / 2
        lower, upper = (obs_quantile(self._by_mode, self._df, share) for share in shares)
        return lower, upper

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

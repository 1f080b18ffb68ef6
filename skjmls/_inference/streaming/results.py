"""What a stream returns."""

from typing import NamedTuple

from skjmls._core.types import Floats


class _Estimates(NamedTuple):
    mode_proba: Floats
    state_mean: Floats
    state_cov: Floats
    log_likelihood: float


class Update(_Estimates):
    """A stream's estimates after one row. As a tuple it holds the first four.

    Attributes
    ----------
    mode_proba : ndarray of shape (n_modes,)
        The mode probabilities.
    state_mean : ndarray of shape (n_states,)
        The state's mean.
    state_cov : ndarray of shape (n_states, n_states)
        Its covariance.
    log_likelihood : float
        log p(this row | the earlier rows); 0 if the row is empty or gated.
    gated : bool
        Whether the row lay outside the stream's ``gate``, and so was treated as missing.
    lagged : Update or None
        With ``lag=L``, the estimates for the row ``L`` back, given all the rows so far. It is None
        for the first ``L`` rows.
    """

    gated = False
    lagged: "Update | None" = None


class Prediction(NamedTuple):
    """A stream's next row, given the rows so far.

    Attributes
    ----------
    obs_mean : ndarray of shape (n_obs,)
        The observations' means.
    obs_cov : ndarray of shape (n_obs, n_obs)
        Their covariance, sensor noise included.
    mode_proba : ndarray of shape (n_modes,)
        The mode probabilities.
    state_mean : ndarray of shape (n_states,)
        The state's mean.
    state_cov : ndarray of shape (n_states, n_states)
        Its covariance.
    """

    obs_mean: Floats
    obs_cov: Floats
    mode_proba: Floats
    state_mean: Floats
    state_cov: Floats

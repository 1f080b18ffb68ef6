"""Scalar series that change regime."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from skjmls._model.checks import as_floats
from skjmls._model.jmls import JMLS

from ._arguments import one_each, one_variance, probability, variance
from ._chains import companion, first_entry


def switching_autoregression(
    transmat: ArrayLike,
    ar: ArrayLike,
    *,
    std: ArrayLike = 1.0,
    mean: ArrayLike = 0.0,
    intercept: ArrayLike = 0.0,
    noise_std: ArrayLike = 0.0,
    mode_names: Sequence[str] | None = None,
) -> JMLS:
    """Return ``y[t] = mean + z[t] + noise`` with ``z[t] = intercept + ar[0] z[t-1] + ...``.

    A switching ``mean`` moves the series at once, as in Hamilton's model; a switching
    ``intercept`` moves it gradually.

    Parameters
    ----------
    transmat : array-like of shape (K, K)
        The transition probabilities.
    ar : array-like of shape (order,) or (K, order)
        The coefficients, shared or by mode.
    std : float or array-like of shape (K,), default=1.0
        The standard deviation of the innovations of ``z``.
    mean, intercept : float or array-like of shape (K,), default=0.0
        As above.
    noise_std : float or array-like of shape (K,), default=0.0
        The sensor's standard deviation.
    mode_names : sequence of str, optional
        Names for frames and plots.

    Returns
    -------
    JMLS
        The states are ``z`` and its lags.
    """
    coefficients = np.atleast_1d(as_floats("ar", ar))
    n, n_modes = max(coefficients.shape[-1], 1), len(np.atleast_1d(transmat))
    return JMLS(
        transmat=transmat,
        A=companion(coefficients, n),
        Q=first_entry(one_each("std", variance("std", std), n_modes), n),
        C=np.eye(1, n),
        R=one_each("noise_std", variance("noise_std", noise_std), n_modes),
        state_offset=np.outer(
            one_each("intercept", as_floats("intercept", intercept), n_modes), np.eye(n)[0]
        ),
        obs_offset=one_each("mean", as_floats("mean", mean), n_modes)[:, None],
        mode_names=mode_names,
    )


def level_shifts(
    *,
    noise_std: float = 1.0,
    shift_std: float | None = None,
    outlier_std: float | None = None,
    drift_std: float = 0.0,
    shift_rate: float = 0.01,
    outlier_rate: float = 0.01,
    df: float | None = None,
) -> JMLS:
    """Return a level that now and then jumps, seen with occasional outliers.

    Parameters
    ----------
    noise_std : float, default=1.0
        The sensor's usual standard deviation.
    shift_std, outlier_std : float, optional
        Those of a jump and of an outlier; by default ten times ``noise_std``.
    drift_std : float, default=0.0
        That of the level's change in other rows.
    shift_rate, outlier_rate : float, default=0.01
        The probability of each in any row.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a jump.

    Returns
    -------
    JMLS
        With the modes ``steady``, ``shift`` and ``outlier``, and the level as its state.
    """
    rates = [probability("shift_rate", shift_rate), probability("outlier_rate", outlier_rate)]
    steady = 1 - probability("shift_rate + outlier_rate", sum(rates))
    noise = one_variance("noise_std", noise_std, "R")
    drift = one_variance("drift_std", drift_std, "Q")
    shift = 100 * noise if shift_std is None else one_variance("shift_std", shift_std, "Q")
    outlier = 100 * noise if outlier_std is None else one_variance("outlier_std", outlier_std, "R")
    return JMLS(
        transmat=np.tile([steady, *rates], (3, 1)),
        A=1,
        Q=[drift, shift, drift],
        C=1,
        R=[noise, noise, outlier],
        mode_names=["steady", "shift", "outlier"],
        df=df,
    )

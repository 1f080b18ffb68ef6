"""Several series that follow one switching factor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.types import Floats
from skjmls._model.checks import as_floats
from skjmls._model.jmls import JMLS

from ._arguments import one_each, variance
from ._chains import companion


def _by_output(name: str, value: ArrayLike, n_obs: int | None = None) -> Floats:
    """Return one row for each output; a number for each is a row of one."""
    array = as_floats(name, value)
    if array.ndim not in (1, 2) or not len(array) or len(array) != (n_obs or len(array)):
        size = n_obs or "n_obs"
        raise ValueError(
            f"{name} must have shape ({size},) or ({size}, lags), with one row for each output; "
            f"got shape {array.shape}."
        )
    return array[:, None] if array.ndim == 1 else array


def dynamic_factor(
    transmat: ArrayLike,
    loadings: ArrayLike,
    *,
    ar: ArrayLike = (),
    std: ArrayLike = 1.0,
    intercept: ArrayLike = 0.0,
    own_ar: ArrayLike | None = None,
    own_std: ArrayLike = 1.0,
    mode_names: Sequence[str] | None = None,
) -> JMLS:
    """Return Kim and Nelson's model: each output is a switching factor plus a part of its own.

    With mode ``k``, and no sensor noise beyond the own parts ``e``::

        f[t]    = intercept[k] + ar[0] f[t-1] + ar[1] f[t-2] + ... + N(0, std[k]^2)
        e[t, i] = own_ar[i, 0] e[t-1, i] + own_ar[i, 1] e[t-2, i] + ... + N(0, own_std[i]^2)
        y[t, i] = loadings[i, 0] f[t] + loadings[i, 1] f[t-1] + ... + e[t, i]

    Parameters
    ----------
    transmat : array-like of shape (K, K)
        The transition probabilities.
    loadings : array-like of shape (m,) or (m, 1 + lags)
        Each output's coefficient on the factor, and on its lags.
    ar : array-like of shape (order,) or (K, order), optional
        The factor's coefficients, shared or by mode.
    std : float or array-like of shape (K,), default=1.0
        The standard deviation of its innovations. Learn either this or all the loadings.
    intercept : float or array-like of shape (K,), default=0.0
        Its intercept.
    own_ar : array-like of shape (m,) or (m, own_order), optional
        The coefficients of each output's own part. Left out, those parts are white.
    own_std : float or array-like of shape (m,), default=1.0
        The standard deviations of their innovations.
    mode_names : sequence of str, optional
        Names for frames and plots.

    Returns
    -------
    JMLS
        The states are the factor and its lags, and then each own part and its lags. White own
        parts are sensor noise, not states.
    """
    n_modes, on_factor = len(np.atleast_1d(transmat)), _by_output("loadings", loadings)
    (m, width), coefficients = on_factor.shape, np.atleast_1d(as_floats("ar", ar))
    if coefficients.shape[:-1] not in ((), (n_modes,)):
        raise ValueError(f"ar must be (order,) or ({n_modes}, order); got {coefficients.shape}.")
    own = np.empty((m, 0)) if own_ar is None else _by_output("own_ar", own_ar, m)
    own_variances = one_each("own_std", variance("own_std", own_std), m)
    size, order = max(coefficients.shape[-1], width, 1), own.shape[1]
    n = size + m * order
    A, C = np.zeros((n_modes, n, n)), np.zeros((m, n))
    noise, offset = np.zeros((2, n_modes, n))
    A[:, :size, :size], C[:, :width] = companion(coefficients, size), on_factor
    noise[:, 0] = one_each("std", variance("std", std), n_modes)
    offset[:, 0] = one_each("intercept", as_floats("intercept", intercept), n_modes)
    for i in range(m if order else 0):
        at = size + i * order
        A[:, at : at + order, at : at + order] = companion(own[i], order)
        C[i, at], noise[:, at] = 1.0, own_variances[i]
    return JMLS(
        transmat=transmat,
        A=A,
        Q=noise[:, :, None] * np.eye(n),
        C=C,
        R=0 if order else np.diag(own_variances),
        state_offset=offset,
        mode_names=mode_names,
    )

"""Filters driven by sparse or discrete signals."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import binom

from skjmls._core.types import Floats
from skjmls._model.checks import as_count, as_floats
from skjmls._model.jmls import JMLS

from ._arguments import number, one_variance, probability, sensor_variance
from ._chains import companion, first_entry


def _coefficients(name: str, value: ArrayLike) -> Floats:
    array = np.atleast_1d(as_floats(name, value))
    if array.ndim != 1:
        raise ValueError(f"{name} must be a list of coefficients; got shape {array.shape}.")
    return array


def bernoulli_gaussian(
    ar: ArrayLike = (),
    ma: ArrayLike = (),
    *,
    rate: float = 0.05,
    impulse_std: float = 1.0,
    noise_std: float = 1.0,
    background_std: float = 0.0,
    repeat_rate: float | None = None,
    dead_time: int = 0,
) -> JMLS:
    """Return an ARMA filter, at rest before the first row, driven by rare impulses.

    The signal is ``s[t] = ar[0] s[t-1] + ... + v[t] + ma[0] v[t-1] + ...``, seen in white noise.
    Mode 0 is quiet and mode 1 an impulse. ``impulses`` reads ``v`` from a result.

    Parameters
    ----------
    ar, ma : array-like of shape (order,), default=()
        The filter's coefficients.
    rate : float, default=0.05
        The probability of an impulse after a quiet row.
    impulse_std : float, default=1.0
        The impulses' standard deviation.
    noise_std : float, default=1.0
        The sensor's.
    background_std : float, default=0.0
        That of ``v`` between impulses. Above zero it gives mixture noise.
    repeat_rate : float, optional
        The probability of an impulse right after another; by default ``rate``.
    dead_time : int, default=0
        Rows after an impulse in which there can be no other. Each adds a quiet mode.

    Returns
    -------
    JMLS
        State 0 is the signal, and the last state is ``v``.
    """
    ar, ma = _coefficients("ar", ar), _coefficients("ma", ma)
    n, n_modes = max(len(ar), len(ma) + 1), 2 + as_count("dead_time", dead_time, 0)
    if dead_time and repeat_rate is not None:
        raise ValueError("repeat_rate has no effect with a dead_time; give one or the other.")
    A = np.zeros((n + 1, n + 1))
    A[:n, :n] = companion(ar, n).T
    loading = np.concatenate([[1.0], ma, np.zeros(n - len(ma) - 1), [1.0]])
    background = one_variance("background_std", background_std, "Q", also=[(n_modes,)])
    variances = np.full(n_modes, background)
    variances[1] = one_variance("impulse_std", impulse_std, "Q")
    Q = np.multiply.outer(variances, np.outer(loading, loading))
    transmat = np.eye(n_modes, k=1)
    rate = probability("rate", rate)
    again = rate if repeat_rate is None else probability("repeat_rate", repeat_rate)
    transmat[0, :2], transmat[-1, :2] = (1 - rate, rate), (1 - again, again)
    names = ["quiet", "impulse", *(f"dead_{i + 1}" for i in range(dead_time))]
    C, R = np.eye(1, n + 1), sensor_variance(noise_std, n_modes)
    return JMLS(transmat=transmat, A=A, Q=Q, C=C, R=R, init_mean=0, init_cov=Q, mode_names=names)


def impulses(result: Any) -> Floats:
    """Read the impulses of a ``bernoulli_gaussian`` model from any estimator's result.

    Parameters
    ----------
    result : result of ``infer``, ``sample_posterior``, ``sample`` or ``transform``
        Anything with ``state_mean`` or ``states``, or the states themselves.

    Returns
    -------
    ndarray of shape (n_samples,) or (n_draws, n_samples)
        The driving signal ``v``.
    """
    states = getattr(result, "state_mean", getattr(result, "states", result))
    return np.array(np.asarray(states)[..., -1], dtype=np.float64)


def narrowband_interference(
    n_users: int = 1,
    *,
    ar: ArrayLike = (1.98, -0.98),
    interference_std: float = 0.02,
    noise_std: float = 0.5,
    amplitude: float = 1.0,
) -> JMLS:
    """Return spread-spectrum chips received through autoregressive interference.

    Parameters
    ----------
    n_users : int, default=1
        Users, each sending independent chips of ``+amplitude`` or ``-amplitude``.
    ar : array-like of shape (order,), default=(1.98, -0.98)
        The interference's coefficients.
    interference_std : float, default=0.02
        The standard deviation of its driving noise.
    noise_std : float, default=0.5
        The receiver's.
    amplitude : float, default=1.0
        The size of a chip.

    Returns
    -------
    JMLS
        In mode ``k``, that many users send a positive chip. State 0 is the interference.
    """
    ar, positive = _coefficients("ar", ar), np.arange(as_count("n_users", n_users, 1) + 1)
    n, sums = max(len(ar), 1), 2 * positive - n_users
    driving = one_variance("interference_std", interference_std, "Q", also=[sums.shape])
    return JMLS(
        transmat=np.tile(binom(n_users, positive) / 2.0**n_users, (n_users + 1, 1)),
        A=companion(ar, n),
        Q=first_entry(driving, n),
        C=np.eye(1, n),
        R=sensor_variance(noise_std, len(sums)),
        obs_offset=number("amplitude", amplitude, "obs_offset") * sums[:, None],
        mode_names=[f"{total:+d}" for total in sums],
    )

"""Kinematic models. States are grouped by axis: (px, vx, py, vy) or (px, vx, ax, py, ...)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import factorial

from skjmls._core.types import Floats
from skjmls._model.checks import as_count, as_floats
from skjmls._model.jmls import JMLS

from ._arguments import one_each, sensor_variance, time_step, variance
from ._chains import sticky


def _integrators(
    order: int, n_dims: int, dt: float, variances: Floats, noise_std: float, stay: float
) -> dict[str, Any]:
    """Return the keywords for white noise integrated ``order`` times along each axis."""
    axes, steps = np.eye(as_count("n_dims", n_dims, 1)), np.arange(order)
    lag, depth = abs(steps - steps[:, None]), steps[::-1]
    power = depth + depth[:, None] + 1
    spread = dt**power / power / np.outer(factorial(depth), factorial(depth))
    return {
        "transmat": sticky(variances.size, stay),
        "A": np.kron(axes, np.triu(dt**lag / factorial(lag))),
        "Q": np.multiply.outer(np.atleast_1d(variances), np.kron(axes, spread)),
        "C": np.kron(axes, np.eye(1, order)),
        "R": sensor_variance(noise_std, variances.size, n_dims),
    }


def constant_velocity(
    dt: float = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    n_dims: int = 2,
    stay: float = 0.95,
    df: float | None = None,
) -> JMLS:
    """Return a target driven by white acceleration, with its position measured.

    Parameters
    ----------
    dt : float, default=1.0
        The sampling period. For irregular time, use ``continuous_time``.
    accel_std : float or array-like of shape (K,), default=1.0
        The root of the acceleration's spectral density. Several values give several modes.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    n_dims : int, default=2
        Number of axes.
    stay : float, default=0.95
        The probability of staying in a mode.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS
        With position and velocity for each axis.
    """
    dt, variances = time_step(dt), variance("accel_std", accel_std)
    return JMLS(**_integrators(2, n_dims, dt, variances, noise_std, stay), df=df)


def constant_acceleration(
    dt: float = 1.0,
    *,
    jerk_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    n_dims: int = 2,
    stay: float = 0.95,
    df: float | None = None,
) -> JMLS:
    """Return a target driven by white jerk, with its position measured.

    Parameters
    ----------
    dt : float, default=1.0
        The sampling period. For irregular time, use ``continuous_time``.
    jerk_std : float or array-like of shape (K,), default=1.0
        The root of the jerk's spectral density. Several values give several modes.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    n_dims : int, default=2
        Number of axes.
    stay : float, default=0.95
        The probability of staying in a mode.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS
        With position, velocity and acceleration for each axis.
    """
    dt, variances = time_step(dt), variance("jerk_std", jerk_std)
    return JMLS(**_integrators(3, n_dims, dt, variances, noise_std, stay), df=df)


def _turn(rate: float, dt: float) -> list[list[float]]:
    cos, sin = np.cos(rate * dt), np.sin(rate * dt)
    ahead, aside = (sin / rate, 2 * np.sin(rate * dt / 2) ** 2 / rate) if rate else (dt, 0.0)
    return [[1, ahead, 0, -aside], [0, cos, 0, -sin], [0, aside, 1, ahead], [0, sin, 0, cos]]


def coordinated_turn(
    turn_rates: ArrayLike,
    dt: float = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    stay: float = 0.95,
    df: float | None = None,
) -> JMLS:
    """Return a target in the plane that switches between turn rates, with its position measured.

    Parameters
    ----------
    turn_rates : array-like of shape (K,)
        Radians per unit of time, anticlockwise; 0 is straight.
    dt : float, default=1.0
        The sampling period. For irregular time, use ``continuous_time``.
    accel_std : float or array-like of shape (K,), default=1.0
        The root of the white acceleration's spectral density.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    stay : float, default=0.95
        The probability of staying in a mode.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS
        With the state (px, vx, py, vy).
    """
    dt, rates = time_step(dt), as_floats("turn_rates", turn_rates).ravel()
    variances = one_each("accel_std", variance("accel_std", accel_std), len(rates))
    straight = _integrators(2, 2, dt, variances, noise_std, stay)
    return JMLS(**{**straight, "A": [_turn(rate, dt) for rate in rates]}, df=df)


def maneuver_commands(
    accelerations: ArrayLike,
    dt: float = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    stay: float = 0.95,
    df: float | None = None,
) -> JMLS:
    """Return a target that switches between commanded accelerations, with its position measured.

    Parameters
    ----------
    accelerations : array-like of shape (K, n_dims)
        Each mode's acceleration along each axis.
    dt : float, default=1.0
        The sampling period. For irregular time, use ``continuous_time``.
    accel_std : float or array-like of shape (K,), default=1.0
        The root of the spectral density of the white acceleration on top.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    stay : float, default=0.95
        The probability of staying in a mode.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS
        With position and velocity for each axis.
    """
    dt, commands = time_step(dt), as_floats("accelerations", accelerations)
    if commands.ndim != 2:
        raise ValueError(f"accelerations must be (n_modes, n_dims); got shape {commands.shape}.")
    variances = one_each("accel_std", variance("accel_std", accel_std), len(commands))
    drift = _integrators(2, commands.shape[1], dt, variances, noise_std, stay)
    return JMLS(**drift, state_offset=np.kron(commands, [dt**2 / 2, dt]), df=df)

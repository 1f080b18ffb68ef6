"""Kinematic models. States are grouped by axis: (px, vx, py, vy) or (px, vx, ax, py, ...).

Each array that depends on the time step is a function from steps ``(S,)`` to ``(S, K, ...)``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import factorial

from skjmls._core.types import Floats
from skjmls._model.checks import as_count, as_floats
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model, VaryingJMLS

from ._arguments import one_each, sensor_variance, time_step, variance
from ._chains import sticky, sticky_over
from ._continuous import at_each_step

ByStep = dict[str, Callable[[Floats], Floats]]


def _coasting(order: int, n_dims: int, n_modes: int, steps: Floats) -> Floats:
    lag = abs(np.arange(order) - np.arange(order)[:, None])
    move = np.triu(steps[:, None, None, None] ** lag / factorial(lag))
    return np.kron(np.eye(n_dims), move).repeat(n_modes, axis=1)


def _gathered_noise(order: int, n_dims: int, variances: Floats, steps: Floats) -> Floats:
    depth = np.arange(order)[::-1]
    power = depth + depth[:, None] + 1
    spread = steps[:, None, None, None] ** power / power
    spread = spread / np.outer(factorial(depth), factorial(depth))
    return variances.reshape(-1, 1, 1) * np.kron(np.eye(n_dims), spread)


def _turning(rates: Floats, steps: Floats) -> Floats:
    angle, straight = np.outer(steps, rates), rates == 0
    cos, sin, divisor = np.cos(angle), np.sin(angle), np.where(straight, 1.0, rates)
    ahead = np.where(straight, steps[:, None], sin / divisor)
    aside, one, zero = 2 * np.sin(angle / 2) ** 2 / divisor, np.ones_like(cos), np.zeros_like(cos)
    move = [
        [one, ahead, zero, -aside],
        [zero, cos, zero, -sin],
        [zero, aside, one, ahead],
        [zero, sin, zero, cos],
    ]
    return np.moveaxis(np.array(move), (0, 1), (2, 3))


def _pushed(commands: Floats, steps: Floats) -> Floats:
    return np.kron(commands, np.column_stack([steps**2 / 2, steps])[:, None])


def _by_mode(name: str, deviations: ArrayLike) -> Floats:
    """Return one variance for each mode, where their number sets that of the modes."""
    variances = variance(name, deviations)
    return one_each(name, variances, variances.size)


def _tracker(
    order: int,
    n_dims: int,
    dt: float | None,
    variances: Floats,
    noise_std: float,
    stay: float,
    df: float | None,
    **others: Callable[[Floats], Floats],
) -> Model:
    """Return white noise integrated ``order`` times along each axis, but for the ``others``."""
    n_dims, n_modes = as_count("n_dims", n_dims, 1), variances.size
    by_step: ByStep = {
        "A": partial(_coasting, order, n_dims, n_modes),
        "Q": partial(_gathered_noise, order, n_dims, variances),
        **others,
    }
    step = np.array([1.0 if dt is None else time_step(dt)])
    arrays: dict[str, Any] = {name: function(step)[0] for name, function in by_step.items()}
    base = JMLS(
        transmat=sticky(n_modes, stay),
        C=np.kron(np.eye(n_dims), np.eye(1, order)),
        R=sensor_variance(noise_std, n_modes, n_dims),
        df=df,
        **arrays,
    )
    if dt is not None:
        return base
    if n_modes > 1:
        by_step["transmat"] = sticky_over(n_modes, base.transmat[0, 0])
    return VaryingJMLS(base, **{k: partial(_at_the_steps, f) for k, f in by_step.items()})


def _at_the_steps(function: Callable[[Floats], Floats], u: Floats) -> Floats:
    if u.shape[1] != 1:
        raise ValueError(
            "With dt=None, input_columns must name one column, which holds the time since the "
            f"previous row; got {u.shape[1]}. For further inputs, use continuous_time."
        )
    return at_each_step(function, u, 0)


@overload
def constant_velocity(
    dt: float = ...,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float = ...,
    n_dims: int = ...,
    stay: float = ...,
    df: float | None = ...,
) -> JMLS: ...
@overload
def constant_velocity(
    dt: None,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float = ...,
    n_dims: int = ...,
    stay: float = ...,
    df: float | None = ...,
) -> VaryingJMLS: ...
def constant_velocity(
    dt: float | None = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    n_dims: int = 2,
    stay: float = 0.95,
    df: float | None = None,
) -> Model:
    """Return a target driven by white acceleration, with its position measured.

    Parameters
    ----------
    dt : float or None, default=1.0
        The sampling period. With None, the one input column holds the time since the previous row.
    accel_std : float or array-like of shape (K,), default=1.0
        The root of the acceleration's spectral density. Several values give several modes.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    n_dims : int, default=2
        Number of axes.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` is None
        With position and velocity for each axis.
    """
    return _tracker(2, n_dims, dt, _by_mode("accel_std", accel_std), noise_std, stay, df)


@overload
def constant_acceleration(
    dt: float = ...,
    *,
    jerk_std: ArrayLike = ...,
    noise_std: float = ...,
    n_dims: int = ...,
    stay: float = ...,
    df: float | None = ...,
) -> JMLS: ...
@overload
def constant_acceleration(
    dt: None,
    *,
    jerk_std: ArrayLike = ...,
    noise_std: float = ...,
    n_dims: int = ...,
    stay: float = ...,
    df: float | None = ...,
) -> VaryingJMLS: ...
def constant_acceleration(
    dt: float | None = 1.0,
    *,
    jerk_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    n_dims: int = 2,
    stay: float = 0.95,
    df: float | None = None,
) -> Model:
    """Return a target driven by white jerk, with its position measured.

    Parameters
    ----------
    dt : float or None, default=1.0
        The sampling period. With None, the one input column holds the time since the previous row.
    jerk_std : float or array-like of shape (K,), default=1.0
        The root of the jerk's spectral density. Several values give several modes.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    n_dims : int, default=2
        Number of axes.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` is None
        With position, velocity and acceleration for each axis.
    """
    return _tracker(3, n_dims, dt, _by_mode("jerk_std", jerk_std), noise_std, stay, df)


@overload
def coordinated_turn(
    turn_rates: ArrayLike,
    dt: float = ...,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float = ...,
    stay: float = ...,
    df: float | None = ...,
) -> JMLS: ...
@overload
def coordinated_turn(
    turn_rates: ArrayLike,
    dt: None,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float = ...,
    stay: float = ...,
    df: float | None = ...,
) -> VaryingJMLS: ...
def coordinated_turn(
    turn_rates: ArrayLike,
    dt: float | None = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    stay: float = 0.95,
    df: float | None = None,
) -> Model:
    """Return a target in the plane that switches between turn rates, with its position measured.

    Parameters
    ----------
    turn_rates : array-like of shape (K,)
        Radians per unit of time, anticlockwise; 0 is straight.
    dt : float or None, default=1.0
        The sampling period. With None, the one input column holds the time since the previous row.
    accel_std : float or array-like of shape (K,), default=1.0
        The root of the white acceleration's spectral density.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` is None
        With the state (px, vx, py, vy).
    """
    rates = as_floats("turn_rates", turn_rates).ravel()
    variances = one_each("accel_std", variance("accel_std", accel_std), len(rates))
    return _tracker(2, 2, dt, variances, noise_std, stay, df, A=partial(_turning, rates))


@overload
def maneuver_commands(
    accelerations: ArrayLike,
    dt: float = ...,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float = ...,
    stay: float = ...,
    df: float | None = ...,
) -> JMLS: ...
@overload
def maneuver_commands(
    accelerations: ArrayLike,
    dt: None,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float = ...,
    stay: float = ...,
    df: float | None = ...,
) -> VaryingJMLS: ...
def maneuver_commands(
    accelerations: ArrayLike,
    dt: float | None = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float = 1.0,
    stay: float = 0.95,
    df: float | None = None,
) -> Model:
    """Return a target that switches between commanded accelerations, with its position measured.

    Parameters
    ----------
    accelerations : array-like of shape (K, n_dims)
        Each mode's acceleration along each axis.
    dt : float or None, default=1.0
        The sampling period. With None, the one input column holds the time since the previous row.
    accel_std : float or array-like of shape (K,), default=1.0
        The root of the spectral density of the white acceleration on top.
    noise_std : float, default=1.0
        The sensor's standard deviation.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` is None
        With position and velocity for each axis.
    """
    commands = as_floats("accelerations", accelerations)
    if commands.ndim != 2:
        raise ValueError(f"accelerations must be (n_modes, n_dims); got shape {commands.shape}.")
    variances = one_each("accel_std", variance("accel_std", accel_std), len(commands))
    pushed = partial(_pushed, commands)
    return _tracker(2, commands.shape[1], dt, variances, noise_std, stay, df, state_offset=pushed)

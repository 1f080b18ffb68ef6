"""Ready-made linear trackers. States are grouped by axis: (px, vx, py, vy) or (px, vx, ax, ...)."""

from typing import overload

from numpy.typing import ArrayLike

from skjmls._model.checks import as_floats
from skjmls._model.jmls import JMLS
from skjmls._model.varying import Model

from ._arguments import by_mode, one_each, variance
from ._kinematics import Motion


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
    dt: float | None = ...,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float | None = ...,
    n_dims: int = ...,
    stay: float = ...,
    df: float | None = ...,
) -> Model: ...
def constant_velocity(
    dt: float | None = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float | None = 1.0,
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
    noise_std : float or None, default=1.0
        The sensor's standard deviation. With None an input column holds each row's, after the time
        step if that is one too.
    n_dims : int, default=2
        Number of axes.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` or ``noise_std`` is None
        With position and velocity for each axis.
    """
    return Motion.integrated(2, n_dims, by_mode("accel_std", accel_std)).model(
        dt, noise_std, stay, df
    )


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
    dt: float | None = ...,
    *,
    jerk_std: ArrayLike = ...,
    noise_std: float | None = ...,
    n_dims: int = ...,
    stay: float = ...,
    df: float | None = ...,
) -> Model: ...
def constant_acceleration(
    dt: float | None = 1.0,
    *,
    jerk_std: ArrayLike = 1.0,
    noise_std: float | None = 1.0,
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
    noise_std : float or None, default=1.0
        The sensor's standard deviation. With None an input column holds each row's, after the time
        step if that is one too.
    n_dims : int, default=2
        Number of axes.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` or ``noise_std`` is None
        With position, velocity and acceleration for each axis.
    """
    return Motion.integrated(3, n_dims, by_mode("jerk_std", jerk_std)).model(
        dt, noise_std, stay, df
    )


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
    dt: float | None = ...,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float | None = ...,
    stay: float = ...,
    df: float | None = ...,
) -> Model: ...
def coordinated_turn(
    turn_rates: ArrayLike,
    dt: float | None = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float | None = 1.0,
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
    noise_std : float or None, default=1.0
        The sensor's standard deviation. With None an input column holds each row's, after the time
        step if that is one too.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` or ``noise_std`` is None
        With the state (px, vx, py, vy).
    """
    rates = as_floats("turn_rates", turn_rates).ravel()
    variances = one_each("accel_std", variance("accel_std", accel_std), len(rates))
    return Motion.turning(rates, variances).model(dt, noise_std, stay, df)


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
    dt: float | None = ...,
    *,
    accel_std: ArrayLike = ...,
    noise_std: float | None = ...,
    stay: float = ...,
    df: float | None = ...,
) -> Model: ...
def maneuver_commands(
    accelerations: ArrayLike,
    dt: float | None = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    noise_std: float | None = 1.0,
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
    noise_std : float or None, default=1.0
        The sensor's standard deviation. With None an input column holds each row's, after the time
        step if that is one too.
    stay : float, default=0.95
        The probability of staying in a mode for a row, or with ``dt=None`` for a unit of time.
    df : float, optional
        Makes the sensor noise Student's t with these degrees of freedom, and ``noise_std`` its
        scale, so that a glitch is not taken for a maneuver.

    Returns
    -------
    JMLS, or VaryingJMLS if ``dt`` or ``noise_std`` is None
        With position and velocity for each axis.
    """
    commands = as_floats("accelerations", accelerations)
    if commands.ndim != 2:
        raise ValueError(f"accelerations must be (n_modes, n_dims); got shape {commands.shape}.")
    variances = one_each("accel_std", variance("accel_std", accel_std), len(commands))
    return Motion.pushed(commands, variances).model(dt, noise_std, stay, df)

"""Ready-made nonlinear trackers: any linear one through a real sensor, and a turn at any rate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjmls._core.types import Floats
from skjmls._model.by_step import shared_by
from skjmls._model.checks import as_floats, require_finite
from skjmls._model.jmls import JMLS
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.varying import Model, VaryingJMLS, base_of

from ._arguments import one_each, one_variance, time_step, variance
from ._kinematics import Motion
from ._sensors import Directions, Globe, Turn

# A turn that is never left starts as one that has lasted this many rows.
_LONGEST_TURN = 100


def _position_in(motion: Any) -> tuple[tuple[int, int], float]:
    """Return the states that a tracker measures, and its sensor's variance."""
    if not isinstance(motion, JMLS | VaryingJMLS | NonlinearJMLS):
        raise TypeError(f"motion must be a tracker, such as constant_velocity(); got {motion!r}.")
    base = base_of(motion)
    states = base.C[0].argmax(axis=1) if base.n_states else []
    if (
        len(states) != 2
        or states[0] >= states[1]
        or (np.eye(base.n_states)[states] != base.C).any()
    ):
        raise ValueError(
            "motion must be a tracker in the plane whose C picks out x and then y, such as "
            "constant_velocity(n_dims=2). For another, write the sensor in a NonlinearJMLS."
        )
    return (int(states[0]), int(states[1])), float(base.R.diagonal(0, 1, 2).max()) or 1.0


def _directions(motion: Any, at: Any, deviations: dict[str, Any]) -> NonlinearJMLS:
    position, functions = _position_in(motion), getattr(motion, "functions", {})
    if "R" in functions:
        raise ValueError(
            f"The noise is set by {' and '.join(deviations)}, so motion cannot take its own from "
            "an input. Leave its noise_std out. For noise by row, call replace(R=function) "
            "afterwards."
        )
    variances = [variance(name, value).ravel() for name, value in deviations.items()]
    places, n_places = None, max(map(len, variances))
    if at is not None:
        typed = require_finite("at", as_floats("at", at), ())
        if typed.shape[-1:] != (2,) or typed.ndim > 2 or not typed.size:
            raise ValueError(
                f"at must be one place (x, y) or a list of them; got shape {typed.shape}."
            )
        places, n_places = tuple(typed.ravel().tolist()), typed.size // 2
    by_place = [
        one_each(name, each, n_places) for name, each in zip(deviations, variances, strict=True)
    ]
    first_column = len(by_step.columns) if (by_step := shared_by(functions)) else 0
    if functions and not by_step:  # as in continuous time
        first_column = 1
    sensor = Directions(*position, len(deviations) == 2, n_places, places, first_column)
    R: Floats = np.diag(np.column_stack(by_place).ravel())
    return NonlinearJMLS(
        motion, observe=sensor, R=R, angles=np.flatnonzero(sensor.periods).tolist()
    )


def range_bearing(
    motion: Model | NonlinearJMLS,
    *,
    at: ArrayLike | None,
    range_std: ArrayLike,
    bearing_std: ArrayLike,
) -> NonlinearJMLS:
    """Return a tracker that is seen by radars.

    Unless it has initial moments, a track starts from its first rows that show a position.

    Parameters
    ----------
    motion : JMLS, VaryingJMLS or NonlinearJMLS
        Any ready-made tracker in the plane. Its own sensor is replaced.
    at : array-like of shape (2,) or (n_radars, 2), or None
        Each radar's place. With None, input columns hold x and y of each radar in turn, after the
        time step if that is one too. There is then one radar, or one for each deviation given.
    range_std : float or array-like of shape (n_radars,)
        The standard deviation of a range.
    bearing_std : float or array-like of shape (n_radars,)
        That of a bearing, in radians.

    Returns
    -------
    NonlinearJMLS
        Its outputs are each radar's range and then its bearing, anticlockwise from the x axis.
    """
    return _directions(motion, at, {"range_std": range_std, "bearing_std": bearing_std})


def bearings(
    motion: Model | NonlinearJMLS, *, at: ArrayLike | None, bearing_std: ArrayLike
) -> NonlinearJMLS:
    """Return a tracker of which only bearings are seen.

    Unless it has initial moments, a track starts from its first rows with two or more bearings.

    Parameters
    ----------
    motion : JMLS, VaryingJMLS or NonlinearJMLS
        Any ready-made tracker in the plane. Its own sensor is replaced.
    at : array-like of shape (2,) or (n_sensors, 2), or None
        Each sensor's place. With None, input columns hold x and y of each sensor in turn, after the
        time step if that is one too. There is then one sensor for each value of ``bearing_std``.
    bearing_std : float or array-like of shape (n_sensors,)
        The standard deviation of a bearing, in radians.

    Returns
    -------
    NonlinearJMLS
        Its outputs are each sensor's bearing, anticlockwise from the x axis.
    """
    return _directions(motion, at, {"bearing_std": bearing_std})


def geodetic(motion: Model | NonlinearJMLS, *, origin: ArrayLike) -> NonlinearJMLS:
    """Return a tracker that is seen as latitude and longitude, across the date line too.

    The states are metres east and north of the origin, in an azimuthal equidistant projection. It
    has the scale of WGS 84 at the origin, and errs by under 0.6% within 1,000 km. Unless the
    tracker has initial moments, a track starts from its first fixes.

    Parameters
    ----------
    motion : JMLS, VaryingJMLS or NonlinearJMLS
        Any ready-made tracker in the plane, in metres. Its sensor noise stays in metres too.
    origin : array-like of shape (2,)
        A latitude and a longitude near the track, in degrees.

    Returns
    -------
    NonlinearJMLS
        Its outputs are the latitude and then the longitude, in degrees.
    """
    typed = as_floats("origin", origin)
    if typed.shape != (2,) or not (abs(typed[0]) <= 90 and np.isfinite(typed[1])):
        raise ValueError(f"origin must be (latitude, longitude) in degrees; got {origin!r}.")
    return NonlinearJMLS(motion, observe=Globe(*_position_in(motion), tuple(typed.tolist())))


def free_turn(
    dt: float | None = 1.0,
    *,
    accel_std: ArrayLike = 1.0,
    turn_std: float = 0.1,
    noise_std: float | None = 1.0,
    stay: float = 0.95,
    df: float | None = None,
) -> NonlinearJMLS:
    """Return a target in the plane that flies straight or turns at a rate of its own.

    Mode 0 is straight, and sets the rate to zero. In mode 1 the rate is a random walk.

    Parameters
    ----------
    dt : float or None, default=1.0
        The sampling period. With None, the first input column holds the time since the previous
        row.
    accel_std : float or array-like of shape (2,), default=1.0
        The root of the white acceleration's spectral density, for both modes or for each.
    turn_std : float, default=0.1
        The same for the turn rate: over a time ``t`` its variance grows by ``turn_std**2 * t``.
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
    NonlinearJMLS
        With the state (px, vx, py, vy, rate) and the position measured. The rate is in radians per
        unit of time, anticlockwise.
    """
    variances = one_each("accel_std", variance("accel_std", accel_std), 2)
    drift = one_variance("turn_std", turn_std, "Q").item()
    step = None if dt is None else time_step(dt)
    base = Motion.integrated(2, 2, variances).with_turn_rate(drift).model(dt, noise_std, stay, df)
    duration = (step or 1.0) / max(base_of(base).transmat[1, 0], 1 / _LONGEST_TURN)
    return NonlinearJMLS(base, move=[None, Turn(step, drift * duration)])

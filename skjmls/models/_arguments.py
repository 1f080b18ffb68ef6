"""Checks of the model builders' arguments."""

from collections.abc import Collection
from typing import Any

import numpy as np

from skjmls._core.types import Floats
from skjmls._model.checks import as_floats

Shape = tuple[int, ...]

_IRREGULAR_TIME = (
    "For irregular time, pass dt=None or use skjmls.models.continuous_time. Both read each row's "
    "time step from an input column."
)


def _way_to_vary(matrix: str) -> str:
    return (
        f"For other values by mode or by entry, call .replace({matrix}=...) on the model; for "
        f"values by row, use VaryingJMLS(model, {matrix}=function)."
    )


def _shape(value: Any) -> Shape:
    return np.asarray(value, dtype=object).shape  # as objects, a ragged list has one too


def _one_number(name: str, value: Any, way_out: str) -> float:
    if np.prod(_shape(value)) != 1:
        raise ValueError(
            f"{name} must be one number; got an array of shape {_shape(value)}. {way_out}"
        )
    if value is None or np.asarray(value).dtype.kind in "mMSU":  # NumPy would convert these
        raise ValueError(f"{name} must be a plain number; got {value!r}.")
    return as_floats(name, value).item()


def number(name: str, value: Any, matrix: str) -> float:
    """Check one number, which sets the model's ``matrix``."""
    return _one_number(name, value, _way_to_vary(matrix))


def time_step(dt: Any) -> float:
    """Check a sampling period."""
    step = _one_number("dt", dt, _IRREGULAR_TIME)
    if not 0 < step < np.inf:
        raise ValueError(f"dt must be positive and finite; got {dt!r}.")
    return step


def probability(name: str, value: Any) -> float:
    """Check a transition probability."""
    checked = number(name, value, "transmat")
    if not 0 <= checked <= 1:
        raise ValueError(f"{name} is a probability and must lie in [0, 1]; got {value!r}.")
    return checked


def variance(name: str, deviation: Any) -> Floats:
    """Square standard deviations, refusing a negative one."""
    array = as_floats(name, deviation)
    if not (array >= 0).all():
        raise ValueError(f"{name} is a standard deviation and cannot be {deviation!r}.")
    return array**2


def one_variance(name: str, deviation: Any, matrix: str, also: Collection[Shape] = ()) -> Floats:
    """Square one standard deviation, or an array whose shape is among ``also``."""
    return variance(
        name, deviation if _shape(deviation) in also else number(name, deviation, matrix)
    )


def sensor_variance(noise_std: Any, n_modes: int, n_obs: int = 1) -> Floats:
    """Square ``noise_std``: one number, or an array that can only be read as ``R`` is."""
    matrices: list[Shape] = [(n_obs, n_obs), (n_modes, n_obs, n_obs)]
    by_mode: list[Shape] = [(n_modes,)] if n_obs == 1 else []
    return one_variance("noise_std", noise_std, "R", also=matrices + by_mode)


def one_each(name: str, values: Floats, n_modes: int) -> Floats:
    """Expand one number, or one for each mode, to ``(n_modes,)``."""
    if values.shape not in ((), (1,), (n_modes,)):
        raise ValueError(f"{name} must be one number or {n_modes}; got shape {values.shape}.")
    return np.broadcast_to(values, n_modes)


def by_mode(name: str, deviations: Any) -> Floats:
    """Return one variance for each mode, where their number sets that of the modes."""
    variances = variance(name, deviations)
    return one_each(name, variances, variances.size)

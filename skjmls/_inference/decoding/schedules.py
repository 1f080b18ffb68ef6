"""Cooling schedules."""

import inspect
from collections.abc import Callable

import numpy as np

from skjmls._core.types import Floats

SCHEDULES = ("linear", "exponential", "polynomial", "logarithmic")


def _from_callable(schedule: Callable[..., float], n_iter: int) -> Floats:
    try:
        inspect.signature(schedule).bind(0)
        values = np.array([schedule(i) for i in range(n_iter)], dtype=np.float64)
    except TypeError:
        values = np.array([schedule(i, n_iter) for i in range(n_iter)], dtype=np.float64)
    if values.shape != (n_iter,) or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("schedule must return one positive, finite temperature at each iteration.")
    return values


def temperatures(
    schedule: str | Callable[..., float], start: float, end: float, n_iter: int
) -> Floats:
    """Return the temperature of each iteration."""
    if callable(schedule):
        return _from_callable(schedule, n_iter)
    if end > start:
        raise ValueError(f"end_temperature={end} is above start_temperature={start}.")
    progress = np.linspace(0, 1, n_iter)
    if schedule in ("polynomial", "logarithmic"):
        progress = np.log1p(np.arange(n_iter)) / np.log(max(n_iter, 2))
    if schedule in ("linear", "logarithmic"):
        return 1 / ((1 - progress) / start + progress / end)
    return start * (end / start) ** progress

"""Transition matrices, and checks that the model builders share."""

from typing import Any

import numpy as np

from .._core.jit import Floats
from .._model.checks import as_count, as_floats


def sticky(n_modes: int, stay: float) -> Floats:
    """Return a transition matrix that stays with one probability and otherwise moves evenly.

    Parameters
    ----------
    n_modes : int
        Number of modes.
    stay : float
        The probability of staying.

    Returns
    -------
    ndarray of shape (n_modes, n_modes)
        The matrix.
    """
    stay = probability("stay", stay)
    if as_count("n_modes", n_modes, 1) == 1:
        return np.ones((1, 1))
    return np.where(np.eye(n_modes) > 0, stay, (1 - stay) / (n_modes - 1))


def probability(name: str, value: float) -> float:
    """Check a probability."""
    if not 0 <= value <= 1:
        raise ValueError(f"{name} is a probability and must lie in [0, 1]; got {value!r}.")
    return float(value)


def variance(name: str, deviation: Any) -> Floats:
    """Square a standard deviation, refusing a negative one."""
    array = as_floats(name, deviation)
    if not (array >= 0).all():
        raise ValueError(f"{name} is a standard deviation and cannot be {deviation!r}.")
    return array**2


def one_each(name: str, values: Floats, n_modes: int) -> Floats:
    """Expand one number, or one for each mode, to ``(n_modes,)``."""
    if values.shape not in ((), (1,), (n_modes,)):
        raise ValueError(f"{name} must be one number or {n_modes}; got shape {values.shape}.")
    return np.broadcast_to(values, n_modes)


def companion(coefficients: Floats, size: int) -> Floats:
    """Return the matrices that shift lags down and put an autoregression on top."""
    A = np.zeros((*coefficients.shape[:-1], size, size)) + np.eye(size, k=-1)
    A[..., 0, : coefficients.shape[-1]] = coefficients
    return A


def first_entry(values: Any, size: int) -> Floats:
    """Return matrices that are zero but for these values at the top left."""
    return np.multiply.outer(values, np.diag(np.eye(size)[0]))

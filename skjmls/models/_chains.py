"""Transition and companion matrices that the model builders share."""

from typing import Any

import numpy as np

from skjmls._core.types import Floats
from skjmls._model.checks import as_count

from ._arguments import probability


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


def memory_of(n_modes: int, stay: float) -> float:
    """Return the second eigenvalue of ``sticky(n_modes, stay)``, whose powers it so gives."""
    if stay < 1 / n_modes:
        raise ValueError(
            f"With dt=None and {n_modes} modes, stay must be at least 1/{n_modes}, which forgets "
            f"the mode within a unit of time; got {stay:g}."
        )
    return max(n_modes * stay - 1, 0.0) / (n_modes - 1)


def companion(coefficients: Floats, size: int) -> Floats:
    """Return the matrices that shift lags down and put an autoregression on top."""
    A = np.zeros((*coefficients.shape[:-1], size, size)) + np.eye(size, k=-1)
    A[..., 0, : coefficients.shape[-1]] = coefficients
    return A


def first_entry(values: Any, size: int) -> Floats:
    """Return matrices that are zero but for these values at the top left."""
    return np.multiply.outer(values, np.diag(np.eye(size)[0]))

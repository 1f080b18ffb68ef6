"""The coordinate in which ``df`` is learned: ``log(df - 1)``."""

import math

from scipy.special import polygamma

from .priors import LEAST_INFORMATION

# Tails this heavy already discount a glitch, and still have a variance.
START = 5.0
# Beyond these the likelihood is flat for any length of series that a user has.
_LEAST, MOST = 1e-3, 1e3
# The share of a limit by which an optimisation can stop short of it.
_NEAR = 0.01


def moved(df: float, step: float) -> float:
    """Return ``df`` after a step in the coordinate."""
    return 1 + math.exp(min(max(math.log(df - 1) + step, math.log(_LEAST)), math.log(MOST)))


def is_at_a_limit(df: float) -> bool:
    """Say whether ``df`` has gone as far as it can."""
    return not (1 + _NEAR) * _LEAST < df - 1 < (1 - _NEAR) * MOST


def information(df: float, n_rows: float) -> float:
    """Return the coordinate's information, if each row's scale were known."""
    per_row = (df - 1) ** 2 * (polygamma(1, df / 2) / 4 - 1 / (2 * df))
    return float(n_rows * per_row) + LEAST_INFORMATION

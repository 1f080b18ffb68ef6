"""Confidence intervals from standard errors, which stay inside each quantity's range."""

import numpy as np
from scipy.special import expit, logit

from skjmls._core.table.arrays import ARRAYS, COVARIANCES
from skjmls._core.types import Floats

Bounds = tuple[Floats | float, Floats | float]


def bounds_of(name: str, shape: tuple[int, ...]) -> Bounds:
    """Return the range of a learned array's entries, or of ``df``."""
    if name == "df":
        return 1.0, np.inf
    if name in COVARIANCES:
        return np.where(np.eye(shape[-1]) > 0, 0.0, -np.inf), np.inf
    return (0.0, 1.0) if ARRAYS[name].kind == "probabilities" else (-np.inf, np.inf)


def interval(estimate: Floats, margin: Floats, bounds: Bounds) -> tuple[Floats, Floats]:
    """Return the ends, where ``margin`` is a plain interval's half width.

    Between two bounds it is Wilson's, for as many trials as would give that error. Beside one
    bound it is symmetric in the logarithm of the distance from it.
    """
    low, high = map(np.asarray, bounds)
    sign = np.array([-1.0, 1.0]).reshape(2, *[1] * np.ndim(estimate))
    with np.errstate(all="ignore"):
        above, below = estimate - low, high - estimate
        share, pull = above / (high - low), margin**2 / (above * below)
        wilson = (share + pull / 2 + sign * np.sqrt(pull * share * (1 - share) + pull**2 / 4)) / (
            1 + pull
        )
        ends = np.select(
            [np.isfinite(low) & np.isfinite(high), np.isfinite(low), np.isfinite(high)],
            [
                low + (high - low) * wilson.clip(0, 1),
                low + above * np.exp(sign * margin / above),
                high - below * np.exp(-sign * margin / below),
            ],
            estimate + sign * margin,
        )
    return ends[0], ends[1]


def by_log_odds(proba: Floats, margin: Floats) -> tuple[Floats, Floats]:
    """Return ends that are symmetric in the log odds, as an extrapolated probability needs."""
    with np.errstate(all="ignore"):
        step = margin / (proba * (1 - proba))
        return expit(logit(proba) - step), expit(logit(proba) + step)

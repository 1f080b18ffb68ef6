"""What a fit holds fixed for Poisson and Bernoulli outputs, and where it starts them."""

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.families import by_family, with_noise
from skjmls._core.types import Floats, Ints, Mask


def with_family(raw: System, fixed: dict[str, Mask], family: Ints) -> System:
    """Hold their noise at 1 and their lags at 0; ``fixed`` is changed in place."""
    if not len(family):
        return raw
    for name in ("R", "ar"):
        fixed[name] |= np.logical_or.outer(family, family)
    return raw._replace(family=family, R=with_noise(raw.R, family, 1.0))


def mean_signals(family: Ints, y: Floats) -> Floats:
    """Return the signal that gives each one's mean, with half an event added; the others get 0."""
    out = np.zeros(y.shape[1])
    means = (np.nansum(y, axis=0) + 0.5) / ((~np.isnan(y)).sum(axis=0) + 1)
    for each, columns in by_family(family):
        out[columns] = each.link(means[columns])
    return out

"""How surprising a row is: the probability of a row that the prediction makes less likely still."""

import numpy as np
from scipy.special import chdtrc, logsumexp

from skjmls._core.types import Floats
from skjmls._inference.forecasting.one_step import Mixture
from skjmls._inference.forecasting.path_mixture import student_scales

# Parts that weigh less than this cannot move a gate.
_NEGLIGIBLE = 1e-12


def is_outside(law: Mixture, y: Floats, df: float | None, probability: float) -> bool:
    """Say whether a row's observed cells lie outside the densest region with this probability.

    One normal's tail is a chi-squared probability. For a mixture two sums of those fall short of
    it: the first is exact if the parts share their centre, and the second if they lie far apart. A
    row is outside only if both say so.
    """
    seen = ~np.isnan(y)
    if not (size := np.count_nonzero(seen)):
        return False
    scales, shares = (np.ones(1), np.ones(1)) if df is None else student_scales(df)
    weights = np.outer(shares, np.exp(law.log_weights[0]))
    scale, part = np.nonzero(weights > _NEGLIGIBLE)
    mean, weights = law.mean[0, part][:, seen], weights[scale, part]
    cov = law.spread[0, part] + scales[scale, None, None] * law.noise[0, part]
    root = np.linalg.cholesky(cov[:, seen][:, :, seen])
    distances = (np.linalg.solve(root, (y[seen] - mean)[..., None]) ** 2).sum(axis=(1, 2))
    if weights @ chdtrc(size, distances) >= 1 - probability:
        return False
    log_peaks = np.log(weights) - np.log(root.diagonal(0, 1, 2)).sum(axis=1)
    apart = (np.linalg.solve(root, mean.T - mean[..., None]) ** 2).sum(axis=1)
    at_centres = logsumexp(log_peaks[:, None] - apart / 2, axis=0)
    levels = np.maximum(2 * (at_centres - logsumexp(log_peaks - distances / 2)), 0.0)
    return bool(weights @ chdtrc(size, levels) < 1 - probability)

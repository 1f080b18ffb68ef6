"""A value's place in a mixture, as the standard normal value that has the same CDF.

Both tails are summed as logarithms, so a score stays accurate where the CDF would round to 0 or 1.
"""

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from skjmls._core.types import Floats

# A quadrature ends where its weights are this many nats below its sum.
_NEGLIGIBLE = 20.0
_LEAST_VARIANCE = 1e-300


def _normal_tail(distance: Floats, variance: Floats) -> Floats:
    return np.asarray(log_ndtr(-distance / np.sqrt(np.maximum(variance, _LEAST_VARIANCE))))


def _heavy_tail(distance: Floats, spread: Floats, noise: Floats, df: float) -> Floats:
    """Return log P(N(0, spread) + sqrt(noise) t > distance), for flat arrays.

    This is the trapezoid rule in the logarithm of Student's precision, which is accurate to about
    1e-8 of the result. It goes down from the top for as long as any entry still gains.
    """
    shape = df / 2
    step = 1 / math.sqrt(shape + 4)

    def log_weight(node: int) -> float:
        return shape * (node * step - math.expm1(node * step))

    node = 0
    while log_weight(node) > -_NEGLIGIBLE:
        node += 1
    total, mass = np.full(len(distance), -np.inf), -np.inf
    active = np.flatnonzero(noise > 0)
    while node >= 0 or len(active) or log_weight(node) > -_NEGLIGIBLE:
        with np.errstate(over="ignore"):
            variance = spread[active] + noise[active] * np.exp(-node * step)
        term = log_weight(node) + _normal_tail(distance[active], variance)
        total[active] = np.logaddexp(total[active], term)
        mass = np.logaddexp(mass, log_weight(node))
        node -= 1
        if node < 0:
            active = active[log_weight(node) > total[active] - _NEGLIGIBLE]
    return np.where(noise > 0, total - mass, _normal_tail(distance, spread))


def normal_scores(
    log_weights: Floats, gaps: Floats, spread: Floats, noise: Floats, df: float | None
) -> Floats:
    """Return the scores ``(T, m)`` under mixtures with ``log_weights`` of shape ``(T, parts)``.

    The other arrays are ``(T, parts, m)``: the value less each part's mean, which is NaN in a
    missing cell, the part's Gaussian variance, and that of its sensor noise, which ``df`` scales.
    """
    used = ~np.isnan(gaps) & (log_weights > -np.inf)[..., None]
    distance, spread, noise = abs(gaps[used]), np.maximum(spread[used], 0.0), noise[used]
    beyond = np.full(gaps.shape, math.log(0.5))
    if df is None:
        beyond[used] = _normal_tail(distance, spread + noise)
    else:
        beyond[used] = _heavy_tail(distance, spread, noise, df)
    within, weights = np.log1p(-np.exp(beyond)), log_weights[..., None]
    below = logsumexp(weights + np.where(gaps < 0, beyond, within), axis=1)
    above = logsumexp(weights + np.where(gaps < 0, within, beyond), axis=1)
    scores = np.sign(above - below) * ndtri_exp(np.minimum(below, above))
    return np.where(np.isnan(gaps[:, 0]), np.nan, scores)

"""The law of a discrete output whose signal is normal, or a mixture of normals."""

import math

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import factorial, ndtr, ndtri

from skjmls._core.table.families import Family, by_family, expectations
from skjmls._core.types import Floats, Ints

# Gauss and Hermite's rule, and his polynomials at its nodes, scaled to unit variance.
_NODES, _WEIGHTS = hermegauss(16)
_WEIGHTS /= _WEIGHTS.sum()
_ORDERS = np.arange(1, 9)
_POLYNOMIALS = hermevander(_NODES, _ORDERS[-1])[:, 1:] / np.sqrt(factorial(_ORDERS))
# A sum of probabilities cannot resolve a smaller tail.
_LEAST_TAIL = 1e-15
# No larger count is exact in floating point.
_LARGEST = 2.0**53


def on_data_scale(family: Ints, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return the outputs' moments, given those in which a discrete one's signal takes its place.

    The covariances are Mehler's series in the signals' correlations.
    """
    if not len(own := np.flatnonzero(family)):
        return mean, cov
    deviation = np.sqrt(np.maximum(cov.diagonal(0, -2, -1), 0.0))
    signal, spread, mean, cov = mean[..., own], deviation[..., own], mean.copy(), cov.copy()
    _, mean[..., own], noise = expectations(family[own], signal, spread**2)
    if spread.any():
        values = expectations(family[own], signal + np.multiply.outer(_NODES, spread)).mean
        values = np.moveaxis(values, 0, -1) - mean[..., own, None]
        terms = deviation[..., None] * (_ORDERS == 1)
        terms[..., own, :] = values * _WEIGHTS @ _POLYNOMIALS
        scale = np.where(deviation > 0, deviation, 1.0)
        correlation, cov = cov / (scale[..., None] * scale[..., None, :]), np.zeros(cov.shape)
        for term in np.moveaxis(terms, -1, 0)[::-1]:
            cov += term[..., None] * term[..., None, :]
            cov *= correlation
        cov[..., own, own] = values**2 @ _WEIGHTS
    cov[..., own, own] += noise
    return mean, cov


def _normal_cdf(family: Family, y: Floats, mean: Floats, deviation: Floats) -> Floats:
    """Integrate over the signal, or over the output's threshold if that is the narrower."""
    if not deviation.any():
        return family.cdf(y, mean)
    values, index = np.unique(y, return_inverse=True)
    thresholds = family.threshold(values[:, None], _NODES)
    widths = np.sqrt((thresholds - (thresholds @ _WEIGHTS)[:, None]) ** 2 @ _WEIGHTS)
    index = np.broadcast_to(index.reshape(y.shape), mean.shape)
    out, is_wide = np.empty(mean.shape), deviation > widths[index]
    centre, spread = mean[is_wide, None], deviation[is_wide, None]
    out[is_wide] = ndtr((thresholds[index[is_wide]] - centre) / spread) @ _WEIGHTS
    signals = mean[~is_wide, None] + deviation[~is_wide, None] * _NODES
    out[~is_wide] = family.cdf(values[index[~is_wide], None], signals) @ _WEIGHTS
    return out


def _cdf(family: Family, y: Floats, proba: Floats, mean: Floats, variance: Floats) -> Floats:
    """Take ``y`` as ``(rows, outputs)``, and a mixture with the leading axes (row, part)."""
    inside, deviation = (y >= 0) & (y < family.most), np.sqrt(np.maximum(variance, 0.0))
    by_part = _normal_cdf(family, np.where(inside, y, 0.0)[:, None], mean, deviation)
    return np.where(inside, np.einsum("tk,tkj->tj", proba, by_part), y >= 0)


def randomized_scores(
    codes: Ints, y: Floats, uniforms: Floats, proba: Floats, mean: Floats, variance: Floats
) -> Floats:
    """Return Dunn and Smyth's quantile residuals, with NaN in every other cell."""
    out = np.full(y.shape, np.nan)
    for family, own in by_family(codes):
        law = proba, mean[..., own], variance[..., own]
        below, up_to = (_cdf(family, y[:, own] - step, *law) for step in (1, 0))
        share = (below + uniforms[:, own] * (up_to - below)).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)
        out[:, own] = np.where(np.isnan(y[:, own]), np.nan, ndtri(share))
    return out


def _quantile(family: Family, share: float, *law: Floats) -> Floats:
    """Return the least value up to which the probability is at least ``share``, by bisection."""
    high = np.zeros(law[-1][:, 0].shape)
    low = high - 1
    while (short := (_cdf(family, high, *law) < share) & (high < _LARGEST)).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high + 1, high)
    while ((middle := np.floor(low / 2 + high / 2)) > low)[high < _LARGEST].any():
        enough = _cdf(family, middle, *law) >= share
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(high < _LARGEST, high, math.inf)


def write_intervals(
    ends: Floats, codes: Ints, tails: Floats, proba: Floats, mean: Floats, variance: Floats
) -> None:
    """Overwrite the discrete outputs' central intervals, in ``(2, tails, rows, outputs)``."""
    for family, own in by_family(codes):
        for side, shares in zip(ends, (tails, 1 - tails), strict=True):
            for end, share in zip(side, shares, strict=True):
                end[:, own] = _quantile(family, share, proba, mean[..., own], variance[..., own])

"""The switching autoregression that has a segmentation's regimes as its modes, by least squares."""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask
from skjmls._learning.parameters.units import column_moments
from skjmls._model.jmls import JMLS
from skjmls._segmentation.columns import ages, filled

from .recording import without_glitches

# The least noise variance, as a share of its column's; sums of squares resolve no less.
_FLOOR = 1e-10
_BATCH = 2**15


def _whole_rows(series: Series, n_lags: int) -> tuple[Mask, int]:
    """Mark the rows that miss no cell or lag, with as many lags as leave half.

    Columns that are mostly missing are taken as interpolated.
    """
    missing = np.isnan(series.y)
    has_gap = missing[:, missing.mean(axis=0) < 0.5].any(axis=1)
    begins = (series.age == 0) | np.roll(has_gap, 1)
    depth = np.where(has_gap & ~has_gap.all(), -1, ages(begins))
    n_lags = min(n_lags, int(np.median(depth[depth >= 0])))
    return depth >= n_lags, n_lags


def _grams(u: Floats, y: Floats, rows: Ints, n_lags: int) -> Floats:
    """Sum the products of (1, inputs, lags, outputs)."""
    size = 1 + u.shape[1] + (n_lags + 1) * y.shape[1]
    gram, lags = np.zeros((size, size)), np.roll(np.arange(n_lags + 1), -1)
    for batch in np.array_split(rows, 1 + len(rows) // _BATCH):
        own = y[batch[:, None] - lags].reshape(len(batch), (n_lags + 1) * y.shape[1])
        columns = np.column_stack([np.ones(len(batch)), u[batch], own])
        gram += columns.T @ columns
    return gram


def _regressions(grams: Floats, n_regressors: int, m: int) -> tuple[Floats, Floats]:
    """Return each mode's coefficients, and its noise with ``m`` pseudo-rows of all the modes'.

    A mode takes only as many regressors as it has two rows for.
    """
    cross, counts = grams[:, :n_regressors, -m:], grams[:, :1, :1]
    is_excess = 2 * np.arange(n_regressors) > counts
    ridge = np.where(is_excess, 1e9, 1e-9) * (1 + counts) * np.eye(n_regressors)
    coefficients = np.linalg.solve(grams[:, :n_regressors, :n_regressors] + ridge, cross)
    root = psd.factor(psd.symmetric(grams[:, -m:, -m:] - psd.transpose(cross) @ coefficients))
    scatter = root @ psd.transpose(root)
    noise = (scatter + m * scatter.sum(axis=0) / counts.sum()) / (counts + m)
    return psd.transpose(coefficients), psd.symmetric(noise) + _FLOOR * np.eye(m)


def _order_by_bic(grams: Floats, n_given: int, n_lags: int, m: int) -> int:
    counts, scores = grams[:, 0, 0], []
    for order in range(n_lags + 1):
        size = n_given + order * m
        if order and counts.max() < 2 * (size + m):
            break
        misfit = counts @ np.linalg.slogdet(_regressions(grams, size, m)[1]).logabsdet
        scores.append(misfit + size * m * np.log(counts + 1).sum())
    return int(np.argmin(scores))


def _transitions(path: Ints, age: Ints, n_modes: int) -> Floats:
    """Count the moves, and share one more out of each mode among all of them."""
    moves = (path[:-1] * n_modes + path[1:])[age[1:] > 0]
    counts = np.bincount(moves, minlength=n_modes**2).reshape(n_modes, -1) + 1 / n_modes
    return counts / counts.sum(axis=1, keepdims=True)


def model_of(series: Series, path: Ints, n_lags: int, is_exact: bool) -> JMLS:
    """Fit a mode to each regime, with ``n_lags`` lags if ``is_exact`` and otherwise up to that."""
    series, n_modes, m = without_glitches(series), path.max() + 1, series.y.shape[1]
    (y_mean, y_scale), (u_mean, u_scale) = column_moments(series.y), column_moments(series.u)
    y, u = (filled(series) - y_mean) / y_scale, (series.u - u_mean) / u_scale
    (is_whole, usable), n_given = _whole_rows(series, n_lags), 1 + u.shape[1]
    grams = np.array(
        [_grams(u, y, np.flatnonzero(is_whole & (path == k)), usable) for k in range(n_modes)]
    )
    order = usable if is_exact else _order_by_bic(grams, n_given, usable, m)
    coefficients, noise = _regressions(grams, n_given + order * m, m)
    n_lags = n_lags if is_exact else order
    ar = np.zeros((n_modes, n_lags, m, m))
    ar[:, :order] = coefficients[..., n_given:].reshape(n_modes, m, order, m).swapaxes(1, 2)
    ar = ar * y_scale[:, None] / y_scale
    D = coefficients[..., 1:n_given] * y_scale[:, None] / u_scale
    presample = {
        "init_lag_mean": np.tile(y_mean, n_lags),
        "init_lag_cov": np.diag(np.tile(y_scale**2, n_lags)),
    }
    return JMLS(
        transmat=_transitions(path, series.age, n_modes),
        startprob=np.bincount(path) / len(path),
        obs_offset=y_mean + coefficients[..., 0] * y_scale - D @ u_mean - ar.sum(axis=1) @ y_mean,
        R=noise * np.outer(y_scale, y_scale),
        D=D if u.shape[1] else None,
        **({"ar": ar, **presample} if n_lags else {}),
    )

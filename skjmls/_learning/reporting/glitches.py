"""Find the readings that stand far out, and that the next rows do not follow through their lags.

A shock of the model's own noise carries on through the lags, however large it is. A glitch does
not, and a fit can only agree with it by shrinking the lags' coefficients. So the fit cannot be the
judge. Each mode's regression is found anew without the far readings, and predicts the rows after
each: once from the reading as it is, and once from the reading before it.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtri, fdtri, gammaln, logsumexp

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Mask
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.parallel.workers import Workers
from skjmls._model.family import ALL_GAUSSIAN
from skjmls._model.varying import Model
from skjmls._segmentation.columns import lagged, sentinels

# A far reading is this many typical distances from the median of this many neighbours.
_FAR, _NEIGHBOURS = 8.0, 9
# Where more of a column than this is far, it has noisy stretches and not a few glitches.
_MOST_FAR = 0.15
# One shock may undo another by chance, so errors are weighed as Student's, by the best of these.
_DFS = 1.0, 2.0, 3.0, 5.0
# A row counts against a reading only if normal noise would miss by as much this rarely.
_RARELY = 1e-3
# The shares of glitches among the large shocks that are tried, and the odds that are evidence.
_SHARES, _ODDS = np.array([0.9, 0.3, 0.03, 0.003]), 300.0
# A mode's regression needs this many rows, and two more for each regressor.
_LEAST_ROWS = 15
# A glitch misleads the filter about the next rows' modes, so each keeps this probability.
_DOUBT = 0.01


class _Rows(NamedTuple):
    """Some rows of a regression, with their mode probabilities."""

    X: Floats
    y: Floats
    proba: Floats

    def take(self, rows: Mask) -> "_Rows":
        return _Rows(self.X[rows], self.y[rows], self.proba[rows])


class _Regression:
    """One mode's least squares, with Student's law for the errors."""

    def __init__(self, rows: _Rows, k: int) -> None:
        weights, m = rows.proba[:, k] / rows.proba[:, k].sum(), rows.y.shape[1]
        self.k, self.count = k, rows.proba[:, k].sum()
        self.x_mean, self.y_mean = weights @ rows.X, weights @ rows.y
        X, y = rows.X - self.x_mean, rows.y - self.y_mean
        self.inverse = psd.inverse(X.T * weights @ X)
        self.slopes = self.inverse @ (X.T * weights @ y)
        errors = (y - X @ self.slopes) / np.sqrt(1 - (X.shape[1] + 1) / self.count)
        self.cov = errors.T * weights @ errors
        self.white, self.log_det = psd.whitener(self.cov)
        distance = ((errors @ self.white.T) ** 2).sum(axis=1)
        order = np.argsort(distance)
        median = max(distance[order[weights[order].cumsum().searchsorted(0.5)]], 1e-6)
        laws = [(df, median / m / fdtri(m, df, 0.5)) for df in _DFS]
        self.law = max(laws, key=lambda law: weights @ _student(distance, m, *law))

    def distance(self, rows: _Rows) -> Floats:
        """Return the squared misses in deviations, with allowance for the slopes' own error."""
        X = rows.X - self.x_mean
        misses = (rows.y - self.y_mean - X @ self.slopes) @ self.white.T
        return (misses**2).sum(axis=1) / (1 + (X @ self.inverse * X).sum(axis=1) / self.count)

    def log_density(self, rows: _Rows) -> Floats:
        """Return the log density of those misses."""
        return _student(self.distance(rows), len(self.cov), *self.law) - self.log_det / 2


def _student(distance: Floats, m: int, df: float, scale: float) -> Floats:
    """Return Student's log density, in units of the standard normal's peak."""
    peak = gammaln((df + m) / 2) - gammaln(df / 2) - m / 2 * np.log(df * scale / 2)
    return np.asarray(peak - (df + m) / 2 * np.log1p(distance / df / scale))


def find_glitches(model: Model, series: Series, n_lags: int) -> Mask:
    """Mark the cells that are glitches to a regression on this many lags, in a fit's modes."""
    found = sentinels(series) & (np.roll(series.age, -1) > 0)[:, None]  # which need no judging
    has_lags = np.broadcast_to(np.array(model.family) == ALL_GAUSSIAN, model.n_obs)
    found &= has_lags
    columns = np.flatnonzero(has_lags & (np.isnan(series.y).mean(axis=0) < 0.5))
    if not len(columns):
        return found
    y, lags = series.y[:, columns], range(1, n_lags + 1)
    without = np.column_stack([_mended(column) for column in y.T])
    far = (without != y) & ~np.isnan(y)
    if not (is_far := far.any(axis=1)).any():
        return found
    filtered, others = Filter(model).run(series, Workers(), model.n_states > 0), [series.u]
    if model.n_states:
        others += [series.u_state, lagged(filtered.mean, series.age, range(1, 2))]
    read, mended = (
        _Rows(np.hstack([lagged(each, series.age, lags), *others]), each, filtered.proba)
        for each in (y, without)
    )
    follows = np.asarray(lagged(is_far[:, None], series.age, lags).any(axis=1))
    log_odds, n_shocks = _log_odds(read, mended, series.age >= n_lags, is_far, follows)
    if _is_evidence(log_odds[is_far & ~follows], n_shocks):
        found[:, columns] |= far & (log_odds > 0)[:, None]
    return found


def _mended(column: Floats) -> Floats:
    """Put in the place of each far reading the last that was not, or else the median."""
    seen, mended = ~np.isnan(column), column.copy()
    values = column[seen]
    medians = median_filter(values, _NEIGHBOURS, mode="mirror")
    distances = abs(values - medians)
    is_near = distances <= _FAR * (np.median(distances[distances > 0]) if distances.any() else 0)
    if is_near.mean() >= 1 - _MOST_FAR:
        last = np.maximum.accumulate(np.where(is_near, np.arange(len(values)), -1))
        mended[seen] = np.where(last < 0, medians, values[last])
    return mended


def _log_odds(
    read: _Rows, mended: _Rows, has_lags: Mask, is_far: Mask, follows: Mask
) -> tuple[Floats, int]:
    """Give each row the log odds that its run is glitches, and not shocks.

    A run is some far rows with no more than the lags between them, and the rows that follow.
    Also count the large shocks that carried on so well that they did not stand out.
    """
    whole = has_lags & ~np.isnan(np.hstack([read.X, read.y])).any(axis=1)
    clean, after = read.take(whole & ~is_far & ~follows), whole & ~is_far & follows
    enough = clean.proba.sum(axis=0) > _LEAST_ROWS + 2 * clean.X.shape[1]
    if not enough.any() or not after.any():
        return np.zeros(len(whole)), 0
    fits = [_Regression(clean, int(k)) for k in np.flatnonzero(enough)]
    chance = _log_chance(read, mended, whole & is_far, whole, fits[0].cov)[after]
    as_read, as_mended = (
        np.logaddexp(_log_density(fits, rows.take(after)), chance) for rows in (read, mended)
    )
    # After a shock, only a share of the rows fall near, and only those are judged.
    by_row = as_mended - as_read + np.log(after.sum() / (whole & follows).sum())
    run, limit = np.cumsum(is_far & ~follows), chdtri(read.y.shape[1], _RARELY)
    log_odds = np.bincount(run[after], by_row, run[-1] + 1)[run]
    missed = np.isin(run, run[after][_distance(fits, read.take(after)) > limit])
    n_shocks = int((_distance(fits, clean) > limit).sum())
    return np.where(missed, log_odds, np.minimum(log_odds, 0.0)), n_shocks


def _by_mode(fits: list[_Regression], rows: _Rows) -> Floats:
    """Return each mode's log density with its probability, of which none is ruled out."""
    proba = rows.proba[:, [fit.k for fit in fits]].T + _DOUBT
    return np.asarray([fit.log_density(rows) for fit in fits] + np.log(proba / proba.sum(axis=0)))


def _log_density(fits: list[_Regression], rows: _Rows) -> Floats:
    return np.asarray(np.logaddexp.reduce(_by_mode(fits, rows), axis=0))


def _distance(fits: list[_Regression], rows: _Rows) -> Floats:
    """Return the squared miss of each row's likeliest mode."""
    likeliest = _by_mode(fits, rows).argmax(axis=0)
    return np.array([fit.distance(rows) for fit in fits])[likeliest, np.arange(len(rows.y))]


def _log_chance(read: _Rows, mended: _Rows, far: Mask, whole: Mask, cov: Floats) -> Floats:
    """Return the log density of a row that is as wild as its mode's far ones, but fell near."""
    jumps, proba = (read.y - mended.y)[far], read.proba[far]
    counts = proba.sum(axis=0) + NOT_ZERO
    scatter = np.einsum("tk,ti,tj->kij", proba / counts, jumps, jumps)
    log_rate = np.log(counts / (read.proba[whole].sum(axis=0) + NOT_ZERO))
    log_peak = log_rate - psd.whitener(cov + scatter)[1] / 2
    return np.asarray(logsumexp(np.log(read.proba + NOT_ZERO) + log_peak, axis=1))


def _is_evidence(log_odds: Floats, n_shocks: int) -> bool:
    """Say whether the runs together show that some share of them are glitches."""
    terms = np.logaddexp(np.log1p(-_SHARES), np.log(_SHARES) + log_odds[:, None]).sum(axis=0)
    return bool(logsumexp(terms + n_shocks * np.log1p(-_SHARES)) > np.log(_ODDS * len(_SHARES)))

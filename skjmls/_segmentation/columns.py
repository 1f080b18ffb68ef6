"""Rough columns for a search: a series' own past and future, without its gaps or its outliers."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from skjmls._core.algebra import psd
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints, Mask

# An outlier is this many typical distances from the median of its neighbours, and rarer than this.
_FAR, _RARE = 6.0, 0.05
# A sentinel, such as -9999, is this many times further out than all but the rare values.
_ABSURD = 100.0
# The least share of a variance that sums of squares can resolve.
RESOLVED = 1e-10
# A regression ignores the directions whose singular values are below this share of the largest.
COLLINEAR = 1e-8
# The quantiles between which no outlier lies.
BULK = _RARE, 1 - _RARE
# The median of this many rows ignores three outliers in a row, and follows a stay of four.
_NEIGHBOURS = 7
# Rows with a guessed lag are blanked only while that loses less than this share of all.
_MOST_BLANKED = 0.3


def ages(begins: Mask) -> Ints:
    """Return each row's position in its sequence, given the rows that begin one."""
    rows = np.arange(len(begins))
    return rows - np.maximum.accumulate(rows * begins)


def lagged(values: Floats, age: Ints, lags: range) -> Floats:
    """Put each row's earlier rows side by side, within its sequence; negative lags look ahead."""
    rows = np.arange(len(age))
    starts = rows - age
    ends = np.append(rows[age == 0][1:], len(age))[np.cumsum(age == 0) - 1] - 1
    return np.hstack([values[:, :0], *(values[np.clip(rows - lag, starts, ends)] for lag in lags)])


def whitened(columns: Floats) -> Floats:
    """Return uncorrelated columns of unit mean square that span these."""
    scale, values, vectors = psd.spectrum(columns.T @ columns / len(columns))
    kept = values > RESOLVED
    return columns / scale @ (vectors[:, kept] / np.sqrt(values[kept]))


def unexplained(y: Floats, regressors: Floats) -> Floats:
    """Return the residuals of least squares."""
    white = whitened(regressors)
    return y - white @ (white.T @ y / len(y))


def filled(series: Series) -> Floats:
    """Return the observations with their gaps interpolated."""
    y, rows = series.y.copy(), np.arange(len(series))
    for column in y.T:
        seen = ~np.isnan(column)
        column[:] = np.interp(rows, rows[seen], column[seen]) if seen.any() else 0.0
    return y


def without_outliers(series: Series) -> Series:
    """Blank the rows that stand far from their neighbours; a change of level does not."""
    y = filled(series)
    distances = abs(y - median_filter(y, size=(_NEIGHBOURS, 1), mode="mirror"))
    typical = np.array([np.median(each[each > 0]) if each.any() else 1.0 for each in distances.T])
    worst = (distances / typical).max(axis=1)
    stray = worst > max(_FAR, np.quantile(worst, 1 - _RARE))
    return replace(series, y=np.where(stray[:, None], np.nan, series.y))


def sentinels(series: Series) -> Mask:
    """Mark the cells so far out that they alone would set their column's mean and deviation.

    Far readings that follow each other and differ are a level or a shock, and are not marked.
    """
    found = np.zeros(series.y.shape, bool)
    for marks, column in zip(found.T, series.y.T, strict=True):
        seen = column[~np.isnan(column)]
        for values in (seen, np.unique(seen)) if len(seen) else ():  # a stuck sensor counts once
            low, high = np.quantile(values, BULK, method="nearest")
            reach = _ABSURD * (high - low) or np.inf
            marks |= (column < low - reach) | (column > high + reach)
    moves = found[1:] & found[:-1] & (series.y[1:] != series.y[:-1])
    found[1:] &= ~moves
    found[:-1] &= ~moves
    return found


def without_sentinels(series: Series) -> Series:
    """Blank those cells, though not as lags."""
    found = sentinels(series)
    return replace(series, y=np.where(found, np.nan, series.y)) if found.any() else series


def with_filled_lags(series: Series) -> Series:
    """Interpolate the lags, and blank the rows that needed it if those are few."""
    if not series.held.size:
        return series
    whole = replace(series, y=filled(series)).with_lags(series.n_lags)
    guessed = series.misses_a_lag
    blank = guessed & (guessed.mean() < _MOST_BLANKED)
    return replace(whole, y=np.where(blank[:, None], np.nan, series.y))

"""Rough regressors from a series' own past and future."""

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints


def lagged(values: Floats, age: Ints, lags: range) -> Floats:
    """Put each row's earlier rows side by side, within its sequence; negative lags look ahead."""
    rows = np.arange(len(age))
    starts = rows - age
    ends = np.append(rows[age == 0][1:], len(age))[np.cumsum(age == 0) - 1] - 1
    return np.hstack([values[:, :0], *(values[np.clip(rows - lag, starts, ends)] for lag in lags)])


def filled(series: Series) -> Floats:
    """Return the observations with their gaps interpolated."""
    y, rows = series.y.copy(), np.arange(len(series))
    for column in y.T:
        seen = ~np.isnan(column)
        column[:] = np.interp(rows, rows[seen], column[seen]) if seen.any() else 0.0
    return y

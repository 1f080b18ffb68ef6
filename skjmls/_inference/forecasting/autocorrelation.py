"""Test whether a model's normal scores still follow each other."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.parallel.workers import Workers
from skjmls._model.varying import Model

from .one_step import one_step

# The lags that are tested, and the rows from the start of a series that are enough to do so.
_N_LAGS, MOST_ROWS = 10, 20_000


class Autocorrelation(NamedTuple):
    """A test's result, with its most significant lag."""

    p_value: float
    lag: int
    size: float


def testable_scores(model: Model, series: Series) -> Floats:
    """Return the normal scores, with NaN in the rows that rest on an initial law."""
    scores = one_step(Filter(model), series, Workers()).normal_scores
    scores[series.age < max(model.n_lags, min(model.n_states, 1))] = np.nan
    return scores


def lagged_products(scores: Floats, age: Ints, n_lags: int) -> list[Floats]:
    """Return a column's products with itself at each lag from 1, in units of its variance.

    A pair counts if both of its cells are observed and in one sequence.
    """
    seen = scores[~np.isnan(scores)]
    if len(seen) < 2 or not np.ptp(seen):
        return [np.empty(0)] * n_lags
    standard, lags = (scores - seen.mean()) / seen.std(), range(1, n_lags + 1)
    products = ((standard[lag:] * standard[:-lag])[age[lag:] >= lag] for lag in lags)
    return [each[~np.isnan(each)] for each in products]


def box_pierce(scores: Floats, age: Ints) -> Autocorrelation:
    """Test one column, with variances that allow for a changing volatility."""
    by_lag = enumerate(lagged_products(scores, age, _N_LAGS), start=1)
    products = {lag: each for lag, each in by_lag if each.any()}
    if not products:
        return Autocorrelation(1.0, 0, 0.0)
    squares = {lag: each.sum() ** 2 / (each @ each) for lag, each in products.items()}
    lag = max(squares, key=squares.__getitem__)
    return Autocorrelation(chdtrc(len(squares), sum(squares.values())), lag, products[lag].mean())

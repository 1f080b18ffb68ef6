"""Go on from a filter's belief, by making it the initial law of a row that is left empty."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.moments.mixtures import merged_variants


class Belief(NamedTuple):
    """About one row, by the model's modes."""

    proba: Floats
    mean: Floats
    cov: Floats

    @classmethod
    def of(cls, beliefs: Floats, log_proba: Floats, n_modes: int, n_states: int) -> "Belief":
        """Take a filter's, with each mode's variants merged, and without any held cells."""
        log_proba, mean, cov = merged_variants(log_proba, beliefs, n_modes)
        return cls(softmax(log_proba), mean[:, :n_states], cov[:, :n_states, :n_states])


def after(belief: Belief, system: System, series: Series) -> tuple[System, Series]:
    """Begin at the series' first row, which the belief is about.

    A belief does not cover missing lags. So if that row has a gap in or before it, the next rows go
    without the lags that reach back that far.
    """
    has_gap = np.isnan(series.y[0]).any() or np.isnan(series.lags[0]).any()
    y = np.where(np.arange(len(series))[:, None] > 0, series.y, np.nan)
    begins = np.append(True, series.age[1:] == 0)
    age = np.arange(len(y)) - np.maximum.accumulate(np.arange(len(y)) * begins)
    series = replace(series, y=y, age=age)
    if series.log_weight is not None:
        series = replace(series, log_weight=series.log_weight * (np.arange(len(y)) > 0)[:, None])
    proba, mean, cov = (np.array(each, order="C") for each in belief)
    system = system._replace(startprob=proba, init_mean=mean, init_cov=cov[None])
    return system, series.with_lags(series.n_lags) if has_gap else series

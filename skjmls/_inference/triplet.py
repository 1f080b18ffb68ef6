"""The triplet Kalman filter and its two smoothers, as the core's one-mode recursions."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._model.triplet import TripletModel

from .estimates import require_finite
from .exact import exact_smoother
from .filtering import Filter
from .kim import kim_smoother


class TripletEstimates(NamedTuple):
    """The moments of each row, and its score."""

    mean: Floats
    cov: Floats
    obs_mean: Floats
    log_likelihood: Floats


def run_triplet(model: TripletModel, series: Series, method: str) -> TripletEstimates:
    """Filter or smooth one block of sequences."""
    series, n, m = model._clocked(series), model.n_states, model.n_obs
    if method == "filter":
        filtered = Filter(model).run_block(series, True, 0)
        found, scores = filtered.estimates, filtered.log_likelihood
    else:
        smoother = kim_smoother if method == "rts" else exact_smoother
        found, scores = smoother(model, series, True)  # type: ignore[arg-type]
    require_finite(found.cov)
    F, _, offset = model._at(series.age)
    signal = psd.apply(F[:, n:], np.delete(found.mean, np.s_[n : n + m], axis=1)) + offset[:, n:]
    return TripletEstimates(found.mean[:, :n].copy(), found.cov[:, :n, :n].copy(), signal, scores)

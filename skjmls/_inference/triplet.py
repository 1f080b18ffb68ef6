"""The triplet Kalman filter and its two smoothers, as the core's one-mode recursions."""

import numpy as np

from .._core import psd
from .._core.jit import Floats
from .._core.series import Series
from .._model.triplet import TripletModel
from .estimates import Estimates, require_finite
from .exact import exact_smoother
from .filtering import Filter
from .kim import kim_smoother


def run_triplet(
    model: TripletModel, series: Series, method: str
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the states' means and covariances, the observations' means and the rows' scores."""
    series, n, m = model._clocked(series), model.n_states, model.n_obs
    found: Estimates
    if method == "two_filter":
        found, scores = exact_smoother(model, series, True)  # type: ignore[arg-type]
    else:
        filtered = Filter(model).run_block(series, method == "filter", 0)
        found = filtered.estimates if method == "filter" else kim_smoother(model, series, True)  # type: ignore[arg-type]
        scores = filtered.log_likelihood
    require_finite(found.cov)
    F, _, offset = model._at(series.age)
    signal = psd.apply(F[:, n:], np.delete(found.mean, np.s_[n : n + m], axis=1)) + offset[:, n:]
    return found.mean[:, :n].copy(), found.cov[:, :n, :n].copy(), signal, scores

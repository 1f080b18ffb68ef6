"""The triplet Kalman filter and its two smoothers, as the core's one-mode recursions.

The model is (13) of Ait-El-Fquih and Desbouvries, *Bayesian smoothing algorithms in pairwise and
triplet Markov chains*. Their ``x*`` is our state, written ``x`` here, and their ``n`` is the row::

    (x_{n+1}, y_n) = F_n (x_n, y_{n-1}) + w_n,        w_n ~ N(0, Q_n)                  (13), (14)
    x_{n+1} | x_n, y_{0:n} ~ N(A_n x_n + b_n, Qxx - Qxy Qyy^-1 Qyx)                    (20)

Here ``A_n = Fxx - Qxy Qyy^-1 Fyx``, and ``b_n`` is linear in ``y_n`` and ``y_{n-1}``. From (20),
``TripletModel._system`` builds an ordinary model with the state ``(x_n, y_n, y_{n-1})``. It takes a
generalised inverse of ``Qyy``, which is zero in the paper's own example of coloured noise.

``"rts"`` is Proposition 3, run on that longer state by ``kim_smoother`` with one mode::

    K          = P_{n|0:n} A_n' P_{n+1|0:n}^-1                                         (16)
    x_{n|0:N}  = x_{n|0:n} + K (x_{n+1|0:N} - x_{n+1|0:n})                             (17)
    P_{n|0:N}  = P_{n|0:n} + K (P_{n+1|0:N} - P_{n+1|0:n}) K'                          (18)

``"two_filter"`` is Proposition 2, run by ``exact_smoother``::

    p(x_n | y_{0:N})  proportional to  p(x_n, y_{0:n-1}) p(y_{n:N} | x_n, y_{n-1})     (8)-(10)

We count ``y_n`` in the first factor, and carry the second as a likelihood, in ``backward``. The
paper's Gaussian form, (22) and (23), turns it into a posterior, and so needs the prior moments
(24)-(28) and the reversed model of Proposition 5. We need neither.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.moments.estimates import require_finite
from skjmls._model.triplet import TripletModel

from .exact import exact_smoother
from .kim import kim_smoother


class TripletEstimates(NamedTuple):
    """The moments of each row, and its score."""

    mean: Floats
    cov: Floats
    obs_mean: Floats
    obs_var: Floats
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
    missing, variances = np.isnan(series.y), found.cov.diagonal(0, 1, 2)[:, n : n + m]
    outputs = (
        np.where(missing, found.mean[:, n : n + m], signal),
        missing * np.maximum(variances, 0),
    )
    return TripletEstimates(found.mean[:, :n].copy(), found.cov[:, :n, :n].copy(), *outputs, scores)

"""Linearise a sensor about the posterior, where the prediction is too wide for one line.

That happens at the start of a track and after a long gap. The posterior's mode is found by
Gauss-Newton steps, as in Bell and Cathey, *The iterated Kalman filter update as a Gauss-Newton
method*, from the position that the row shows if the sensor can say.
"""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.linearize.row import Equation
from skjmls._core.types import Floats, Ints
from skjmls._model.functions import Named, ReadyMade

from .equations import Beliefs, relinearize

# The steps end once one would gain less than this, in squared deviations.
_SETTLED, _MOST_TRIALS = 1e-2, 60


class _Misfit(NamedTuple):
    """The whitened errors of the prior and the row, and their slopes by the whitened state."""

    point: Floats
    errors: Floats
    slopes: Floats

    @property
    def size(self) -> float:
        return float(self.errors @ self.errors)


def about_the_posterior(sensor: Equation, function: Named, y: Floats, t: int, age: Ints) -> None:
    """Linearise row ``t`` anew in the function's one mode."""
    (k,), rows, seen, periods = function.modes, np.array([t]), ~np.isnan(y), sensor.points.periods
    mean, cov = (each[t % len(each), k] for each in (sensor.about_mean, sensor.about_cov))
    root, n, both = psd.factor(cov), len(mean), np.ix_(seen, seen)

    def misfit(point: Floats) -> _Misfit:
        about = Beliefs((mean + root @ point)[None], np.zeros((1, n, n)))
        line = relinearize(sensor, function, about, rows, age)
        gap = y - line.mean[0]
        gap -= periods * np.round(gap / np.where(periods > 0, periods, np.inf))
        noise_root = np.linalg.cholesky(sensor.noise[t, k][both])
        found = np.linalg.solve(noise_root, np.column_stack([gap, line.slope[0] @ root])[seen])
        return _Misfit(point, np.append(-point, found[:, 0]), np.vstack([np.eye(n), found[:, 1:]]))

    start = np.zeros(n)
    if isinstance(known := function.function, ReadyMade):
        position, at = known.locate(y, sensor.inputs[t]), [known.formula.x, known.formula.y]
        if position is not None:
            start = np.linalg.lstsq(root[at], position - mean[at], rcond=None)[0]
    best, share = misfit(start), 1.0
    for _ in range(_MOST_TRIALS):
        basis, triangle = np.linalg.qr(best.slopes)
        pull = share * basis.T @ best.errors
        if pull @ pull < _SETTLED:
            break
        trial = misfit(best.point + np.linalg.solve(triangle, pull))
        best, share = (trial, min(2 * share, 1.0)) if trial.size < best.size else (best, share / 4)
    spread = np.linalg.solve(triangle.T, root.T)
    mean[:], cov[:] = mean + root @ best.point, spread.T @ spread
    relinearize(sensor, function, Beliefs(mean[None], cov[None]), rows, age)

"""A chain's typical behaviour on a series: how long it stays, and where it moves."""

from collections.abc import Callable

import numpy as np

from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.table.switching import transition_matrices
from skjmls._core.types import Floats
from skjmls._inference.parallel.workers import Workers
from skjmls._model.switching import drivers_of
from skjmls._model.varying import Model, base_of, linear_part

from .filter import Filter


def driver_means(series: Series) -> Floats:
    """Return the means of the inputs and then the outputs; NaN for an output never seen."""
    seen = ~np.isnan(series.y)
    with np.errstate(invalid="ignore"):
        outputs = np.where(seen, series.y, 0.0).sum(axis=0) / seen.sum(axis=0)
    return np.append(series.u.mean(axis=0), outputs)


def transmat_at_means(model: Model, series: Series) -> Floats | None:
    """Return the transitions with the drivers at their means, if there is one such matrix."""
    if not drivers_of(model) or "transmat" in getattr(model, "functions", ()):
        return None
    return transition_matrices(base_of(model)._system(series.u), driver_means(series)[None])[0]


def stay_probabilities(system: System, series: Series, proba: Callable[[], Floats]) -> Floats:
    """Return each mode's probability of lasting another row.

    With drivers it is averaged over the rows that follow the mode, by their ``proba``, since a mode
    can be quick to leave only at values that it never meets.
    """
    if not (system.is_driven and len(later := np.flatnonzero(series.age > 0))):
        return np.diag(system.transmat.mean(axis=0))
    before = proba()[later - 1] + NOT_ZERO
    by_row = transition_matrices(system, series.drivers)[later].diagonal(0, 1, 2)
    return (before * by_row).sum(axis=0) / before.sum(axis=0)


def expected_durations(model: Model, series: Series) -> Floats:
    """Return one over each mode's rate of leaving."""
    system = linear_part(model)._system(series.u)
    stay = stay_probabilities(
        system, series, lambda: Filter(model).run(series, Workers(), states=False).proba
    )
    with np.errstate(divide="ignore"):
        return 1 / (1 - stay)

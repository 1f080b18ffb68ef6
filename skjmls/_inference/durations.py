"""How long a stay in each mode lasts on a series."""

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.table.switching import transition_matrices
from skjmls._core.types import Floats
from skjmls._model.varying import Model

from .filtering import Filter
from .parallel import Workers


def expected_durations(model: Model, series: Series) -> Floats:
    """Return one over each mode's rate of leaving.

    With drivers that rate is averaged over the rows that follow the mode, since a mode can be
    quick to leave only at values that it never meets.
    """
    system, later = model._system(series.u), np.flatnonzero(series.age > 0)
    stay = np.diag(system.transmat.mean(axis=0))
    if system.is_driven and len(later):
        before = Filter(model).run(series, Workers(), states=False).proba[later - 1] + 1e-300
        by_row = transition_matrices(system, series.drivers)[later].diagonal(0, 1, 2)
        stay = (before * by_row).sum(axis=0) / before.sum(axis=0)
    with np.errstate(divide="ignore"):
        return 1 / (1 - stay)

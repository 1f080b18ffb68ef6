"""The gradient: one sweep back over the table, and one call of ``build`` for each coordinate.

A coordinate's *column* is the derivative of the table's terms by it. With many coordinates the
calls of ``build`` cost more than the sweep. But many columns hardly change, as that of a loading
never does, so a climb renews each one less often for as long as its old value proves good.
"""

import numpy as np

from skjmls._core.types import Floats
from skjmls._model.parametric import Refused

from .likelihood import Likelihood, Visit
from .linearized import Linearized
from .survey import Survey

# Columns are kept if there are more than so many, with fewer than so many numbers in all.
_FEW_COLUMNS, _ROOM = 8, 1e7
# An old column is good if it errs by less than this share of the gradient's length.
_GOOD = 0.03
# The most gradients that one column serves.
_LONGEST_WAIT = 8


def _slope(
    likelihood: Likelihood, here: Visit, linear: Linearized, i: int, step: float
) -> tuple[float, Floats | None]:
    """Return one slope, and its column if it has one. At a wall the step is taken backwards."""
    for side in (1, -1):
        point = here.point.copy()
        point[i] += side * step
        try:
            column, moved = linear.difference(likelihood.system(point)), point[i] - here.point[i]
            if column is not None:
                return float(linear.slopes @ column / moved), column / moved
            return (likelihood.visit(point, keep=False).scores - here.scores).sum() / moved, None
        except Refused:
            continue
    return 0.0, None


def _linearize(likelihood: Likelihood, here: Visit) -> Linearized:
    return Linearized(here.system, likelihood.data, here.tables, here.reports)


def gradient(likelihood: Likelihood, here: Visit, steps: Floats) -> Floats:
    """Return the gradient, with ``build`` differenced over ``steps``."""
    linear = _linearize(likelihood, here)
    return np.array([_slope(likelihood, here, linear, i, step)[0] for i, step in enumerate(steps)])


class Gradients:
    """Gives the gradients along a climb. ``exact`` says that the last one used no old column."""

    def __init__(self, likelihood: Likelihood, survey: Survey) -> None:
        self._likelihood, self._steps, size = likelihood, survey.steps, len(survey.steps)
        self._units = np.sqrt(np.diag(survey.curvature()))
        self._columns: list[Floats | None] = [None] * size
        self._age, self._wait, self.exact = np.zeros(size, int), np.ones(size, int), True

    def at(self, here: Visit, exact: bool = False) -> Floats:
        """Return the gradient."""
        linear, size = _linearize(self._likelihood, here), len(self._steps)
        keeps = size > _FEW_COLUMNS and size * len(linear.slopes) < _ROOM
        old = np.array([linear.slope_along(column) for column in self._columns])
        self._age += 1
        due, new = exact | np.isnan(old) | (self._age >= self._wait), old.copy()
        for i in np.flatnonzero(due):
            new[i], column = _slope(self._likelihood, here, linear, int(i), self._steps[i])
            self._columns[i] = column if keeps else None
        good = abs(new - old) / self._units < _GOOD * np.linalg.norm(new / self._units)
        self._wait[due] = np.where(good, np.minimum(2 * self._wait, _LONGEST_WAIT), 1)[due]
        self._age[due], self.exact = 0, bool(due.all())
        return new

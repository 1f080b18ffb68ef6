"""A ``Likelihood`` as a log density, whose gradient takes one sweep back over the table.

Each coordinate then needs only its *column*, the derivative of the table's terms by it. With many
coordinates the columns cost more than the sweep. But many hardly change, as that of a loading never
does, so an optimisation renews each one less often for as long as its old value proves good.
"""

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats, Mask
from skjmls._learning.objectives.log_density import Evaluation, LogDensity
from skjmls._model.parametric import Refused

from .likelihood import Likelihood, Pass
from .linearized import Linearized
from .outer_product import OuterProduct, outer_product

# In one step a logarithm moves by at most the first number. Any other coordinate moves by the
# second share of its size, so that it keeps its sign, or by the third number of standard errors.
_LEAP, _SHARE, _ERRORS = 2.0, 0.8, 3.0
# Columns are kept if there are more than so many, with fewer than so many numbers in all.
_FEW_COLUMNS, _ROOM = 8, 1e7
# An old column is good if it errs by less than this share of the gradient's length. It then serves
# twice as many gradients as before, up to the second number.
_GOOD, _LONGEST_WAIT = 0.03, 8


def derivative(
    likelihood: Likelihood, here: Pass, linear: Linearized, i: int, step: float
) -> tuple[float, Floats | None]:
    """Return the log density's derivative by one coordinate, and its column if it has one."""
    for side in (1, -1):
        point = here.point.copy()
        point[i] += side * step
        try:
            system, moved = likelihood.system(point), point[i] - here.point[i]
            change = likelihood.log_prior(system) - likelihood.log_prior(here.system)
            if (column := linear.difference(system)) is not None:
                return (change + linear.along(column)) / moved, column / moved
            return (change + (likelihood.run(point).scores - here.scores).sum()) / moved, None
        except Refused:
            continue
    return 0.0, None


class AdjointDensity(LogDensity):
    """The density around ``origin``; a coordinate that presses on an infeasible region is held."""

    def __init__(
        self,
        likelihood: Likelihood,
        origin: Floats,
        measured: OuterProduct | None = None,
        held: Mask | None = None,
    ) -> None:
        self.likelihood, self.origin, here = likelihood, origin, likelihood.run(origin, keep=True)
        self.measured = found = measured or outer_product(likelihood, here)
        self.axes = found.axes(found.blocked * found.gradient <= 0 if held is None else ~held)
        self.n_rows, self.centre = len(here.scores), self._of(np.zeros(self.axes.shape[1]), here)
        self._errors = 1 / np.sqrt(np.diag(found.information) + found.missed)
        self._columns: list[Floats | None] = [None] * len(origin)
        self._age, self._wait = np.zeros(len(origin), int), np.ones(len(origin), int)

    def _of(self, point: Floats, here: Pass) -> Evaluation:
        value = here.log_likelihood + self.likelihood.log_prior(here.system)
        return Evaluation(point, here.log_likelihood, value, here)

    def unwhitened(self, point: Floats) -> Floats:
        """Return a point in the likelihood's own coordinates."""
        return self.origin + self.axes @ point

    def _evaluate(self, point: Floats) -> Evaluation:
        return self._of(point, self.likelihood.run(self.unwhitened(point), keep=True))

    def system(self, point: Floats) -> System:
        """Return the parameters at a point."""
        return self.likelihood.system(self.unwhitened(point))

    def gradient(self, at: Evaluation) -> Floats:
        """Return the gradient, with every column renewed."""
        self._age[:] = _LONGEST_WAIT
        return self.quick_gradient(at)

    def quick_gradient(self, at: Evaluation) -> Floats:
        """Return the gradient, with only those columns renewed that are due."""
        here, likelihood, size = at.kept, self.likelihood, len(self.origin)
        linear = Linearized(here.system, likelihood.data, here.tables, here.reports)
        keeps = size > _FEW_COLUMNS and size * len(linear.gradient) < _ROOM
        old = np.array([linear.along(column) for column in self._columns])
        self._age += 1
        due, new = np.isnan(old) | (self._age >= self._wait), old.copy()
        for i in np.flatnonzero(due).tolist():
            new[i], column = derivative(likelihood, here, linear, i, self.measured.steps[i])
            self._columns[i] = column if keeps else None
        good = abs(new - old) * np.linalg.norm(self.axes, axis=1) < _GOOD * np.linalg.norm(
            new @ self.axes
        )
        self._wait[due] = np.where(good, np.minimum(2 * self._wait, _LONGEST_WAIT), 1)[due]
        self._age[due] = 0
        return new @ self.axes

    def safe_share(self, at: Evaluation, step: Floats) -> float:
        """Keep every coordinate from leaping to where the likelihood is flat."""
        stride = np.maximum(_SHARE * abs(at.kept.point), _ERRORS * self._errors)
        longest = np.where(self.likelihood.is_logarithm, _LEAP, stride)
        return 1 / float(np.max(abs(self.axes @ step) / longest, initial=1.0))

"""The free run's squared error, and its minimisation by a trust-region method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats
from skjmls._inference.forecasting.free_run import FreeRun, starting_rows
from skjmls._learning.em.problem import Problem
from skjmls._learning.parameters.points import Parameters
from skjmls._learning.parameters.structure import Structure
from skjmls._segmentation.columns import without_outliers, without_sentinels

# Steps end once one lowers the squared error by less than this share.
_TOLERANCE = 2e-3
# A parameter of 1, in standard units, costs this share of the squared error at the start. That
# keeps the log odds finite, and the switches gradual enough for a few nodes to integrate.
_RIDGE = 2e-5
# A larger error, in standard units, counts as this one.
_DIVERGED = 1e3


class Run(NamedTuple):
    """A system with the mean squared error of its free run."""

    system: System
    error: float
    converged: bool = True


class OutputError:
    """Compares free runs with the cells that are observed, and are no glitches."""

    def __init__(self, problem: Problem, template: System) -> None:
        series = without_sentinels(problem.series)
        series = without_outliers(series) if has_tails(template) else series
        self._runs = FreeRun(series, starting_rows(template.n_lags, template.n_states))
        self._cells = np.flatnonzero(self._runs.is_free[:, None] & ~np.isnan(series.y))
        self._y, self._workers = series.y.take(self._cells), problem.workers
        if not len(self._cells):
            raise ValueError(
                "focus='simulation' needs observations after the rows that start a run."
            )

    def _errors(self, run: Floats) -> Floats:
        return np.nan_to_num(run.take(self._cells) - self._y, nan=_DIVERGED).clip(
            -_DIVERGED, _DIVERGED
        )

    def judged(self, system: System, converged: bool = True) -> Run:
        """Attach the error of the run that a forecast would give."""
        return Run(
            system, float(np.mean(self._errors(self._runs.simulated(system)) ** 2)), converged
        )

    def minimized(self, system: System, structure: Structure, n_steps: int) -> Run:
        """Move the coefficients and the transitions; the noise is held."""
        equations = ByEquation(*(replace(each, blocks=[]) for each in structure.equations))
        parameters = Parameters(system, replace(structure, equations=equations, learns_df=False))
        held = self._runs.start(system)

        def at(point: Floats) -> System:
            return parameters.system(parameters.arrays(point[None])[0], 0)

        def errors(point: Floats) -> Floats:
            self._workers.tick()
            moved = at(point)
            try:
                start = self._runs.start(moved) if moved.n_states else held
                return self._errors(self._runs.mean(moved, start, _DIVERGED))
            except ValueError:  # the first rows have no density
                return np.full(len(self._y), _DIVERGED)

        if not len(parameters.start):
            return self.judged(system)
        weight = np.sqrt(_RIDGE * min(np.sum(errors(parameters.start) ** 2), len(self._y)))
        found = least_squares(
            lambda point: np.append(errors(point), weight * point),
            parameters.start,
            x_scale="jac",
            ftol=_TOLERANCE,
            max_nfev=n_steps,
        )
        return Run(at(found.x), float(np.mean(found.fun[: len(self._y)] ** 2)), found.status > 0)

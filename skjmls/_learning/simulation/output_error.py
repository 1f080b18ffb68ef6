"""The free run's squared error, and its minimisation by a trust-region method."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from skjmls._core.table.arrays import ByEquation, System
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats
from skjmls._inference.forecasting.free_run import PATHS, FreeRun, starting_rows
from skjmls._learning.em.problem import Problem
from skjmls._learning.parameters.points import Parameters
from skjmls._learning.parameters.structure import Structure
from skjmls._model.lags import companion_of
from skjmls._segmentation.columns import without_outliers, without_sentinels

# Steps end once one lowers the squared error by less than this share.
_TOLERANCE = 2e-3
# A parameter of 1, in standard units, costs this share of the squared error at the start. That
# keeps the log odds finite, and the switches gradual enough for a few nodes to integrate.
_RIDGE = 2e-5
# A larger error, in standard units, counts as this one.
_DIVERGED = 1e3
# A sharp threshold far from the drivers' means needs probabilities this small there.
_LEAST_MOVE = 1e-40


class Run(NamedTuple):
    """A system with the mean squared error of its free run."""

    system: System
    error: float
    converged: bool = True


def _growth(system: System) -> Floats:
    """Return how far each mode's largest pole lies outside the unit circle.

    The few paths that linger in such a mode spoil a forecast's mean, so the fit pays for it.
    """
    poles = np.linalg.eigvals(companion_of(system)[0])
    return np.maximum(abs(poles).max(axis=1) - 1, 0)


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
        errors = np.nan_to_num(run.take(self._cells) - self._y, nan=_DIVERGED)
        return errors.clip(-_DIVERGED, _DIVERGED)

    def judged(self, system: System, converged: bool = True, n_paths: int = PATHS) -> Run:
        """Attach the error of the run that a forecast would give."""
        errors = self._errors(self._runs.simulated(system, n_paths))
        return Run(system, float(np.mean(errors**2)), converged)

    def minimized(self, system: System, structure: Structure, n_steps: int) -> Run:
        """Move the coefficients and the transitions; the noise is held."""
        equations = ByEquation(*(replace(each, blocks=[]) for each in structure.equations))
        structure = replace(structure, equations=equations, learns_df=False)
        parameters = Parameters(system, structure, _LEAST_MOVE)
        held, n_cells = self._runs.start(system), len(self._y)

        def at(point: Floats) -> System:
            return parameters.system(parameters.arrays(point[None])[0], 0)

        def errors(moved: System) -> Floats:
            self._workers.tick()
            try:
                start = self._runs.start(moved) if moved.n_states else held
                return self._errors(self._runs.mean(moved, start, _DIVERGED))
            except ValueError:  # the first rows have no density
                return np.full(n_cells, _DIVERGED)

        def residuals(point: Floats) -> Floats:
            moved = at(point)
            return np.concatenate([errors(moved), ridge * point, n_cells**0.5 * _growth(moved)])

        if not len(parameters.start):
            return self.judged(system)
        ridge = np.sqrt(_RIDGE * min(np.sum(errors(at(parameters.start)) ** 2), n_cells))
        found = least_squares(
            residuals, parameters.start, x_scale="jac", ftol=_TOLERANCE, max_nfev=n_steps
        )
        return Run(at(found.x), float(np.mean(found.fun[:n_cells] ** 2)), found.status > 0)

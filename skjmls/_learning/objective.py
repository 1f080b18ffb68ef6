"""The log posterior around one point, in coordinates where a unit is about a standard error."""

import numpy as np

from .._core import psd
from .._core.jit import Floats
from .._core.series import System
from .chart import Chart
from .problem import Fit, Problem

# The step of a finite difference, in the scaled coordinates.
STEP = 1e-3


class Objective:
    """Gives values and gradients: from the smoother if there is an M-step, else by differences."""

    def __init__(self, problem: Problem, origin: System) -> None:
        self.problem, self.analytic = problem, problem.has_m_step(origin)
        if self.analytic:
            statistics = problem.statistics(origin)
            self.chart = Chart(origin, problem.structure, problem.priors, statistics.occupancy)
            metric = self.chart.complete_information(statistics)
        else:
            occupancy = problem.probabilities(origin).sum(axis=0)
            self.chart = Chart(origin, problem.structure, problem.priors, occupancy)
            self.axes = np.eye(self.chart.size)
            metric = self.outer_product(1e-6)
            metric += np.diag(1e-4 * np.diag(metric) + 1e-2)
        scale, values, vectors = psd.spectrum(metric)
        self.axes = (vectors / np.sqrt(np.maximum(abs(values), 1e-11)) / scale[:, None])[
            :, abs(values) > 1e-12
        ]

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return self.axes.shape[1]

    def system(self, point: Floats) -> System:
        """Return the parameters at a point."""
        return self.chart.system(self.axes @ point)

    def outer_product(self, step: float = STEP) -> Floats:
        """Return the sum over rows of the score's outer product at the origin."""
        slopes = np.zeros((self.size, len(self.problem.series)))
        for slope, move in zip(slopes, step * np.eye(self.size), strict=True):
            up, down = (self.problem.scores(self.system(side * move)) for side in (1, -1))
            slope[:] = np.nan_to_num((up - down) / (2 * step), posinf=0.0, neginf=0.0)
        return slopes @ slopes.T

    def _value(self, point: Floats) -> tuple[Fit, float]:
        fit = self.problem.evaluate(self.system(point))
        return fit, fit.log_likelihood + self.chart.log_prior(fit.system)

    def __call__(self, point: Floats) -> tuple[Fit, float, Floats]:
        """Return the fit, the log posterior and its gradient."""
        if not self.analytic:
            moves = STEP * np.eye(self.size)
            changes = [self._value(point + m)[1] - self._value(point - m)[1] for m in moves]
            return *self._value(point), np.array(changes) / (2 * STEP)
        system = self.system(point)
        statistics = self.problem.statistics(system)
        gradient = self.chart.gradient(self.axes @ point, system, statistics)
        value = statistics.log_likelihood + self.chart.log_prior(system)
        return Fit(system, statistics.log_likelihood), value, gradient @ self.axes

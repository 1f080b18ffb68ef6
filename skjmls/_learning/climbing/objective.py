"""The log posterior around one point, in coordinates where a unit is about a standard error."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats

from .coordinates import Coordinates
from .problem import Fit, Problem

# The step of a finite difference, in the scaled coordinates.
STEP = 1e-3


class Evaluation(NamedTuple):
    """A fit with its log posterior, and the gradient of that."""

    fit: Fit
    value: float
    gradient: Floats


class Objective:
    """Gives values and gradients: from the smoother if there is an M-step, else by differences."""

    def __init__(self, problem: Problem, origin: System) -> None:
        self.problem, self.analytic = problem, problem.has_m_step(origin)
        if self.analytic:
            statistics = problem.statistics(origin)
            self.coordinates = Coordinates(
                origin, problem.structure, problem.priors, statistics.occupancy
            )
            metric = self.coordinates.complete_information(statistics)
        else:
            occupancy = problem.probabilities(origin).sum(axis=0)
            self.coordinates = Coordinates(origin, problem.structure, problem.priors, occupancy)
            self.axes = np.eye(self.coordinates.size)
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
        return self.coordinates.system(self.axes @ point)

    def outer_product(self, step: float = STEP) -> Floats:
        """Return the sum over rows of the score's outer product at the origin."""
        slopes = np.zeros((self.size, len(self.problem.series)))
        for slope, move in zip(slopes, step * np.eye(self.size), strict=True):
            up, down = (self.problem.scores(self.system(side * move)) for side in (1, -1))
            slope[:] = np.nan_to_num((up - down) / (2 * step), posinf=0.0, neginf=0.0)
        return slopes @ slopes.T

    def _value(self, point: Floats) -> float:
        fit = self.problem.evaluate(self.system(point))
        return fit.log_likelihood + self.coordinates.log_prior(fit.system)

    def __call__(self, point: Floats) -> Evaluation:
        """Evaluate at a point."""
        system = self.system(point)
        if self.analytic:
            statistics = self.problem.statistics(system)
            fit = Fit(system, statistics.log_likelihood)
            gradient = self.coordinates.gradient(self.axes @ point, system, statistics) @ self.axes
        else:
            fit, moves = self.problem.evaluate(system), STEP * np.eye(self.size)
            changes = [self._value(point + move) - self._value(point - move) for move in moves]
            gradient = np.array(changes) / (2 * STEP)
        return Evaluation(fit, fit.log_likelihood + self.coordinates.log_prior(system), gradient)

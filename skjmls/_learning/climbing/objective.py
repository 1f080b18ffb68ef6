"""The log posterior around one point, in coordinates where a unit is about a standard error."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._learning.parameters.symmetries import state_symmetries

from .coordinates import Coordinates
from .e_step import Statistics
from .mode_bases import Change, ModeBases, has_own_bases
from .problem import Fit, Problem

# The step of a finite difference, in the scaled coordinates.
STEP = 1e-3


class Evaluation(NamedTuple):
    """A fit with its log posterior, and the gradient of that."""

    fit: Fit
    value: float
    gradient: Floats


class _Systems(NamedTuple):
    """A point's two parts, and the parameters before and after the modes' bases have moved."""

    entries: Floats
    bases: Change | None
    unmoved: System
    moved: System


class Objective:
    """Gives values and gradients: from the smoother if there is an M-step, else by differences."""

    def __init__(self, problem: Problem, origin: System) -> None:
        self.problem, self.analytic = problem, problem.has_m_step(origin)
        self._bases: ModeBases | None = None
        if self.analytic:
            statistics = problem.statistics(origin)
            if not np.isfinite(statistics.occupancy).all():  # as an explosive mode in a gap does
                raise np.linalg.LinAlgError("The E-step overflowed.")
            shrinking = problem.pulls(origin, statistics)
            if origin.n_states and has_own_bases(problem.structure) and not shrinking:
                self._bases = ModeBases(origin, problem.structure, statistics)
            self.coordinates = Coordinates(problem.chain(origin), statistics.occupancy, shrinking)
            metric = self.coordinates.complete_information(statistics)
        else:
            occupancy = problem.probabilities(origin).sum(axis=0)
            self.coordinates = Coordinates(problem.chain(origin), occupancy, {})
            self.axes = np.eye(self.coordinates.size)
            metric = self.outer_product(1e-6)
            metric += np.diag(1e-4 * np.diag(metric) + 1e-2)
        scale, values, vectors = psd.spectrum(metric)
        kept = abs(values) > 1e-12
        vectors, sizes = vectors[:, kept], np.sqrt(np.maximum(abs(values[kept]), 1e-11))
        self.axes = vectors / sizes / scale[:, None]
        if idle := self._idle_directions(origin):
            self.axes = self.axes @ null_space(np.array(idle) * scale @ vectors * sizes, 1e-9)

    def _idle_directions(self, origin: System) -> list[Floats]:
        """Return the directions that only redefine the state.

        They would gain a little, very slowly, by fitting an initial distribution that is
        replaced in the end. If that is fixed they are real parameters.
        """
        structure = self.problem.structure
        if not (origin.n_states and structure.start_is_free) or self.problem.varying:
            return []
        found = state_symmetries(origin, structure)
        changes = (
            dict(zip(found, each, strict=True)) for each in zip(*found.values(), strict=True)
        )
        if self._bases is not None:  # each mode's part of them has coordinates of its own
            changes = (
                {name: (each.T * only).T for name, each in change.items()}
                for change in list(changes)
                for only in np.eye(origin.n_modes)
            )
        return [self.coordinates.tangent(change) for change in changes]

    @property
    def size(self) -> int:
        """Number of coordinates."""
        return self.axes.shape[1] + (self._bases.size if self._bases else 0)

    def system(self, point: Floats) -> System:
        """Return the parameters at a point."""
        return self._systems(point).moved

    def _systems(self, point: Floats) -> _Systems:
        entries, bases = self.axes @ point[: self.axes.shape[1]], point[self.axes.shape[1] :]
        system = self.coordinates.system(entries)
        if not (self._bases and len(bases)):
            return _Systems(entries, None, system, system)
        change = self._bases.change(bases)
        return _Systems(entries, change, system, self._bases.apply(change, system))

    def outer_product(self, step: float = STEP) -> Floats:
        """Return the sum over rows of the score's outer product at the origin."""
        slopes = np.zeros((self.size, len(self.problem.series)))
        for slope, move in zip(slopes, step * np.eye(self.size), strict=True):
            up, down = (self.problem.scores(self.system(side * move)) for side in (1, -1))
            slope[:] = np.nan_to_num((up - down) / (2 * step), posinf=0.0, neginf=0.0)
        return slopes @ slopes.T

    def _value(self, point: Floats) -> float:
        at = self._systems(point)
        return self.problem.evaluate(at.moved).log_likelihood + self.coordinates.log_prior(
            at.unmoved
        )

    def _gradient(self, at: _Systems, statistics: Statistics) -> Floats:
        by_bases = np.empty(0)
        if self._bases and at.bases:
            by_bases = self._bases.gradient(at.bases, at.moved, statistics)
            statistics = self._bases.undo(at.bases, statistics)
        by_entries = self.coordinates.gradient(at.entries, at.unmoved, statistics) @ self.axes
        return np.concatenate([by_entries, by_bases])

    def __call__(self, point: Floats) -> Evaluation:
        """Evaluate at a point."""
        at = self._systems(point)
        if self.analytic:
            statistics = self.problem.statistics(at.moved)
            fit, gradient = Fit(at.moved, statistics.log_likelihood), self._gradient(at, statistics)
        else:
            fit, moves = self.problem.evaluate(at.moved), STEP * np.eye(self.size)
            changes = [self._value(point + move) - self._value(point - move) for move in moves]
            gradient = np.array(changes) / (2 * STEP)
        return Evaluation(
            fit, fit.log_likelihood + self.coordinates.log_prior(at.unmoved), gradient
        )

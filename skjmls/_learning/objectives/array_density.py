"""The log density of a model's free entries.

Where there is an M-step, the E-step's statistics give the gradient by Fisher's identity, and the
information that known modes and states would have. Otherwise the adjoint method does.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.types import Floats, Mask
from skjmls._learning.em.e_step import Statistics
from skjmls._learning.em.problem import Problem, objective
from skjmls._learning.initial_law.state import with_initial_law
from skjmls._learning.initial_law.stationary import with_stationary_state
from skjmls._learning.parameters.structure import InitialState
from skjmls._learning.parameters.symmetries import state_symmetries
from skjmls._model.parametric import Refused

from .adjoint.density import AdjointDensity
from .adjoint.groups import Grouped
from .adjoint.likelihood import Likelihood
from .coordinates import Coordinates
from .log_density import Evaluation, LogDensity
from .mode_bases import Change, ModeBases, has_own_bases
from .vanished_variances import revived

# The most rows that a gradient by differences may filter, over all the parameters.
_FEW_FILTERED_ROWS = 10_000
# Idle directions that differ by less than this share are the same but for rounding.
_DEPENDENT = 1e-9


def _suits_the_e_step(problem: Problem, system: System) -> bool:
    """With a state seen through discrete outputs, its gradient misses the linearisation's part.

    That moves the optimum by about a tenth of a standard error. A small problem can afford
    differences instead.
    """
    is_small = problem.structure.n_free * len(problem.series) <= _FEW_FILTERED_ROWS
    is_rough = is_discrete(system) and system.n_states and not problem.priors.shrinkage
    return problem.has_m_step(system) and not (is_rough and is_small and problem.path is None)


def density_around(problem: Problem, system: System) -> LogDensity:
    """Return the problem's density, or raise ``LinAlgError`` if the system has no likelihood."""
    if problem.structure.initial_state is InitialState.RENEWED:
        system = with_initial_law(problem, system)
    if problem.structure.initial_state is InitialState.STATIONARY:
        system = with_stationary_state(system)
    try:
        return (ByEStep if _suits_the_e_step(problem, system) else ByAdjoint)(problem, system)
    except Refused as refusal:
        raise np.linalg.LinAlgError(refusal) from None


def _idle_directions(problem: Problem, coordinates: Coordinates, by_mode: bool) -> Floats:
    """Return the directions that only redefine the state, as rows; perhaps in each mode apart.

    They would gain a little, very slowly, by fitting an initial distribution that is replaced in
    the end. If that is fixed they are real parameters.
    """
    origin, structure = coordinates.origin, problem.structure
    if not (origin.n_states and structure.start_is_free) or problem.varying:
        return np.empty((0, coordinates.size))
    found = state_symmetries(origin, structure)
    for name, each in found.items() if by_mode else ():
        apart = np.einsum("ik...,lk->ilk...", each, np.eye(origin.n_modes))
        found[name] = apart.reshape(len(each) * origin.n_modes, *each.shape[1:])
    return coordinates.tangents(found)


class _ArrayDensity(LogDensity):
    """What does not depend on how the gradient is found."""

    problem: Problem

    @property
    def trusted_gain(self) -> float:
        """The priors are taken from the centre, so strong ones must be renewed to the last."""
        return 0.0 if self.problem.priors_are_strong else 1.0

    def recentred(self, at: Evaluation) -> LogDensity:
        return density_around(self.problem, self.system(at.point))

    def escape(self, at: Evaluation, least_gain: float) -> LogDensity | None:
        best = max(revived(self.problem, self.system(at.point)), key=objective, default=None)
        if best is None or objective(best) < at.log_likelihood + least_gain:
            return None
        return density_around(self.problem, best.system)


class _Systems(NamedTuple):
    """A point's two parts, and the parameters before and after the modes' bases have moved."""

    entries: Floats
    bases: Change | None
    unmoved: System
    moved: System


class ByEStep(_ArrayDensity):
    """A point has the whitened entries, and then any ``ModeBases``."""

    least_curvature = 0.01  # the hidden modes and states can hold nearly all of the information

    def __init__(self, problem: Problem, origin: System) -> None:
        self.problem, self.n_rows = problem, len(problem.series)
        statistics = problem.statistics(origin)
        if not np.isfinite(statistics.log_likelihood):
            raise np.linalg.LinAlgError("The E-step overflowed.")
        shrinking, self._bases = problem.pulls(origin, statistics), None
        if origin.n_states and has_own_bases(problem.structure) and not shrinking:
            self._bases = ModeBases(origin, problem.structure, statistics)
        self._coordinates = Coordinates(
            problem.transitions(origin), statistics.occupancy, shrinking
        )
        scale, values, vectors = psd.block_spectrum(
            self._coordinates.complete_information(statistics)
        )
        kept = abs(values) > psd.NULL
        vectors, sizes = vectors[:, kept], np.sqrt(abs(values[kept]))
        self._axes = vectors / sizes / scale[:, None]
        if len(idle := _idle_directions(problem, self._coordinates, self._bases is not None)):
            self._axes = self._axes @ null_space(idle * scale @ vectors * sizes, _DEPENDENT)
        point = np.zeros(self._axes.shape[1] + (self._bases.size if self._bases else 0))
        self.centre = self._of(point, self._systems(point), statistics)

    def _systems(self, point: Floats) -> _Systems:
        entries, bases = self._axes @ point[: self._axes.shape[1]], point[self._axes.shape[1] :]
        system = self._coordinates.system(entries)
        if not (self._bases and len(bases)):
            return _Systems(entries, None, system, system)
        change = self._bases.change(bases)
        return _Systems(entries, change, system, self._bases.apply(change, system))

    def _of(self, point: Floats, systems: _Systems, statistics: Statistics) -> Evaluation:
        value = statistics.log_likelihood + self._coordinates.log_prior(systems.unmoved)
        kept = systems, statistics
        return Evaluation(point, statistics.log_likelihood, value, kept)

    def _evaluate(self, point: Floats) -> Evaluation:
        systems = self._systems(point)
        return self._of(point, systems, self.problem.statistics(systems.moved))

    def system(self, point: Floats) -> System:
        """Return the parameters at a point."""
        return self._systems(point).moved

    def gradient(self, at: Evaluation) -> Floats:
        """Return the gradient."""
        (systems, statistics), by_bases = at.kept, np.empty(0)
        if self._bases and systems.bases:
            by_bases = self._bases.gradient(systems.bases, systems.moved, statistics)
            statistics = self._bases.undo(systems.bases, statistics)
        by_entries = self._coordinates.gradient(systems.entries, systems.unmoved, statistics)
        return np.concatenate([by_entries @ self._axes, by_bases])


class _FreeEntries(Likelihood):
    """The family of systems in which a problem's free entries differ from ``origin``."""

    def __init__(self, problem: Problem, origin: System) -> None:
        occupancy, n_rows = problem.probabilities(origin).sum(axis=0), len(problem.series)
        self.coordinates = Coordinates(problem.transitions(origin), occupancy, {})
        keys = [array.reshape(n_rows, -1) for array in problem.varying.values()]
        self.data = Grouped.of(problem.series, np.hstack(keys) if keys else None)
        self.labels, self.workers = problem.labels, problem.workers
        self._varying = {name: array[self.data.examples] for name, array in problem.varying.items()}

    @property
    def is_logarithm(self) -> Mask:
        return self.coordinates.is_logarithm

    def system(self, point: Floats) -> System:
        try:
            return self.coordinates.system(point)._replace(**self._varying)
        except np.linalg.LinAlgError as error:
            raise Refused(error) from error

    def log_prior(self, system: System) -> float:
        constant = {name: getattr(self.coordinates.origin, name) for name in self._varying}
        return self.coordinates.log_prior(system._replace(**constant))

    def sizes(self, point: Floats) -> Floats:
        return np.ones(len(point))  # the units are standard


class ByAdjoint(_ArrayDensity, AdjointDensity):
    """For arrays that vary by row, and free entries in an equation without noise."""

    def __init__(self, problem: Problem, origin: System) -> None:
        family = _FreeEntries(problem, origin)
        self.problem, self._coordinates = problem, family.coordinates
        super().__init__(family, np.zeros(family.coordinates.size))
        if len(idle := _idle_directions(problem, family.coordinates, by_mode=False)):
            self.axes = self.axes @ null_space(idle @ np.linalg.pinv(self.axes).T, _DEPENDENT)
            self.centre = self.centre._replace(point=np.zeros(self.axes.shape[1]))

    def system(self, point: Floats) -> System:
        """Return the parameters at a point, without the arrays that vary by row."""
        return self._coordinates.system(self.unwhitened(point))

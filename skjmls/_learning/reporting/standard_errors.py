"""How well the data determine the parameters that they can."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import LEARNED, REGRESSIONS, System
from skjmls._core.table.switching import transition_matrices
from skjmls._core.types import Floats
from skjmls._inference.filtering.durations import driver_means
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.em.problem import Problem
from skjmls._learning.objectives.array_density import density_around
from skjmls._learning.objectives.log_density import LogDensity
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.parameters.redundant_inputs import widen
from skjmls._learning.parameters.symmetries import flatten, unflatten, unseen_changes
from skjmls._learning.parameters.units import Units
from skjmls._learning.setup import Setup

# Standard errors cost one pass for each parameter, so larger models go without.
MAX_PARAMETERS = 150
# The step of a difference, in standard errors. Curvature below the second number is lost in them.
_STEP, _FLAT = 1e-3, 1e-5
# With drivers, the errors also hold those of the transitions at the drivers' means, by this name.
AT_MEANS = "transmat_at_means"


class Errors:
    """Standard errors by name, with NaN where there is none, which are found when first asked for.

    They can cost more than the fit, and a grid search never reads them. Until then this holds the
    training rows. It pickles as the plain result, so that a saved estimator does not.
    """

    def __init__(self, find: Callable[[], dict[str, Floats]]) -> None:
        self._found: Callable[[], dict[str, Floats]] | dict[str, Floats] = find

    def __call__(self) -> dict[str, Floats]:
        """Return them."""
        if callable(found := self._found):
            with single_threaded_blas(), np.errstate(all="ignore"):
                found = self._found = found()
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self(),)


class Precision(NamedTuple):
    """What the data determine of each learned array, and of ``df``."""

    n_parameters: int
    free: dict[str, Any]
    identified: dict[str, Any]
    errors: Errors


def _at_means(problem: Problem, system: System, units: Units) -> Floats:
    """Return the transitions at the drivers' means, or nothing if there is no such matrix."""
    if not problem.structure.slopes or "transmat" in problem.varying:
        return np.empty(0)
    means = driver_means(problem.series) * np.append(units.u_scale, units.y_scale)
    means += np.append(units.u_mean.obs, units.y_mean)
    return transition_matrices(system, units.standard_drivers(means)[None])[0]


def standard_errors(
    density: LogDensity, values: Callable[[Floats], Floats], n_identified: int | None = None
) -> Floats:
    """Invert the curvature at the centre, and carry it to some ``values`` by the delta method.

    Only the ``n_identified`` most curved directions count. A value that owes a tenth of its
    variance to flat ones gets NaN.
    """
    moves, gradient = _STEP * np.eye(density.size), density.gradient(density.centre)
    information = np.empty_like(moves)
    for row, move in zip(information, moves, strict=True):
        if (beside := density.at(move)) is None:
            raise np.linalg.LinAlgError("The optimum borders on an infeasible region.")
        row[:] = (gradient - density.gradient(beside)) / _STEP
    curvatures, vectors = np.linalg.eigh(psd.symmetric(information))
    kept = np.argsort(-abs(curvatures))[:n_identified]
    changes = np.array([values(move) - values(-move) for move in moves]) / (2 * _STEP)
    changes = changes.reshape(density.size, len(values(density.centre.point)))
    shares = (vectors.T[kept] @ changes) ** 2 / np.maximum(abs(curvatures[kept]), 1e-14)[:, None]
    variances, doubtful = shares.sum(axis=0), shares[curvatures[kept] < _FLAT].sum(axis=0)
    return np.where(doubtful < 0.1 * variances, np.sqrt(variances), np.nan)


def _errors(problem: Problem, system: System, units: Units, n_identified: int) -> Floats:
    """Return the standard errors of the arrays, of ``df``, and of ``_at_means``, end to end."""
    density = density_around(problem, system)

    def in_users_units(point: Floats) -> Floats:
        standard = density.system(point)
        raw = units.inverse().system(standard)
        df = raw.df if problem.structure.learns_df else 0.0
        return np.hstack([flatten(raw.arrays()), df, *_at_means(problem, standard, units)])

    return standard_errors(density, in_users_units, n_identified)


def _identified(unseen: dict[str, Floats], problem: Problem, setup: Setup) -> dict[str, Any]:
    """Say which entries no unseen change moves, among all the inputs' columns."""
    moved = {name: abs(each).max(axis=0, initial=0.0) > 1e-6 for name, each in unseen.items()}
    for each, centre in zip(REGRESSIONS, setup.units.u_mean, strict=True):
        moved[each.offset] |= (moved[each.slope] & (centre != 0)).any(axis=-1)
    free = problem.structure.free
    identified = widen({name: free[name] & ~moved[name] for name in LEARNED}, setup.acting)
    for slope, found in setup.redundant.items():
        identified[slope][..., [j for each in found if each.exact for j in each.on]] = False
    return identified


def assess(problem: Problem, system: System, setup: Setup) -> Precision:
    """Count the identifiable parameters, and prepare the standard errors in the data's units."""
    structure, units, acting = problem.structure, setup.units, setup.acting
    unseen = unseen_changes(system, structure, problem.series, problem.varying)
    n_unseen, identified = len(unseen["transmat"]), _identified(unseen, problem, setup)
    free = widen({name: structure.free[name] for name in LEARNED}, acting)
    if structure.learns_df:
        free["df"] = np.array(True)
        identified["df"] = np.array(not degrees_of_freedom.is_at_a_limit(system.df))
    n_identified = structure.n_free - n_unseen
    size, at_means = len(flatten(structure.free)) + 1, _at_means(problem, system, units)
    flat = np.full(size + at_means.size, np.nan)
    alone = replace(problem, workers=Workers()) if 0 < structure.n_free <= MAX_PARAMETERS else None

    def find() -> dict[str, Floats]:
        try:
            found = flat if alone is None else _errors(alone, system, units, n_identified)
        except np.linalg.LinAlgError:
            found = flat
        *in_arrays, df = found[:size]
        errors = widen(unflatten(np.array(in_arrays), structure), acting, np.nan) | {"df": df}
        errors = {name: np.where(identified[name], errors[name], np.nan) for name in free}
        return errors | ({AT_MEANS: found[size:].reshape(at_means.shape)} if at_means.size else {})

    return Precision(n_identified, free, identified, Errors(find))

"""How well the data determine the parameters that they can."""

from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import LEARNED, REGRESSIONS, System
from skjmls._core.types import Floats
from skjmls._learning.climbing.objective import STEP, Objective
from skjmls._learning.climbing.problem import Problem
from skjmls._learning.parameters.symmetries import flatten, unflatten, unseen_changes
from skjmls._learning.parameters.units import Units

# Standard errors cost one pass for each parameter, so larger models go without.
MAX_PARAMETERS = 150
# Curvature below this, where knowing the states and modes would give 1, is lost in the differences.
_FLAT = 1e-5


class Precision(NamedTuple):
    """``errors`` has each learned array's standard errors, with NaN where there is none."""

    n_parameters: int
    free: dict[str, Any]
    identified: dict[str, Any]
    errors: dict[str, Floats]


def _errors(problem: Problem, system: System, units: Units, n_symmetries: int) -> Floats:
    """Return standard errors from the observed information."""
    objective = Objective(problem, system)
    origin, moves = np.zeros(objective.size), STEP * np.eye(objective.size)
    if objective.analytic:
        gradient = objective(origin).gradient
        information = psd.symmetric(
            np.array([gradient - objective(m).gradient for m in moves]) / STEP
        )
    else:
        information = objective.outer_product()

    def raw(point: Floats) -> Floats:
        return flatten(units.inverse().system(objective.system(point))._asdict())

    values, vectors = np.linalg.eigh(information)
    kept = np.argsort(abs(values))[
        max(0, n_symmetries - objective.coordinates.size + objective.size) :
    ]
    values, vectors = values[kept], vectors[:, kept]
    slopes = vectors.T @ np.array([raw(m) - raw(-m) for m in moves]) / (2 * STEP)
    shares = slopes**2 / np.maximum(abs(values), 1e-14)[:, None]
    variances, doubtful = shares.sum(axis=0), shares[values < _FLAT].sum(axis=0)
    return np.where(doubtful < 0.1 * variances, np.sqrt(variances), np.nan)


def assess(problem: Problem, system: System, units: Units) -> Precision:
    """Count the identifiable parameters, and find the standard errors in the data's units."""
    structure = problem.structure
    unseen = unseen_changes(system, structure, problem.series, problem.varying)
    n_unseen = len(unseen["transmat"])
    moved = {name: abs(each).max(axis=0, initial=0.0) > 1e-6 for name, each in unseen.items()}
    for each, centre in zip(REGRESSIONS, units.u_mean, strict=True):
        moved[each.offset] |= (moved[each.slope] & (centre != 0)).any(axis=-1)
    identified = flatten({name: structure.free[name] & ~moved[name] for name in LEARNED})
    errors, n_free = np.full(len(identified), np.nan), structure.n_free
    if 0 < n_free <= MAX_PARAMETERS:
        errors = _errors(problem, system, units, n_unseen)
    errors = np.where(identified, errors, np.nan)
    free = {name: structure.free[name] for name in LEARNED}
    return Precision(
        n_free - n_unseen, free, unflatten(identified, structure), unflatten(errors, structure)
    )

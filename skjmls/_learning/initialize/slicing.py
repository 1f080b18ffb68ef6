"""Starts for transitions that have drivers.

Modes that persist are found by the search for a plain Markov chain. Modes that a threshold picks
afresh in every row can hide from it, so these starts cut the rows into slices along a driver.
"""

from typing import Any

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._learning.em.constraints import conform

from .context import Context
from .mode_changes import reorder
from .starting_values import from_path

# The most directions along which the rows are sliced; of more drivers, the main axes.
_DIRECTIONS = 4
# A driver cannot be what picks the modes if their persistence exceeds its slices' by this much.
_FAR_LONGER = 0.5


def n_directions(context: Context) -> int:
    """Count the directions."""
    slopes = context.problem.structure.slopes
    return min(len(slopes.columns), _DIRECTIONS) if slopes and context.has_m_step else 0


def _persistence(stay: Any, shares: Any) -> Floats:
    """Return 0 for a mode that is drawn afresh in every row, and 1 for one that is never left."""
    return (stay - shares) / np.maximum(1 - shares, 1e-12)


def sliced(context: Context, best: System, number: int, rng: np.random.Generator) -> System | None:
    """Fit equal shares of the rows. Every mode starts as the most used, so that the bases agree."""
    problem, n_modes = context.problem, best.n_modes
    assert problem.structure.slopes is not None
    drivers = problem.series.drivers[:, problem.structure.slopes.columns]
    if drivers.shape[1] > _DIRECTIONS:
        drivers = np.linalg.svd(drivers - drivers.mean(axis=0), False).U
    values, shares = drivers[:, number], problem.probabilities(best).mean(axis=0)
    path = np.searchsorted(np.quantile(values, np.arange(1, n_modes) / n_modes), values)
    by_chance = np.sum((np.bincount(path) / len(path)) ** 2)
    of_slices = _persistence(np.mean(path[1:] == path[:-1]), by_chance)
    if _persistence(np.diag(best.transmat[0]), shares).min() > of_slices + _FAR_LONGER:
        return None
    alike = reorder(best, np.full(n_modes, shares.argmax()))
    alike = conform(problem, best, alike._replace(transmat=np.ones_like(best.transmat)))
    return from_path(problem, alike, path)

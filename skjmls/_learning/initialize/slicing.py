"""Starts for transitions that have drivers.

Modes that persist are found by the search for a plain Markov chain. Modes that a threshold picks
afresh in every row can hide from it, so these starts cut the rows into slices along a driver.
"""

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._learning.em.constraints import conform

from .context import Context
from .mode_changes import reorder
from .starting_values import from_path

# The most directions along which the rows are sliced; of more drivers, the main axes.
_DIRECTIONS = 4
# Slices that follow the modes soon fit as well as the plain chain. After so many steps, those that
# trail it by this many nats a row are given up.
_TRIAL_STEPS, _REACH = 3, 0.05


def n_directions(context: Context) -> int:
    """Count the directions."""
    slopes = context.problem.structure.slopes
    return min(len(slopes.columns), _DIRECTIONS) if slopes and context.has_m_step else 0


def sliced(context: Context, best: System, number: int, rng: np.random.Generator) -> System | None:
    """Fit equal shares of the rows. Every mode starts as the most used, so that the bases agree."""
    problem, n_modes = context.problem, best.n_modes
    assert problem.structure.slopes is not None
    drivers = problem.series.drivers[:, problem.structure.slopes.columns]
    if drivers.shape[1] > _DIRECTIONS:
        drivers = np.linalg.svd(drivers - drivers.mean(axis=0), False).U
    values, shares = drivers[:, number], problem.probabilities(best).mean(axis=0)
    path = np.searchsorted(np.quantile(values, np.arange(1, n_modes) / n_modes), values)
    alike = reorder(best, np.full(n_modes, shares.argmax()))
    alike = conform(problem, best, alike._replace(transmat=np.ones_like(best.transmat)))
    trial = context.optimize(problem, from_path(problem, alike, path), _TRIAL_STEPS)
    to_reach = context.log_likelihood_without_drivers - _REACH * len(path)
    return trial.system if trial.log_likelihood > to_reach else None

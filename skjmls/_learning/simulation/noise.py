"""A plant's noise: that which best predicts the next row, given the rest, or a share of it.

Where outputs drive the switching, the noise moves the run's mean. Lags let a sensor's noise build
up as if it drove the plant, and paths that spread so far no longer meet a threshold together.
"""

import numpy as np

from skjmls._core.table.arrays import COVARIANCES, System
from skjmls._learning.em.problem import Problem
from skjmls._learning.optimize.local import optimize
from skjmls._model.lags import companion_of

from .output_error import Run

# The noise is learned anew after every round, so a rough fit will do.
_STEPS, _TOLERANCE = 15, 1e-3
# The share of the covariances that a quiet model keeps. On simulated tanks a third still blurs the
# overflow, and a hundredth simulates no better while it costs 30 nats a row.
QUIET = 0.1
# A run whose variance is this many times its squared error is spread by more than chance.
_TOO_WIDE = 2.0


def scaled(problem: Problem, system: System, share: float) -> System:
    """Keep a share of each covariance, unless the user has fixed some of it."""
    free = problem.structure.free
    own = {name: getattr(system, name) for name in COVARIANCES}
    return system._replace(
        **{name: share * each for name, each in own.items() if not (each * ~free[name]).any()}
    )


def with_noise(problem: Problem, system: System, share: float) -> System:
    """Learn the noise alone. The modes are those that the rows' own drivers give."""
    alone = problem.learning_only(COVARIANCES, system, problem.structure.tied)
    if not alone.structure.n_free:
        return system
    return scaled(problem, optimize(alone, system, _STEPS, _TOLERANCE).fit.system, share)


def blurs_the_switching(problem: Problem, one: Run) -> bool:
    """Say whether outputs drive the switching, and one mode's paths spread far beyond its error."""
    system, slopes = one.system, problem.structure.slopes
    if slopes is None or not (slopes.columns >= system.n_inputs).any():
        return False
    A, spread = (each[0] for each in companion_of(system)[:2])
    for _ in range(int(problem.series.lengths.max()).bit_length()):  # each doubles the rows
        A, spread = A @ A, spread + A @ spread @ A.T
    variance = np.diag(spread)[system.n_states :][: system.n_obs].mean()
    return not variance <= _TOO_WIDE * one.error

"""The local optimisation of a model's arrays: EM while it gains quickly, then quasi-Newton steps.

EM is the surer of the two far from an optimum, but crawls where the noise is low or the likelihood
flat.
"""

import math
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._learning.em.problem import Fit, Problem
from skjmls._learning.objectives.array_density import density_around

from .quasi_newton import cannot_reach, maximize

# With more free parameters than this, whitening them costs more than it saves.
MAX_DENSE = 1500
# EM hands over once it gains less than this many nats a row, or after so many steps.
_SLOW, _EM_STEPS = 1e-3, 6


class Optimized(NamedTuple):
    """The last fit, the log-likelihood after each iteration, and whether it stopped rising."""

    fit: Fit
    history: list[float]
    converged: bool


def em(
    problem: Problem, system: System, max_iter: int, tol: float, rival: float = -math.inf
) -> Optimized:
    """Run EM until an iteration gains less than ``tol`` a row, or the ``rival`` is out of reach."""
    statistics, history, gain = problem.statistics(system), list[float](), math.inf
    if not np.isfinite(statistics.log_likelihood):
        return Optimized(Fit(system, -np.inf), [], False)
    while len(history) < max_iter and gain > tol and not cannot_reach(rival, history, max_iter):
        try:
            candidate = problem.m_step(system, statistics)
            after = problem.statistics(candidate)
        except np.linalg.LinAlgError:
            candidate, after = system, statistics._replace(log_likelihood=-np.inf)
        gain = after.log_likelihood - statistics.log_likelihood
        gain = (gain + problem.prior_gain(system, candidate, statistics)) / len(problem.series)
        if gain > 0:
            system, statistics = candidate, after
        history.append(statistics.log_likelihood)
    return Optimized(Fit(system, statistics.log_likelihood), history, bool(abs(gain) <= tol))


def quasi_newton(
    problem: Problem, system: System, max_iter: int, tol: float, rival: float = -math.inf
) -> Optimized:
    """Maximise the problem's log density."""
    try:
        found = maximize(density_around(problem, system), max_iter, tol, rival)
    except np.linalg.LinAlgError:
        return Optimized(problem.evaluate(system), [], False)
    fit = Fit(found.density.system(found.end.point), found.log_likelihood)
    return Optimized(fit, found.history, found.converged)


def optimize(
    problem: Problem,
    system: System,
    max_iter: int,
    tol: float,
    rival: float = -math.inf,
    slow: float = _SLOW,
) -> Optimized:
    """Use both methods, as far as each applies; EM hands over at a gain of ``slow``."""
    if not problem.has_m_step(system):
        return quasi_newton(problem, system, max_iter, tol, rival)
    if problem.structure.n_free > MAX_DENSE:
        return em(problem, system, max_iter, tol, rival)
    first = em(problem, system, min(max_iter, _EM_STEPS), max(tol, slow))
    if len(first.history) in (0, max_iter):
        return first._replace(converged=False)
    rest = quasi_newton(problem, first.fit.system, max_iter - len(first.history), tol, rival)
    return rest._replace(history=first.history + rest.history)

"""Deterministic fitting: EM while it gains quickly, then quasi-Newton steps on the same gradient.

EM crawls where the noise is low or the likelihood flat. The quasi-Newton phase starts
from EM's own metric, so its first step is about an EM step, and it learns the rest.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from skjmls._core.table.arrays import System
from skjmls._core.types import Floats

from .objective import Objective
from .problem import Fit, Problem, height

# With more free parameters than this, the dense metric costs more than it saves.
MAX_DENSE = 1500
# EM hands over once it gains less than this per row, or after so many steps.
_SLOW, _EM_STEPS = 1e-3, 6
# The metric is renewed after so many steps, and convergence judged over the last few.
_CYCLE, _WINDOW = 60, 8
# A bar is out of reach if the steps that are left would miss it at this multiple of the pace.
_SPURT = 1.5


class Ascent(NamedTuple):
    """The best fit, the log-likelihood after each iteration, and whether it stopped rising."""

    fit: Fit
    history: list[float]
    converged: bool


def em(problem: Problem, system: System, max_iter: int, tol: float) -> Ascent:
    """Run EM until an iteration gains less than ``tol`` per row."""
    statistics = problem.statistics(system)
    history: list[float] = []
    if not np.isfinite(statistics.log_likelihood):
        return Ascent(Fit(system, -np.inf), [], False)
    gain = np.inf
    while len(history) < max_iter and gain > tol:
        try:
            candidate = problem.maximize(system, statistics)
            after = problem.statistics(candidate)
        except np.linalg.LinAlgError:
            candidate, after = system, statistics._replace(log_likelihood=-np.inf)
        gain = after.log_likelihood - statistics.log_likelihood
        gain = (gain + problem.prior_gain(system, candidate, statistics)) / len(problem.series)
        if gain > 0:
            system, statistics = candidate, after
        history.append(statistics.log_likelihood)
    return Ascent(Fit(system, statistics.log_likelihood), history, bool(abs(gain) <= tol))


def _cannot_reach(bar: float, history: list[float], max_iter: int) -> bool:
    recent = history[-_WINDOW:]
    if len(recent) < _WINDOW // 2:
        return False
    pace = abs(recent[-1] - recent[0]) / (len(recent) - 1)
    return history[-1] + _SPURT * pace * (max_iter - len(history)) < bar


def _cycle(
    objective: Objective, max_iter: int, least_gain: float, bar: float
) -> tuple[Ascent, float]:
    """Run L-BFGS in one metric; also return the gain in the log posterior."""
    start = best = objective(np.zeros(objective.size))
    values, history = [start.value], []
    # L-BFGS's first step has length 1, which near the top would overshoot.
    unit = min(float(np.linalg.norm(start.gradient)), 1.0)

    def negative(point: Floats) -> tuple[float, Floats]:
        nonlocal best
        try:
            trial = objective(unit * point) if point.any() else start
        except np.linalg.LinAlgError:
            trial = start._replace(value=np.nan)
        if not np.isfinite(trial.value + trial.gradient.sum()):  # a wall, to back away from
            return 1e3 * (1 + abs(values[-1] - start.value)), np.zeros_like(point)
        best = trial if trial.value > best.value else best
        return start.value - trial.value, -unit * trial.gradient

    def levelled() -> bool:
        return len(values) > _WINDOW and values[-1] - values[-1 - _WINDOW] < _WINDOW * least_gain

    def record(intermediate_result: Any) -> None:
        values.append(best.value)
        history.append(best.fit.log_likelihood)
        if levelled() or best.gradient @ best.gradient < 1e-4 * least_gain:
            raise StopIteration
        if _cannot_reach(bar, history, max_iter):
            raise StopIteration

    if objective.size and np.isfinite(start.value + start.gradient.sum()):
        options = {"maxiter": max_iter, "maxcor": _CYCLE, "ftol": 0.0, "gtol": 0.0, "maxls": 12}
        origin = np.zeros(objective.size)
        minimize(negative, origin, jac=True, method="L-BFGS-B", callback=record, options=options)
    slope = best.gradient @ best.gradient
    stalled = len(history) < max_iter and values[-1] - start.value <= least_gain
    flat = (levelled() or stalled) and slope < max(1e3 * least_gain, 0.1)
    converged = bool(flat or slope < 1e-4 * least_gain)
    return Ascent(
        best.fit, history or [best.fit.log_likelihood], converged
    ), best.value - start.value


def quasi_newton(
    problem: Problem, system: System, max_iter: int, tol: float, bar: float = -math.inf
) -> Ascent:
    """Climb until iterations gain less than ``tol`` per row and the gradient is small.

    A short climb gives up early if it will not reach the log-likelihood ``bar``.
    """
    history: list[float] = []
    least_gain, best = tol * len(problem.series), Fit(system, -np.inf)
    while True:
        steps = min(_CYCLE, max_iter - len(history))
        try:
            objective = Objective(problem, best.system)
        except np.linalg.LinAlgError:
            return Ascent(problem.evaluate(best.system), history, False)
        (fit, more, converged), gain = _cycle(objective, steps, least_gain, bar)
        history += more
        # The noise prior is renewed with the metric, so a long climb needs a second look.
        settled = converged and more[-1] - more[0] < max(1.0, _CYCLE * least_gain)
        rose = height(fit) > height(best) + 1e-4 * least_gain
        kept = height(fit) > height(best) - 0.1
        if problem.priors_are_strong:  # the likelihood may fall, and any climb renews them
            rose, kept = gain > 1e-4 * least_gain, np.isfinite(gain)
            settled = converged and gain < _WINDOW * least_gain
        best = fit if kept else best
        if settled or len(history) >= max_iter or not rose or _cannot_reach(bar, more, steps):
            return Ascent(best, history, converged and best is fit)


def _with_the_chain_fixed(problem: Problem) -> Problem:
    """Given a path the likelihood ignores ``transmat``, so the gradient must not follow it."""
    free = problem.structure.free
    free = free | {"transmat": np.zeros_like(free["transmat"])}
    return replace(problem, structure=replace(problem.structure, free=free))


def climb(
    problem: Problem, system: System, max_iter: int, tol: float, bar: float = -math.inf
) -> Ascent:
    """Use both methods, as far as each applies."""
    problem = problem if problem.path is None else _with_the_chain_fixed(problem)
    if not problem.has_m_step(system):
        fit = problem.evaluate(system)
        finite = np.isfinite(fit.log_likelihood)
        return quasi_newton(problem, system, max_iter, tol) if finite else Ascent(fit, [], False)
    if problem.structure.n_free > MAX_DENSE:
        return em(problem, system, max_iter, tol)
    first = em(problem, system, min(max_iter, _EM_STEPS), max(tol, _SLOW))
    if len(first.history) in (0, max_iter):
        return first._replace(converged=False)
    rest = quasi_newton(problem, first.fit.system, max_iter - len(first.history), tol, bar)
    return rest._replace(history=first.history + rest.history)

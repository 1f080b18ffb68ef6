"""What each ``method`` does once the search has found a start."""

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._model.varying import base_of

from .climbing.ascent import MAX_DENSE, Ascent, climb, em, quasi_newton
from .climbing.problem import Problem, height
from .climbing.saem import saem
from .climbing.stationary_start import with_stationary_state
from .climbing.vanished_variances import revived
from .initial_distribution import Starts, start_anywhere, with_moving_start
from .options import Options

# How many SAEM iterations "auto" spends on leaving a shallow optimum. Their noise is what does it,
# and that fades on a long series, which so gets only as many as make up this many cells.
_MOST_SHAKES, _FEWEST_SHAKES, _SHAKEN_CELLS = 20, 2, 10_000
# SAEM's steps shrink whether or not it has arrived, so this many deterministic ones judge it.
_PROBE = 20


def chooses_its_start(options: Options) -> bool:
    """Say whether the initial moments held during the fit are ours to choose."""
    given = options.init is not None and "init_cov" not in base_of(options.init)._defaults
    return bool(options.n_states) and not given


def _finish(options: Options, problem: Problem, system: System, max_iter: int) -> Ascent:
    """Climb, and again if the initial moments or a vanished variance held the fit back."""
    result = climb(problem, system, max_iter, options.tol)
    while 0 < len(result.history) < max_iter:
        renewed = result.fit
        if chooses_its_start(options):
            renewed = problem.evaluate(start_anywhere(problem, renewed.system))
        start = max([renewed, *revived(problem, renewed.system)], key=height)
        if start is result.fit:
            break
        steps_left = max_iter - len(result.history)
        again = climb(problem, start.system, steps_left, options.tol)
        gain = height(again.fit) - height(renewed)
        if gain > options.tol * len(problem.series) and (again.converged or gain > 1):
            result = again._replace(history=result.history + again.history)
        if not gain > 1:
            break
    return result


def iterate(options: Options, problem: Problem, system: System) -> Ascent:
    """Run the method's main loop."""
    if options.brief and not system.n_states and problem.has_m_step(system):
        return em(problem, system, options.max_iter, options.tol)
    if options.method == "em" or (options.method == "auto" and not options.n_states):
        return _finish(options, problem, system, options.max_iter)
    start, fits = problem.evaluate(system), []
    if options.method == "psaem":
        fits = saem(problem, system, options.max_iter, options.schedule, options.seed)
        last = fits[-1] if fits else start
        remaining = height(climb(problem, last.system, _PROBE, options.tol / 100).fit) - height(
            last
        )
        converged = len(fits) == options.max_iter and remaining < options.tol * len(problem.series)
        return Ascent(last, [*map(height, fits)], converged)
    if problem.has_m_step(system) and options.n_modes > 1 and height(start) > -np.inf:
        shakes = int(np.clip(_SHAKEN_CELLS // problem.series.y.size, _FEWEST_SHAKES, _MOST_SHAKES))
        schedule = options.schedule._replace(delay=min(options.schedule.delay, shakes // 2))
        fits = saem(problem, system, min(shakes, options.max_iter // 2), schedule, options.seed)
    best = max([start, *fits], key=height).system
    best = start_anywhere(problem, best) if chooses_its_start(options) else best
    finish = _finish(options, problem, best, options.max_iter - len(fits))
    return finish._replace(history=[*map(height, fits), *finish.history])


def _climb_exactly(moving: Problem, system: System, max_iter: int, tol: float) -> Ascent:
    """Climb with a stationary start, which can revive a variance that a held one let vanish."""
    result = quasi_newton(moving, system, max_iter, tol)
    for start in [*revived(moving, result.fit.system, shares=(0.1,))]:
        again = quasi_newton(moving, with_stationary_state(start.system), max_iter, tol)
        result = again if height(again.fit) > height(result.fit) + 0.01 else result
    return result


def learn_start(options: Options, problem: Problem, result: Ascent) -> tuple[Problem, Ascent]:
    """Learn the initial distribution; one stationary mode then climbs its exact likelihood."""
    system = result.fit.system
    moving, steps_left = with_moving_start(problem, system), options.max_iter - len(result.history)
    small = problem.structure.n_free <= MAX_DENSE
    if moving and small and steps_left and options.method != "psaem":
        starts = Starts(problem, system, np.ones((len(problem.series), 1)))
        if height(stable := starts.stable_fit()) > -np.inf:
            exact = _climb_exactly(moving, stable.system, steps_left, options.tol)
            if height(exact.fit) > starts.to_beat:
                return moving, exact._replace(history=result.history)
    return problem, result._replace(fit=result.fit._replace(system=start_anywhere(problem, system)))

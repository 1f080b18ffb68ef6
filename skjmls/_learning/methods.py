"""What each ``method`` does once the search has found a start."""

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.tails import has_tails

from .em.problem import Problem, objective
from .em.saem import saem
from .initial_law.state import InitialLaws, with_initial_law, with_stationary_law
from .objectives.vanished_variances import SHARES, revived
from .optimize.local import MAX_DENSE, Optimized, em, optimize, quasi_newton
from .options import Options
from .parameters.structure import InitialState

# How many SAEM iterations "auto" spends on leaving a shallow optimum. Their noise is what does it,
# and that fades on a long series, which so gets only as many as make up this many cells.
_MOST_SAEM, _FEWEST_SAEM, _SAEM_CELLS = 20, 2, 10_000
# SAEM's steps shrink whether or not it has arrived, so this many deterministic ones judge it,
# which must not stop at the tolerance that they test.
_JUDGING_STEPS, _FINER = 20, 0.01


def _saem_alone(options: Options, problem: Problem, system: System) -> Optimized:
    fits = saem(problem, system, options.max_iter, options.schedule, options.seed)
    last = fits[-1] if fits else problem.evaluate(system)
    further = optimize(problem, last.system, _JUDGING_STEPS, options.tol * _FINER).fit
    has_arrived = objective(further) - objective(last) < options.tol * len(problem.series)
    return Optimized(last, [*map(objective, fits)], len(fits) == options.max_iter and has_arrived)


def _shake_by_saem(
    options: Options, problem: Problem, system: System
) -> tuple[System, list[float]]:
    """Return the best system that a few iterations pass through, and their history."""
    start = problem.evaluate(system)
    if objective(start) == -np.inf:
        return system, []
    n_iter = int(np.clip(_SAEM_CELLS // problem.series.y.size, _FEWEST_SAEM, _MOST_SAEM))
    schedule = options.schedule._replace(delay=min(options.schedule.delay, n_iter // 2))
    fits = saem(problem, system, min(n_iter, options.max_iter // 2), schedule, options.seed)
    return max([start, *fits], key=objective).system, [*map(objective, fits)]


def iterate(options: Options, problem: Problem, system: System) -> Optimized:
    """Run the method's iterations."""
    has_m_step, history = problem.has_m_step(system), list[float]()
    is_regression = problem.hides_nothing(system) and not (
        has_tails(system) or problem.series.has_gaps or is_discrete(system)
    )
    if is_regression or (options.brief and has_m_step and not system.n_states):
        return em(problem, system, options.max_iter, options.tol)
    if options.method == "psaem":
        return _saem_alone(options, problem, system)
    can_sample = has_m_step and not is_discrete(system)
    if options.method == "auto" and can_sample and system.n_states and system.n_modes > 1:
        system, history = _shake_by_saem(options, problem, system)
    if options.learns_initial_state:
        problem = problem.starting(InitialState.RENEWED)
    result = optimize(problem, system, options.max_iter - len(history), options.tol)
    return result._replace(history=history + result.history)


def _exact_fit(moving: Problem, system: System, max_iter: int, tol: float) -> Optimized:
    """Optimise with a stationary start, which can want a variance that a held one let vanish."""
    results = [quasi_newton(moving, system, max_iter, tol)]
    for start in revived(moving, results[0].fit.system, SHARES[-1:]):
        results.append(quasi_newton(moving, start.system, max_iter, tol))
    return max(results, key=lambda result: objective(result.fit))


def learn_initial_state(
    options: Options, problem: Problem, result: Optimized
) -> tuple[Problem, Optimized]:
    """Learn the initial distribution; one stationary mode then maximises its exact likelihood."""
    system = result.fit.system
    moving, steps_left = (
        with_stationary_law(problem, system),
        options.max_iter - len(result.history),
    )
    if (
        moving
        and problem.structure.n_free <= MAX_DENSE
        and steps_left
        and options.method != "psaem"
    ):
        laws = InitialLaws(problem, system, np.ones((len(problem.series), 1)))
        if objective(stable := laws.stable_fit()) > -np.inf:
            exact = _exact_fit(moving, stable.system, steps_left, options.tol)
            if objective(exact.fit) > laws.to_beat:
                return moving, exact._replace(history=result.history)
    return problem, result._replace(
        fit=result.fit._replace(system=with_initial_law(problem, system))
    )

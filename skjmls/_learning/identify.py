"""A whole fit: search, iterate, name the modes, and return to the data's units."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._core.jit import Floats, Ints
from .._core.series import ROWLESS, Series, System
from .._inference.parallel import Workers, single_threaded_blas
from .._model.jmls import ARRAYS, JMLS
from .._model.varying import Model, VaryingJMLS, base_of
from .ascent import MAX_DENSE, Ascent, climb, quasi_newton
from .findings import Findings, examine
from .identifiability import Precision, assess
from .initial import Starts, start_anywhere, with_moving_start
from .inputs import widen
from .moves import revived
from .problem import Problem, height
from .saem import saem
from .search import search
from .setup import Options, Setup, set_up
from .starts import filled, reorder
from .stationary_start import with_stationary_state

# How many SAEM iterations "auto" spends on leaving a shallow optimum.
_SHAKE = 20
# SAEM's steps shrink whether or not it has arrived, so this many deterministic ones judge it.
_PROBE = 20


class Learned(NamedTuple):
    """A model with the record of its fit; likelihoods are per row, in the data's units."""

    model: Model
    history: Floats
    converged: bool
    precision: Precision
    occupancy: Floats  # expected rows in each mode
    findings: Findings


def _chooses_its_start(options: Options) -> bool:
    """Say whether the initial moments held during the fit are ours to choose."""
    given = options.init is not None and "init_cov" not in base_of(options.init)._defaults
    return bool(options.n_states) and not given


def _finish(options: Options, problem: Problem, system: System, max_iter: int) -> Ascent:
    """Climb, and again if the initial moments or a vanished variance held the fit back."""
    result = climb(problem, system, max_iter, options.tol)
    while 0 < len(result.history) < max_iter:
        renewed = result.fit
        if _chooses_its_start(options):
            renewed = problem.evaluate(start_anywhere(problem, renewed.system))
        start = max([renewed, *revived(problem, renewed.system)], key=height)
        if start is result.fit:
            break
        again = climb(problem, start.system, max_iter - len(result.history), options.tol)
        if not height(again.fit) > max(height(renewed), height(result.fit)) + 1:
            break
        result = again._replace(history=result.history + again.history)
    return result


def _iterate(options: Options, problem: Problem, system: System) -> Ascent:
    """Run the method's main loop."""
    if options.method == "em":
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
    if (
        problem.has_m_step(system)
        and options.n_modes > 1
        and options.n_states
        and height(start) > -np.inf
    ):
        schedule = options.schedule._replace(delay=min(options.schedule.delay, _SHAKE // 2))
        fits = saem(problem, system, min(_SHAKE, options.max_iter // 2), schedule, options.seed)
    best = max([start, *fits], key=height).system
    best = start_anywhere(problem, best) if _chooses_its_start(options) else best
    finish = _finish(options, problem, best, options.max_iter - len(fits))
    return finish._replace(history=[*map(height, fits), *finish.history])


def _mode_order(options: Options, setup: Setup, system: System) -> Ints:
    """Follow the labels or the init; otherwise sort by the mean of the first column that varies."""
    problem, template = setup.problem, setup.template
    if (
        problem.labels is not None
        or problem.varying
        or not problem.structure.is_symmetric(template)
    ):
        return np.arange(options.n_modes)
    proba = problem.probabilities(system)
    if options.init is not None:
        overlap = problem.probabilities(template).T @ proba + 1e-9 * np.eye(options.n_modes)
        return np.asarray(linear_sum_assignment(overlap, maximize=True)[1])
    counts = proba.sum(axis=0)
    y = filled(problem.series)
    means = y[:, np.argmax(np.ptp(y, axis=0) > 0)] @ proba / np.maximum(counts, 1e-300)
    return np.argsort(np.where(counts > 0.5, means, np.inf), kind="stable")


def _as_model(options: Options, setup: Setup, system: System) -> Model:
    """Convert to the data's units, taking the fixed entries straight from their source."""
    raw, free = setup.units.inverse().system(system), setup.problem.structure.free
    arrays = {}
    for name in ARRAYS:
        new, old = (getattr(each, name) for each in (raw, setup.raw))
        arrays[name] = np.where(free[name], new, old)[... if name in ROWLESS else 0]
    arrays = widen(arrays, setup.acting)
    if options.init is None:
        return JMLS(**arrays, input_delay=options.input_delay)
    base = base_of(options.init)
    arrays.update({} if base.n_inputs else {"B": base.B, "D": base.D})
    model = JMLS(**arrays, input_delay=options.input_delay, mode_names=base.mode_names)
    functions = getattr(options.init, "functions", None)
    return model if functions is None else VaryingJMLS(model, **functions)


def _climb_exactly(moving: Problem, system: System, max_iter: int, tol: float) -> Ascent:
    """Climb with a stationary start, which can revive a variance that a held one let vanish."""
    result = quasi_newton(moving, system, max_iter, tol)
    for start in [*revived(moving, result.fit.system, shares=(0.1,))]:
        again = quasi_newton(moving, with_stationary_state(start.system), max_iter, tol)
        result = again if height(again.fit) > height(result.fit) + 0.01 else result
    return result


def _with_start(options: Options, problem: Problem, result: Ascent) -> tuple[Problem, Ascent]:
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


def _in_all_inputs(precision: Precision, setup: Setup) -> Precision:
    """Put back the inputs that were left out; those that they repeat are not identified."""
    free, identified = (
        widen(each, setup.acting) for each in (precision.free, precision.identified)
    )
    errors = widen(precision.errors, setup.acting, np.nan)
    for slope, found in setup.redundant.items():
        repeated = [column for each in found if each.exact for column in each.on]
        identified[slope][..., repeated], errors[slope][..., repeated] = False, np.nan
    return precision._replace(free=free, identified=identified, errors=errors)


def identify(options: Options, series: Series, labels: Ints | None, workers: Workers) -> Learned:
    """Learn a model."""
    setup = set_up(options, series, labels, workers)
    problem = setup.problem
    with single_threaded_blas(), np.errstate(all="ignore"):
        system = setup.template
        if options.init is not None and _chooses_its_start(options):
            system = start_anywhere(problem, system, modes=False)
        system = search(problem, system, options)
        result = _iterate(options, problem, system)
        if not np.isfinite(result.fit.log_likelihood):
            raise ValueError(
                "No starting point gave the data a finite likelihood. Check init and the fixed "
                "entries against the data's scale."
            )
        problem, (fit, history, converged) = _with_start(options, problem, result)
        system = reorder(fit.system, _mode_order(options, setup, fit.system))
        precision = _in_all_inputs(assess(problem, system, setup.units), setup)
        occupancy = problem.probabilities(system).sum(axis=0)
        findings = examine(setup, system, occupancy, series)
    jacobian = (~np.isnan(series.y)).sum(axis=0) @ np.log(setup.units.y_scale)
    per_row = (np.array(history) - jacobian) / len(series)
    model = _as_model(options, setup, system)
    return Learned(model, per_row, bool(converged), precision, occupancy, findings)

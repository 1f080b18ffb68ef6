"""A whole fit: search, iterate, name the modes, and return to the data's units."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._core.jit import Floats, Ints
from .._core.series import ROWLESS, Series, System
from .._inference.parallel import Workers, single_threaded_blas
from .._model.jmls import ARRAYS, JMLS
from .._model.varying import Model, VaryingJMLS, base_of
from .ascent import Ascent, climb
from .identifiability import Precision, assess
from .initial import start_anywhere
from .maximization import floor_for, pooled_noise
from .moves import revived
from .problem import Problem, height
from .saem import saem
from .search import search
from .setup import Options, Setup, set_up
from .starts import filled, reorder
from .structure import LEARNED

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
    floored: list[str]  # the covariances that ended at their floor
    unused: list[int]  # the modes with too few rows to learn from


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
    if options.init is None:
        return JMLS(**arrays, input_delay=options.input_delay)
    base = base_of(options.init)
    arrays.update({} if base.n_inputs else {"B": base.B, "D": base.D})
    model = JMLS(**arrays, input_delay=options.input_delay, mode_names=base.mode_names)
    functions = getattr(options.init, "functions", None)
    return model if functions is None else VaryingJMLS(model, **functions)


def _floored(problem: Problem, system: System, occupancy: Floats) -> list[str]:
    """Name the covariances that only the floor or the prior keeps from vanishing."""
    found = []
    for equation, floor in zip(problem.structure.equations, problem.priors.floors, strict=True):
        noise = equation.noise(system)
        pooled = np.diag(pooled_noise(noise, occupancy))
        for modes, rows in equation.blocks:
            cov = noise[modes[0]][np.ix_(rows, rows)]
            pulled = (
                problem.priors.noise_rows(modes, len(occupancy))
                * pooled[rows]
                / max(occupancy[modes].sum(), 1)
            )
            scale = np.sqrt(10 * floor_for(cov, floor[rows]) + 1.5 * pulled)
            if np.linalg.eigvalsh(cov / np.outer(scale, scale))[0] < 1:
                found.append(f"{equation.names[3]} in mode {', '.join(map(str, modes))}")
    return list(dict.fromkeys(found))


def _unused(problem: Problem, occupancy: Floats) -> list[int]:
    """List the modes without a row, or with under three cells for each parameter of their own."""
    structure, n_modes = problem.structure, len(occupancy)
    own = [structure.free[k] for k in LEARNED if k not in structure.tied]
    sizes = sum((mask.reshape(n_modes, -1).sum(axis=1) for mask in own), np.zeros(n_modes))
    sizes -= structure.free["transmat"].any(axis=1)  # a row's probabilities sum to 1
    needed = np.maximum(3 * sizes / problem.series.y.shape[1], 0.5)
    few = (occupancy < needed) & (occupancy < occupancy.max())
    return [int(k) for k in np.flatnonzero(few)]


def identify(options: Options, series: Series, labels: Ints | None, workers: Workers) -> Learned:
    """Learn a model."""
    setup = set_up(options, series, labels, workers)
    problem = setup.problem
    with single_threaded_blas(), np.errstate(all="ignore"):
        system = setup.template
        if options.init is not None and _chooses_its_start(options):
            system = start_anywhere(problem, system, modes=False)
        system = search(problem, system, options)
        fit, history, converged = _iterate(options, problem, system)
        if not np.isfinite(fit.log_likelihood):
            raise ValueError(
                "No starting point gave the data a finite likelihood. Check init and the fixed "
                "entries against the data's scale."
            )
        system = start_anywhere(problem, fit.system)
        system = reorder(system, _mode_order(options, setup, system))
        precision = assess(problem, system, setup.units)
        occupancy = problem.probabilities(system).sum(axis=0)
    jacobian = (~np.isnan(series.y)).sum(axis=0) @ np.log(setup.units.y_scale)
    per_row = (np.array(history) - jacobian) / len(series)
    model = _as_model(options, setup, system)
    floored, unused = _floored(problem, system, occupancy), _unused(problem, occupancy)
    return Learned(model, per_row, bool(converged), precision, occupancy, floored, unused)

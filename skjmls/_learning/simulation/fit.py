"""Fit a plant's free run: one mode first, then several from it, and the noise in between.

Where outputs drive the switching, the noise moves the run's mean, so the two are learned in turn.
"""

from operator import attrgetter

import numpy as np

from skjmls._core.table.arrays import DRIVER_VALUES, System
from skjmls._core.table.families import is_discrete
from skjmls._inference.forecasting.free_run import PATHS
from skjmls._learning.em.problem import Problem
from skjmls._learning.initial_law.state import with_initial_law
from skjmls._learning.optimize.local import Optimized
from skjmls._learning.options import Options
from skjmls._learning.setup import Setup
from skjmls._model.caller import warn

from .noise import QUIET, blurs_the_switching, scaled, with_noise
from .output_error import OutputError, Run
from .starts import as_one_mode, one_mode_starts, sliced_starts, with_tied_moves

# The steps that every start gets, those of a later round, and the most rounds.
_TRIAL_STEPS, _STEPS, _ROUNDS = 8, 25, 3
# Several modes must lower the squared error by this share, and a further round by the second.
_WORTH_MODES, _WORTH_A_ROUND = 0.01, 0.05
# Of starts whose errors agree to this share, the first is taken.
_TIED = 0.01
# Too little noise spoils the one-step intervals, so it must lower the squared error by this share.
_WORTH_QUIET = 0.3
# The result is judged on this many paths, since a forecast's mean also feels the rare ones.
_LAST_PATHS = 1500
# A mean squared error of this many times the outputs' variance is no fit at all.
_DIVERGING = 4.0
_error = attrgetter("error")
_COPIES = (
    "No switching model simulated better than one mode, so the modes are copies of it. If the "
    "plant is not linear, try other columns in switch_on, or a state in place of lags."
)
_QUIETENED = (
    "The noise that best predicts the next row builds up in a free run and blurs the switching, so "
    "the model keeps a tenth of its variance. Its one-step intervals are about 3 times too narrow, "
    "and its score is low. A state in place of lags (n_states) can avoid that."
)


def require_a_plant(options: Options, setup: Setup) -> None:
    """Refuse what has no free run to fit."""
    problem = setup.problem
    if not problem.series.u.shape[1]:
        raise ValueError(
            "focus='simulation' fits the outputs' response to the inputs, but no input acts on "
            "this model. Name the inputs in input_columns."
        )
    if options.n_modes > 1 and not problem.structure.slopes:
        raise ValueError(
            "With nothing to drive the switching, a free run only averages the modes. Under "
            "focus='simulation', several modes need switch_on: name an output or an input."
        )
    if options.input_delay and not options.n_states:
        raise ValueError(
            "input_delay acts through the state, and this model has none. Use n_states, or shift "
            "the input column by that many rows."
        )
    unsuited = {
        "a VaryingJMLS": bool(problem.varying),
        "known modes": problem.labels is not None,
        "a family that is not Gaussian": is_discrete(options),
        "shrinkage or expected_duration": problem.priors.are_strong,
        "method='psaem'": options.method == "psaem",
    }
    for what in (what for what, is_there in unsuited.items() if is_there):
        raise ValueError(f"focus='simulation' cannot be combined with {what}.")


def _centred(setup: Setup, system: System) -> System:
    """Let the series' own columns drive the switching, as the standardised drivers did."""
    units = setup.units
    if units.drivers is None:
        return system
    center = (units.drivers.mean - np.append(units.u_mean.obs, units.y_mean)) / np.append(
        units.u_scale, units.y_scale
    )
    inputs, outputs = np.split(center, [system.n_inputs])
    return system._replace(
        switch_input_center=inputs, switch_obs_center=outputs, switch_obs_unseen=outputs
    )


def _uncentred(system: System) -> System:
    """Undo ``_centred``."""
    return system._replace(**{name: 0 * getattr(system, name) for name in DRIVER_VALUES})


def _finished(error: OutputError, setup: Setup, run: Run, options: Options) -> Run:
    """Learn the initial distribution, and judge the very model that the user would get.

    The first rows of a plant that starts saturated say little of its state. So with several modes
    the distribution is not widened, or such a run could start from anywhere.
    """
    system = with_initial_law(setup.problem, _uncentred(run.system), may_widen=options.n_modes == 1)
    n_paths = PATHS if options.brief else _LAST_PATHS
    return error.judged(_centred(setup, system), run.converged, n_paths)


def _in_turn(
    error: OutputError, problem: Problem, start: System, options: Options, share: float
) -> Run:
    """Return the best of a few rounds."""
    runs, n_steps = list[Run](), min(options.max_iter, _STEPS)
    for _ in range(1 if options.brief else _ROUNDS):
        start = with_noise(problem, start, share)
        start, _, converged = error.minimized(start, problem.structure, n_steps)
        if not start.switch_obs.any():  # so the noise has no part in the run
            start = with_noise(problem, start, share)
        runs.append(error.judged(start, converged))
        if len(runs) > 1 and runs[-1].error > (1 - _WORTH_A_ROUND) * runs[-2].error:
            return min(runs, key=_error)._replace(converged=True)
    return min(runs, key=_error)


def _best(
    error: OutputError, problem: Problem, starts: list[System], options: Options, share: float = 1.0
) -> Run:
    """Try each start, and go on with the best; the noise is a ``share`` of the most likely."""
    starts = [scaled(problem, each, share) for each in starts]
    tried = [
        error.minimized(each, with_tied_moves(problem.structure, each), _TRIAL_STEPS)
        for each in starts
    ]
    tried = [error.judged(each.system) for each in tried] if len(tried) > 1 else tried
    best = next(each for each in tried if each.error <= (1 + _TIED) * min(map(_error, tried)))
    return _in_turn(error, problem, best.system, options, share)


def _several_modes(error: OutputError, setup: Setup, one: Run, options: Options) -> Run:
    """Return the best fit that starts from one mode, or that mode if it simulates as well."""
    problem, template = setup.problem, _centred(setup, setup.template)
    given = [_centred(setup, setup.start)] * setup.start.is_driven
    starts = [*given, *sliced_starts(problem, template, one.system, options.brief)]
    starts = starts[: options.n_init]
    best = _finished(error, setup, _best(error, problem, starts, options), options)
    best = best if best.error < (1 - _WORTH_MODES) * one.error else one
    remark = _COPIES if best is one else None
    if blurs_the_switching(problem, one):
        quiet = _finished(error, setup, _best(error, problem, starts, options, QUIET), options)
        if quiet.error < (1 - _WORTH_QUIET) * best.error:
            best, remark = quiet, _QUIETENED
    if remark and not options.brief:
        warn(remark)
    return best


def fit_free_run(options: Options, setup: Setup) -> Optimized:
    """Return the fit, which is copies of the best single mode unless several simulate better."""
    require_a_plant(options, setup)
    problem, template = setup.problem, _centred(setup, setup.template)
    error, (alike, still) = OutputError(problem, template), as_one_mode(problem, template)
    best = _best(error, alike, list(one_mode_starts(alike, still, options)), options)
    best = _finished(error, setup, best, options)
    if options.n_modes > 1:
        best = _several_modes(error, setup, best, options)
    if best.error > _DIVERGING:
        raise ValueError(
            "Every free run that was found diverges on these inputs. Check "
            "the inputs and the fixed entries. An unstable plant needs focus='prediction'."
        )
    fit = problem.evaluate(_uncentred(best.system))
    return Optimized(fit, [fit.log_likelihood], best.converged)

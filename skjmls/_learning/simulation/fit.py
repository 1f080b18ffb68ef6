"""Fit a plant's free run: one mode first, then several from it, and the noise in between.

The noise is that which best predicts the next row, given the rest. Where outputs drive the
switching it also moves the run's mean, so the two are learned in turn.
"""

from operator import attrgetter

import numpy as np

from skjmls._core.table.arrays import COVARIANCES, DRIVER_VALUES, System
from skjmls._core.table.families import is_discrete
from skjmls._learning.em.problem import Problem
from skjmls._learning.optimize.local import Optimized, optimize
from skjmls._learning.options import Options
from skjmls._learning.setup import Setup
from skjmls._model.caller import warn

from .output_error import OutputError, Run
from .starts import as_one_mode, one_mode_starts, sliced_starts

# The steps that every start gets, those of a later round, and the most rounds.
_TRIAL_STEPS, _STEPS, _ROUNDS = 8, 25, 3
# Several modes must lower the squared error by this share, and a further round by the second.
_WORTH_MODES, _WORTH_A_ROUND = 0.01, 0.05
# Of starts whose errors agree to this share, the first is taken.
_TIED = 0.01
_NOISE_STEPS, _NOISE_TOLERANCE = 15, 1e-3
# A mean squared error of this many times the outputs' variance is no fit at all.
_DIVERGING = 4.0
_error = attrgetter("error")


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


def _with_noise(problem: Problem, system: System) -> System:
    """Learn the noise alone. The modes are those that the rows' own drivers give."""
    problem = problem.learning_only(COVARIANCES, system, problem.structure.tied)
    if not problem.structure.n_free:
        return system
    return optimize(problem, system, _NOISE_STEPS, _NOISE_TOLERANCE).fit.system


def _in_turn(error: OutputError, problem: Problem, start: System, options: Options) -> Run:
    """Return the best of a few rounds."""
    runs, n_steps = list[Run](), min(options.max_iter, _STEPS)
    for _ in range(1 if options.brief else _ROUNDS):
        start, _, converged = error.minimized(
            _with_noise(problem, start), problem.structure, n_steps
        )
        if not start.switch_obs.any():  # so the noise has no part in the run
            start = _with_noise(problem, start)
        runs.append(error.judged(start, converged))
        if len(runs) > 1 and runs[-1].error > (1 - _WORTH_A_ROUND) * runs[-2].error:
            return min(runs, key=_error)._replace(converged=True)
    return min(runs, key=_error)


def _best(error: OutputError, problem: Problem, starts: list[System], options: Options) -> Run:
    tried = [error.minimized(each, problem.structure, _TRIAL_STEPS) for each in starts]
    tried = [error.judged(each.system) for each in tried] if len(tried) > 1 else tried
    best = next(each for each in tried if each.error <= (1 + _TIED) * min(map(_error, tried)))
    return _in_turn(error, problem, best.system, options)


def fit_free_run(options: Options, setup: Setup) -> Optimized:
    """Return the fit, which is copies of the best single mode unless several simulate better."""
    require_a_plant(options, setup)
    problem, template = setup.problem, _centred(setup, setup.template)
    error, (alike, still) = OutputError(problem, template), as_one_mode(problem, template)
    best = one = _best(error, alike, list(one_mode_starts(alike, still, options)), options)
    if options.n_modes > 1:
        given = [_centred(setup, setup.start)] * setup.start.is_driven
        starts = [*given, *sliced_starts(problem, template, one.system, options.brief)]
        best = _best(error, problem, starts[: options.n_init], options)
        best = best if best.error < (1 - _WORTH_MODES) * one.error else one
    if not options.brief and best is one and options.n_modes > 1:
        warn("No switching model simulated better than one mode, so the modes are copies of it.")
    if best.error > _DIVERGING:
        raise ValueError(
            "Every free run that was found diverges on these inputs. Check "
            "the inputs and the fixed entries. An unstable plant needs focus='prediction'."
        )
    centres = {k: 0 * getattr(template, k) for k in DRIVER_VALUES}
    fit = problem.evaluate(best.system._replace(**centres))
    return Optimized(fit, [fit.log_likelihood], best.converged)

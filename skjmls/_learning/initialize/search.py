"""Search for a start near the best optimum: race the ``proposals`` on a simplified problem."""

import logging
import math
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from skjmls._core.table.arrays import IN_EQUATIONS, System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.tails import has_tails
from skjmls._inference.parallel.workers import generator
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.problem import Fit, Problem, objective
from skjmls._learning.optimize.local import em
from skjmls._learning.optimize.race import LOG, Race
from skjmls._learning.options import Options
from skjmls._learning.parameters.slopes import without_slopes
from skjmls._learning.parameters.structure import InitialState
from skjmls._segmentation.columns import with_filled_lags, without_outliers, without_sentinels
from skjmls._segmentation.row_guesses import WINDOW, Guess, by_level, guess_path

from .budget import Budget
from .context import Context
from .gaussian_twin import gaussian_twin
from .proposals import PROPOSALS, Kind, Start
from .starting_values import from_path
from .surrogate import surrogate_of

# A long series is sampled: these rows for each mode without a state and with one, or for each
# parameter if that is more. The windows are enough to meet every mode.
_ROWS_PER_MODE, _ROWS_PER_MODE_WITH_STATE, _ROWS_PER_PARAMETER = 800, 1000, 40
_LEAST_WINDOWS, _WINDOWS_PER_MODE = 10, 4
# The search skips the modes and transitions that are less probable than this.
_NEGLIGIBLE = 1e-4
# The steps of EM after which a twin's result is compared with its rivals.
_TRIAL_STEPS = 8


def sample_size(sizes: Options | System, n_free: int) -> int:
    """Return the rows that are enough to tell the optima apart."""
    per_mode = _ROWS_PER_MODE_WITH_STATE if sizes.n_states else _ROWS_PER_MODE
    return max(per_mode * sizes.n_modes, _ROWS_PER_PARAMETER * n_free)


def _sample_of(problem: Problem, template: System) -> Problem:
    """Return evenly spread windows of a long series."""
    series, size = problem.series, sample_size(template, problem.structure.n_free)
    if len(series) <= size:
        return problem
    n_windows = max(_LEAST_WINDOWS, _WINDOWS_PER_MODE * template.n_modes)
    length = size // n_windows
    firsts = np.linspace(0, len(series) - length, n_windows).astype(np.int64)
    rows = (firsts[:, None] + np.arange(length)).ravel()
    age = np.minimum(series.age[rows], np.arange(len(rows)) % length)
    return problem.take(rows, replace(series.take(rows), age=age))


def simplified(problem: Problem, template: System) -> tuple[Problem, System]:
    """Return a cheaper problem whose optima are near the real ones, and its template.

    Missing lags would be states, and with a state the tails would multiply the modes.
    """
    series, structure = with_filled_lags(problem.series), problem.structure
    series = without_sentinels(series) if has_tails(template) else series
    if template.n_states and has_tails(template) and problem.has_m_step(template):
        series, structure = without_outliers(series), replace(structure, learns_df=False)
        template = template._replace(df=math.inf)
    if template.n_states and template.n_modes > 1 and structure.start_is_free:
        structure = replace(structure, initial_state=InitialState.TYPICAL)
    simple = replace(
        problem,
        series=series,
        structure=structure,
        priors=problem.priors._replace(shrinkage=0.0),
        workers=problem.workers.serial(),
        negligible=_NEGLIGIBLE,
    )
    return simple, template


def _attempt(
    context: Context,
    start: Start,
    best: Fit | None,
    rival: float,
    number: int,
    rng: np.random.Generator,
) -> Fit | None:
    """Optimise one start. Its log-likelihood includes the prior on the stays."""
    problem = context.problem
    if (system := start(context, best.system if best else context.template, number, rng)) is None:
        return None
    is_alone = context.options.brief and context.options.n_init == 1  # so the fit can go on from it
    system, log_likelihood = (
        problem.evaluate(system) if is_alone else context.optimize(problem, system, rival=rival)
    )
    return Fit(system, log_likelihood + problem.priors.stays.log_prior(system.transmat[0]))


def _without_drivers(problem: Problem, template: System, options: Options) -> System:
    """Search for the best plain Markov chain."""
    plain = problem.learning_only((*IN_EQUATIONS, "transmat"), template, problem.structure.tied)
    return search(plain, without_slopes(template), options)


def _by_a_twin(problem: Problem, template: System, options: Options) -> System:
    """Search the Gaussian twin, and try its result against any ``init``.

    The twin can gain by making the modes the values of a choice, so modes from the local levels are
    tried too.
    """
    if options.init is not None and (options.n_init or 1 + (options.method == "auto")) == 1:
        return template
    twin = gaussian_twin(problem, template)
    found = search(twin.problem, twin.template, replace(options, init=None))
    found = conform(problem, template, twin.restored(found))._replace(
        init_mean=found.init_mean, init_cov=found.init_cov
    )
    starts = [found] if options.init is None else [template, found]
    if template.n_modes > 1:
        surrogate, rng = surrogate_of(twin.problem, twin.template), generator(options.seed)
        path = guess_path(surrogate, template.n_modes, Guess(by_level, WINDOW), rng)
        starts.append(from_path(problem, found, path))
    return max((em(problem, each, _TRIAL_STEPS, 0.0).fit for each in starts), key=objective).system


def search(problem: Problem, template: System, options: Options) -> System:
    """Return the best start found; a given ``init`` wins unless it is clearly worse."""
    if problem.hides_nothing(template):  # so any start will do
        return template
    if is_discrete(template) and template.n_states and problem.has_m_step(template):
        return _by_a_twin(problem, template, options)
    chain = _without_drivers(problem, template, options) if problem.structure.slopes else None
    simple, plain = simplified(problem, template)
    context = Context(_sample_of(simple, plain), plain, options, chain)
    race = Race[Fit](problem.workers, options.seed)
    budget = Budget(context, race, has_tails(template))
    if context.has_init and budget.n_init == 1:
        return template
    for n_rounds in count(1):
        n_before = len(race.trace)
        for proposal in PROPOSALS:
            if n_tries := budget.n_tries(proposal, n_rounds == 1):
                is_restart = proposal.kind is Kind.RESTART
                rival = race.record - is_restart * budget.margin
                attempt = partial(_attempt, context, proposal.start, race.best, rival)
                is_over = None if proposal.kind is Kind.CHECK else budget.is_settled
                race.run(proposal.name, attempt, n_tries, is_over)
        if not budget.wants_another_round(race.trace[n_before:], n_rounds):
            break
    if LOG.isEnabledFor(logging.DEBUG):
        LOG.debug("The search ended, %s", "settled" if budget.is_settled() else "out of tries")
    found = race.best.system if race.best else context.template
    return found if has_tails(found) else found._replace(df=template.df)

"""Choose a smoother, check that it suits the model, and run it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.form import form_of
from skjmls._core.table.piecewise import MOST_PATHS, filter_tables, paths_in_a_stretch
from skjmls._core.table.series import Series
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints
from skjmls._inference.discrete.estimates import smoothed_by_mode, with_every_output
from skjmls._inference.discrete.split import gaussian_system
from skjmls._inference.discrete.stand_in import stand_in
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.filtering.gap_growth import LOSES_DIGITS, variance_growth
from skjmls._inference.linearizing.as_model import as_model
from skjmls._inference.moments.estimates import Estimates, concatenate
from skjmls._inference.parallel.workers import Workers, blocks, generator
from skjmls._inference.sampling.augmentation import require_hidden_modes
from skjmls._inference.sampling.diagnostics import Diagnostics
from skjmls._inference.sampling.mcmc import Settings, run_chains
from skjmls._inference.sampling.samplers import single_site_is_irreducible
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.varying import Model, linear_part

from . import exact
from .adjoint import adjoint_smoother
from .kim import kim_smoother
from .relinearize import linear_stand_in

# "auto" enumerates when that costs less than sampling would.
_CHEAP_WORK, _CHEAP_PATHS = 2e5, 64

# Asked to be exact, a model with no state takes up to this many paths through each stretch.
_MOST_EXACT_PATHS = 256


def stretches_are_short(model: Model, series: Series, most_paths: int = MOST_PATHS) -> bool:
    """Say whether the adjoint smoother is exact on a series with gaps among its lags."""
    if not series.misses_a_lag.any() or has_tails(model):
        return False
    return model.n_modes == 1 or (
        not model.n_states and paths_in_a_stretch(model.n_modes, series) <= most_paths
    )


def _exact(model: Model, series: Series, states: bool) -> tuple[Estimates, Floats]:
    by_stretch = stretches_are_short(model, series, _MOST_EXACT_PATHS)
    if by_stretch and states and model.n_modes == 1:  # the whole table's square roots keep digits
        by_stretch = variance_growth(model, series) < LOSES_DIGITS
    if by_stretch:
        return adjoint_smoother(model, series, states, _MOST_EXACT_PATHS)
    return exact.exact_smoother(model, series, states)


def _adjoint(model: Model, series: Series, states: bool) -> tuple[Estimates, Floats]:
    if exact.is_closed_form(model, series):  # the same answer, in a form that keeps more digits
        return _exact(model, series, states)
    return adjoint_smoother(model, series, states)


# The methods that draw nothing; each returns its estimates and its scores.
ONE_PASS = {"exact": _exact, "kim": kim_smoother, "adjoint": _adjoint}


class Smoothed(NamedTuple):
    """A smoother's result; ``scores`` is there only if it came with the estimates."""

    estimates: Estimates
    method: str
    scores: Floats | None = None
    diagnostics: Diagnostics | None = None


def _is_cheap_to_enumerate(model: Model, series: Series) -> bool:
    limit = min(max(_CHEAP_WORK, _CHEAP_PATHS * len(series)), exact.MAX_WORK)
    return (
        exact.is_closed_form(model, series) or exact.enumeration_work(model, series, limit) <= limit
    )


def _sampled_system(model: Model, series: Series) -> System:
    """A discrete output has no ``R``, but its stand-in has noise like any other."""
    system = linear_part(model)._system(series.u)
    return gaussian_system(system) if is_discrete(system) else system


def choose_method(model: Model, series: Series, method: str) -> str:
    """Resolve ``"auto"``, and refuse a method that is not valid for the model."""
    if method == "auto":
        if exact.is_closed_form(model, series) or stretches_are_short(model, series):
            return "exact"
        if model.n_states:
            return "exact" if _is_cheap_to_enumerate(model, series) else "particle_gibbs"
        enumerates = not has_tails(model) and _is_cheap_to_enumerate(model, series)
        return "exact" if enumerates else "adjoint"
    if method == "exact" and not stretches_are_short(model, series, _MOST_EXACT_PATHS):
        exact.require_enumerable(model, series)
    if method == "data_augmentation":
        what, way_out = "method='data_augmentation'", "'auto', 'particle_gibbs' or 'gibbs'"
        require_hidden_modes(_sampled_system(model, series), what, way_out)
    return method


def may_be_trapped(model: Model, series: Series, method: str) -> bool:
    """Say whether the method might be unable to reach every path."""
    return method == "gibbs" and not single_site_is_irreducible(_sampled_system(model, series))


def smooth(
    model: Model, series: Series, settings: Settings, workers: Workers, states: bool
) -> Smoothed:
    """Return the posterior moments given all the rows."""
    if isinstance(model, NonlinearJMLS):  # whose scores are the filter's
        found = smooth(*linear_stand_in(model, series, workers), settings, workers, states)
        return found._replace(scores=None)
    if is_discrete(model):
        return _through_a_stand_in(model, series, settings, workers, states)
    method = choose_method(model, series, settings.method)
    if states:
        form = form_of(model, series.holding_nothing() if method in ONE_PASS else series)
        size = 4 * len(series) * form.n_states * (form.n_states + form.n_modes)
        require_memory(size, f"Smoothing {len(series):,} rows", series.way_out)
    if method not in ONE_PASS:
        run = run_chains(model, series, settings, workers, states)
        return Smoothed(run.estimates, method, diagnostics=run.diagnostics)
    tasks = [(model, series.take(rows), states) for rows in blocks(series)]
    estimates, scores = zip(*workers.map(ONE_PASS[method], tasks, 1), strict=True)
    # Only "exact" scores by more than GPB2, even where another has summed over more paths.
    is_gpb2 = method == "kim" or (method == "adjoint" and model.n_states)
    as_scored = settings.method == "exact" or is_gpb2 or exact.is_closed_form(model, series)
    return Smoothed(concatenate(estimates), method, np.concatenate(scores) if as_scored else None)


def _through_a_stand_in(
    model: Model, series: Series, settings: Settings, workers: Workers, states: bool
) -> Smoothed:
    system = model._system(series.u)
    gaussian = stand_in(system, series)
    found = smooth(*as_model(*gaussian), settings, workers, states)  # type: ignore[arg-type]
    by_mode = smoothed_by_mode(filter_tables(*gaussian)) if states and model.n_states else None
    return found._replace(estimates=with_every_output(system, series, found.estimates, by_mode))


def score_rows(model: Model, series: Series, method: str, workers: Workers) -> Floats:
    """Return log p(y[t] | earlier rows): exactly for ``"exact"``, else by GPB2."""
    if method != "exact" or isinstance(model, NonlinearJMLS) or exact.is_closed_form(model, series):
        return Filter(model).run(series, workers, states=False).log_likelihood
    if is_discrete(model):
        return score_rows(*linear_stand_in(model, series, workers), method, workers)
    if stretches_are_short(model, series, _MOST_EXACT_PATHS):
        tasks = [(model, series.take(rows), False) for rows in blocks(series)]
        return np.concatenate([scores for _, scores in workers.map(_exact, tasks, 1)])
    exact.require_enumerable(model, series)
    whole = [(model, series.take(rows)) for rows in blocks(series)]
    return np.concatenate(list(workers.map(exact.exact_scores, whole, 1)))


def draw(
    model: Model, series: Series, settings: Settings, workers: Workers, n_draws: int
) -> tuple[list[Ints], list[Floats], Diagnostics | None]:
    """Return posterior draws of modes and states, chain by chain."""
    size = 3 * n_draws * len(series) * (form_of(model, series).n_states + 1)
    require_memory(size, f"{n_draws:,} draws of {len(series):,} rows", "Lower n_draws")
    model, series = linear_stand_in(model, series, workers)
    has_draws = settings.method not in ("kim", "adjoint")
    method = settings.method if has_draws else "auto"
    if method == "auto":
        method = "exact" if _is_cheap_to_enumerate(model, series) else "particle_gibbs"
    if choose_method(model, series, method) == "exact":
        exact.require_enumerable(model, series)
        modes, states = exact.exact_draws(model, series, n_draws, generator(settings.seed))
        return [modes], [states], None
    run = run_chains(model, series, replace(settings, method=method), workers, False, n_draws)
    return run.modes, run.states, run.diagnostics

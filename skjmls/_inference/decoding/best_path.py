"""The best path in the model's own modes and states, and what it implies for the observations."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.decoders.beam_search import beam_search
from skjmls._core.filters.runner import log_likelihoods
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.form import form_of
from skjmls._core.table.piecewise import filter_tables, paths_in_a_stretch
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import rows_and_shared
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints
from skjmls._inference.discrete.estimates import with_every_output
from skjmls._inference.linearizing.equations import Beliefs
from skjmls._inference.moments.estimates import Estimates, require_finite
from skjmls._inference.parallel.workers import Workers
from skjmls._inference.sampling.path_scales import for_paths
from skjmls._inference.smoothing.adjoint import smooth_tables
from skjmls._inference.smoothing.exact import along_path
from skjmls._inference.smoothing.relinearize import linear_stand_in
from skjmls._model.nonlinear import NonlinearJMLS
from skjmls._model.varying import Model

from .search import Decoded, Plan, decode

# Paths through a stretch merge only if this many modes agree, which they seldom all have.
_MEMORY = 20


class BestPath(NamedTuple):
    """The best point found, with each row's term of the objective."""

    modes: Ints
    states: Floats
    terms: Floats
    trace: Floats
    converged: bool
    is_exact: bool
    estimates: Callable[[], Estimates]  # given the path


def best_path(model: Model, series: Series, plan: Plan, workers: Workers) -> BestPath:
    """Search as the plan says."""
    if isinstance(model, NonlinearJMLS):
        found = _linear_path(*linear_stand_in(model, series, workers), plan, workers)
        return found._replace(is_exact=False)
    if not is_discrete(model):
        return _linear_path(model, series, plan, workers)
    found = _linear_path(*linear_stand_in(model, series, workers), plan, workers)

    def estimates() -> Estimates:
        along, shape = found.estimates(), (len(series), model.n_modes, model.n_states)
        mean = np.broadcast_to(found.states[:, None], shape)
        states = Beliefs(mean, np.zeros((*shape, model.n_states))) if model.n_states else None
        return with_every_output(model._system(series.u), series, along, states)

    return found._replace(is_exact=found.is_exact and not model.n_states, estimates=estimates)


def _linear_path(model: Model, series: Series, plan: Plan, workers: Workers) -> BestPath:
    system, by_beam = model._system(series.u), plan.method in ("auto", "beam")
    has_stretches = not system.n_states and series.misses_a_lag.any()
    if has_stretches and by_beam and paths_in_a_stretch(2, series) < math.inf:
        return _through_stretches(system, series, plan, workers)
    series = for_paths(system, series)
    found, form = decode(model, series, plan, workers), form_of(system, series)
    own = form.own_modes(found.modes), form.own_states(found.states), found.terms, found.trace
    estimates = partial(_estimates, system, series, found)
    return BestPath(*own, found.converged, form.is_closed and by_beam, estimates)


def _estimates(system: System, series: Series, found: Decoded) -> Estimates:
    n = found.states.shape[1]
    along = beliefs(len(series), n=n)
    if series.has_gaps and n:  # whose variances need the states'
        along = PathSmoother(rows_and_shared(system, series)[0]).smooth(found.modes).beliefs
    along[:, n, :n] = found.states
    return along_path(system, series, found.modes, along)


def _through_stretches(system: System, series: Series, plan: Plan, workers: Workers) -> BestPath:
    """With no state the beam is Viterbi's between the stretches, and short ones all fit in it."""
    tables = filter_tables(system, series)
    path = beam_search(tables, series, plan.beam_width, _MEMORY, workers.tick)
    path //= tables.cut.gather(
        [np.full(len(part.series), part.n_variants) for part in tables.parts]
    )
    held = tables.restricted(path)
    terms = log_likelihoods(held)
    require_finite(terms)
    fits = paths_in_a_stretch(system.n_modes, series) <= plan.beam_width
    states = np.empty((len(path), 0))
    trace = np.full(2, terms.sum())
    is_exact = fits and not has_tails(system)
    return BestPath(
        path, states, terms, trace, True, is_exact, lambda: smooth_tables(held, series, True)[0]
    )

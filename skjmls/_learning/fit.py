"""A whole fit of a model's arrays: prepare, initialise, optimise and report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.long_gaps import restarted, with_trusted_gaps
from skjmls._inference.parallel.blas import single_threaded_blas
from skjmls._inference.parallel.workers import Workers
from skjmls._model.varying import Model

from .em.problem import Problem
from .initial_law.presample import learn_presample
from .initial_law.state import with_initial_law
from .initialize.mode_changes import reorder
from .initialize.search import search
from .methods import iterate, learn_initial_state
from .optimize.local import Optimized
from .options import Options
from .reporting.findings import Findings, examine
from .reporting.mode_order import mode_order
from .reporting.standard_errors import Errors, Precision, assess
from .reporting.user_units import as_model, with_storable_center
from .setup import Setup, set_up
from .simulation.fit import fit_free_run

# The optimisation skips transitions less probable than this. A row's score changes by as little.
_NEGLIGIBLE = 1e-8
# The most empty rows that the search carries a belief through. Even a pole of 1.3 then grows the
# variance by less than a million times.
_SEARCHED_GAP = 25


class Learned(NamedTuple):
    """A model with the record of its fit; likelihoods are per row, in the data's units."""

    model: Model
    history: Floats
    converged: bool
    precision: Precision
    proba: Floats  # (T, K)
    findings: Findings
    series: Series
    setup: Setup
    system: System  # the model in standard units

    @property
    def occupancy(self) -> Floats:
        """The expected rows in each mode."""
        return self.proba.sum(axis=0)


def _split_at_gaps(problem: Problem, series: Series) -> Problem:
    """Take a series that starts afresh within gaps, without the empty rows before such a start."""
    if series is problem.series:
        return problem
    rows, sequence = np.arange(len(series)), np.cumsum(series.age == 0) - 1
    last_seen = np.maximum.reduceat(np.where(np.isin(rows, series.empty), -1, rows), series.starts)
    kept = np.flatnonzero(rows <= last_seen[sequence])
    return problem.take(kept, series.take(kept))


def _for_a_search(problem: Problem, template: System) -> Problem:
    """Shorten the gaps that a search's explosive trials could not get through."""
    if template.n_modes == 1 or not (template.n_states or template.n_lags):
        return problem
    return _split_at_gaps(problem, restarted(problem.series, _SEARCHED_GAP))


class Finish(NamedTuple):
    """The end of a fit, in standard units."""

    setup: Setup
    problem: Problem  # as it was last optimised
    system: System
    history: list[float]
    converged: bool
    proba: Floats  # (T, K)


def _maximize_likelihood(options: Options, setup: Setup) -> tuple[Problem, Series, Optimized]:
    """Search and iterate; also return the rows as they start afresh within any long gaps."""
    problem, system = setup.problem, setup.start
    if options.resumed is None:
        if options.init is not None and options.learns_initial_state:
            system = with_initial_law(problem, system, modes=False)
        system = search(_for_a_search(problem, system), system, options)
    rows = with_trusted_gaps(system._replace(**problem.varying), problem.series)
    problem = _split_at_gaps(problem, rows)
    return problem, rows, iterate(options, replace(problem, negligible=_NEGLIGIBLE), system)


def find_optimum(options: Options, series: Series, labels: Ints | None, workers: Workers) -> Finish:
    """Prepare, initialise and optimise."""
    setup = set_up(options, series, labels, workers)
    if options.is_for_simulation:
        problem, rows, result = setup.problem, setup.problem.series, fit_free_run(options, setup)
    else:
        problem, rows, result = _maximize_likelihood(options, setup)
    if not np.isfinite(result.fit.log_likelihood):
        raise ValueError(
            "No starting point gave the data a finite likelihood. Check init and the fixed "
            "entries against the data's scale."
        )
    if not options.is_for_simulation:  # which has learned it already
        problem, result = learn_initial_state(options, problem, result)
    fit, history, converged = result
    system = reorder(fit.system, mode_order(options, setup, fit.system))
    proba = replace(setup.problem, series=rows).probabilities(system)
    system = learn_presample(problem, system, proba.mean(axis=0))
    return Finish(with_storable_center(setup, system), problem, system, history, converged, proba)


def identify(options: Options, series: Series, labels: Ints | None, workers: Workers) -> Learned:
    """Learn a model, and report on it."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        setup, problem, system, history, converged, proba = find_optimum(
            options, series, labels, workers
        )
        precision = assess(problem, system, setup)
        findings = examine(setup, system, proba.sum(axis=0), series)
    if options.is_for_simulation:  # these rest on the fit's being a maximum of the likelihood
        unknown = {name: np.full(each.shape, np.nan) for name, each in precision.free.items()}
        precision = precision._replace(errors=Errors(unknown.copy))
        findings = findings._replace(unused=[], thin=[], explosive=None)
    per_row = (np.array(history) - setup.units.log_jacobian(series.y)) / len(series)
    model = as_model(options, setup, system)
    return Learned(
        model, per_row, bool(converged), precision, proba, findings, series, setup, system
    )

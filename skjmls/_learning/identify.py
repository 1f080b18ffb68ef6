"""A whole fit: search, iterate, name the modes, and return to the data's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.blas import single_threaded_blas
from skjmls._inference.parallel import Workers
from skjmls._model.varying import Model

from .initial_distribution import start_anywhere
from .main_loop import chooses_its_start, iterate, learn_start
from .options import Options
from .presample import learn_presample
from .reporting.findings import Findings, examine
from .reporting.mode_order import mode_order
from .reporting.standard_errors import Precision, assess
from .reporting.user_units import as_model, with_storable_center
from .setup import set_up
from .starting.mode_changes import reorder
from .starting.search import search

# The ascent skips moves less probable than this, which changes a row's score by less.
_NEGLIGIBLE = 1e-8


class Learned(NamedTuple):
    """A model with the record of its fit; likelihoods are per row, in the data's units."""

    model: Model
    history: Floats
    converged: bool
    precision: Precision
    proba: Floats  # (T, K)
    findings: Findings

    @property
    def occupancy(self) -> Floats:
        """The expected rows in each mode."""
        return self.proba.sum(axis=0)


def identify(options: Options, series: Series, labels: Ints | None, workers: Workers) -> Learned:
    """Learn a model."""
    setup = set_up(options, series, labels, workers)
    problem = setup.problem
    with single_threaded_blas(), np.errstate(all="ignore"):
        system = setup.start
        if options.resumed is None:
            if options.init is not None and chooses_its_start(options):
                system = start_anywhere(problem, system, modes=False)
            system = search(problem, system, options)
        result = iterate(options, replace(problem, negligible=_NEGLIGIBLE), system)
        if not np.isfinite(result.fit.log_likelihood):
            raise ValueError(
                "No starting point gave the data a finite likelihood. Check init and the fixed "
                "entries against the data's scale."
            )
        problem, (fit, history, converged) = learn_start(options, problem, result)
        system = reorder(fit.system, mode_order(options, setup, fit.system))
        setup = with_storable_center(setup, system)
        precision = assess(problem, system, setup)
        proba = problem.probabilities(system)
        occupancy = proba.sum(axis=0)
        findings = examine(setup, system, occupancy, series)
        system = learn_presample(problem, system, occupancy / occupancy.sum())
    jacobian = (~np.isnan(series.y)).sum(axis=0) @ np.log(setup.units.y_scale)
    per_row = (np.array(history) - jacobian) / len(series)
    model = as_model(options, setup, system)
    return Learned(model, per_row, bool(converged), precision, proba, findings)

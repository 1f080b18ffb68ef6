"""The adjoint smoother: GPB2 forwards, and its derivative backwards."""

from skjmls._core.smoothers.adjoint_smoother import smooth_rows
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import rows_and_shared
from skjmls._core.types import Floats
from skjmls._model.varying import Model

from .estimates import Estimates, assemble, row_scores
from .exact import exact_smoother, is_closed_form


def adjoint_smoother(model: Model, series: Series, states: bool) -> tuple[Estimates, Floats]:
    """Return the estimates and the filter's scores."""
    if is_closed_form(model, series):  # the same answer, in a form that keeps more digits
        return exact_smoother(model, series, states)
    system = model._system(series.u)
    rows, shared = rows_and_shared(system, series)
    found = smooth_rows(rows, states)
    estimates = assemble(system, series, found.proba, found.mean, found.cov, found.mode_sum)
    return estimates, row_scores(found.log_likelihood + shared, series)

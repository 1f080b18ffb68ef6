"""The adjoint smoother: GPB2 forwards, and its derivative backwards.

Where nothing is merged that a later row depends on, it is exact. That is so with one mode, with no
state, and with no state but gaps whose stretches are short.
"""

from skjmls._core.smoothers.adjoint_smoother import smooth_rows
from skjmls._core.table.piecewise import MOST_PATHS, Tables, smoother_tables
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.filtering.long_gaps import with_trusted_gaps
from skjmls._inference.moments.estimates import Estimates, assemble_parts, row_scores
from skjmls._inference.moments.filling import scattered_rows
from skjmls._model.varying import Model


def adjoint_smoother(
    model: Model, series: Series, states: bool, most_paths: int = MOST_PATHS
) -> tuple[Estimates, Floats]:
    """Return the estimates and the filter's scores."""
    system = model._system(series.u)
    tables = smoother_tables(system, with_trusted_gaps(system, series), most_paths)
    return smooth_tables(tables, series, states)


def smooth_tables(tables: Tables, series: Series, states: bool) -> tuple[Estimates, Floats]:
    """Do the same on a series' tables."""
    scattered = (
        [scattered_rows(part.system, part.series) for part in tables.parts] if states else None
    )
    found = smooth_rows(tables, states, scattered=scattered)
    scores = row_scores(tables.cut.gather([each.log_likelihood for each in found]), series)
    return assemble_parts(tables, series, [each.moments for each in found]), scores

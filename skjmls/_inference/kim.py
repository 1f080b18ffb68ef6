"""Kim's smoother: GPB2 forwards, then an approximate pass backwards."""

import numpy as np

from skjmls._core.filters.filter_output import make_report
from skjmls._core.filters.imm_gpb2 import gpb2, make_bank
from skjmls._core.recursions import hmm
from skjmls._core.smoothers.kim import smooth_states
from skjmls._core.table.rows import dimensions
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import rows_and_shared
from skjmls._core.table.tabulate import build_rows
from skjmls._core.types import Floats
from skjmls._model.varying import Model

from .estimates import Estimates, assemble, row_scores


def kim_smoother(model: Model, series: Series, states: bool) -> tuple[Estimates, Floats]:
    """Smooth as if later rows said nothing of a mode beyond what the next mode does.

    Also return the filter's scores.
    """
    system = model._system(series.u)
    rows, shared = rows_and_shared(system, series)
    report = make_report(*dimensions(rows), states, np.arange(len(series)) if states else None)
    gpb2(make_bank(rows), report, rows)
    filtered = report.filtered
    report = report._replace(proba=hmm.smooth(hmm.chain_of(rows), filtered).proba)
    if states:
        smooth_states(report, build_rows(system, series.blind(system.is_driven)), filtered)
    estimates = assemble(system, series, report.proba, report.mean, report.cov, report.mode_sum)
    return estimates, row_scores(report.log_likelihood + shared, series)

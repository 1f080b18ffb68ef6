"""Kim's smoother: GPB2 forwards, then an approximate pass backwards."""

import numpy as np

from .._core import hmm
from .._core.jit import Floats
from .._core.kim import smooth_states
from .._core.merging import gpb2, make_bank
from .._core.report import make_report
from .._core.rows import dimensions
from .._core.series import Series
from .._core.tabulate import build_rows
from .._model.varying import Model
from .estimates import Estimates, assemble, row_scores


def kim_smoother(model: Model, series: Series, states: bool) -> tuple[Estimates, Floats]:
    """Smooth as if later rows said nothing of a mode beyond what the next mode does.

    Also return the filter's scores.
    """
    system = model._system(series.u)
    rows = build_rows(system, series)
    report = make_report(*dimensions(rows), states, np.arange(len(series)) if states else None)
    gpb2(make_bank(rows), report, rows)
    filtered = report.filtered
    report = report._replace(proba=hmm.smooth(hmm.chain_of(rows), filtered)[0])
    if states:
        smooth_states(report, build_rows(system, series.blind()), filtered)
    estimates = assemble(system, series, report.proba, report.mean, report.cov, report.mode_sum)
    return estimates, row_scores(report.log_likelihood, series)

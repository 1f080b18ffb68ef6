"""Take the weights of ``adjoint`` back through the pieces of a series."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from skjmls._core.compiling.jit import kernel
from skjmls._core.compiling.scalars import exp
from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.handover import logarithm_at, resize, successor
from skjmls._core.filters.runner import Method, modes_report, run_filter
from skjmls._core.recursions import hmm
from skjmls._core.table.form import over_variants
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.rows import dimensions
from skjmls._core.types import Floats

from .adjoint import Weights, make_work

# A part's weights, and what takes them back through the rows from a start to a stop.
Sweep = tuple[Weights, Callable[[int, int], None]]


def filter_and_keep(tables: Tables, negligible: float = 0.0) -> list[Report]:
    """Run GPB2, keeping every row's beliefs and every pair's share."""

    def report_for(part: PartTable) -> Report:
        n_rows, n_modes, n = dimensions(part.rows)
        if not n:
            return modes_report(part)
        way_out = part.series.way_out
        report = make_report(n_rows, n_modes, n, False, np.arange(n_rows), way_out=way_out)
        return report._replace(origin=np.zeros((n_rows, n_modes, n_modes)))

    reports = list(map(report_for, tables.parts))
    return run_filter(tables, reports, Method(negligible=negligible), all_logs=False)


def markov_sweep(part: PartTable, report: Report) -> tuple[hmm.Smoothed, Sweep]:
    """Sweep back over the modes alone: exactly with no state, and otherwise as Kim does."""
    out = hmm.Smoothed(report.proba.copy(), np.zeros(part.rows.trans.shape))
    weights, chain, filtered = make_work(part.rows)[0], hmm.chain_of(part.rows), report.filtered

    def sweep(start: int, stop: int) -> None:
        out.proba[stop - 1] = weights.mass[(stop - 1) % 2]
        hmm.smooth_back(out, chain, filtered, start, stop)
        if start:
            weights.mass[1 - start % 2] = out.proba[start - 1]
            weights.bound[1 - start % 2] = abs(out.proba[start - 1])
            out.proba[start - 1] = 0.0  # so that a lead counts for nothing

    return out, (weights, sweep)


def kims_probabilities(tables: Tables, negligible: float = 0.0) -> Floats:
    """Return the probabilities of the model's modes by Kim's smoother."""
    reports = list(map(modes_report, tables.parts))
    reports = run_filter(tables, reports, Method(negligible=negligible), all_logs=False)
    found, sweeps = zip(*map(markov_sweep, tables.parts, reports), strict=True)
    go_back(tables, reports, sweeps)
    n_modes = tables.parts[0].system.n_modes
    return tables.cut.gather([over_variants(each.proba, n_modes) for each in found])


def go_back(tables: Tables, reports: list[Report], sweeps: Sequence[Sweep]) -> None:
    """Sweep every piece, from the last row, on which no later row has any weight."""
    later, n_modes = None, tables.parts[0].system.n_modes
    for part, start, stop in reversed(tables.cut.pieces):
        (weights, sweep), report, last = sweeps[part], reports[part], stop - 1
        if later is None:
            weights.mass[last % 2] = weights.bound[last % 2] = report.proba[last]
        else:
            _hand_back(weights, last, report.proba, report.log_proba, *later, n_modes)
        sweep(start, stop)
        later = weights, start - 1, report.log_proba


@kernel
def _hand_back(
    weights: Weights,
    last: int,
    proba: Floats,
    log_proba: Floats,
    later: Weights,
    lead: int,
    lead_log_proba: Floats,
    n_modes: int,
) -> None:
    """Undo ``hand_on``: share the weight on a lead row among the modes that it came from."""
    now, then = last % 2, lead % 2
    for j in range(proba.shape[1]):
        k = successor(j, proba.shape[1], lead_log_proba.shape[1], n_modes)
        own = logarithm_at(proba[last], log_proba[last], j)
        share = exp(own - lead_log_proba[lead, k]) if own != -math.inf else 0.0
        weights.mass[now, j] = share * later.mass[then, k]
        weights.bound[now, j] = share * later.bound[then, k]
        resize(weights.slope[now, j], later.slope[then, k], share)

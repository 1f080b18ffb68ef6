"""Kim's smoother: GPB2 forwards, then an approximate pass backwards."""

import math

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.filters.filter_output import Report, make_report
from skjmls._core.filters.runner import run_filter
from skjmls._core.smoothers.going_back import go_back, markov_sweep
from skjmls._core.smoothers.kim import record, smooth_states
from skjmls._core.smoothers.running_moments import Moments
from skjmls._core.table.piecewise import PartTable, Tables, part_table
from skjmls._core.table.rows import Moves, Rows, dimensions
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.filtering.filter import Filter, precision_by_mode, scatter_in, with_precision
from skjmls._inference.moments.estimates import Estimates, assemble_parts, row_scores
from skjmls._inference.moments.filling import scattered_rows
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._model.varying import Model


def kim_smoother(model: Model, series: Series, states: bool) -> tuple[Estimates, Floats]:
    """Smooth as if later rows said nothing of a mode beyond what the next mode does.

    Also return the filter's scores.
    """
    tables = with_precision(Filter(model).tabulate(series))
    filtered = run_filter(tables, [_report_for(part, states) for part in tables.parts])
    scores = row_scores(tables.cut.gather([each.log_likelihood for each in filtered]), series)
    modes, sweeps = zip(*map(markov_sweep, tables.parts, filtered), strict=True)
    go_back(tables, filtered, sweeps)
    smoothed = [
        each._replace(proba=found.proba) for each, found in zip(filtered, modes, strict=True)
    ]
    if states:
        _smooth_states(tables, filtered, smoothed)
    return assemble_parts(tables, series, list(map(_moments, tables.parts, smoothed))), scores


def _report_for(part: PartTable, states: bool) -> Report:
    keep = np.arange(len(part.series)) if states and dimensions(part.rows).n_states else None
    return make_report(*dimensions(part.rows), states, keep, way_out=part.series.way_out)


def _blind(part: PartTable) -> Rows:
    """Return a part's table without its observations, with the same modes."""
    moves, system = Moves(part.rows.move, part.rows.trans, part.rows.log_trans), part.system
    rows = part_table(system._replace(df=math.inf), part.series.blind(), moves, None).rows
    by_mode = {name: getattr(rows, name) for name in ("entry", "shift")}
    return rows._replace(**{k: v.repeat(part.n_variants, axis=1) for k, v in by_mode.items()})


def _smooth_states(tables: Tables, filtered: list[Report], smoothed: list[Report]) -> None:
    blind, later, system = list(map(_blind, tables.parts)), None, tables.parts[0].system
    for part, start, stop in reversed(tables.cut.pieces):
        report = smoothed[part]
        if not len(report.kept):
            continue
        if later is not None and system.n_states:
            _take_over(report.kept[stop - 1], later, system.n_modes, system.n_states)
        record(report, stop - 1)
        smooth_states(report, blind[part], filtered[part].filtered, start, stop)
        later = report.kept[start - 1]


def _take_over(kept: Floats, smoothed: Floats, n_modes: int, n: int) -> None:
    """Smooth a piece's last beliefs, given those about its first ``n`` states from the next."""
    kept, smoothed = (each.reshape(n_modes, -1, *each.shape[1:]) for each in (kept, smoothed))
    shared, size = min(kept.shape[1], smoothed.shape[1]), kept.shape[2] - 1
    mean, cov = split_beliefs(kept[:, :shared])
    new_mean, new_cov = split_beliefs(smoothed[:, :shared])
    gain = cov[..., :n] @ psd.inverse(cov[..., :n, :n])
    gain[..., :n, :] = np.eye(n)
    change = gain @ (new_cov[..., :n, :n] - cov[..., :n, :n]) @ psd.transpose(gain)
    kept[:, :shared, size, :size] += psd.apply(gain, new_mean[..., :n] - mean[..., :n])
    kept[:, :shared, :size, :size] += psd.symmetric(change)


def _moments(part: PartTable, report: Report) -> Moments:
    rows = scattered_rows(part.system, part.series)[: len(report.kept)]
    scatter = scatter_in(report.kept[rows], report.proba[rows], report.mean[rows])
    precision = precision_by_mode(part, report)
    return Moments(report.proba, report.mean, report.cov, report.mode_sum, scatter, precision)

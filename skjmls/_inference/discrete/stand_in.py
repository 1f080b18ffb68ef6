"""A Gaussian system and series that stand in for ones with discrete outputs.

With no state the discrete cells only weigh the modes, and the stand-in is exact. With a state, a
filter linearises each row about its own belief. Every other method then runs on that result.
"""

from dataclasses import replace

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.filters.runner import GPB2, Method, in_turn
from skjmls._core.linearize.discrete import Discrete, allocate
from skjmls._core.table.arrays import ARRAYS, System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.piecewise import Tables, filter_cut, filter_tables, moves_of
from skjmls._core.table.rows import Moves
from skjmls._core.table.series import Series
from skjmls._core.table.switching import transition_matrices, transitions
from skjmls._core.types import Floats
from skjmls._inference.linearizing.forward import LinearizingFilter
from skjmls._inference.linearizing.row_by_row import RowByRow

from .split import Columns, Split, gaussian_system, levels, log_densities, split

# The arrays that hold a row's readings.
_READINGS = "C", "obs_offset"


def _from_lags(system: System, gaussian: Series) -> Floats:
    """Return the lags' part of each Gaussian output, or NaN in a row that lacks one of them."""
    own = Columns.of(system).gaussian
    if not system.n_lags:
        return np.zeros((1, system.n_modes, len(own)))
    ar = ARRAYS["ar"].as_matrix(system.ar[..., own[:, None], own])
    lags = gaussian.lags[..., : len(own)].reshape(len(gaussian), 1, -1)
    is_early = gaussian.depth[:, None, None] < system.n_lags
    return np.ascontiguousarray(np.where(is_early, np.nan, psd.apply(ar, lags)))


def outputs_to_linearize(system: System, cells: Split) -> Discrete:
    """Gather what the linearisation reads."""
    columns = Columns.of(system)
    C, level = system.C.take(columns.discrete, axis=2), levels(system, cells.gaussian.u)
    beside = _from_lags(system, cells.gaussian), system.df
    return allocate(columns.codes, cells.y, C, np.ascontiguousarray(level), cells.log_base, *beside)


def _under(
    system: System, series: Series, moves: Moves, method: Method, conditional: bool = False
) -> tuple[System, Series]:
    """Return the stand-in, whose own transitions are not to be read."""
    cells, gaussian = split(system, series), gaussian_system(system)
    if not system.n_states:
        return gaussian, replace(cells.gaussian, log_weight=log_densities(system, cells))
    cut, filters = filter_cut(gaussian, cells.gaussian, method.name != "particle"), []
    for part in cut.parts:
        own_cells = Split(part.series, *(each[part.source] for each in cells[1:]))
        outputs = outputs_to_linearize(system.take(part.source), own_cells)
        rows, own_moves = replace(part.series, log_weight=outputs.log_weight), moves_of(part, moves)
        linearizer = RowByRow(None, gaussian.take(part.source), rows, own_moves, discrete=outputs)
        filters.append(LinearizingFilter(linearizer, rows, own_moves, method, False, conditional))
    tables = Tables(cut, [each.table for each in filters])
    runners, reports = [each.runner for each in filters], [each.report for each in filters]
    for number, start, stop in in_turn(tables, runners, reports):
        filters[number].run(start, stop)
    read = {k: cut.gather([getattr(each.system, k) for each in tables.parts]) for k in _READINGS}
    log_weight = cut.gather([each.series.log_weight for each in tables.parts])
    return gaussian._replace(**read), replace(cells.gaussian, log_weight=log_weight)


def stand_in(system: System, series: Series, method: Method = GPB2) -> tuple[System, Series]:
    """Return the stand-in, with any drivers' effect already in its ``transmat``."""
    gaussian, rows = _under(system, series, transitions(system, series), method)
    if not system.is_driven:
        return gaussian, rows
    transmat = transition_matrices(system, series.drivers)
    return gaussian._replace(transmat=transmat, switch_input=0 * gaussian.switch_input), rows


def tables_of(
    system: System, series: Series, conditional: bool = False, moves: Moves | None = None
) -> Tables:
    """Do as ``filter_tables`` does, for outputs of any family."""
    if is_discrete(system):
        moves = moves or transitions(system, series)
        system, series = _under(system, series, moves, GPB2, conditional)
    return filter_tables(system, series, conditional, moves)

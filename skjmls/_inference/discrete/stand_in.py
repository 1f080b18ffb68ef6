"""A Gaussian system and series that stand in for ones with discrete outputs.

With no state the discrete cells only weigh the modes, and the stand-in is exact. With a state, a
filter linearises each row about its own belief. Every other method then runs on that result.
"""

from dataclasses import replace

import numpy as np

from skjmls._core.filters.runner import GPB2, Method
from skjmls._core.linearize.discrete import Discrete, allocate
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.piecewise import Tables, filter_tables
from skjmls._core.table.rows import Moves
from skjmls._core.table.series import Series
from skjmls._core.table.switching import transition_matrices, transitions
from skjmls._inference.linearizing.forward import run_forward
from skjmls._inference.linearizing.row_by_row import RowByRow

from .split import Columns, Split, gaussian_system, levels, log_densities, split


def outputs_to_linearize(system: System, cells: Split) -> Discrete:
    """Gather what the linearisation reads."""
    columns = Columns.of(system)
    C, level = system.C.take(columns.discrete, axis=2), levels(system, cells.gaussian.u)
    return allocate(columns.codes, cells.y, C, np.ascontiguousarray(level), cells.log_base)


def _under(system: System, series: Series, moves: Moves, method: Method) -> tuple[System, Series]:
    """Return the stand-in, whose own transitions are not to be read."""
    cells, gaussian = split(system, series), gaussian_system(system)
    if not system.n_states:
        return gaussian, replace(cells.gaussian, log_weight=log_densities(system, cells))
    outputs = outputs_to_linearize(system, cells)
    rows = replace(cells.gaussian, log_weight=outputs.log_weight)
    linearizer = RowByRow(None, gaussian, rows, moves, discrete=outputs)
    return run_forward(linearizer, rows, moves, method).system, rows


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
        system, series = _under(system, series, moves, GPB2)
    return filter_tables(system, series, conditional, moves)

"""The arrays and the transitions of a stream's next row."""

import numpy as np

from skjmls._core.filters.imm_gpb2 import Bank
from skjmls._core.table.arrays import System
from skjmls._core.table.families import is_discrete
from skjmls._core.table.rows import START, Moves, moves
from skjmls._core.table.series import Series
from skjmls._core.table.switching import fill_moves, log_odds_of, slopes_of
from skjmls._core.types import Floats
from skjmls._inference.discrete.split import gaussian_system
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.linearizing.row_by_row import RowByRow
from skjmls._model.nonlinear import NonlinearJMLS

from .discrete_row import DiscreteRow

_LATER = slice(START + 1, None)


class RowSystems:
    """Keeps ``system`` and ``moves`` up to date for whatever is in the stream's row.

    ``system`` and ``row`` are what the filter takes: with discrete outputs, their stand-in.
    """

    def __init__(self, method: Filter, example: Floats, row: Series) -> None:
        model, self._row, self._write = method.model, row, method.row_writer(example)
        is_linear = not isinstance(model, NonlinearJMLS)
        if not is_linear:
            self.system = model._linear_system(example)
        elif self._write:
            self.system = self._write(example, None)
        else:
            self.system = method.system(Series.of(row.y, example).with_lags(row.n_lags))
        self.moves = moves(self.system, row.age)
        self._varying = list(getattr(model, "functions", ()))
        self.is_driven, self._slopes = self.system.is_driven, slopes_of(self.system)
        self.moves_vary = self.is_driven or "transmat" in self._varying
        self.whole, self.row, self._number = self.system, row, np.zeros(1, np.int64)
        self.linearizer = None if is_linear else RowByRow(model, self.system, row, self.moves)
        self.discrete = DiscreteRow(self.system, row) if is_discrete(model) else None
        if own := self.discrete:
            self.system, self.row = gaussian_system(self.whole), own.row
            if model.n_states:
                self.linearizer = RowByRow(
                    None, self.system, own.row, self.moves, discrete=own.outputs
                )
        self.varies = bool(self._write or self.linearizer or self.discrete)
        if self.linearizer:
            self.system = self.linearizer.system

    def renew(self, previous: Floats | None, seen: Floats, bank: Bank, number: int) -> None:
        """Take the last row's inputs, each output's latest value, and the filter's memory."""
        row, own, linear = self._row, self.moves, self.whole
        if self._write:
            linear = self._write(row.u, previous)
        if self.is_driven:
            drivers = np.concatenate([row.u, seen], axis=1)
            fill_moves(
                own.trans[_LATER], own.log_trans[_LATER], log_odds_of(linear), self._slopes, drivers
            )
        elif self.moves_vary:
            _take_transitions(own, linear)
        if self.discrete:
            self.discrete.renew(linear)
            linear = gaussian_system(linear) if self._write else self.system
        if self.linearizer is None:
            self.system = linear
            return
        self.linearizer.take_linear(linear, self._varying)
        own.move[0], self._number[0] = min(row.age[0], 1), number
        self.linearizer.linearize(bank, 0, self._number)


def _take_transitions(own: Moves, system: System) -> None:
    own.trans[_LATER] = system.transmat
    with np.errstate(divide="ignore"):
        np.log(own.trans, out=own.log_trans)

"""A table for work that reads it one window of rows at a time."""

from dataclasses import replace

import numpy as np

from skjmls._core.compiling.padding import padded
from skjmls._core.types import Ints

from .arrays import System
from .held_cells import stretches
from .rows import Rows, take
from .series import Series
from .shared_terms import rows_and_shared

# With more sets of matrices than this, to tabulate a window again would take too long.
_MOST_SLOTS = 1000
# A window of its own repays a run of this many rows that hold no cell.
_WORTH_A_WINDOW = 200


class Table:
    """A table that is held whole."""

    def __init__(self, rows: Rows) -> None:
        self.outline = rows  # for its sizes, moves and matrices; it may lack the rows' vectors
        self.outlines = [rows]  # one for each number of states that a window can have
        self.clear = np.empty((0, 2), np.int64)  # the starts and stops of runs that take the second

    def take(self, span: slice) -> Rows:
        """Return some rows."""
        return take(self.outline, span)

    def whole(self) -> Rows:
        """Return them all."""
        return self.outline


class LeanTable(Table):
    """A table that trades time for memory: it works out the rows' vectors whenever they are read.

    Every window still points into one set of matrices, so remembered gains stay valid.
    """

    def __init__(self, rows: Rows, system: System, series: Series) -> None:
        super().__init__(rows._replace(shift=rows.shift[:0].copy(), const=rows.const[:0].copy()))
        self._system, self._series = system, series

    def take(self, span: slice) -> Rows:
        """Tabulate some rows."""
        own, _ = rows_and_shared(self._system, self._series.take(span))
        return take(self.outline, span)._replace(shift=own.shift, const=own.const)

    def whole(self) -> Rows:
        """Tabulate them all."""
        return self.take(slice(None))


class NarrowTable(Table):
    """A table whose windows have the model's own states alone if they hold no cell."""

    def __init__(self, rows: Rows, system: System, series: Series, clear: Ints) -> None:
        super().__init__(rows)
        filled = replace(series.holding_nothing(), lags=np.nan_to_num(series.lags))
        self.outlines.append(rows_and_shared(system, filled)[0])
        self.clear, self._holds = clear, series.n_held > 0

    def take(self, span: slice) -> Rows:
        """Return some rows."""
        wide, narrow = self.outlines
        return take(wide if self._holds[span].any() else narrow, span)


def for_windows(rows: Rows, system: System, series: Series, is_very_long: bool) -> Table:
    """Return the table that suits a series.

    A lean one needs rows that have no matrices, transitions or states of their own.
    """
    if system.n_states and rows.noise.shape[2] > padded(system.n_states):
        runs = np.column_stack(stretches(series.n_held == 0, np.ones_like(series.age)))
        clear = runs[runs[:, 1] - runs[:, 0] >= _WORTH_A_WINDOW]
        return NarrowTable(rows, system, series, clear) if len(clear) else Table(rows)
    is_plain = not (system.varies or system.is_driven or series.held.size)
    if is_very_long and is_plain and len(rows.entry) <= _MOST_SLOTS:
        return LeanTable(rows, system, series)
    return Table(rows)

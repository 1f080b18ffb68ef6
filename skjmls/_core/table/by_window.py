"""A table for work that reads it one window of rows at a time."""

from .arrays import System
from .rows import Rows, take
from .series import Series
from .shared_terms import rows_and_shared

# With more sets of matrices than this, to tabulate a window again would take too long.
_MOST_SLOTS = 1000


class Table:
    """A table that is held whole."""

    def __init__(self, rows: Rows) -> None:
        self.outline = rows  # for its sizes, moves and matrices; it may lack the rows' vectors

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


def lean_if_cheap(rows: Rows, system: System, series: Series) -> Table:
    """Return a lean table, unless the rows have matrices or transitions of their own."""
    if system.varies or system.is_driven or len(rows.entry) > _MOST_SLOTS:
        return Table(rows)
    return LeanTable(rows, system, series)

"""Some sequences with their model, as the chains' tasks share them."""

from typing import Any

from skjmls._core.table.arrays import System
from skjmls._core.table.rows import Rows
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import rows_and_shared
from skjmls._model.varying import Model


class Block:
    """With ``keep`` the table is built once in each process, and otherwise for each task."""

    def __init__(self, model: Model, series: Series, keep: bool = False) -> None:
        self.model, self.series, self._keep = model, series, keep
        self._kept: tuple[System, Rows, float] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self.model, self.series, self._keep)

    def system(self) -> System:
        """Return the model's arrays for these rows."""
        return self.table()[0] if self._keep else self.model._system(self.series.u)

    def table(self) -> tuple[System, Rows, float]:
        """Return them with the table, which must not be changed, and the sum that it leaves out."""
        if self._kept:
            return self._kept
        system = self.model._system(self.series.u)
        rows, shared = rows_and_shared(system, self.series)
        table = system, rows, float(shared.sum())
        self._kept = table if self._keep else None
        return table

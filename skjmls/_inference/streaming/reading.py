"""Read one row's observations and inputs, in any form that a stream takes."""

import math
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats
from skjmls._model.checks import as_floats, refuse_durations
from skjmls._model.column_labels import Names, row_labels, take_cells, take_columns


def is_plain(value: Any) -> bool:
    """Say whether a value is an array without labels."""
    return type(value) is np.ndarray and value.dtype.names is None


def vector(name: str, value: Any, size: int) -> Floats:
    """Check some cells, of which None is missing."""
    if type(value) is not np.ndarray or value.dtype != np.float64:
        refuse_durations(name, value)
        cells: Any = np.ma.filled(np.ma.array(value, dtype=object), np.nan).ravel()
        if any(isinstance(cell, str) for cell in cells):
            raise ValueError(f"{name} must hold numbers, not text; got {value!r}.")
        absent = [cell is None or type(cell).__name__ == "NAType" for cell in cells]
        value = as_floats(name, np.where(absent, np.nan, cells).tolist()).reshape(np.shape(value))
    if value.size != size or (value.ndim > 1 and value.shape != (1, size)):
        raise ValueError(f"{name} has shape {value.shape}, but the model needs ({size},).")
    cells = value.ravel().tolist()
    for column, cell in () if math.isfinite(sum(cells)) else enumerate(cells):
        if math.isinf(cell):
            raise ValueError(f"{name} holds {cell} in column {column}; the update was refused.")
    return value


class Columns(NamedTuple):
    """The labels of ``"y"`` and of ``"u"``."""

    names: dict[str, Names]
    from_text_frame: bool  # whether they are text that fit saw

    def split(self, y: Any, u: Any) -> tuple[Any, Any]:
        """Return the cells of ``y`` and ``u`` in the model's order."""
        names = self.names
        if u is None and names.get("u") and row_labels(y) is not None:
            return take_cells("y", y, names.get("y"), True), take_cells("u", y, names["u"], True)
        return self.cells("y", y), self.cells("u", u)

    def cells(self, name: str, row: Any) -> Any:
        """After a fit on text labels, a pandas or polars row with other text is refused."""
        is_table_row = hasattr(row, "keys") or hasattr(row, "columns")
        strict = self.from_text_frame and is_table_row and str in map(type, row_labels(row) or ())
        return take_cells(name, row, self.names.get(name), strict)

    def rows(self, candidates: Any, n_obs: int) -> list[Any]:
        """Return the cells of each of several rows; a single row stands for itself."""
        if hasattr(candidates, "columns"):
            return list(take_columns("candidates", candidates, self.names.get("y")).to_numpy())
        if row_labels(candidates) is not None or not np.iterable(candidates):
            return [self.cells("y", candidates)]
        rows = [self.cells("y", each) for each in candidates]
        return [rows] if rows and n_obs > 1 and not np.iterable(rows[0]) else rows

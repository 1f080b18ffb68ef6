"""Read the cells of an array or a frame as numbers, naming whatever cannot be read."""

import sys
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import check_array

from .._core.jit import Floats, Ints


def _is_frame(X: Any, library: str) -> bool:
    return library in sys.modules and isinstance(X, sys.modules[library].DataFrame)


def _is_missing(cell: Any) -> bool:
    if cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(cell, float | np.floating) and bool(np.isnan(cell))


class Cells:
    """A two-dimensional ``X`` of any accepted kind."""

    def __init__(self, X: Any) -> None:
        self.index = X.index if _is_frame(X, "pandas") else None
        self.is_frame = self.index is not None or _is_frame(X, "polars")
        self.names: list[Any] | None = list(X.columns) if self.is_frame else None
        self._mask = np.ma.getmaskarray(X) if np.ma.is_masked(X) else None
        if isinstance(X, list | tuple) and any(map(np.ma.isMaskedArray, X)):
            X = [np.ma.filled(np.ma.array(row, dtype=float), np.nan) for row in X]
        elif isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
            X = np.array(X, dtype=object)  # keep numbers as numbers beside text ids
        plain = type(X) is np.ndarray and X.ndim == 2 and X.dtype == np.float64
        if not (self.is_frame or plain) or 0 in X.shape:
            X = np.asarray(X) if getattr(X, "ndim", 2) == 1 else X
            X = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
        self.data, self.shape = X, X.shape

    def label(self, column: int) -> str:
        """Name a column in a message."""
        return f"column {self.names[column]!r}" if self.names else f"column {column}"

    def place(self, column: int, row: int) -> str:
        """Name a cell in a message."""
        renamed = self.index is not None and str(self.index[row]) != str(row)
        return f"{self.label(column)}, row {row}" + (f" ({self.index[row]})" if renamed else "")  # type: ignore[index]

    def _raw(self, column: int) -> Any:
        if self.index is not None:
            values = self.data.iloc[:, column]
            numeric = values.dtype.kind in "iufb" and not isinstance(values.dtype, np.dtype)
            return values.to_numpy(object if numeric else None)
        return self.data[:, column].to_numpy() if self.is_frame else self.data[:, column]

    def _numbers(self, column: int) -> Floats:
        values = self._raw(column)
        if values.dtype.kind in "iufb":
            return np.asarray(values, np.float64)
        out = np.full(len(values), np.nan)
        for row, cell in enumerate(values if values.dtype.kind in "OMm" else values.tolist()):
            if isinstance(cell, Real | Decimal | np.bool_) and values.dtype.kind == "O":
                out[row] = cell
            elif isinstance(cell, dict | list | set):
                raise TypeError(
                    f"{self.place(column, row)} of X holds a {type(cell).__name__}: a float() "
                    "argument must be a string or a real number."
                )
            elif not _is_missing(cell):
                raise ValueError(self._not_a_number(column, row, cell))
        return out

    def _not_a_number(self, column: int, row: int, cell: Any) -> str:
        advice = "Drop the column, or if it holds dates make it the index (in pandas)."
        if isinstance(cell, str):
            advice = (
                "If the column holds numbers read as text, convert them, for example with "
                "read_csv(decimal=',') or pandas.to_numeric. If it names sequences, pass it as "
                "sequence_column. Otherwise drop it, or make it the index."
            )
        return f"X must be numeric, but {self.place(column, row)} holds {cell!r}. {advice}"

    def numbers(self, columns: list[int], gaps: bool) -> Floats:
        """Return columns as floats; ``gaps`` allows missing cells."""
        if not self.is_frame and self.data.dtype.kind in "iufb":
            whole = columns == list(range(self.shape[1]))
            out = np.array(self.data if whole else self.data[:, columns], np.float64, order="C")
        else:
            out = np.empty((self.shape[0], len(columns)))
            for i, column in enumerate(columns):
                out[:, i] = self._numbers(column)
        if self._mask is not None:
            out[self._mask[:, columns]] = np.nan
        bad = np.isinf(out) if gaps else ~np.isfinite(out)
        if bad.any():
            row, i = np.argwhere(bad)[0]
            rule = (
                "Mark a missing observation as NaN" if gaps else "Inputs must be known and finite"
            )
            value = "NaN" if np.isnan(out[row, i]) else out[row, i]
            raise ValueError(f"X holds {value} in {self.place(columns[i], row)}. {rule}.")
        return out

    def ids(self, column: int) -> tuple[Any, Ints]:
        """Return a column's distinct values in order of appearance, and each row's position."""
        values = self._raw(column)
        if values.dtype.kind == "O":
            bad = np.array([_is_missing(cell) or cell in (np.inf, -np.inf) for cell in values])
        else:
            bad = (
                ~np.isfinite(values) if values.dtype.kind in "fMm" else np.zeros(len(values), bool)
            )
        bad = bad if self._mask is None else bad | self._mask[:, column]
        if bad.any():
            where = self.place(column, int(bad.argmax()))
            raise ValueError(f"X holds NaN or inf in {where}. Every row needs a sequence id.")
        if values.dtype.kind == "O":
            seen: dict[Any, int] = {}
            codes = np.array([seen.setdefault(cell, len(seen)) for cell in values])
            return np.fromiter(seen, object, len(seen)), codes
        distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
        by_appearance = np.argsort(first)
        return distinct[by_appearance], np.argsort(by_appearance)[codes]

"""Read the cells of an array or a frame as numbers, naming whatever cannot be read."""

import re
import sys
from decimal import Decimal
from numbers import Real
from operator import length_hint
from typing import Any

import numpy as np
from sklearn.utils import check_array

from skjmls._core.types import Floats, Ints
from skjmls._model.checks import DURATIONS, IN_SECONDS
from skjmls._model.column_labels import as_labels

_DATE = re.compile(r"\d{1,4}[-/]\d{1,2}[-/]\d{1,4}")
_SEVERAL_SERIES = (
    "X must be one table with a row for each time step, but it is {}. Stack several series or "
    "trials, and name their ids in sequence_column:\n"
    "    X = pandas.concat(dict(enumerate(map(pandas.DataFrame, trials))), names=['trial'])\n"
    "with sequence_column='trial', or\n"
    "    X = numpy.vstack([numpy.c_[t, numpy.full(len(t), i)] for i, t in enumerate(trials)])\n"
    "with sequence_column=-1."
)


def _is_frame(X: Any, library: str) -> bool:
    return library in sys.modules and isinstance(X, sys.modules[library].DataFrame)


def _series_as_frame(X: Any) -> Any:
    for library in ("pandas", "polars"):
        if library in sys.modules and isinstance(X, sys.modules[library].Series):
            return X.to_frame()
    return X


def _refuse_several_series(X: Any) -> None:
    if len(shape := getattr(X, "shape", ())) > 2:
        raise ValueError(_SEVERAL_SERIES.format(f"an array of shape {shape}"))
    holds_objects = isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype.kind == "O"
    if not (isinstance(X, list | tuple | dict) or holds_objects):
        return
    items = list(X.values() if isinstance(X, dict) else X)
    lengths = {
        length_hint(item) for item in items if np.iterable(item) and not isinstance(item, str)
    }
    if len(lengths) > 1:
        raise ValueError(_SEVERAL_SERIES.format("a collection whose items differ in length"))
    if lengths and np.array(items[0], dtype=object).ndim > 1:
        raise ValueError(_SEVERAL_SERIES.format("a collection of tables"))


def _is_missing(cell: Any) -> bool:
    if cell is None or cell is np.ma.masked or type(cell).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(cell, float | np.floating) and bool(np.isnan(cell))


def _distinct(values: Any) -> tuple[Any, Ints]:
    if values.dtype.kind == "O":
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in values], np.int64)
        return np.fromiter(seen, object, len(seen)), codes
    distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
    by_appearance = np.argsort(first)
    return distinct[by_appearance], np.argsort(by_appearance)[codes]


class Cells:
    """A two-dimensional ``X`` of any accepted kind."""

    def __init__(self, X: Any) -> None:
        X = _series_as_frame(X)
        _refuse_several_series(X)
        self.index = X.index if _is_frame(X, "pandas") else None
        self.is_frame = self.index is not None or _is_frame(X, "polars")
        self.names: list[Any] | None = list(X.columns) if self.is_frame else None
        self.labels = None if self.names is None else as_labels(self.names)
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

    @property
    def for_sklearn(self) -> Any:
        """What scikit-learn should check: it keeps text labels, and refuses a mix of types."""
        is_text = all(type(name) is str for name in self.names or ())
        return self.data if is_text else np.empty((0, self.shape[1]))

    @property
    def levels(self) -> list[Any]:
        """The names of the index's levels."""
        return [] if self.index is None else list(self.index.names)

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
            is_number = isinstance(cell, Real | Decimal | np.bool_) and values.dtype.kind == "O"
            if is_number and not isinstance(cell, DURATIONS):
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
        if isinstance(cell, DURATIONS):
            advice = f"{IN_SECONDS} The time step of a sequence's first row may be 0."
        elif isinstance(cell, str) and _DATE.match(cell):
            advice = "Make the dates the index, as read_csv(index_col=..., parse_dates=True) does."
        elif isinstance(cell, str):
            advice = (
                "If the column holds numbers read as text, convert them, for example with "
                "read_csv(decimal=',') or pandas.to_numeric. Map choices to 0 and 1. If it names "
                "sequences, pass it as sequence_column. Otherwise drop it, or make it the index."
            )
        return f"X must be numeric, but {self.place(column, row)} holds {cell!r}. {advice}"

    def numbers(self, columns: list[int], rule: str) -> Floats:
        """Return columns as floats, with NaN in missing cells; ``rule`` ends a refusal."""
        if not self.is_frame and self.data.dtype.kind in "iufb":
            whole = columns == list(range(self.shape[1]))
            out = np.array(self.data if whole else self.data[:, columns], np.float64, order="C")
        else:
            out = np.empty((self.shape[0], len(columns)))
            for i, column in enumerate(columns):
                out[:, i] = self._numbers(column)
        if self._mask is not None:
            out[self._mask[:, columns]] = np.nan
        if (bad := np.isinf(out)).any():
            row, i = np.argwhere(bad)[0]
            raise ValueError(f"X holds {out[row, i]} in {self.place(columns[i], row)}. {rule}.")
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
        return _distinct(values)

    def level_ids(self, name: str) -> tuple[Any, Ints]:
        """Do the same for a level of the index."""
        if self.index is None or name not in self.levels:
            raise ValueError(
                f"sequence_column names the index level {name!r}, as in fit, but X has no such "
                "level. Pass a pandas frame that is indexed as it was then."
            )
        level = self.index.get_level_values(name)
        if level.hasnans:
            where = f"index level {name!r}, row {level.isna().argmax()}"
            raise ValueError(f"X holds NaN in {where}. Every row needs a sequence id.")
        return _distinct(level.to_numpy())

"""Split ``X`` into observations, inputs and sequences, and put results back in its order."""

from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any, NamedTuple, TypeVar

import numpy as np

from skjmls._core.table.families import codes_of
from skjmls._core.table.series import Series
from skjmls._core.types import Ints
from skjmls._inference.sampling.diagnostics import Diagnostics
from skjmls._model.family import ALL_GAUSSIAN, FamilyNames, checked_family, require_values
from skjmls._model.input_reach import Reach

from .missing_inputs import MissingInputs, Unknown, find_unknown, with_stand_ins
from .numeric_columns import Cells
from .row_order import warn_about_order

PerRow = TypeVar("PerRow", bound=Any)


class Layout(NamedTuple):
    """The role of each column, by position."""

    observations: list[int]
    inputs: list[int]
    sequence: int | None
    sequence_level: str | None = None  # the level of the index that holds the ids instead


def position(parameter: str, key: Any, cells: Cells) -> int:
    """Return the column that a name or a position stands for."""
    width = cells.shape[1]
    if isinstance(key, str):
        if cells.names is None:
            raise ValueError(
                f"{parameter} names {key!r}, but X has no column names. Pass a frame, or give "
                "positions. In a Pipeline, set_output(transform='pandas') keeps the names."
            )
        if key not in cells.names:
            has = f"the columns {cells.names}"
            if parameter == "sequence_column" and any(cells.levels):
                has += f" and the index levels {cells.levels}"
            raise ValueError(f"{parameter} names {key!r}, but X has {has}.")
        return cells.names.index(key)
    if isinstance(key, bool) or not isinstance(key, Integral) or not -width <= int(key) < width:
        raise ValueError(
            f"{parameter} must hold names or positions among X's {width} columns; got {key!r}."
        )
    return int(key) % width


def key_of(column: int, cells: Cells) -> str | int:
    """Undo ``position``: give the column's name, if that would be understood."""
    name = cells.names[column] if cells.names else None
    return name if isinstance(name, str) and position("", name, cells) == column else column


def _names_a_level(key: Any, cells: Cells) -> bool:
    return isinstance(key, str) and key in cells.levels and key not in (cells.names or ())


def find_layout(cells: Cells, input_columns: Any, sequence_column: Any) -> Layout:
    """Resolve ``input_columns`` and ``sequence_column``."""
    keys = [input_columns] if isinstance(input_columns, str | Integral) else input_columns
    inputs = [position("input_columns", key, cells) for key in ([] if keys is None else keys)]
    level, ids = None, []
    if _names_a_level(sequence_column, cells):
        level = sequence_column
    elif sequence_column is not None:
        ids = [position("sequence_column", sequence_column, cells)]
    taken = inputs + ids
    if repeated := [column for column in taken if taken.count(column) > 1]:
        raise ValueError(
            f"{cells.label(repeated[0])} appears twice in input_columns and sequence_column."
        )
    observations = [column for column in range(cells.shape[1]) if column not in taken]
    if not observations:
        raise ValueError(
            "X has no column left for observations after input_columns and sequence_column."
        )
    return Layout(observations, inputs, ids[0] if ids else None, level)


@dataclass(frozen=True)
class Data:
    """``X`` with each sequence's rows brought together."""

    series: Series
    order: Ints | None  # the row of X behind each row of the series
    ids: Any  # each sequence's id, or None without sequence_column
    index: Any
    obs_names: tuple[str, ...] | None
    missing: MissingInputs | None = None  # the series has stand-ins for them
    unknown: Unknown | None = None

    def under(self, reach: Reach) -> "Data":
        """Check the missing inputs against what they can act on."""
        if self.missing is None:
            return self
        return replace(self, unknown=find_unknown(self.missing, self.series, reach))

    def to_learn_from(self, labels: Ints | None) -> tuple["Data", Ints | None]:
        """Drop the empty rows at the end in which stand-ins would sway a fit's averages.

        What is left serves a fit alone: it can no longer be put in the order of X.
        """
        if self.unknown is None or not (idle := self.unknown.idle).any() or idle.all():
            return self, labels
        if labels is not None and (labels[idle] >= 0).any():
            return self, labels
        rows, (cells, place) = np.flatnonzero(~idle), self.unknown.missing
        missing = MissingInputs(cells[rows], lambda row, column: place(int(rows[row]), column))
        kept = Data(self.series.take(rows), None, None, None, self.obs_names, missing)
        return kept, None if labels is None else labels[rows]

    def blanked(self, result: PerRow) -> PerRow:
        """Put NaN in a result wherever it depends on a missing input."""
        if self.unknown is None:
            return result
        values = {each.name: getattr(result, each.name) for each in fields(result)}
        blank = self.unknown.blank
        return replace(result, **{k: blank(k, v, self.restore) for k, v in values.items()})

    def restore(self, array: Any, axis: int = 0) -> Any:
        """Return per-row results in the order of X."""
        if self.order is None or not array.shape[axis]:
            return array
        return np.take(array, np.argsort(self.order), axis)

    @property
    def row_ids(self) -> Any:
        """Each row's sequence id in the order of X, or None."""
        return None if self.ids is None else self.restore(np.repeat(self.ids, self.series.lengths))

    @property
    def series_index(self) -> Any:
        """The index in the order of the series' rows, or None."""
        return self.index if self.index is None or self.order is None else self.index[self.order]

    def index_by_sequence(self) -> list[Any]:
        """Return each sequence's part of the index, or None for each."""
        index, spans = self.series_index, zip(self.series.starts, self.series.lengths, strict=True)
        return [None if index is None else index[start : start + size] for start, size in spans]

    def restore_diagnostics(self, found: Diagnostics | None) -> Diagnostics | None:
        """Do the same for a sampler's diagnostics."""
        if found is None:
            return None
        return replace(
            found, **{k: self.restore(getattr(found, k)) for k in ("r_hat", "ess", "mcse")}
        )


def family_in(family: Any, cells: Cells, layout: Layout) -> FamilyNames:
    """Resolve an estimator's ``family``."""
    labels = None if cells.labels is None else [cells.labels[i] for i in layout.observations]
    return checked_family(family, len(layout.observations), labels)


def read(
    cells: Cells, layout: Layout, delay: int, model: Any = None, family: FamilyNames | None = None
) -> Data:
    """Convert and check every cell. A model gives the lags and family, and says if dates may skip.

    Missing inputs get stand-ins, so the caller must go on to ``Data.under``.
    """
    y = cells.numbers(layout.observations, "Mark a missing observation as NaN")
    u = cells.numbers(layout.inputs, "Inputs must be finite")
    families = codes_of(family or getattr(model, "family", ALL_GAUSSIAN), y.shape[1])
    if len(families) == y.shape[1]:  # or else the caller refuses the width
        require_values(
            families, y, lambda row, column: cells.place(layout.observations[column], row)
        )
    order = ids = age = None
    if layout.sequence is not None:
        ids, codes = cells.ids(layout.sequence)
    elif layout.sequence_level is not None:
        ids, codes = cells.level_ids(layout.sequence_level)
    if ids is not None:
        if (np.diff(codes) < 0).any():
            order = np.argsort(codes, kind="stable")
            y, u, codes = y[order], u[order], codes[order]
        lengths = np.bincount(codes)
        age = np.arange(len(y), dtype=np.int64) - (np.cumsum(lengths) - lengths)[codes]
    names = tuple(str(cells.names[i]) for i in layout.observations) if cells.names else None
    missing = None
    if u.size and np.isnan(u).any():

        def place(row: int, column: int) -> str:
            return cells.place(layout.inputs[column], row if order is None else order[row])

        missing, u = MissingInputs(np.isnan(u), place), with_stand_ins(u)
    series = Series.of(y, u, age, delay).with_lags(getattr(model, "n_lags", 0))
    data = Data(series, order, ids, cells.index, names, missing)
    if data.index is not None:
        warn_about_order(data.series_index, data.series, model, ids is not None)
    return data

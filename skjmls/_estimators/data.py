"""Split ``X`` into observations, inputs and sequences, and put results back in its order."""

import warnings
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._core.jit import Ints
from .._core.series import Series
from .._inference.diagnostics import Diagnostics
from .cells import Cells


class Layout(NamedTuple):
    """The role of each column, by position."""

    observations: list[int]
    inputs: list[int]
    sequence: int | None


def _position(parameter: str, key: Any, cells: Cells) -> int:
    width = cells.shape[1]
    if isinstance(key, str):
        if cells.names is None:
            raise ValueError(
                f"{parameter} names {key!r}, but X has no column names. Pass a frame, or give "
                "positions. In a Pipeline, set_output(transform='pandas') keeps the names."
            )
        if key not in cells.names:
            raise ValueError(f"{parameter} names {key!r}, but X has the columns {cells.names}.")
        return cells.names.index(key)
    if isinstance(key, bool) or not isinstance(key, Integral) or not -width <= int(key) < width:
        raise ValueError(
            f"{parameter} must hold names or positions among X's {width} columns; got {key!r}."
        )
    return int(key) % width


def find_layout(cells: Cells, input_columns: Any, sequence_column: Any) -> Layout:
    """Resolve ``input_columns`` and ``sequence_column``."""
    keys = [input_columns] if isinstance(input_columns, str | Integral) else input_columns
    inputs = [_position("input_columns", key, cells) for key in ([] if keys is None else keys)]
    ids = [] if sequence_column is None else [_position("sequence_column", sequence_column, cells)]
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
    return Layout(observations, inputs, ids[0] if ids else None)


@dataclass(frozen=True)
class Data:
    """``X`` with each sequence's rows brought together."""

    series: Series
    order: Ints | None  # the row of X behind each row of the series
    ids: Any  # each sequence's id, or None without sequence_column
    index: Any
    obs_names: tuple[str, ...] | None

    def restore(self, array: Any, axis: int = 0) -> Any:
        """Return per-row results in the order of X."""
        if self.order is None or not array.shape[axis]:
            return array
        return np.take(array, np.argsort(self.order), axis)

    @property
    def row_ids(self) -> Any:
        """Each row's sequence id in the order of X, or None."""
        return None if self.ids is None else self.restore(np.repeat(self.ids, self.series.lengths))

    def restore_diagnostics(self, found: Diagnostics | None) -> Diagnostics | None:
        """Do the same for a sampler's diagnostics."""
        if found is None:
            return None
        return replace(
            found, **{k: self.restore(getattr(found, k)) for k in ("r_hat", "ess", "mcse")}
        )


def _warn_if_time_runs_back(data: Data) -> None:
    index = data.index
    levels = [] if index is None else map(index.get_level_values, range(index.nlevels))
    for level in (each for each in levels if hasattr(each, "asi8") and not each.hasnans):
        rows = np.arange(len(level)) if data.order is None else data.order
        back = (np.diff(level.asi8[rows]) < 0) & (data.series.age[1:] > 0)
        if back.any():
            warnings.warn(
                f"The index of X goes back in time at {level[rows[back.argmax() + 1]]}, but rows "
                "are taken in the order given. Sort them, or if X holds several series, put "
                "their ids in a column and name it in sequence_column.",
                UserWarning,
                stacklevel=5,
            )


def read(cells: Cells, layout: Layout, delay: int) -> Data:
    """Convert and check every cell."""
    y, u = cells.numbers(layout.observations, gaps=True), cells.numbers(layout.inputs, gaps=False)
    order = ids = age = None
    if layout.sequence is not None:
        ids, codes = cells.ids(layout.sequence)
        if (np.diff(codes) < 0).any():
            order = np.argsort(codes, kind="stable")
            y, u, codes = y[order], u[order], codes[order]
        lengths = np.bincount(codes)
        age = np.arange(len(y)) - (np.cumsum(lengths) - lengths)[codes]
    names = tuple(str(cells.names[i]) for i in layout.observations) if cells.names else None
    data = Data(Series.of(y, u, age, delay), order, ids, cells.index, names)
    _warn_if_time_runs_back(data)
    return data

"""Line up a forecast's inputs with its sequences and its dates."""

from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._model.checks import as_floats
from skjmls._model.column_labels import are_positions, as_labels, locate
from skjmls._model.simulation import as_inputs

from .data import Data
from .row_order import split_levels
from .time_index import as_times, is_dated, next_times, or_none

_BY_POSITION = "To take its rows in the order given, pass inputs.to_numpy()."


class Future(NamedTuple):
    """Inputs for the rows to come."""

    values: Floats  # (horizon, n_inputs), after a sequence axis if there is one
    index: Any = None  # their labels, where those do not continue the calendar of X


@or_none
def _clock(index: Any) -> Any:
    """Return the times in an index that has exactly one level of them."""
    (level,) = split_levels(index).clocks
    return as_times(level)


@or_none
def _on_one_scale(ours: Any, theirs: Any) -> Any:
    """Return two sets of times in a form in which they compare, or None if they do not."""
    pair = ours, theirs
    if periods := [times for times in pair if hasattr(times, "to_timestamp")]:
        return [
            times.asfreq(periods[0].freq)
            if hasattr(times, "to_timestamp")
            else times.tz_localize(None).to_period(periods[0].freq)
            for times in pair
        ]
    kinds = {"f" if times.dtype.kind in "iu" else times.dtype.kind for times in pair}
    if kinds == {"M"} and (ours.tz is None) != (theirs.tz is None):
        return [times.tz_localize(None) for times in pair]
    return pair if len(kinds) == 1 else None


@or_none
def _rows_at(expected: Any, given: Any, last: Any) -> Ints | None:
    """Find each expected time among sorted ones, allowing for rounding and clock changes."""
    import pandas as pd

    step = expected[0] - last
    expected, given = _on_one_scale(expected, given)
    if isinstance(given, pd.PeriodIndex):
        rows = given.get_indexer(expected)
    else:
        is_daily = getattr(last, "tz", None) is not None and step > pd.Timedelta(hours=12)
        slack = pd.Timedelta(hours=1) if is_daily else step / 1e6
        rows = given.get_indexer(expected, method="nearest", tolerance=slack)
    return rows if (rows >= 0).all() else None


def _starts_after(past: Any, given: Any) -> bool | None:
    """Whether sorted times follow the last row; None if the two do not compare."""
    pair = None if past is None else _on_one_scale(past[-1:], given[:1])
    return None if pair is None else bool(pair[1][0] > pair[0][0])


def _for_one_sequence(inputs: Any, past: Any, horizon: int, any_dates: bool) -> Future:
    """Put a pandas frame's rows in the order of the forecast."""
    given = _clock(inputs.index)
    if given is None or not len(given) or (not is_dated(given) and are_positions(sorted(given))):
        return Future(inputs)
    order = given.argsort()
    by_date, given = inputs.iloc[order], given[order]
    expected, follows = next_times(past, horizon), _starts_after(past, given)
    if expected is not None and (rows := _rows_at(expected, given, past[-1])) is not None:
        return Future(by_date.iloc[rows])
    has_dates = past is not None and is_dated(past)
    if not is_dated(given) or (given.dtype.kind in "iu" and not has_dates):
        return Future(by_date if follows and given.is_unique else inputs)
    if given.hasnans or not given.is_unique:
        raise ValueError(f"inputs has a date that is missing or repeated. {_BY_POSITION}")
    if not has_dates or follows is None:
        return Future(by_date)
    span = f"inputs is dated {given[0]} to {given[-1]}"
    if expected is not None and not (any_dates and follows):
        raise ValueError(
            f"{span}, but the forecast needs each step from {expected[0]} to {expected[-1]}. "
            f"{_BY_POSITION}"
        )
    if not follows:
        raise ValueError(f"{span}, but X goes on to {past[-1]}. {_BY_POSITION}")
    return Future(by_date, None if expected is None else by_date.index)


def rows_by_sequence(inputs: Any, key: Any, data: Data) -> list[Ints] | None:
    """Return each sequence's rows, if a column or level ``key`` of a frame has all their ids."""
    ids, columns = data.ids, list(getattr(inputs, "columns", ()))
    if key is None or ids is None:
        return None
    if key in columns and len(columns) > data.series.u.shape[1]:
        column = inputs[key].to_numpy()
    elif hasattr(inputs, "iloc") and key in inputs.index.names:
        column = inputs.index.get_level_values(key).to_numpy()
    else:
        return None
    rows: dict[Any, list[int]] = {}
    for row, label in enumerate(as_labels(column)):
        rows.setdefault(label, []).append(row)
    groups, places = list(rows.values()), locate(as_labels(ids), tuple(rows))
    found = [np.array(groups[place], np.int64) for place in places if place is not None]
    return found if len(found) == len(ids) else None


def _split(inputs: Any, own_rows: list[Ints] | None, n_sequences: int) -> list[Any]:
    if own_rows is not None:
        return [inputs.iloc[rows] if hasattr(inputs, "iloc") else inputs[rows] for rows in own_rows]
    if inputs is None or np.ndim(inputs) != 3:
        return [inputs] * n_sequences
    each = list(as_floats("inputs", inputs))
    if len(each) != n_sequences:
        raise ValueError(f"inputs covers {len(each)} sequences, but X has {n_sequences}.")
    return each


def line_up(
    inputs: Any, own_rows: list[Ints] | None, data: Data, horizon: int, any_dates: bool
) -> Future:
    """Return checked inputs of shape ``(n_sequences, horizon, n_inputs)``.

    ``own_rows`` is what ``rows_by_sequence`` found. With ``any_dates`` the inputs may leave the
    calendar of ``X``, which suits a model that takes the time step as an input.
    """
    n_sequences, n_inputs = len(data.series.starts), data.series.u.shape[1]
    stacked = n_sequences > 1 and np.shape(inputs)[:1] == (n_sequences * horizon,)
    futures = [Future(each) for each in _split(inputs, own_rows, n_sequences)]
    if hasattr(inputs, "iloc") and n_inputs:
        futures = [
            _for_one_sequence(future.values, _clock(index), horizon, any_dates)
            for future, index in zip(futures, data.index_by_sequence(), strict=True)
        ]
    if stacked and np.ndim(inputs) < 3 and len(futures[0].values) == len(inputs):
        raise ValueError(
            f"inputs has {n_sequences * horizon} rows. Give ({horizon}, {n_inputs}) for all the "
            f"sequences, ({n_sequences}, {horizon}, {n_inputs}) for each, or a frame that has "
            "every sequence's id, under the name in sequence_column."
        )
    values = np.array([as_inputs(future.values, horizon, n_inputs) for future in futures])
    return Future(values, futures[0].index)

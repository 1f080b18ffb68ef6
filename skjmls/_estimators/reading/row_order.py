"""Warn when the index of ``X`` shows that its rows are not consecutive steps."""

from typing import Any, NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._model.caller import warn

from .time_index import as_numbers, as_times, is_dated, or_none, skipping_rows

# Levels with these names are parts of one clock, as in (year, month), and are no ids.
_CLOCK_NAMES = {"year", "quarter", "month", "week", "day", "hour", "minute", "second"}
_CLOCK_NAMES |= {"date", "period", "time", "step", "t"}
_STEP_SLACK = 0.15  # months differ in length by less than this


class Levels(NamedTuple):
    """The levels of an index that change within a sequence."""

    clocks: list[Any]  # outermost first
    ids: list[Any]


def split_levels(index: Any, sequence_of_row: Ints | None = None) -> Levels:
    """Tell the levels that count time from those that look like the ids of several series."""
    import pandas as pd

    if index.nlevels == 1:
        return Levels([index], [])
    sequence_of_row = np.zeros(len(index), np.int64) if sequence_of_row is None else sequence_of_row
    levels, n_sequences = Levels([], []), len(np.unique(sequence_of_row))
    as_read = [as_times(index.get_level_values(number)) for number in range(index.nlevels)]
    # Among several levels, a number such as 2001 may be an id as well as a year.
    dated = [times is not None and times.dtype.kind not in "iuf" for times in as_read]
    for number, (codes, times) in enumerate(zip(index.codes, as_read, strict=True)):
        level = index.get_level_values(number)
        n_values = len(pd.MultiIndex.from_arrays([sequence_of_row, codes]).unique())
        if n_values == n_sequences < len(index):
            continue
        is_clock = (
            str(level.name).lower() in _CLOCK_NAMES
            or dated[number]
            or (times is not None and not any(dated) and n_values == len(index))
        )
        if is_clock:
            levels.clocks.append(level)
        elif n_values < len(index):
            levels.ids.append(level)
    return levels


def may_take_time_step(model: Any) -> bool:
    """Whether a model's dynamics are functions of its inputs, as in continuous time."""
    return any(name in getattr(model, "functions", ()) for name in ("A", "Q", "transmat"))


def _holds_time_step(inputs: Floats, times: Any, follows: Any) -> bool:
    """Whether some input is in proportion to the time since the previous row."""
    rates = inputs[1:][follows] / np.diff(as_numbers(times))[follows, None]
    return bool((np.ptp(rates, axis=0) < _STEP_SLACK * rates.mean(axis=0)).any())


def _first_step_back(clocks: list[Any], sequence_of_row: Ints) -> int | None:
    """Return the first row that is earlier than the one before it in its sequence."""
    parts = []
    for times in clocks:
        if times is None:
            break
        parts.append(times)
    known = np.ones(len(sequence_of_row), bool)
    for times in parts:
        known &= ~times.isna()
    rows = np.flatnonzero(known)
    tied = np.diff(sequence_of_row[rows]) == 0
    back = np.zeros_like(tied)
    for times in parts:
        steps = np.diff(as_numbers(times[rows]))
        back, tied = back | (tied & (steps < 0)), tied & (steps == 0)
    return int(rows[back.argmax() + 1]) if back.any() else None


def _repeats(clocks: list[Any], follows: Any) -> Ints:
    """Return the rows that have the date of the row before them in their sequence."""
    if not clocks or any(times is None for times in clocks) or not is_dated(clocks[0]):
        return np.empty(0, np.int64)
    same = follows.copy()
    for times in clocks:
        same &= (np.diff(as_numbers(times)) == 0) & ~times.isna()[1:]
    labels_sequences = not follows.all() and (same == follows).all()  # as a trial's day does
    return 1 + np.flatnonzero(same & (not labels_sequences))


def _several_series(ids: list[Any]) -> str:
    name = min(ids, key=lambda level: level.nunique()).name
    advice = f"Pass sequence_column={name!r}"
    if not isinstance(name, str):
        advice = "Name the level of ids with rename_axis, and pass that name as sequence_column"
    return (
        "The index of X has a level that looks like the ids of several series, but their rows "
        f"are taken as one series. {advice}; or if they are one series, drop that level."
    )


def _out_of_order(label: Any, dated: bool) -> str:
    finding = "goes back in time" if dated else "goes back in time, or is shuffled,"
    return (
        f"The index of X {finding} at {label}, but rows are taken in the order given. Sort them, "
        "and avoid splitters and searches that shuffle rows, such as HalvingGridSearchCV. If X "
        "holds several series, name their ids in sequence_column. If the order is right, use "
        "reset_index(drop=True)."
    )


def _repeats_dates(index: Any, rows: Ints) -> str:
    return (
        f"The index of X repeats a date in {len(rows)} place(s), first at {index[rows[0]]}, but "
        "rows are taken as consecutive steps. If X holds several series, name their ids in "
        "sequence_column. Otherwise drop or average the repeats; or if each row is a step of its "
        "own, use reset_index(drop=True)."
    )


def _skips_dates(index: Any, rows: Ints, has_inputs: bool, has_ids: bool) -> str:
    ids = " Do that for each sequence on its own, and give the new rows its id."
    inputs = (
        " Then fill in those rows' inputs, as X[inputs] = X[inputs].interpolate() does; they can "
        "stay NaN only if no state, lag or transition carries them to a later row."
    )
    return (
        f"The index of X skips dates in {len(rows)} place(s), first between {index[rows[0] - 1]} "
        f"and {index[rows[0]]}, but rows are taken as consecutive steps. Put the missing rows "
        "back as NaN, for example with asfreq or reindex." + ids * has_ids + inputs * has_inputs
    )


@or_none
def _finding(index: Any, series: Series, model: Any, has_ids: bool) -> str | None:
    sequence_of_row, follows = np.cumsum(series.age == 0), series.age[1:] > 0
    levels = split_levels(index, sequence_of_row)
    if levels.ids:
        return _several_series(levels.ids)
    clocks = [as_times(level) for level in levels.clocks]
    if (row := _first_step_back(clocks, sequence_of_row)) is not None:
        return _out_of_order(index[row], is_dated(clocks[0]))
    if may_take_time_step(model):
        return None
    if len(rows := _repeats(clocks, follows)):
        return _repeats_dates(index, rows)
    if len(clocks) != 1 or clocks[0] is None:
        return None
    rows = skipping_rows(clocks[0], follows)
    if rows is None or _holds_time_step(series.u, clocks[0], follows):
        return None
    return _skips_dates(levels.clocks[0], rows, series.u.shape[1] > 0, has_ids)


def warn_about_order(index: Any, series: Series, model: Any, has_ids: bool) -> None:
    """Give at most one warning; ``index`` is in the order of the series' rows."""
    if getattr(index, "step", 0) == 1:  # the default index has nothing to show
        return
    if finding := _finding(index, series, model, has_ids):
        warn(finding)

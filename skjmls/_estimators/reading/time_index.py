"""Read a pandas index as times, find its calendar, and continue it.

Labels never decide whether there is a result: an index that pandas cannot work with counts as
one that holds no times.
"""

import re
import warnings
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.types import Ints

_YEARS = range(1600, 2201)  # whole numbers that are taken for years
_QUARTER, _WEEK = re.compile(r"\d{4}-?Q[1-4]"), re.compile(r"\d{4}-W\d\d")
_YEAR_FIRST = re.compile(r"\d{4}($|[-/]\d|\d{4}($|T))")
_DAY = np.timedelta64(1, "D")
_REGULAR_SHARE = 0.6  # of its steps, at least, are a regular calendar's shortest
_LONGEST_HOLIDAY = 5  # working days
_MONTH_SLACK = 4  # days by which weekends and holidays move a monthly date


def or_none(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return None in place of any failure; pandas has many kinds, and they vary by release."""

    @wraps(function)
    def guarded(*args: Any) -> Any:
        try:
            return function(*args)
        except Exception:
            return None

    return guarded


def _from_text(index: Any) -> Any:
    import pandas as pd

    first = index.dropna()[0]
    if _QUARTER.fullmatch(first):
        return pd.PeriodIndex(index, freq="Q")
    if _WEEK.fullmatch(first):
        return pd.to_datetime(index + "-1", format="%G-W%V-%u")
    if not _YEAR_FIRST.match(first):
        return None
    if len(first) == len("2020"):
        return index.astype(np.int64)
    return pd.to_datetime(index, format="ISO8601", utc=pd.Timestamp(first).tz is not None)


@or_none
def as_times(index: Any) -> Any:
    """Return a flat index as dates, periods, durations or numbers; None if it is none of them."""
    import pandas as pd

    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if isinstance(index, pd.CategoricalIndex):
        return as_times(index.astype(object))
    if isinstance(index, pd.IntervalIndex):
        return as_times(index.left)
    if index.dtype.kind in "iuf":
        return index
    kind = pd.api.types.infer_dtype(index)
    if kind == "string":
        return _from_text(index)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    if kind in ("time", "timedelta", "timedelta64"):
        return pd.to_timedelta(index.astype(str) if kind == "time" else index)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        return index.astype(np.int64 if kind == "integer" else np.float64)
    return pd.PeriodIndex(index) if kind == "period" else None


def is_dated(times: Any) -> bool:
    """Whether these are dates, periods, durations or years, as opposed to other numbers."""
    if times.dtype.kind in "iu":
        return int(times.min()) in _YEARS and int(times.max()) in _YEARS
    return times.dtype.kind != "f"


def as_numbers(times: Any) -> Any:
    """Return numbers in the order of the times, and in proportion to them."""
    if hasattr(times, "asi8"):
        return times.asi8
    return times.to_numpy(np.float64 if times.dtype.kind == "f" else np.int64)


def _wall_clock(dates: Any) -> Any:
    """Drop the time zone, and put back a daily time that a clock change displaced."""
    if dates.tz is None:
        return dates
    wall = dates.tz_localize(None)
    usual = wall.normalize() + (wall - wall.normalize()).sort_values()[len(wall) // 2]
    displaced = usual.tz_localize(dates.tz, np.ones(len(wall), bool), nonexistent="NaT").isna()
    return wall.where(~displaced, usual) if wall.normalize().is_unique else wall


def _working_days(days: Any) -> list[bool] | None:
    """Return the week mask of daily dates that leave out some weekdays; otherwise None.

    It is a list, since NumPy 1.26 deprecates a mask whose entries are its own booleans.
    """
    import pandas as pd

    seen = np.isin(np.arange(7), pd.DatetimeIndex(days).day_of_week)
    if seen.all() or 2 * np.sum(np.diff(days) == _DAY) < max(len(days) - 1, 1):
        return None
    if np.ptp(days) >= 14 * _DAY:
        return seen.tolist()
    weekend = np.arange(7) >= 5
    spans_weekend = np.busday_count(days.min(), days.max(), weekend.tolist()) > 0
    return (~weekend).tolist() if spans_weekend and not seen[weekend].any() else None


class Steps(NamedTuple):
    """The step from each row to the next in its sequence, in the calendar's own unit."""

    lengths: Ints
    excused: Any = False  # which of them are holidays or nights


def _steps_within_days(dates: Any, wall: Any, follows: Any) -> Steps:
    lengths, clock = np.diff(dates.asi8)[follows], (wall - wall.normalize()).to_numpy()
    shortest = np.timedelta64(int(lengths.min()), dates.unit)
    overnight = (clock[:-1] == clock.max()) & (clock[1:] == clock.min())
    return Steps(lengths, overnight[follows] & (np.ptp(clock) + shortest < _DAY))


def _calendar_steps(times: Any, follows: Any) -> Steps:
    dates = times.to_timestamp() if hasattr(times, "to_timestamp") else times
    if dates.dtype.kind != "M":
        return Steps(np.diff(as_numbers(dates))[follows])
    wall = _wall_clock(dates)
    if (wall - wall.normalize()).nunique() > 1:
        return _steps_within_days(dates, wall, follows)
    days = wall.to_numpy().astype("datetime64[D]")
    lengths = np.diff(days)[follows].astype(np.int64)
    months = np.diff(days.astype("datetime64[M]"))[follows].astype(np.int64)
    drift = min(np.ptp(wall.day.to_numpy()), np.ptp((wall.days_in_month - wall.day).to_numpy()))
    if months.min() > 0 and drift <= _MONTH_SLACK:
        return Steps(months)
    if (week := _working_days(days)) is None:
        return Steps(lengths)
    lengths = np.busday_count(days[:-1], days[1:], week)[follows]
    return Steps(lengths, lengths <= 1 + _LONGEST_HOLIDAY)


@or_none
def skipping_rows(times: Any, follows: Any) -> Any:
    """Return the rows before which a regular calendar leaves dates out; None if there are none.

    ``follows`` says, of each row but the first, whether it continues the sequence before it.
    """
    if not is_dated(times) or times.hasnans or not follows.any():
        return None
    if np.ptp(np.diff(as_numbers(times))[follows]) == 0:
        return None
    lengths, excused = _calendar_steps(times, follows)
    step = lengths.min()
    if step <= 0 or (lengths % step).any() or np.mean(lengths == step) < _REGULAR_SHARE:
        return None
    rows = 1 + np.flatnonzero(follows)[(lengths > step) & np.logical_not(excused)]
    return rows if len(rows) else None


def _next_periods(periods: Any, ahead: Ints) -> Any:
    import pandas as pd

    ordinals = periods.asi8
    if periods.freqstr == "D":
        days = ordinals.astype("datetime64[D]")
        if (week := _working_days(days)) is not None:
            following = np.busday_offset(days[-1], ahead, weekmask=week)
            return pd.PeriodIndex.from_ordinals(following.astype(np.int64), freq=periods.freq)
    step = np.gcd.reduce(np.diff(ordinals)) or periods.freq.n
    return pd.PeriodIndex.from_ordinals(ordinals[-1] + step * ahead, freq=periods.freq)


def _date_step(dates: Any) -> Any:
    import pandas as pd

    if dates.freq is not None or len(dates) < 3:
        return dates.freq
    wall = _wall_clock(dates)
    months = np.unique(np.diff(12 * wall.year + wall.month))
    same_day = wall.day.nunique() == 1 and 1 < wall.day[0] <= 28 and not wall.is_month_end.all()
    if len(months) == 1 and months[0] and same_day:
        return pd.DateOffset(months=int(months[0]))
    step = pd.infer_freq(dates) or (wall.normalize().is_unique and pd.infer_freq(wall))
    if not step and dates.tz is not None:  # a calendar kept in UTC, and shown in local time
        elapsed = (dates[1:] - dates[:-1]).unique()
        step = len(elapsed) == 1 and elapsed[0] and pd.offsets.Second(elapsed[0].total_seconds())
    return pd.tseries.frequencies.to_offset(step) if step else None


def _next_dates(dates: Any, horizon: int) -> Any:
    import pandas as pd

    if (step := _date_step(dates)) is None:
        return None
    is_elapsed_time = isinstance(step, pd.offsets.Tick) and not isinstance(step, pd.offsets.Day)
    if dates.tz is None or is_elapsed_time:
        return pd.date_range(dates[-1], periods=horizon + 1, freq=step)[1:]
    wall = pd.date_range(_wall_clock(dates)[-1], periods=horizon + 1, freq=step)[1:]
    first_of_two = np.ones(horizon, bool)
    return wall.tz_localize(dates.tz, ambiguous=first_of_two, nonexistent="shift_forward")


@or_none
def next_times(times: Any, horizon: int) -> Any:
    """Return the times that follow regular ones, or None."""
    import pandas as pd

    if not times.is_monotonic_increasing:
        return None
    ahead = np.arange(1, horizon + 1, dtype=np.int64)
    with warnings.catch_warnings(action="ignore"):  # pandas announces changes to frequencies
        if isinstance(times, pd.PeriodIndex):
            return _next_periods(times, ahead)
        if isinstance(times, pd.DatetimeIndex):
            return _next_dates(times, horizon)
    if getattr(times, "freq", None) is not None:
        return pd.timedelta_range(times[-1], periods=horizon + 1, freq=times.freq)[1:]
    steps = np.diff(as_numbers(times))
    if len(steps) and steps[0] > 0 and np.allclose(steps, steps[0], atol=0):
        return pd.Index(times[-1] + (times[1] - times[0]) * ahead)
    return None


@or_none
def continue_index(index: Any, horizon: int) -> Any:
    """Return the next labels of a regular index, of the same kind; None for text."""
    import pandas as pd

    following, kind = next_times(as_times(index), horizon), index.inferred_type
    if following is None or kind in ("string", "categorical", "interval", "time"):
        return None
    return pd.Index(following.date if kind == "date" else following, name=index.name)

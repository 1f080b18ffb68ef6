"""Read what a search may choose from, and its folds."""

import warnings
from collections.abc import Iterable
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import TimeSeriesSplit, check_cv

from skjmls._learning.parameters.structure import tied_names
from skjmls._learning.selecting.folds import N_FOLDS, Fold, default_folds

from .data import Data
from .panel_times import panel_times

# Training rows that come in runs shorter than this on average have lost their dynamics.
_SHORTEST_RUN = 8
_MOST_CANDIDATES = 10_000  # of one parameter


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _tie(value: Any) -> tuple[Any, ...]:
    names = () if value is None else tuple(value) if _is_list(value) else (value,)
    checked = tied_names(names)
    return tuple(sorted(checked)) if isinstance(value, set | frozenset) else names


def choices(name: str, value: Any) -> tuple[Any, ...]:
    """Return a parameter's candidates. For ``tied`` a list of names is one candidate."""
    values = list(islice(value, _MOST_CANDIDATES + 1)) if _is_list(value) else [value]
    if len(values) > _MOST_CANDIDATES:
        raise ValueError(f"{name} has over {_MOST_CANDIDATES:,} candidates. List fewer.")
    if name == "tied":
        is_one = all(isinstance(each, str) for each in values)
        return (_tie(value),) if is_one else tuple(map(_tie, values))
    if not values:
        raise ValueError(f"{name} is an empty list. Give at least one candidate, or leave it out.")
    return tuple(each.item() if isinstance(each, np.generic) else each for each in values)


def _backtest(splitter: TimeSeriesSplit, data: Data) -> list[Fold]:
    """Split the times that the sequences share, so that no fold learns from a later one."""
    times = panel_times(data)
    splits = splitter.split(np.arange(times.max() + 1)[:, None])
    return [Fold(*(np.flatnonzero(np.isin(times, part)) for part in split)) for split in splits]


def _split(splitter: Any, data: Data) -> list[Fold]:
    """Split the rows of X. Its groups are the sequences' ids, or numbers for ``GroupKFold``'s kind.

    Those splitters sort the groups, which ids of mixed types would not allow.
    """
    rows, groups = data.restore(np.arange(len(data.series))), data.row_ids
    if hasattr(splitter, "set_split_request"):
        if data.ids is None:
            raise ValueError(f"{type(splitter).__name__} splits by sequence: set sequence_column.")
        groups = data.restore(np.cumsum(data.series.age == 0))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        splits = list(splitter.split(rows[:, None], groups=groups))
    return [Fold(np.unique(rows[train]), np.unique(rows[test])) for train, test in splits]


def folds_of(cv: Any, data: Data) -> list[Fold]:
    """Return the folds as rows of the series."""
    series = data.series
    if len(series) < 4:
        raise ValueError(f"Cross-validation needs at least 4 rows; got n_samples={len(series)}.")
    if cv is None or isinstance(cv, Integral):
        if int(cv or N_FOLDS) > len(series):
            raise ValueError(f"cv={cv:,} asks for more folds than the {len(series):,} rows of X.")
        return default_folds(series, int(cv or N_FOLDS))
    splitter = check_cv(cv)
    is_backtest = isinstance(splitter, TimeSeriesSplit) and len(series.starts) > 1
    folds = _backtest(splitter, data) if is_backtest else _split(splitter, data)
    if not folds or not all(len(fold.train) and len(fold.test) for fold in folds):
        raise ValueError("cv must give at least one fold, with rows to learn from and to score.")
    for train, _ in folds:
        breaks = np.count_nonzero((np.diff(train) > 1) & (series.age[train[1:]] > 0))
        if breaks > max(2, len(train) / _SHORTEST_RUN):
            raise ValueError(
                "cv scatters the rows, which destroys their dynamics. Leave it out, or use "
                "TimeSeriesSplit, GroupKFold or KFold without shuffle."
            )
    return folds

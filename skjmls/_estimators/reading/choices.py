"""Read what a search may choose from, and its folds."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from skjmls._learning.parameters.structure import tied_names
from skjmls._learning.selecting.folds import N_FOLDS, Fold, default_folds

from .data import Data

# Training rows that come in runs shorter than this on average have lost their dynamics.
_SHORTEST_RUN = 8


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str)


def _tie(value: Any) -> tuple[Any, ...]:
    names = () if value is None else tuple(value) if _is_list(value) else (value,)
    checked = tied_names(names)
    return tuple(sorted(checked)) if isinstance(value, set | frozenset) else names


def choices(name: str, value: Any) -> tuple[Any, ...]:
    """Return a parameter's candidates. For ``tied`` a list of names is one candidate."""
    values = list(value) if _is_list(value) else [value]
    if name == "tied":
        is_one = all(isinstance(each, str) for each in values)
        return (_tie(value),) if is_one else tuple(map(_tie, values))
    if not values:
        raise ValueError(f"{name} is an empty list. Give at least one candidate, or leave it out.")
    return tuple(each.item() if isinstance(each, np.generic) else each for each in values)


def folds_of(cv: Any, data: Data) -> list[Fold]:
    """Return the folds as rows of the series. A splitter gets the sequence ids as its groups."""
    series = data.series
    if len(series) < 4:
        raise ValueError(f"Cross-validation needs at least 4 rows; got n_samples={len(series)}.")
    if cv is None or isinstance(cv, Integral):
        return default_folds(series, int(cv or N_FOLDS))
    splitter, rows = check_cv(cv), data.restore(np.arange(len(series)))
    wants_groups = hasattr(splitter, "set_split_request")
    if wants_groups and data.ids is None:
        raise ValueError(f"{type(splitter).__name__} splits by sequence: set sequence_column.")
    groups = data.restore(np.cumsum(series.age == 0)) if wants_groups else None
    splits = splitter.split(rows[:, None], groups=groups)
    folds = [Fold(np.unique(rows[train]), np.unique(rows[test])) for train, test in splits]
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

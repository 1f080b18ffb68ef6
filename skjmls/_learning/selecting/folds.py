"""Split a series into rows to learn from and rows to score."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Ints
from skjmls._segmentation.columns import ages

# Each fit sees three quarters of the rows, and one fold is enough to drop a poor candidate.
N_FOLDS = 4
# A fold with less than this share of an even one's rows could not judge a candidate.
_FAIR = 1 / 3


class Fold(NamedTuple):
    """Rows of the series, each in their order."""

    train: Ints
    test: Ints


def fair_sequences(series: Series, n_folds: int) -> Ints | None:
    """Return each row's fold, if whole sequences can share the rows fairly.

    They are dealt, longest first, to the fold that has the fewest rows.
    """
    sizes, fold_of = np.zeros(n_folds), np.empty(len(series.starts), np.int64)
    for sequence in np.argsort(-series.lengths, kind="stable"):
        fold_of[sequence] = sizes.argmin()
        sizes[fold_of[sequence]] += series.lengths[sequence]
    is_fair = sizes.min() >= _FAIR * len(series) / n_folds
    return fold_of.repeat(series.lengths) if is_fair else None


def default_folds(series: Series, n_folds: int) -> list[Fold]:
    """Hold out whole sequences if they share the rows fairly, or else a stretch of each.

    The last stretch comes first, since the first folds decide which candidates are dropped.
    """
    if (fold_of := fair_sequences(series, n_folds)) is None:
        fold_of = n_folds - 1 - n_folds * series.age // series.lengths.repeat(series.lengths)
    folds = (Fold(*map(np.flatnonzero, (fold_of != k, fold_of == k))) for k in range(n_folds))
    return [fold for fold in folds if len(fold.test)]


def training_rows(series: Series, rows: Ints) -> Series:
    """Return some rows, with a new sequence after every break."""
    begins = (series.age[rows] == 0) | (np.diff(rows, prepend=-2) != 1)
    return replace(series.take(rows), age=ages(begins))

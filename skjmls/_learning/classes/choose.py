"""Choose a classifier's structure and calibration by the log loss of held-out rows."""

from dataclasses import replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from skjmls._core.types import Floats, Ints
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.selecting.folds import N_FOLDS, fair_sequences, training_rows
from skjmls._model.jmls import JMLS
from skjmls._segmentation.columns import ages

from .fit import Candidate, Task, fit_candidate
from .probabilities import best_temperature, class_logs, mode_proba, with_dearer_changes

# The values that are tried, each only while the one before it gained.
_LAGS, _MODES = (0, 1, 2, 4, 8, 16), (1, 2, 3, 5, 8)
# The pseudo-rows for each regressor, and for each output. Fewer are not tried, since the rare
# classes that need them weigh little in the folds.
_SHRINKAGES = (2.0, 20.0)
_NOISE_PRIORS = (1.0, 4.0, 16.0)
# The nats by which a change of class is made dearer.
_PENALTIES = (0.0, 4.0, 8.0, 16.0, 32.0, 64.0)
# A step must lower the loss by this share, and by these nats a row. If it adds parameters it needs
# the last number, since chance alone often gains a large share of a small loss.
_SHARE, _LEAST_GAIN, _RICHER = 0.05, 0.001, 0.01


class Choice(NamedTuple):
    """A structure with its calibration; the loss is NaN if no row could be held out."""

    candidate: Candidate
    penalty: float = 0.0
    temperature: float = 1.0
    log_loss: float = np.nan


class Split(NamedTuple):
    """Rows to learn from and rows to judge; a class that the first lack is unknown in both."""

    train: Task
    test: Task


def _sequences_by_class(task: Task) -> Ints:
    """Deal whole sequences to the folds, class after class."""
    series = task.series
    turns = np.argsort(np.argsort(task.classes[series.starts], kind="stable"))
    return (turns % N_FOLDS).repeat(series.lengths)


def _stretches_by_class(task: Task) -> Ints:
    """Give each fold the next few rows of every class, and the unlabelled rows that follow them."""
    classes, fold_of = task.classes, np.zeros(len(task.classes), np.int64)
    for k in range(task.n_classes):
        rows = np.flatnonzero(classes == k)
        fold_of[rows] = np.arange(len(rows)) * N_FOLDS // len(rows)
    return fold_of[np.maximum.accumulate(np.where(classes < 0, 0, np.arange(len(classes))))]


def _splits(task: Task, fold_of: Ints) -> list[Split]:
    """Keep the folds in which there is something to tell apart.

    The held-out stretches of a sequence are joined, since in use no break announces a change.
    """
    series, splits = task.series, []
    sequence = np.cumsum(series.age == 0)
    for fold in range(N_FOLDS):
        train, test = np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold)
        seen = np.setdiff1d(task.classes[train], -1)
        classes = np.where(np.isin(task.classes, seen), np.searchsorted(seen, task.classes), -1)
        if len(seen) > 1 and (classes[test] >= 0).any():
            joined = replace(series.take(test), age=ages(np.diff(sequence[test], prepend=0) > 0))
            splits.append(
                Split(
                    replace(task, series=training_rows(series, train), classes=classes[train]),
                    replace(task, series=joined, classes=classes[test]),
                )
            )
    return splits


def _best_splits(task: Task) -> list[Split]:
    """Hold out whole sequences where that can be done, and otherwise stretches."""
    whole = _sequences_by_class(task) if task.by_sequence else fair_sequences(task.series, N_FOLDS)
    splits = [] if whole is None else _splits(task, whole)
    return splits or _splits(task, _stretches_by_class(task))


def _dearer(model: JMLS, n_classes: int, penalty: float) -> JMLS:
    return model.replace(transmat=with_dearer_changes(model.transmat, n_classes, penalty))


def _held_out(
    split: Split, candidate: Candidate, penalties: tuple[float, ...], causal: bool, workers: Workers
) -> list[Floats] | None:
    """Return the labelled test rows' class logs for each penalty, or None if the fit fails."""
    n_classes, test = split.train.n_classes, split.test
    try:
        model = fit_candidate(split.train, candidate, workers)
        series = test.series.with_lags(candidate.n_lags)
        found = [
            mode_proba(_dearer(model, n_classes, k), series, causal, workers) for k in penalties
        ]
    except (ValueError, MemoryError):
        return None
    return [class_logs(each[test.classes >= 0], n_classes) for each in found]


def _is_better(new: Choice, old: Choice) -> bool:
    sizes = [(each.candidate.n_modes, each.candidate.n_lags) for each in (new, old)]
    least = _LEAST_GAIN if sizes[0] == sizes[1] else _RICHER
    return new.log_loss < min((1 - _SHARE) * old.log_loss, old.log_loss - least)


def choose(
    task: Task, n_modes: int | None, n_lags: int | None, causal: bool, workers: Workers
) -> Choice:
    """Add lags, modes and pseudo-rows in turn, until a sweep gains nothing; None is free."""
    splits = _best_splits(task)
    classes: list[Ints] = [test.classes[test.classes >= 0] for _, test in splits]
    penalties = (0.0,) if task.by_sequence else _PENALTIES
    values: dict[str, tuple[float, ...]] = {
        "n_lags": _LAGS if n_lags is None else (n_lags,),
        "rows_per_output": _NOISE_PRIORS,
        "n_modes": _MODES if n_modes is None else (n_modes,),
        "rows_per_regressor": _SHRINKAGES,
    }

    @cache
    def judged(candidate: Candidate) -> Choice:
        tasks = [(split, candidate, penalties, causal, workers.serial()) for split in splits]
        folds = [each for each in workers.map(_held_out, tasks) if each is not None]
        if not 0 < len(folds) == len(splits):
            return Choice(candidate)
        choices = (
            Choice(candidate, penalty, *best_temperature([each[i] for each in folds], classes))
            for i, penalty in enumerate(penalties)
        )
        return reduce(lambda old, new: new if _is_better(new, old) else old, choices)

    plainest = Candidate(n_modes or 1, n_lags or 0, _SHRINKAGES[0], _NOISE_PRIORS[0])
    best, before = judged(plainest), None
    while best is not before and best.log_loss > _LEAST_GAIN:
        before = best
        for name, line in values.items():
            for value in line[line.index(getattr(best.candidate, name)) + 1 :]:
                found = judged(best.candidate._replace(**{name: value}))  # type: ignore[arg-type]
                if _is_better(found, best):
                    best = found
                elif (name, value) != ("n_lags", 1):  # a rhythm may show only from two lags
                    break
    return best


def final_model(task: Task, choice: Choice, workers: Workers) -> JMLS:
    """Fit the chosen structure to all the rows."""
    return _dearer(fit_candidate(task, choice.candidate, workers), task.n_classes, choice.penalty)

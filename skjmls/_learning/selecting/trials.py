"""Fit candidates fold by fold, and compare them row by row."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.filtering.filter import Filter
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.fit import identify
from skjmls._learning.options import Options
from skjmls._learning.parameters.sizes import size_error
from skjmls._model.jmls import JMLS
from skjmls._model.varying import base_of

from .candidates import Candidate
from .folds import Fold, training_rows

# A candidate's fit has at most this many iterations, and this tolerance a row.
_ITERATIONS, _TOLERANCE = 60, 2e-4
# A candidate is dropped if this many near ties behind after one fold, or after half of them.
_FAR_BEHIND, _BEHIND = 6.0, 2.0
# Of two that are equally simple, the later must gain this many nats.
_WORTH_A_CHANGE = 0.5
# A near tie is this many standard errors of the summed difference in score, but at least the
# first number of nats. One wild row can make that error huge, so it is at most the second a row.
_ERRORS, _LEAST_MARGIN, _MOST_MARGIN = 1.5, 2.0, 0.015
# A mode that fits a few rows exactly can have huge lags, which no one-step score shows. So a fit
# whose variance grows this many times a row is the last to be taken as the start for all rows.
_WILD = 2.0


class FoldFit(NamedTuple):
    """A candidate's fit in one fold."""

    model: JMLS
    scores: Floats  # of the held-out rows, each given the rows before it
    overall: float  # the log-likelihood of all the rows
    is_tame: bool
    n_parameters: int
    seconds: float  # of learning
    score_seconds: float


@dataclass
class Trial:
    """A candidate with its fits in the first folds."""

    candidate: Candidate
    fits: list[FoldFit] = field(default_factory=list)
    error: Exception | None = None

    def scores(self, n_folds: int | None = None) -> Floats:
        """Return the held-out rows' scores in the first folds."""
        return np.concatenate([fit.scores for fit in self.fits[:n_folds]])

    @property
    def size(self) -> tuple[int, int]:
        """The smaller of two is the simpler."""
        return self.candidate.n_modes, max(fit.n_parameters for fit in self.fits)


def _behind(trial: Trial, leader: Trial, n_folds: int | None = None) -> float:
    """Return how far a trial is behind another, where up to 1 is a near tie."""
    gaps = leader.scores(n_folds) - trial.scores(n_folds)
    margin = min(_ERRORS * gaps.std() * math.sqrt(len(gaps)), _MOST_MARGIN * len(gaps))
    return float(gaps.sum() / max(margin, _LEAST_MARGIN))


def simplest_of_the_best(trials: list[Trial]) -> Trial:
    """Return the simplest of those that nearly tie with the highest."""
    leader = max(trials, key=lambda trial: trial.scores().sum())
    tied = [trial for trial in trials if _behind(trial, leader) <= 1]
    simplest = [trial for trial in tied if trial.size == min(each.size for each in tied)]
    top = max(trial.scores().sum() for trial in simplest)
    return next(trial for trial in simplest if trial.scores().sum() >= top - _WORTH_A_CHANGE)


def _can_start_from(candidate: Candidate, near: Candidate) -> bool:
    """Say whether a neighbour's modes would mean the same, and its states have the same basis."""
    if (candidate.n_modes, candidate.n_states) != (near.n_modes, near.n_states):
        return False
    if candidate.n_states:
        return set(candidate.tied) ^ set(near.tied) <= {"R"}
    return bool(candidate.n_lags) == bool(near.n_lags)


def _with_lags(model: JMLS, n_lags: int) -> JMLS:
    if n_lags == model.n_lags:
        return model
    ar = np.zeros((model.n_modes, n_lags, model.n_obs, model.n_obs))
    ar[:, : model.n_lags] = model.ar[:, :n_lags]
    return model.replace(ar=ar if n_lags else None, init_lag_mean=None, init_lag_cov=None)


def _fit_fold(
    options: Options, series: Series, labels: Ints | None, fold: Fold, workers: Workers
) -> FoldFit | Exception:
    """Learn and score; a failure is returned, so that it ends no other task."""
    start, known = time.perf_counter(), None if labels is None else labels[fold.train]
    try:
        train = training_rows(series, fold.train).with_lags(options.n_lags)
        learned = identify(options, train, known, workers)
        seconds = time.perf_counter() - start
        whole = series.with_lags(options.n_lags)
        with np.errstate(all="ignore"):
            scores = Filter(learned.model).run(whole, workers, states=False).log_likelihood
        if not np.isfinite(scores).all():
            raise ValueError("The fit gives some held-out row no density.")
    except (ValueError, ArithmeticError, MemoryError) as error:
        return error.with_traceback(None)
    size, scoring = learned.precision.n_parameters, time.perf_counter() - start - seconds
    model, is_tame = base_of(learned.model), (learned.findings.explosive or 0.0) < _WILD
    return FoldFit(model, scores[fold.test], float(scores.sum()), is_tame, size, seconds, scoring)


@dataclass
class Trials:
    """Every candidate tried so far. Neither a fit nor its start has seen the rows that score it."""

    series: Series
    labels: Ints | None
    folds: list[Fold]
    options_of: Callable[[Candidate], Options]
    workers: Workers
    done: Callable[[Candidate], None]  # called for each fit
    tried: dict[Candidate, Trial] = field(default_factory=dict)

    def _options(self, candidate: Candidate, near: Trial | None, fold: int) -> Options:
        options = self.options_of(candidate)
        options = replace(
            options,
            method="em",
            n_init=2 if candidate.n_states and candidate.n_modes > 1 else 1,
            max_iter=min(options.max_iter, _ITERATIONS),
            tol=_TOLERANCE,
            brief=True,
        )
        if near is None or not _can_start_from(candidate, near.candidate):
            return options
        model = _with_lags(near.fits[fold].model, candidate.n_lags)
        return replace(options, resumed=model, df=(options.learns_df and model.df) or options.df)

    def _fit(self, trials: list[Trial], n_folds: int, near: Trial | None) -> list[Trial]:
        """Bring some trials up to so many folds, and return those that have not failed."""
        due = [(t, k) for t in trials if not t.error for k in range(len(t.fits), n_folds)]
        shared, serial = (self.series, self.labels), self.workers.serial()
        tasks = [
            (self._options(t.candidate, near, k), *shared, self.folds[k], serial) for t, k in due
        ]
        for (trial, _), fit in zip(due, self.workers.map(_fit_fold, tasks), strict=True):
            self.done(trial.candidate)
            if isinstance(fit, Exception):
                trial.error = trial.error or fit
            elif not trial.error:
                trial.fits.append(fit)
        return [trial for trial in trials if not trial.error]

    def run(self, candidates: Iterable[Candidate], rival: Trial | None) -> list[Trial]:
        """Return those that finish: one that falls well behind the rival is dropped.

        Where it can, each starts from the rival's fit in the same fold.
        """
        errors = {each: size_error(self.options_of(each), self.series) for each in candidates}
        trials = [self.tried.setdefault(k, Trial(k, error=error)) for k, error in errors.items()]
        for n_folds, most in ((1, _FAR_BEHIND), (-(-len(self.folds) // 2), _BEHIND)):
            trials = self._fit(trials, n_folds, rival) if rival else trials
            trials = [t for t in trials if not rival or _behind(t, rival, n_folds) < most]
        return self._fit(trials, len(self.folds), rival)

    def best_of(self, candidates: Iterable[Candidate], rival: Trial | None) -> Trial | None:
        """Run some candidates, and choose among them and the rival."""
        trials = [*([rival] if rival else []), *self.run(candidates, rival)]
        return simplest_of_the_best(trials) if trials else None

    def start_for_all_rows(self, trial: Trial) -> JMLS:
        """Return the most likely of a trial's fits and of one from a thorough search."""
        options, rows = self.options_of(trial.candidate), np.arange(len(self.series))
        options = replace(options, max_iter=min(options.max_iter, _ITERATIONS), tol=_TOLERANCE)
        afresh = _fit_fold(options, self.series, self.labels, Fold(rows, rows), self.workers)
        self.done(trial.candidate)
        fits = trial.fits if isinstance(afresh, Exception) else [afresh, *trial.fits]
        return max(fits, key=lambda fit: (fit.is_tame, fit.overall)).model

    @property
    def finished(self) -> list[Trial]:
        """Those that were scored in every fold."""
        return [trial for trial in self.tried.values() if len(trial.fits) == len(self.folds)]

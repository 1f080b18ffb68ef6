"""Fit candidates fold by fold, and compare them row by row."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._inference.forecasting.autocorrelation import MOST_ROWS, box_pierce, testable_scores
from skjmls._inference.parallel.processes import n_ready, spread
from skjmls._inference.parallel.workers import Workers
from skjmls._learning.options import Options
from skjmls._learning.parameters.sizes import size_error
from skjmls._model.jmls import JMLS

from .candidates import Candidate
from .fold_fits import FoldFit, fit_fold, with_lags
from .folds import Fold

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
# Residuals are taken to be autocorrelated at this level of significance, over all the columns.
_LEVEL = 0.05
_Key = tuple[Candidate, int]  # with a fold's number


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
    return float(gaps.sum() / max(margin, _LEAST_MARGIN, trial.fits[0].least_margin * len(gaps)))


def simplest_of_the_best(trials: list[Trial]) -> Trial:
    """Return the simplest of those that nearly tie with the highest."""
    leader = max(trials, key=lambda trial: trial.scores().sum())
    tied = [trial for trial in trials if _behind(trial, leader) <= 1]
    simplest = [trial for trial in tied if trial.size == min(each.size for each in tied)]
    top = max(trial.scores().sum() for trial in simplest)
    return next(trial for trial in simplest if trial.scores().sum() >= top - _WORTH_A_CHANGE)


def _can_start_from(candidate: Candidate, near: Candidate) -> bool:
    """Say whether a neighbour's modes would mean the same, and its states have the same basis."""
    if any(getattr(candidate, k) != getattr(near, k) for k in ("n_modes", "n_states", "switch_on")):
        return False
    if candidate.n_states:
        return set(candidate.tied) ^ set(near.tied) <= {"R"}
    keeps_levels = candidate.n_modes > 2 and not near.n_lags  # two modes try lags afresh
    return keeps_levels or bool(candidate.n_lags) == bool(near.n_lags)


def _has_only_fewer_modes(near: Candidate, candidate: Candidate) -> bool:
    is_alike = near._replace(n_modes=candidate.n_modes) == candidate
    return is_alike and near.n_modes < candidate.n_modes and not near.n_states


def _is_tame(model: JMLS) -> bool:
    if model.switch_obs.any():  # a threshold can rein in an explosive mode
        return True
    return model.replace(switch_input=None).growth_rate < _WILD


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

    def _start_for(self, candidate: Candidate, near: Trial | None, fold: int) -> JMLS | None:
        """Take the neighbour's fit, or else the latest of the same sizes."""
        alike = [t for t in self.tried.values() if t.candidate.n_lags == candidate.n_lags]
        for other in [*([near] if near else []), *reversed(alike)]:
            if _can_start_from(candidate, other.candidate) and fold < len(other.fits):
                return with_lags(other.fits[fold].model, candidate.n_lags)
        return None

    def _task(self, candidate: Candidate, near: Trial | None, fold: int) -> tuple[Any, ...]:
        """Return the arguments of ``fit_fold``."""
        options, start = self.options_of(candidate), self._start_for(candidate, near, fold)
        n_starts = 2 if candidate.n_states and candidate.n_modes > 1 else 1
        options = replace(
            options,
            method="em",
            n_init=None if options.is_for_simulation else n_starts,
            max_iter=min(options.max_iter, _ITERATIONS),
            tol=_TOLERANCE,
            brief=True,
            resumed=start,
            df=(start and options.learns_df and start.df) or options.df,
        )
        fewer = (
            near.fits[fold] if near and _has_only_fewer_modes(near.candidate, candidate) else None
        )
        return options, self.series, self.labels, self.folds[fold], fewer, self.workers.serial()

    def _fit(
        self,
        trials: list[Trial],
        n_folds: int,
        tasks: dict[_Key, tuple[Any, ...]],
        early: dict[_Key, Any],
    ) -> list[Trial]:
        """Bring some trials up to so many folds, and return those that have not failed.

        A worker that would be idle fits a later fold ``early``, in case that is wanted.
        """
        due = [(t.candidate, k) for t in trials if not t.error for k in range(len(t.fits), n_folds)]
        keys = [key for key in due if key not in early]
        later = [key for key in tasks if key[1] >= n_folds and key not in early]
        later = [key for key in later if key[0] in dict(keys)]
        keys += later[: -len(keys) % n_ready(self.workers)]
        early |= zip(
            keys, spread(self.workers, fit_fold, [tasks[key] for key in keys]), strict=True
        )
        for candidate, fold in due:
            trial, fit = self.tried[candidate], early.pop((candidate, fold))
            self.done(candidate)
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
        tasks = {
            (trial.candidate, k): self._task(trial.candidate, rival, k)
            for k in range(len(self.folds))
            for trial in trials
            if not trial.error and k >= len(trial.fits)
        }
        early: dict[_Key, FoldFit | Exception] = {}
        for n_folds, most in ((1, _FAR_BEHIND), (-(-len(self.folds) // 2), _BEHIND)):
            trials = self._fit(trials, n_folds, tasks, early) if rival else trials
            trials = [t for t in trials if not rival or _behind(t, rival, n_folds) < most]
        return self._fit(trials, len(self.folds), tasks, early)

    def best_of(self, candidates: Iterable[Candidate], rival: Trial | None) -> Trial | None:
        """Run some candidates, and choose among them and the rival."""
        trials = [*([rival] if rival else []), *self.run(candidates, rival)]
        return simplest_of_the_best(trials) if trials else None

    def start_for_all_rows(self, trial: Trial) -> JMLS:
        """Return the most likely of a trial's fits and of one from a thorough search."""
        options, rows = self.options_of(trial.candidate), np.arange(len(self.series))
        options = replace(options, max_iter=min(options.max_iter, _ITERATIONS), tol=_TOLERANCE)
        afresh = fit_fold(options, self.series, self.labels, Fold(rows, rows), None, Workers())
        self.done(trial.candidate)
        fits = trial.fits if isinstance(afresh, Exception) else [afresh, *trial.fits]
        return max(fits, key=lambda fit: (_is_tame(fit.model), fit.overall)).model

    def leaves_no_pattern(self, trial: Trial) -> bool:
        """Say whether a fit with no lags or inputs leaves nothing for lags or a state to learn."""
        series = self.series.take(slice(MOST_ROWS))
        if trial.candidate.n_lags or series.u.size or trial.candidate.noise != "full":
            return False
        scores = testable_scores(max(trial.fits, key=lambda fit: fit.overall).model, series)
        return all(
            box_pierce(each, series.age).p_value > _LEVEL / len(scores.T) for each in scores.T
        )

    @property
    def finished(self) -> list[Trial]:
        """Those that were scored in every fold."""
        return [trial for trial in self.tried.values() if len(trial.fits) == len(self.folds)]

"""Find the right hill: restarts from guessed modes, then moves out of the usual traps.

``restarts`` and ``escape_moves`` list what is tried, and ``stopping_rule`` says for how long.

Three traps account for most failures. Two modes merge while a third takes the rows after
switches (see ``sketching``). One mode's state has the wrong orientation, which no
continuous change can mend (``realign``). Or a mode goes unused (``resplit``).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import islice
from typing import Any

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats
from skjmls._inference.parallel.workers import Workers, generator
from skjmls._learning.climbing.problem import Fit, Problem, height
from skjmls._learning.options import Options
from skjmls._learning.random_streams import Stream
from skjmls._segmentation.rough_columns import with_filled_lags, without_outliers, without_sentinels
from skjmls._segmentation.stays import Stays

from .driven_search import search_driven
from .escape_moves import EACH_ROUND, LAST_LOOK, OPENING, SECOND_LOOK, Move, Round
from .restarts import Ground, restarts
from .rough_climb import Climb
from .sketching import search_sketch
from .starting_values import has_twins
from .stopping_rule import StoppingRule

_LEAST_WINDOWS, _WINDOWS_PER_MODE = 10, 4
# The search skips the modes and moves that are less probable than this.
_NEGLIGIBLE = 1e-4


class _Stage(IntEnum):
    """Each stage of moves has its own random streams; the rounds count on from the last."""

    SECOND_LOOK, OPENING, ROUNDS = range(3)


def _sample_of(problem: Problem, template: System) -> Problem:
    """Return evenly spread windows of a long series, enough to tell the hills apart."""
    series, per_mode = problem.series, 1000 if template.n_states else 800
    size = max(per_mode * template.n_modes, 40 * problem.structure.n_free)
    if len(series) <= size:
        return problem
    n_windows = max(_LEAST_WINDOWS, _WINDOWS_PER_MODE * template.n_modes)
    length = size // n_windows
    firsts = np.linspace(0, len(series) - length, n_windows).astype(np.int64)
    rows = (firsts[:, None] + np.arange(length)).ravel()
    age = np.minimum(series.age[rows], np.arange(len(rows)) % length)
    return problem.take(rows, replace(series.take(rows), age=age))


def _simplified(problem: Problem, template: System) -> tuple[Problem, System]:
    """Return a problem with the same hills and a smaller table, and its template.

    Missing lags would be states, and with a state the tails would multiply the modes.
    """
    series, structure = with_filled_lags(problem.series), problem.structure
    series = without_sentinels(series) if has_tails(template) else series
    if template.n_states and has_tails(template) and problem.has_m_step(template):
        series, structure = without_outliers(series), replace(structure, learns_df=False)
        template = template._replace(df=math.inf)
    if template.n_states and template.n_modes > 1 and structure.start_is_free:
        structure = replace(structure, typical_state=True)
    simple = replace(
        problem,
        series=series,
        structure=structure,
        priors=problem.priors._replace(shrinkage=0.0),
        workers=problem.workers.serial(),
        negligible=_NEGLIGIBLE,
    )
    return _sample_of(simple, template), template


def _attempt(move: Callable[..., Fit], fallback: System, stays: Stays, *arguments: Any) -> Fit:
    """Run one unit of the search, and add the stays' prior; a breakdown counts as the worst."""
    try:
        with np.errstate(all="ignore"):
            system, log_likelihood = move(*arguments)
        return Fit(system, log_likelihood + stays.log_prior(system.transmat[0]))
    except np.linalg.LinAlgError:
        return Fit(fallback, -np.inf)


@dataclass(frozen=True)
class _Search:
    ground: Ground
    rule: StoppingRule
    workers: Workers
    seed: int

    @property
    def _stays(self) -> Stays:
        return self.ground.problem.priors.stays

    def _restart_tasks(self, numbers: range) -> list[tuple[Any, ...]]:
        ground, stays = self.ground, self._stays
        planned = islice(restarts(ground), numbers.start, numbers.stop)
        return [
            (restart, ground.template, stays, ground, generator(self.seed, Stream.RESTART, number))
            for number, restart in zip(numbers, planned, strict=True)
        ]

    def first_try(self) -> Fit:
        """Run the first restart, and give it a second look unless it is conclusive."""
        (fit,) = self.workers.map(_attempt, self._restart_tasks(range(1)))
        if height(fit) == -np.inf:
            return fit
        return self._try(fit, SECOND_LOOK, is_first=True, stage=_Stage.SECOND_LOOK)

    def restart(self, n_init: int | None, done: list[Fit]) -> list[Fit]:
        """Go on to ``n_init`` restarts, or run waves of them until the rule says to stop."""
        rule, total, fits = self.rule, n_init or self.rule.budget, [*done]
        while len(fits) < total and not (fits and rule.restarts_agree(fits)):
            numbers = range(len(fits), min(len(fits) + (n_init or rule.wave(len(fits))), total))
            for fit in self.workers.map(_attempt, self._restart_tasks(numbers)):
                fits.append(fit)
                if rule.is_conclusive(fits):  # more workers may have run more, which are ignored
                    return fits
        return fits

    def _try(self, fit: Fit, moves: tuple[Move, ...], is_first: bool, stage: int) -> Fit:
        """Make each move in turn, from the best fit so far."""
        problem = self.ground.problem
        moves = tuple(move for move in moves if move.applies(problem, fit.system))
        if not moves or self.rule.is_conclusive([fit]):
            return fit
        now = Round(fit.system, self._shares(fit), is_first)
        for order, move in enumerate(moves):
            if move.needs_a_near_miss and not self.rule.is_a_near_miss(fit):
                continue
            bar = height(fit) - self._stays.log_prior(fit.system.transmat[0])
            start, climb, tasks = fit.system, self.ground.climb._replace(bar=bar), []
            for number, variant in enumerate(move.variants(now)):
                rng = generator(self.seed, Stream.MOVE, stage, order, number)
                tasks.append((move.run, start, self._stays, problem, start, variant, climb, rng))
            for found in self.workers.map(_attempt, tasks):
                tried, fit = [fit, found], max(fit, found, key=height)
                if self.rule.is_conclusive(tried):
                    return fit
        return fit

    def last_look(self, fit: Fit) -> Fit:
        """Make the moves that are worth a try even on a conclusive fit; none is random."""
        regardless = replace(self, rule=replace(self.rule, may_conclude=False))
        return regardless._try(fit, LAST_LOOK, is_first=True, stage=_Stage.SECOND_LOOK)

    def _shares(self, fit: Fit) -> Floats:
        return self.ground.problem.probabilities(fit.system).mean(axis=0)

    def escape(self, fit: Fit, agreed: bool) -> Fit:
        """Make the opening moves, then at most one round of the others for each mode."""
        fit = self._try(fit, OPENING, is_first=True, stage=_Stage.OPENING)
        for number in range(fit.system.n_modes):
            if self.rule.needs_no_moves(agreed, self._shares(fit)):
                break
            before, fit = fit, self._try(fit, EACH_ROUND, not number, _Stage.ROUNDS + number)
            if self.rule.round_was_no_help(before, fit):
                break
        return fit


def search(problem: Problem, template: System, options: Options) -> System:
    """Return the best start found; a given ``init`` wins unless it is clearly worse."""
    if problem.structure.slopes:
        return search_driven(problem, _sample_of(problem, template), template, options, search)
    trusted, thorough = options.init is not None, options.method == "auto"
    alone = trusted and not has_twins(problem, template)
    n_init = options.n_init or (None if thorough else 1 if alone else 4)
    if trusted and n_init == 1:
        return template
    df, may_conclude = template.df, not (n_init or trusted)
    sample, template = _simplified(problem, template)
    rule = StoppingRule(sample, template, None, trusted, may_conclude, has_tails=df < math.inf)
    has_modes_to_find = template.n_modes > 1 and sample.has_m_step(template)

    def prepare(brief: bool) -> _Search:
        sketched, enough_rows = None, rule.can_tell_hills_apart
        if has_modes_to_find:
            sketched = search_sketch(sample, template, enough_rows, options.seed, brief)
        ground = Ground(sample, template, trusted, Climb(options.max_iter), sketched)
        return _Search(ground, replace(rule, sketched=sketched), problem.workers, options.seed)

    searcher, fits = prepare(options.brief or rule.tests_fits), list[Fit]()
    if has_modes_to_find and rule.tests_fits:  # a glance at the sketch may then be enough
        if searcher.rule.sketches_agree:
            fits = [searcher.first_try()]
        if not searcher.rule.is_conclusive(fits):
            searcher = prepare(options.brief)
            fits = fits or [searcher.first_try()]
    if not searcher.rule.is_conclusive(fits):
        fits = searcher.restart(n_init, fits)
    rule = searcher.rule
    given, best = fits[0], max(fits, key=height)
    can_move = has_modes_to_find and height(best) > -np.inf
    if thorough and can_move and rule.can_tell_hills_apart and not rule.is_conclusive(fits):
        best = searcher.escape(best, rule.restarts_agree(fits))
    if can_move and rule.tests_fits:
        best = searcher.last_look(best)
    found = (given if trusted and height(given) > height(best) - 0.1 else best).system
    return found if has_tails(found) else found._replace(df=df)

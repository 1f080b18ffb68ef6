"""Find the right hill: restarts from guessed modes, then moves out of the usual traps.

``restarts`` and ``escape_moves`` list what is tried, and ``stopping_rule`` says for how long.

Three traps account for most failures. Two modes merge while a third takes the rows after
switches (see ``mode_guesses``). One mode's state has the wrong orientation, which no
continuous change can mend (``realign``). Or a mode goes unused (``resplit``).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Ints
from skjmls._inference.parallel import Workers, generator
from skjmls._learning.climbing.problem import Fit, Problem, height
from skjmls._learning.options import Options
from skjmls._learning.random_streams import Stream

from .escape_moves import EACH_ROUND, OPENING, Move, Round
from .mode_guesses import guess_modes
from .restarts import Ground, needs_segmentations, restarts
from .rough_climb import Climb
from .starting_values import has_twins
from .stopping_rule import WAVE, StoppingRule

_WINDOWS = 10
# The search skips the modes and moves that are less probable than this.
_NEGLIGIBLE = 1e-4


def _sample_of(problem: Problem, template: System) -> Problem:
    """Return evenly spread windows of a long series, enough to tell the hills apart."""
    series, per_mode = problem.series, 1000 if template.n_states else 800
    size = max(per_mode * template.n_modes, 40 * problem.structure.n_free)
    if len(series) <= size:
        return problem
    length = size // _WINDOWS
    firsts = np.linspace(0, len(series) - length, _WINDOWS).astype(np.int64)
    rows = (firsts[:, None] + np.arange(length)).ravel()
    age = np.minimum(series.age[rows], np.arange(len(rows)) % length)
    return problem.take(rows, Series(series.y[rows], series.u[rows], series.u_state[rows], age))


def _attempt(move: Callable[..., Fit], fallback: System, *arguments: Any) -> Fit:
    """Run one unit of the search; one that breaks down counts as the worst."""
    try:
        with np.errstate(all="ignore"):
            return move(*arguments)
    except np.linalg.LinAlgError:
        return Fit(fallback, -np.inf)


def _segmentations(rule: StoppingRule, workers: Workers, seed: int) -> dict[bool, Ints]:
    problem, template = rule.problem, rule.template
    if not needs_segmentations(problem, template):
        return {}
    order = max(math.ceil(template.n_states / template.n_obs), 2 if template.n_states == 1 else 1)
    n_starts = 4 * template.n_modes if rule.can_tell_hills_apart else 1
    spares = (True, False)
    tasks = [(problem, template.n_modes, order, spare, n_starts, seed) for spare in spares]
    return dict(zip(spares, workers.map(guess_modes, tasks), strict=True))


@dataclass(frozen=True)
class _Search:
    ground: Ground
    rule: StoppingRule
    workers: Workers
    seed: int

    def restart(self, n_init: int | None) -> list[Fit]:
        """Run ``n_init`` restarts, or waves of them until the rule says to stop."""
        ground, total = self.ground, n_init or self.rule.budget
        waiting = enumerate(islice(restarts(ground), total))
        fits: list[Fit] = []
        while len(fits) < total and not (fits and self.rule.restarts_agree(fits)):
            tasks = [
                (restart, ground.template, ground, generator(self.seed, Stream.RESTART, number))
                for number, restart in islice(waiting, n_init or WAVE)
            ]
            fits += self.workers.map(_attempt, tasks)
        return fits

    def _try(self, fit: Fit, moves: tuple[Move, ...], now: Round, first_stream: int) -> Fit:
        """Make each move in turn, from the best fit so far."""
        problem, climb = self.ground.problem, self.ground.climb
        for stream, move in enumerate(moves, first_stream):
            if move.applies(problem, fit.system):
                tasks = []
                for number, variant in enumerate(move.variants(now)):
                    rng = generator(self.seed, Stream.MOVE, stream, number)
                    tasks.append((move.run, fit.system, problem, fit.system, variant, climb, rng))
                fit = max([fit, *self.workers.map(_attempt, tasks)], key=height)
        return fit

    def _round(self, fit: Fit, is_first: bool) -> Round:
        shares = self.ground.problem.probabilities(fit.system).mean(axis=0)
        return Round(fit.system, shares, is_first)

    def escape(self, fit: Fit, agreed: bool) -> Fit:
        """Make the opening moves, then at most one round of the others for each mode."""
        n_streams = fit.system.n_modes * len(EACH_ROUND)  # every move has its own random stream
        if any(move.applies(self.ground.problem, fit.system) for move in OPENING):
            fit = self._try(fit, OPENING, self._round(fit, is_first=True), n_streams)
        for first_stream in range(0, n_streams, len(EACH_ROUND)):
            now = self._round(fit, is_first=first_stream == 0)
            if self.rule.needs_no_moves(agreed, now.shares):
                break
            before, fit = fit, self._try(fit, EACH_ROUND, now, first_stream)
            if self.rule.round_was_no_help(before, fit):
                break
        return fit


def search(problem: Problem, template: System, options: Options) -> System:
    """Return the best start found; a given ``init`` wins unless it is clearly worse."""
    trusted, thorough = options.init is not None, options.method == "auto"
    alone = trusted and not has_twins(problem, template)
    n_init = options.n_init or (None if thorough else 1 if alone else 4)
    if trusted and n_init == 1:
        return template
    sample = replace(
        _sample_of(problem, template), workers=problem.workers.serial(), negligible=_NEGLIGIBLE
    )
    if template.n_states and template.n_modes > 1 and problem.structure.start_is_free:
        sample = replace(sample, structure=replace(problem.structure, typical_state=True))
    rule = StoppingRule(sample, template)
    segmentations = _segmentations(rule, problem.workers, options.seed)
    ground = Ground(sample, template, trusted, Climb(options.max_iter), segmentations)
    searcher = _Search(ground, rule, problem.workers, options.seed)
    fits = searcher.restart(n_init)
    given, best = fits[0], max(fits, key=height)
    can_move = template.n_modes > 1 and sample.has_m_step(template) and height(best) > -np.inf
    if thorough and can_move and rule.can_tell_hills_apart:
        best = searcher.escape(best, rule.restarts_agree(fits))
    return (given if trusted and height(given) > height(best) - 0.1 else best).system

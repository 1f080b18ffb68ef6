"""Find the right hill: restarts from guessed modes, then moves out of the usual traps.

Three traps account for most failures. Two modes merge while a third takes the rows after
switches (see ``segmentation``). One mode's state has the wrong orientation, which no
continuous change can mend (``moves.realign``). Or a mode goes unused (``moves.resplit``).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np

from .._core.jit import Ints
from .._core.series import Series, System
from .._inference.parallel import Workers, generator
from . import moves, starts
from .problem import Fit, Problem, height
from .segmentation import fit_regression, from_path, guess_modes, random_path
from .setup import Options

# Restarts run in waves of this many, so that results do not depend on the workers.
_WAVE = 4
_WINDOWS = 10


def _sample_of(problem: Problem, template: System) -> Problem:
    """Return evenly spread windows of a long series, enough to tell the hills apart."""
    series, per_mode = problem.series, 2000 if template.A.size else 800
    size = max(per_mode * len(template.startprob), 40 * problem.structure.n_free)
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


@dataclass(frozen=True)
class Search:
    """``template`` holds the fixed entries, and a start worth trying if ``trusted``."""

    problem: Problem
    template: System
    trusted: bool
    climb: moves.Climb
    seed: int

    @property
    def n_modes(self) -> int:
        """Number of modes."""
        return len(self.template.startprob)

    @property
    def n_states(self) -> int:
        """Length of the state."""
        return self.template.A.shape[2]

    @property
    def margin(self) -> float:
        """Rough fits whose log-likelihoods are this close are on one hill."""
        return max(1.0, 3e-3 * len(self.problem.series))

    def _start(self, number: int, path: Ints, rng: np.random.Generator) -> System:
        problem = self.problem
        if self.trusted and number % 2:
            return starts.jittered_start(problem, self.template, rng)
        start = starts.random_start(problem, self.template, rng)
        if number % 2 or not problem.structure.free["C"].all():
            return start
        return starts.subspace_start(problem, start, path)

    def _restart(self, number: int, guesses: list[Ints]) -> Fit:
        problem, rng = self.problem, generator(self.seed, 3, number)
        if self.trusted and number == 0:
            return self.climb(problem, self.template, 60)
        if not problem.has_m_step(self.template):
            return self.climb(problem, starts.jittered_start(problem, self.template, rng), 15)
        if not self.n_states:
            return fit_regression(problem, self.template, number, rng, min(25, self.climb.max_iter))
        if not guesses or (number >= _WAVE and number % _WAVE >= 2):
            path = random_path(problem.series, self.n_modes, number // 2, rng)
            start = from_path(problem, self._start(number, path, rng), path, 3)
            return self.climb(problem, start, 40)
        path = guesses[number == 3]
        system = moves.settle(problem, self._start(number, path, rng), path, self.climb)
        if starts.can_change_basis(problem.structure):
            modes = range(self.n_modes == 2, self.n_modes)
            system = moves.realign(problem, system, path, modes, self.climb, rng)
        return self.climb(problem, system, 25)

    def _best_of(
        self, workers: Workers, fit: Fit, move: Callable[..., Fit], each: list[Any], label: int
    ) -> Fit:
        tasks = [
            (
                move,
                fit.system,
                self.problem,
                fit.system,
                item,
                self.climb,
                generator(self.seed, 4, label, i),
            )
            for i, item in enumerate(each)
        ]
        return max([fit, *workers.map(_attempt, tasks)], key=height)

    def _escape(self, fit: Fit, workers: Workers, settled: bool) -> Fit:
        """Try the moves in turn, for as long as that helps."""
        if self.n_states and starts.can_change_basis(self.problem.structure):
            fit = self._best_of(
                workers, fit, moves.negate, [*range(self.n_modes)], 3 * self.n_modes
            )
        for attempt in range(self.n_modes):
            before, shares = height(fit), self.problem.probabilities(fit.system).mean(axis=0)
            if settled and shares.min() > 0.1 / len(shares):
                break
            pairs = sorted(
                permutations(range(len(shares)), 2), key=lambda p: shares[p[0]] - shares[p[1]]
            )
            pairs = pairs[: _WAVE if self.n_states else 2 * _WAVE]
            fit = self._best_of(workers, fit, moves.resplit, pairs, 3 * attempt)
            if self.n_states and starts.can_change_basis(self.problem.structure):
                numbers = [1, 3] if attempt else [0, 1]
                fit = self._best_of(workers, fit, moves.rebuild, numbers, 3 * attempt + 1)
                fit = self._best_of(
                    workers, fit, moves.redraw, [*range(self.n_modes)], 3 * attempt + 2
                )
            if height(fit) < before + self.margin:
                break
        return fit

    def _budget(self) -> int:
        if self.n_modes == 1 and not self.n_states:
            return 1
        if len(self.problem.series) < 3 * self.problem.structure.n_free:
            return 2  # too few rows to tell hills apart
        return 2 * _WAVE if self.n_states else min(16 * (self.n_modes - 1) ** 2, 64)

    def _guesses(self, workers: Workers, n_starts: int) -> list[Ints]:
        if self.n_modes == 1 or not self.n_states or not self.problem.has_m_step(self.template):
            return []
        order = -(-self.n_states // self.template.R.shape[2]) + (self.n_states == 1)
        tasks = [
            (self.problem, self.n_modes, order, spare, n_starts, self.seed)
            for spare in (True, False)
        ]
        return list(workers.map(guess_modes, tasks))

    def _agree(self, fits: list[Fit]) -> bool:
        best = max(map(height, fits))
        agreeing = sum(height(fit) > best - self.margin for fit in fits)
        if self.n_states:
            return agreeing >= 3
        return len(fits) >= _WAVE * (self.n_modes - 1) ** 2 and agreeing >= 0.7 * len(fits)

    def run(self, workers: Workers, n_init: int | None, escape: bool) -> tuple[Fit, Fit]:
        """Return the first restart's fit and the best one found.

        Without ``n_init``, waves run until enough restarts agree or the budget is spent.
        """
        total = n_init or self._budget()
        guesses = self._guesses(workers, 1 if self._budget() <= 2 else 4 * self.n_modes)
        fits: list[Fit] = []
        while len(fits) < total and not (fits and self._agree(fits)):
            numbers = range(len(fits), n_init or min(len(fits) + _WAVE, total))
            fits += workers.map(
                _attempt, [(self._restart, self.template, i, guesses) for i in numbers]
            )
        best = max(fits, key=height)
        escape = escape and self._budget() > 2 and self.n_modes > 1 and height(best) > -np.inf
        if escape and self.problem.has_m_step(self.template):
            best = self._escape(best, workers, self._agree(fits))
        return fits[0], best


def search(problem: Problem, template: System, options: Options) -> System:
    """Return the best start found; a given ``init`` wins unless it is clearly worse."""
    trusted, thorough = options.init is not None, options.method == "auto"
    alone = trusted and not starts.has_twins(problem, template)
    n_init = options.n_init or (None if thorough else 1 if alone else 4)
    if trusted and n_init == 1:
        return template
    sample = replace(_sample_of(problem, template), workers=problem.workers.serial())
    searcher = Search(sample, template, trusted, moves.Climb(options.max_iter), options.seed)
    first, best = searcher.run(problem.workers, n_init, escape=thorough)
    return (first if trusted and height(first) > height(best) - 0.1 else best).system

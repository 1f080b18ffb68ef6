"""The restarts that the search tries, in order. To add one, give it a line in a list below."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, cycle, islice, repeat
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.climbing.problem import Fit, Problem
from skjmls._segmentation.row_guesses import (
    GUESSES,
    Guess,
    by_distinct_levels,
    by_regression,
    by_stretches,
    guess_path,
)
from skjmls._segmentation.sketch_em import Hill

from . import starting_values
from .escape_moves import realign
from .mode_changes import can_change_basis
from .rough_climb import Climb, settle
from .sketching import Sketched
from .starting_values import from_hill, from_path


class Ground(NamedTuple):
    """What every restart works from."""

    problem: Problem
    template: System  # the fixed entries, and a start worth trying if ``trusted``
    trusted: bool
    climb: Climb
    sketched: Sketched | None  # if there are modes to guess, and an M-step to learn from a guess

    def guess(self, kind: Guess, rng: np.random.Generator) -> Ints:
        """Return a random guess at the modes."""
        if self.sketched is None:
            return np.zeros(len(self.problem.series), np.int64)
        return guess_path(self.sketched.sketch, self.template.n_modes, kind, rng)


Restart = Callable[[Ground, np.random.Generator], Fit]
Values = Callable[[Ground, Ints, np.random.Generator], System]


def subspace_values(ground: Ground, path: Ints, rng: np.random.Generator) -> System:
    """Take states from the data's past, if the sensors are free to read them."""
    start = starting_values.random_start(ground.problem, ground.template, rng)
    if not ground.problem.structure.free["C"].all():
        return start
    return starting_values.subspace_start(ground.problem, start, path)


def random_values(ground: Ground, path: Ints, rng: np.random.Generator) -> System:
    """Draw the parameters, around the user's if there are any."""
    draw = starting_values.jittered_start if ground.trusted else starting_values.random_start
    return draw(ground.problem, ground.template, rng)


def as_given(ground: Ground, rng: np.random.Generator) -> Fit:
    """Climb from the user's ``init``."""
    return ground.climb(ground.problem, ground.template, 60)


def near_the_given(ground: Ground, rng: np.random.Generator) -> Fit:
    """Climb from somewhere near it."""
    start = starting_values.jittered_start(ground.problem, ground.template, rng)
    return ground.climb(ground.problem, start, 15)


@dataclass(frozen=True)
class RegressionFrom:
    """With no state: EM from a random guess at the modes."""

    guess: Guess

    def __call__(self, ground: Ground, rng: np.random.Generator) -> Fit:
        start = from_path(ground.problem, ground.template, ground.guess(self.guess, rng))
        return ground.climb(ground.problem, start, 25)


@dataclass(frozen=True)
class FromHill:
    """With no state: EM from where a search of the sketch ended."""

    hill: Hill

    def __call__(self, ground: Ground, rng: np.random.Generator) -> Fit:
        assert ground.sketched is not None
        is_faithful = ground.sketched.is_faithful
        start = from_hill(ground.problem, ground.template, self.hill, 1 if is_faithful else 3)
        if is_faithful and len(ground.sketched.hills) == 1:
            return ground.problem.evaluate(start)  # the sketch's EM has climbed it already
        return ground.climb(ground.problem, start, 25)


@dataclass(frozen=True)
class FromGuess:
    """Fit some starting values to a random guess at the modes, and climb."""

    guess: Guess
    values: Values

    def __call__(self, ground: Ground, rng: np.random.Generator) -> Fit:
        problem, path = ground.problem, ground.guess(self.guess, rng)
        return ground.climb(
            problem, from_path(problem, self.values(ground, path, rng), path, 3), 40
        )


@dataclass(frozen=True)
class FromAutoregression:
    """Settle some starting values on an autoregression's modes, align their states, and climb."""

    values: Values
    spare_mode: bool = True

    def __call__(self, ground: Ground, rng: np.random.Generator) -> Fit:
        assert ground.sketched is not None
        problem, path = ground.problem, ground.sketched.paths[self.spare_mode]
        system = settle(problem, self.values(ground, path, rng), path, ground.climb)
        if can_change_basis(problem.structure):
            # Of two modes, reflecting either one comes to the same thing.
            modes = [1] if system.n_modes == 2 else range(system.n_modes)
            system = realign(problem, system, path, modes, ground.climb, rng)
        return ground.climb(problem, system, 25)


WITHOUT_STATE = [RegressionFrom(guess) for guess in GUESSES]
ONE_MODE = [FromGuess(Guess(by_stretches), how) for how in (subspace_values, random_values)]
OPENING: list[Restart] = [
    FromAutoregression(subspace_values),
    FromAutoregression(random_values),
    FromGuess(Guess(by_distinct_levels), subspace_values),  # which lags take for a random walk
    FromAutoregression(random_values, spare_mode=False),
    FromAutoregression(subspace_values),
]
FOLLOW_UP: list[Restart] = [
    FromAutoregression(random_values),
    FromAutoregression(subspace_values),
    FromGuess(Guess(by_stretches), subspace_values),
    FromGuess(Guess(by_stretches), random_values),
    FromAutoregression(subspace_values),
    FromAutoregression(random_values),
    FromGuess(Guess(by_regression, 10), subspace_values),
    FromGuess(Guess(by_regression, 10), random_values),
]


def restarts(ground: Ground) -> Iterator[Restart]:
    """Yield restarts without end. A user's ``init`` comes first."""
    if ground.trusted:
        yield as_given
    if not ground.problem.has_m_step(ground.template):
        yield from repeat(near_the_given)
    if ground.template.n_states:
        planned = chain(OPENING, cycle(FOLLOW_UP)) if ground.sketched else cycle(ONE_MODE)
        yield from islice(planned, ground.trusted, None)
    if ground.sketched:
        yield from map(FromHill, ground.sketched.hills)
    yield from cycle(WITHOUT_STATE)

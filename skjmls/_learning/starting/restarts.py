"""The restarts that the search tries, in order. To add one, give it a line in a list below."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, cycle, repeat
from typing import NamedTuple

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.climbing.problem import Fit, Problem

from . import starting_values
from .escape_moves import realign
from .mode_changes import can_change_basis
from .mode_guesses import (
    GUESSES,
    Guess,
    by_regression,
    by_stretches,
    fit_regression,
    from_path,
    random_path,
)
from .rough_climb import Climb, settle


class Ground(NamedTuple):
    """What every restart works from."""

    problem: Problem
    template: System  # the fixed entries, and a start worth trying if ``trusted``
    trusted: bool
    climb: Climb
    segmentations: dict[bool, Ints]  # by a switching autoregression, with a spare mode or without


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
        n_iter = min(25, ground.climb.max_iter)
        return fit_regression(ground.problem, ground.template, self.guess, rng, n_iter)


@dataclass(frozen=True)
class FromGuess:
    """Fit some starting values to a random guess at the modes, and climb."""

    guess: Guess
    values: Values

    def __call__(self, ground: Ground, rng: np.random.Generator) -> Fit:
        problem = ground.problem
        path = random_path(problem.series, ground.template.n_modes, self.guess, rng)
        return ground.climb(
            problem, from_path(problem, self.values(ground, path, rng), path, 3), 40
        )


@dataclass(frozen=True)
class FromAutoregression:
    """Settle some starting values on an autoregression's modes, align their states, and climb."""

    values: Values
    spare_mode: bool = True

    def __call__(self, ground: Ground, rng: np.random.Generator) -> Fit:
        problem, path = ground.problem, ground.segmentations[self.spare_mode]
        system = settle(problem, self.values(ground, path, rng), path, ground.climb)
        if can_change_basis(problem.structure):
            # Of two modes, reflecting either one comes to the same thing.
            modes = [1] if system.n_modes == 2 else range(system.n_modes)
            system = realign(problem, system, path, modes, ground.climb, rng)
        return ground.climb(problem, system, 25)


WITHOUT_STATE = [RegressionFrom(guess) for guess in GUESSES]
ONE_MODE = [FromGuess(guess, how) for guess in GUESSES for how in (subspace_values, random_values)]
OPENING = [
    FromAutoregression(subspace_values),
    FromAutoregression(random_values),
    FromAutoregression(subspace_values),
    FromAutoregression(random_values, spare_mode=False),
]
FOLLOW_UP: list[Restart] = [
    FromAutoregression(subspace_values),
    FromAutoregression(random_values),
    FromGuess(by_stretches, subspace_values),
    FromGuess(by_stretches, random_values),
    FromAutoregression(subspace_values),
    FromAutoregression(random_values),
    FromGuess(by_regression, subspace_values),
    FromGuess(by_regression, random_values),
]


def needs_segmentations(problem: Problem, template: System) -> bool:
    """Say whether the restarts will read ``Ground.segmentations``."""
    return problem.has_m_step(template) and template.n_states > 0 and template.n_modes > 1


def restarts(ground: Ground) -> Iterator[Restart]:
    """Yield restarts without end. A user's ``init`` takes the place of the first."""
    planned: Iterator[Restart]
    if needs_segmentations(ground.problem, ground.template):
        planned = chain(OPENING, cycle(FOLLOW_UP))
    elif not ground.problem.has_m_step(ground.template):
        planned = repeat(near_the_given)
    else:
        planned = cycle(ONE_MODE if ground.template.n_states else WITHOUT_STATE)
    first = next(planned)
    yield as_given if ground.trusted else first
    yield from planned

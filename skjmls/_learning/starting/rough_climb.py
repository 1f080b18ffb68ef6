"""The short climbs that the search takes between its jumps."""

import math
from typing import NamedTuple

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.climbing.ascent import climb, em
from skjmls._learning.climbing.problem import Fit, Problem

from .starting_values import from_path

ROUGH = 1e-4  # the search's tolerance per row


class Climb(NamedTuple):
    """A short, rough ascent that never takes more steps than the user's ``max_iter``."""

    max_iter: int
    bar: float = -math.inf  # the log-likelihood that a ``challenge`` has to beat

    def __call__(self, problem: Problem, system: System, n_iter: int) -> Fit:
        """Climb for at most ``n_iter`` iterations."""
        return self._replace(bar=-math.inf).challenge(problem, system, n_iter)

    def challenge(self, problem: Problem, system: System, n_iter: int) -> Fit:
        """Do the same, but give up once the bar is out of reach."""
        n_iter = min(n_iter, self.max_iter)
        if not system.n_states and problem.has_m_step(system):
            return em(problem, system, n_iter, ROUGH).fit
        return climb(problem, system, n_iter, ROUGH, self.bar).fit


def settle(problem: Problem, system: System, path: Ints, rough: Climb) -> System:
    """Fit with the modes held."""
    system, n_iter = from_path(problem, system, path, 3), 15 * min(system.n_states, 2)
    return from_path(problem, rough(problem.holding(path), system, n_iter).system, path)

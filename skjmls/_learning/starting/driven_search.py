"""Find the right hill when the transitions have drivers."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skjmls._core.table.arrays import SWITCHING, System
from skjmls._learning.climbing.problem import Problem, height
from skjmls._learning.options import Options

from .rough_climb import Climb
from .starting_values import conform


def without_drivers(problem: Problem, template: System) -> tuple[Problem, System]:
    """Return the problem and its template with a plain Markov chain."""
    structure = problem.structure
    free = structure.free | {name: np.zeros_like(structure.free[name]) for name in SWITCHING}
    structure = replace(structure, free=free, tied=structure.tied - set(SWITCHING), slopes=None)
    still = {name: np.zeros_like(getattr(template, name)) for name in SWITCHING}
    series = replace(problem.series, given_drivers=None)
    return replace(problem, series=series, structure=structure), template._replace(**still)


def search_driven(
    problem: Problem, template: System, options: Options, search: Callable[..., System]
) -> System:
    """Return the best start found."""
    if template.is_driven and (options.n_init == 1 or options.method != "auto"):
        return template
    found = conform(problem, template, search(*without_drivers(problem, template), options))
    if not template.is_driven:
        return found
    rough = Climb(options.max_iter)
    given, other = rough(problem, template, 60), rough(problem, found, 60)
    return (given if height(given) > height(other) - 0.1 else other).system

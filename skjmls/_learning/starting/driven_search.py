"""Find the right hill when the transitions have drivers.

Modes that persist are found by the search for a plain Markov chain. Modes that a threshold picks
afresh in every row can hide from it, so other starts cut the rows into slices along a driver.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skjmls._core.table.arrays import SWITCHING, System
from skjmls._core.types import Floats, Ints
from skjmls._learning.climbing.ascent import climb
from skjmls._learning.climbing.problem import Fit, Problem, height
from skjmls._learning.options import Options

from .mode_changes import reorder
from .rough_climb import ROUGH
from .starting_values import conform, from_path

# The most directions along which the rows are sliced.
_DIRECTIONS = 4
# Every start climbs for the first number of steps, and for the second more if it is within reach.
_FIRST_STEPS, _MORE_STEPS, _REACH_PER_ROW = 4, 40, 0.05
_FAR_LONGER = 0.5  # in persistence


def _without_drivers(problem: Problem, template: System) -> tuple[Problem, System]:
    structure = problem.structure
    free = structure.free | {name: np.zeros_like(structure.free[name]) for name in SWITCHING}
    structure = replace(structure, free=free, tied=structure.tied - set(SWITCHING), slopes=None)
    series = replace(problem.series, given_drivers=None)
    still = {name: np.zeros_like(getattr(template, name)) for name in SWITCHING}
    return replace(problem, series=series, structure=structure), template._replace(**still)


def _slicings(problem: Problem, n_modes: int) -> Iterator[Ints]:
    """Cut the rows into equal shares along each driver, or along the main axes of many."""
    assert problem.structure.slopes is not None
    drivers = problem.series.drivers[:, problem.structure.slopes.columns]
    if drivers.shape[1] > _DIRECTIONS:
        drivers = np.linalg.svd(drivers - drivers.mean(axis=0), False).U[:, :_DIRECTIONS]
    for values in drivers.T:
        yield np.searchsorted(np.quantile(values, np.arange(1, n_modes) / n_modes), values)


def _persistence(stay: Any, shares: Any) -> Floats:
    """Return 0 for a mode that is drawn afresh in every row, and 1 for one that is never left."""
    return (stay - shares) / np.maximum(1 - shares, 1e-12)


def _sliced_starts(problem: Problem, found: System) -> Iterator[System]:
    """Fit each slicing, with every mode starting as the most used, so that their bases agree.

    A driver cannot be what picks the modes if they all last, and far longer than its slices do.
    """
    shares = problem.probabilities(found).mean(axis=0)
    least = _persistence(np.diag(found.transmat[0]), shares).min()
    alike = reorder(found, np.full(found.n_modes, shares.argmax()))
    alike = conform(problem, found, alike._replace(transmat=np.ones_like(found.transmat)))
    for path in _slicings(problem, found.n_modes):
        by_chance = np.sum((np.bincount(path) / len(path)) ** 2)
        if least > _persistence(np.mean(path[1:] == path[:-1]), by_chance) + _FAR_LONGER:
            continue
        try:
            yield from_path(problem, alike, path, 3)
        except np.linalg.LinAlgError:
            continue


def _climb(problem: Problem, system: System, n_iter: int) -> Fit:
    try:
        with np.errstate(all="ignore"):
            return climb(problem, system, n_iter, ROUGH).fit
    except np.linalg.LinAlgError:
        return Fit(system, -np.inf)


def _best(problem: Problem, starts: list[System], max_iter: int) -> System:
    """Race some starts; the first wins a near tie."""
    alone = replace(problem, workers=problem.workers.serial())
    for n_iter in (_FIRST_STEPS, _MORE_STEPS):
        if len(starts) == 1:
            return starts[0]
        tasks = [(alone, start, min(n_iter, max_iter)) for start in starts]
        fits = list(problem.workers.map(_climb, tasks))
        top = max(map(height, fits))
        starts = [f.system for f in fits if height(f) >= top - _REACH_PER_ROW * len(problem.series)]
    return next(fit.system for fit in fits if height(fit) >= top - 0.1)


def search_driven(
    problem: Problem,
    sample: Problem,
    template: System,
    options: Options,
    search: Callable[[Problem, System, Options], System],
) -> System:
    """Return the best start; ``search`` is that for a Markov chain, and ``sample`` is some rows."""
    brief = options.init is not None and options.method != "auto" and options.n_init is None
    brief |= options.n_init == 1
    if brief and template.is_driven:
        return template
    found = conform(problem, template, search(*_without_drivers(problem, template), options))
    starts = [template, found] if template.is_driven else [found]
    if not brief and sample.has_m_step(found):
        starts += _sliced_starts(sample, found)
    return _best(sample, starts, options.max_iter)

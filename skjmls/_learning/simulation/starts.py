"""Starts for a plant: one mode, and copies of it that share out the range of a driver."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skjmls._core.table.arrays import IN_EQUATIONS, SWITCHING, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.parallel.workers import generator
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.problem import Problem
from skjmls._learning.initialize import restarts
from skjmls._learning.initialize.context import Context
from skjmls._learning.initialize.search import simplified
from skjmls._learning.options import Options
from skjmls._learning.parameters.slopes import by_name, make_slopes, without_slopes
from skjmls._learning.parameters.structure import Structure
from skjmls._segmentation.columns import filled

# A boundary between two modes is crossed at this many log odds for each deviation of the driver.
_SHARPNESS = 4.0
# The boundaries lie at even quantiles of the driver, raised to each of these powers.
_SKEWS = (1.0, 2.5, 0.4)
# The plain start is a stable first-order plant that remembers about five rows.
_PLAIN_POLE = 0.8
# The boundaries add up to at most this many deviations, so that no mode starts out impossible.
_FURTHEST = 5


def as_one_mode(problem: Problem, template: System) -> tuple[Problem, System]:
    """Return the problem in which the modes share whatever is learned, and nothing drives them."""
    free = problem.structure.free
    tied = frozenset(name for name in IN_EQUATIONS if (free[name] == free[name][:1]).all())
    return problem.learning_only(IN_EQUATIONS, template, tied), without_slopes(template)


def with_tied_moves(structure: Structure, start: System) -> Structure:
    """Let the drivers alone pick the next mode, if a start does and nothing fixed forbids it.

    That leaves far fewer parameters, and no gain from a mode that only lingers.
    """
    slopes = structure.slopes
    if not (slopes and structure.free["transmat"].all() and slopes.is_symmetric(start)):
        return structure
    tied = structure.tied | {"transmat", *SWITCHING}
    free = by_name(slopes.free | slopes.reference, start.n_inputs)
    if not np.allclose(start.transmat[0], start.transmat[0, 0]):
        return structure
    return replace(structure, tied=tied, slopes=make_slopes(start, free, tied))


def _first_order(series: Series, template: System) -> System:
    """Return a lag whose gain is that of the outputs' regression on the inputs."""
    ar, regressors = np.zeros_like(template.ar), np.column_stack([series.u, np.ones(len(series))])
    ar[:, :, 0] = _PLAIN_POLE * np.eye(template.n_obs)
    gain = (1 - _PLAIN_POLE) * np.linalg.lstsq(regressors, filled(series), rcond=None)[0].T
    return template._replace(
        ar=ar, D=0 * template.D + gain[:, :-1], obs_offset=0 * template.obs_offset + gain[:, -1]
    )


def one_mode_starts(problem: Problem, template: System, options: Options) -> Iterator[System]:
    """Yield fits of the next row, from each horizon of the subspace method.

    Gaps and noise can mislead those about the lags, so a plain first-order lag comes too.
    """
    context, rng = Context(*simplified(problem, template), options), generator(options.seed)
    if context.has_init or not context.has_m_step:
        yield conform(problem, template, template)
    if template.n_lags:
        yield conform(problem, template, _first_order(problem.series, template))
    for number in range((2 if template.n_states else 1) * context.has_m_step):
        start = restarts.one_mode(context, context.template, number, rng)
        held = context.problem.holding(np.zeros(len(problem.series), np.int64))
        yield context.optimize(held, start).system._replace(df=template.df)


def _sliced(one: System, values: Floats, column: int, skew: float) -> System:
    n_modes = one.n_modes
    edges = np.quantile(values, (np.arange(1, n_modes) / n_modes) ** skew)
    slopes = np.zeros((n_modes, n_modes, one.n_inputs + one.n_obs))
    slopes[:, :, column] = _SHARPNESS * np.arange(n_modes)
    odds = np.exp(-_SHARPNESS * np.append(0, edges.cumsum()).clip(-_FURTHEST, _FURTHEST))
    transmat = np.tile(odds / odds.sum(), (1, n_modes, 1))
    return one._replace(transmat=transmat, **by_name(slopes, one.n_inputs))


def sliced_starts(problem: Problem, template: System, one: System, brief: bool) -> Iterator[System]:
    """Yield copies of one mode, in which each takes its own slice of a driver's values."""
    slopes = problem.structure.slopes
    if slopes is None or not len(slopes.columns):
        yield conform(problem, template, one._replace(transmat=template.transmat))
        return
    for skew in _SKEWS[: 1 if brief else None]:
        for column in slopes.columns:
            start = _sliced(one, problem.series.drivers[:, column], column, skew)
            yield conform(problem, template, start)._replace(
                init_mean=one.init_mean, init_cov=one.init_cov
            )

"""Rao-Blackwellised particle SAEM: Algorithm 3 of Svensson, Schön and Lindsten.

The paper is *Identification of jump Markov linear models using particle filters*. Iteration ``k``
runs the conditional particle filter with ancestor sampling, smooths the states along every
particle's path, blends the statistics into a running average, and takes the M-step::

    {s^i, w^i}, s[k] = Algorithm 2, given s[k-1] and theta_{k-1}
    S^k              = sum_i w^i (the statistics given s^i)                       (17b)-(17d)
    average_k        = (1 - gamma_k) average_{k-1} + gamma_k S^k                  (16)
    theta_k          = argmax <average_k, eta(theta)>                             (15), (20)

``theta`` is ``system``, ``gamma_k`` is ``step``, and ``paths`` holds ``s[k]`` for each block of
sequences.

Our filter is fully adapted, so each ``w^i`` is ``1 / N``, and ``s[0]`` is a rough posterior draw.
Our statistics are sums of residuals, which depend on the coefficients. So after each M-step
``restate`` moves the average to the new ones, an exact linear map, and (16) adds like to like.
"""

import numpy as np

from skjmls._core.filters.particle_set import make_swarm
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.samplers.ancestor_sampling import ancestor_sampling
from skjmls._core.smoothers.lag_one_moments import path_moments
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import dimensions
from skjmls._core.types import Ints
from skjmls._inference.parallel.workers import generator
from skjmls._inference.sampling.samplers import rough_draw
from skjmls._learning.options import Schedule
from skjmls._learning.random_streams import Stream

from .e_step import Statistics, expected_statistics, given, joined, restate, summarize, weighted_sum
from .problem import Block, Fit, Problem


def _sample(
    block: Block, system: System, path: Ints | None, size: int, rng: np.random.Generator
) -> tuple[Statistics, Ints]:
    tables = block.tables(system)
    is_plain = tables.is_one_gaussian_table
    smoother = PathSmoother(tables.parts[0].rows if is_plain else block.path_rows(system))
    n_scales = dimensions(smoother.rows).n_modes // system.n_modes
    if path is None:
        path = rough_draw(smoother, rng, system.n_modes)
    paths = ancestor_sampling(smoother, make_swarm(smoother.rows, size), path.astype(np.int64), rng)
    if is_plain:
        found = (path_moments(smoother, each) for each in paths)
        each = (summarize(tables, given(moments), scores) for moments, scores in found)
    else:  # the modes are kept, and the noise scales integrated out again
        each = (expected_statistics(tables, each // n_scales) for each in paths)
    compact = paths[0].astype(np.min_scalar_type(system.n_modes * n_scales))
    return weighted_sum((1 / size, statistics) for statistics in each), compact


def saem(problem: Problem, system: System, n_iter: int, schedule: Schedule, seed: int) -> list[Fit]:
    """Return the fit after each iteration."""
    paths, fits = [None] * len(problem.slices), []
    average: Statistics | None = None
    for iteration in range(n_iter):
        streams = [generator(seed, Stream.SAEM, iteration, block) for block in range(len(paths))]
        results = problem.map(_sample, system, paths, [schedule.n_particles] * len(paths), streams)
        step, paths = schedule.step(iteration), [path for _, path in results]
        past = [] if average is None else [(1 - step, average)]
        average = weighted_sum([*past, (step, joined([part for part, _ in results]))])
        fit = problem.evaluate(problem.m_step(system, average))
        if not np.isfinite(fit.log_likelihood):
            break
        average, system = restate(average, problem.structure, system, fit.system), fit.system
        fits.append(fit)
    return fits

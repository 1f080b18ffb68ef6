"""Rao-Blackwellised particle SAEM: Algorithm 3 of Svensson, Schön and Lindsten.

Each iteration runs the conditional particle filter with ancestor sampling, smooths the
states along every particle's path, blends the statistics into a running average, and
takes the closed-form M-step.
"""

import numpy as np

from .._core.ancestor import ancestor_sampling
from .._core.arrays import System
from .._core.jit import Ints
from .._core.pair_moments import path_moments
from .._core.path import PathSmoother
from .._core.swarm import make_swarm
from .._inference.parallel import generator
from .._inference.samplers import rough_draw
from .options import Schedule
from .problem import Block, Fit, Problem
from .random_streams import Stream
from .statistics import Statistics, restate, summarize, weighted_sum


def _sample(
    block: Block, system: System, path: Ints | None, size: int, rng: np.random.Generator
) -> tuple[Statistics, Ints]:
    smoother = PathSmoother(block.rows(system))
    if path is None:
        path = rough_draw(smoother, rng)
    paths = ancestor_sampling(smoother, make_swarm(smoother.rows, size), path.astype(np.int64), rng)
    each = (summarize(*path_moments(smoother, p), system, block.series) for p in paths)
    compact = paths[0].astype(np.min_scalar_type(system.n_modes))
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
        average = weighted_sum([*past, *((step, part) for part, _ in results)])
        fit = problem.evaluate(problem.maximize(system, average))
        if not np.isfinite(fit.log_likelihood):
            break
        average, system = restate(average, problem.structure, system, fit.system), fit.system
        fits.append(fit)
    return fits

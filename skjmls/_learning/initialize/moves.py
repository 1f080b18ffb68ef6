"""Starts that change the best fit so far, in a way that no local optimisation can."""

from itertools import permutations

import numpy as np

from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.problem import Problem
from skjmls._segmentation.row_guesses import split_mode

from . import joining_bases, starting_values
from .context import Context
from .mode_changes import reorder
from .realignment import realign
from .starting_values import from_path

Generator = np.random.Generator


def _copy_mode(problem: Problem, system: System, source: int, target: int) -> System:
    order = np.arange(system.n_modes)
    order[target] = source
    return conform(problem, system, reorder(system, order))


def redraw(context: Context, best: System, number: int, rng: Generator) -> System:
    """Learn one mode afresh from its rows, starting in the basis of another."""
    k = number % best.n_modes
    other = (k + int(rng.integers(1, best.n_modes))) % best.n_modes
    path, system = context.problem.modes(best), _copy_mode(context.problem, best, other, k)
    return realign(context, context.fit_to(path, system), path, rng, [k])


def _joined(context: Context, best: System, apart: System, path: Ints) -> System:
    apart = apart._replace(transmat=best.transmat, startprob=best.startprob)
    joined = joining_bases.stitch(context.problem, apart, path)
    return context.optimize(context.problem.near(path), joined).system


def rebuild(context: Context, best: System, number: int, rng: Generator) -> System | None:
    """Keep a fit's modes, and learn everything else afresh as ``joining_bases`` describes."""
    problem, path = context.problem, context.problem.modes(best)
    values = starting_values.random_start(problem, best, rng)
    if (apart := joining_bases.learn_inside(context, values, path)) is None:
        return None
    return _joined(context, best, apart, joining_bases.with_better_switches(problem, apart, path))


def rebuild_at_random(context: Context, best: System, number: int, rng: Generator) -> System:
    """Do so from random values, and from whole stays, which also suits short ones."""
    path = context.problem.modes(best)
    values = starting_values.random_start(context.problem, best, rng)
    return _joined(context, best, joining_bases.learn_apart(context, values, path), path)


def split_and_merge(context: Context, best: System, number: int, rng: Generator) -> System:
    """Make one mode give up its rows and take part of another's.

    The pairs take turns, from the one whose shares differ most. This is for the splits that
    the surrogate's own ``split_and_merge`` cannot judge.
    """
    problem, proba = context.problem, context.problem.probabilities(best)
    shares, pairs = proba.mean(axis=0), list(permutations(range(best.n_modes), 2))
    pairs.sort(key=lambda pair: np.subtract(*shares[list(pair)]))
    spare, crowded = pairs[number % len(pairs)]
    proba[:, spare] = -1.0
    path = split_mode(context.surrogates.surrogate, proba.argmax(axis=1), crowded, spare, rng)
    return from_path(problem, _copy_mode(problem, best, crowded, spare), path)

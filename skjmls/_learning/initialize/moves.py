"""Starts that change the best fit so far, in a way that no local optimisation can."""

from itertools import permutations

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Ints
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.problem import Problem, objective
from skjmls._segmentation.row_guesses import CLUSTERINGS, guess_path

from . import joining_bases, starting_values
from .context import STEPS, Context
from .mode_changes import change_basis, mirror_pole, reorder
from .starting_values import from_path

Generator = np.random.Generator
# A pole below the first size may have stalled on its way through 0. It is tried at the second.
_STALLED, _MIRRORED = 0.1, 0.4
# The random reflections that are tried for a state of several dimensions.
_REFLECTIONS = 16


def realign(
    context: Context, system: System, path: Ints, rng: Generator, modes: list[int] | None = None
) -> System:
    """Reflect each mode's state in turn, and keep the changes that fit better.

    Only the rows at a switch tell the orientations apart, and a guessed switch is often a
    row late, so the modes are left free there.
    """
    near, n = context.problem.near(path), system.n_states
    fit = context.optimize(near, system, STEPS // 2)
    # Of two modes, reflecting either one comes to the same thing.
    for k in modes or ([1] if system.n_modes == 2 else range(system.n_modes)):
        sums = near.statistics(fit.system).state.sum(axis=0)[n:]
        centre = sums[:n, -1] / sums[-1, -1]
        spread = sums[:n, n : 2 * n] / sums[-1, -1] - np.outer(centre, centre)
        if not psd.is_definite(spread):
            break
        root, options = psd.factor(spread), []
        for _ in range(1 if n == 1 else _REFLECTIONS):
            turn = np.linalg.qr(rng.standard_normal((n, n))).Q * rng.choice([-1, 1], n)
            turn[0] *= -np.sign(np.linalg.det(turn))
            turn = root @ turn @ np.linalg.inv(root)
            moved = change_basis(fit.system, k, turn, centre - turn @ centre)
            options.append(near.evaluate(conform(near, fit.system, moved)))
        start, n_iter = max(options, key=objective).system, STEPS // 2 * min(n, 2)
        fit = max(fit, context.optimize(near, start, n_iter, objective(fit)), key=objective)
    return fit.system


def _copy_mode(problem: Problem, system: System, source: int, target: int) -> System:
    order = np.arange(system.n_modes)
    order[target] = source
    return conform(problem, system, reorder(system, order))


def _copy_any_other(problem: Problem, system: System, k: int, rng: Generator) -> System:
    n_modes = system.n_modes
    return _copy_mode(problem, system, (k + int(rng.integers(1, n_modes))) % n_modes, k)


def _fit_near(context: Context, system: System, path: Ints) -> System:
    start = from_path(context.problem, system, path)
    return context.optimize(context.problem.near(path), start, STEPS // 2).system


def redraw(context: Context, best: System, number: int, rng: Generator) -> System:
    """Learn one mode afresh from its rows, starting in the basis of another."""
    k = number % best.n_modes
    path, system = context.problem.modes(best), _copy_any_other(context.problem, best, k, rng)
    return realign(context, context.fit_to(path, system), path, rng, [k])


def flip_pole(context: Context, best: System, number: int, rng: Generator) -> System | None:
    """Try the other sign for one mode's pole near 0, which no optimisation can carry through it."""
    if (moved := mirror_pole(best, number % best.n_modes, _STALLED, _MIRRORED)) is None:
        return None
    return _fit_near(context, conform(context.problem, best, moved), context.problem.modes(best))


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

    The pairs take turns, from the one whose shares differ most. See Ueda, Nakano, Ghahramani and
    Hinton, *SMEM algorithm for mixture models*.
    """
    problem, proba = context.problem, context.problem.probabilities(best)
    shares, pairs = proba.mean(axis=0), list(permutations(range(best.n_modes), 2))
    pairs.sort(key=lambda pair: np.subtract(*shares[list(pair)]))
    spare, crowded = pairs[number % len(pairs)]
    proba[:, spare] = -1.0
    path = proba.argmax(axis=1)
    if len(rows := np.flatnonzero(path == crowded)) > 1:
        guess = CLUSTERINGS[rng.integers(len(CLUSTERINGS))]
        halves = guess_path(context.surrogates.surrogate, 2, guess, rng, rows)
        path[rows] = np.where(halves, spare, crowded)
    return from_path(problem, _copy_mode(problem, best, crowded, spare), path)

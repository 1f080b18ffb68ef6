"""Reflect a mode's state, since no continuous change of basis can mend a wrong orientation."""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats, Ints
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.problem import Problem, objective

from .context import STEPS, Context
from .mode_changes import change_basis

# The random reflections that are tried for a state of several dimensions.
_REFLECTIONS = 16


def _moments_of_the_state(problem: Problem, system: System) -> tuple[Floats, Floats]:
    """Return its mean and covariance, from the E-step's sums over (next state, state, ..., 1)."""
    sums = problem.statistics(system).state.sum(axis=0)
    state, n_rows = slice(system.n_states, 2 * system.n_states), sums[-1, -1]
    mean = sums[state, -1] / n_rows
    return mean, sums[state, state] / n_rows - np.outer(mean, mean)


def realign(
    context: Context,
    system: System,
    path: Ints,
    rng: np.random.Generator,
    modes: list[int] | None = None,
) -> System:
    """Reflect each mode's state in turn, and keep the changes that fit better.

    Only the rows at a switch tell the orientations apart, and a guessed switch is often a
    row late, so the modes are left free there.
    """
    near, n = context.problem.near(path), system.n_states
    fit = context.optimize(near, system, STEPS // 2)
    # Of two modes, reflecting either one comes to the same thing.
    for k in modes or ([1] if system.n_modes == 2 else range(system.n_modes)):
        centre, spread = _moments_of_the_state(near, fit.system)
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

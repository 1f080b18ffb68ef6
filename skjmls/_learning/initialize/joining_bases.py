"""Learn the modes apart, then join their states by regression at the switches.

Cut at every switch, a series is a set of one-mode problems, which are easy. What remains
is each mode's basis, and the state just after a switch is linear in that. So this route
has none of the barriers that a change of orientation puts in a gradient's way.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from skjmls._core.types import Floats, Ints
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.problem import Problem
from skjmls._segmentation.columns import COLLINEAR, ages

from .context import Context
from .mode_changes import change_basis

# Steps of the modes' optimisation, and of settling once the inputs act at once again.
_STEPS, _SETTLING = 60, 3
# Each reweighting further discounts the switches that were placed a row off.
_REWEIGHTINGS = 6
# A change of basis with this condition number would square it in ``Q``, and leave that singular.
_SINGULAR = 1e6


def cut_at_switches(problem: Problem, path: Ints) -> Problem:
    """Return the problem in which every stay in a mode is a sequence of its own."""
    begins = (problem.series.age == 0) | (path != np.roll(path, 1))
    return replace(problem, series=replace(problem.series, age=ages(begins))).holding(path)


def _can_delay_inputs(problem: Problem) -> bool:
    """Say whether the inputs reach the state at once, and a delay would only rename parameters."""
    series, structure = problem.series, problem.structure
    free = structure.free["B"].all() and structure.free["D"].all() and "D" not in structure.tied
    return bool(free and series.u.size and np.array_equal(series.u, series.u_state))


def learn_apart(context: Context, cut: Problem, start: Callable[[Problem], System]) -> System:
    """Fit each mode to its own stays, from the values that ``start`` gives for a problem.

    If an input reaches the state at once, ``D`` can take over its first effect. A pole then
    changes sign only as ``B`` and ``D`` pass through infinity, and a fit stalls with it near 0.
    So the fit uses the state ``x - B u``, which the input reaches a row later, through ``A B``.
    """
    if not _can_delay_inputs(cut):
        return context.optimize(cut, start(cut), _STEPS).system
    late = replace(cut, series=replace(cut.series, u_state=np.roll(cut.series.u, 1, axis=0)))
    system = context.optimize(late, start(late), _STEPS).system
    B = np.linalg.pinv(system.A) @ system.B
    return context.optimize(cut, system._replace(B=B, D=system.D - system.C @ B), _SETTLING).system


def _carry_over(
    system: System, series: Series, k: int, rows: Ints, mean: Floats, cov: Floats
) -> Floats:
    """Return ``[M | c]`` such that mode ``k`` takes over the state ``x`` as ``M x + c``."""
    A, n = system.A[0, k], mean.shape[1]
    target = mean[rows] - series.u_state[rows] @ system.B[0, k].T - system.state_offset[0, k]
    white = psd.whitener(cov[rows] + system.Q[0, k])[0]
    before = np.column_stack([mean[rows - 1], np.ones(len(rows))])
    design = np.einsum("tia,tb->tiab", white @ A, before).reshape(len(rows), n, -1)
    target, weights = psd.apply(white, target), np.ones((len(rows), 1))
    for _ in range(_REWEIGHTINGS):
        weighted = (design * weights[..., None]).reshape(len(rows) * n, -1)
        solution = np.linalg.lstsq(weighted, (target * weights).ravel(), COLLINEAR)[0]
        misfit = ((design @ solution - target) ** 2).sum(axis=1, keepdims=True)
        weights = 1 / np.sqrt(1 + misfit / (np.median(misfit) + 1e-12))
    return solution.reshape(n, n + 1)


def stitch(problem: Problem, cut: Problem, system: System) -> System:
    """Express the modes of a fit to ``cut`` in one basis, trying each mode's as that one."""
    path, series, n = cut.path, problem.series, system.n_states
    assert path is not None
    mean, cov = split_beliefs(PathSmoother(build_rows(system, cut.series)).smooth(path).beliefs)
    switches = cut.series.starts[series.age[cut.series.starts] > 0]
    near, options = problem.near(path), [system]

    def carried(old: int, new: int) -> Floats:
        rows = switches[(path[switches - 1] == old) & (path[switches] == new)]
        known = _carry_over(system, series, new, rows, mean, cov) if len(rows) > n else None
        return np.eye(n + 1) if known is None else np.vstack([known, np.eye(n + 1)[n]])

    modes = range(system.n_modes)
    for common in modes:
        for outward in (False, True):
            joined = system
            for k in (k for k in modes if k != common):
                change = np.linalg.pinv(carried(common, k)) if outward else carried(k, common)
                if np.linalg.cond(change[:n, :n]) < _SINGULAR:
                    joined = change_basis(joined, k, change[:n, :n], change[:n, n])
            options.append(conform(problem, system, joined))
    return max(options, key=lambda option: near.evaluate(option).log_likelihood)

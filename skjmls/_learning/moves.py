"""Jumps from one fit to another hill."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import psd
from .._core.jit import Ints
from .._core.series import System
from . import starts, stitching
from .ascent import climb, em
from .problem import Fit, Problem, height
from .segmentation import from_path, random_path
from .units import typical_change, visibility

_ROUGH = 1e-4  # the search's tolerance per row


class Climb(NamedTuple):
    """A short, rough ascent that never takes more steps than the user's ``max_iter``."""

    max_iter: int

    def __call__(self, problem: Problem, system: System, n_iter: int) -> Fit:
        """Climb for at most ``n_iter`` iterations."""
        method = em if not system.A.size and problem.has_m_step(system) else climb
        return method(problem, system, min(n_iter, self.max_iter), _ROUGH).fit


def settle(problem: Problem, system: System, path: Ints, rough: Climb) -> System:
    """Fit with the modes held."""
    system, n_iter = from_path(problem, system, path, 3), 15 * min(system.A.shape[2], 2)
    return from_path(problem, rough(problem.holding(path), system, n_iter).system, path)


def realign(
    problem: Problem,
    system: System,
    path: Ints,
    modes: Iterable[int],
    rough: Climb,
    rng: np.random.Generator,
) -> System:
    """Reflect each mode's state in turn, and keep the changes that fit better.

    Only the rows at a switch tell the orientations apart, and a guessed switch is often a
    row late, so the modes are left free there.
    """
    near, n = problem.near(path), system.A.shape[2]
    fit = rough(near, system, 20)
    for k in modes:
        sums = near.statistics(fit.system).state.sum(axis=0)[n:]
        centre = sums[:n, -1] / sums[-1, -1]
        spread = sums[:n, n : 2 * n] / sums[-1, -1] - np.outer(centre, centre)
        if not psd.is_definite(spread):
            break
        root, options = psd.factor(spread), []
        for _ in range(1 if n == 1 else 16):
            turn = np.linalg.qr(rng.standard_normal((n, n)))[0] * rng.choice([-1, 1], n)
            turn[0] *= -np.sign(np.linalg.det(turn))
            turn = root @ turn @ np.linalg.inv(root)
            moved = starts.change_basis(fit.system, k, turn, centre - turn @ centre)
            options.append(near.evaluate(starts.conform(near, fit.system, moved)))
        fit = max(fit, rough(near, max(options, key=height).system, 20 * min(n, 2)), key=height)
    return fit.system


def revived(
    problem: Problem, system: System, shares: tuple[float, ...] = (1e-4, 1e-2, 1e-1)
) -> Iterator[Fit]:
    """Yield the fit with its small variances raised to several shares of the data's.

    The ascent moves variances by factors, so one near zero has no gradient even if it should grow.
    """
    changes = typical_change(problem.series)
    seen = visibility(problem.varying.get("C", system.C).mean(axis=0), changes)
    units = np.divide(1.0, seen, out=np.zeros_like(seen), where=seen > 0), changes
    for equation, unit in zip(problem.structure.equations, units, strict=True):
        for share in shares:
            noise, raised = equation.noise(system).copy(), False
            for modes, rows in equation.blocks:
                small = rows[noise[modes[0], rows, rows] < 0.01 * share * unit[rows]]
                noise[modes[:, None], small, small] += share * unit[small]
                raised = raised or bool(len(small))
            if raised:
                yield problem.evaluate(equation.put(system, equation.coefficients(system), noise))


def _copy_mode(problem: Problem, system: System, source: int, target: int) -> System:
    order = np.arange(len(system.startprob))
    order[target] = source
    return starts.conform(problem, system, starts.reorder(system, order))


def _copy_any_other(problem: Problem, system: System, k: int, rng: np.random.Generator) -> System:
    n_modes = len(system.startprob)
    return _copy_mode(problem, system, (k + int(rng.integers(1, n_modes))) % n_modes, k)


def redraw(problem: Problem, system: System, k: int, rough: Climb, rng: np.random.Generator) -> Fit:
    """Learn one mode afresh from its rows, starting in the basis of another."""
    path, system = problem.modes(system), _copy_any_other(problem, system, k, rng)
    system = realign(problem, settle(problem, system, path, rough), path, [k], rough, rng)
    return rough(problem, system, 40)


def negate(problem: Problem, system: System, k: int, rough: Climb, rng: np.random.Generator) -> Fit:
    """Learn one mode afresh, starting from another's ``A`` and ``C`` with the opposite signs.

    A mode that the inputs barely drive shows mostly through ``C A`` just after a switch, so it
    can settle with both signs wrong.
    """
    path, system = problem.modes(system), _copy_any_other(problem, system, k, rng)
    A, B, C = system.A.copy(), system.B.copy(), system.C.copy()
    A[0, k], C[0, k] = -A[0, k], -C[0, k]
    B[0, k] *= ~problem.structure.free["B"][k]
    start = from_path(problem, system._replace(A=A, B=B, C=C), path, 3)
    return rough(problem, rough(problem.near(path), start, 25).system, 25)


def rebuild(
    problem: Problem, system: System, number: int, rough: Climb, rng: np.random.Generator
) -> Fit:
    """Keep a fit's modes, and learn everything else afresh as ``stitching`` describes."""
    path = problem.modes(system)
    cut, start = stitching.cut_at_switches(problem, path), starts.random_start(problem, system, rng)
    start = start if number % 2 else starts.subspace_start(problem, start, path)
    apart = rough(cut, from_path(cut, start, path, 3), 60).system
    joined = stitching.stitch(
        problem, cut, apart._replace(transmat=system.transmat, startprob=system.startprob)
    )
    return rough(problem, rough(problem.near(path), joined, 40).system, 40)


def resplit(
    problem: Problem, system: System, pair: tuple[int, int], rough: Climb, rng: np.random.Generator
) -> Fit:
    """Make the first mode give up its rows and take part of the second's."""
    (spare, crowded), proba = pair, problem.probabilities(system)
    proba[:, spare] = -1.0
    path = proba.argmax(axis=1)
    rows = np.flatnonzero(path == crowded)
    if len(rows) > 1:
        own = replace(problem.series.take(rows), age=np.arange(len(rows)))
        path[rows] = np.where(random_path(own, 2, int(rng.integers(3)), rng), spare, crowded)
    system = from_path(problem, _copy_mode(problem, system, crowded, spare), path, 3)
    return rough(problem, system, 30)

"""Moves that carry a fit to another hill, and the list of those that the search tries.

To add one, write a function like ``redraw`` and give it a line in ``OPENING`` or ``EACH_ROUND``.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats, Ints
from skjmls._learning.climbing.problem import Fit, Problem, height
from skjmls._segmentation.evidence import Evidence
from skjmls._segmentation.row_guesses import CLUSTERINGS, guess_path
from skjmls._segmentation.segment_moves import regroup
from skjmls._segmentation.sketch_em import climb_from

from . import joining_bases, starting_values
from .mode_changes import can_change_basis, change_basis, mirror_pole, reorder
from .rough_climb import Climb, settle
from .simplify import sketch_of
from .starting_values import from_path

# A path is new if this share of an average mode's rows has changed hands.
_NEW_SHARE = 0.1
# A pole below the first size may have stalled on its way through 0. It is tried at the second.
_STALLED, _MIRRORED = 0.1, 0.4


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
    near, n = problem.near(path), system.n_states
    fit = rough(near, system, 20)
    for k in modes:
        sums = near.statistics(fit.system).state.sum(axis=0)[n:]
        centre = sums[:n, -1] / sums[-1, -1]
        spread = sums[:n, n : 2 * n] / sums[-1, -1] - np.outer(centre, centre)
        if not psd.is_definite(spread):
            break
        root, options = psd.factor(spread), []
        for _ in range(1 if n == 1 else 16):
            turn = np.linalg.qr(rng.standard_normal((n, n))).Q * rng.choice([-1, 1], n)
            turn[0] *= -np.sign(np.linalg.det(turn))
            turn = root @ turn @ np.linalg.inv(root)
            moved = change_basis(fit.system, k, turn, centre - turn @ centre)
            options.append(near.evaluate(starting_values.conform(near, fit.system, moved)))
        start, rough = max(options, key=height).system, rough._replace(bar=height(fit))
        fit = max(fit, rough.challenge(near, start, 20 * min(n, 2)), key=height)
    return fit.system


def _copy_mode(problem: Problem, system: System, source: int, target: int) -> System:
    order = np.arange(system.n_modes)
    order[target] = source
    return starting_values.conform(problem, system, reorder(system, order))


def _copy_any_other(problem: Problem, system: System, k: int, rng: np.random.Generator) -> System:
    n_modes = system.n_modes
    return _copy_mode(problem, system, (k + int(rng.integers(1, n_modes))) % n_modes, k)


def redraw(problem: Problem, system: System, k: int, rough: Climb, rng: np.random.Generator) -> Fit:
    """Learn one mode afresh from its rows, starting in the basis of another."""
    path, system = problem.modes(system), _copy_any_other(problem, system, k, rng)
    system = realign(problem, settle(problem, system, path, rough), path, [k], rough, rng)
    return rough.challenge(problem, system, 40)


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
    return rough.challenge(problem, rough(problem.near(path), start, 25).system, 25)


def mirror(
    problem: Problem, system: System, _: None, rough: Climb, rng: np.random.Generator
) -> Fit:
    """Try the other sign for each mode's pole near 0, which no climb can carry through it."""
    fit = problem.evaluate(system)
    for k in range(system.n_modes):
        if moved := mirror_pole(fit.system, k, _STALLED, _MIRRORED):
            path, rough = problem.modes(fit.system), rough._replace(bar=height(fit))
            start = from_path(problem, starting_values.conform(problem, system, moved), path, 3)
            start = rough(problem.near(path), start, 25).system
            fit = max(fit, rough.challenge(problem, start, 25), key=height)
    return fit


def rebuild(
    problem: Problem, system: System, subspace: bool, rough: Climb, rng: np.random.Generator
) -> Fit:
    """Keep a fit's modes, and learn everything else afresh as ``joining_bases`` describes."""
    path = problem.modes(system)
    cut = joining_bases.cut_at_switches(problem, path)

    def start(apart: Problem) -> System:
        values = starting_values.random_start(problem, system, rng)
        if subspace:  # whose lags may reach across the switches
            whole = replace(problem, series=replace(apart.series, age=problem.series.age))
            values = starting_values.subspace_start(whole, values, path)
        return from_path(apart, values, path, 3)

    apart = joining_bases.learn_apart(cut, start, rough)
    joined = joining_bases.stitch(
        problem, cut, apart._replace(transmat=system.transmat, startprob=system.startprob)
    )
    return rough.challenge(problem, rough(problem.near(path), joined, 40).system, 40)


def resplit(
    problem: Problem, system: System, pair: tuple[int, int], rough: Climb, rng: np.random.Generator
) -> Fit:
    """Make the first mode give up its rows and take part of the second's."""
    (spare, crowded), proba = pair, problem.probabilities(system)
    proba[:, spare] = -1.0
    path = proba.argmax(axis=1)
    rows = np.flatnonzero(path == crowded)
    if len(rows) > 1:
        sketch, guess = sketch_of(problem, system), CLUSTERINGS[rng.integers(len(CLUSTERINGS))]
        path[rows] = np.where(guess_path(sketch, 2, guess, rng, rows), spare, crowded)
    system = from_path(problem, _copy_mode(problem, system, crowded, spare), path, 3)
    return rough.challenge(problem, system, 30)


def move_segments(
    problem: Problem, system: System, _: None, rough: Climb, rng: np.random.Generator
) -> Fit:
    """Reassign, split and merge the fit's stays, and learn from the result if it is new."""
    sketch, old, n_modes = sketch_of(problem, system), problem.modes(system), system.n_modes
    (hill,) = climb_from(sketch, [old], n_modes, 1)
    path = regroup(Evidence(sketch, hill.noise), old, n_modes)
    if np.mean(path != old) < _NEW_SHARE / n_modes:
        return Fit(system, -np.inf)
    for k in np.unique(path).tolist():  # each mode starts as the one that had most of its rows
        source = int(np.bincount(old[path == k]).argmax())
        system = system if source == k else _copy_mode(problem, system, source, k)
    return rough.challenge(problem, from_path(problem, system, path, 3), 30)


class Round(NamedTuple):
    """What a move may look at when it lists its variants."""

    system: System
    shares: Floats  # of the rows, by mode
    is_first: bool


class Move(NamedTuple):
    """``run`` is tried on each of the ``variants``, and the best result kept if it is better."""

    run: Callable[[Problem, System, Any, Climb, np.random.Generator], Fit]
    variants: Callable[[Round], list[Any]]
    changes_basis: bool
    needs_a_near_miss: bool = False

    def applies(self, problem: Problem, system: System) -> bool:
        """Say whether the constraints allow the move."""
        return not self.changes_basis or (
            system.n_states > 0 and can_change_basis(problem.structure)
        )


def each_mode(now: Round) -> list[int]:
    """List the modes."""
    return list(range(now.system.n_modes))


def lopsided_pairs(now: Round) -> list[tuple[int, int]]:
    """List the pairs (little used mode, crowded mode) whose shares differ most."""
    pairs = [(spare, crowded) for spare, crowded in permutations(each_mode(now), 2)]
    pairs.sort(key=lambda pair: np.subtract(*now.shares[list(pair)]))
    return pairs[: 4 if now.system.n_states else 8]


def once(now: Round) -> list[None]:
    """List the one variant of a move that has no others."""
    return [None]


def two_fresh_starts(now: Round) -> list[bool]:
    """Say whether each is the subspace start, which would only repeat itself in later rounds."""
    return [now.is_first, False]


def subspace_start(now: Round) -> list[bool]:
    """List that start alone."""
    return [True]


def random_start(now: Round) -> list[bool]:
    """List the other alone."""
    return [False]


# Tried on the first restart if it has headroom. Each has a far better chance than another restart.
SECOND_LOOK = (
    Move(rebuild, subspace_start, changes_basis=True),
    *4 * [Move(rebuild, random_start, changes_basis=True, needs_a_near_miss=True)],
)
# Ends any search that may stop early, since a weak pole of the wrong sign leaves little headroom.
LAST_LOOK = (Move(mirror, once, changes_basis=True),)
OPENING = (Move(negate, each_mode, changes_basis=True),)
EACH_ROUND = (
    Move(move_segments, once, changes_basis=False),
    Move(resplit, lopsided_pairs, changes_basis=False),
    Move(rebuild, two_fresh_starts, changes_basis=True),
    Move(redraw, each_mode, changes_basis=True),
)

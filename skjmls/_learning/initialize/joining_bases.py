"""Learn the modes apart, then join their states by regression at the switches.

Cut at every switch, a series is a set of one-mode problems, which are easy. What remains
is each mode's basis, and the state just after a switch is linear in that. So this route
has none of the barriers that a change of orientation puts in a gradient's way.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.recursions.known_path import PathSmoother, filter_path
from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import build_rows
from skjmls._core.types import Floats, Ints
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._learning.em.constraints import conform
from skjmls._learning.em.problem import ROWS_PER_PARAMETER, Problem
from skjmls._learning.parameters.structure import InitialState
from skjmls._segmentation.columns import COLLINEAR, ages

from .context import Context
from .mode_changes import change_basis
from .starting_values import from_path
from .subspace import SHORT, span, subspace_start

# The steps of the modes' optimisation. From each mode's own subspace it is soon at the optimum.
_STEPS, _INSIDE_STEPS = 60, 20
# A stay takes over another mode's state, which can lie far outside its own usual range.
_WIDER = 100.0
# The rows by which a switch may move; on a tie it stays.
_SHIFTS = np.array([0, -1, 1, -2, 2])
# Each reweighting further discounts the switches that were placed a row off.
_REWEIGHTINGS = 6
# A change of basis with this condition number would square it in ``Q``, and leave that singular.
_SINGULAR = 1e6
_Links = dict[tuple[int, int], Floats]  # by the mode that is left, and the one that is entered


def cut_at_switches(problem: Problem, path: Ints) -> Problem:
    """Return the problem in which every stay in a mode is a sequence of its own."""
    begins = (problem.series.age == 0) | (path != np.roll(path, 1))
    return replace(problem, series=replace(problem.series, age=ages(begins))).holding(path)


def scores_apart(cut: Problem, system: System) -> Floats:
    """Return each row's log-likelihood in a problem that is cut at its switches."""
    assert cut.path is not None
    return filter_path(build_rows(system, cut.series), cut.path, keep=False).log_likelihood


def learn_apart(context: Context, values: System, path: Ints) -> System:
    """Fit each mode to its whole stays, from some values."""
    cut = cut_at_switches(context.problem, path)
    return context.optimize(cut, from_path(cut, values, path), _STEPS).system


def learn_inside(context: Context, values: System, path: Ints) -> System | None:
    """Fit each mode to its stays without their first and last rows, from its own subspace.

    A switch is often placed a row off. Where the noise is low, a few rows of another mode would
    outweigh all the rest. Stays too short to have an inside give None.
    """
    cut, depth = cut_at_switches(context.problem, path), span(values, SHORT)
    series = cut.series
    before, after = series.age, series.lengths.repeat(series.lengths) - series.age - 1
    groups = [(path == k) & (before > depth) & (after >= depth) for k in range(values.n_modes)]
    n_regressors = depth * (values.n_obs + values.n_inputs)
    if min(map(np.count_nonzero, groups)) < ROWS_PER_PARAMETER * n_regressors:
        return None
    start = subspace_start(cut, values, path, SHORT, groups)
    y = np.where(((before == 0) | (after == 0))[:, None], np.nan, series.y)
    inside = replace(cut, series=replace(series, y=y)).starting(InitialState.HELD)
    start = from_path(inside, start._replace(init_cov=_WIDER * start.init_cov), path)
    return context.optimize(inside, start, _INSIDE_STEPS).system


def with_better_switches(problem: Problem, apart: System, path: Ints) -> Ints:
    """Move each switch to where the modes, which were learned apart, best explain its rows."""
    rows, scores = np.arange(len(path)), []
    switches = np.flatnonzero(np.diff(path)) + 1
    nearest = np.searchsorted((switches[1:] + switches[:-1]) / 2, rows)
    for shift in _SHIFTS:
        cut = cut_at_switches(problem, path.take(rows - shift, mode="clip"))
        scores.append(np.bincount(nearest, scores_apart(cut, apart)))
    return path.take(rows - _SHIFTS[np.argmax(scores, axis=0)][nearest], mode="clip")


def _carry_over(
    system: System, series: Series, k: int, rows: Ints, mean: Floats, cov: Floats
) -> Floats:
    """Return ``[M | c]`` such that mode ``k`` takes over the state ``x`` as ``M x + c``.

    At the first ``rows`` of its stays, ``x[t] - B u - offset = A (M x[t-1] + c)`` is fitted by
    least squares with Cauchy's weights, taking ``x[t-1]`` as exact.
    """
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


def _links(problem: Problem, cut: Problem, system: System) -> _Links:
    """Return the change of basis, as a matrix on ``(x, 1)``, for each switch that is common."""
    series, n, path = problem.series, system.n_states, np.asarray(cut.path)
    mean, cov = split_beliefs(PathSmoother(build_rows(system, cut.series)).smooth(path).beliefs)
    switches, links = cut.series.starts[series.age[cut.series.starts] > 0], {}
    for old, new in permutations(range(system.n_modes), 2):
        rows = switches[(path[switches - 1] == old) & (path[switches] == new)]
        if len(rows) > n:
            found = _carry_over(system, series, new, rows, mean, cov)
            links[old, new] = np.vstack([found, np.eye(n + 1)[n]])
    return links


def _in_the_basis_of(common: int, system: System, links: _Links) -> System:
    """Follow the links breadth first. A mode that none reaches stays as it is."""
    n, reached = system.n_states, [common]
    changes = {common: np.eye(n + 1)}
    for known in reached:
        for k in range(system.n_modes):
            if k in changes or (k, known) not in links:
                continue
            change = changes[known] @ links[k, known]
            if np.linalg.cond(change[:n, :n]) < _SINGULAR:
                system, changes[k] = change_basis(system, k, change[:n, :n], change[:n, n]), change
                reached.append(k)
    return system


def stitch(problem: Problem, system: System, path: Ints) -> System:
    """Express modes that were learned apart in one basis, trying each mode's as that one.

    Where two modes switch both ways, the link of either way may be the better known.
    """
    cut = cut_at_switches(problem, path)
    direct = _links(problem, cut, system)
    inverted = {(new, old): np.linalg.pinv(link) for (old, new), link in direct.items()}
    options = [
        conform(problem, system, _in_the_basis_of(common, system, links))
        for common in range(system.n_modes)
        for links in (inverted | direct, direct | inverted)
    ]
    near = problem.near(np.asarray(cut.path))  # which follows any labels
    return max([system, *options], key=lambda option: near.evaluate(option).log_likelihood)

"""The law of each row to come, as a mixture with one normal for each path of modes and scales.

Given the modes, and the scales of Student's noise, the rows to come are Gaussian. So only those
are drawn, and only once there are too many paths to list. Every sequence takes the same random
numbers, so the order of the sequences does not matter, and nor does the horizon.

A path's state is ``(x[t], y[t], ..., y[t-p+1])``, and holds ``y[t]`` even if there are no lags.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import beliefs, require_memory
from skjmls._core.samplers.blind_paths import move_beliefs
from skjmls._core.table.arrays import ARRAYS, System
from skjmls._core.table.lags import by_depth
from skjmls._core.table.series import Series
from skjmls._core.table.switching import transitions
from skjmls._core.types import Floats, Ints
from skjmls._inference.moments.estimates import require_finite
from skjmls._inference.moments.mixtures import split_beliefs
from skjmls._inference.parallel.workers import generator

from .branching import branch, every_branch
from .paths import Start

# The number of paths is a square. A long state gets fewer, to fit in about this many numbers.
_MOST_SIDE, _LEAST_SIDE, _ROOM = 128, 32, 2**23
# Sets this random stream apart from those of a particle filter and of ``paths``.
_STREAM = 0, 2
# The share of the draws that favours rare scales, where the weights are not carried on.
_LAST_BOOST = 0.2
# Scales end where their weight is this many nats below the top.
_NEGLIGIBLE = 45.0


class Outlook(NamedTuple):
    """All that the rows to come depend on, as plain arrays, since a ``Forecast`` pickles it.

    ``rows`` indexes the arrays from ``move`` on. Matrices are ``(1 or rows, K, ...)``, with
    ``K * K`` in a pairwise model.
    """

    seed: int
    df: float
    proba: Floats  # (sequences, K) at the last row of the data
    mean: Floats
    cov: Floats
    trans: Floats  # (moves, K, K)
    rows: Ints  # (sequences, horizon)
    move: Ints
    A: Floats
    drift: Floats  # the inputs' effect on the state, and its offset
    Q: Floats
    C: Floats
    level: Floats  # the same for the observations
    version: Ints  # index into the next two, unless they have one entry
    ar: Floats  # with the lags side by side
    R: Floats


class Mixture(NamedTuple):
    """Each output's law at one row."""

    weights: Floats  # (parts,)
    means: Floats  # (parts, m)
    variances: Floats


def outlook_of(system: System, future: Series, start: Start, seed: int) -> Outlook:
    """Gather what ``mixtures`` needs. Under ``switch_obs`` it holds for the first step alone."""
    rows = np.arange(len(future)).reshape(len(start.seen), -1)
    if system.is_driven:
        seen = start.seen.repeat(rows.shape[1], axis=0)
        future = replace(future, given_drivers=np.hstack([future.u, seen]))
    sensors, version = system, np.arange(len(future))
    if (future.depth[rows[:, 1]] < system.n_lags).any():
        sensors, version = by_depth(system, future.depth)
    move, trans, _ = transitions(system, future)
    offset = sensors.obs_offset[version % len(sensors.obs_offset)]
    return Outlook(
        seed,
        system.df,
        np.exp(start.log_proba),
        *split_beliefs(start.beliefs),
        trans=trans,
        rows=rows[:, 1:],
        move=move,
        A=system.A,
        drift=psd.apply(system.B, future.u_state[:, None]) + system.state_offset,
        Q=system.Q,
        C=system.C,
        level=psd.apply(system.D, future.u[:, None]) + offset,
        version=version,
        ar=ARRAYS["ar"].as_matrix(sensors.ar),
        R=sensors.R,
    )


@lru_cache(maxsize=8)
def student_scales(df: float) -> tuple[Floats, Floats]:
    """Return the variances and weights of normals that mix to Student's law, far into its tails.

    This is the trapezoid rule in the logarithm of the precision.
    """
    shape = df / 2
    step = 1 / math.sqrt(shape + 4)
    logs = step * np.arange(-round(10 * _NEGLIGIBLE), round(_NEGLIGIBLE))
    log_weights = shape * (logs - np.expm1(logs))
    kept = log_weights > -_NEGLIGIBLE
    weights = np.exp(log_weights[kept])
    return np.exp(-logs[kept]), weights / weights.sum()


def _row(outlook: Outlook, row: int, size: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Return, by mode, the map of a path's state, its offset, the state's noise, and ``R``."""
    A, Q, C = (each[row % len(each)] for each in (outlook.A, outlook.Q, outlook.C))
    ar, R = (each[outlook.version[row] % len(each)] for each in (outlook.ar, outlook.R))
    n_modes, m, n = C.shape
    shown = np.zeros((n_modes, size, n))  # the new x, in the new state
    shown[:, :n], shown[:, n : n + m] = np.eye(n), C
    F, f = np.zeros((n_modes, size, size)), psd.apply(shown, outlook.drift[row])
    F[:, :, :n], F[:, n:, n:] = shown @ A, np.eye(size - n, k=-m)
    if ar.size:
        F[:, n : n + m, n : n + ar.shape[2]] = ar
    f[:, n : n + m] += outlook.level[row]
    return F, f, psd.symmetric(shown @ Q @ psd.transpose(shown)), R


def mixtures(outlook: Outlook, sequence: int) -> Iterator[Mixture]:
    """Yield the law of each of a sequence's rows to come. The first is always exact."""
    (m, n), n_lagged, n_modes = outlook.C.shape[2:], outlook.ar.shape[3], outlook.proba.shape[1]
    size, known, y = n + max(n_lagged, m), n + n_lagged, slice(n, n + m)
    side = max(min(math.isqrt(_ROOM) // size, _MOST_SIDE), _LEAST_SIDE, n_modes + 1)
    n_paths, rng = side**2, generator(outlook.seed, *_STREAM)
    require_memory(3 * n_paths * (size + 3) ** 2, "Intervals", "Use the quantiles of simulate")
    weight, mode, belief = outlook.proba[sequence], np.arange(n_modes), beliefs(n_modes, n=size)
    belief[:, size, :known] = outlook.mean[sequence, :, :known]
    belief[:, :known, :known] = outlook.cov[sequence, :, :known, :known]
    stride, has_tails = n_modes * (outlook.R.shape[1] > n_modes), outlook.df < math.inf
    for age, row in enumerate(outlook.rows[sequence]):
        boost = 0.3 / (age + 10)  # it falls, so that the weights stay even over a long horizon
        F, f, noise, R = _row(outlook, row, size)
        noise[:, y, y] += 0.0 if has_tails else R
        trans, rank = outlook.trans[outlook.move[row]], belief[:, size, n]
        parent, choice, weight = branch(weight, mode, trans, rank, n_paths, boost, rng)
        entry, mode = stride * mode[parent] + choice, choice
        belief = move_beliefs(belief, parent, entry, F, f, noise)
        means, variances = belief[:, size, y], belief[:, y, y].diagonal(0, 1, 2)
        require_finite(variances)
        require_finite(means)
        if not has_tails:
            yield Mixture(weight, means, variances)
            continue
        scales, shares = student_scales(outlook.df)
        paths = weight, np.zeros_like(mode), shares[None]
        parent, component, weights = (
            branch(*paths, means[:, 0], n_paths, _LAST_BOOST, rng) if age else every_branch(*paths)
        )
        sensed = scales[component, None] * R.diagonal(0, 1, 2)[entry[parent]]
        yield Mixture(weights, means[parent], variances[parent] + sensed)
        if n_lagged:  # they carry the noise on to later rows
            parent, component, weight = branch(*paths, variances[:, 0], n_paths, boost, rng)
            belief, mode = belief[parent], mode[parent]
            belief[:, y, y] += scales[component, None, None] * R[entry[parent]]

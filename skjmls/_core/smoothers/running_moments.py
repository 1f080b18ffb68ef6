"""Running sums of posterior moments, in memory that does not grow with the draws."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra.small_matrices import add_row, add_scatter, copy_row
from skjmls._core.compiling.jit import helper, inline, kernel
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.compiling.packs import load, splat, store
from skjmls._core.compiling.padding import LANES
from skjmls._core.filters.filter_output import places_of
from skjmls._core.types import Floats, Ints


class Tally(NamedTuple):
    """Weighted moments of each row's state, about the first mean that the row saw.

    A belief about fewer states than it has room for adds zeros for the rest.
    """

    weight: Floats  # (T, K)
    gap: Floats  # (T, K, n) sums of (mean - centre), or (T, 1, n) if summed over the modes
    scatter: Floats  # (T,) beliefs: summed second moments, then the centre
    place: Ints  # (T or 0,) index into the next, or -1
    by_mode: Floats  # (..., K, n, n) the second moments of some rows, by mode


class Moments(NamedTuple):
    """A posterior's moments, in a table's modes and states. What nobody needs has no rows."""

    proba: Floats  # (T, K)
    mean: Floats  # (T, n)
    cov: Floats  # (T, n, n)
    mode_sum: Floats  # (T, K, n): each mode's state mean times its probability
    scatter: Floats  # (..., K, n, n): the same for the second moment about ``mean``, in some rows
    precision: Floats = np.empty(0)  # (T, K): the mean of 1 / scale, after Student's step


def make_tally(
    n_rows: int, n_modes: int, n: int, by_mode: bool = True, scattered: Ints | None = None
) -> Tally:
    """Allocate an empty tally; the ``scattered`` rows keep their second moments by mode."""
    scatter = beliefs(n_rows, n=n)
    scatter[:, n, :1] = np.nan
    gap = np.zeros((n_rows, n_modes if by_mode else 1, n))
    scattered = np.empty(0, np.int64) if scattered is None else scattered
    own = np.zeros((len(scattered), n_modes, n, n))
    return Tally(np.zeros((n_rows, n_modes)), gap, scatter, places_of(scattered, n_rows), own)


def take_tally(tally: Tally, rows: slice) -> Tally:
    """Return a view of some rows, through which they can be added to."""
    return Tally(
        tally.weight[rows], tally.gap[rows], tally.scatter[rows], tally.place[rows], tally.by_mode
    )


@inline
def _place_in_gap(tally: Tally, k: int) -> int:
    return k if tally.gap.shape[1] > 1 else 0


@helper
def _add_by_mode(tally: Tally, t: int, k: int, weight: float, mean: Floats, cov: Floats) -> None:
    out, centre = tally.by_mode[tally.place[t], k], tally.scatter[t, -1]
    for i in range(len(cov)):
        for j in range(len(cov)):
            out[i, j] += weight * (cov[i, j] + (mean[i] - centre[i]) * (mean[j] - centre[j]))


@inline
def add(tally: Tally, t: int, k: int, weight: float, belief: Floats) -> None:
    """Add a belief about row ``t`` under mode ``k``."""
    if len(belief) == LANES + 1:  # unrolled, as in kalman
        _add(tally, t, k, weight, belief, LANES)
    else:
        _add(tally, t, k, weight, belief, len(belief) - 1)


@inline
def _add(tally: Tally, t: int, k: int, weight: float, belief: Floats, n: int) -> None:
    scatter, centre = tally.scatter[t], tally.scatter.shape[1] - 1
    if n and np.isnan(scatter[centre, 0]):
        copy_row(scatter, centre, belief, n, n)
    add_scatter(scatter, weight, belief, n, centre)
    tally.weight[t, k] += weight
    for i in range(n):
        tally.gap[t, _place_in_gap(tally, k), i] += weight * (belief[n, i] - scatter[centre, i])
    if len(tally.place) and tally.place[t] >= 0:
        _add_by_mode(tally, t, k, weight, belief[n], belief[:n])


@inline
def add_mixture(tally: Tally, t: int, weights: Floats, means: Floats, cov: Floats) -> None:
    """Add a mean about row ``t`` for each mode, under one covariance; the weights sum to one."""
    if len(cov) == LANES:  # unrolled, as in kalman
        _add_mixture(tally, t, weights, means, cov, LANES)
    else:
        _add_mixture(tally, t, weights, means, cov, len(cov))


@inline
def _add_mixture(tally: Tally, t: int, weights: Floats, means: Floats, cov: Floats, n: int) -> None:
    scatter, centre = tally.scatter[t], tally.scatter.shape[1] - 1
    if n and np.isnan(scatter[centre, 0]):
        copy_row(scatter, centre, means, _heaviest(weights), n)
    for i in range(n):
        add_row(scatter, i, 1.0, cov, i, n)
    for k in range(len(weights)):
        if weights[k] > 0.0:
            tally.weight[t, k] += weights[k]
            if len(tally.place) and tally.place[t] >= 0:
                _add_by_mode(tally, t, k, weights[k], means[k], cov)
            for i in range(n):
                pull = weights[k] * (means[k, i] - scatter[centre, i])
                tally.gap[t, _place_in_gap(tally, k), i] += pull
                for c in range(0, n, LANES):
                    gap = load(means, k, c) - load(scatter, centre, c)
                    store(scatter, i, c, load(scatter, i, c) + splat(pull) * gap)


@inline
def _heaviest(weights: Floats) -> int:
    best = 0
    for k in range(len(weights)):
        best = k if weights[k] > weights[best] else best
    return best


@kernel
def add_paths(tally: Tally, paths: Ints, weights: Floats, along: Floats) -> None:
    """Add the beliefs ``along`` each of several paths, which are laid end to end."""
    n_rows = len(tally.weight)
    for i in range(len(weights)):
        for t in range(n_rows if weights[i] > 0.0 else 0):
            add(tally, t, paths[i * n_rows + t], weights[i], along[i * n_rows + t])


def moments(tally: Tally) -> Moments:
    """Return the moments as views of the tally, which is used up: a long one leaves no room."""
    proba, gaps, n = tally.weight, tally.gap, tally.gap.shape[2]
    mass = proba.sum(axis=1, keepdims=True)
    proba /= mass
    gaps /= mass[:, :, None]
    centre, cov, gap = tally.scatter[:, n, :n], tally.scatter[:, :n, :n], gaps.sum(axis=1)
    cov /= mass[:, :, None]
    rows = np.flatnonzero(tally.place >= 0)
    apart, own = gap[rows, None], tally.by_mode / mass[rows, :, None, None]
    across = (gaps[rows] - proba[rows, :, None] * apart / 2)[..., None] * apart[..., None, :]
    scatter = own - across - across.swapaxes(2, 3)
    mode_sum = gaps if gaps.shape[:2] == proba.shape else np.empty((0, proba.shape[1], n))
    for i in range(n):
        cov[:, i] -= gap[:, i, None] * gap
        if len(mode_sum):
            mode_sum[:, :, i] += proba * centre[:, i, None]
    centre += gap
    return Moments(proba, centre, cov, mode_sum, scatter)

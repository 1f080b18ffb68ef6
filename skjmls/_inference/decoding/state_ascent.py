"""Raise p(x, y) over all the states at once, by EM with the modes as missing data."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solveh_banded

from skjmls._core.algebra import psd
from skjmls._core.recursions import hmm
from skjmls._core.table.joint_density import Complete, log_density
from skjmls._core.types import Floats


def _em_step(complete: Complete, weights: Floats, states: Floats) -> Floats:
    """Solve the block tridiagonal least squares problem that the mode weights set."""
    n_rows, n = states.shape
    pairs = np.hstack([np.roll(states, 1, axis=0), states])
    curvature, slope = np.zeros((n_rows, 2 * n, 2 * n)), np.zeros((n_rows, 2 * n))
    grams = psd.transpose(complete.matrix) @ complete.matrix
    for k, weight in enumerate(weights.T):
        matrix = complete.matrix[complete.entry[:, k]]
        errors = psd.apply(matrix, pairs) + complete.offset[:, k]
        slope -= psd.apply(psd.transpose(matrix), weight[:, None] * errors)
        curvature += weight[:, None, None] * grams[complete.entry[:, k]]
    columns = np.roll(curvature[:, :, :n], -1, axis=0)  # the first row adds nothing to the last
    columns[:, :n] += curvature[:, n:, n:]
    bands = np.zeros((2 * n, n_rows, n))
    for j in range(n):
        bands[: 2 * n - j, :, j] = columns[:, j:, j].T
    pull = slope[:, n:] + np.roll(slope[:, :n], -1, axis=0)
    bands = bands.reshape(2 * n, -1)[: n_rows * n + 1 if n_rows > 1 else n]
    return solveh_banded(bands, pull.ravel(), lower=True).reshape(states.shape)


def block_ascent(
    complete: Complete, chain: hmm.Chain, states: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Yield better states with their rows' terms; steps lengthen while that keeps paying."""
    filtered, stretch = hmm.forward(chain, log_density(complete, states)), 1.0
    while True:
        try:
            step = _em_step(complete, hmm.smooth(chain, filtered).proba, states)
        except np.linalg.LinAlgError:  # too ill-conditioned; the coordinate sweeps remain
            return
        for length in (1.5 * stretch, 1.0):
            trial = hmm.forward(chain, log_density(complete, states + length * step))
            gain = (trial.log_likelihood - filtered.log_likelihood).sum()
            if gain > 1e-12 * len(states):
                break
        else:
            return
        states, filtered, stretch = states + length * step, trial, length
        yield states, filtered.log_likelihood

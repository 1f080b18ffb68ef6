"""Forecasts under ``switch_obs``, where the transitions to come depend on rows not yet seen.

Paths start from the filter's last belief. Every sequence takes the same random numbers, so the
order of the sequences does not matter.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skjmls._core.algebra import psd
from skjmls._core.samplers.driven_walk import Law, Walked, law_of, walk
from skjmls._core.table.arrays import System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.moments.estimates import require_finite

from .paths import Start, draw_walkers, rows_to_come

N_PATHS = 10_000
# Quantiles are kept at these normal scores, and interpolated between them.
SCORES = np.linspace(-3.3, 3.3, 133)
_WIDEST = 0.999


class Step(NamedTuple):
    """The fields of ``forecast.ByMode`` for one row to come."""

    proba: Floats
    state_mean: Floats
    state_cov: Floats
    obs_mean: Floats
    obs_cov: Floats
    obs_noise: Floats
    obs_quantiles: Floats


def _moments(draws: Floats, groups: list[Floats]) -> tuple[Floats, Floats]:
    """Return each group's mean and covariance, or zeros if it is empty."""
    size = draws.shape[1]
    mean, cov = np.zeros((len(groups), size)), np.zeros((len(groups), size, size))
    for k, members in enumerate(groups):
        if len(own := draws[members]):
            mean[k] = own.mean(axis=0)
            cov[k] = (own - mean[k]).T @ (own - mean[k]) / len(own)
    return mean, cov


def _step(walked: Walked, law: Law, row: int) -> Step:
    groups = [np.flatnonzero(walked.modes[0] == k) for k in range(len(law.startprob))]
    root = law.obs_root[law.version[row] % len(law.obs_root)]
    noise = root @ psd.transpose(root)
    state_mean, state_cov = _moments(walked.states[0], groups)
    obs_mean, spread = _moments(walked.signals[0], groups)
    require_finite(np.append(state_cov, spread))
    ranks = (ndtr(SCORES) * N_PATHS).astype(np.int64)
    quantiles = np.sort(walked.observations[0].T)[:, ranks]
    proba = np.array([len(members) for members in groups]) / N_PATHS
    return Step(proba, state_mean, state_cov, obs_mean, spread + noise, noise, quantiles)


def simulate_on(system: System, future: Series, start: Start, seed: int) -> list[Floats]:
    """Return the fields of ``Step``, by sequence and step, from each sequence's last row."""
    law, sequences = law_of(system, future), []
    for s in range(len(start.seen)):
        rng = np.random.default_rng(seed)
        walkers = draw_walkers(system, start, s, N_PATHS, rng)
        with np.errstate(over="ignore", invalid="ignore"):
            steps = [
                _step(walk(walkers, system, law, range(row, row + 1), rng), law, row)
                for row in rows_to_come(future, start, s)
            ]
        sequences.append([np.array(field) for field in zip(*steps, strict=True)])
    return [np.array(field) for field in zip(*sequences, strict=True)]


def quantile(kept: Floats, share: float) -> Floats:
    """Interpolate between the quantiles that were kept."""
    if abs(score := ndtri(share)) > SCORES[-1]:
        raise ValueError(
            f"Under switch_obs a forecast rests on {N_PATHS:,} simulated paths, which are too few "
            f"for a level above {_WIDEST}."
        )
    return kept @ np.maximum(1 - abs(SCORES - score) / (SCORES[1] - SCORES[0]), 0.0)

"""Each row's law given the earlier rows, read from the beliefs that a filter leaves.

After row ``t - 1`` the filter has a probability and a Gaussian state for each of the table's modes
``j``. Row ``t`` is then a mixture with one part for each ``j`` and each of the model's modes ``k``.
The row's own noise scale is integrated out, and does not take the values of the table's ladder.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.filters.filter_output import make_report
from skjmls._core.table.form import form_of
from skjmls._core.table.lags import Unlagged, unlag
from skjmls._core.table.rows import Rows, dimensions, take
from skjmls._core.table.series import Series
from skjmls._core.table.shared_terms import take_out_shared
from skjmls._core.table.switching import transitions
from skjmls._core.types import Floats

from .estimates import concatenate, require_finite
from .exact import split_beliefs
from .filtering import Filter, Runner
from .forecast import obs_moments
from .normal_scores import normal_scores
from .parallel import Workers, blocks

# Rows are taken a stretch at a time, so that their parts hold about this many numbers.
_STRETCH_SIZE = 2**20


class Predicted(NamedTuple):
    """Each row given the earlier ones."""

    obs_mean: Floats  # (T, m)
    obs_cov: Floats  # (T, m, m)
    normal_scores: Floats  # (T, m)


class _Before(NamedTuple):
    """The filter's belief before each row of a stretch, by the table's modes."""

    rows: slice
    log_proba: Floats
    mean: Floats
    cov: Floats


class _Parts(NamedTuple):
    """A row's moments, with the leading axes (row, previous mode, mode); any may have length 1."""

    mean: Floats
    spread: Floats  # the covariance without the sensor noise
    noise: Floats


def _beliefs_before(runner: Runner, rows: Rows, length: int) -> Iterator[_Before]:
    n_rows, n_modes, n = dimensions(rows)
    for start in range(0, n_rows, length):
        stretch, size = slice(start, start + length), min(length, n_rows - start)
        first_proba, first = runner.bank.log_proba[None].copy(), runner.bank.belief[None].copy()
        report = make_report(size, n_modes, n, False, np.arange(size))
        runner.run(report, take(rows, stretch))
        require_finite(report.log_likelihood)
        log_proba = np.concatenate([first_proba, report.log_proba[:-1]])
        kept = np.concatenate([first, report.kept[:-1]])
        kept[log_proba == -np.inf] = 0.0
        yield _Before(stretch, log_proba, *split_beliefs(kept))


def _parts(plain: Unlagged, before: _Before, is_first: Floats) -> _Parts:
    system, rows = plain.system, before.rows

    def by_pair(array: Floats) -> Floats:
        """Only a pairwise model's arrays depend on the previous mode."""
        array = array[plain.version[rows]] if len(array) > 1 else array
        n_previous = array.shape[1] // system.n_modes
        return array.reshape(len(array), n_previous, system.n_modes, *array.shape[2:])

    level = psd.apply(by_pair(system.D), plain.u[rows, None, None]) + by_pair(system.obs_offset)
    C, R = by_pair(system.C), by_pair(system.R)
    if not system.n_states:
        return _Parts(level, np.zeros_like(R), R)
    first = is_first[:, None, None, None]
    drift = psd.apply(by_pair(system.B), plain.u_state[rows, None, None])
    drift = np.where(first, by_pair(system.init_mean[None]), drift + by_pair(system.state_offset))
    fresh = np.where(first[..., None], by_pair(system.init_cov), by_pair(system.Q))
    H = np.where(first[..., None], 0.0, C @ by_pair(system.A))
    mean = psd.apply(H, before.mean[:, :, None]) + psd.apply(C, drift) + level
    spread = H @ before.cov[:, :, None] @ psd.transpose(H) + C @ fresh @ psd.transpose(C)
    return _Parts(mean, psd.symmetric(spread), R)


def _mix(log_weights: Floats, parts: _Parts, y: Floats, df: float | None) -> Predicted:
    if parts.mean.shape[1] == 1:  # nothing depends on the previous mode
        log_weights = np.logaddexp.reduce(log_weights, axis=1, keepdims=True)

    def flat(array: Floats) -> Floats:
        whole = np.broadcast_to(array, (*log_weights.shape, *array.shape[3:]))
        return whole.reshape(len(y), -1, *array.shape[3:])

    mean, spread, noise = map(flat, parts)
    require_finite(spread)
    weights, gaps = flat(log_weights), y[:, None] - mean
    return Predicted(
        *obs_moments(np.exp(weights), mean, spread + noise, noise, df),
        normal_scores(weights, gaps, spread.diagonal(0, 2, 3), noise.diagonal(0, 2, 3), df),
    )


def _predict_block(method: Filter, series: Series, block: int) -> Predicted:
    system, rows = method.tabulate(series)
    take_out_shared(rows, system, series)
    plain, (move, _, log_trans) = unlag(system, series), transitions(system, series)
    _, n_previous, n = dimensions(rows)
    own_modes = form_of(method.model, series).own_modes(np.arange(n_previous))
    runner = (method if n else Filter(method.model)).runner(rows, block)
    length = max(_STRETCH_SIZE // (n_previous * system.n_modes * (n + system.n_obs) ** 2), 1)
    found = []
    for before in _beliefs_before(runner, rows, length):
        log_weights = before.log_proba[..., None] + log_trans[move[before.rows]][:, own_modes]
        parts = _parts(plain, before, series.age[before.rows] == 0)
        found.append(_mix(log_weights, parts, series.y[before.rows], method.model.df))
    return concatenate(found)


def one_step(method: Filter, series: Series, workers: Workers) -> Predicted:
    """Predict every row from the earlier rows of its sequence."""
    tasks = [(method, series.take(rows), i) for i, rows in enumerate(blocks(series))]
    return concatenate(workers.map(_predict_block, tasks, steps=1))

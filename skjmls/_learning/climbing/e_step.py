"""The E-step: expected sums of squares for the two regressions, and expected transitions.

These are the statistics (17b)-(17d) of Svensson, Schön and Lindsten, *Identification of jump
Markov linear models using particle filters*, whose state ``z`` and mode ``s`` are our ``x`` and
``path``. ``counts`` is their ``S1``. ``state[n]`` and ``obs[n]`` stand for the two diagonal blocks
of ``S3_n`` in (19), and are sums of ``E[1(s_t = n) v v']`` over the rows::

    the paper's v                  ours
    (z_t, z_{t-1}, u_{t-1})        (z_t - A z_{t-1} - B u_state - offset, z_{t-1}, u_state, 1)
    (y_t, z_t, u_t)                (y_t - C z_t - D u_t - offset, z_t, u_t, 1)

Ours are of residuals, not of raw values, so that little cancels when the noise is small beside
the signal. The 1 makes their ``S2_n`` the last entry, and ``u_state`` is their ``u_{t-1}`` when
``input_delay`` is 1. Their sums start at ``t = 1``, but a sequence's first row has no previous
state, so it adds nothing to ``state``. A row with every cell missing adds nothing to ``obs``.

Lags are regressors like the inputs, and a row too early to have them all adds nothing to ``obs``.
Under Student's t noise each row's part of ``obs`` is weighted by its precision; see ``tails``.

Given a path the expectation is exact, and ``saem`` averages it over particles as the paper does.
Over all paths it is exact with one mode or no state, and otherwise is that of ``adjoint``.
"""

from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.recursions import hmm
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.smoothers.adjoint_moments import gpb2_moments
from skjmls._core.smoothers.lag_one_moments import PairMoments, no_moments, outer_sums, path_moments
from skjmls._core.table.arrays import ARRAYS, REGRESSIONS, ByEquation, Regression, System
from skjmls._core.table.form import form_of, has_tails
from skjmls._core.table.rows import START, Rows, dimensions
from skjmls._core.table.series import Series
from skjmls._core.types import Floats, Ints
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.parameters.structure import Structure, side_by_side

from . import tails


class Statistics(NamedTuple):
    """``state`` and ``obs`` sum v v' by mode, where v = (residual, state, inputs, lags, 1)."""

    state: Floats
    obs: Floats
    counts: Floats  # (K, K)
    starts: Floats  # (K,)
    first: Floats  # with one mode, the first rows' sum of v v' for v = (x - init_mean, 1)
    log_likelihood: float
    obs_rows: Floats  # (K,) the expected rows in ``obs``
    df_slope: float  # of the log-likelihood, by log(df - 1)
    moves_by_row: Floats = np.empty(0)  # (T, K, K) the terms of ``counts``, if there are drivers

    @property
    def rows(self) -> ByEquation[Floats]:
        """The expected rows in each of the ``sums``, by mode."""
        return ByEquation(self.state[:, -1, -1], self.obs_rows)

    @property
    def sums(self) -> ByEquation[Floats]:
        """``state`` and ``obs``."""
        return ByEquation(self.state, self.obs)

    @property
    def occupancy(self) -> Floats:
        """The expected number of rows in each mode."""
        return np.maximum(self.counts.sum(axis=0) + self.starts, 0.0)


def weighted_sum(terms: Iterable[tuple[float, Statistics]]) -> Statistics:
    """Combine statistics that were taken at the same coefficients."""
    weights, parts = zip(*terms, strict=True)
    fields = zip(*parts, strict=True)
    return Statistics(*(sum(w * v for w, v in zip(weights, each, strict=True)) for each in fields))  # type: ignore[arg-type]


def joined(parts: list[Statistics]) -> Statistics:
    """Combine the statistics of blocks of rows, which come in order."""
    if len(parts) == 1:
        return parts[0]
    total = weighted_sum((1.0, part._replace(moves_by_row=np.empty(0))) for part in parts)
    return total._replace(moves_by_row=np.concatenate([part.moves_by_row for part in parts]))


def shifted(sums: Floats, change: Floats) -> Floats:
    """Restate sums for coefficients that moved by ``change``."""
    size = change.shape[1]
    lift = np.tile(np.eye(sums.shape[1]), (len(sums), 1, 1))
    lift[:, :size, size:] = -change
    return lift @ sums @ psd.transpose(lift)


def restate(statistics: Statistics, structure: Structure, old: System, new: System) -> Statistics:
    """Restate statistics taken at ``old`` for ``new``."""
    changes = (each.coefficients(new) - each.coefficients(old) for each in structure.equations)
    state, obs = map(shifted, statistics.sums, changes)
    slope = statistics.df_slope
    if structure.learns_df:  # to first order
        information = degrees_of_freedom.information(old.df, statistics.obs_rows.sum())
        slope -= information * np.log((new.df - 1) / (old.df - 1))
    return statistics._replace(state=state, obs=obs, df_slope=slope)


@lru_cache(maxsize=8)
def _picks(n: int, m: int, q: int, p: int, lags_in_state: bool) -> dict[str, Floats]:
    """Return the matrices that pick each variable out of two table states and a row's data."""
    held = {"obs": m * lags_in_state, "lags": p * m * lags_in_state}
    widths = {"previous_state": n, "previously_held": sum(held.values()), "state": n}
    widths |= {f"held {name}": width for name, width in held.items()}
    widths |= {"obs": m, "delayed_input": q, "input": q, "lags": p * m, "one": 1}
    ends = list(accumulate(widths.values()))
    picks = dict(zip(widths, np.split(np.eye(ends[-1]), ends[:-1]), strict=True))
    return picks | {name: picks[f"held {name}"] for name in held if lags_in_state}


def _map(system: System, series: Series, regression: Regression, n_rungs: int) -> Floats:
    """Return a regression's v as a linear map of those variables, by mode of the table."""
    sizes = system.n_states, system.n_obs, system.n_inputs, system.n_lags
    picks = _picks(*sizes, series.lags_in_state)
    regressors = np.concatenate([picks[str(ARRAYS[k].regressor)] for k in regression.coefficients])
    residual = picks[regression.name] - side_by_side(regression, system.by_mode) @ regressors
    maps = np.concatenate([residual, regressors[None].repeat(system.n_modes, axis=0)], axis=1)
    return maps.repeat(n_rungs, axis=0)


def _fill_missing(sums: Floats, rows: Floats, seen: Floats, R: Floats) -> Floats:
    """Replace each missing residual by its law given the observed ones of its row."""
    m, both = seen.shape[1], (seen[:, :, None] * seen[:, None, :])[:, None]
    fill = R @ (psd.inverse(R * both) * both)
    fill = np.where(seen[:, None, :, None] > 0, np.eye(m), fill)
    lift = np.tile(np.eye(sums.shape[2]), (*sums.shape[:2], 1, 1))
    lift[..., :m, :m] = fill
    filled = lift @ sums @ psd.transpose(lift)
    filled[..., :m, :m] += rows[..., None, None] * psd.symmetric(R - fill @ R)
    return filled


def _first_rows(moments: PairMoments, system: System, series: Series) -> Floats:
    n, slots, width = system.n_states, series.slots(False), moments.centre.shape[1]
    state, firsts = slice(width, width + n), series.age[slots.examples] == 0
    gaps = moments.centre[series.starts, :n] - system.init_mean[0]
    shifts = moments.first[series.starts, :, state].sum(axis=1)
    means = np.column_stack([gaps + shifts, np.ones(len(gaps))])
    sums = means.T @ means
    sums[:n, :n] -= shifts.T @ shifts
    sums[:n, :n] += moments.second[firsts][..., state, state].sum(axis=(0, 1))
    return sums


def _obs_sums(moments: PairMoments, system: System, series: Series) -> tuple[Floats, Floats, float]:
    """Return ``obs``, ``obs_rows`` and ``df_slope``."""
    slots, n_rungs = series.slots(False), form_of(system, series).n_rungs
    maps = _map(system, series, REGRESSIONS.obs, n_rungs)
    size = 6 * len(slots.start) * maps.size
    require_memory(size, "Learning from this many patterns of gaps", "Fill or drop some gaps")
    weighted, R, slope = moments, system.R[0], 0.0
    if n_rungs > 1:
        R = tails.noise_by_rung(system)
        if not system.n_states:
            moments = weighted = moments._replace(
                weight=tails.spread_rungs(moments.weight, system, series)
            )
    elif has_tails(system):
        weight, slope = tails.weigh_rows(moments.weight, system, series)
        weighted = moments._replace(weight=weight)
    sums = outer_sums(weighted, slots.of_row, series.stacked, maps)
    rows = sums[..., -1, -1].copy()
    if weighted is not moments:
        rows = np.add.reduceat(moments.weight[slots.order], slots.start[:-1])
    seen = ~np.isnan(series.y[slots.examples]) | series.lags_in_state
    partial = seen.any(axis=1) & ~seen.all(axis=1)
    if partial.any():
        sums[partial] = _fill_missing(sums[partial], rows[partial], seen[partial] * 1.0, R)
    counted = seen.any(axis=1) & (series.depth[slots.examples] == series.n_lags)
    if n_rungs == 1:
        return sums[counted].sum(axis=0), rows[counted].sum(axis=0), slope
    return tails.over_rungs(sums[counted].sum(axis=0), rows.sum(axis=0), system)


def summarize(moments: PairMoments, scores: Floats, system: System, series: Series) -> Statistics:
    """Reduce a table's moments to the statistics of a constant system."""
    slots, n_modes, n_rungs = series.slots(False), system.n_modes, form_of(system, series).n_rungs
    state = np.zeros((n_modes, system.n_inputs + 1, system.n_inputs + 1))
    if system.n_states:
        maps = _map(system, series, REGRESSIONS.state, n_rungs)
        state = outer_sums(moments, slots.of_row, series.stacked, maps)
        state = state[series.age[slots.examples] > 0].sum(axis=0)
        state = state.reshape(n_modes, n_rungs, *state.shape[1:]).sum(axis=1)
    first = _first_rows(moments, system, series) if n_modes == 1 else np.zeros((0, 0))
    moves = moments.counts
    if n_rungs > 1:
        moves = moves.reshape(-1, n_modes, n_rungs, n_modes, n_rungs).sum(axis=(2, 4))
    starts, counts = moves[START].sum(axis=0), np.einsum("tjk->jk", moves[START + 1 :])
    by_row = np.empty(0) if series.given_drivers is None else moves[START + 1 :]
    obs, obs_rows, df_slope = _obs_sums(moments, system, series)
    total = float(scores.sum())
    return Statistics(state, obs, counts, starts, first, total, obs_rows, df_slope, by_row)


def posterior_moments(
    rows: Rows, path: Ints | None = None, negligible: float = 0.0
) -> tuple[PairMoments, Floats]:
    """Return the moments and each row's log-likelihood, given a path or over all paths."""
    if path is not None:
        return path_moments(PathSmoother(rows), path)
    if dimensions(rows).n_states:
        return gpb2_moments(rows, negligible)
    (weight, counts), scores = hmm.posterior(hmm.chain_of(rows), rows.const)
    weight[weight < negligible] = 0.0
    return no_moments(rows)._replace(weight=weight, counts=counts), scores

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
Under Student's t noise each row's part of ``obs`` is weighted by ``1 / scale``, and the slope by
``df`` is the expected slope of the scale's log density, by Fisher's identity.

Given a path the expectation is exact, and ``saem`` averages it over particles as the paper does.
Over all paths it is exact with one mode or no state, and otherwise is that of ``adjoint``.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.recursions.known_path import PathSmoother
from skjmls._core.smoothers.adjoint_moments import PartMoments, gpb2_moments
from skjmls._core.smoothers.lag_one_moments import PairMoments, outer_sums, path_moments
from skjmls._core.table.arrays import ARRAYS, REGRESSIONS, ByEquation, Regression, System
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.rows import START
from skjmls._core.table.series import Series
from skjmls._core.table.tails import either_side
from skjmls._core.types import Floats, Ints
from skjmls._learning.parameters import degrees_of_freedom
from skjmls._learning.parameters.structure import Structure, side_by_side

from .held_lags import held_sums, own_states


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
    curvature: Floats = np.empty(0)  # (K, m, regressors, regressors); see ``discrete_outputs``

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
def _picks(n: int, m: int, q: int, p: int, holds: bool) -> dict[str, Floats]:
    """Return the matrices that pick each variable out of two states and a row's data.

    If the row ``holds`` cells, they pick it out of the variables of ``held_sums``.
    """
    widths = {
        "previous_state": n,
        "state": n,
        "obs": m,
        "delayed_input": q,
        "input": q,
        "lags": p * m,
    }
    if holds:
        widths = {name: widths[name] for name in ("state", "obs", "lags", "input")}
    ends = list(accumulate([*widths.values(), 1]))
    return dict(zip([*widths, "one"], np.split(np.eye(ends[-1]), ends[:-1]), strict=True))


def _map(system: System, regression: Regression, holds: bool = False) -> Floats:
    """Return a regression's v as a linear map of those variables, by mode."""
    picks = _picks(system.n_states, system.n_obs, system.n_inputs, system.n_lags, holds)
    regressors = np.concatenate([picks[str(ARRAYS[k].regressor)] for k in regression.coefficients])
    residual = picks[regression.name] - side_by_side(regression, system.by_mode) @ regressors
    return np.concatenate([residual, regressors[None].repeat(system.n_modes, axis=0)], axis=1)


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


def _weighted_by_precision(part: PartTable, found: PartMoments) -> tuple[PairMoments, float]:
    """Return the moments with each row times its ``1 / scale``, and ``df_slope``."""
    df, residuals = part.system.df, part.residuals
    if residuals is None:
        return found.precise, 0.0 if part.tails is None else float(found.df_slope[0] * (df - 1))
    (above, below, step), weight = either_side(df), found.plain.weight
    slope = np.vdot(weight, residuals.log_density(above) - residuals.log_density(below)) / step
    return found.plain._replace(weight=weight * residuals.precision(df)), float(slope)


def _obs_sums(part: PartTable, found: PartMoments) -> tuple[Floats, Floats, float]:
    """Return ``obs``, ``obs_rows`` and ``df_slope``."""
    system, series, slots = part.system, part.series, part.series.slots(False)
    (weighted, slope), holds = _weighted_by_precision(part, found), series.held.size > 0
    maps = _map(system, REGRESSIONS.obs, holds)
    counted = series.depth[slots.examples] == series.n_lags
    if holds:
        rows = counted[slots.of_row] @ found.plain.weight
        return held_sums(weighted, series, maps, system.n_states, counted), rows, slope
    size = 6 * len(slots.start) * maps.size
    require_memory(size, "Learning from this many patterns of gaps", "Fill or drop some gaps")
    sums = outer_sums(weighted, slots.of_row, series.stacked, maps)
    rows = sums[..., -1, -1].copy()
    if weighted is not found.plain:
        rows = np.add.reduceat(found.plain.weight[slots.order], slots.start[:-1])
    seen = ~np.isnan(series.y[slots.examples])
    partial = seen.any(axis=1) & ~seen.all(axis=1)
    if partial.any():
        sums[partial] = _fill_missing(
            sums[partial], rows[partial], seen[partial] * 1.0, system.R[0]
        )
    counted &= seen.any(axis=1)
    return sums[counted].sum(axis=0), rows[counted].sum(axis=0), slope


def _summarize_part(part: PartTable, found: PartMoments) -> Statistics:
    system, series, slots = part.system, part.series, part.series.slots(False)
    moments = own_states(found.plain, system.n_states)
    state = np.zeros((system.n_modes, system.n_inputs + 1, system.n_inputs + 1))
    if system.n_states:
        state = outer_sums(moments, slots.of_row, series.stacked, _map(system, REGRESSIONS.state))
        state = state[series.age[slots.examples] > 0].sum(axis=0)
    first = _first_rows(moments, system, series) if system.n_modes == 1 else np.zeros((0, 0))
    starts = moments.counts[START].sum(axis=0)
    counts = np.einsum("tjk->jk", moments.counts[START + 1 :])
    obs, obs_rows, df_slope = _obs_sums(part, found)
    return Statistics(state, obs, counts, starts, first, 0.0, obs_rows, df_slope)


def summarize(tables: Tables, moments: list[PartMoments], scores: Floats) -> Statistics:
    """Reduce the moments of a constant system's tables to its statistics."""
    total = joined(list(map(_summarize_part, tables.parts, moments)))
    by_row = np.empty(0)
    if tables.parts[0].series.given_drivers is not None:
        by_row = tables.gather_moves([each.plain.counts for each in moments])[START + 1 :]
    overflowed = not math.isfinite(total.state.sum() + total.obs.sum() + total.counts.sum())
    log_likelihood = -math.inf if overflowed else float(scores.sum())
    return total._replace(log_likelihood=log_likelihood, moves_by_row=by_row)


def given(moments: PairMoments) -> list[PartMoments]:
    """Wrap the moments of a whole table whose steps are Gaussian."""
    return [PartMoments(moments, moments, np.zeros(1))]


def along(tables: Tables, path: Ints) -> Tables:
    """Hold the modes on a path, whose own probability then does not count."""

    def unweighted(part: PartTable) -> PartTable:
        ones = np.ones(part.rows.trans.shape)
        return part._replace(rows=part.rows._replace(trans=ones, log_trans=0 * ones))

    return tables._replace(parts=list(map(unweighted, tables.parts))).restricted(path)


def expected_moments(
    tables: Tables, path: Ints | None, negligible: float = 0.0
) -> tuple[list[PartMoments], Floats]:
    """Return the moments and the scores, given a path or over all paths."""
    if path is None:
        return gpb2_moments(tables, negligible)
    if not tables.is_one_gaussian_table:
        return gpb2_moments(along(tables, path), negligible)
    moments, scores = path_moments(PathSmoother(tables.parts[0].rows), path)
    return given(moments), scores


def expected_statistics(tables: Tables, path: Ints | None, negligible: float = 0.0) -> Statistics:
    """Run the E-step on Gaussian outputs."""
    return summarize(tables, *expected_moments(tables, path, negligible))

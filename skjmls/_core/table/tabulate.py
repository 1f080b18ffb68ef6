"""Build one table of Gaussian ``rows`` for a whole series, as the methods on mode paths need.

Every row has room for as many held cells as any row holds, and under ``df`` a mode for each of its
noise scales. The filters, and what is built on them, read the cheaper tables of ``piecewise``.
"""

import numpy as np

from skjmls._core.types import Floats

from . import scale_mixture
from .arrays import ARRAYS, ROWLESS, System
from .fill import Scratch, allocate, fill
from .form import form_of
from .lags import Unlagged, unlag
from .rows import Moves, Rows, weighted
from .series import Series
from .switching import transitions
from .tails import Residuals, has_tails


def build_rows(
    system: System, series: Series, conditional: bool = False, moves: Moves | None = None
) -> Rows:
    """Tabulate a series; if ``conditional``, each sequence's first lags are taken as given."""
    plain, moves = unlag(system, series, conditional), moves or transitions(system, series)
    if form_of(system, series).n_scales > 1:
        rows = _with_discrete_scales(system, series, plain, moves, conditional)
        return weighted(rows, series.log_weight)
    rows, scratch = gaussian_rows(plain, series, system.varies, moves)
    if has_tails(system):
        rows.const[:] = residuals_in(rows, scratch, series, conditional).log_density(system.df)
    return weighted(rows, series.log_weight)


def gaussian_rows(
    plain: Unlagged, series: Series, varies: bool, moves: Moves, n_scales: int = 1
) -> tuple[Rows, Scratch]:
    """Tabulate a series as if its noise had no tails."""
    slots = series.slots(varies)
    rows, scratch = allocate(plain, series, slots, moves)
    fill(rows, scratch, plain, series.y, slots, n_scales)
    return rows, scratch


def residuals_in(rows: Rows, scratch: Scratch, series: Series, conditional: bool) -> Residuals:
    """Read the residuals out of such a table, if it has no state."""
    log_peak, n_seen = scratch.log_scale[rows.slot], np.full((len(series), 1), series.y.shape[1])
    n_seen[series.gappy, 0] -= np.isnan(series.y[series.gappy]).sum(axis=1)
    if conditional:  # a row that is taken as given has no scale
        given = series.depth < series.n_lags
        log_peak[given], n_seen[given] = rows.const[given], 0
    return Residuals(2 * (log_peak - rows.const), log_peak, n_seen)


def known_residuals(system: System, series: Series, conditional: bool = False) -> Residuals:
    """Return the residuals, under a system with no state, of rows that miss no lag."""
    series, one = series.holding_nothing(), np.ones((1, system.n_modes, system.n_modes))
    plain, moves = unlag(system, series, conditional), Moves(0 * series.age, one, 0 * one)
    return residuals_in(*gaussian_rows(plain, series, system.varies, moves), series, conditional)


def _with_discrete_scales(
    system: System, series: Series, plain: Unlagged, moves: Moves, conditional: bool
) -> Rows:
    """Tabulate with a mode for each mode and component. The moves have the weights of level 0."""
    n_modes, slots = system.n_modes, series.slots(system.varies)
    usual = scale_mixture.for_level(system.df, system.n_obs)
    own, length = scale_mixture.by_row(system.df, system.n_obs, series.far_scale), len(usual.scales)
    scales = own.scales[slots.examples % len(own.scales)]
    if conditional:  # a row that is taken as given has no scale
        scales[series.depth[slots.examples] < system.n_lags] = 1.0
    plain = plain.by_slot(slots)
    arrays = {
        name: np.repeat(getattr(plain.system, name), length, axis=int(name not in ROWLESS))
        for name in ARRAYS
    }
    is_sensor = np.arange(system.n_obs) < system.n_sensors
    arrays["R"] = arrays["R"] * np.where(is_sensor, np.tile(scales, n_modes)[..., None, None], 1.0)
    log_trans = moves.log_trans.repeat(length, axis=1).repeat(length, axis=2)
    log_trans += np.tile(usual.log_weights, n_modes)
    moves = Moves(moves.move, np.exp(log_trans), log_trans)
    scaled = plain._replace(system=plain.system._replace(**arrays))
    rows = gaussian_rows(scaled, series, system.varies, moves, length)[0]
    if series.far_scale is not None:
        rows.const[:] += np.tile(own.log_weights - usual.log_weights, n_modes)
    if not system.n_states and len(known := np.flatnonzero(~series.misses_a_lag)):
        residuals = known_residuals(system.take(known), series.take(known), conditional)
        components = scale_mixture.ScaleMixture(*(each[known % len(each)] for each in own))
        rows.const[known] += _to_students_density(residuals, components, system)
    return rows


def _to_students_density(
    residuals: Residuals, components: scale_mixture.ScaleMixture, system: System
) -> Floats:
    """Return what to add to the log densities of rows that miss no lag, ``(T, K * L)``.

    A whole row leaves nothing hidden for its scale to act on, so one component takes all its mass.
    """
    scales, n_seen = components.scales[:, None], residuals.n_seen[..., None]
    spread = n_seen * np.log(scales) + residuals.distance[..., None] / scales
    terms = components.log_weights[:, None] + residuals.log_peak[..., None] - spread / 2
    ruled_out = (n_seen == system.n_obs) & (np.arange(terms.shape[2]) < terms.shape[2] - 1)
    total = np.logaddexp.reduce(np.where(ruled_out, -np.inf, terms), axis=2)
    excess = residuals.log_density(system.df) - total
    return np.where(ruled_out, -np.inf, excess[..., None]).reshape(len(terms), -1)

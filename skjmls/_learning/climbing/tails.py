"""What Student's t noise changes in the E-step.

Given its scale a row is Gaussian with covariance ``scale R``, so it counts in the sums with the
weight ``1 / scale``. With no state in the table that weight's expectation is known in closed form.
With one, the table has a mode for each rung of the ladder. Either way the slope by ``df`` is the
expected slope of the log density, by Fisher's identity.
"""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.table.rows import Rows
from skjmls._core.table.series import Series
from skjmls._core.table.tabulate import known_residuals, residuals_for_learning
from skjmls._core.table.tails import Residuals, by_rung, exact_rungs, ladder
from skjmls._core.types import Floats, Ints

# The step in log(df - 1) over which densities and ladders are differenced.
_STEP = 1e-4


def _either_side(df: float) -> Floats:
    return 1 + (df - 1) * np.exp([_STEP, -_STEP])


def weigh_rows(proba: Floats, system: System, series: Series) -> tuple[Floats, float]:
    """Return each row's probabilities times its expected precisions, and the slope by ``df``."""
    residuals = residuals_for_learning(system, series)
    up, down = map(residuals.log_density, _either_side(system.df))
    slope = (proba * (up - down)).sum() / (2 * _STEP)
    return proba * residuals.precision(system.df), float(slope)


def _whole_rows(system: System, series: Series) -> tuple[Ints, Residuals]:
    """Return the rows that miss no cell and no lag, and their residuals; there is no state."""
    known, residuals = known_residuals(system, series)
    whole = (residuals.n_seen[:, 0] == system.n_obs) & (series.depth[known] == series.n_lags)
    return known[whole], Residuals(*(each[whole] for each in residuals))


def gather_rungs(rows: Rows, system: System, series: Series) -> None:
    """Let one rung stand for all in each whole row, which spares their steps and changes no sum."""
    whole, residuals = _whole_rows(system, series)
    if len(whole):
        total = np.logaddexp.reduce(by_rung(residuals, system.df, system.n_obs), axis=2)
        rows.const[whole] += exact_rungs(residuals, system.df, system.n_obs, total)


def spread_rungs(weight: Floats, system: System, series: Series) -> Floats:
    """Undo that in the probabilities of the table's modes."""
    whole, residuals = _whole_rows(system, series)
    terms = by_rung(residuals, system.df, system.n_obs)
    shares = np.exp(terms - np.logaddexp.reduce(terms, axis=2, keepdims=True))
    spread = weight.reshape(len(weight), *terms.shape[1:]).copy()
    spread[whole] = spread[whole].sum(axis=2, keepdims=True) * shares
    return spread.reshape(weight.shape)


def noise_by_rung(system: System) -> Floats:
    """Return the ``R`` of each mode of the table."""
    scales = ladder(system.df, system.n_obs).scales
    return (system.R[0][:, None] * scales[:, None, None]).reshape(-1, *system.R.shape[2:])


def over_rungs(sums: Floats, all_rows: Floats, system: System) -> tuple[Floats, Floats, float]:
    """Return the weighted sums and the rows by mode, and the slope by ``df``.

    ``all_rows`` has each table mode's expected rows, with those that are not in ``sums``.
    """
    m, R, scales = system.n_obs, system.R[0], ladder(system.df, system.n_obs).scales
    sums = sums.reshape(system.n_modes, len(scales), *sums.shape[1:])
    rows, weighted = sums[..., -1, -1], sums / scales[:, None, None]
    distances = np.einsum("kij,klij->l", psd.inverse(R), weighted[..., :m, :m])
    by_log_scale = (distances - psd.rank(R) @ rows) / 2
    up, down = (ladder(df, m) for df in _either_side(system.df))
    change = by_log_scale @ np.log(up.scales / down.scales)
    change += all_rows.reshape(rows.shape).sum(axis=0) @ np.log(up.weights / down.weights)
    return weighted.sum(axis=1), rows.sum(axis=1), float(change / (2 * _STEP))

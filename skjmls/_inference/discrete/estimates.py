"""From a stand-in's estimates to the model's: the discrete outputs' means and variances."""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.filters.filter_output import Report
from skjmls._core.smoothers.adjoint_moments import PartMoments, gpb2_moments
from skjmls._core.smoothers.going_back import filter_and_keep
from skjmls._core.smoothers.lag_one_moments import PairMoments
from skjmls._core.table.arrays import System
from skjmls._core.table.families import expectations
from skjmls._core.table.piecewise import PartTable, Tables
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._inference.linearizing.equations import Beliefs
from skjmls._inference.moments.estimates import Estimates
from skjmls._inference.moments.mixtures import merged_variants

from .laws import on_data_scale
from .split import Columns, levels

# A mode that is less probable than this has moments of the state that are mostly rounding.
FAINT = 1e-5
# Smoothed moments are wild if they lie this many of the filter's deviations from its mean.
_WILD = 4.0


def _by_mode(part: PartTable, report: Report) -> Beliefs:
    """Merge each mode's variants, and leave out the held cells."""
    with np.errstate(divide="ignore"):
        log_proba, n = np.log(report.proba), part.system.n_states
    _, mean, cov = merged_variants(log_proba, report.kept, part.system.n_modes)
    return Beliefs(mean[..., :n], cov[..., :n, :n])


def filtered_by_mode(tables: Tables) -> Beliefs:
    """Return GPB2's beliefs."""
    by_part = map(_by_mode, tables.parts, filter_and_keep(tables))
    return Beliefs(*map(tables.cut.gather, zip(*by_part, strict=True)))


def _new_state(moments: PairMoments, n: int) -> tuple[Floats, ...]:
    """Return the weights, and the moments of the model's own state after each row."""
    own = slice(moments.centre.shape[1], moments.centre.shape[1] + n)
    return (
        moments.weight,
        moments.centre[:, :n],
        moments.first[..., own],
        moments.second[..., own, own],
    )


def given_the_mode(moments: list[PartMoments], tables: Tables) -> Beliefs:
    """Return each row's state given its mode, from tables that have a slot for each row.

    The adjoint smoother's weights can nearly cancel, and a rate's mean would magnify the wild
    moments that result. The filter's take their place.
    """
    by_part = (_new_state(each.plain, tables.parts[0].system.n_states) for each in moments)
    weight, centre, first, second = map(tables.cut.gather, zip(*by_part, strict=True))
    weight = weight[..., None]
    filtered = filtered_by_mode(tables)
    share = 1 / np.maximum(weight, FAINT)
    shift = first * share
    cov = second * share[..., None] - shift[..., None] * shift[..., None, :]
    mean = centre[:, None] + shift
    spread = (mean - filtered.mean) ** 2 + abs(cov.diagonal(0, 2, 3))
    is_near = spread <= _WILD**2 * filtered.cov.diagonal(0, 2, 3)
    is_tame = (weight > FAINT) & is_near.all(axis=2, keepdims=True)
    return Beliefs(
        np.where(is_tame, mean, filtered.mean), np.where(is_tame[..., None], cov, filtered.cov)
    )


def smoothed_by_mode(tables: Tables) -> Beliefs:
    """Return the adjoint smoother's."""
    return given_the_mode(gpb2_moments(tables)[0], tables)


def signals(system: System, u: Floats, states: Beliefs) -> tuple[Floats, Floats]:
    """Return the means and variances of the discrete outputs' signals, ``(T, K, outputs)``."""
    C = system.C.take(np.flatnonzero(system.family), axis=2)
    variance = np.einsum("tkja,tkja->tkj", C @ states.cov, C).clip(0)
    return levels(system, u) + psd.apply(C, states.mean), variance


def with_every_output(
    system: System, series: Series, found: Estimates, states: Beliefs | None
) -> Estimates:
    """Restate the observations' moments, given the state in each mode if there is one."""
    if not len(found.obs_mean):
        return found
    columns = Columns.of(system)
    proba = found.proba
    mean, variance = np.zeros((2, *series.y.shape))
    mean[:, columns.gaussian] = found.obs_mean[:, : len(columns.gaussian)]
    variance[:, columns.gaussian] = found.obs_var[:, : len(columns.gaussian)]
    if states is None:
        signal, spread = levels(system, series.u), None
    else:
        signal, spread = signals(system, series.u, states)
        signal, spread = (each * (proba > FAINT)[..., None] for each in (signal, spread))
    mean[:, columns.discrete] = np.einsum(
        "tk,tkj->tj", proba, expectations(columns.codes, signal, spread).mean
    )
    row, cell = np.nonzero(np.isnan(series.y[:, columns.discrete]))
    for code in np.unique(columns.codes[cell]):
        t, j = (each[columns.codes[cell] == code] for each in (row, cell))
        own = signal[t % len(signal), :, j][..., None]
        own_spread = 0 * own if spread is None else spread[t, :, j][..., None]
        by_mode, noise = on_data_scale(np.array([code]), own, own_spread[..., None])
        apart = by_mode[..., 0] - mean[t, columns.discrete[j], None]
        variance[t, columns.discrete[j]] = (proba[t] * (noise[..., 0, 0] + apart**2)).sum(axis=1)
    return found._replace(obs_mean=mean, obs_var=variance)

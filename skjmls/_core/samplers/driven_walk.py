"""Simulate a model with drivers, whose modes cannot be drawn before its observations."""

from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.algebra.log_weights import draw
from skjmls._core.compiling.jit import inline, kernel
from skjmls._core.table.arrays import ARRAYS, System
from skjmls._core.table.families import draw_discrete, with_noise
from skjmls._core.table.lags import by_depth
from skjmls._core.table.series import Series
from skjmls._core.table.switching import leave, log_odds_of, slopes_of
from skjmls._core.table.tails import has_tails
from skjmls._core.types import Floats, Ints, as_ints

# The mode of a walker that has not begun its sequence.
UNBORN = -1


class Law(NamedTuple):
    """How the rows of a series are drawn. Matrices are ``(1 or T, K, ...)``."""

    startprob: Floats
    log_odds: Floats
    slopes: Floats
    u: Floats
    A: Floats
    drift: Floats  # (T, K, n) the inputs' effect and the offset, or the initial mean
    state_root: Floats
    first_root: Floats
    C: Floats
    level: Floats  # (T, K, m) the same for the observations
    version: Ints  # (T,) index into the next two, unless they have one entry
    ar: Floats  # with the lags side by side
    obs_root: Floats


class Walkers(NamedTuple):
    """All that the next row of each path depends on."""

    mode: Ints  # (paths,)
    state: Floats  # (paths, n)
    lags: Floats  # (paths, p * m), the latest first
    drivers: Floats  # (paths, q + m); the inputs are filled in at each row


class Walked(NamedTuple):
    """Simulated rows, with the leading axes (row, path)."""

    modes: Ints
    states: Floats
    signals: Floats  # the observations without their own row's sensor noise
    observations: Floats


class _Noise(NamedTuple):
    uniforms: Floats
    shocks: Floats
    errors: Floats


def law_of(system: System, series: Series) -> Law:
    """Gather what the rows of a series need; its observations are not read."""
    sensors, version = by_depth(system, np.minimum(series.age, system.n_lags))
    drift = psd.apply(system.B, series.u_state[:, None]) + system.state_offset
    drift[series.age == 0] = system.init_mean
    offset = sensors.obs_offset[version % len(sensors.obs_offset)]
    arrays = {
        "startprob": system.startprob,
        "log_odds": log_odds_of(system),
        "slopes": slopes_of(system),
        "u": series.u,
        "A": system.A,
        "drift": drift,
        "state_root": psd.factor(system.Q),
        "first_root": psd.factor(system.init_cov),
        "C": system.C,
        "level": psd.apply(system.D, series.u[:, None]) + offset,
        "ar": ARRAYS["ar"].as_matrix(sensors.ar),
        "obs_root": psd.factor(with_noise(sensors.R, system.family, 0.0)),
    }
    return Law(version=as_ints(version), **{k: np.array(v, order="C") for k, v in arrays.items()})


def at_the_start(system: System) -> Walkers:
    """Return one walker that is yet to draw a sequence's first row."""
    widths = system.n_states, system.n_lags * system.n_obs, system.n_inputs + system.n_obs
    return Walkers(np.full(1, UNBORN, np.int64), *(np.zeros((1, width)) for width in widths))


def _mirror(noise: _Noise) -> None:
    """Give the second half of the paths the first half's uniforms, and the opposite noise."""
    half = noise.uniforms.shape[1] // 2
    noise.uniforms[:, half : 2 * half] = noise.uniforms[:, :half]
    for each in (noise.shocks, noise.errors):
        each[:, half : 2 * half] = -each[:, :half]


def walk(
    walkers: Walkers,
    system: System,
    law: Law,
    rows: range,
    rng: np.random.Generator,
    antithetic: bool = False,
) -> Walked:
    """Draw these rows of every path, and leave the walkers at the last.

    ``antithetic`` paths are not independent, and their mean is much steadier.
    """
    if len(rows) > 1 and system.switch_obs[..., np.flatnonzero(system.family)].any():
        steps = [walk(walkers, system, law, range(row, row + 1), rng, antithetic) for row in rows]
        return Walked(*map(np.concatenate, zip(*steps, strict=True)))
    shape, n, m = (len(rows), len(walkers.mode)), system.n_states, system.n_obs
    noise = _Noise(rng.random(shape), *(rng.standard_normal((*shape, size)) for size in (n, m)))
    if has_tails(system):
        noise.errors[:] /= np.sqrt(rng.gamma(system.df / 2, 2 / system.df, (*shape, 1)))
    if antithetic:
        _mirror(noise)
    out = Walked(np.empty(shape, np.int64), *(np.empty((*shape, size)) for size in (n, m, m)))
    _walk(out, walkers, law, noise, rows.start, np.empty((2, system.n_modes)))
    if len(system.family):  # the kernel has left their signals
        draw_discrete(system.family, out.observations, rng)
        walkers.drivers[:, system.n_inputs :] = out.observations[-1]
    return out


@inline
def _add_product(out: Floats, matrices: Floats, row: int, k: int, vector: Floats) -> None:
    matrix = matrices[row if len(matrices) > 1 else 0, k]
    for i in range(len(out)):
        for j in range(len(vector)):
            out[i] += matrix[i, j] * vector[j]


@inline
def _copy(out: Floats, start: int, values: Floats) -> None:
    for i in range(min(len(values), len(out) - start)):
        out[start + i] = values[i]


@kernel
def _walk(out: Walked, walkers: Walkers, law: Law, noise: _Noise, first: int, work: Floats) -> None:
    for step in range(len(out.modes)):
        t = first + step
        odds = law.log_odds[t if len(law.log_odds) > 1 else 0]
        for path in range(len(walkers.mode)):
            j, lags, drivers = walkers.mode[path], walkers.lags[path], walkers.drivers[path]
            x, y = out.states[step, path], out.observations[step, path]
            _copy(drivers, 0, law.u[t])
            if j == UNBORN:
                _copy(work[0], 0, law.startprob)
            else:
                leave(work[0], work[1], odds[j], law.slopes[j], drivers)
            k = draw(work[0], len(law.startprob), noise.uniforms[step, path])
            _copy(x, 0, law.drift[t, k])
            _add_product(x, law.A, t, k, walkers.state[path])
            root = law.first_root if j == UNBORN else law.state_root
            _add_product(x, root, t, k, noise.shocks[step, path])
            _copy(y, 0, law.level[t, k])
            _add_product(y, law.C, t, k, x)
            _add_product(y, law.ar, law.version[t], k, lags)
            _copy(out.signals[step, path], 0, y)
            _add_product(y, law.obs_root, law.version[t], k, noise.errors[step, path])
            walkers.mode[path] = out.modes[step, path] = k
            for i in range(len(lags) - 1, len(y) - 1, -1):
                lags[i] = lags[i - len(y)]
            _copy(lags, 0, y)
            _copy(walkers.state[path], 0, x)
            _copy(drivers, law.u.shape[1], y)

"""A model's lags: the shapes that ``ar`` may have, and the default law of the presample."""

from typing import Any

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.table.arrays import ARRAYS, IN_EQUATIONS, System
from skjmls._core.types import Floats

from . import checks
from .stationary import DIFFUSE, noise_scale, stationary_moments


def lag_matrices(ar: Floats, n_modes: int, n_obs: int) -> Floats:
    """Expand what was typed to ``(n_modes, n_lags, n_obs, n_obs)``."""
    typed = ar.shape
    if ar.ndim == 0:
        ar = np.where(np.eye(n_obs) > 0, ar, 0.0)[None]
    elif ar.ndim < 3 and n_obs == 1:
        ar = ar[..., None, None]
    if ar.ndim < 3 or ar.shape[-2:] != (n_obs, n_obs) or ar.shape[:-3] not in ((), (n_modes,)):
        short = f" With one output, (p,) and ({n_modes}, p) also serve." * (n_obs == 1)
        raise ValueError(
            f"ar has shape {typed}, but with {n_modes} mode(s), {n_obs} output(s) and p lags it "
            f"must be (p, {n_obs}, {n_obs}) (shared by the modes) or ({n_modes}, p, {n_obs}, "
            f"{n_obs}) (one for each).{short}"
        )
    n_lags = ar.shape[-3]
    require_memory(n_modes * (n_lags * n_obs) ** 2, f"The law of {n_lags:,} lags", "Shorten ar")
    full = np.broadcast_to(ar, (n_modes, *ar.shape[-3:]))
    return checks.require_finite("ar", np.array(full, order="C"))


def companion(arrays: dict[str, Floats], ar: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the ``A``, ``Q`` and offset by mode of ``(x[t], y[t], y[t-1], ..., y[t-p])``."""
    (n_modes, p, m, _), n = ar.shape, arrays["A"].shape[1]
    x, y, lags = np.split(np.eye(n + (p + 1) * m), [n, n + m])
    earlier = np.vstack([y, lags])[: p * m]  # the lags, among the previous row's entries
    spread = x.T + y.T @ arrays["C"]
    A = spread @ arrays["A"] @ x + (y.T @ ARRAYS["ar"].as_matrix(ar) + lags.T) @ earlier
    Q = spread @ arrays["Q"] @ psd.transpose(spread) + y.T @ arrays["R"] @ y
    offset = psd.apply(spread, arrays["state_offset"]) + arrays["obs_offset"] @ y
    return A, psd.symmetric(Q), offset.reshape(n_modes, -1)


def companion_of(system: System) -> tuple[Floats, Floats, Floats]:
    """Return the ``companion`` of a system, at its first row."""
    return companion({name: system.by_mode(name) for name in IN_EQUATIONS}, system.by_mode("ar"))


def has_diffuse_presample(model: Any) -> bool:
    """Say whether a ``JMLS`` has lags whose default law is the diffuse one."""
    if not model.n_lags or "init_lag_cov" not in model._defaults:
        return False
    wide, noise = (np.diagonal(cov, 0, 1, 2) for cov in (model.init_lag_cov, model.R))
    return bool((wide[:, : model.n_obs] >= DIFFUSE * noise).all())


def default_presample(transmat: Floats, arrays: dict[str, Floats], ar: Floats) -> dict[str, Floats]:
    """Return the lags' stationary moments given the mode, or else a diffuse law."""
    (n_modes, p, m, _), (A, Q, C, R) = ar.shape, (arrays[name] for name in "AQCR")
    mean, cov = np.zeros((n_modes, p * m)), np.zeros((n_modes, p * m, p * m))
    if p:
        noise = np.diagonal(C @ Q @ psd.transpose(C) + R, axis1=1, axis2=2).max(axis=0)
        scale = np.append(noise_scale(A, Q, C, R), np.tile(noise, p + 1))
        if moments := stationary_moments(transmat, *companion(arrays, ar), scale):
            mean[:], cov[:] = moments[0][:, -p * m :], moments[1][:, -p * m :, -p * m :]
        else:
            cov[:] = np.diag(DIFFUSE * np.tile(noise, p))
    return {"init_lag_mean": mean, "init_lag_cov": cov}

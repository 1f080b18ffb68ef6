"""From the keywords of ``JMLS`` as they were typed to checked values of full shape."""

import math
from numbers import Real
from typing import Any

import numpy as np

from skjmls._core.table.arrays import ARRAYS, GAUSSIAN, ON_LAGS
from skjmls._core.types import Floats, Ints

from . import checks
from .family import gaussian_lags
from .lags import default_presample, lag_matrices
from .stationary import stationary_distribution
from .switching import implied_sizes


def mode_shapes(typed: dict[str, Any], n_modes: int, n_obs: int = 0) -> dict[str, tuple[int, ...]]:
    """Return each array's shape within a mode; scalars fit whatever the others say."""
    given = {k: checks.as_floats(k, typed[k]) for k in GAUSSIAN if typed.get(k) is not None}
    axes_of = {name: ARRAYS[name].axes for name in GAUSSIAN if name not in ON_LAGS}
    dynamics = [name for name in "AQC" if name in given]
    if stray := [k for k in given if "n" in ARRAYS[k].axes and given[k].size and len(dynamics) < 3]:
        absent = " and ".join(name for name in "AQC" if name not in given)
        raise ValueError(
            f"{stray[0]} is given without {absent}. A continuous state needs all of A, Q and C; "
            "for a model with no state, give none of them."
        )
    sizes: dict[str, int] = {}
    for name, axes in axes_of.items():
        array = given.get(name, np.zeros(()))
        if array.ndim >= 2:
            for axis, size in zip(axes, array.shape[-len(axes) :], strict=True):
                sizes.setdefault(axis, size)
    if "ar" in given and given["ar"].ndim > 2:
        sizes.setdefault("m", given["ar"].shape[-1])
    sizes = implied_sizes(typed) | ({"m": n_obs} if n_obs else {}) | sizes
    for name, axes in axes_of.items():
        if name in given and given[name].ndim == 1:
            one_each = len(given[name]) == n_modes > 1 or len(axes) == 2
            for axis in axes:
                if not one_each:
                    sizes.setdefault(axis, len(given[name]))
                elif len(axes) == 2:
                    sizes.setdefault(axis, 1)
    n = sizes.get("n", sizes.get("m", 1)) if dynamics else 0
    m = sizes.get("m", max(n, 1))
    q = sizes.get("q", n if "B" in given else m if "D" in given else 0)
    if m == 0:
        raise ValueError("A model needs at least one output.")
    sizes = {"n": n, "m": m, "q": q}
    return {name: tuple(sizes[axis] for axis in axes) for name, axes in axes_of.items()}


def checked_chain(transmat: Floats | None, startprob: Floats | None) -> tuple[Floats, Floats]:
    """Return both, with their defaults."""
    transmat = np.ones((1, 1)) if transmat is None else transmat
    if transmat.ndim != 2 or transmat.shape[0] != transmat.shape[1] or not transmat.size:
        raise ValueError(f"transmat must be a square matrix; got shape {transmat.shape}.")
    transmat = checks.probabilities("transmat", transmat)
    if startprob is None:
        return transmat, stationary_distribution(transmat)
    if startprob.shape != (len(transmat),):
        raise ValueError(
            f"startprob has shape {startprob.shape}, but transmat has {len(transmat)} mode(s)."
        )
    return transmat, checks.probabilities("startprob", startprob)


def checked_df(df: Any) -> float | None:
    """Return None for Gaussian noise."""
    if df is None:
        return None
    if isinstance(df, bool) or not isinstance(df, Real) or not float(df) > 1:
        raise ValueError(
            "df must be one number above 1, which all modes and rows share, or None for Gaussian "
            f"noise; got {df!r}."
        )
    return float(df) if math.isfinite(df) else None


def lag_arrays(
    given: dict[str, Floats], chain: Floats, arrays: dict[str, Floats], codes: Ints
) -> dict[str, Floats]:
    """Return ``ar``, and the law of the rows before a sequence's first."""
    n_modes, n_obs = arrays["obs_offset"].shape
    ar = lag_matrices(given.get("ar", np.zeros((0, n_obs, n_obs))), n_modes, n_obs)
    if len(codes) and ar.size:
        ar = gaussian_lags(ar, codes, not given["ar"].ndim)
    size, found = ar.shape[1] * n_obs, {"ar": ar}
    for name, shape in (("init_lag_mean", (size,)), ("init_lag_cov", (size, size))):
        if name in given and size:
            found[name] = checks.per_mode(name, given[name], n_modes, shape)
        elif name in given and given[name].size:
            raise ValueError(f"{name} is given without ar.")
    if "init_lag_cov" in found:
        found["init_lag_cov"] = checks.covariance("init_lag_cov", found["init_lag_cov"])
    return found if len(found) == len(ON_LAGS) else default_presample(chain, arrays, ar) | found


def checked_mode_names(mode_names: Any, n_modes: int) -> tuple[str, ...] | None:
    """Return them as text."""
    if mode_names is None:
        return None
    listed = np.iterable(mode_names) and not isinstance(mode_names, str | dict | set)
    names = tuple(map(str, mode_names)) if listed else ()
    if len(names) != n_modes or len(set(names)) != n_modes:
        raise ValueError(f"mode_names must list {n_modes} different names; got {mode_names!r}.")
    return names

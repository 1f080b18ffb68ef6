"""Which parameters the data can determine.

Three changes leave the law of the observations as it was: a new basis for the state, a new
origin for it, and a transfer of noise between steps in directions that no sensor sees.
So do changes that these data cannot show: along collinear inputs, or to an empty column.
Those that respect the constraints are subtracted from the count of free parameters, and a
parameter that any of them moves is not identified.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy.linalg import null_space

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import ARRAYS, LEARNED, REGRESSIONS, ByEquation, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats
from skjmls._learning.climbing.problem import Problem

_RANK = 1e-8


def flatten(arrays: dict[str, Floats]) -> Floats:
    """Lay the learned arrays end to end."""
    return np.concatenate([np.ravel(arrays[name]) for name in LEARNED])


def _tangents(system: System) -> Iterator[dict[str, Floats]]:
    """Yield each change of the parameters that the observations cannot see."""
    A, B, offset, Q, C = system.A, system.B, system.state_offset, system.Q, system.C
    n, still = A.shape[2], {name: np.zeros_like(getattr(system, name)) for name in LEARNED}
    for E in np.eye(n * n).reshape(n * n, n, n):
        moved = {"B": E @ B, "state_offset": offset @ E.T, "Q": E @ Q + Q @ E.T}
        yield {**still, **moved, "A": E @ A - A @ E, "C": -C @ E}
    for e in np.eye(n):
        yield {**still, "state_offset": e - A @ e, "obs_offset": -C @ e}
    unseen = null_space(C.reshape(-1, n), 1e-10).T if n else []
    for i, a in enumerate(unseen):
        for b in unseen[: i + 1]:
            X = np.outer(a, b) + np.outer(b, a)
            yield {**still, "Q": X - A @ X @ psd.transpose(A)}


def _blind_spots(system: System, series: Series) -> Iterator[dict[str, Floats]]:
    """Yield each change that these data cannot show."""
    still = {name: np.zeros_like(getattr(system, name)[:1]) for name in LEARNED}
    empty: Any = np.isnan(series.y).all(axis=0)
    for each, u in zip(REGRESSIONS, ByEquation(series.u_state, series.u), strict=True):
        slope, offset = each.slope, each.offset
        regressors = np.column_stack([u, np.ones(len(u))])
        scale, values, vectors = psd.spectrum(regressors.T @ regressors)
        for direction in vectors.T[values < psd.NULL] / scale:
            for cell in (
                np.eye(still[offset].size).reshape(-1, *still[offset].shape)
                if still[offset].size
                else ()
            ):
                yield {
                    **still,
                    slope: cell[..., None] * direction[:-1],
                    offset: cell * direction[-1],
                }
    for name in (*REGRESSIONS.obs.coefficients, "R") if empty.any() else ():
        for index in np.ndindex(still[name].shape):
            if empty[index[2]]:
                change = np.zeros_like(still[name])
                change[index] = 1.0
                yield {**still, name: psd.symmetric(change) if name == "R" else change}


def _in_even_units(system: System) -> System:
    """Rescale each state to the size of the data, so that ranks do not depend on its unit."""
    seen = abs(system.C).max(axis=(0, 1, 2), initial=0.0)
    unit = np.where(seen > 0, seen, 1 / psd.deviations(system.Q.mean(axis=(0, 1))))
    return System(**{k: ARRAYS[k].scaled(v, {"n": unit}) for k, v in system.arrays().items()})


def symmetries_of(system: System, problem: Problem) -> Floats:
    """Return an orthonormal basis, by rows, of the unseen changes that the constraints allow."""
    structure, n_rows = problem.structure, len(problem.series) if problem.varying else 1
    rows = np.arange(n_rows)[:: max(1, n_rows // 16)]
    sampled = _in_even_units(system._replace(**{k: v[rows] for k, v in problem.varying.items()}))
    changes, breaches, noise = [], [], psd.deviations(sampled.Q.mean(axis=(0, 1)))
    for tangent in chain(_tangents(sampled), _blind_spots(sampled, problem.series)):
        tangent["Q"] = tangent["Q"] / np.outer(noise, noise)
        full = {k: np.broadcast_to(v, (len(rows), *v.shape[1:])) for k, v in tangent.items()}
        held = [np.where(structure.free[name], v - v[:1], v) for name, v in full.items()]
        apart = [full[name] - full[name][:, :1] for name in sorted(structure.tied)]
        breaches.append(np.concatenate([part.ravel() for part in held + apart]))
        changes.append(flatten({name: array[0] for name, array in tangent.items()}))
    if not changes:
        return np.zeros((0, len(flatten(structure.free))))
    scale = np.linalg.norm(np.hstack([changes, breaches]), axis=1, keepdims=True) + 1e-300
    basis, values, _ = np.linalg.svd(breaches / scale, full_matrices=False)
    _, values, directions = np.linalg.svd(basis.T[values < _RANK] @ (changes / scale), False)
    return directions[values > _RANK]

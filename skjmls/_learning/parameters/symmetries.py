"""Changes of the parameters that the data cannot see.

Three changes leave the law of the observations as it was: a new basis for the state, a new
origin for it, and a transfer of noise between steps in directions that no sensor sees.
So do changes that these data cannot show: along collinear inputs, or to an empty column.
Those that respect the constraints are subtracted from the count of free parameters, and a
parameter that any of them moves is not identified.
"""

from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
from scipy.linalg import null_space

from skjmls._core.algebra import psd
from skjmls._core.algebra.shares import NOT_ZERO
from skjmls._core.table.arrays import ARRAYS, LEARNED, REGRESSIONS, ByEquation, System
from skjmls._core.table.series import Series
from skjmls._core.types import Floats

from .resolution import is_constant
from .structure import Structure

# A singular value below this share of the largest is rounding error.
_RANK = 1e-8
# Arrays that vary by row are sampled at about this many rows.
_SAMPLED_ROWS = 16
# A change of the learned arrays, or several along a leading axis.
Change = dict[str, Floats]


def flatten(arrays: dict[str, Floats]) -> Floats:
    """Lay the learned arrays end to end."""
    return np.concatenate([np.ravel(arrays[name]) for name in LEARNED])


def unflatten(values: Floats, structure: Structure) -> Change:
    """Undo ``flatten`` along the last axis."""
    shapes = [structure.free[name].shape for name in LEARNED]
    parts = np.split(values, np.cumsum([prod(shape) for shape in shapes])[:-1], axis=-1)
    return {
        name: part.reshape(*values.shape[:-1], *shape)
        for name, part, shape in zip(LEARNED, parts, shapes, strict=True)
    }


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
        mean = u.mean(axis=0)  # left in, it could make an input far from zero look constant
        varies = np.array([not is_constant(column) for column in u.T], bool)
        regressors = np.column_stack([(u - mean) * varies, np.ones(len(u))])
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
                    offset: cell * (direction[-1] - mean @ direction[:-1]),
                }
    for name in (*REGRESSIONS.obs.coefficients, "R") if empty.any() else ():
        for index in np.ndindex(still[name].shape):
            if empty[index[2 + ARRAYS[name].axes.index("m")]]:
                change = np.zeros_like(still[name])
                change[index] = 1.0
                yield {**still, name: psd.symmetric(change) if name == "R" else change}


def _even_units(system: System) -> dict[str, Floats]:
    """Return factors that bring each state to the size of the data, so ranks ignore its unit."""
    seen = abs(system.C).max(axis=(0, 1, 2), initial=0.0)
    return {"n": np.where(seen > 0, seen, 1 / psd.deviations(system.Q.mean(axis=(0, 1))))}


def _rescaled(system: System, factors: dict[str, Floats]) -> System:
    return system._replace(**{k: ARRAYS[k].scaled(v, factors) for k, v in system.arrays().items()})


def _allowed(tangents: list[Change], system: System, structure: Structure) -> Change:
    """Return an orthonormal basis of the combinations that keep the fixed and the tied entries.

    ``Q`` is measured against its own size. The arrays have one leading entry for each combination.
    """
    noise = psd.deviations(system.Q.mean(axis=(0, 1)))
    n_rows = max(len(getattr(system, k)) for k in LEARNED)
    changes, breaches = [], []
    for name in LEARNED:
        shape = (n_rows, *structure.free[name].shape)
        stack = np.empty((len(tangents), *shape))
        for each, tangent in zip(stack, tangents, strict=True):
            each[...] = tangent[name] / np.outer(noise, noise) if name == "Q" else tangent[name]
        changes.append(stack[:, 0])
        breaches.append(np.where(structure.free[name], stack - stack[:, :1], stack))
        breaches += [stack - stack[:, :, :1]] if name in structure.tied else []
    change, breach = (
        np.hstack([part.reshape(len(part), prod(part.shape[1:])) for part in parts])
        for parts in (changes, breaches)
    )
    if not tangents:
        return unflatten(change, structure)
    scale = np.linalg.norm(np.hstack([change, breach]), axis=1, keepdims=True) + NOT_ZERO
    basis, values, _ = np.linalg.svd(breach / scale, full_matrices=False)
    _, values, directions = np.linalg.svd(basis.T[values < _RANK] @ (change / scale), False)
    return unflatten(directions[values > _RANK], structure)


def unseen_changes(
    system: System, structure: Structure, series: Series, varying: dict[str, Floats]
) -> Change:
    """Return every allowed change that these data cannot show, in even units."""
    rows = np.arange(len(series))[:: max(1, len(series) // _SAMPLED_ROWS)]
    sampled = system._replace(**{name: array[rows] for name, array in varying.items()})
    sampled = _rescaled(sampled, _even_units(sampled))
    return _allowed([*_tangents(sampled), *_blind_spots(sampled, series)], sampled, structure)


def state_symmetries(system: System, structure: Structure) -> Change:
    """Return the allowed ways to redefine a constant system's state, in its own units."""
    factors = _even_units(system)
    even = _rescaled(system, factors)
    found = _allowed([*_tangents(even)], even, structure)
    noise = psd.deviations(even.Q.mean(axis=(0, 1)))
    found["Q"] = found["Q"] * np.outer(noise, noise)
    return {name: ARRAYS[name].scaled(each, factors, divide=True) for name, each in found.items()}

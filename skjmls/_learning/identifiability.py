"""Which parameters the data can determine, and how well.

Three changes leave the law of the observations as it was: a new basis for the state, a new
origin for it, and a transfer of noise between steps in directions that no sensor sees.
So do changes that these data cannot show: along collinear inputs, or to an empty column.
Those that respect the constraints are subtracted from the count of free parameters, and a
parameter that any of them moves is not identified.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from .._core import psd
from .._core.jit import Floats
from .._core.series import Series, System
from .objective import STEP, Objective
from .problem import Problem
from .structure import EQUATIONS, LEARNED
from .units import Units

# Standard errors cost one pass for each parameter, so larger models go without.
MAX_PARAMETERS = 150
_RANK = 1e-8
# Curvature below this, where knowing the states and modes would give 1, is lost in the differences.
_FLAT = 1e-5


def flatten(arrays: dict[str, Floats]) -> Floats:
    """Lay the learned arrays end to end."""
    return np.concatenate([np.ravel(arrays[name]) for name in LEARNED])


def _tangents(system: System) -> Iterator[dict[str, Floats]]:
    """Yield each change of the parameters that the observations cannot see."""
    A, B, offset, Q, C = system[:5]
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
    for slope, offset, u in (("B", "state_offset", series.u_state), ("D", "obs_offset", series.u)):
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
    for name in ("C", "D", "obs_offset", "R") if empty.any() else ():
        for index in np.ndindex(still[name].shape):
            if empty[index[2]]:
                change = np.zeros_like(still[name])
                change[index] = 1.0
                yield {**still, name: psd.symmetric(change) if name == "R" else change}


def _in_even_units(system: System) -> System:
    """Rescale each state to the size of the data, so that ranks do not depend on its unit."""
    seen = abs(system.C).max(axis=(0, 1, 2), initial=0.0)
    unit = np.where(seen > 0, seen, 1 / psd.deviations(system.Q.mean(axis=(0, 1))))
    return system._replace(
        A=system.A * unit[:, None] / unit,
        B=system.B * unit[:, None],
        state_offset=system.state_offset * unit,
        Q=system.Q * np.outer(unit, unit),
        C=system.C / unit,
    )


def _symmetries(system: System, problem: Problem) -> Floats:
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


class Precision(NamedTuple):
    """``errors`` has each learned array's standard errors, with NaN where there is none."""

    n_parameters: int
    free: dict[str, Any]
    identified: dict[str, Any]
    errors: dict[str, Floats]


def _errors(problem: Problem, system: System, units: Units, n_symmetries: int) -> Floats:
    """Return standard errors from the observed information."""
    objective = Objective(problem, system)
    origin, moves = np.zeros(objective.size), STEP * np.eye(objective.size)
    if objective.analytic:
        gradient = objective(origin)[2]
        information = psd.symmetric(np.array([gradient - objective(m)[2] for m in moves]) / STEP)
    else:
        information = objective.outer_product()

    def raw(point: Floats) -> Floats:
        return flatten(units.inverse().system(objective.system(point))._asdict())

    values, vectors = np.linalg.eigh(information)
    kept = np.argsort(abs(values))[max(0, n_symmetries - objective.chart.size + objective.size) :]
    values, vectors = values[kept], vectors[:, kept]
    slopes = vectors.T @ np.array([raw(m) - raw(-m) for m in moves]) / (2 * STEP)
    shares = slopes**2 / np.maximum(abs(values), 1e-14)[:, None]
    variances, doubtful = shares.sum(axis=0), shares[values < _FLAT].sum(axis=0)
    return np.where(doubtful < 0.1 * variances, np.sqrt(variances), np.nan)


def assess(problem: Problem, system: System, units: Units) -> Precision:
    """Count the identifiable parameters, and find the standard errors in the data's units."""
    structure = problem.structure
    symmetries = _symmetries(system, problem)
    shapes = {name: structure.free[name].shape for name in LEARNED}
    cuts = np.cumsum([structure.free[name].size for name in LEARNED])[:-1]

    def unflatten(values: Floats) -> dict[str, Floats]:
        return {
            k: v.reshape(shapes[k]) for k, v in zip(LEARNED, np.split(values, cuts), strict=True)
        }

    moved = unflatten(abs(symmetries).max(axis=0, initial=0.0) > 1e-6)
    for (_, slope, offset, _), centre in zip(EQUATIONS, units.u_mean, strict=True):
        moved[offset] |= (moved[slope] & (centre != 0)).any(axis=-1)
    identified = flatten({name: structure.free[name] & ~moved[name] for name in LEARNED})
    errors, n_free = np.full(len(identified), np.nan), structure.n_free
    if 0 < n_free <= MAX_PARAMETERS:
        errors = _errors(problem, system, units, len(symmetries))
    errors = np.where(identified, errors, np.nan)
    free = {name: structure.free[name] for name in LEARNED}
    return Precision(n_free - len(symmetries), free, unflatten(identified), unflatten(errors))

"""The algebra of pairwise models. Arrays are indexed (row, previous mode, mode, ...).

With ``v[t]`` the sensor noise, the family of Petetin and Desbouvries's Proposition 5 is::

    x[t] = A x[t-1] + F2 v[t-1] + ...        y[t] = C A x[t-1] + H2 v[t-1] + ...

with the fresh noise reduced so that the dynamics and the sensors keep their laws. The pair
``(x, v)`` is then the state of an ordinary switching model with one mode for each pair of modes.
"""

from typing import Any, NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats

from .checks import as_floats, require_finite


class Coupling(NamedTuple):
    """How the previous row's sensor noise enters the state and the observation."""

    F2: Floats
    H2: Floats


def by_pair(name: str, value: Any, n_modes: int, shape: tuple[int, int]) -> Floats:
    """Expand a matrix that is shared, given by mode or given by pair to ``(K, K, *shape)``."""
    array, full = require_finite(name, as_floats(name, value), ()), (n_modes, n_modes, *shape)
    if array.ndim == 0 and (shape[0] == shape[1] or array == 0):
        array = array * np.eye(*shape)
    elif shape == (1, 1) and array.shape in (full[:1], full[:2]):
        array = array[..., None, None]
    if array.shape not in (shape, full[1:], full):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be {shape}, {full[1:]} by the current "
            f"mode, or {full} by the previous and the current mode."
        )
    return np.array(np.broadcast_to(array, full), order="C")


def _previous(array: Floats) -> Floats:
    return np.roll(array, 1, axis=0)[:, :, None]


def _sensor_spread(system: System) -> Floats:
    return psd.symmetric(system.C @ system.Q @ psd.transpose(system.C)) + system.R


def _refuse(bad: Any, problem: str) -> None:
    if bad.any():
        row, previous, mode = np.argwhere(bad)[0]
        where = f" at row {row}" if len(bad) > 1 else ""
        raise ValueError(
            f"For the pair of modes ({previous}, {mode}){where}, "
            f"{problem} JMLSFilter has no such condition."
        )


def _gap(system: System, H2: Floats) -> Any:
    """Say, for each pair, whether ``H2 C[previous] = C A`` fails."""
    target, C = (system.C @ system.A)[:, None], _previous(system.C)
    size = abs(H2) @ abs(C) + (abs(system.C) @ abs(system.A))[:, None]
    whitened = abs(C) / psd.deviations(_previous(_sensor_spread(system)))[..., None]
    rounding = psd.deviations(_sensor_spread(system))[:, None, ..., None] * whitened.max(
        axis=-2, keepdims=True
    )
    return (abs(H2 @ C - target) > 1e-9 * size + 1e-13 * rounding).any(axis=(-2, -1))


def require_exactness(system: System, H2: Floats, used: Any) -> None:
    """Refuse a given ``H2`` that leaves the observation dependent on the previous state."""
    _refuse(
        _gap(system, H2) & used,
        "this PairwiseJMLS breaks the constraint H2 C = C A (equation 59) that makes filtering "
        "exact. Pass its .model, and any F2 as coupling, to have H2 solved for.",
    )


def solve_coupling(system: System, F2: Floats | None, used: Any) -> Coupling:
    """Solve ``H2 C[previous] = C A``, with the least noise if there is a choice.

    Without ``F2``, take the one that minimises the KL divergence (equation 64).
    """
    precision = psd.inverse(_sensor_spread(system))
    weighted = psd.transpose(system.C) @ precision
    recover = _previous(psd.inverse(psd.symmetric(weighted @ system.C)) @ weighted)
    target = (system.C @ system.A)[:, None]
    H2 = target @ recover
    H2 = H2 + (target - H2 @ _previous(system.C)) @ recover  # refine away the rounding
    _refuse(
        _gap(system, H2) & used,
        "the constraint H2 C = C A (equation 59) has no solution: the sensors do not see every "
        "state that moves the next observation, as in position-only tracking.",
    )
    return Coupling((system.Q @ weighted)[:, None] @ H2 if F2 is None else F2[None], H2)


def _blocks(
    top_left: Floats, top_right: Floats, bottom_left: Floats, bottom_right: Floats
) -> Floats:
    parts = top_left, top_right, bottom_left, bottom_right
    lead = np.broadcast_shapes(*(part.shape[:-2] for part in parts))
    a, b, c, d = (np.broadcast_to(part, (*lead, *part.shape[-2:])) for part in parts)
    return np.block([[a, b], [c, d]])


def _diagonal(first: Floats, second: Floats) -> Floats:
    corner = np.zeros((first.shape[-1], second.shape[-1]))
    return _blocks(first, corner, corner.T, second)


class Noise(NamedTuple):
    """Of ``(x, v)``: the map from the previous ``v``, and the noise before and after its share."""

    carried: Floats
    whole: Floats
    fresh: Floats


def pair_noise(system: System, coupling: Coupling, used: Any) -> Noise:
    """Split the noise, refusing a coupling that leaves no valid covariance."""
    F2, H2 = (np.where(used[..., None, None], each, 0.0) for each in coupling)
    F2 = np.broadcast_to(F2, (*H2.shape[:3], *F2.shape[3:]))
    C = system.C[:, None]
    R = _previous(system.R)
    carried = np.concatenate([F2, H2 - C @ F2], axis=-2)
    whole = _diagonal(system.Q, system.R)[:, None]
    fresh = whole - psd.symmetric(carried @ R @ psd.transpose(carried))
    spread = _sensor_spread(system)[:, None]
    for left, scale, least, name in (
        (
            spread - H2 @ R @ psd.transpose(H2),
            spread,
            1e-13,
            "the observation's covariance Sigma22",
        ),
        (fresh, whole, -1e-10, "the joint covariance Sigma"),
    ):
        unit = psd.deviations(scale)
        lowest = np.linalg.eigvalsh(left / unit[..., None] / unit[..., None, :])[..., 0]
        _refuse(
            (lowest <= least) & used,
            f"{name} is not positive definite: the previous row's sensor noise, carried through "
            "F2 and H2, exceeds the noise that this row has.",
        )
    return Noise(carried, whole, fresh)


def divergence(noise: Noise) -> Floats:
    """Return each pair's expected KL divergence of a pairwise step from the plain one."""
    kept = np.eye(noise.whole.shape[-1]) - psd.inverse(noise.whole) @ (noise.whole - noise.fresh)
    sign, log_det = np.linalg.slogdet(kept)
    return np.where(sign > 0, -0.5 * log_det, np.inf)


def augment(system: System, noise: Noise) -> System:
    """Return the system of ``(x, v)``, whose mode ``j * K + k`` is the move from ``j`` to ``k``."""
    n_modes, m, n = system.C.shape[1:]

    def pairs(array: Floats) -> Floats:
        return np.ascontiguousarray(np.concatenate([array] * n_modes, axis=1))

    def padded(array: Floats) -> Floats:
        return pairs(np.pad(array, [(0, m * (axis == 2)) for axis in range(array.ndim)]))

    def flat(array: Floats) -> Floats:
        return np.ascontiguousarray(array.reshape(len(array), n_modes**2, n + m, n + m))

    top, bottom = np.split(noise.carried, [n], axis=-2)
    return system._replace(
        A=flat(_blocks(system.A[:, None], top, np.zeros((m, n)), bottom)),
        B=padded(system.B),
        state_offset=padded(system.state_offset),
        Q=flat(noise.fresh),
        C=pairs(_blocks(system.C, np.eye(m), np.zeros((0, n)), np.zeros((0, m)))),
        D=pairs(system.D),
        obs_offset=pairs(system.obs_offset),
        R=np.zeros((1, n_modes**2, m, m)),
        init_mean=padded(system.init_mean[None])[0],
        init_cov=pairs(_diagonal(system.init_cov, system.R)),
    )

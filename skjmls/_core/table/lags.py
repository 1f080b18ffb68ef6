"""Lags, restated as a system that has none.

A row of ``depth`` ``d < p`` has only ``d`` earlier rows. It draws all ``p`` afresh from its mode's
``N(init_lag_mean, init_lag_cov)``, given the ``d`` that exist. That changes its ``ar``,
``obs_offset`` and ``R``, and nothing else, so there is one version of those for each depth.

Observed lags are further inputs. The cells that a row holds (see ``held_cells``) follow the
model's states, the latest first: ``A`` shifts them along, ``C`` reads those that are lags, and
``tabulate`` copies in those of the row itself.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.compiling.memory_guard import require_memory
from skjmls._core.types import Floats, Ints, Mask

from .arrays import ARRAYS, GAUSSIAN, ON_LAGS, REGRESSIONS, ROWLESS, System
from .held_cells import places
from .series import Series, Slots

# An output that has noise gets this share of what the drawn lags add as well. Beside them its own
# could round to zero, and leave the row with no density.
_RESOLVED = 1e-13


class Unlagged(NamedTuple):
    """A system without lags, and what it reads of a series besides ``y``."""

    system: System
    version: Ints  # (T,) index into each array that has more than one row
    u: Floats
    u_state: Floats
    held: Mask  # (T, m) the row's own cells that the state holds, or no columns
    first_held: int  # where it holds them

    def by_slot(self, slots: Slots) -> "Unlagged":
        """Return the same with one version for each slot."""
        versions, system = self.version[slots.examples], self.system
        arrays = {name: getattr(system, name) for name in GAUSSIAN if name not in ROWLESS}
        arrays = {name: array[versions] for name, array in arrays.items() if len(array) > 1}
        return self._replace(system=system._replace(**arrays), version=slots.of_row)


def _versions(system: System, depth: Ints) -> tuple[Ints, Ints]:
    """Return each row's version, and each version's depth."""
    if system.varies:
        return np.arange(len(depth), dtype=np.int64), depth
    return depth, np.arange(system.n_lags + 1)


def by_depth(system: System, depth: Ints) -> tuple[System, Ints]:
    """Integrate out the rows before a sequence's start; also return each row's version.

    Only the versions that these rows have are worked out.
    """
    m, p = system.n_obs, system.n_lags
    version, depths = _versions(system, depth)
    if not p:
        return system, version
    ar, offset, R = (
        np.array(np.broadcast_to(array, (len(depths), *array.shape[1:])), order="C")
        for array in (ARRAYS["ar"].as_matrix(system.ar), system.obs_offset, system.R)
    )
    mean, cov = system.init_lag_mean, system.init_lag_cov
    for d in np.unique(depth[depth < p]):
        rows, known, drawn = depths == d, slice(d * m), slice(d * m, None)
        gain = cov[:, drawn, known] @ psd.inverse(cov[:, known, known])
        left = psd.factor(psd.symmetric(cov[:, drawn, drawn] - gain @ cov[:, known, drawn]))
        on_drawn = ar[rows, ..., drawn]
        ar[rows, ..., known] += on_drawn @ gain
        ar[rows, ..., drawn] = 0.0
        offset[rows] += psd.apply(on_drawn, mean[:, drawn] - psd.apply(gain, mean[:, known]))
        spread = psd.symmetric(on_drawn @ left @ psd.transpose(on_drawn @ left))
        R[rows] += spread * (1 + _RESOLVED * np.eye(m) * (R[rows] > 0))
    return system._replace(ar=ARRAYS["ar"].from_matrix(ar), obs_offset=offset, R=R), version


def _taken_as_given(system: System, depth: Ints) -> tuple[System, Ints]:
    """Like ``by_depth``, but a row that lacks a lag has the presample's law, and tells nothing."""
    m, p = system.n_sensors, system.n_lags
    version, depths = _versions(system, depth)
    law = {"obs_offset": system.init_lag_mean[:, :m], "R": system.init_lag_cov[:, :m, :m]}
    arrays, early = {}, depths < p
    for name in (*REGRESSIONS.obs.coefficients, "R"):
        array = getattr(system, name)
        arrays[name] = array.repeat(len(depths) // len(array), axis=0)
        sensors = (slice(m if axis == "m" else None) for axis in ARRAYS[name].axes)
        arrays[name][early, :, *sensors] = law.get(name, 0.0)
    return system._replace(**arrays), version


@lru_cache(maxsize=8)
def _no_lags(n_modes: int, n_obs: int) -> dict[str, Floats]:
    """Return the arrays of the lags with no entries."""
    none = System.zeros(K=n_modes, n=0, m=n_obs, q=0)
    return {name: getattr(none, name) for name in ON_LAGS}


def unlag(system: System, series: Series, conditional: bool = False) -> Unlagged:
    """Turn the lags into inputs, and the held cells into states."""
    m, n, p = system.n_obs, system.n_states, system.n_lags
    if series.n_lags != p:
        raise ValueError(f"The series has {series.n_lags} lag(s), but the model has {p}.")
    if len(system.family):
        raise ValueError("This method needs Gaussian outputs, but the model has another family.")
    varies, held = system.varies, np.ascontiguousarray(series.held[:, :m])
    if series.held.size:
        size = len(series.slots(varies).start) * system.n_modes * (n + m + series.most_held) ** 2
        require_memory(8 * size, f"The matrices of {len(series):,} rows", series.way_out)
    system, version = (_taken_as_given if conditional and p else by_depth)(system, series.depth)
    if not p:
        return Unlagged(system, version, series.u, series.u_state, held, n)
    ar, none = ARRAYS["ar"].as_matrix(system.ar), _no_lags(system.n_modes, m)
    system = system._replace(D=_beside(system.D, ar), **none)
    plain = Unlagged(system, version, series.inputs_and_lags, series.u_state, held, n)
    if not series.held.size:
        return plain
    slots = series.slots(varies)
    plain = plain.by_slot(slots)
    return plain._replace(system=_holding(plain.system, series.held[slots.examples]))


def _holding(system: System, held: Mask) -> System:
    """Lengthen the state of a system that has a version for each row of ``held``."""
    m, n, more = system.n_obs, system.n_states, int(held.sum(axis=1).max())
    A, C = (np.broadcast_to(each, (len(held), *each.shape[1:])) for each in (system.A, system.C))
    A, C = _padded(A, more, more), _padded(C, 0, more)
    version, lag = np.nonzero(held[:, m:])
    now, ar = places(held, n)[version, m + lag], system.D[..., m - held.shape[1] :]
    A[version, :, now, now - held[:, :m].sum(axis=1)[version]] = 1.0
    C[version, :, :, now] = ar[version, :, :, lag]
    return system._replace(
        A=A,
        B=_padded(system.B, more, 0),
        state_offset=_padded(system.state_offset, more),
        Q=_padded(system.Q, more, more),
        C=C,
        init_mean=_padded(system.init_mean, more),
        init_cov=_padded(system.init_cov, more, more),
    )


def _padded(array: Floats, *more: int) -> Floats:
    """Lengthen the last axes with zeros."""
    extra = (0,) * (array.ndim - len(more)) + more
    out = np.zeros(np.add(array.shape, extra))
    out[tuple(map(slice, array.shape))] = array
    return out


def _beside(left: Floats, right: Floats) -> Floats:
    """Join matrices side by side; the left ones may be shared by the versions."""
    out = np.empty((*right.shape[:-1], left.shape[-1] + right.shape[-1]))
    out[..., : left.shape[-1]], out[..., left.shape[-1] :] = left, right
    return out

"""Renumber the modes of a system, or change the basis or a pole of one mode's state."""

import numpy as np

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import ROWLESS, SWITCHING, System
from skjmls._core.types import Floats, Ints
from skjmls._learning.parameters.structure import Structure


def can_change_basis(structure: Structure) -> bool:
    """Say whether one mode's state could be redefined without breaking a constraint."""
    free, moved = structure.free, {"A", "B", "state_offset", "C", "obs_offset"}
    wholly_free = all(free[name].all() for name in ("A", "C", "transmat"))
    whole_columns = (free["B"] == free["B"][:1, :1]).all()
    return bool(wholly_free and whole_columns and not structure.tied & moved)


def change_basis(system: System, k: int, matrix: Floats, shift: Floats) -> System:
    """Give mode ``k`` the state ``matrix x + shift``.

    That keeps the mode's own behaviour, and changes how the state carries over at a switch.
    """
    A, B, offset, Q = system.A.copy(), system.B.copy(), system.state_offset.copy(), system.Q.copy()
    C, obs_offset = system.C.copy(), system.obs_offset.copy()
    inverse = np.linalg.inv(matrix)
    A[0, k], B[0, k], C[0, k] = matrix @ A[0, k] @ inverse, matrix @ B[0, k], C[0, k] @ inverse
    Q[0, k] = psd.symmetric(matrix @ Q[0, k] @ matrix.T)
    offset[0, k] = matrix @ offset[0, k] + shift - A[0, k] @ shift
    obs_offset[0, k] -= C[0, k] @ shift
    return system._replace(A=A, B=B, state_offset=offset, Q=Q, C=C, obs_offset=obs_offset)


def mirror_pole(system: System, k: int, stalled: float, size: float) -> System | None:
    """Give mode ``k``'s least pole the other sign and this ``size``, if it is below ``stalled``.

    ``C A`` stays as it was, and so do the first effects of the inputs and the offset.
    """
    poles, directions = np.linalg.eig(system.A[0, k])
    least = abs(poles).argmin()
    if poles[least].imag or not 0 < abs(poles[least]) < stalled:
        return None
    onto = np.outer(directions[:, least], np.linalg.pinv(directions)[least]).real
    factor = -size / abs(poles[least])
    A, C, D, offset = (each.copy() for each in (system.A, system.C, system.D, system.obs_offset))
    lost = (1 - 1 / factor) * C[0, k] @ onto
    A[0, k] += (factor - 1) * onto @ A[0, k]
    C[0, k] -= lost
    D[0, k] += lost @ system.B[0, k]
    offset[0, k] += lost @ system.state_offset[0, k]
    return system._replace(A=A, C=C, D=D, obs_offset=offset)


def reorder(system: System, order: Ints) -> System:
    """Make mode ``order[k]`` mode ``k``; a mode may be repeated."""
    arrays = {k: np.take(v, order, axis=int(k not in ROWLESS)) for k, v in system.arrays().items()}
    arrays["transmat"] = np.take(arrays["transmat"], order, axis=2)
    arrays |= {name: np.take(arrays[name], order, axis=1) for name in SWITCHING}
    return system._replace(**arrays)

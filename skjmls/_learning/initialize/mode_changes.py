"""Renumber the modes of a system, or change the basis of one mode's state."""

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

    That keeps the mode's own behaviour, and changes how the state carries over at a switch. The
    initial distribution is left as it was.
    """
    A, B, offset, Q = system.A.copy(), system.B.copy(), system.state_offset.copy(), system.Q.copy()
    C, obs_offset = system.C.copy(), system.obs_offset.copy()
    inverse = np.linalg.inv(matrix)
    A[0, k], B[0, k], C[0, k] = matrix @ A[0, k] @ inverse, matrix @ B[0, k], C[0, k] @ inverse
    Q[0, k] = psd.symmetric(matrix @ Q[0, k] @ matrix.T)
    offset[0, k] = matrix @ offset[0, k] + shift - A[0, k] @ shift
    obs_offset[0, k] -= C[0, k] @ shift
    return system._replace(A=A, B=B, state_offset=offset, Q=Q, C=C, obs_offset=obs_offset)


def reorder(system: System, order: Ints) -> System:
    """Make mode ``order[k]`` mode ``k``; a mode may be repeated."""
    arrays = {k: np.take(v, order, axis=int(k not in ROWLESS)) for k, v in system.arrays().items()}
    arrays["transmat"] = np.take(arrays["transmat"], order, axis=2)
    arrays |= {name: np.take(arrays[name], order, axis=1) for name in SWITCHING}
    return system._replace(**arrays)

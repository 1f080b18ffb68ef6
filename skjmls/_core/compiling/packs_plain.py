"""Packs as NumPy arrays, for when numba's compiler is switched off."""

from typing import Any

import numpy as np

from skjmls._core.types import Floats

from .padding import LANES


class _Pack(np.ndarray):
    """A value, as a compiled pack is: after ``a = b``, ``a += c`` leaves ``b`` as it was."""

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        return self - other

    def __imul__(self, other: Any) -> Any:  # type: ignore[misc]
        return self * other


def load(matrix: Floats, row: int, column: int) -> Floats:
    """Read ``matrix[row, column:column + 4]``."""
    return matrix[row, column : column + LANES].copy().view(_Pack)


def store(matrix: Floats, row: int, column: int, value: Floats) -> None:
    """Write ``matrix[row, column:column + 4]``."""
    matrix[row, column : column + LANES] = value


def splat(value: float) -> Floats:
    """Repeat a number four times."""
    return np.array([value] * LANES, np.float64).view(_Pack)


def total(pack: Floats) -> float:
    """Add up the four entries."""
    a, b, c, d = pack
    return (a + c) + (b + d)


def power_of_two(pack: Floats) -> Floats:
    """Raise 2 to four whole numbers between -1022 and 1023."""
    return np.exp2(pack)


def exponent_of(pack: Floats) -> Floats:
    """Return the whole part of the base-2 logarithms of four positive numbers."""
    return np.frexp(pack)[1] - splat(1.0)


def equal(left: Floats, right: Floats) -> bool:
    """Say whether all four entries agree."""
    return bool((left == right).all())

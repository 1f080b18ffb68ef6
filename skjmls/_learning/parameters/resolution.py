"""What a column's resolution allows: no fit may lean on a difference that is only rounding."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skjmls._core.types import Floats
from skjmls._segmentation.columns import BULK, RESOLVED

# The share of a value that a few floating-point operations can get wrong.
_ARITHMETIC = 1e-14
# What other columns leave of a column, as a share of its deviation. The normal equations cannot
# see the first; the second ruins the coefficients; above the third, rounding is not to blame.
_UNSOLVABLE, _ILL_POSED, _DISTINCT = 2e-6, 1e-3, 0.03
# With fewer rows to spare than this, columns determine each other by chance. A column is named
# among those that determine another if its weight is the second number.
_SPARE_ROWS, _NAMED = 3, 0.01
# Errors of single precision span less than this share of a value and this much in all, and take
# only a few values.
_SINGLE, _WIDEST_JITTER, _FEW_VALUES = 1e-5, 1e-3, 32
# Values are rare below this share of the commonest. Up to so many rare ones between two common ones
# are taken to be interpolated.
_RARE, _INTERPOLATED = 0.1, 3


def is_constant(column: Floats) -> bool:
    """Say whether the values that are not NaN differ by floating-point error alone.

    Single precision, or the differences of a regular clock, leave more than the last digits of
    error. That shows as a few values, very close together and a power of two apart.
    """
    seen = column[~np.isnan(column)]
    size, extent = abs(seen).max(initial=0.0), np.ptp(seen) if len(seen) else 0.0
    if extent <= _ARITHMETIC * size:
        return True
    if extent > min(_SINGLE * size, _WIDEST_JITTER):
        return False
    gaps = np.diff(np.unique(seen))
    return bool(len(gaps) < _FEW_VALUES and np.frexp(gaps.min())[0] == 0.5)


def rounding_step(column: Floats) -> float:
    """Return the step to which a column was rounded, or 0 if no value repeats.

    Where nearly every value repeats it is the least gap between common values, so that a few
    interpolated ones do not hide it. Otherwise it is the least gap of all.
    """
    ordered = np.sort(column[~np.isnan(column)])
    if is_constant(ordered):
        return 0.0
    if np.diff(ordered).min() > _ARITHMETIC * abs(ordered).max() + RESOLVED * np.ptp(ordered):
        return 0.0  # as below, but sooner
    blur = _ARITHMETIC * abs(ordered[1:]) + RESOLVED * np.ptp(np.quantile(ordered, BULK))
    firsts = np.flatnonzero(np.append(True, np.diff(ordered) > blur))
    values, counts = ordered[firsts], np.diff(firsts, append=len(ordered))
    if len(values) in (1, len(ordered)):
        return 0.0
    common = np.flatnonzero(counts >= max(2, _RARE * counts.max()))
    if len(common) > 1 and (counts == 1).sum() <= _RARE * len(ordered):
        gaps = np.diff(values[common])
        rare_between = np.diff(common)[gaps.argmin()] - 1
        if rare_between <= _INTERPOLATED:
            return float(gaps.min())
    return float(np.diff(values).min())


def rounding_variance(step: Floats, n_modes: int) -> Floats:
    """Return the least noise variance of columns that were rounded to these steps.

    Rounding adds ``step² / 12``. At that variance, a mode that sits on one value would still claim
    more than all the probability for it, which stops at ``step² / 2π``.
    """
    return step**2 / (12 if n_modes == 1 else 2 * np.pi)


class Dependency(NamedTuple):
    """A column that says nothing new: a combination of those in ``on``, or else a constant."""

    column: int
    on: tuple[int, ...]
    exact: bool  # if not, what sets it apart is tiny, or no more than the recorded digits' error


def dependencies(
    columns: Floats, intercept: bool = True, usable: NDArray[np.bool_] | None = None
) -> list[Dependency]:
    """Find the columns that the earlier ``usable`` ones, and any intercept, determine."""
    n_rows, width = columns.shape
    if n_rows < 2 or not width:
        return []
    flat = np.array([is_constant(each) if intercept else not each.any() for each in columns.T])
    centred = columns - columns[0] if intercept else columns
    centred = centred - centred.mean(axis=0) if intercept else centred
    spread = np.where(flat, np.inf, np.sqrt((centred**2).mean(axis=0)))
    triangle: Any = np.linalg.qr(centred / spread / np.sqrt(n_rows), mode="r")
    arithmetic = 0.1 * _ARITHMETIC * abs(columns).max(axis=0) / spread
    found: list[Dependency] = []
    basis: list[int] = []
    for j in range(width):
        if flat[j]:
            found.append(Dependency(j, (), True))
            continue
        if basis and j + _SPARE_ROWS < n_rows and abs(triangle[j, j]) < _DISTINCT:
            weights = np.linalg.lstsq(triangle[:, basis], triangle[:, j], rcond=None)[0]
            left = np.linalg.norm(triangle[:, basis] @ weights - triangle[:, j])
            parts, weights = [*basis, j], np.append(weights, 1.0)
            steps = np.array([rounding_step(columns[:, i]) for i in parts]) / spread[parts]
            exact = left <= np.maximum(_UNSOLVABLE, np.linalg.norm(weights * arithmetic[parts]))
            if exact or left <= np.clip(np.linalg.norm(weights * steps) / 2, _ILL_POSED, _DISTINCT):
                on = tuple(i for i, w in zip(basis, weights, strict=False) if abs(w) > _NAMED)
                found.append(Dependency(j, on or tuple(basis), bool(exact)))
            if exact:
                continue
        if usable is None or usable[j]:
            basis.append(j)
    return found

"""Keep the adjoint smoother's covariance from claiming more than it can know.

That covariance is the filter's less what the later rows explain. Where GPB2's merges lose
something, the part taken away errs by a share of the *filter's* variance, so a direction that the
later rows explain well can be left with a variance near zero, or below it.

Take the directions in which both covariances are diagonal. In each the variance is raised to::

    min(_FLOOR * doubt * the filter's, _PERSISTENCE * the next row's)

``doubt`` is from 0 to 1, and is 0 where the smoother is exact. The second term spares a direction
in which the filter's variance says nothing of the error, as under a diffuse prior or late in a gap.
A negative variance also shows how large the error is, so a share of its size is a floor too.
"""

from typing import NamedTuple

from skjmls._core.algebra.jacobi import diagonalize, whiten
from skjmls._core.algebra.small_matrices import (
    add_combination,
    add_gram,
    add_row,
    cholesky,
    clear,
    copy,
    dot,
    merge,
    product,
)
from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.memory_guard import beliefs
from skjmls._core.compiling.scalars import sqrt
from skjmls._core.types import Floats

_FLOOR, _PERSISTENCE, _REFLECTED = 0.15, 0.95, 0.5
# A root that misses this share of a variance shows an indefinite matrix, not rounding.
_IMPROPER = 1e-9


class FloorWork(NamedTuple):
    """The latest covariance that was written, and work space."""

    later: Floats
    filtered: Floats
    root: Floats
    vectors: Floats
    spare: Floats


def make_floor_work(n: int) -> FloorWork:
    """Allocate for ``n`` states."""
    return FloorWork(*beliefs(len(FloorWork._fields), n=n))


@helper
def _exceeds(cov: Floats, share: float, other: Floats, work: FloorWork, n: int) -> bool:
    """Say whether ``cov - share * other`` is semidefinite."""
    rest, root = work.spare, work.root
    copy(rest, cov, n, n)
    for i in range(n):
        add_row(rest, i, -share, other, i, n)
    if cholesky(root, rest, n) == n:
        return True
    for i in range(n):
        missed = rest[i, i]
        for j in range(i + 1):
            missed -= root[j, i] ** 2
        if not abs(missed) <= _IMPROPER * cov[i, i]:
            return False
    return True


@helper
def _raise_variances(cov: Floats, floor: float, work: FloorWork, n: int) -> None:
    """Leave a root of the mended covariance in ``work.spare``."""
    root, later, vectors, spare = work.root, work.later, work.vectors, work.spare
    cholesky(root, work.filtered, n)
    whiten(cov, root, n)
    whiten(later, root, n)
    diagonalize(cov, vectors, _IMPROPER + floor / 5, n)  # no finer than the floor is itself
    clear(spare, n)
    for i in range(n):
        add_combination(spare, i, vectors, i, later, n, n)
        least = min(floor, _PERSISTENCE * dot(spare, i, vectors, i, n))
        deviation = sqrt(max(cov[i, i], -_REFLECTED * cov[i, i], least))
        for j in range(n):
            vectors[i, j] *= deviation
    product(spare, vectors, root, n, n)


@inline
def write_floored(
    out: Floats, cov: Floats, by_mode: Floats, proba: Floats, doubt: float, work: FloorWork
) -> None:
    """Write ``cov``, which is overwritten, above its floor. Rows must come last first.

    ``by_mode`` and ``proba`` are the filter's.
    """
    n, floor, later = len(out), _FLOOR * min(doubt, 1.0), work.later
    is_sound = _exceeds(cov, _PERSISTENCE, later, work, n)
    if not is_sound:
        merge(work.filtered, by_mode, proba, len(proba))
        is_sound = _exceeds(cov, floor, work.filtered, work, n)
    if is_sound:
        cholesky(work.spare, cov, n)
    else:
        _raise_variances(cov, floor, work, n)
    clear(later, n)
    add_gram(later, later, work.spare, n, n)
    for i in range(n):
        for j in range(i + 1):
            out[i, j] = out[j, i] = later[i, j]

"""Small dense matrix operations on rows padded as ``padding`` describes.

A *root* of a covariance is any matrix whose Gram matrix ``root.T @ root`` equals it.
"""

from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.packs import equal, load, splat, store, total
from skjmls._core.compiling.padding import LANES
from skjmls._core.compiling.scalars import sqrt
from skjmls._core.types import Floats

# A pivot below this share of its diagonal entry is rounding error.
_ROUNDING = 4e-16
# Below this a sum of squares has lost digits to underflow.
TINY = 1e-290


@inline
def clear(out: Floats, rows: int) -> None:
    """``out[:rows] = 0``."""
    for c in range(0, out.shape[1], LANES):
        for i in range(rows):
            store(out, i, c, splat(0.0))


@inline
def copy(out: Floats, source: Floats, rows: int, width: int) -> None:
    """``out[:rows, :width] = source[:rows, :width]``."""
    for c in range(0, width, LANES):
        for i in range(rows):
            store(out, i, c, load(source, i, c))


@inline
def copy_row(out: Floats, i: int, source: Floats, k: int, width: int) -> None:
    """``out[i, :width] = source[k, :width]``."""
    for c in range(0, width, LANES):
        store(out, i, c, load(source, k, c))


@inline
def is_same(left: Floats, right: Floats, rows: int, width: int) -> bool:
    """Say whether ``left[:rows, :width]`` equals ``right``'s, padding included."""
    for c in range(0, width, LANES):
        for i in range(rows):
            if not equal(load(left, i, c), load(right, i, c)):
                return False
    return True


@inline
def add_row(out: Floats, i: int, factor: float, source: Floats, k: int, width: int) -> None:
    """``out[i, :width] += factor * source[k, :width]``."""
    for c in range(0, width, LANES):
        store(out, i, c, load(out, i, c) + splat(factor) * load(source, k, c))


@inline
def dot(left: Floats, i: int, right: Floats, k: int, width: int) -> float:
    """``left[i, :width] @ right[k, :width]``; the padding must be zero."""
    pack = splat(0.0)
    for c in range(0, width, LANES):
        pack += load(left, i, c) * load(right, k, c)
    return total(pack)


@inline
def add_combination(
    out: Floats, i: int, left: Floats, row: int, right: Floats, inner: int, width: int
) -> None:
    """``out[i, :width] += left[row, :inner] @ right[:inner, :width]``."""
    for c in range(0, width, LANES):
        pack = load(out, i, c)
        for k in range(inner):
            pack += splat(left[row, k]) * load(right, k, c)
        store(out, i, c, pack)


@inline
def product(out: Floats, left: Floats, right: Floats, n: int, width: int) -> None:
    """``out[:n, :width] = left[:n, :n] @ right[:n, :width]``."""
    for c in range(0, width, LANES):
        for i in range(0, n, 2):  # two rows share each load; an odd last one is done twice
            j = min(i + 1, n - 1)
            upper = lower = splat(0.0)
            for k in range(n):
                pack = load(right, k, c)
                upper += splat(left[i, k]) * pack
                lower += splat(left[j, k]) * pack
            store(out, i, c, upper)
            store(out, j, c, lower)


@inline
def add_gram(out: Floats, base: Floats, root: Floats, rows: int, n: int) -> None:
    """``out[:n, :n] = base[:n, :n] + root[:rows, :n].T @ root[:rows, :n]``."""
    for c in range(0, n, LANES):
        for i in range(0, n, 2):  # as in product
            j = min(i + 1, n - 1)
            upper, lower = load(base, i, c), load(base, j, c)
            for k in range(rows):
                pack = load(root, k, c)
                upper += splat(root[k, i]) * pack
                lower += splat(root[k, j]) * pack
            store(out, i, c, upper)
            store(out, j, c, lower)


@inline
def cholesky(root: Floats, cov: Floats, n: int) -> int:
    """Write an upper triangular root of a semidefinite matrix, and return its rank."""
    rank = 0
    copy(root, cov, n, n)
    for j in range(n):
        pivot = root[j, j]
        inverse = 0.0
        if pivot > _ROUNDING * cov[j, j] and pivot > TINY:
            inverse = 1.0 / pivot
            rank += 1
        for i in range(j + 1, n):
            add_row(root, i, -root[j, i] * inverse, root, j, n)
        for c in range(0, n, LANES):
            store(root, j, c, load(root, j, c) * splat(sqrt(inverse)))
    for j in range(n):
        for i in range(j):
            root[j, i] = 0.0
    return rank


@inline
def cross_products(out: Floats, i: int, root: Floats, j: int, rows: int, width: int) -> float:
    """Write the covariances of column ``j`` with every column, and return its variance."""
    for c in range(0, width, LANES):
        even = odd = splat(0.0)  # two sums, because each addition waits for the last
        for k in range(rows):
            even, odd = odd, even + splat(root[k, j]) * load(root, k, c)
        store(out, i, c, even + odd)
    return out[i, j]


@inline
def deflate(
    root: Floats, j: int, rows: int, cross: Floats, i: int, divisor: float, width: int
) -> None:
    """``root[:rows] -= outer(root[:rows, j], cross[i] / divisor)``.

    With the ``cross_products`` of column ``j`` this conditions every column on it. For
    an exact observation of variance ``s`` the divisor is ``s`` (a Gram-Schmidt step); with
    unit noise, included in ``s``, it is ``s + sqrt(s)`` (a Householder reflection).
    """
    last = j // LANES * LANES  # the pack that holds column j must change last
    for block in range(0, width, LANES):
        c = block + LANES if block >= last else block
        c = c if c < width else last
        pack = load(cross, i, c) / splat(divisor)
        for k in range(rows):
            store(root, k, c, load(root, k, c) - splat(root[k, j]) * pack)


@helper
def triangularize(out: Floats, matrix: Floats, rows: int, n: int, width: int) -> None:
    """Write the first ``n`` rows of the R in ``matrix = QR``; ``matrix`` keeps the rest."""
    for j in range(n):
        variance = cross_products(out, j, matrix, j, rows, width)
        scale = 0.0
        if variance > TINY:
            deflate(matrix, j, rows, out, j, variance, width)
            scale = 1.0 / sqrt(variance)
        for c in range(0, width, LANES):
            store(out, j, c, load(out, j, c) * splat(scale))


@inline
def _merge(out: Floats, beliefs: Floats, weights: Floats, count: int, n: int) -> None:
    for i in range(n + 1):
        for c in range(0, n, LANES):
            store(out, i, c, splat(0.0))
    for j in range(count):
        if weights[j] > 0.0:
            add_row(out, n, weights[j], beliefs[j], n, n)
    for j in range(count):
        if weights[j] > 0.0:
            add_scatter(out, weights[j], beliefs[j], n, n)


@helper
def merge(out: Floats, beliefs: Floats, weights: Floats, count: int) -> None:
    """Write the mean and covariance of a mixture of the first ``count`` beliefs."""
    if len(out) == LANES + 1:  # unrolled, as in kalman
        _merge(out, beliefs, weights, count, LANES)
    else:
        _merge(out, beliefs, weights, count, len(out) - 1)


@inline
def add_scatter(out: Floats, weight: float, belief: Floats, n: int, centre: int) -> None:
    """Add to ``out``'s covariance a belief's second moment about its row ``centre``."""
    for c in range(0, n, LANES):
        gap = load(belief, n, c) - load(out, centre, c)
        for i in range(n):
            moment = load(belief, i, c) + splat(belief[n, i] - out[centre, i]) * gap
            store(out, i, c, load(out, i, c) + splat(weight) * moment)

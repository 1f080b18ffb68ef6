"""Eigenvalues of one small symmetric matrix relative to another, inside a kernel."""

from skjmls._core.compiling.jit import helper, inline
from skjmls._core.compiling.packs import load, splat, store
from skjmls._core.compiling.padding import LANES
from skjmls._core.compiling.scalars import sqrt
from skjmls._core.types import Floats

from .small_matrices import add_row

_MOST_SWEEPS = 12


@inline
def _solve(matrix: Floats, root: Floats, n: int) -> None:
    """``matrix = inverse(root.T) @ matrix``, with zeros where the root has a row of them."""
    for i in range(n):
        for j in range(i):
            add_row(matrix, i, -root[j, i], matrix, j, n)
        scale = 1.0 / root[i, i] if root[i, i] > 0.0 else 0.0
        for c in range(0, n, LANES):
            store(matrix, i, c, splat(scale) * load(matrix, i, c))


@helper
def whiten(matrix: Floats, root: Floats, n: int) -> None:
    """Restate a symmetric matrix in the units in which a ``cholesky`` root is the identity."""
    _solve(matrix, root, n)
    for i in range(n):
        for j in range(i):
            matrix[i, j], matrix[j, i] = matrix[j, i], matrix[i, j]
    _solve(matrix, root, n)


@inline
def rotate_rows(matrix: Floats, i: int, j: int, cosine: float, sine: float, n: int) -> None:
    """Apply a Givens rotation to two rows."""
    for c in range(0, n, LANES):
        upper, lower = load(matrix, i, c), load(matrix, j, c)
        store(matrix, i, c, splat(cosine) * upper - splat(sine) * lower)
        store(matrix, j, c, splat(sine) * upper + splat(cosine) * lower)


@helper
def diagonalize(matrix: Floats, vectors: Floats, tolerance: float, n: int) -> None:
    """Leave the eigenvalues on the diagonal, and the eigenvectors as rows, by Jacobi's method.

    Correlations below ``tolerance`` count as zero.
    """
    for i in range(n):
        for j in range(n):
            vectors[i, j] = 1.0 if i == j else 0.0
    for _ in range(_MOST_SWEEPS):
        is_done = True
        for j in range(1, n):
            for i in range(j):
                first, last, cross = matrix[i, i], matrix[j, j], matrix[i, j]
                if not cross * cross > tolerance * tolerance * abs(first * last):
                    continue
                is_done, half = False, (last - first) / 2
                radius = sqrt(half * half + cross * cross)
                tangent = cross / (half + radius if half >= 0.0 else half - radius)
                cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                rotate_rows(matrix, i, j, cosine, cosine * tangent, n)
                rotate_rows(vectors, i, j, cosine, cosine * tangent, n)
                for k in range(n):
                    matrix[k, i], matrix[k, j] = matrix[i, k], matrix[j, k]
                matrix[i, i], matrix[j, j] = first - tangent * cross, last + tangent * cross
                matrix[i, j] = matrix[j, i] = 0.0
        if is_done:
            break

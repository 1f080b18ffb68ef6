"""Default initial distributions: the stationary ones, or a diffuse prior."""

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, gmres

from skjmls._core.algebra import psd
from skjmls._core.types import Floats

# The diffuse prior's variance, in units of the noise.
DIFFUSE = 1e7
# Dynamics that amplify the noise's variance by more than this count as not stationary.
_MAX_GAIN = 1e12
# A pole nearer to 1 than this leaves the stationary moments few correct digits.
LARGEST_STABLE = 1 - 1e-7
# The most unknowns for a dense solution, and for dense eigenvalues.
_DENSE_SIZE, _DENSE_SPECTRUM = 1200, 400


def _irreducible_distribution(transmat: Floats) -> Floats:
    """Grassmann, Taksar and Heyman's elimination, which is exact for very sticky chains."""
    work = transmat.copy()
    for k in range(len(work) - 1, 0, -1):
        work[:k, k] /= work[k, :k].sum()
        work[:k, :k] += work[:k, k, None] * work[k, :k]
    weights = np.ones(len(work))
    for k in range(1, len(work)):
        weights[k] = weights[:k] @ work[:k, k]
    return weights / weights.sum()


def stationary_distribution(transmat: Floats) -> Floats:
    """Return the stationary distribution; of several, the one that a uniform start leads to."""
    if (transmat > 0).all():
        return _irreducible_distribution(transmat)
    labels = connected_components(transmat > 0, connection="strong")[1]
    classes = [labels == label for label in np.unique(labels)]
    closed = [inside for inside in classes if not transmat[inside][:, ~inside].any()]
    passing = ~np.any(closed, axis=0)
    leaving = np.eye(passing.sum()) - transmat[passing][:, passing]
    mass = 1 + np.linalg.solve(leaving.T, np.ones(passing.sum())) @ transmat[passing]
    result = np.zeros(len(transmat))
    for inside in closed:
        result[inside] = mass[inside].sum() * _irreducible_distribution(transmat[inside][:, inside])
    return result / result.sum()


def _moment_operator(origin: Floats, A: Floats) -> Floats:
    """Return the matrix of ``P[k] -> A[k] (sum_j origin[k, j] P[j]) A[k]'``."""
    return np.einsum("kj,kab,kcd->kacjbd", origin, A, A).reshape(A.size, A.size)


def _fixed_point(origin: Floats, A: Floats, forcing: Floats) -> Floats:
    """Solve ``P[k] = A[k] (sum_j origin[k, j] P[j]) A[k]' + forcing[k]``; NaN if that fails."""
    size = forcing.size
    if len(A) == 1 and size > _DENSE_SIZE:
        return solve_discrete_lyapunov(A[0], forcing[0])[None]
    if size <= _DENSE_SIZE:
        operator = _moment_operator(origin, A)
        try:
            return np.linalg.solve(np.eye(size) - operator, forcing.ravel()).reshape(A.shape)
        except np.linalg.LinAlgError:
            return np.full(A.shape, np.nan)

    def residual(flat: Floats) -> Floats:
        mixed = np.tensordot(origin, flat.reshape(A.shape), 1)
        return flat - (A @ mixed @ psd.transpose(A)).ravel()

    equations = LinearOperator((size, size), residual, dtype=np.float64)
    alike = (A[0] == A).all()
    guess = (
        np.tile(solve_discrete_lyapunov(A[0], forcing.mean(axis=0)).ravel(), len(A))
        if alike
        else None
    )
    if guess is not None and np.array_equal(residual(guess), forcing.ravel()):
        return guess.reshape(A.shape)  # SciPy 1.12 would divide by the zero residual
    solution, failed = gmres(equations, forcing.ravel(), guess, rtol=1e-11, restart=200, maxiter=15)
    return np.full(A.shape, np.nan) if failed else solution.reshape(A.shape)


def _is_stable(origin: Floats, A: Floats) -> bool:
    """Mean-square stability: unit noise has a finite, positive stationary covariance."""
    radius = abs(np.linalg.eigvals(A)).max(axis=1)
    if (A[0] == A).all():
        return bool(radius[0] < LARGEST_STABLE)
    if (np.diag(origin) * radius**2 >= 1).any():  # one mode's stays are enough to diverge
        return False
    cov = _fixed_point(origin, A, np.broadcast_to(np.eye(A.shape[1]), A.shape))
    if not np.isfinite(cov).all() or abs(cov).max() > _MAX_GAIN:
        return False
    return bool(np.linalg.eigvalsh(psd.symmetric(cov)).min() > 0.5)


def growth_rate(transmat: Floats, startprob: Floats, A: Floats, tol: float = 1e-12) -> float:
    """Return the spectral radius of the second moments' recursion, over the reachable modes."""
    reached = startprob > 0
    for _ in transmat:
        reached = reached | (reached @ transmat > 0)
    origin, A = transmat[reached][:, reached].T, A[reached]
    if (A[0] == A).all():
        return float(abs(np.linalg.eigvals(A[0])).max(initial=0.0) ** 2)
    if A.size <= _DENSE_SPECTRUM:
        return float(abs(np.linalg.eigvals(_moment_operator(origin, A))).max())
    moments, rate = np.broadcast_to(np.eye(A.shape[1]), A.shape), np.nan
    for n_steps in (30, 60, 120, 240, 480, 960):  # the power method, also for a periodic chain
        log_growth, before = 0.0, rate
        for _ in range(n_steps):
            moments = A @ (origin @ moments.reshape(len(A), -1)).reshape(A.shape) @ psd.transpose(A)
            if not (size := abs(moments).max()):
                return 0.0
            moments, log_growth = moments / size, log_growth + np.log(size)
        if abs((rate := np.exp(log_growth / n_steps)) - before) < tol * rate:
            break
    return float(rate)


def noise_scale(A: Floats, Q: Floats, C: Floats, R: Floats) -> Floats:
    """Return each state's variance from ``n`` steps of noise, plus what the sensors can resolve."""
    precision = psd.transpose(C) @ psd.inverse(C @ Q @ psd.transpose(C) + R) @ C
    spread, information = Q, precision
    for _ in range(A.shape[1] - 1):
        spread = A @ spread @ psd.transpose(A) + Q
        information = psd.transpose(A) @ information @ A + precision
    driven, seen = (np.diagonal(m, axis1=1, axis2=2).max(axis=0) for m in (spread, information))
    resolution = np.divide(1.0, seen, out=np.zeros_like(seen), where=seen > 0)
    scale = driven + np.where(driven > 0, np.minimum(resolution, _MAX_GAIN * driven), resolution)
    return np.where(scale > 0, scale, 1.0)


def stationary_moments(
    transmat: Floats, A: Floats, Q: Floats, offset: Floats, scale: Floats
) -> tuple[Floats, Floats] | None:
    """Return the state's stationary mean and covariance given each mode, if they exist.

    A mode that the chain leaves for good counts as having always held, or, if it is not
    stable alone, as entered from the stationary regime. ``scale`` sets the states' units.
    """
    (n_modes, n), unit = offset.shape, np.sqrt(scale)
    A, Q, offset = A * unit / unit[:, None], Q / np.outer(unit, unit), offset / unit
    share = stationary_distribution(transmat)
    origin = transmat.T * share
    for k in np.flatnonzero(share == 0):
        origin[k] = np.eye(n_modes)[k] if _is_stable(np.ones((1, 1)), A[k : k + 1]) else share
    origin /= origin.sum(axis=1, keepdims=True)
    if not _is_stable(origin, A):
        return None
    operator = np.einsum("kj,kab->kajb", origin, A).reshape(offset.size, -1)
    mean = np.linalg.solve(np.eye(offset.size) - operator, offset.ravel()).reshape(n_modes, n)
    gaps = psd.apply(A[:, None], mean[None] - (origin @ mean)[:, None])
    forcing = Q + np.einsum("kj,kja,kjb->kab", origin, gaps, gaps)
    cov = _fixed_point(origin, A, forcing)
    if not np.isfinite(cov).all():
        return None
    noisy = np.diagonal(forcing, axis1=1, axis2=2) > 0
    for _ in range(
        n * n_modes
    ):  # a state that no noise reaches has no variance, not rounding error
        noisy = noisy | (psd.apply(abs(A), origin @ noisy) > 0)
    root = (unit * noisy)[:, :, None] * psd.factor(psd.symmetric(cov))
    return mean * unit, psd.symmetric(root @ psd.transpose(root))

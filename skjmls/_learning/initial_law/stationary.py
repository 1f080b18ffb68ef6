"""One mode whose first state has its stationary law, which moves with the parameters.

That is the exact likelihood of a stationary series. With ``m = A m + offset`` and
``P = A P A' + Q``, the first rows' gradient reaches the parameters through these equations,
transposed.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from skjmls._core.algebra import psd
from skjmls._core.table.arrays import System
from skjmls._core.types import Floats
from skjmls._model.stationary import LARGEST_STABLE


def with_stationary_state(system: System) -> System:
    """Set the initial moments; an unstable system is infeasible, and raises an error."""
    A, Q = system.A[0, 0], system.Q[0, 0]
    if not np.isfinite(A).all() or abs(np.linalg.eigvals(A)).max() > LARGEST_STABLE:
        raise np.linalg.LinAlgError("The state has no stationary law.")
    mean = np.linalg.solve(np.eye(len(A)) - A, system.state_offset[0, 0])
    root = psd.factor(psd.symmetric(solve_discrete_lyapunov(A, Q, "bilinear")))
    return system._replace(init_mean=mean[None], init_cov=psd.symmetric(root @ root.T)[None, None])


class StartGradient(NamedTuple):
    """The first rows' part of the log-likelihood's gradient."""

    coefficients: Floats  # (n, n + n_inputs + 1): by [A | B | state_offset]
    Q: Floats


def start_gradient(system: System, first: Floats) -> StartGradient:
    """Differentiate, given the first rows' sum of v v' with v = (x - init_mean, 1)."""
    A, mean, cov = system.A[0, 0], system.init_mean[0], system.init_cov[0, 0]
    scatter = first[:-1, :-1]
    gap = first[:-1, -1]
    count = first[-1, -1]
    precision = psd.inverse(cov)
    by_offset = np.linalg.solve(np.eye(len(A)) - A.T, precision @ gap)
    by_cov = precision @ (scatter - count * cov) @ precision / 2
    by_Q = psd.symmetric(solve_discrete_lyapunov(A.T, by_cov, "bilinear"))
    by_A = 2 * by_Q @ A @ cov + np.outer(by_offset, mean)
    return StartGradient(np.column_stack([by_A, 0 * system.B[0, 0], by_offset]), by_Q)

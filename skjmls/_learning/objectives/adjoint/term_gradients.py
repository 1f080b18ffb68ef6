"""The log-likelihood's derivative by the matrices of each group of rows.

A row draws ``x = A x_old + B u_state + state_offset + N(0, Q)``, and then its outputs. Let ``e`` be
the outputs' error given ``x_old``, ``W`` the inverse of ``C Q C' + R`` on the observed cells, and
``N`` the derivative of the new state by the outputs' mean. With the ``g`` of ``adjoint_sums``,
differentiating by the two offsets acts like multiplying by::

    obs = W e + N g,        state = g + C' obs

A coefficient's derivative is then the mean of that times its regressor. A Gaussian's derivative by
its covariance is half the second derivative by its mean, which gives those by ``Q`` and ``R``. Only
``C Q C' + R`` is inverted, so both may be singular.
"""

import numpy as np

from skjmls._core.algebra.psd import transpose
from skjmls._core.smoothers.adjoint_sums import D_D, D_G, G_G, Sums, sums_with_data
from skjmls._core.table.held_cells import places
from skjmls._core.table.lags import Unlagged
from skjmls._core.table.series import Series, Slots
from skjmls._core.types import Floats, Mask

Matrices = dict[str, Floats]
# The arrays whose terms are written out below.
EQUATIONS = ("A", "B", "state_offset", "Q", "C", "D", "obs_offset", "R")


def by_group(plain: Unlagged, examples: Series) -> Matrices:
    """Return the arrays of one row from each group. A first row draws from the initial law."""
    system, first = plain.system, examples.age == 0
    arrays = {name: getattr(system, name) for name in EQUATIONS}
    arrays = {name: array[plain.version % len(array)] for name, array in arrays.items()}
    arrays["A"][first] = arrays["B"][first] = 0.0
    arrays["state_offset"][first], arrays["Q"][first] = system.init_mean, system.init_cov[0]
    return arrays


def _gains(matrices: Matrices, seen: Mask, holds: Mask, first: int) -> tuple[Floats, Floats]:
    """Return ``W`` and ``N``. From ``first`` on, the state ``holds`` some of the row's outputs."""
    C, Q, R = (matrices[name] for name in "CQR")
    (m, n), both = C.shape[2:], (seen[:, :, None] & seen[:, None, :])[:, None]
    spread = C @ Q @ transpose(C) + R
    W = np.linalg.inv(np.where(both, spread, np.eye(m))) * both
    held, (group, cell) = np.zeros((len(seen), 1, m, n)), np.nonzero(holds)
    held[group, 0, cell, places(holds, first)[group, cell]] = 1.0
    return W, held - W @ (C @ Q + spread @ held)


def _second_moments(sums: Sums, with_error: Floats) -> Floats:
    """Return the sums of ``E[v v']`` for ``v = (e, d, g)``, given those of ``E[v e']``."""
    m, n = with_error.shape[-1], sums.centre.shape[1]
    dd, dg, gg = (sums.second[:, :, block, :, :n] for block in (D_D, D_G, G_G))
    rest = np.block(
        [[transpose(with_error[:, :, m:])], [np.block([[dd, dg], [transpose(dg), gg]])]]
    )
    return np.concatenate([with_error, rest], axis=-1)


def term_gradients(
    matrices: Matrices, sums: Sums, groups: Slots, y: Floats, plain: Unlagged
) -> Matrices:
    """Differentiate by ``matrices``, which are by group; ``y`` and ``plain`` are by row."""
    group, seen = groups.of_row, ~np.isnan(y[groups.examples])
    A, B, drift, Q, C, D, offset, _ = (matrices[name] for name in EQUATIONS)
    (m, n), q = C.shape[2:], B.shape[3]
    # The regressors are (x_old, u_state, 1, u), and the state's come first.
    moving = np.concatenate([A, B, drift[..., None]], axis=-1)
    maps = np.concatenate([C @ moving, D], axis=-1)
    maps[..., n + q] += offset
    regressors = np.column_stack([sums.centre, plain.u_state, np.ones(len(y)), plain.u])
    with_data = sums_with_data(sums, group, np.where(np.isnan(y), 0.0, y), regressors, maps)
    second, with_regressors = _second_moments(sums, with_data[..., :m]), with_data[..., m:].copy()
    with_regressors[..., :n] += second[..., m : m + n]

    W, N = _gains(matrices, seen, plain.held[groups.examples], plain.first_held)
    obs = np.concatenate([W, -W @ C @ A, N], axis=-1)  # as a map of (e at the centre, d, g)
    state = np.eye(n, m + 2 * n, m + n) + transpose(C) @ obs
    by_obs, by_state = obs @ with_regressors, state @ with_regressors
    weights = [np.bincount(group, each, len(W)) for each in sums.weight.T]
    curvature = np.transpose(weights)[..., None, None] * W  # of the log density, by the mean
    mixed = obs @ second @ transpose(state) - curvature @ C
    return {
        "A": by_state[..., :n],
        "B": by_state[..., n : n + q],
        "state_offset": by_state[..., n + q],
        "Q": (state @ second @ transpose(state) - transpose(C) @ curvature @ C) / 2,
        "C": by_obs[..., : n + q + 1] @ transpose(moving) + mixed @ Q,
        "D": by_obs[..., n + q + 1 :],
        "obs_offset": by_obs[..., n + q],
        "R": (obs @ second @ transpose(obs) - curvature) / 2,
    }

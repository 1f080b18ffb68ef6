"""Every result for a short sequence, from one dense Gaussian for each mode path and noise scale.

The modes are enumerated. Student's scales are integrated by importance sampling on a fixed Sobol
sequence, which is good to about 0.005 on rows without glitches.
"""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp, ndtr

from tests.textbook import dense_joint, lag_equations, path_prior, row_values


def draw_scales(df, n_rows, n_points=2048):
    """Each point's scale for each row, and its log weight."""
    if df is None:
        return np.ones((1, n_rows)), np.zeros(1)
    law, wider = (stats.gamma(half, scale=1 / half) for half in (df / 2, df / 3.5))
    precisions = wider.ppf(stats.qmc.Sobol(n_rows, seed=0).random(n_points))
    log_weights = (law.logpdf(precisions) - wider.logpdf(precisions)).sum(axis=1)
    return 1 / precisions, log_weights - logsumexp(log_weights)


def _along(model, path, y, u, scales):
    """By scale and by the rows seen so far: log densities, and moments of (x, y, the signals)."""
    (T, m), at = y.shape, row_values(model, u)
    mean, base = dense_joint(model, path, u, np.zeros(T))
    parts = [dense_joint(model, path, u, row)[1] - base for row in np.eye(T)]
    cov = base + np.tensordot(scales, parts, 1)
    W, c, _ = lag_equations(model, path, u)
    drive = c + [at("D", t, k) @ u[t] + at("obs_offset", t, k) for t, k in enumerate(path)]
    C = block_diag(*(at("C", t, k) for t, k in enumerate(path)))
    lift = np.vstack([np.eye(len(mean)), np.hstack([C, W])])
    cells = np.flatnonzero(~np.isnan(y.ravel()))
    seen, so_far = T * model.n_states + cells, cells // m < np.arange(T + 1)[:, None]
    root = np.linalg.cholesky(cov[:, seen[:, None], seen])
    white = np.linalg.inv(root)
    errors, effects = white @ (y.ravel()[cells] - mean[seen]), white @ cov[:, seen] @ lift.T
    terms = -0.5 * (errors**2 + np.log(2 * np.pi)) - np.log(root.diagonal(0, 1, 2))
    means = lift @ mean + np.append(0 * mean, drive) + so_far @ (errors[..., None] * effects)
    variances = (lift @ cov * lift).sum(axis=2)[:, None] - so_far @ effects**2
    return terms @ so_far.T, means, variances


def solve(model, X):
    """Return ``given(n)``, the posterior given the first ``n`` rows, with the paths and scores."""
    y, u, T = X[:, : model.n_obs], X[:, model.n_obs :], len(X)
    scales, log_shares = draw_scales(model.df, T)
    paths = np.array(list(itertools.product(range(model.n_modes), repeat=T)))
    priors = np.log([path_prior(model, path, u, y) for path in paths])
    log_density, means, variances = map(
        np.array, zip(*(_along(model, path, y, u, scales) for path in paths), strict=True)
    )
    log_joint = priors[:, None, None] + log_shares[:, None] + log_density
    evidence, cuts = logsumexp(log_joint, axis=(0, 1)), T * np.cumsum([model.n_states, y.shape[1]])

    def by_row(flat):
        return [each.reshape(T, -1) for each in np.split(flat, cuts)]

    def given(n_rows):
        weights, own = np.exp(log_joint[..., n_rows] - evidence[n_rows]), means[:, :, n_rows]
        mean = np.tensordot(weights, own)
        variance = np.tensordot(weights, variances[:, :, n_rows] + (own - mean) ** 2)
        (state, cell, signal), (state_var, cell_var, _) = by_row(mean), by_row(variance)

        def cdf(t, values):
            cells = cuts[0] + t * y.shape[1] + np.arange(y.shape[1])
            spread = np.sqrt(variances[:, :, n_rows, cells])
            return np.tensordot(weights, ndtr((values - own[..., cells]) / spread))

        return SimpleNamespace(
            mode_proba=np.tensordot(weights.sum(axis=1), np.eye(model.n_modes)[paths], 1),
            state_mean=state,
            state_var=state_var,
            cell_mean=cell,
            cell_var=cell_var,
            obs_mean=np.where(np.isnan(y), cell, signal),
            obs_var=np.where(np.isnan(y), cell_var, 0.0),
            obs_weight=weights.sum(axis=0) @ (1 / scales),
            cdf=cdf,
        )

    by_path = logsumexp(log_joint[..., -1], axis=1)
    return SimpleNamespace(given=given, paths=paths, log_joint=by_path, scores=np.diff(evidence))

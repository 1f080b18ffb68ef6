"""Slow, plain versions of the mathematics that share no code with the package."""

import inspect
import itertools
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from skjmls import JMLS

CASES = json.loads((Path(__file__).parent / "data" / "exact.json").read_text())


def case(name):
    """A short problem with its exact posterior."""
    entry = CASES[name]
    y = np.array(entry["observations"], dtype=float)
    u = np.array(entry["inputs"] or np.zeros((len(y), 0)))
    expected = {key: np.array(value) for key, value in entry["expected"].items()}
    columns = list(range(y.shape[1], y.shape[1] + u.shape[1])) or None
    X, model = np.hstack([y, u]), JMLS(**entry["model"])
    return SimpleNamespace(model=model, X=X, y=y, u=u, input_columns=columns, **expected)


def random_cov(rng, *shape, rank=None):
    root = rng.normal(size=(*shape, rank or shape[-1] + 2))
    return root @ np.swapaxes(root, -1, -2) / root.shape[-1]


def random_model(seed, K=2, n=2, m=2, q=0, p=0, **changes):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(K, n, n))
    if n:
        A *= 0.85 / np.linalg.norm(A, 2, axis=(1, 2), keepdims=True)
    parts = {
        "transmat": 0.5 * np.eye(K) + 0.5 * rng.dirichlet(3 * np.ones(K), K),
        "startprob": rng.dirichlet(3 * np.ones(K)),
        "A": A,
        "B": rng.normal(size=(K, n, q)),
        "state_offset": rng.normal(size=(K, n)),
        "Q": random_cov(rng, K, n),
        "C": rng.normal(size=(K, m, n)),
        "D": rng.normal(size=(K, m, q)),
        "obs_offset": rng.normal(size=(K, m)),
        "R": random_cov(rng, K, m),
        "init_mean": rng.normal(size=(K, n)),
        "init_cov": random_cov(rng, K, n),
    }
    if p:
        parts["ar"] = rng.normal(size=(K, p, m, m)) * 0.4 / np.sqrt(p * m)
        parts["init_lag_mean"] = rng.normal(size=(K, p * m))
        parts["init_lag_cov"] = random_cov(rng, K, p * m)
    return JMLS(**{**parts, **changes})


def simulate(model, n_rows, seed=0, gaps=0.0):
    """Return X, with the inputs last, and the estimator keywords that go with it."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(n_rows, model.n_inputs))
    y = model.sample(n_rows, u, rng).observations
    y[rng.random(y.shape) < gaps] = np.nan
    columns = list(range(model.n_obs, model.n_obs + model.n_inputs)) or None
    return np.hstack([y, u]), {"input_columns": columns}


def row_values(model, u):
    """Return a function from (name, row, mode) to that matrix."""
    base = getattr(model, "base", model)
    varying = {name: f(u) for name, f in getattr(model, "functions", {}).items()}

    def value(name, t, k):
        if name not in varying:
            array = getattr(base, name)[k]
            return np.zeros((len(array), u.shape[1])) if name in "BD" and not array.size else array
        row = varying[name][t]
        return row[k] if row.ndim == getattr(base, name).ndim else row

    return value


def lag_equations(model, path, u):
    """Return W, c and each row's extra noise in y = W y + c + the rest, all rows stacked."""
    base, at, T, m = getattr(model, "base", model), row_values(model, u), len(path), model.n_obs
    W, c, extra = np.zeros((T * m, T * m)), np.zeros((T, m)), np.zeros((T, m, m))
    for t, k in enumerate(path if base.n_lags else ()):
        effect, mean, cov = np.hstack(at("ar", t, k)), base.init_lag_mean[k], base.init_lag_cov[k]
        cells = [(t - lag) * m + j for lag in range(1, min(t, base.n_lags) + 1) for j in range(m)]
        gain = np.linalg.solve(cov[: len(cells), : len(cells)], cov[: len(cells)]).T
        gain[: len(cells)] = np.eye(len(cells))  # E[all the lags | those that exist], exactly
        W[t * m : (t + 1) * m, cells] = effect @ gain
        c[t] = effect @ (mean - gain @ mean[: len(cells)])
        extra[t] = (
            effect[:, len(cells) :] @ (cov - gain @ cov[: len(cells)])[len(cells) :] @ effect.T
        )
    return W, c, extra


def dense_joint(model, path, u, scales=1.0):
    """The mean and covariance of (all states, all observations) given a mode path.

    ``scales`` multiplies each row's sensor noise covariance.
    """
    base, at, T, n = getattr(model, "base", model), row_values(model, u), len(path), model.n_states
    lift, drive = np.eye(T * n), [base.init_mean[path[0]]]
    for t in range(1, T):
        lift[t * n : (t + 1) * n, (t - 1) * n : t * n] = -at("A", t, path[t])
        pushed = at("B", t, path[t]) @ u[t - model.input_delay] * (t >= model.input_delay)
        drive.append(pushed + at("state_offset", t, path[t]))
    spread = np.linalg.inv(lift)
    shocks = block_diag(base.init_cov[path[0]], *(at("Q", t, path[t]) for t in range(1, T)))
    W, c, extra = lag_equations(model, path, u)
    C = block_diag(*(at("C", t, k) for t, k in enumerate(path)))
    noises = extra + [at("R", t, k) for t, k in enumerate(path)]
    R = block_diag(*(noises * np.reshape(scales, (-1, 1, 1))))
    offset = [at("D", t, k) @ u[t] + at("obs_offset", t, k) for t, k in enumerate(path)]
    both = np.vstack([np.eye(T * n), C]) @ spread
    mean = both @ np.concatenate(drive) + np.concatenate([np.zeros(T * n), *(offset + c)])
    cov = both @ shocks @ both.T + block_diag(np.zeros((T * n, T * n)), R)
    feedback = block_diag(np.eye(T * n), np.linalg.inv(np.eye(len(W)) - W))
    return feedback @ mean, feedback @ cov @ feedback.T


def condition(mean, cov, y):
    """Condition the leading entries of a Gaussian on the trailing ones that are not NaN."""
    split = len(mean) - y.size
    seen = split + np.flatnonzero(~np.isnan(y.ravel()))
    if not len(seen):
        return mean[:split], cov[:split, :split], 0.0
    S, gap = cov[np.ix_(seen, seen)], y.ravel()[seen - split] - mean[seen]
    gain = np.linalg.solve(S, cov[seen, :split]).T
    log_density = -0.5 * (gap @ np.linalg.solve(S, gap) + np.linalg.slogdet(2 * np.pi * S)[1])
    return mean[:split] + gain @ gap, cov[:split, :split] - gain @ cov[seen, :split], log_density


def diagonal_blocks(cov, T):
    n = len(cov) // T
    return cov.reshape(T, n, T, n)[np.arange(T), :, np.arange(T)]


def path_prior(model, path, u, y=None):
    """The product of a path's moves; ``switch_obs`` needs the observations."""
    at, base = row_values(model, u), getattr(model, "base", model)
    prior, seen = base.startprob[path[0]], np.zeros(base.n_obs)
    for t, (j, k) in enumerate(itertools.pairwise(path), start=1):
        if base.switch_obs.any():
            seen = np.where(np.isnan(y[t - 1]), seen, y[t - 1])
        push = base.switch_input[j] @ u[t, : base.n_inputs] + base.switch_obs[j] @ seen
        weights = at("transmat", t, j) * np.exp(push)
        prior *= weights[k] / weights.sum()
    return prior


def enumerate_paths(model, X, joint=dense_joint, base=None):
    """The exact posterior, from one dense Gaussian for every mode path."""
    y, u, T = X[:, : model.n_obs], X[:, model.n_obs :], len(X)
    paths, log_joint, means, covs = [], [], [], []
    for path in itertools.product(range(model.n_modes), repeat=T):
        if prior := path_prior(base or model, path, u, y):
            mean, cov, log_density = condition(*joint(model, path, u), y)
            paths.append(path)
            log_joint.append(np.log(prior) + log_density)
            means.append(mean.reshape(T, -1))
            covs.append(cov)
    paths, log_joint, means = np.array(paths), np.array(log_joint), np.array(means)
    weights = np.exp(log_joint - logsumexp(log_joint))
    mean = np.tensordot(weights, means, 1)
    gaps = means - mean
    second = (
        np.array([diagonal_blocks(cov, T) for cov in covs]) + gaps[..., None] * gaps[:, :, None]
    )
    return SimpleNamespace(
        paths=paths,
        log_joint=log_joint,
        weights=weights,
        means=means,
        covs=covs,
        mode_proba=np.tensordot(weights, np.eye(model.n_modes)[paths], 1),
        state_mean=mean,
        state_cov=np.tensordot(weights, second, 1),
        log_likelihood=logsumexp(log_joint),
    )


def enumerate_outputs(model, X, mixture=((1.0,), (0.0,))):
    """The exact posterior over modes and a ``ScaleMixture`` of scales, with the outputs' moments.

    ``y_mean`` and ``y_cov`` are of the outputs with their noise, so they also serve for forecasts.
    """
    y, u, T, n = X[:, : model.n_obs], X[:, model.n_obs :], len(X), model.n_states
    (scales, log_shares), at, terms = np.array(mixture), row_values(model, u), []
    for path in itertools.product(range(model.n_modes), repeat=T):
        prior, (W, c, _) = path_prior(model, path, u, y), lag_equations(model, path, u)
        C = block_diag(*(at("C", t, k) for t, k in enumerate(path)))
        drive = np.ravel(
            c + [at("D", t, k) @ u[t] + at("obs_offset", t, k) for t, k in enumerate(path)]
        )
        for components in map(
            list, itertools.product(range(len(scales)), repeat=T) if prior else ()
        ):
            mean, cov = dense_joint(model, path, u, scales[components])
            twice = np.r_[: len(mean), T * n : len(mean)]
            mean, cov, log_density = condition(mean[twice], cov[np.ix_(twice, twice)], y)
            log_joint = np.log(prior) + log_shares[components].sum() + log_density
            terms.append(
                (
                    path,
                    1 / scales[components],
                    log_joint,
                    mean,
                    cov,
                    np.hstack([C, W]) @ mean + drive,
                )
            )
    paths, precisions, log_joint, means, covs, signals = map(np.array, zip(*terms, strict=True))
    weights = np.exp(log_joint - logsumexp(log_joint))
    mean = weights @ means
    cov = np.tensordot(weights, covs, 1) + (means - mean).T * weights @ (means - mean)
    return SimpleNamespace(
        paths=paths,
        log_joint=log_joint,
        weights=weights,
        mode_proba=np.tensordot(weights, np.eye(model.n_modes)[paths], 1),
        state_mean=mean[: T * n].reshape(T, n),
        state_cov=diagonal_blocks(cov[: T * n, : T * n], T),
        y_mean=mean[T * n :].reshape(y.shape),
        y_cov=diagonal_blocks(cov[T * n :, T * n :], T),
        obs_mean=np.where(np.isnan(y.ravel()), mean[T * n :], weights @ signals).reshape(y.shape),
        obs_weight=weights @ precisions,
        log_likelihood=logsumexp(log_joint),
    )


def complete_log_density(model, X, path, states):
    """log p(x, r, y) for a model with regular noise."""
    y, u = X[:, : model.n_obs], X[:, model.n_obs :]
    mean, cov = dense_joint(model, path, u)
    values = np.concatenate([states.ravel(), y.ravel()])
    seen = ~np.isnan(values)
    density = multivariate_normal.logpdf(values[seen], mean[seen], cov[np.ix_(seen, seen)])
    return density + np.log(path_prior(model, path, u, y))


def assert_same(result, expected, atol, names=("mode_proba", "state_mean", "state_cov")):
    for name in names:
        np.testing.assert_allclose(
            getattr(result, name), getattr(expected, name), 0, atol, True, name
        )


def infer(estimator, X):
    return estimator.fit(X).infer(X)


def break_function(monkeypatch, owner, name, **changes):
    """Make a function misbehave: each keyword maps one of its arguments to a wrong value."""
    function = getattr(owner, name)

    def broken(*arguments, **keywords):
        bound = inspect.signature(function).bind(*arguments, **keywords)
        bound.apply_defaults()
        for argument, change in changes.items():
            bound.arguments[argument] = change(bound.arguments[argument])
        return function(*bound.args, **bound.kwargs)

    monkeypatch.setattr(owner, name, broken)


def chi_square_p(paths, draws, weights):
    """The p-value of drawn paths against their true weights, with the rare ones pooled."""
    from scipy.stats import chisquare

    index = {tuple(path): i for i, path in enumerate(paths)}
    seen = np.bincount([index[tuple(path)] for path in draws], minlength=len(paths))
    expected, order = weights / weights.sum() * len(draws), np.argsort(weights)
    n_rare = max((expected < 8).sum(), np.searchsorted(expected[order].cumsum(), 8) + 1)
    rare, common = order[:n_rare], order[n_rare:]
    pooled = ([*counts[common], counts[rare].sum()] for counts in (seen, expected))
    return chisquare(*pooled).pvalue

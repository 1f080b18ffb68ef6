import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from skjmls import JMLS, PairwiseJMLS, PMCExactFilter, VaryingJMLS, datasets, models
from tests.textbook import (
    condition,
    diagonal_blocks,
    enumerate_paths,
    infer,
    random_model,
    row_values,
    simulate,
)


def admissible(seed, K=2, n=2, m=2, q=1, **changes):
    model = random_model(seed, K, n, m, q)
    C = np.eye(m, n) + 0.2 * model.C
    return model.replace(C=C, R=0.1 * model.R, Q=model.Q + 0.5 * np.eye(n), **changes)


def paper_joint(coupling):
    """Equations 44 to 50 as one dense Gaussian; coupling(t, j, k) gives F2 and H2."""

    def joint(model, path, u):
        base, at, T = getattr(model, "base", model), row_values(model, u), len(path)
        n, m = model.n_states, model.n_obs
        lift, drives, covs = np.eye(T * (n + m)), [], []
        for t, k in enumerate(path):
            C, R, d = at("C", t, k), at("R", t, k), at("D", t, k) @ u[t] + at("obs_offset", t, k)
            a, Q = base.init_mean[k], base.init_cov[k]
            if t:
                a = at("B", t, k) @ u[t - model.input_delay] + at("state_offset", t, k)
                Q = at("Q", t, k)
            drive, cov = np.r_[a, C @ a + d], np.block([[Q, Q @ C.T], [C @ Q, R + C @ Q @ C.T]])
            if t:
                j, A = path[t - 1], at("A", t, k)
                both = np.vstack(coupling(t, j, k))
                B = np.hstack([np.vstack([A, C @ A]) - both @ at("C", t - 1, j), both])
                lift[t * (n + m) : (t + 1) * (n + m), (t - 1) * (n + m) : t * (n + m)] = -B
                drive -= both @ (at("D", t - 1, j) @ u[t - 1] + at("obs_offset", t - 1, j))
                cov -= both @ at("R", t - 1, j) @ both.T
            drives.append(drive)
            covs.append(cov)
        index = np.arange(T * (n + m)).reshape(T, -1)
        spread = np.linalg.inv(lift)[np.r_[index[:, :n].ravel(), index[:, n:].ravel()]]
        return spread @ np.concatenate(drives), spread @ block_diag(*covs) @ spread.T

    return joint


def solved(model, u, F2=None):
    at = row_values(model, u)

    def coupling(t, j, k):
        C, Q, before = at("C", t, k), at("Q", t, k), at("C", t - 1, j)
        weighted = before.T @ np.linalg.inv(at("R", t - 1, j))
        H2 = C @ at("A", t, k) @ np.linalg.solve(weighted @ before, weighted)
        return Q @ C.T @ np.linalg.solve(at("R", t, k) + C @ Q @ C.T, H2) if F2 is None else F2, H2

    return paper_joint(coupling)


def check_against_enumeration(estimator, model, X, joint):
    result, scores = infer(estimator, X), estimator.score_samples(X)
    for t in range(len(X)):
        exact = enumerate_paths(model, X[: t + 1], joint)
        assert_allclose(scores[: t + 1].sum(), exact.log_likelihood, atol=1e-9, rtol=0)
        for name in ("mode_proba", "state_mean", "state_cov"):
            assert_allclose(getattr(result, name)[t], getattr(exact, name)[t], atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("changes", "F2"),
    [
        ({}, None),
        ({"m": 3, "input_delay": 1}, None),
        ({"A": [[[0.5, 0.1], [0, 0.4]], [[0.1, -0.2], [0.3, 0.2]]]}, 0.3 * np.eye(2)),
        ({"K": 3, "transmat": [[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]]}, None),
    ],
)
def test_the_filter_equals_enumeration(changes, F2):
    model = admissible(0, **changes)
    X, keywords = simulate(model, 5)
    estimator = PMCExactFilter(model, coupling="optimal" if F2 is None else F2, **keywords)
    joint = solved(model, X[:, model.n_obs :], F2)
    check_against_enumeration(estimator, model, X, joint)
    check_against_enumeration(
        PMCExactFilter(estimator.pairwise_model_, **keywords), model, X, joint
    )


def test_matrices_that_vary_by_row():
    base = admissible(1)
    model = VaryingJMLS(
        base,
        R=lambda u: (1.2 + np.tanh(u))[:, :, None, None] * base.R,
        C=lambda u: (1 + 0.1 * np.tanh(u))[:, :, None, None] * base.C,
    )
    X, keywords = simulate(model, 5)
    check_against_enumeration(PMCExactFilter(model, **keywords), model, X, solved(model, X[:, 2:]))


def test_one_mode_is_exact_across_gaps():
    model = admissible(2, K=1)
    X, keywords = simulate(model, 9)
    X[2, 0] = X[4, :2] = X[5, 1] = np.nan
    check_against_enumeration(PMCExactFilter(model, **keywords), model, X, solved(model, X[:, 2:]))


def test_gaps_with_several_modes_stay_close_to_enumeration():
    model = admissible(2)
    X, keywords = simulate(model, 7)
    X[2, 0] = X[4, :2] = np.nan
    result = infer(PMCExactFilter(model, **keywords), X)
    exact = enumerate_paths(model, X, solved(model, X[:, 2:]))
    assert_allclose(result.mode_proba[-1], exact.mode_proba[-1], atol=0.01)
    assert_allclose(result.state_mean[-1], exact.state_mean[-1], atol=0.01)
    assert not result.exact


def test_positions_near_1e7():
    data, shift = datasets.make_turns(random_state=0), np.array([1e7, 0, -1e7, 0])
    near = infer(PMCExactFilter(data.model), data.X)
    far = infer(
        PMCExactFilter(data.model.replace(init_mean=data.model.init_mean + shift)), data.X + shift
    )
    assert_allclose(far.state_mean - shift, near.state_mean, atol=1e-8, rtol=0)
    assert_allclose(far.state_cov, near.state_cov, atol=1e-9, rtol=0)
    assert_allclose(far.log_likelihood, near.log_likelihood, rtol=1e-9)


def test_the_known_path_filter_equals_dense_conditioning():
    base, rng = admissible(3), np.random.default_rng(0)
    model = PairwiseJMLS(
        base, 0.3 * rng.normal(size=(2, 2, 2, 2)), 0.2 * rng.normal(size=(2, 2, 2, 2))
    )
    X, path = simulate(model, 6, gaps=0.2)[0], [0, 1, 1, 0, 0, 1]
    joint = paper_joint(lambda t, j, k: (model.F2[j, k], model.H2[j, k]))
    mean, cov, log_density = condition(*joint(base, path, X[:, 2:]), X[:, :2])
    result = model.filter(X[:, :2], path, X[:, 2:])
    assert_allclose(result.state_mean[-1], mean[-2:], atol=1e-10)
    assert_allclose(result.state_cov[-1], diagonal_blocks(cov, 6)[-1], atol=1e-10)
    assert_allclose(result.log_likelihood, log_density, atol=1e-10)


def test_pairwise_samples_keep_the_dynamics_and_the_sensors():
    base = JMLS(
        transmat=models.sticky(2, 0.7),
        A=[0.9, -0.5],
        Q=[2, 3],
        C=[1, 2],
        R=[1, 0.5],
        obs_offset=[0, 3],
    )
    sample = PairwiseJMLS(base, 0.5, [0.9, 1.2]).sample(200_000, random_state=0)
    x, y, r = sample.states[:, 0], sample.observations[:, 0], sample.modes
    w, v = x[1:] - base.A[r[1:], 0, 0] * x[:-1], y - base.C[r, 0, 0] * x - base.obs_offset[r, 0]
    for k in range(2):
        now = r[1:] == k
        cov = np.cov([w[now], v[1:][now], x[:-1][now]])
        assert_allclose(np.diag(cov)[:2], [base.Q[k, 0, 0], base.R[k, 0, 0]], rtol=0.02)
        assert_allclose(cov[np.triu_indices(3, 1)], 0, atol=0.04)
    assert np.corrcoef(w, v[:-1])[0, 1] > 0.2


@pytest.mark.parametrize("Q", [1, 4])
def test_kl_divergence_without_jumps(Q):
    data = datasets.make_no_jumps(Q=Q, random_state=0)
    assert_allclose(
        PMCExactFilter(data.model).fit(data.X).kl_divergence_, -0.5 * np.log(1 - 1 / (1 + Q))
    )


def test_the_optimal_coupling_has_the_least_divergence():
    model, rng = admissible(4, q=0), np.random.default_rng(0)
    best = PMCExactFilter(model).fit(np.zeros((1, 2))).pairwise_model_
    for _ in range(10):
        moved = best.replace(F2=best.F2 + 0.02 * rng.normal(size=best.F2.shape))
        assert moved.kl_divergence() > best.kl_divergence()


def test_the_scalar_scenario_is_as_close_to_the_oracle_as_measured():
    distances = []
    for seed in range(100):
        data = datasets.make_scalar_jumps(random_state=seed)
        oracle = PairwiseJMLS(data.model, 0, 0).filter(data.X, data.modes).state_mean
        distances.append(
            ((infer(PMCExactFilter(data.model), data.X).state_mean - oracle) ** 2).mean()
        )
    assert abs(np.mean(distances) - 0.029) < 4 * np.std(distances) / 10


def test_models_that_the_filter_cannot_take_are_refused():
    turns, X = datasets.make_turns().model, np.zeros((3, 4))
    with pytest.raises(ValueError, match=r"modes \(0, 0\).*no solution.*JMLSFilter"):
        PMCExactFilter(models.constant_velocity()).fit(X[:, :2])
    with pytest.raises(ValueError, match=r"modes \(1, 0\).*not positive definite.*JMLSFilter"):
        PMCExactFilter(JMLS(transmat=models.sticky(2, 0.9), A=0.9, Q=0.1, C=1, R=[1, 9])).fit(
            X[:, :1]
        )
    with pytest.raises(ValueError, match="not positive definite"):
        PairwiseJMLS(turns, 0.7 * turns.A, 0.9)
    with pytest.raises(ValueError, match="breaks the constraint"):
        PMCExactFilter(PairwiseJMLS(turns, 0.7 * turns.A, 0.9 * turns.A)).fit(X)


def test_a_forbidden_pair_need_not_be_admissible():
    model = JMLS(transmat=[[0.9, 0.1], [0, 1]], startprob=[1, 0], A=0.9, Q=0.1, C=1, R=[1, 9])
    X = simulate(model, 5)[0]
    check_against_enumeration(PMCExactFilter(model), model, X, solved(model, X[:, :0]))


@pytest.mark.filterwarnings("ignore")
def test_a_learned_model_is_admissible_even_for_explosive_data():
    X = (
        JMLS(A=1.05, Q=1e-4, C=1, R=1, init_mean=1, init_cov=0)
        .sample(120, random_state=0)
        .observations
    )
    pmc = PMCExactFilter(random_state=0).fit(X)
    assert np.isfinite(pmc.kl_divergence_)
    assert abs(pmc.model_.A).max() <= 1
    assert np.corrcoef(pmc.infer(X).obs_mean[:, 0], X[:, 0])[0, 1] > 0.99

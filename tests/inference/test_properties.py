"""Invariances over random models of every awkward kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother
from skjmls._core.table.arrays import ARRAYS
from tests.estimators.test_inputs import assert_semidefinite
from tests.textbook import assert_same, enumerate_paths, infer, random_cov, random_model, simulate

KINDS = {
    "plain": lambda rng: {},
    "singular_q": lambda rng: {"Q": random_cov(rng, 3, 3, rank=1)},
    "singular_r": lambda rng: {"R": random_cov(rng, 3, 2, rank=1)},
    "singular_a": lambda rng: {"A": 0.3 * random_cov(rng, 3, 3, rank=1), "init_cov": 0},
    "explosive": lambda rng: {"A": 1.1 * np.linalg.qr(rng.normal(size=(3, 3, 3)))[0]},
    "forbidden": lambda rng: {"transmat": [[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]]},
    "no_state": lambda rng: {"n": 0},
}
ESTIMATORS = {
    "gpb2": JMLSFilter,
    "imm": lambda model, **more: JMLSFilter(model, method="imm", **more),
    "exact": lambda model, **more: JMLSSmoother(model, method="exact", **more),
    "map": JMLSMapEstimator,
}
pytestmark = [pytest.mark.parametrize("kind", KINDS), pytest.mark.parametrize("seed", range(3))]


def problem(kind, seed, n_rows=5):
    rng = np.random.default_rng(seed)
    model = random_model(seed, **{"K": 3, "n": 3, "q": 1, **KINDS[kind](rng)})
    return model, simulate(model, n_rows, seed, gaps=0.2)[0], rng


def results(model, X, **more):
    return [infer(make(model, input_columns=[2], **more), X) for make in ESTIMATORS.values()]


def likelihood(result):
    return getattr(result, "objective", None) or result.log_likelihood


def test_exact_matches_enumeration(kind, seed):
    model, X, _ = problem(kind, seed, 4)
    assert_same(infer(JMLSSmoother(model, input_columns=[2]), X), enumerate_paths(model, X), 1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_results_are_distributions(kind, seed):
    model, X, _ = problem(kind, seed, 40)
    for estimator in (
        *(JMLSFilter(model, method=method) for method in ("gpb2", "imm", "particle")),
        *(
            JMLSSmoother(model, method=method, n_iter=8)
            for method in ("auto", "adjoint", "kim", "ancestor_sampling")
        ),
    ):
        result = infer(estimator.set_params(input_columns=[2], random_state=0), X)
        assert result.mode_proba.min() >= 0
        assert_allclose(result.mode_proba.sum(axis=1), 1, atol=1e-12)
        if model.n_states:
            assert_semidefinite(result.state_cov + 1e-14 * np.eye(3))


def test_relabelling_modes(kind, seed):
    model, X, _ = problem(kind, seed)
    order, names = np.array([2, 0, 1]), ARRAYS
    arrays = {name: getattr(model, name)[order] for name in names}
    relabelled = JMLS(**{**arrays, "transmat": arrays["transmat"][:, order]})
    for a, b in zip(results(model, X), results(relabelled, X), strict=True):
        assert_allclose(order[b.modes], a.modes)
        assert_allclose(b.state_mean, a.state_mean, atol=1e-8)


def test_changing_the_basis_and_the_units(kind, seed):
    model, X, rng = problem(kind, seed)
    n, units = model.n_states, np.array([1e5, 1e-4, 1e3])
    T = 10.0 ** rng.integers(-3, 4, (n, 1)) * (np.eye(n) + 0.3 * rng.normal(size=(n, n)))
    S, inverse = np.diag(units[:2]), np.linalg.inv(T)
    changed = model.replace(
        A=T @ model.A @ inverse,
        B=T @ model.B / units[2],
        C=S @ model.C @ inverse,
        D=S @ model.D / units[2],
        R=S @ model.R @ S,
        obs_offset=model.obs_offset @ S,
        **{name: T @ getattr(model, name) @ T.T for name in ("Q", "init_cov")},
        **{name: getattr(model, name) @ T.T for name in ("state_offset", "init_mean")},
    )
    jacobian = (~np.isnan(X[:, :2])).sum(axis=0) @ np.log(units[:2])
    for a, b in zip(results(model, X), results(changed, X * units), strict=True):
        assert_allclose(b.modes, a.modes)
        assert_allclose(b.state_mean @ inverse.T, a.state_mean, atol=1e-7)
        assert_allclose(likelihood(b) + jacobian, likelihood(a), atol=1e-7)


def test_reordering_sequences(kind, seed):
    model, X, _ = problem(kind, seed, 9)
    X, order = np.c_[X, np.repeat([0, 1, 2], [4, 1, 4])], np.array([5, 6, 4, 0, 7, 1, 2, 8, 3])
    for a, b in zip(
        *(results(model, each, sequence_column=3) for each in (X, X[order])), strict=True
    ):
        assert_allclose(b.modes, a.modes[order])
        assert_allclose(b.state_mean, a.state_mean[order], atol=1e-9)

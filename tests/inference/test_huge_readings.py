"""A huge reading that says nothing of the mode changes nothing but its own row's score."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjmls import JMLS, JMLSFilter, JMLSMapEstimator, JMLSSmoother, PMCExactFilter, VaryingJMLS
from tests.textbook import enumerate_paths, infer

CHAIN = {"transmat": [[0.9, 0.1], [0.2, 0.8]], "R": np.eye(2)}
MODELS = {
    "no state": JMLS(**CHAIN, obs_offset=[[0, 0], [1.5, 0]]),
    "lags": JMLS(**CHAIN, ar=[[np.diag([0.9, 0])], [np.diag([-0.5, 0])]]),
    "one state": JMLS(**CHAIN, A=[0.9, 0.2], Q=[1, 3], C=[[1], [0]]),
    "two states": JMLS(
        **CHAIN, A=[[[0.9, 0.1], [0, 0.5]], 0.2 * np.eye(2)], Q=1, C=[[1, 1], [0, 0]]
    ),
}
CLEAN = np.array([[0.3, 0], [2.5, 0], [1, 0.4], [-1, -1], [0.5, 0.2], [2, 1]])
ESTIMATORS = [
    *(JMLSFilter(method=method) for method in ("gpb2", "imm", "particle")),
    *(JMLSSmoother(method=method) for method in ("exact", "kim", "adjoint")),
    *(
        JMLSSmoother(method=method, n_iter=30, n_chains=1)
        for method in ("gibbs", "data_augmentation", "particle_gibbs", "ancestor_sampling")
    ),
]
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def spoiled(size=1e9, row=1):
    X = CLEAN.copy()
    X[row, 1] = size
    return X


def check(estimator, size=1e9, row=1):
    X = spoiled(size, row)
    found, expected = infer(estimator, X), infer(estimator, CLEAN)
    assert_allclose(found.mode_proba, expected.mode_proba, atol=1e-8)
    assert_allclose(found.state_mean, expected.state_mean, atol=1e-8)
    scores = estimator.score_samples(CLEAN)
    scores[row] -= size**2 / 2
    assert_allclose(estimator.score_samples(X), scores, 1e-8)
    assert_allclose(found.log_likelihood, scores.sum())
    if found.diagnostics:
        assert_allclose(found.diagnostics.trace, scores.sum())


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda each: each.method)
def test_the_other_rows_are_as_without_it(estimator, name):
    check(estimator.set_params(model=MODELS[name], random_state=0))


@pytest.mark.parametrize("name", ["no state", "one state", "two states"])
@pytest.mark.parametrize(("size", "row"), [(1e5, 1), (-3e12, 0), (1e100, 1)])
def test_the_posterior_is_that_of_enumeration_without_it(name, size, row):
    found = infer(JMLSSmoother(MODELS[name], method="exact"), spoiled(size, row))
    assert_allclose(found.mode_proba, enumerate_paths(MODELS[name], CLEAN).mode_proba, atol=1e-9)


@pytest.mark.parametrize("name", ["no state", "one state"])
def test_so_is_the_pairwise_filter(name):
    check(PMCExactFilter(MODELS[name]))


def test_so_is_a_model_that_varies_by_row():
    model = VaryingJMLS(MODELS["one state"], Q=lambda u: 1 + u[:, 0])
    tracker, u = JMLSFilter(model, input_columns=[2]), np.arange(6)
    found, expected = (infer(tracker, np.c_[X, u]) for X in (spoiled(), CLEAN))
    assert_allclose(found.mode_proba, expected.mode_proba, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", ["gpb2", "imm", "particle"])
def test_so_are_streams_and_predictions(name, method):
    X = spoiled()
    tracker = JMLSFilter(MODELS[name], method=method, random_state=0).fit(X)
    stream = tracker.stream()
    updates = [stream.update(row) for row in X]
    assert_allclose([u.mode_proba for u in updates], tracker.predict_proba(CLEAN), atol=1e-8)
    assert_allclose([u.log_likelihood for u in updates], tracker.score_samples(X), 1e-8)
    assert_allclose(tracker.one_step(X).obs_mean, tracker.one_step(CLEAN).obs_mean, atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "ascent", "anneal"])
@pytest.mark.parametrize(
    ("name", "target"),
    [*((name, "modes") for name in MODELS), ("one state", "joint"), ("two states", "states")],
)
def test_so_is_the_best_path(name, target, method):
    decoder = JMLSMapEstimator(MODELS[name], target=target, method=method, n_iter=5, random_state=0)
    found, expected = infer(decoder, spoiled()), infer(decoder, CLEAN)
    assert_array_equal(found.modes, expected.modes)
    scores = decoder.score_samples(CLEAN) - 5e17 * (np.arange(6) == 1)
    assert_allclose(decoder.score_samples(spoiled()), scores, 1e-6)
    assert_allclose([found.objective, found.trace[-1]], -5e17)


def test_a_mode_that_loses_leaves_the_others_their_odds():
    R = [np.eye(2), np.eye(2), np.diag([1, 0.5])]
    model = JMLS(transmat=np.full((3, 3), 1 / 3), R=R, obs_offset=[[0, 0], [1, 0], [2, 0]])
    odds = np.exp(-((2.5 - np.arange(2)) ** 2) / 2)
    found = infer(JMLSFilter(model), spoiled()).mode_proba[1]
    assert_allclose(found, [*odds / odds.sum(), 0])

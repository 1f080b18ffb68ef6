import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from scipy.linalg import solve_discrete_lyapunov
from sklearn.base import clone

from skjmls import JMLS, JMLSFilter, JMLSSmoother, models
from tests.textbook import dense_joint, random_model

CHAIN = [[0.9, 0.1], [0.2, 0.8]]
SCALAR = {"A": 0.5, "Q": 1, "C": 1, "R": 1}


def test_shapes_are_expanded():
    model = JMLS(
        transmat=CHAIN, A=0.5 * np.eye(3), Q=2, C=np.ones((1, 3)), R=[1, 4], obs_offset=[0, 1]
    )
    assert (model.n_modes, model.n_states, model.n_obs, model.n_inputs) == (2, 3, 1, 0)
    assert_array_equal(model.Q, [2 * np.eye(3)] * 2)
    assert_array_equal(model.R[:, 0, 0], [1, 4])
    assert_array_equal(model.obs_offset, [[0], [1]])
    assert model.B.shape == (2, 3, 0)
    assert JMLS(R=1, obs_offset=[1, 2, 3]).n_obs == 3
    assert JMLS(transmat=CHAIN, R=1, D=[1, 2]).D.shape == (2, 1, 1)
    assert repr(model) == "JMLS(n_modes=2, n_states=3, n_obs=1, n_inputs=0)"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transmat": [[0.9, 0.4], [0.1, 0.6]]}, "transposed"),
        ({"transmat": [[0.8, 0.1], [0.2, 0.8]]}, "sum is 0.9 in row 0"),
        ({"transmat": [[1.1, -0.1], [0.2, 0.8]]}, "negative"),
        ({"startprob": [1, 0, 0]}, "startprob has shape"),
        ({"R": [np.eye(2), [[1, 0.5], [0, 1]]], "C": [[1], [1]]}, "R is not symmetric in mode 1"),
        ({"Q": [[[1, 2], [2, 1]], np.eye(2)]}, "Q is not positive semidefinite in mode 0"),
        ({"Q": [[0, 1e-9], [1e-9, 1e-9]]}, "Q is not positive semidefinite"),
        ({"init_cov": [1, np.inf]}, "init_cov is not finite in mode 1"),
        ({"Q": [1, -1e-20]}, "Q is not positive semidefinite in mode 1"),
        ({"A": [np.eye(2), np.eye(3)]}, "pad the smaller mode"),
        ({"Q": [1, 0], "R": 0}, "not positive definite in mode 1"),
        ({"A": np.eye(2), "Q": [1, 2]}, r"Q has shape \(2,\)"),
        ({"A": np.eye(2), "R": [[1]]}, "C is a scalar"),
        ({"Q": None}, "without Q"),
        ({"R": None}, "R is required"),
        ({"A": 1j}, "real numbers"),
        ({"input_delay": -1}, "input_delay"),
        ({"mode_names": ["a", "a"]}, "different names"),
    ],
)
def test_bad_models_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        JMLS(**{"transmat": CHAIN, **SCALAR, **changes})


def test_typed_rounding_is_normalised():
    assert_allclose(JMLS(transmat=np.full((3, 3), 0.333), R=1).transmat, 1 / 3, rtol=1e-15)


def test_a_model_is_an_immutable_value():
    A = np.array([[0.5]])
    model = JMLS(**{**SCALAR, "A": A})
    A[0, 0] = 9
    assert model.A[0, 0, 0] == 0.5
    for twin in (
        pickle.loads(pickle.dumps(model)),
        copy.copy(model),
        clone(JMLSFilter(model)).model,
    ):
        assert twin == model
        assert hash(twin) == hash(model)
        with pytest.raises(AttributeError, match="immutable"):
            twin.A = 1
        with pytest.raises(ValueError, match="read-only"):
            twin.A[0] = 1
    assert model != model.replace(R=2)


def test_replace_works_out_defaults_again_and_keeps_what_was_given():
    model = JMLS(transmat=CHAIN, **SCALAR, init_mean=3)
    changed = model.replace(transmat=[[0.5, 0.5], [0.5, 0.5]], A=0)
    assert_allclose(model.startprob, [2 / 3, 1 / 3])
    assert_allclose(changed.startprob, 0.5)
    assert_allclose(changed.init_cov, 1)
    assert_allclose(changed.init_mean, 3)


@pytest.mark.parametrize(
    ("transmat", "expected"),
    [
        (np.eye(3), [1 / 3] * 3),
        ([[0.9, 0.1], [0, 1]], [0, 1]),
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[1 - 1e-17, 1e-17], [3e-17, 1 - 3e-17]], [0.75, 0.25]),
    ],
)
def test_default_startprob(transmat, expected):
    assert_allclose(JMLS(transmat=transmat, R=1).startprob, expected, rtol=1e-12)


@pytest.mark.parametrize("n", [3, 36])
def test_default_moments_solve_the_lyapunov_equation(n):
    model = random_model(0, K=1, n=n, init_mean=None, init_cov=None)
    assert_allclose(model.init_cov[0], solve_discrete_lyapunov(model.A[0], model.Q[0]), atol=1e-8)
    assert_allclose(model.A[0] @ model.init_mean[0] + model.state_offset[0], model.init_mean[0])


def test_default_moments_are_stationary_within_each_mode():
    model = JMLS(transmat=CHAIN, A=[0.3, 1.01], Q=[1, 0.2], C=1, R=1, state_offset=[1, -1])
    sample = model.sample(400_000, random_state=0)
    for k in range(2):
        states = sample.states[sample.modes == k]
        assert_allclose(states.mean(), model.init_mean[k, 0], atol=0.1)
        assert_allclose(states.var(), model.init_cov[k, 0, 0], rtol=0.08)


@pytest.mark.parametrize("A", [1, 1.02])
@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
def test_the_diffuse_default_follows_the_data_in_any_unit(A, unit):
    X = unit * np.array([[50.0], [51.0]])
    model = JMLS(A=A, Q=unit**2, C=1, R=unit**2)
    assert_allclose(JMLSFilter(model).fit(X).transform(X)[0], X[0], rtol=1e-6)


def test_data_beyond_the_diffuse_default_get_a_warning():
    with pytest.warns(UserWarning, match="init_mean"):
        JMLSFilter(JMLS(A=1, Q=1, C=1, R=1)).fit([[1e7]]).predict([[1e7]])


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_samples_have_the_dense_law(delay):
    model = random_model(1, K=1, q=1, input_delay=delay)
    u, rng = np.array([[1.0], [-2.0], [3.0]]), np.random.default_rng(0)
    draws = (model.sample(3, u, rng) for _ in range(1500))
    values = np.array([[*each.states.ravel(), *each.observations.ravel()] for each in draws])
    mean, cov = dense_joint(model, [0, 0, 0], u)
    white = np.linalg.solve(np.linalg.cholesky(cov), (values - mean).T)
    assert abs(white.mean(axis=1)).max() < 4 / np.sqrt(1500)
    assert_allclose(np.cov(white), np.eye(12), atol=0.13)


def test_sampled_modes_follow_transmat():
    modes = JMLS(transmat=CHAIN, R=1).sample(50_000, random_state=0).modes
    assert_allclose([modes[1:][modes[:-1] == k].mean() for k in (0, 1)], [0.1, 0.8], atol=0.01)


def test_sample_checks_its_inputs():
    model = random_model(0, q=2)
    with pytest.raises(ValueError, match=r"pass inputs of shape \(5, 2\)"):
        model.sample(5)
    with pytest.raises(ValueError, match=r"\(4, 2\).*\(5, 2\)"):
        model.sample(5, np.zeros((4, 2)))


def test_a_padded_mode_equals_the_smaller_model():
    small = JMLS(A=0.7, Q=1, C=1, R=0.5)
    padded = JMLS(A=np.diag([0.7, 0]), Q=np.diag([1, 0]), C=[[1, 0]], R=0.5)
    X = small.sample(20, random_state=0).observations
    states = JMLSSmoother(padded).fit(X).transform(X)
    assert_allclose(states, np.hstack([JMLSSmoother(small).fit(X).transform(X), 0 * X]), atol=1e-12)


@pytest.mark.parametrize("delay", [0, 1, 3])
def test_state_space_has_the_same_response(delay):
    model = random_model(2, K=1, q=2, input_delay=delay, state_offset=0, obs_offset=0, init_mean=0)
    u = np.random.default_rng(0).normal(size=(8, 2)) * (np.arange(8) > 0)[:, None]
    expected = dense_joint(model, [0] * 8, u)[0][16:].reshape(8, 2)
    assert_allclose(signal.dlsim(model.to_state_space(), u)[1], expected, atol=1e-12)


def test_state_space_round_trip():
    model = random_model(3, q=1, input_delay=1, mode_names=["a", "b"])
    systems = [model.to_state_space(name) for name in "ab"]
    back = JMLS.from_state_space(systems, transmat=model.transmat, Q=model.Q, R=model.R)
    for name in "ABCD":
        assert_array_equal(getattr(back, name), getattr(model, name))
    with pytest.raises(ValueError, match="continuous time"):
        JMLS.from_state_space(signal.StateSpace(-1, 1, 1, 0), Q=1, R=1)


def test_default_moments_do_not_depend_on_the_sensors():
    A = np.array([[0.9, 0], [1, 0.5]])
    assert_allclose(
        JMLS(A=A, Q=1, C=[[1, 1e-17]], R=1).init_cov[0], solve_discrete_lyapunov(A, np.eye(2))
    )


@pytest.mark.parametrize("ar", [np.r_[0.5, np.zeros(94), 0.45], -np.poly([0.9] * 5)[1:]])
def test_long_and_persistent_autoregressions_are_stationary(ar):
    model = models.switching_autoregression(CHAIN, ar, mean=[0, 1])
    response = signal.lfilter([1], [1, *-ar], np.eye(1, 40_000)[0])
    assert_allclose(model.init_cov[:, 0, 0], response @ response, rtol=1e-3)
